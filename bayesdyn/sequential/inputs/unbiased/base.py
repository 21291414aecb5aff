"""What the universal smoother and the minimum-variance unbiased methods share."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.scales import drifting_loads
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import MethodError, listed
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import LinearPath
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs.unbiased.plant import Plant
from bayesdyn.sequential.inputs.unbiased.runs import Design, Output, Run
from bayesdyn.sequential.inputs.unbiased.tuning import BLOCK, Tuner
from bayesdyn.sequential.partial_fits import refitted
from bayesdyn.structure.model import Model
from bayesdyn.structure.processes import WhiteNoise
from bayesdyn.structure.quantities import is_number

NOISY = 0.25  # a load's variance over its mean square that is reported: an sd of half its size
SHIFTED = 2.0  # variances that half a step's change may reach; noise alone gives at most one


@dataclass(frozen=True, eq=False)
class Setup:
    """The estimator's design, with the noise levels, findings and log from tuning it."""

    design: Design
    posterior: Gaussian
    findings: list[Finding]
    tuning: xr.Dataset
    log: list[str]


@dataclass(frozen=True)
class WindowMethod(Method):
    """An unbiased estimator of arbitrary loads, from a window of readings."""

    process_noise: Any = field(default=None, kw_only=True)

    holds_loads = True

    def __post_init__(self) -> None:
        given = self.process_noise
        if given is None or (is_number(given) and given >= 0):
            return
        matrix = np.asarray(given, dtype=object)
        square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1] > 0
        if not (square and all(map(is_number, matrix.flat)) and _is_covariance(matrix)):
            raise MethodError(
                "process_noise must be a density of 0 or more, or a covariance matrix of the "
                "states. Leave it out to have it learnt."
            )
        object.__setattr__(self, "process_noise", tuple(tuple(map(float, row)) for row in matrix))

    def options(self) -> tuple[int, float | None, bool]:
        """Return the window, the truncation, and whether a load holds backward from its sample."""
        return 0, 0.0, False

    @property
    def fits_declared_likelihood(self) -> bool:
        """It does not, since it assumes nothing of the loads."""
        return False

    def check_plant(self, plant: Plant) -> None:
        """Refuse a feedthrough that is neither zero nor of full rank."""
        if 0 < plant.rank < len(plant.names):
            raise MethodError(
                f"{type(self).__name__}'s rank condition fails: the feedthrough from the "
                f"{len(plant.names)} unknown loads to the sensors has rank {plant.rank}, and must "
                "be zero or full. Use bd.UniversalSmoother(), or add an accelerometer at each load."
            )

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Tune the estimator on the records, and slide it along each."""
        setup, outputs = self.set_up(problem, progress), []
        for index, track in enumerate(problem.data.tracks):
            run = Run(setup.design, problem.data.initial_covariances[index])
            for start in progress.over(range(0, len(track), BLOCK), "estimating"):
                run.advance(track.rows(start, start + BLOCK))
            run.finish()
            outputs.append(run.output)
            if (row := first_overflow(run.output)) is not None:
                message = self.overflow_message(problem.data.place(index, row))
                raise refitted(self, problem, index, row, message)
        return self.make_fit(problem, setup, outputs, setup.design.plant.ahead)

    def set_up(self, problem: ModelProblem, progress: Progress) -> Setup:
        """Check a problem, and choose what the user left open."""
        window, share, backward = self.options()
        self._check(problem, window)
        tuner = Tuner(problem, backward, self.check_plant)
        plant, given = tuner.plant, self._process_covariance(tuner.plant)
        posterior, density = tuner.levels(given, progress)
        covariance = density * plant.unit_noise if given is None else given
        steps = plant.steps(tuner.noise(posterior.mean), covariance)
        # Truncation smooths the load, which takes the samples on both sides of it.
        behind = min(window, min(map(len, problem.data.tracks)) - plant.ahead - window - 1)
        p = problem.unknowns.values(posterior.mean)
        drifting = drifting_loads(problem.system, p, problem.data.tracks[0], plant.names)
        # A drifting load's weakest directions are its slow ones, and dropping them only adds bias.
        whole = share == 0 or (share is None and drifting == plant.names)
        cut, share = (None, 0.0) if whole else tuner.truncate(steps, behind + window + 1, share)
        design = Design(plant, steps, window, behind if cut else 0, cut)
        if given is not None:
            density = self.process_noise if is_number(self.process_noise) else np.nan
        tuning = {"process_noise": density, "truncation": share, "feedthrough_rank": plant.rank}
        if drifting:
            message = (
                f"These sensors cannot see a steady {listed(drifting)}, so its slow part and the "
                "displacements drift. Add a displacement or strain sensor, or use bd.KF() with "
                "bd.Matern()."
            )
            tuner.findings.append(Finding("drift_from_accelerations", message))
        return Setup(design, posterior, tuner.findings, xr.Dataset(tuning), tuner.log)

    def make_fit(
        self, problem: ModelProblem, setup: Setup, outputs: list[Output], skipped: int
    ) -> Fit:
        """Gather the runs' outputs, whose first innovations belong to sample `skipped`."""
        path = LinearPath(
            tuple(np.vstack(output.means) for output in outputs),
            tuple(np.array(output.covariances) for output in outputs),
            tuple(np.array(output.entries) for output in outputs),
        )
        innovations = [
            (_placed(out.innovations, skipped, len(track)), _placed(out.sds, skipped, len(track)))
            for track, out in zip(problem.data.tracks, outputs, strict=True)
        ]
        tested = innovations if any(np.isfinite(v).any() for v, _ in innovations) else None
        findings = [*setup.findings, *path_findings(problem.model, path)]
        # Only the noise levels are kept: the scales of the loads' processes were never estimated.
        levels = {sensor.noise_quantity(name) for name, sensor in problem.model.sensors.items()}
        unknowns, full = problem.unknowns, setup.posterior
        kept = np.array([name in levels for name in unknowns.names], dtype=bool)
        posterior = Gaussian(full.mean[kept], full.covariance[np.ix_(kept, kept)])
        problem = problem.changed(unknowns=unknowns.without({*unknowns.names} - levels))
        extras, stats = {"tuning": setup.tuning}, {"substeps": 1, "log": setup.log}
        parts = (problem, self, posterior, path, tested)
        return Fit(*parts, findings=findings, extras=extras, stats=stats)

    def overflow_message(self, where: str) -> str:
        """Describe an estimate that overflowed."""
        return (
            f"{type(self).__name__} overflowed at {where}. Check the readings and inputs from "
            "there on, and that the structure is stable; or use bd.KF()."
        )

    def require_complete(self, problem: ModelProblem, track: Track) -> None:
        """Refuse a gap, across which no unbiased estimate need exist."""
        if np.isnan(track.readings).any():
            row, column = np.argwhere(np.isnan(track.readings))[0]
            sensor = list(problem.model.sensors)[column]
            raise MethodError(
                f"{type(self).__name__} needs every reading, and {sensor!r} is missing at "
                f"t = {track.time[row]:g} s. Use bd.KF(), which takes gaps."
            )

    def _check(self, problem: ModelProblem, window: int) -> None:
        name, system, dt = type(self).__name__, problem.system, problem.data.tracks[0].dt
        if not system.is_linear:
            raise MethodError(
                f"{name} needs a linear model, and this one is nonlinear. Use bd.UKF() or "
                "bd.Laplace()."
            )
        if count := problem.unknowns.structural:
            raise MethodError(
                f"{name} needs a known structure, and cannot estimate "
                f"{listed(problem.unknowns.names[:count])}. Fix the values, or use bd.UKF() "
                "or bd.Laplace()."
            )
        if not system.loads:
            raise MethodError(
                f"{name} estimates unknown inputs, and this model has none. Declare one with "
                "unknown=bd.WhiteNoise(), or use bd.KF()."
            )
        for track in problem.data.tracks:
            if window + 2 > len(track):
                raise MethodError(
                    f"{name}'s window of {window} is longer than the record allows: it has "
                    f"{len(track)} samples. Use window={len(track) - 2} or less, or bd.KF(), which "
                    "smooths over the whole record."
                )
            if len(track.steps) > 1 or abs(track.dt / dt - 1) > 1e-6:
                raise MethodError(
                    f"{name} needs one even time step in all records. Use bd.KF(), which honours "
                    "uneven timestamps."
                )
            self.require_complete(problem, track)

    def _process_covariance(self, plant: Plant) -> np.ndarray | None:
        if self.process_noise is None:
            return None
        if is_number(self.process_noise):
            return self.process_noise * plant.unit_noise
        if len(self.process_noise) != plant.size:
            raise MethodError(
                f"process_noise has {len(self.process_noise)} rows, and the structure has "
                f"{plant.size} states: its displacements, then its velocities."
            )
        return np.array(self.process_noise)


def first_overflow(output: Output) -> int | None:
    """Return the first of a run's estimates that is not finite, if there is one."""
    finite = [row for means in output.means for row in np.isfinite(means).all(axis=1).tolist()]
    return None if all(finite) else finite.index(False)


def _is_covariance(given: np.ndarray) -> bool:
    matrix = given.astype(float)
    sds = np.sqrt(np.abs(np.diag(matrix))).clip(1e-150)
    matrix = matrix / np.outer(sds, sds)
    return np.allclose(matrix, matrix.T) and np.linalg.eigvalsh(matrix)[0] > -1e-9


def _placed(parts: list[np.ndarray], first: int, count: int) -> np.ndarray:
    """Lay rows on `count` samples from sample `first`, which may be negative; NaN elsewhere."""
    rows = np.vstack(parts)[max(-first, 0) : count - first]
    before = max(first, 0)
    return np.pad(rows, [(before, count - before - len(rows)), (0, 0)], constant_values=np.nan)


def path_findings(model: Model, path: LinearPath) -> Iterator[Finding]:
    """Report the loads that are mostly noise, and those whose bands the hold invalidates."""
    loads = {name: load for name, load in model.inputs.items() if load.unknown is not None}
    parts = zip(path.covariances, path.entries, strict=True)
    variances = np.vstack([np.einsum("kii->ki", c)[rows, -len(loads) :] for c, rows in parts])
    means = np.vstack([means[:, -len(loads) :] for means in path.means])
    noisy, shifted = [], []
    for (name, load), mean, variance in zip(loads.items(), means.T, variances.T, strict=True):
        # The ends of a record are seen from one side only, and would swamp the averages.
        usual = variance <= 4 * np.median(variance)
        mean, total = mean[usual], variance[usual].sum()
        held = load.hold == "zero" or isinstance(load.unknown, WhiteNoise)
        if total > NOISY * np.sum(mean**2):
            noisy.append(name)
        if not held and np.sum(np.diff(mean / 2) ** 2) > SHIFTED * total:
            shifted.append(name)
    if noisy:
        yield Finding(
            "load_noisy",
            f"The sd of {listed(noisy)} is over half the estimate's own size: these sensors barely "
            "show its fast changes. Use a sensor nearer the load, bd.UniversalSmoother() with a "
            "longer window, or bd.KF().",
        )
    if shifted:
        yield Finding(
            "load_changes_within_step",
            f"This method holds {listed(shifted)} constant over each step, and half a step changes "
            "it by more than its sd. A smooth load is thus shifted by up to half a step, beyond "
            "its band. Use bd.KF() or sample faster; if the load is truly held, say hold='zero'.",
        )
