"""Choose the noise levels, the process noise and the truncation from the readings alone.

The readings that no load can explain have a likelihood that is free of the loads. It gives the
noise levels and the process noise. A direction of the loads is kept if it holds more signal than
noise.
"""

from collections.abc import Callable, Iterator

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.scales import amplitudes, noise_floor
from bayesdyn.errors import MethodError, RecordError, listed
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.scoring import Optimum, maximize
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.sequential.inputs.unbiased.filter import UnbiasedFilter
from bayesdyn.sequential.inputs.unbiased.plant import HORIZON, Plant, Steps
from bayesdyn.sequential.inputs.unbiased.runs import step_readings
from bayesdyn.sequential.inputs.unbiased.windows import Truncation, Window, stacked

FINEST = 1e-7  # of a channel's amplitude: the least noise that least squares can weigh
LOG_SD = 5.0  # prior sd of the log of the process noise: wide, since its size is only a guess
LEAST_GAIN = 5.0  # in log-likelihood, odds of 150 to 1, without which there is no process noise
VAGUE = 0.25  # the relative sd past which the readings' roughness is the safer noise level
MOST_SAMPLES = 20_000  # of each record, for the likelihood; more add time but little precision
START_READINGS = 600  # that estimate a moving start, at a cost that grows as their cube
BLOCK = 4096  # samples handled at once, which bounds the memory


class Tuner:
    """The filter at its converged gains, run on a problem's records at trial noise levels."""

    def __init__(
        self, problem: ModelProblem, backward: bool, check: Callable[[Plant], None]
    ) -> None:
        self.problem, self.findings, self.log = problem, list[Finding](), list[str]()
        readings, sensors = problem.data.readings, problem.model.sensors
        sizes = amplitudes(readings)
        for name, size in zip(sensors, sizes, strict=True):
            if not np.isfinite(size):
                raise RecordError(f"Sensor {name!r} holds a reading too large to square. Check it.")
        self._finest = FINEST * np.where(sizes > 0, sizes, sizes.max() or 1.0)
        # Fourth differences hold all of the noise, and little of a well sampled signal.
        floors = np.fmax(np.fmin(noise_floor(readings), sizes), self._finest)
        self._guess, self._free = np.zeros(len(problem.unknowns)), list[int]()
        for (name, sensor), floor in zip(sensors.items(), floors, strict=True):
            if (level := sensor.noise_quantity(name)) in problem.unknowns.priors:
                index = problem.unknowns.names.index(level)
                self._free = sorted({*self._free, index})
                if level not in problem.model.parameters:
                    self._guess[index] = problem.unknowns.priors[level].standard(floor)
        self.plant = plant = Plant(problem, self.noise(self._guess), backward)
        check(plant)
        self._readings = [plant.known_part(t, np.zeros(plant.size))[1] for t in problem.data.tracks]
        self._count = max(map(len, problem.data.tracks))
        self.redundant = len(sensors) - len(plant.names)
        steps = plant.steps(plant.units, 0 * plant.unit_noise)
        self._require_stable(steps)
        self._starts = [self._start(steps, index) for index in range(len(problem.data.tracks))]

    def noise(self, standard: np.ndarray) -> np.ndarray:
        """Return each sensor's noise sd."""
        return np.maximum(self.problem.noise(self.problem.unknowns.values(standard)), self._finest)

    def levels(self, given: np.ndarray | None, progress: Progress) -> tuple[Gaussian, float]:
        """Return the parameters' posterior, and the process noise's density if none is `given`."""
        unit, free, density = self.plant.unit_noise, self._free, 0.0
        ticks = iter(progress.over(iter(int, 1), "learning the noise"))
        reference = self._reference_density()

        def innovations_of(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            next(ticks)
            results = []
            for column in columns.T:
                standard, covariance = self._guess.copy(), 0 * unit if given is None else given
                standard[free] = column[: len(free)]
                if len(column) > len(free):
                    covariance = reference * np.exp(LOG_SD * column[-1]) * unit
                steps = self.plant.steps(self.noise(standard), covariance)
                results.append(self._innovations(steps))
            innovations, sds = zip(*results, strict=True)
            return np.array(innovations), np.array(sds)

        def local_map(start: np.ndarray, iterations: int = 25) -> Optimum:
            options = {"tolerance": 0.05, "iterations": iterations, "increment": 1e-3}
            return maximize(innovations_of, start, slice(None), **options)  # type: ignore[arg-type]

        best = Optimum.unfitted(self._guess[free])
        if self.redundant:
            best = local_map(best.standard)
            if free:
                self.log.append("A search of the likelihood set the unstated noise levels first.")
        if self.redundant and given is None:
            # A coarse grid first, since the likelihood is flat where the process noise is small.
            grid = [local_map(np.r_[best.standard, z], 0) for z in np.linspace(-1.5, 2.5, 7)]
            trial = max(grid, key=lambda point: point.log_density)
            if trial.log_density > best.log_density + LEAST_GAIN:
                best = local_map(trial.standard)
                density = reference * float(np.exp(LOG_SD * best.standard[-1]))
            self.log.append(f"A search of the likelihood set process_noise to {density:.3g}.")
        basis = self.problem.model.layout.basis
        if density and basis is not None and basis.mass is None:
            message = (
                "The readings hold more than the reduced model's modes explain. That was taken as "
                "white process noise, but what the missing modes add follows the load, so the "
                "bands may be too narrow. Keep more modes."
            )
            self.findings.append(Finding("modes_missing", message))
        return self._posterior(best), density

    def truncate(
        self, steps: Steps, length: int, share: float | None
    ) -> tuple[Truncation | None, float]:
        """Truncate a window below a `share`, or where signal falls to noise; give the share too."""
        estimator, window = UnbiasedFilter(steps), Window(steps, length)
        root = estimator.steady_root(self._count)
        rows, sizes, histories = window.directions(root)
        power, level, count = self._powers(estimator, root, window, rows)
        if share is None:
            # Readings with next to no noise leave nothing to gain by truncating.
            strong = np.flatnonzero(power > 2 * level * (level > 1e-6))
            kept = max(strong.max(initial=0) + 1, len(self.plant.names))
            self.log.append(f"A first pass chose to keep {kept} of {len(sizes)} singular values.")
        else:
            kept = int(np.sum(sizes >= share * sizes[0]))
        if kept == len(sizes):
            return None, 0.0
        # What the noise may hide is taken to be no larger than in the stronger directions.
        bounds = (np.maximum(power - level, 0.0) + level * np.sqrt(2 * length / count)) / sizes**2
        ceilings = (np.minimum.accumulate(bounds), bounds[max(kept - 3, 0) : kept].max())
        likely = (np.where(power > 2 * level, bounds, np.minimum(bounds, c)) for c in ceilings)
        dropped, at_most = ((histories * np.sqrt(variances))[:, kept:] for variances in likely)
        if (power[kept:] > 10 * level).any():  # far more than noise gives by chance
            message = (
                "The truncation drops parts of the load that the readings clearly show, so the "
                "estimate is biased. Lower truncation=, or leave it out to have it chosen."
            )
            self.findings.append(Finding("load_truncated", message))
        share = float(np.sqrt(sizes[kept - 1] * sizes[kept]) / sizes[0])
        return Truncation(histories[:, :kept], dropped, at_most, root), share

    def _powers(
        self, estimator: UnbiasedFilter, root: np.ndarray, window: Window, rows: np.ndarray
    ) -> tuple[np.ndarray, float, int]:
        """Return each direction's mean square, that of pure noise, and the number of windows."""
        power, count, misfit = np.zeros(len(rows)), 0, []
        for z, states, normalized in self._passes(estimator, root):
            misfit.append(normalized.ravel() ** 2)
            for start in range(0, len(z) - window.length + 1, BLOCK):
                readings = stacked(z[start : start + BLOCK + window.length - 1], window.length)
                forced = readings - states[start : start + len(readings)] @ window.by_state.T
                power, count = power + np.sum((forced @ rows.T) ** 2, axis=0), count + len(forced)
        return power / count, float(np.concatenate(misfit).mean()) if self.redundant else 1.0, count

    def _passes(
        self, estimator: UnbiasedFilter, root: np.ndarray, most: int | None = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        gains = estimator.gains(root)
        for readings, start in zip(self._readings, self._starts, strict=True):
            z = step_readings(estimator.steps, self.plant, readings[:most])
            yield z, *estimator.run(gains, z, start)

    def _innovations(self, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
        estimator = UnbiasedFilter(steps)
        root = estimator.steady_root(self._count)
        normalized = np.vstack([part[2] for part in self._passes(estimator, root, MOST_SAMPLES)])
        precisions = estimator.precisions(root)
        return (normalized / precisions).ravel(), np.tile(1 / np.abs(precisions), len(normalized))

    def _posterior(self, best: Optimum) -> Gaussian:
        """Return the noise levels' posterior. The loads' scales, unused, keep their priors."""
        problem, free, vague = self.problem, self._free, []
        mean, covariance = np.zeros(len(problem.unknowns)), np.eye(len(problem.unknowns))
        mean[free] = best.standard[: len(free)]
        covariance[np.ix_(free, free)] = np.linalg.inv(best.precision)[: len(free), : len(free)]
        for index in free:
            name, sd = problem.unknowns.names[index], np.sqrt(covariance[index, index])
            low, high = problem.unknowns.priors[name].value(mean[index] + np.array([0.0, sd]))
            if name not in problem.model.parameters and high > (1 + VAGUE) * low:
                mean[index] = self._guess[index]
                vague.append(name)
        if vague:
            message = (
                f"An arbitrary load could explain almost any value of {listed(vague)}, so it was "
                "set from the roughness of the readings, which may overstate it. State noise=, "
                "add a sensor, or use bd.KF()."
            )
            self.findings.append(Finding("noise_undetermined", message))
            self.log.append(f"The readings' roughness set {listed(vague)}.")
        return Gaussian(mean, covariance)

    def _reference_density(self) -> float:
        """Return the density of modal forces whose response would just show above the noise."""
        rows, variances = self.plant.observation, np.zeros(len(self.plant.units))
        for _ in range(HORIZON):
            variances += np.sum(rows @ self.plant.unit_noise * rows, axis=1)
            rows = rows @ self.plant.transition
        return 1 / variances.max() if variances.any() else 0.0

    def _start(self, steps: Steps, index: int) -> np.ndarray:
        """Estimate a record's first state, which the converged gains would be slow to find."""
        size = self.plant.size
        initial = self.problem.data.initial_covariances[index][:size, :size].copy()
        if not initial.any():
            return np.zeros(size)
        count = max(2 * size, START_READINGS) // len(self.plant.units) + 2
        z = step_readings(steps, self.plant, self._readings[index][:count])
        rest = np.zeros((1, size))
        return Window(steps, len(z)).first_state(root_of(initial), rest, z.reshape(1, -1))[0][0]

    @np.errstate(all="ignore")
    def _require_stable(self, steps: Steps) -> None:
        estimator = UnbiasedFilter(steps)
        closed = estimator.gains(estimator.steady_root(self._count)).closed
        radius = np.abs(np.linalg.eigvals(closed)).max() if np.isfinite(closed).all() else np.inf
        if np.log(radius) * self._count > np.log(1e6):  # the growth of an error over the record
            raise MethodError(
                f"These sensors have no stable inverse for {listed(self.plant.names)}: a growing "
                "load could go unseen, so the error of an unbiased estimate grows without bound. "
                "Add a sensor, or move one to the load; or use bd.KF(), which assumes a process "
                "for the load."
            )
