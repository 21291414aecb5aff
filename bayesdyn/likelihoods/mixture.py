"""The moments of a mixture, one component at a time."""

import numpy as np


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
