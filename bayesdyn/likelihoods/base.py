"""The likelihood of all the records together."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from bayesdyn.likelihoods.record import (
    Gradient,
    Moments,
    RecordLikelihood,
    log_densities,
)
from bayesdyn.likelihoods.unknowns import Unknowns
from bayesdyn.threads import in_threads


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
        p = self.unknowns.values(standard)
        pairs = zip(self.parts, self.starts(standard), strict=True)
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
