"""Weighted least squares for the loads and states within a window of steps.

The window starts from the filter's prediction, which is independent of the window's noise. The
cross-covariances of Liu et al.'s recursion therefore vanish, and the estimate is the same.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from bayesdyn.kernels.memory import require_memory
from bayesdyn.sequential.inputs.unbiased.filter import condition, inverse
from bayesdyn.sequential.inputs.unbiased.plant import Steps


class Estimator(NamedTuple):
    """A sample's state and load: ``by_state @ x + by_readings @ Z``, given the window's first x."""

    by_state: np.ndarray
    by_readings: np.ndarray
    covariance: np.ndarray


class Truncation(NamedTuple):
    """Histories of the loads over a window, as columns.

    `kept` are estimated. `dropped` are taken as zero; each is as large as it is likely to be, and
    in `at_most` as it could be. `root` is that of the first state's covariance.
    """

    kept: np.ndarray
    dropped: np.ndarray
    at_most: np.ndarray
    root: np.ndarray


class Window:
    """`length` steps, whose stacked readings are ``Z = by_state @ x + by_loads @ U + noise``."""

    def __init__(self, steps: Steps, length: int, truncation: Truncation | None = None) -> None:
        (size, loads), sensors = steps.forcing.shape, len(steps.observation)
        numbers = 6 * (length * sensors) ** 2 + length * size * (length * (sensors + loads) + size)
        require_memory(numbers, "This window", "Use a shorter window, or bd.KF().")
        self.steps, self.length, self._truncation = steps, length, truncation
        noise = self._unroll()
        self._whitener = solve_triangular(np.linalg.cholesky(noise), np.eye(len(noise)), lower=True)
        self._kept = np.eye(length * loads) if truncation is None else truncation.kept
        count = self._kept.shape[1]
        design = self._whitener @ np.hstack([self.by_loads @ self._kept, self.by_state])
        basis, upper = np.linalg.qr(design)
        self._spread = self._kept @ inverse(upper[:count, :count])
        self._for_loads, self._for_state = np.split(basis.T @ self._whitener, [count])
        self._rows = upper[count:, count:]

    def first_state(
        self, root: np.ndarray, means: np.ndarray, readings: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Condition predictions of the first state, one a row, on their windows' readings."""
        narrowed, gain, _ = condition(root, self._rows)
        return means + (readings @ self._for_state.T - means @ self._rows.T) @ gain.T, narrowed

    def estimator(self, state: int, load: int, central: bool) -> Estimator:
        """Return the estimator of the state after `state` steps and the load of step `load`."""
        size, loads = self.steps.forcing.shape
        power, forced, variance, past = self._states[state]
        future = variance @ self.by_state[: len(self.by_state) - past.shape[1]].T
        shared = np.pad(np.hstack([past, future]) @ self._whitener.T, [(0, loads), (0, 0)])
        target = np.vstack([forced, np.eye(loads, forced.shape[1], load * loads)])
        by_readings = shared @ self._whitener
        spread = (target - by_readings @ self.by_loads) @ self._spread
        by_readings += spread @ self._for_loads
        by_state = np.vstack([power, np.zeros((loads, size))]) - by_readings @ self.by_state
        covariance = np.pad(variance, (0, loads)) - shared @ shared.T + spread @ spread.T
        if self._truncation is not None:
            gain = condition(self._truncation.root, self._rows)[1]
            whole = by_readings + by_state @ gain @ self._for_state
            # The weakest directions include a window's ends, where the load is no smaller.
            lost = self._truncation.dropped if central else self._truncation.at_most
            bias = (target - whole @ self.by_loads) @ lost
            covariance += bias @ bias.T
        return Estimator(by_state, by_readings, covariance)

    def directions(self, root: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Decompose the weighted map from the loads to the readings, given the first state's root.

        Returns the rows giving each direction's normalized coefficient from ``Z - by_state @ x``,
        the singular values, and the load histories. Each load is scaled by its own response, so
        that none of this depends on units.
        """
        loads = self.steps.forcing.shape[1]
        whitener = condition(root, self._whitener @ self.by_state)[2] @ self._whitener
        response = whitener @ self.by_loads
        scales = np.tile(np.linalg.norm(response, axis=0).reshape(-1, loads).max(0), self.length)
        basis, sizes, histories = np.linalg.svd(response / scales, full_matrices=False)
        return basis.T @ whitener, sizes, (histories / scales).T

    def _unroll(self) -> np.ndarray:
        """Set the two maps, and return the lower triangle of the noise's covariance."""
        steps, length = self.steps, self.length
        a, c, q = steps.transition, steps.observation, steps.process_noise
        (size, loads), sensors = steps.forcing.shape, len(c)
        own = steps.reach @ q @ steps.reach.T + steps.sensor_noise
        self.by_state = np.empty((length * sensors, size))
        self.by_loads = np.empty((length * sensors, length * loads))
        noise = np.zeros((length * sensors,) * 2)
        # For each state: its maps from x and U, its noise, and that noise's share in past readings.
        self._states = [
            (np.eye(size), np.zeros((size, length * loads)), 0 * q, np.empty((size, 0)))
        ]
        for step in range(length):
            power, forced, variance, past = self._states[-1]
            rows, columns = (slice(step * n, (step + 1) * n) for n in (sensors, loads))
            self.by_state[rows], self.by_loads[rows] = c @ power, c @ forced
            self.by_loads[rows, columns] = steps.feedthrough
            noise[rows, : rows.stop] = np.hstack([c @ past, c @ variance @ c.T + own])
            forced = a @ forced
            forced[:, columns] = steps.forcing
            past = np.hstack([a @ past, a @ variance @ c.T + q @ steps.reach.T])
            self._states.append((a @ power, forced, a @ variance @ a.T + q, past))
        return noise


def stacked(z: np.ndarray, length: int) -> np.ndarray:
    """Return each run of `length` steps' readings as one row."""
    if len(z) == length:
        return z.reshape(1, -1)
    runs = np.lib.stride_tricks.sliding_window_view(z.ravel(), length * z.shape[1])
    return np.ascontiguousarray(runs[:: z.shape[1]])
