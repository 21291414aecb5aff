"""What the three ways to compute a likelihood have in common."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_densities(errors: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return the log density of each innovation; 0 where it is missing or was certain."""
    with np.errstate(all="ignore"):
        densities = -0.5 * (errors / sds) ** 2 - np.log(sds) - LOG_ROOT_TWO_PI
    return np.where(sds > 0, densities, 0.0)


@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """One track under one system.

    Methods take the parameters `p` in the user's units, and the initial state's mean `x`.
    `initial` is the covariance about that mean, which is integrated out.
    """

    system: System
    track: Track
    initial: np.ndarray
    max_step: float

    @abstractmethod
    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each reading's error and sd given all before it, (samples, sensors).

        Both are NaN at a gap. After a divergence the errors are infinite.
        """

    @abstractmethod
    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients by `p` and by `x`."""

    @abstractmethod
    def observe(
        self, observer: System, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of other sensors, over the columns of `p` and `x`."""

    def value(self, p: np.ndarray, x: np.ndarray) -> float:
        """Return the log-likelihood."""
        return float(log_densities(*self.innovations(p, x)).sum())

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `innovations` for each column of `p` and `x`, along a new first axis."""
        results = [self.innovations(q.copy(), y.copy()) for q, y in zip(p.T, x.T, strict=True)]
        errors, sds = zip(*results, strict=True)
        return np.stack(errors), np.stack(sds)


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
