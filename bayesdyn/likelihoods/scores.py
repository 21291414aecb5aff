"""A log-likelihood's gradient and Fisher information, from the sensitivities of its innovations."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.residuals import weigh_runs

KEPT_ENTRIES = 2**24  # of a Jacobian: 128 MB


class Score(NamedTuple):
    """A log-likelihood's gradient and Fisher information.

    `sd_sensitivity` is each variable's largest effect on the log of an innovation's sd.
    """

    gradient: np.ndarray
    information: np.ndarray
    sd_sensitivity: np.ndarray


class Scored(NamedTuple):
    """A score, and the sum of the squares of the normalised innovations of some `readings`.

    `pull`, if the Jacobian J of the predictions was kept, turns other normalised innovations e into
    ``J' e``. They are flat, without their gaps.
    """

    score: Score
    squares: float
    readings: int
    pull: Callable[[np.ndarray], np.ndarray] | None = None


def fisher_score(
    innovations: np.ndarray, sds: np.ndarray, increment: float, heavy: np.ndarray | None = None
) -> Score:
    """Score innovations, (1 + variables, readings): at a point, then each variable perturbed.

    The information of `heavy` readings, whose noise is Student-t, is their scores' outer product.
    """
    normalized, unit = innovations[0] / sds[0], 1 / (increment * sds[0])
    by_mean, by_sd = (innovations[1:] - innovations[0]) * unit, (sds[1:] - sds[0]) * unit
    gradient = by_sd @ (normalized**2 - 1) - by_mean @ normalized
    sd_sensitivity = np.abs(by_sd).max(axis=1, initial=0.0)
    if heavy is not None:
        by_mean = np.where(heavy, by_sd * (normalized**2 - 1) - by_mean * normalized, by_mean)
        by_sd = by_sd[:, ~heavy]
    return Score(gradient, by_mean @ by_mean.T + 2 * by_sd @ by_sd.T, sd_sensitivity)


def innovations_score(
    innovations: np.ndarray, sds: np.ndarray, increment: float, heavy: np.ndarray | None = None
) -> Scored:
    """Return the `fisher_score` of the readings that have a density."""
    if not (dense := sds[0] > 0).all():
        heavy = None if heavy is None else heavy[dense]
        innovations, sds = innovations[:, dense], sds[:, dense]
    normalized = innovations[0] / sds[0]
    score = fisher_score(innovations, sds, increment, heavy)
    return Scored(score, normalized @ normalized, len(normalized))


def free_run_score(
    track: Track,
    blocks: Iterable[tuple[slice, np.ndarray]],
    columns: np.ndarray,
    levels: np.ndarray,
    increment: float,
    are_changes: bool = True,
) -> Scored:
    """Score white errors about a free run, a block of samples at a time.

    A block is (samples, sensors, `columns`): the run at column 0, and then its changes, or else the
    other runs. Other columns do not move it. `levels` has the sensors' sds at every column.
    """
    products, squares = np.zeros((len(columns), len(columns))), np.zeros(levels.shape[1])
    kept, keeps = [], track.readings.size * len(columns) <= KEPT_ENTRIES
    for rows, block in blocks:
        weighted = weigh_runs(block, are_changes, track.readings[rows], 1 / levels[0], squares)
        flat = weighted.reshape(-1, len(columns))
        products += flat.T @ flat
        kept += [flat] * keeps
    by_sd, moved = (levels[1:] / levels[0] - 1) / increment * (track.counts > 0), columns[1:] - 1
    gradient, information = by_sd @ (squares - track.counts), 2 * (by_sd * track.counts) @ by_sd.T
    gradient[moved] += products[0, 1:] / increment
    information[np.ix_(moved, moved)] += products[1:, 1:] / increment**2
    score = Score(gradient, information, np.abs(by_sd).max(axis=1, initial=0.0))

    def pull(normalized: np.ndarray) -> np.ndarray:
        every, pulled = np.zeros(track.readings.size), np.zeros(len(gradient))
        every[np.isfinite(track.readings).ravel()] = normalized
        parts = np.split(every, np.cumsum([len(flat) for flat in kept[:-1]], dtype=int))
        pulled[moved] = np.sum([e @ flat for e, flat in zip(parts, kept, strict=True)], 0)[1:]
        return pulled / increment

    return Scored(score, squares.sum(), int(track.counts.sum()), pull if keeps else None)
