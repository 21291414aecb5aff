"""Set up the residual filter on a record, and run it with its replicas."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bayesdyn.dynamics.modes import undamped_modes
from bayesdyn.dynamics.scales import lowest_omega
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import make_track
from bayesdyn.errors import MethodError
from bayesdyn.kernels.calls import padded
from bayesdyn.kernels.gaussian.moments import Functions, Lanes
from bayesdyn.kernels.linear.residual_filter import Design, run_residual
from bayesdyn.likelihoods.filtering import prior_map
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.inputs.integrals import find_integrals, high_passed
from bayesdyn.structure.processes import WhiteNoise

VARIANCE_RATIO = 1e-6  # of a reading to its prediction: so that the states follow the readings
SWEEPS = 12  # Gauss-Seidel, over loads that move the same sensors; fewer leave more error


@dataclass(frozen=True, eq=False)
class Tuning:
    """The corner in rad/s, each standard parameter's drift, and the paper's two constants."""

    corner: float
    drift: np.ndarray
    ridge: float
    caution: float


class ResidualRun:
    """The residual filter on one record.

    Readings and measured inputs all pass through the pseudo-measurements' filter, so that together
    they still obey the equation of motion.
    """

    def __init__(self, problem: ModelProblem, index: int, p: np.ndarray, tuning: Tuning) -> None:
        model, self.integrals = problem.model, find_integrals(problem)
        self.track = track = problem.data.tracks[index]
        self.p, self.corner, self.count = p, tuning.corner, problem.unknowns.structural
        unbiased = {name: replace(sensor, bias=0) for name, sensor in model.sensors.items()}
        sensors = unbiased | self.integrals.sensors
        self.system = System(model, problem.unknowns.names, sensors=sensors)
        self.noise = problem.system.noise(p)
        record = problem.data.records[index]
        measured = [name for name, load in model.inputs.items() if load.unknown is None]
        inputs = {
            n: ("time", high_passed(record[n].values, track.dt, self.corner)) for n in measured
        }
        self.drive = make_track(model, record.assign(inputs)).drive
        offsets = problem.system.at_rest(p).direct[:, 0]
        self.readings = self._filtered(
            track.readings - offsets,
            self.integrals.accelerations(problem, index) - offsets[self.integrals.columns],
        )
        self.moving = problem.data.initial[index] != "rest"
        self.design = self._design(tuning, problem.max_step)
        self._prior = prior_map(tuple(problem.unknowns.priors.values())[: self.count])[0]

    def run(
        self, standard: np.ndarray, inverse: np.ndarray, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        """Update the parameters and their `inverse` information in place; return their path.

        With `rng` this is a replica, whose readings carry their noise a second time, and
        whose parameters drift as the true ones may. The path ends at any divergence.
        """
        readings, width = self.readings, padded(self.count + 1)
        walk = np.empty((0, self.count))
        if rng is not None:
            if self.design.drift.any():
                walk = np.sqrt(self.design.drift) * rng.standard_normal((len(readings), self.count))
            noise = self.noise * rng.standard_normal(self.track.readings.shape)
            readings = readings + self._filtered(noise, noise[:, self.integrals.columns])
            readings[:, -len(self.integrals.columns) :] += self._displacement_errors(rng)
        system, unused = self.system, np.empty((0, width))
        prior = self._prior.handle(width) if self.count else 0
        functions = Functions(system.step.handle(width), system.measure.handle(width), prior)
        lanes = Lanes(
            np.empty((self.count, width)),
            np.repeat(self.p[:, None], width, axis=1),
            np.empty((len(system.states), width)),
            np.empty((len(system.sensors), width)),
            *(unused, unused, unused[None]),
        )
        path = np.empty((len(readings), self.count))
        done = run_residual(
            functions, self.design, self.drive, readings, walk, lanes, standard, inverse, path
        )
        return path[:done]

    def _displacement_errors(self, rng: np.random.Generator) -> np.ndarray:
        """Draw the displacements that a white load causes between samples, unseen by integrals."""
        linear, dt = self.system.at_rest(self.p), self.track.dt
        white = np.flatnonzero(linear.white)
        jumps = linear.observation[self.integrals.columns][:, white]
        # A learnt intensity also absorbs any misfit, and so large a load would make the replicas
        # run away. No load can add more variance to an accelerometer than its readings have.
        variances = np.var(self.track.readings[:, self.integrals.columns], axis=0)[:, None]
        with np.errstate(all="ignore"):
            intensities = np.fmin(linear.white[white], dt * np.fmin.reduce(variances / jumps**2))
        draws = rng.standard_normal((len(self.track), len(white)))
        speeds = draws * np.sqrt(intensities * dt / 12) @ jumps.T
        return high_passed(speeds, dt, self.corner, 1)

    def _filtered(self, readings: np.ndarray, accelerations: np.ndarray) -> np.ndarray:
        parts = [(readings, 0), (accelerations, 1), (accelerations, 2)]
        filtered = [high_passed(v, self.track.dt, self.corner, count) for v, count in parts]
        return np.ascontiguousarray(np.hstack(filtered))

    def _design(self, tuning: Tuning, max_step: float) -> Design:
        system, dt, columns = self.system, self.track.dt, self.integrals.columns
        observation = system.at_rest(self.p).observation
        loads = np.array([block.start for block in system.loads.values()])
        present = np.isfinite(self.readings[0])
        accelerometer = np.isin(np.arange(len(present)), columns) | observation[:, loads].any(1)
        gain = np.zeros(observation.shape)
        gain[present & ~accelerometer, : loads[0]] = self._gain(present & ~accelerometer, loads[0])
        # A slow error counts by its spectral peak, since it does not average out as noise does.
        integrated = self.noise[columns] / self.corner
        sds = np.r_[self.noise, integrated, integrated / self.corner]
        variances = sds**2 + (observation @ gain.T) ** 2 @ sds**2
        # Exact sensors would otherwise have infinite weight.
        variances = np.maximum(variances, 1e-8 * np.mean(np.nan_to_num(self.readings) ** 2, axis=0))
        with np.errstate(all="ignore"):
            weights = np.where(present & accelerometer, 1 / (variances + self._transient()), 0.0)
            direct = np.where(present & accelerometer, observation[:, loads].T / variances, 0.0)
        direct /= np.sqrt(np.sum(direct * observation[:, loads].T, axis=1, keepdims=True))
        sweeps = SWEEPS if ((direct != 0).sum(0) > 1).any() else 1
        constants = (tuning.drift**2 * dt, tuning.ridge, tuning.caution, max_step, sweeps)
        lag, lead = self._hold_errors(observation)
        return Design(gain, weights, loads, np.ascontiguousarray(direct), lag, lead, *constants)

    def _hold_errors(self, observation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the integrals' errors for each unit of a white load, which is held over a step."""
        system, dt, columns = self.system, self.track.dt, self.integrals.columns
        lag, lead = np.zeros((2, len(system.loads), len(observation)))
        for row, (name, block) in enumerate(system.loads.items()):
            if isinstance(system.model.inputs[name].unknown, WhiteNoise):
                jump = observation[columns, block.start]
                lag[row, -len(columns) :] = dt**2 / 2 * jump
                lead[row, -2 * len(columns) :] = np.r_[dt / 2 * jump, dt**2 / 12 * jump]
        return lag, lead

    def _transient(self) -> np.ndarray:
        """Return the variance that the integrals' unknown constants add to the first residuals."""
        elapsed = self.corner * (self.track.time - self.track.time[0])[:, None]
        initial = np.mean(np.nan_to_num(self.readings[elapsed[:, 0] <= 1.0]) ** 2, axis=0)
        return self.moving * initial * np.exp(-elapsed) / (self.corner * self.track.dt)

    def _gain(self, used: np.ndarray, size: int) -> np.ndarray:
        """Return the steady Kalman gain, transposed, under noise of equal energy in each mode."""
        system, linear = self.system, self.system.at_rest(self.p)
        omegas, shapes, _ = undamped_modes(system, self.p)
        omegas = np.maximum(omegas, lowest_omega(system, self.p, self.track))
        noise = linalg.block_diag((shapes / omegas**2) @ shapes.T, shapes @ shapes.T)
        noise = np.pad(noise, (0, size - len(noise)))
        units = np.sqrt(np.where(np.diag(noise) > 0, np.diag(noise), noise[0, 0]))
        noise = noise / np.outer(units, units)
        step = linalg.expm(linear.dynamics[:size, :size] * units / units[:, None] * self.track.dt)
        seen = linear.observation[used, :size] * units
        sizes = np.linalg.norm(seen, axis=1, keepdims=True).clip(1e-300)
        seen, variance = seen / sizes, VARIANCE_RATIO * np.eye(len(seen))
        try:
            predicted = linalg.solve_discrete_are(step.T, seen.T, noise, variance)
        except (linalg.LinAlgError, ValueError):
            raise MethodError(
                "ResidualKF cannot follow the states from these sensors: an undamped motion is "
                "hidden from them. Add a sensor or damping, or use bd.InputUKF()."
            ) from None
        gain = np.linalg.solve(seen @ predicted @ seen.T + variance, seen @ predicted)
        return gain * units / sizes
