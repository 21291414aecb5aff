"""The likelihood of one record, and that of all the records together."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.likelihoods.scores import Scored, innovations_score
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.threads import THREADED_STEPS, in_threads

Moments = list[tuple[np.ndarray, np.ndarray]]  # for each record, a pair of (samples, channels)
Gradient = tuple[float, np.ndarray, np.ndarray]  # a log-likelihood, and its slopes by p and by x
LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_densities(innovations: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return the log density of each innovation; 0 where it is missing or was certain."""
    with np.errstate(all="ignore"):
        densities = -0.5 * (innovations / sds) ** 2 - np.log(sds) - LOG_ROOT_TWO_PI
    return np.where(sds > 0, densities, 0.0)


def log_density(innovations: Moments) -> float:
    """Return the log density of all the records' innovations."""
    return float(sum(log_densities(*part).sum() for part in innovations))


def picked(
    results: tuple[np.ndarray, np.ndarray], seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Flatten innovations and sds, (columns, samples, sensors), to the readings that are `seen`."""
    innovations, sds = (a.reshape(len(a), -1) if seen.all() else a[:, seen] for a in results)
    return innovations, sds


@dataclass(frozen=True, eq=False)
class RecordLikelihood(ABC):
    """The likelihood of one track, given the parameters `p` and the initial state's mean `x`."""

    track: Track

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each reading's innovation and its sd, (samples, sensors).

        Both are NaN at a gap. After a divergence the innovations are infinite. A subclass
        overrides this or `many_innovations`.
        """
        innovations, sds = self.many_innovations(p[:, None], x[:, None])
        return innovations[0], sds[0]

    @abstractmethod
    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients by `p` and by `x`."""

    @abstractmethod
    def observe(
        self, observer: Any, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of other sensors, over the columns of `p` and `x`."""

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `innovations` for each column of `p` and `x`, along a new first axis."""
        results = [self.innovations(q.copy(), y.copy()) for q, y in zip(p.T, x.T, strict=True)]
        innovations, sds = zip(*results, strict=True)
        return np.stack(innovations), np.stack(sds)

    def many_gradients(self, p: np.ndarray, x: np.ndarray) -> list[Gradient]:
        """Return `gradient` for each column of `p` and `x`."""
        return self._by_column(self.gradient, p, x)

    def value(self, p: np.ndarray, x: np.ndarray) -> float:
        """Return the log-likelihood."""
        return log_density([self.innovations(p, x)])

    def many_values(self, p: np.ndarray, x: np.ndarray) -> list[float]:
        """Return `value` for each column of `p` and `x`."""
        return self._by_column(self.value, p, x)

    def _by_column(self, function: Callable, p: np.ndarray, x: np.ndarray) -> list:
        columns = [(q.copy(), y.copy()) for q, y in zip(p.T, x.T, strict=True)]
        return in_threads(lambda column: function(*column), columns, self.suits_threads)

    @property
    def suits_threads(self) -> bool:
        """Whether its runs are long and native, so that threads can share them."""
        return False

    def first_order(self) -> Self:
        """Return a variant whose `many_innovations` may take the later columns to first order."""
        return self

    def nearby_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `many_innovations` for columns that are a finite difference from the first."""
        return self.first_order().many_innovations(p, x)

    def score(
        self, p: np.ndarray, x: np.ndarray, increment: float, heavy: np.ndarray | None = None
    ) -> Scored:
        """Return the score at the first column, from the others, which are an `increment` away."""
        innovations, sds = self.without_gaps(self.first_order().many_innovations(p, x))
        return innovations_score(innovations, sds, increment, heavy)

    @property
    def has_rough_score(self) -> bool:
        """Whether `rough_score` differs from `score`."""
        return False

    def rough_score(
        self, p: np.ndarray, x: np.ndarray, increment: float, heavy: np.ndarray | None = None
    ) -> Scored:
        """Return `score`, with an information that need only be good enough to guide a step."""
        return self.score(p, x, increment, heavy)

    def without_gaps(self, results: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Flatten innovations and sds to (columns, readings)."""
        return picked(results, np.isfinite(self.track.readings))


@dataclass(frozen=True, eq=False)
class ModelLikelihood(RecordLikelihood):
    """A likelihood under a compiled system. The covariance `initial` of `x` is integrated out."""

    system: System
    initial: np.ndarray
    max_step: float

    @property
    def suits_threads(self) -> bool:
        """Whether its runs are long enough to share among threads."""
        return len(self.track) * len(self.initial) >= THREADED_STEPS


@dataclass(frozen=True, eq=False)
class WrappedLikelihood(RecordLikelihood):
    """A likelihood made from an `inner` one's results. It belongs in a `DifferencedLikelihood`."""

    inner: Any

    def gradient(self, p: np.ndarray, x: np.ndarray) -> NoReturn:
        """Refuse, since it has no adjoint."""
        raise NotImplementedError

    def first_order(self) -> Self:
        """Wrap the inner likelihood's variant."""
        return replace(self, inner=self.inner.first_order())

    @property
    def suits_threads(self) -> bool:
        """Whether the inner likelihood does."""
        return self.inner.suits_threads

    def observe(
        self, observer: Any, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the inner likelihood's moments."""
        return self.inner.observe(observer, p, x, smooth)


def innermost(part: Any) -> Any:
    """Return the likelihood within any wrappers."""
    return innermost(part.inner) if isinstance(part, WrappedLikelihood) else part


def with_innermost(part: Any, change: Callable[[Any], Any]) -> Any:
    """Apply a change to the likelihood within any wrappers."""
    if isinstance(part, WrappedLikelihood):
        return replace(part, inner=with_innermost(part.inner, change))
    return change(part)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The product of the records' likelihoods, as a function of the standard vector.

    That vector holds the `unknowns`, and then the coordinates of each initial state that is not
    integrated out. Each of `initial_maps`, (states, size), gives a record's initial state from it.
    """

    unknowns: Unknowns
    parts: tuple[RecordLikelihood, ...]
    initial_maps: tuple[np.ndarray, ...]

    # A finite difference, in prior sd: near the root of the rounding error of a long run.
    increment: ClassVar[float] = 1e-6
    has_adjoint: ClassVar[bool] = True

    @property
    def size(self) -> int:
        """The length of the standard vector."""
        return self.initial_maps[0].shape[1]

    def starts(self, standard: np.ndarray) -> list[np.ndarray]:
        """Map standard variables to each record's initial state; missing ones count as 0."""
        return [matrix[:, : len(standard)] @ standard for matrix in self.initial_maps]

    def innovations(self, standard: np.ndarray) -> Moments:
        """Return each record's innovations and their sds, at one standard vector."""
        p, pairs = (
            self.unknowns.values(standard),
            zip(self.parts, self.starts(standard), strict=True),
        )
        return [part.innovations(p, x) for part, x in pairs]

    def record_innovations(self, index: int, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one record's innovations and sds, (columns, readings), without its gaps."""
        part = self.parts[index]
        return part.without_gaps(part.many_innovations(*self.arguments(index, columns)))

    def arguments(self, index: int, standard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return one record's `p` and `x`, for a standard vector or for columns of them."""
        return self.unknowns.values(standard), self.initial_maps[index][
            :, : len(standard)
        ] @ standard

    @property
    def suits_threads(self) -> bool:
        """Whether threads can share the records."""
        return len(self.parts) > 1 and all(part.suits_threads for part in self.parts)

    @cached_property
    def first_order(self) -> Self:
        """A variant for finite differences, which may take the later columns to first order."""
        return replace(self, parts=tuple(part.first_order() for part in self.parts))

    def many_innovations(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `record_innovations` for one record after another."""
        parts = [self.record_innovations(index, columns) for index in range(len(self.parts))]
        innovations, sds = map(np.hstack, zip(*parts, strict=True))
        return innovations, sds

    def value(self, standard: np.ndarray) -> float:
        """Return the log-likelihood, which is minus infinity where the model diverges."""
        return float(self.values(standard[:, None])[0])

    @np.errstate(all="ignore")
    def values(self, columns: np.ndarray) -> np.ndarray:
        """Return `value` for each column."""
        records = in_threads(
            lambda index: self.parts[index].many_values(*self.arguments(index, columns)),
            range(len(self.parts)),
            self.suits_threads,
        )
        totals = np.sum(records, axis=0)
        return np.where(np.isfinite(totals), totals, -np.inf)

    def log_posterior(self, standard: np.ndarray) -> float:
        """Return the log-likelihood less half the squared norm."""
        return self.value(standard) - 0.5 * standard @ standard

    def log_posteriors(self, columns: np.ndarray) -> np.ndarray:
        """Return `log_posterior` for each column, which some likelihoods do together."""
        return self.values(columns) - 0.5 * np.sum(columns**2, axis=0)

    @np.errstate(all="ignore")
    def log_posterior_gradient(self, standard: np.ndarray) -> tuple[float, np.ndarray]:
        """Return `log_posterior` and its gradient."""
        p = self.unknowns.values(standard)
        return self._with_prior(standard, *self.gradient(p, standard[len(p) :]))

    @np.errstate(all="ignore")
    def log_posterior_gradients(self, columns: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """Return `log_posterior_gradient` for each column, which some likelihoods do together."""
        if not self.has_adjoint:
            return [self.log_posterior_gradient(column.copy()) for column in columns.T]
        p = self.unknowns.values(columns)
        pairs = zip(self.parts, self.initial_maps, strict=True)
        found = [part.many_gradients(p, m[:, len(p) :] @ columns[len(p) :]) for part, m in pairs]
        return [
            self._with_prior(column, *self._summed(own, len(p)))
            for column, *own in zip(columns.T, *found, strict=True)
        ]

    def _with_prior(
        self, standard: np.ndarray, value: float, by_p: np.ndarray, by_initial: np.ndarray
    ) -> tuple[float, np.ndarray]:
        gradient = np.concatenate([by_p * self.unknowns.slopes(standard), by_initial]) - standard
        return value - 0.5 * standard @ standard, gradient

    @np.errstate(all="ignore")
    def gradient(self, p: np.ndarray, initial: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients by `p` and by the `initial` coordinates."""
        pairs = zip(self.parts, self.initial_maps, strict=True)
        return self._summed(
            [part.gradient(p, m[:, len(p) :] @ initial) for part, m in pairs], len(p)
        )

    def _summed(self, records: list[Gradient], count: int) -> Gradient:
        total, by_p, by_initial = 0.0, np.zeros(count), np.zeros(self.size - count)
        for (value, own, by_x), matrix in zip(records, self.initial_maps, strict=True):
            total, by_p = total + value, by_p + own
            by_initial += by_x @ matrix[:, count:]
        if not np.isfinite(total + by_p.sum() + by_initial.sum()):
            return -math.inf, np.zeros(count), np.zeros(self.size - count)
        return total, by_p, by_initial


class DifferencedLikelihood(Likelihood):
    """A likelihood with no adjoint, whose gradient is by central differences."""

    increment = 1e-5  # central differences allow a larger one, and so less rounding error
    has_adjoint = False

    @np.errstate(all="ignore")
    def gradient(self, p: np.ndarray, initial: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients by `p` and by the `initial` coordinates."""
        point = np.r_[self.unknowns.standard(p), initial]
        steps, values = self.increment * np.eye(len(point)), np.zeros(1 + 2 * len(point))
        columns = point[:, None] + np.hstack([np.zeros((len(point), 1)), steps, -steps])
        for index in range(len(self.parts)):
            values += log_densities(*self.first_order.record_innovations(index, columns)).sum(1)
        if not np.isfinite(values).all():
            return -math.inf, np.zeros(len(p)), np.zeros(len(initial))
        slopes = np.subtract(*np.split(values[1:], 2)) / (2 * self.increment)
        return values[0], slopes[: len(p)] / self.unknowns.slopes(point), slopes[len(p) :]


class Mixture:
    """The running mean and variance of a mixture with equal weights."""

    def __init__(self) -> None:
        self._count = 0
        self._mean = self._squares = np.zeros(())

    def add(self, mean: np.ndarray, variance: np.ndarray) -> None:
        """Add one component."""
        self._count += 1
        if self._count == 1:
            self._mean, self._squares = mean, variance
            return
        offset = mean - self._mean
        self._mean = self._mean + offset / self._count
        self._squares = self._squares + variance + offset * (mean - self._mean)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance."""
        return self._mean, self._squares if self._count == 1 else self._squares / self._count
