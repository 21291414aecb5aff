"""A linear structure under arbitrary held loads, in the one form that unbiased estimators need.

Each step has a load ``u`` and a set of readings ``z`` that respond to all of it::

    x' = transition @ x + forcing @ u + w
    z  = observation @ x + feedthrough @ u + reach @ w + v

`reach` is the effect of the step's process noise on its readings.
A reading that a load reaches at once is taken at the step's start, and any other at its end.
"""

from dataclasses import dataclass

import numpy as np

from bayesdyn.dynamics.discretization import Discrete
from bayesdyn.dynamics.modes import undamped_modes
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import MethodError, listed
from bayesdyn.kernels.linear.kalman import recur
from bayesdyn.likelihoods.problem import ModelProblem

UNSEEN = 1e-10  # a response below this share of a load's largest is rounding
HORIZON = 64  # steps over which the largest is sought: time for a load to reach a distant sensor


@dataclass(frozen=True, eq=False)
class Steps:
    """The matrices above, with the covariances of w and v.

    ``z = early @ y + late @ y'`` gives a step's readings from the samples at its two ends.
    """

    transition: np.ndarray
    forcing: np.ndarray
    observation: np.ndarray
    feedthrough: np.ndarray
    reach: np.ndarray
    process_noise: np.ndarray
    sensor_noise: np.ndarray
    early: np.ndarray
    late: np.ndarray


class Plant:
    """A problem's structure, discretised. Readings are measured in `units`, one for each sensor.

    Attributes
    ----------
    rank : int
        The rank of the feedthrough from the loads to the sensors.
    ahead : int
        1 if a load is known only once the next sample has come, else 0.
    """

    def __init__(self, problem: ModelProblem, units: np.ndarray, backward: bool) -> None:
        system, track = problem.system, problem.data.tracks[0]
        self.units, self.backward, self.names = units, backward, list(system.loads)
        columns = [block.start for block in system.loads.values()]
        self.size = size = columns[0]
        p = problem.unknowns.medians
        linear, shapes = system.at_rest(p), undamped_modes(system, p)[1]
        generator, density = linear.generator.copy(), np.zeros_like(linear.density)
        generator[size : len(system.states)] = 0.0
        speeds = slice(len(shapes), 2 * len(shapes))
        density[speeds, speeds] = shapes @ shapes.T
        held = linear._replace(generator=generator, density=density, white=0 * linear.white)
        matrices = Discrete(held, track.steps, 0, np.eye(0)).matrices
        self.transition = matrices.transition[0, :size, :size].copy()
        self.forcing = matrices.transition[0, :size][:, columns]
        # The process noise of a white force of unit density on every mode.
        self.unit_noise = matrices.process_noise[0, :size, :size]
        self.observation = linear.observation[:, :size] / units[:, None]
        self._feedthrough = linear.observation[:, columns] / units[:, None]
        self._driving, self._direct = matrices.forcing[0, :size], linear.direct
        if not np.abs(np.linalg.eigvals(self.transition)).max() < 2 ** (1 / HORIZON):
            raise MethodError(
                "The structure is unstable, so no load can be told from its own growth. Check the "
                "signs of its stiffness and damping."
            )
        self._split_sensors()

    def steps(self, noise: np.ndarray, process_noise: np.ndarray) -> Steps:
        """Return the matrices, given each sensor's noise sd and the covariance of w."""
        variances, (direct, delayed) = (noise / self.units) ** 2, self._bases
        early, late = np.eye(len(noise)), np.zeros((len(noise),) * 2)
        if self.backward or not self.rank:
            early, late = late, early
        elif self.ahead:
            # Weighted so that the two parts of one sample have independent noise.
            weighted = direct.T / variances
            early = np.vstack([np.linalg.solve(weighted @ direct, weighted), 0 * delayed.T])
            late = np.vstack([0 * direct.T, delayed.T])
        reach, both = late @ self.observation, early + late
        return Steps(
            self.transition,
            self.forcing,
            early @ self.observation + reach @ self.transition,
            (late if self.backward else early) @ self._feedthrough + reach @ self.forcing,
            reach,
            process_noise,
            (both * variances) @ both.T,
            early,
            late,
        )

    def known_part(self, track: Track, before: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the response to the measured inputs, and the readings that it leaves."""
        ones = self._driving.shape[1]
        forced = track.drive[:, 1 : 1 + ones] @ self._driving.T * (track.drive[:, :1] > 0)
        states = recur(self.transition, forced, before)[1:]
        readings = (track.readings - track.drive[:, ones:] @ self._direct.T) / self.units
        return states, readings - states @ self.observation.T

    def _split_sensors(self) -> None:
        """Find the combinations of sensors that the loads reach at once; check the rank."""
        moved, peaks = self.forcing, np.linalg.norm(self._feedthrough, axis=0)
        for _ in range(HORIZON):
            peaks = np.maximum(peaks, np.linalg.norm(self.observation @ moved, axis=0))
            moved = self.transition @ moved
        peaks = peaks.clip(1e-300)
        basis, sizes, _ = np.linalg.svd(self._feedthrough / peaks)
        self.rank = int(np.sum(sizes > UNSEEN))
        self._bases = basis[:, : self.rank], basis[:, self.rank :]
        self.ahead = int(self.rank < len(self.names) and not self.backward)
        feedthrough = self.steps(self.units, self.unit_noise).feedthrough
        seen = np.linalg.matrix_rank(feedthrough / peaks, tol=UNSEEN)
        if seen < len(self.names):
            raise MethodError(
                f"The rank condition fails: within one step the sensors respond to only {seen} of "
                f"the {len(self.names)} unknown loads ({listed(self.names)}), so no unbiased "
                "estimate exists. Add a sensor near each load, or use bd.KF(), which assumes a "
                "process for the loads."
            )
