"""The steady state of the Kalman filter, in predictor form, by doubling.

The model is ``x = A x + B u + w`` and ``y = H x + D u + v``, with covariances Q and R. The filter
is ``x = A x + B u + K e``, whose closed loop is ``F = A - K H``. See Anderson and Moore, Optimal
Filtering, sections 4.4 and 6.7. Functions raise LinAlgError where there is no steady state.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.linear.kalman import Matrices

MOST_DOUBLINGS = 28  # a transient of more than 2**28 samples has no steady state worth the name
RESIDUAL = 1e-11  # of the Riccati equation, by its effect on one sample's log density
VANISHED = 1e-16  # a power of the closed loop, by the size of its eigenvalues


class Gain(NamedTuple):
    """The filter at one predicted covariance; or at several, along a first axis."""

    covariance: np.ndarray  # (s, s): P
    gain: np.ndarray  # (s, m): K
    closed_loop: np.ndarray  # (s, s): F
    whitener: np.ndarray  # (m, m): the inverse of the innovation covariance's Cholesky factor


def gain_at(model: Matrices, covariance: np.ndarray) -> Gain:
    """Return the filter that a predicted covariance implies."""
    cross = model.observation @ covariance
    total = cross @ model.observation.mT + model.sensor_noise
    whitener = np.tril(np.linalg.inv(np.linalg.cholesky(total)))
    gain = model.transition @ (whitener @ cross).mT @ whitener
    return Gain(covariance, gain, model.transition - gain @ model.observation, whitener)


def riccati_step(model: Matrices, covariance: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return the next covariance in Joseph's form, where an error in the gain is second order."""
    closed = model.transition - gain @ model.observation
    noise = gain @ model.sensor_noise @ gain.mT + model.process_noise
    return symmetric(closed @ covariance @ closed.mT + noise)


def symmetric(matrix: np.ndarray) -> np.ndarray:
    """Return the symmetric part."""
    return (matrix + matrix.mT) / 2


def squares_of(closed_loop: np.ndarray) -> list[np.ndarray]:
    """Return F, F², F⁴, ..., until the next has vanished."""
    powers = [closed_loop]
    for doubling in range(1, MOST_DOUBLINGS):
        power = powers[-1] @ powers[-1]
        # The product does not depend on the states' units. It misses a shift, hence the count.
        if 2**doubling >= len(power) and np.abs(power * power.T).max() < VANISHED**2:
            return powers
        powers.append(power)
    raise np.linalg.LinAlgError("The filter does not forget its start.")


def lyapunov(squares: Sequence[np.ndarray], source: np.ndarray) -> np.ndarray:
    """Sum ``F^k source F'^k`` over the powers that some `squares_of` F reach."""
    for power in squares:
        source = source + power @ source @ power.T
    return source


def steady_gain(model: Matrices) -> tuple[Gain, list[np.ndarray]]:
    """Solve the Riccati equation. Return the filter, and the `squares_of` its closed loop."""
    covariance = _doubled(model)
    for _ in range(3):
        found = gain_at(model, covariance)
        squares, seen = squares_of(found.closed_loop), found.whitener @ model.observation
        residual = riccati_step(model, covariance, found.gain) - covariance
        effect = lyapunov([power.T for power in squares], seen.T @ seen) @ residual
        if abs(np.vdot(effect, effect.T)) <= RESIDUAL**2:
            return found, squares
        covariance = covariance + symmetric(lyapunov(squares, residual))  # Newton's step
    raise np.linalg.LinAlgError("Rounding error hides the steady state.")


def _doubled(model: Matrices) -> np.ndarray:
    """Run the doubling algorithm on the excess over Q, so that R may be singular."""
    first = gain_at(model, model.process_noise)
    seen, size = first.whitener @ model.observation, len(first.covariance)
    power, information = first.closed_loop, seen.T @ seen
    excess = riccati_step(model, first.covariance, first.gain) - first.covariance
    for doubling in range(MOST_DOUBLINGS):
        inverse = np.linalg.inv(np.eye(size) + excess @ information)
        kept = inverse @ power
        added = symmetric(power @ (inverse @ excess) @ power.T)
        information = information + power.T @ information @ kept
        excess, power = excess + added, power @ kept
        variances = excess.diagonal() + first.covariance.diagonal()
        # The convergence is quadratic, so the next addition would be rounding error.
        if 2**doubling >= size and np.all(np.abs(added.diagonal()) <= 1e-9 * variances):
            return first.covariance + excess
    raise np.linalg.LinAlgError("The covariance grows without end.")


class Gramian:
    """The sum of ``F'^k U F^k`` over `count` samples, built up by the count's binary digits."""

    def __init__(self, closed_loop: np.ndarray, source: np.ndarray, count: int) -> None:
        one = total, power = source, closed_loop
        self._joins = []
        for digit in f"{count:b}"[1:]:
            for is_one in (False, True)[: 1 + int(digit)]:
                later, later_power = one if is_one else (total, power)
                self._joins.append((is_one, power, later, later_power))
                total, power = total + power.T @ later @ power, later_power @ power
        self.total = symmetric(total)

    def pullback(self, by_total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a symmetric gradient by the sum into those by U and by F."""
        by_power, by_source, by_loop = np.zeros((3, *by_total.shape))
        for is_one, power, later, later_power in reversed(self._joins):
            pushed = power @ by_total
            by_later, by_later_power = pushed @ power.T, by_power @ power.T
            by_power = 2 * later @ pushed + later_power.T @ by_power
            if is_one:
                by_source, by_loop = by_source + by_later, by_loop + by_later_power
            else:
                by_total, by_power = by_total + by_later, by_power + by_later_power
        return by_source + by_total, by_loop + by_power


class Powered:
    """Some `columns`, each times its own power of F, from the `squares_of` F."""

    def __init__(
        self, squares: Sequence[np.ndarray], columns: np.ndarray, exponents: np.ndarray
    ) -> None:
        self._lasts = exponents < 2 ** len(squares)
        self.columns, self._steps = columns * self._lasts, []
        for digit, square in enumerate(squares):
            own = np.flatnonzero(self._lasts & (exponents >> digit & 1 > 0))
            self._steps.append((square, own, before := self.columns[:, own]))
            self.columns[:, own] = square @ before

    def pullback(self, by_columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a gradient by the results into those by the given columns and by F."""
        by_columns, by_square = by_columns * self._lasts, np.zeros((len(by_columns),) * 2)
        for square, own, before in reversed(self._steps):
            by_square = by_square @ square.T + square.T @ by_square + by_columns[:, own] @ before.T
            by_columns[:, own] = square.T @ by_columns[:, own]
        return by_columns, by_square
