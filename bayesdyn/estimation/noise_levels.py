"""Estimate noise levels and load scales by maximising a filter's evidence."""

from collections.abc import Callable

import numpy as np

from bayesdyn.estimation.scoring import Optimum, Part, maximize
from bayesdyn.likelihoods.drift import rate_places
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments, log_density
from bayesdyn.progress import Progress

Run = Callable[[np.ndarray], Moments]  # standard scales -> a filter's innovations
ROUNDS = 12  # a guard: each round is nearly exact, so a few suffice
MOST_SETBACKS = 3
HIGH_RATE = 1.5  # in sd of its prior: a tenth of the parameter's prior sd in a period
CONVERGED = 0.01  # the relative change in every noise level that ends the rounds


def learn_scales(
    problem: Problem, run: Run, start: np.ndarray, progress: Progress, increment: float = 2e-3
) -> Optimum:
    """Return the scales' MAP estimate; `run` gives a filter's innovations at some."""
    only_noise = not (problem.has_process_noise or rate_places(problem.unknowns))
    if problem.unknowns.scales and only_noise and not problem.heavy_tailed.any():
        return _rescale_noise(problem, run, start, progress)
    return score_scales(problem, run, start, progress, increment)


def first_scales(problem: Problem) -> np.ndarray:
    """Return where to start: at the medians, but with each drift rate high.

    A filter with too low a rate loses the parameter, and its likelihood then has no slope.
    """
    standard = np.zeros(len(problem.unknowns))
    standard[list(rate_places(problem.unknowns).values())] = HIGH_RATE
    return standard[problem.unknowns.structural :]


def score_scales(
    problem: Problem, run: Run, start: np.ndarray, progress: Progress, increment: float = 2e-3
) -> Optimum:
    """Do the same under any process noise, at the cost of a run for each scale in each step."""
    if not problem.unknowns.scales:
        return Optimum.unfitted(start)
    ticks = iter(progress.over(iter(int, 1), "learning the scales"))

    def innovations_of(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        next(ticks)
        innovations, sds = zip(*(_flat(problem, run(column)) for column in columns.T), strict=True)
        return np.array(innovations), np.array(sds)

    part = Part(
        innovations_of, np.arange(len(start)), problem.heavy_readings(problem.data.readings)
    )
    return maximize([part], start, slice(None), tolerance=0.02, iterations=40, increment=increment)


def _flat(problem: Problem, innovations: Moments) -> tuple[np.ndarray, np.ndarray]:
    seen = np.isfinite(problem.data.readings)
    values, sds = (np.vstack(arrays) for arrays in zip(*innovations, strict=True))
    if len(values) < len(seen):  # the run diverged before the last record
        return np.full(seen.sum(), np.inf), np.ones(seen.sum())
    return values[seen], sds[seen]


def _rescale_noise(problem: Problem, run: Run, start: np.ndarray, progress: Progress) -> Optimum:
    """With no process noise, each innovation's sd scales with its sensor's: one run a round."""
    channels = np.nonzero(np.isfinite(problem.data.readings))[1]

    def levels(scales: np.ndarray) -> np.ndarray:
        return problem.noise(
            problem.unknowns.values(np.r_[np.zeros(problem.unknowns.structural), scales])
        )

    found, setbacks = Optimum(start, -np.inf, np.eye(len(start)), False), 0
    for _ in progress.over(range(ROUNDS), "learning the noise"):
        innovations, sds = _flat(problem, run(start))
        before = levels(start)
        if not np.isfinite(innovations).all():
            # A filter that trusts its sensors less is harder to throw off.
            if np.isfinite(found.log_density):
                return found
            start = start + 0.5
            continue

        def rescaled(columns: np.ndarray, innovations=innovations, sds=sds, before=before) -> tuple:  # type: ignore[no-untyped-def]
            ratios = np.nan_to_num([levels(column) / before for column in columns.T], nan=1.0)
            return np.broadcast_to(innovations, (len(ratios), len(innovations))), sds * ratios[
                :, channels
            ]

        best = maximize(rescaled, start, slice(None))
        if np.allclose(levels(best.standard), before, rtol=CONVERGED, atol=0.0):
            return best
        # A filter that trusts its sensors can lock on wrongly at a law's corner. The rounds then
        # swing to and fro, and the best of them is kept.
        density = log_density([(innovations, sds)]) - 0.5 * start @ start
        if density > found.log_density:
            found = Optimum(start, density, best.precision, False)
        elif (setbacks := setbacks + 1) == MOST_SETBACKS:
            break
        start = best.standard
    return found


def scale_evidence(scales: Optimum) -> float:
    """Return what integrating over the scales adds to the log-likelihood at their MAP estimate."""
    return -0.5 * float(scales.standard @ scales.standard + np.linalg.slogdet(scales.precision)[1])
