"""The minimum-variance unbiased filter, as a square-root Kalman filter.

Part of each step's readings is spent on finding the load. Putting that load into the state
equation leaves an ordinary system, which the other readings observe.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.linear.kalman import recur
from bayesdyn.sequential.inputs.unbiased.plant import Steps

SETTLED = 1e-9  # gains are reused once a step moves the covariance by this share of its sds
OPENING_STEPS = 16


def triangle(matrix: np.ndarray) -> np.ndarray:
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
    joint = triangle(joint)
    whitener = inverse(joint[:count, :count]).T
    return joint[count:, count:], joint[:count, count:].T @ whitener, whitener


class Gains(NamedTuple):
    """One step: ``x' = closed @ x + feed @ z``, with the root of the covariance of x'.

    `whitener` turns ``z - observation @ x`` into the standard errors that no load explains.
    """

    closed: np.ndarray
    feed: np.ndarray
    whitener: np.ndarray
    root: np.ndarray


class UnbiasedFilter:
    """Predicts the state at the start of each step from the readings of the steps before."""

    def __init__(self, steps: Steps) -> None:
        self.steps, (size, loads) = steps, steps.forcing.shape
        mixes, upper = np.linalg.qr(steps.feedthrough, mode="complete")
        pushed = steps.forcing @ inverse(upper[:loads]) @ mixes[:, :loads].T
        spare, process = mixes[:, loads:], root_of(np.ascontiguousarray(steps.process_noise))
        errors = np.vstack([process @ steps.reach.T, root_of(steps.sensor_noise)])
        kicks = np.vstack([process, np.zeros((len(spare), size))]) - errors @ pushed.T
        joint, count = triangle(np.hstack([errors @ spare, kicks])), spare.shape[1]
        self._spare, self._mixes = (spare @ inverse(joint[:count, :count])).T, spare
        self._feed = pushed + joint[:count, count:].T @ self._spare
        self._kicks, self._rows = joint[count:, count:], self._spare @ steps.observation
        self._open = steps.transition - self._feed @ steps.observation

    def gains(self, root: np.ndarray) -> Gains:
        """Return the gains of a step whose state has this root of its covariance."""
        narrowed, gain, whitener = condition(root, self._rows)
        moved = self._open @ gain
        return Gains(
            self._open - moved @ self._rows,
            self._feed + moved @ self._spare,
            whitener @ self._spare,
            triangle(np.vstack([narrowed @ self._open.T, self._kicks])),
        )

    def precisions(self, root: np.ndarray) -> np.ndarray:
        """Return the signed factors from errors, in mixes that no noise level alters, to sds."""
        return np.diag(self.gains(root).whitener @ self._mixes)

    def run(self, gains: Gains, z: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the state before each step and after the last, and the standard errors."""
        states = recur(gains.closed, z @ gains.feed.T, np.ascontiguousarray(mean))
        return states, (z - states[:-1] @ self.steps.observation.T) @ gains.whitener.T

    @np.errstate(all="ignore")
    def late_root(self, count: int) -> np.ndarray:
        """Return the root after at least `count` steps from rest, by doubling; NaN on overflow."""
        root = np.zeros_like(self._open)
        # Doubling squares the condition number, so it starts where the loop is already closed.
        for _ in range(OPENING_STEPS):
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
                growth, seen, moved = (
                    growth + moved.T @ growth @ damped @ moved,
                    seen + moved @ damped @ seen @ moved.T,
                    moved @ damped @ moved,
                )
            values, axes = np.linalg.eigh(base / np.outer(sds, sds) + growth)
        except np.linalg.LinAlgError:
            return root * np.nan
        return (axes * np.sqrt(values.clip(0))).T * sds


def has_converged(root: np.ndarray, following: np.ndarray) -> bool:
    """Tell whether two roots have the same covariance, whatever the units of its entries."""
    before, after = root.T @ root, following.T @ following
    sds = np.sqrt(after.diagonal())
    return bool((np.abs(after - before) <= SETTLED * sds * sds[:, None]).all())
