"""Let the unknown loads' level change along a record, so that a burst is not taken for drift.

The logarithm of a factor on the process noise is an autoregression over short blocks. Its MAP
estimate is found with the gradient that the smoother gives.
"""

import math
from collections.abc import Sequence
from copy import copy

import numpy as np
from scipy import optimize

from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.noise_levels import score_scales
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.drift import rate_places, slowest_period
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.progress import Progress

UNSTEADY = 1.5  # the innovations' fourth moment, over a Gaussian's, at which a level is let go
BLOCKS, MEMORY = 4, 2.5  # blocks in a period, and periods over which the level is correlated
LEVEL_SIGMA = 2.0  # of the log of the variance: a load's size then spans a factor of 50 at 95 %
ROUNDS, PASSES = 3, 15  # of turns at the levels and at the rates, and of the smoother in each


def is_unsteady(run: Pass) -> bool:
    """Tell whether a pass's innovations come in bursts."""
    with np.errstate(all="ignore"):
        squares = np.vstack([(errors / sds) ** 2 for errors, sds in run.errors])
        ratios = (
            np.ma.masked_invalid(squares**2).mean(0) / np.ma.masked_invalid(squares).mean(0) ** 2
        )
    return bool(ratios.max() > 3 * UNSTEADY + 15 / math.sqrt(len(squares)))


def with_load_levels(
    joint: JointFilter, scales: Optimum, progress: Progress
) -> tuple[JointFilter, Optimum]:
    """Return the filter with its levels learnt, and the scales with new drift rates."""
    from scipy import signal

    problem, joint, count = joint.problem, copy(joint), joint.count
    length = max(1, round(slowest_period(problem) / problem.data.dt / BLOCKS))
    blocks = [np.arange(len(track)) // length for track in problem.data.tracks]
    cuts, keep = np.cumsum([own[-1] + 1 for own in blocks]), math.exp(-1 / (BLOCKS * MEMORY))

    def coloured(white: np.ndarray) -> np.ndarray:
        return signal.lfilter([LEVEL_SIGMA * math.sqrt(1 - keep**2)], [1, -keep], white)

    def place(white: np.ndarray) -> None:
        joint.levels = list(zip(blocks, np.split(np.exp(coloured(white)), cuts[:-1]), strict=True))

    def cost(white: np.ndarray) -> tuple[float, np.ndarray]:
        place(white)
        run = joint.run(standard, Keep.ALL)
        if run.failure:
            return np.inf, white
        gradient = _gradient(joint, standard, run)
        return white @ white / 2 - run.log_likelihood, white - coloured(gradient[::-1])[::-1]

    def innovations(trial: np.ndarray) -> list:
        return joint.run(
            np.r_[np.zeros(count), np.where(free, trial, scales.standard)], Keep.NOTHING
        ).errors

    # Beside free levels, a noise level would fall to nothing, so only the rates move.
    free = np.isin(
        count + np.arange(len(scales.standard)), list(rate_places(problem.unknowns).values())
    )
    white, standard = np.zeros(cuts[-1]), np.r_[np.zeros(count), scales.standard]
    for _ in progress.over(range(ROUNDS), "learning the load's level"):
        bounds, options = optimize.Bounds(-8, 8), {"maxfun": PASSES}
        place(
            white := optimize.minimize(
                cost, white, jac=True, method="L-BFGS-B", bounds=bounds, options=options
            ).x
        )
        found = score_scales(problem, innovations, standard[count:] * free, progress)
        standard[count:][free] = found.standard[free]
    precision = np.where(free[:, None] | free, found.precision, scales.precision)
    return joint, Optimum(standard[count:], found.log_density, precision, found.converged)


def _gradient(joint: JointFilter, standard: np.ndarray, run: Pass) -> np.ndarray:
    """Return the log-likelihood's gradient by the log of each block's level."""
    p, count = joint.problem.unknowns.values(standard), joint.count
    noises: Sequence[np.ndarray] = [
        joint.prepare(i, p)[0].process_noise for i in range(len(run.traces))
    ]
    scores = [np.zeros_like(noise) for noise in noises]
    joint.smooth(run, scores)
    products = (
        np.sum((s * q)[:, count:, count:], axis=(1, 2)) for s, q in zip(scores, noises, strict=True)
    )
    return np.concatenate(list(products)) / 2
