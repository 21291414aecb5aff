"""The likelihood of one record."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NoReturn, Self

import numpy as np

from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.likelihoods.scores import Scored, innovations_score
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

    def rough_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `nearby_innovations`, with changes that need only guide a step."""
        return self.nearby_innovations(p, x)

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
    is_first_order: bool = field(default=False, kw_only=True)  # see `first_order`

    @property
    def suits_threads(self) -> bool:
        """Whether its runs are long enough to share among threads."""
        return len(self.track) * len(self.initial) >= THREADED_STEPS

    def levels(self, p: np.ndarray) -> np.ndarray:
        """Return the sensors' noise levels at each column of `p`, (columns, sensors)."""
        return np.array([self.system.noise(q) for q in p.T])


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
