"""The minimum-variance unbiased filter, as a square-root Kalman filter.

Part of each step's readings is used to find the load. Putting that load into the state
equation leaves an ordinary system, which the other readings observe.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.linear.kalman import recur
from bayesdyn.sequential.inputs.unbiased.plant import Steps

# Gains are reused once a step moves the covariance by this share of its sds; a larger share would
# save time but freeze slowly converging gains too soon.
CONVERGED = 1e-9
INITIAL_STEPS = 16  # ordinary steps before `steady_root` starts doubling


def qr_root(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangular root of ``matrix.T @ matrix``, for a tall matrix."""
    return np.triu(lapack.dgeqrf(matrix, lwork=64 * matrix.shape[1])[0][: matrix.shape[1]])


def inverse(upper: np.ndarray) -> np.ndarray:
    """Invert an upper triangular matrix."""
    return lapack.dtrtri(upper)[0] if len(upper) else upper


def condition(root: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Observe ``rows @ x`` in unit noise; return the new root, the gain and a whitener."""
    count = len(rows)
    joint = np.eye(count + len(root))
    joint[count:, :count], joint[count:, count:] = root @ rows.T, root
    joint = qr_root(joint)
    whitener = inverse(joint[:count, :count]).T
    return joint[count:, count:], joint[:count, count:].T @ whitener, whitener


class Gains(NamedTuple):
    """One step: ``x' = closed @ x + feed @ z``, with the root of the covariance of x'.

    `whitener` turns ``z - observation @ x`` into the normalized innovations that no load explains.
    """

    closed: np.ndarray
    feed: np.ndarray
    whitener: np.ndarray
    root: np.ndarray


class UnbiasedFilter:
    """Predicts the state at the start of each step from the readings of the steps before."""

    def __init__(self, steps: Steps) -> None:
        self.steps, (size, loads) = steps, steps.forcing.shape
        basis, upper = np.linalg.qr(steps.feedthrough, mode="complete")
        load_gain = steps.forcing @ inverse(upper[:loads]) @ basis[:, :loads].T
        redundant, process = basis[:, loads:], root_of(np.ascontiguousarray(steps.process_noise))
        noise = np.vstack([process @ steps.reach.T, root_of(steps.sensor_noise)])
        disturbance = np.vstack([process, np.zeros((len(redundant), size))]) - noise @ load_gain.T
        joint, count = qr_root(np.hstack([noise @ redundant, disturbance])), redundant.shape[1]
        self._whitener, self._basis = (redundant @ inverse(joint[:count, :count])).T, redundant
        self._feed = load_gain + joint[:count, count:].T @ self._whitener
        self._disturbance, self._rows = joint[count:, count:], self._whitener @ steps.observation
        self._open = steps.transition - self._feed @ steps.observation

    def gains(self, root: np.ndarray) -> Gains:
        """Return the gains of a step whose state has this root of its covariance."""
        narrowed, gain, whitener = condition(root, self._rows)
        moved = self._open @ gain
        return Gains(
            self._open - moved @ self._rows,
            self._feed + moved @ self._whitener,
            whitener @ self._whitener,
            qr_root(np.vstack([narrowed @ self._open.T, self._disturbance])),
        )

    def precisions(self, root: np.ndarray) -> np.ndarray:
        """Return the innovations' signed inverse sds, in a basis that no noise level alters."""
        return np.diag(self.gains(root).whitener @ self._basis)

    def run(self, gains: Gains, z: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state before each step and after the last, and normalized innovations."""
        states = recur(gains.closed, z @ gains.feed.T, np.ascontiguousarray(mean))
        return states, (z - states[:-1] @ self.steps.observation.T) @ gains.whitener.T

    @np.errstate(all="ignore")
    def steady_root(self, count: int) -> np.ndarray:
        """Return the root after at least `count` steps from rest, by doubling; NaN on overflow."""
        root = np.zeros_like(self._open)
        # Doubling squares the condition number, so it starts where the loop is already closed.
        for _ in range(INITIAL_STEPS):
            root = self.gains(root).root
        gains, base = self.gains(root), root.T @ root
        rows, growth = gains.whitener @ self.steps.observation, gains.root.T @ gains.root - base
        sds = np.sqrt(np.diag(base + growth))
        sds = np.where(sds > 0, sds, 1.0)
        moved, seen = (gains.closed * sds / sds[:, None]).T, (rows * sds).T @ (rows * sds)
        growth = growth / np.outer(sds, sds)
        try:
            for _ in range(int(count).bit_length()):
                damped = np.linalg.inv(np.eye(len(root)) + seen @ growth)
                growth = growth + moved.T @ growth @ damped @ moved
                seen = seen + moved @ damped @ seen @ moved.T
                moved = moved @ damped @ moved
            values, axes = np.linalg.eigh(base / np.outer(sds, sds) + growth)
        except np.linalg.LinAlgError:
            return root * np.nan
        return (axes * np.sqrt(values.clip(0))).T * sds


def has_converged(root: np.ndarray, following: np.ndarray) -> bool:
    """Tell whether two roots have the same covariance, whatever the units of its entries."""
    before, after = root.T @ root, following.T @ following
    sds = np.sqrt(after.diagonal())
    return bool((np.abs(after - before) <= CONVERGED * sds * sds[:, None]).all())
