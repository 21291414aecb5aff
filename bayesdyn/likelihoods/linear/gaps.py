"""What some missing readings add to the steady-state filter's likelihood.

Each is an unknown with a flat prior, as in the additive-outlier form of Gómez, Maravall and Peña
(1999). The density of the other readings is then that of the record filled with their conditional
means, over the density of those means: ``(2 π)^(-M / 2) |Λ|^(1 / 2)``, where Λ is their precision.

Λ is the Gram matrix of the innovations' responses to the missing readings. In an endless record it
depends only on their lags. The record's end and its uncertain first state each take a part away.
The symbols are those of `riccati`, with G the endless sum of ``F'^k H' inv(S) H F^k``.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesdyn.likelihoods.linear.riccati import Gain, Powered, lyapunov, symmetric

SHORT_LAGS = 64  # each lag is one below this plus a multiple of it, so few powers are needed
WORST_CONDITION = 1e10  # of Λ, past which its rounding error would show in the log density


class MissingReadings:
    """The `rows` and the `sensors` of the readings that are missing from `count` samples."""

    def __init__(self, missing: np.ndarray) -> None:
        (self.count, self.channels), (self.rows, self.sensors) = missing.shape, np.nonzero(missing)

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def pairs(self) -> np.ndarray:
        """Each pair's flat place in a table by lag, the earlier's sensor and the later's."""
        lags = (self.rows - self.rows[:, None]) * self.channels
        places = np.triu((lags + self.sensors[:, None]) * self.channels + self.sensors)
        return np.maximum(places, places.T)


class GapWeights(NamedTuple):
    """The gradients of a log determinant by the filter's matrices, each with the others fixed."""

    closed_loop: np.ndarray  # F
    gain: np.ndarray  # K
    observation: np.ndarray  # H
    precision: np.ndarray  # inv(S)
    source: np.ndarray  # H' inv(S) H
    first: np.ndarray  # the first state's covariance

    @classmethod
    def none(cls, size: int, channels: int) -> "GapWeights":
        """Return those of a complete record."""
        square, shapes = (size, size), [(size, channels), (channels, size), (channels, channels)]
        return cls(*map(np.zeros, [square, *shapes, square, square]))


class GapPrecision:
    """The precision Λ of the missing readings, given the others.

    `first` is the covariance of the shift in the first state, given a complete record. LinAlgError
    is raised where Λ has lost its digits.
    """

    def __init__(
        self,
        gaps: MissingReadings,
        gain: Gain,
        squares: Sequence[np.ndarray],
        observation: np.ndarray,
        first: np.ndarray,
    ) -> None:
        self._gaps, self._gain, self._squares = gaps, gain, squares
        self._observation, self._first = observation, first
        self._precision = gain.whitener.T @ gain.whitener
        seen, back, size = gain.whitener @ observation, [power.T for power in squares], len(first)
        self._gramian = gramian = lyapunov(back, seen.T @ seen)
        # How a reading's response overlaps that of the state at its own sample.
        overlap = gain.closed_loop.T @ gramian @ gain.gain - observation.T @ self._precision
        lags = min(2 ** len(squares), np.ptp(gaps.rows) + 1)
        short, long = np.arange(SHORT_LAGS), np.arange(0, lags, SHORT_LAGS)
        self._short, self._long = (
            Powered(powers, np.tile(columns, len(steps)), np.repeat(steps, gaps.channels))
            for powers, columns, steps in ((squares, gain.gain, short), (back, overlap, long))
        )
        self._last = Powered(squares, gain.gain[:, gaps.sensors], gaps.count - 1 - gaps.rows)
        beyond = gramian @ self._last.columns
        self._opening = Powered(back, overlap[:, gaps.sensors], gaps.rows)
        self._cut = Powered(back, beyond, np.full(len(gaps), gaps.count))
        self._cross = self._opening.columns - self._cut.columns
        products = self._short.columns.T @ self._long.columns
        lagged = products.reshape(len(short), gaps.channels, len(long), -1).transpose(2, 0, 1, 3)
        at_once = self._precision + gain.gain.T @ gramian @ gain.gain
        matrix = np.r_[at_once.ravel(), lagged.ravel(), 0.0].take(gaps.pairs, mode="clip")
        taken = np.vstack([self._last.columns, self._cross])
        matrix -= taken.T @ np.vstack([beyond, first @ taken[size:]])
        self._root = _conditioned_root(matrix, at_once.diagonal()[gaps.sensors])
        self.log_determinant = 2 * float(np.log(self._root.diagonal()).sum())

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        """Turn the log density's gradient by the missing readings into the step to their means."""
        return linalg.cho_solve((self._root, True), gradient, check_finite=False)

    def gradient(self) -> GapWeights:
        """Differentiate `log_determinant` in reverse."""
        gaps, (_, gain, closed_loop, _), gramian = self._gaps, self._gain, self._gramian
        half = linalg.lapack.dpotri(self._root, lower=True)[0]  # its lower triangle
        inverse = half + np.tril(half, -1).T
        pulled_cross, pulled_last = self._cross @ inverse, self._last.columns @ inverse
        by_cross, one_each = -2 * self._first @ pulled_cross, np.eye(gaps.channels)[gaps.sensors]
        by_at_once, by_products = self._by_table(inverse)
        by_beyond, by_cut_loop = self._cut.pullback(-by_cross)
        by_opening, by_opening_loop = self._opening.pullback(by_cross)
        by_long, by_long_loop = self._long.pullback(self._short.columns @ by_products)
        by_short, by_short_loop = self._short.pullback(self._long.columns @ by_products.T)
        by_last, by_last_loop = self._last.pullback(gramian @ (by_beyond - 2 * pulled_last))
        by_long, by_short = (
            own.reshape(len(gain), -1, gaps.channels).sum(1) for own in (by_long, by_short)
        )
        by_overlap = by_long + by_opening @ one_each
        pushed = closed_loop @ by_overlap + gain @ by_at_once
        by_gramian = pushed @ gain.T + (by_beyond - pulled_last) @ self._last.columns.T
        by_source = lyapunov(self._squares, symmetric(by_gramian))
        by_loop = by_short_loop + by_last_loop + (by_cut_loop + by_opening_loop + by_long_loop).T
        return GapWeights(
            by_loop + gramian @ (gain @ by_overlap.T + 2 * closed_loop @ by_source),
            by_short + by_last @ one_each + gramian @ (pushed + gain @ by_at_once),
            -self._precision @ by_overlap.T,
            by_at_once - symmetric(self._observation @ by_overlap),
            by_source,
            -pulled_cross @ self._cross.T,
        )

    def _by_table(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Turn a gradient by Λ into those by its terms at no lag, and by the lags' products."""
        channels, long = self._gaps.channels, self._long.columns.shape[1]
        size = channels * (channels + SHORT_LAGS * long)
        table = np.bincount(np.minimum(self._gaps.pairs, size).ravel(), weights.ravel(), size + 1)
        table = table[:size].reshape(-1, channels, channels)
        lagged = table[1:].reshape(-1, SHORT_LAGS, channels, channels).transpose(1, 2, 0, 3)
        return symmetric(table[0]), lagged.reshape(-1, long)


def _conditioned_root(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a lower Cholesky factor, if the matrix is far from singular beside its terms' size."""
    root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    least = linalg.lapack.dpocon(root / np.sqrt(sizes)[:, None], 1.0, "L")[0]
    if not least * WORST_CONDITION > 1:
        raise np.linalg.LinAlgError("The missing readings' precision has lost its digits.")
    return root
