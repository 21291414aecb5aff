"""Maximise a posterior by Fisher scoring on the innovations.

This is Gauss-Newton, extended to innovations whose sds also depend on the unknowns. It is
untroubled by a posterior that is a million times narrower in one direction than in another.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.base import Likelihood
from bayesdyn.likelihoods.record import log_density
from bayesdyn.likelihoods.scores import Score, Scored, innovations_score
from bayesdyn.threads import in_threads

# Columns of standard normal variables -> innovations and their sds, each (columns, readings).
Innovations = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
GOOD = 0.6  # of the gain that a step promised, above which the trust region grows
CORRECTIONS = 3  # of one step, each of which costs one run and no Jacobian
LARGEST_STEP = 4.0  # in prior sd


class Part(NamedTuple):
    """Some innovations, the only `variables` that they depend on, and which are `heavy`-tailed."""

    innovations_of: Innovations
    variables: np.ndarray
    heavy: np.ndarray | None = None
    suits_threads: bool = False

    def value(self, point: np.ndarray) -> float:
        """Return the log-likelihood."""
        return log_density([self.innovations_of(point[:, None])])

    def score(self, columns: np.ndarray, increment: float) -> Scored:
        """Return the score at the first column, from the nearby others."""
        return innovations_score(*self.innovations_of(columns), increment, self.heavy)


class RecordPart(NamedTuple):
    """A `Part` that is one record of a likelihood, which may know quicker ways."""

    likelihood: Likelihood
    record: int
    variables: np.ndarray
    heavy: np.ndarray | None
    is_rough: bool = False

    @property
    def suits_threads(self) -> bool:
        """Whether threads can share the records."""
        return self.likelihood.suits_threads

    def value(self, point: np.ndarray) -> float:
        """Return the log-likelihood."""
        part = self.likelihood.parts[self.record]
        return part.value(*self.likelihood.arguments(self.record, point))

    def innovations_of(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations and their sds."""
        return self.likelihood.record_innovations(self.record, columns)

    def score(self, columns: np.ndarray, increment: float) -> Scored:
        """Return the score at the first column, from the nearby others."""
        part = self.likelihood.parts[self.record]
        score = part.rough_score if self.is_rough else part.score
        return score(*self.likelihood.arguments(self.record, columns), increment, self.heavy)


Parts = Sequence[Part | RecordPart]


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point, its log-likelihood less half its squared norm, and the information there."""

    standard: np.ndarray
    log_density: float
    precision: np.ndarray
    converged: bool

    @classmethod
    def unfitted(cls, standard: np.ndarray) -> "Optimum":
        """Return a point that has only the prior's information."""
        return cls(standard, 0.0, np.eye(len(standard)), True)

    @property
    def posterior(self) -> Gaussian:
        """The Gaussian that this point and its information describe."""
        return Gaussian(self.standard, np.linalg.inv(self.precision))

    @cached_property
    def root(self) -> np.ndarray:
        """The lower Cholesky factor of that Gaussian's covariance."""
        flipped = np.linalg.cholesky(self.precision[::-1, ::-1])[::-1, ::-1]
        return np.tril(np.linalg.inv(flipped).T)

    @property
    def log_evidence(self) -> float:
        """Laplace's approximation of the evidence."""
        return self.log_density - 0.5 * float(np.linalg.slogdet(self.precision)[1])

    def is_same(self, other: "Optimum") -> bool:
        """Tell whether another optimum lies within this one's Gaussian."""
        gap = self.standard - other.standard
        return bool(gap @ self.precision @ gap < 9 + len(gap))


@np.errstate(all="ignore")
def maximize(
    innovations_of: Innovations | Parts,
    start: np.ndarray,
    scales: slice,
    tolerance: float = 1e-3,
    iterations: int = 60,
    increment: float = 1e-6,
) -> Optimum:
    """Maximise from `start`, within a trust region, until a step would gain less than `tolerance`.

    `scales` are the variables that set the innovations' sds. `increment` is the finite difference.
    """
    parts = (
        [Part(innovations_of, np.arange(len(start)))]
        if callable(innovations_of)
        else innovations_of
    )

    def density(point: np.ndarray) -> float:
        values = in_threads(lambda part: part.value(point), parts, parts[0].suits_threads)
        value = sum(values) - 0.5 * point @ point
        return float(value) if math.isfinite(value) else -math.inf

    point, value, radius = start, density(start), 1.0
    precision = np.eye(len(start))
    for _ in range(iterations if len(start) and math.isfinite(value) else 0):
        (gradient, information, sd_sensitivity), misfit, pulls = scored(parts, point, increment)
        if not np.isfinite(information).all():
            break
        precision = information
        curvatures, axes = np.linalg.eigh(precision)
        curvatures, slopes = np.maximum(curvatures, 1.0), axes.T @ gradient
        if 0.5 * slopes @ (slopes / curvatures) < tolerance * misfit:
            return Optimum(point, value, precision, True)
        for _ in range(12):
            step, damping = _within(slopes, curvatures, radius)
            hoped, length = step @ (slopes - 0.5 * curvatures * step), math.hypot(*step)
            step = axes @ step
            step[scales] = scale_step(step[scales], sd_sensitivity[scales])
            gained = density(point + step) - value
            if gained < GOOD * hoped and all(pulls):
                inverse = (axes / (curvatures + damping)) @ axes.T
                for bent in _bent(parts, pulls, point, step, inverse, damping, scales):
                    if not (more := density(point + bent) - value) > gained:
                        break
                    step, gained = bent, more
                    if gained > GOOD * hoped:
                        break
            if gained < 0.2 * hoped:
                radius = length / (2 if gained > 0 else 4)
            elif gained > GOOD * hoped:
                radius = min(max(radius, 2.5 * length), LARGEST_STEP)
            if gained > 0:
                point, value = point + step, value + gained
                break
        # Corners in a law roughen the surface, and leave a remainder that no step collects.
        if not gained > 0.01 * tolerance * misfit:
            return Optimum(point, value, precision, 0.5 * slopes @ (slopes / curvatures) < misfit)
    return Optimum(point, value, precision, len(start) == 0)


def score(parts: Parts, point: np.ndarray, increment: float) -> Score:
    """Return the log posterior's score."""
    return scored(parts, point, increment)[0]


def scored(parts: Parts, point: np.ndarray, increment: float) -> tuple[Score, float, list[Any]]:
    """Return the `score`, the normalised innovations' mean square or 1, and each part's `pull`."""
    size, squares, count = len(point), 0.0, 0
    total = Score(-point, np.eye(size), np.zeros(size))
    increments = increment * np.eye(size, size + 1, 1)

    def of(part: Part | RecordPart) -> Scored:
        return part.score(point[:, None] + increments[:, np.r_[0, part.variables + 1]], increment)

    results = in_threads(of, parts, parts[0].suits_threads)
    for part, found in zip(parts, results, strict=True):
        own, moved = found.score, part.variables
        total.gradient[moved] += own.gradient
        total.information[np.ix_(moved, moved)] += own.information
        total.sd_sensitivity[moved] = np.maximum(total.sd_sensitivity[moved], own.sd_sensitivity)
        squares, count = squares + found.squares, count + found.readings
    return total, max(1.0, squares / max(count, 1)), [found.pull for found in results]


def _bent(
    parts: Parts,
    pulls: Sequence[Any],
    point: np.ndarray,
    step: np.ndarray,
    inverse: np.ndarray,
    damping: float,
    scales: slice,
) -> Iterator[np.ndarray]:
    """Yield a step as it is bent back into a curved valley, by the Jacobian at its start.

    This is the second-order correction, or geodesic acceleration (Transtrum and Sethna, 2012).
    `inverse` is that of the information plus the `damping`.
    """
    bent = step
    for _ in range(CORRECTIONS):
        gradient = -point - (1 + damping) * bent
        for part, pull in zip(parts, pulls, strict=True):
            innovations, sds = part.innovations_of((point + bent)[:, None])
            gradient[part.variables] += pull(innovations[0] / sds[0])
        gradient[scales] = 0.0
        bent = bent + inverse @ gradient
        if not np.linalg.norm(bent - step) < 0.5 * np.linalg.norm(step):
            return
        yield bent


def scale_step(step: np.ndarray, sd_sensitivity: np.ndarray) -> np.ndarray:
    """Take a scoring step in a variance, where it is exact, and not in its logarithm.

    A variance falls by at most 25 times, since the step may ask for one below zero.
    """
    slope = 2 * np.maximum(sd_sensitivity, 1e-6)
    return np.log1p(np.maximum(slope * step, -0.96)) / slope


def _within(slopes: np.ndarray, curvatures: np.ndarray, radius: float) -> tuple[np.ndarray, float]:
    """Return the best step of a diagonal quadratic within a radius, by Moré and Sorensen."""
    damping = 0.0
    for _ in range(30):
        step = slopes / (curvatures + damping)
        length = math.hypot(*step)
        if length <= 1.05 * radius:
            break
        damping += (length / radius - 1) * length**2 / float(step @ (step / (curvatures + damping)))
    return step, damping
