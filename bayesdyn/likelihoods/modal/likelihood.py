"""The likelihood of all the tests' modes, from one eigensolution for each set of parameters."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from bayesdyn.dynamics.eigensolutions import Eigensolver, Solutions
from bayesdyn.likelihoods.base import Likelihood
from bayesdyn.likelihoods.modal.measured import Errors
from bayesdyn.likelihoods.record import Moments, log_density
from bayesdyn.likelihoods.scores import fisher_score

ERROR_NAMES = tuple(f"{field}_error" for field in Errors._fields)
BATCH = 256  # columns whose shapes are held at once


@dataclass(frozen=True, eq=False)
class ModalLikelihood(Likelihood):
    """Its parts are `Measured`, and its innovations are their residuals."""

    parts: tuple[Any, ...]
    solver: Eigensolver

    @cached_property
    def kinds(self) -> np.ndarray:
        """Each residual's field of `Errors`."""
        return np.concatenate([part.kinds for part in self.parts])

    def errors(self, p: np.ndarray) -> Errors:
        """Return the model's errors for each column of `p`; 0 for one that is not estimated."""
        rows = dict(zip(self.unknowns.names, p, strict=True))
        return Errors(*(rows.get(name, np.zeros(p.shape[1])) for name in ERROR_NAMES))

    def solutions(self, columns: np.ndarray) -> tuple[Solutions, Errors]:
        """Return the model's modes and errors at some columns of standard variables."""
        p = self.unknowns.values(columns)
        return self.solver.solutions(p[: self.unknowns.structural]), self.errors(p)

    @np.errstate(all="ignore")
    def many_innovations(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the residuals and their sds, (columns, residuals), pairing each column afresh."""
        results = []
        for start in range(0, columns.shape[1], BATCH):
            found, errors = self.solutions(columns[:, start : start + BATCH])
            results.append(
                self.residuals(found, errors, [p.pairs(found, errors) for p in self.parts])
            )
        residuals, sds = map(np.vstack, zip(*results, strict=True))
        return residuals, sds

    def sensitivities(self, columns: np.ndarray) -> tuple[Solutions, Errors, list[np.ndarray]]:
        """Solve and pair at the first column, and reach the nearby others from it."""
        p = self.unknowns.values(columns)
        found, errors = self.solver.linearized(p[: self.unknowns.structural]), self.errors(p)
        first = (Solutions(*(a[:1] for a in found)), Errors(*(a[:1] for a in errors)))
        return found, errors, [part.pairs(*first).repeat(p.shape[1], 0) for part in self.parts]

    @np.errstate(all="ignore")
    def linearized(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `many_innovations` by the analytic `sensitivities`."""
        return self.residuals(*self.sensitivities(columns))

    def residuals(
        self, found: Solutions, errors: Errors, pairs: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return all the tests' residuals and sds. An unstable model's are infinite."""
        parts = [
            part.residuals(found, own, errors) for part, own in zip(self.parts, pairs, strict=True)
        ]
        residuals, sds = map(np.hstack, zip(*parts, strict=True))
        failed = ~np.isfinite(residuals + sds).all(axis=1)
        residuals[failed], sds[failed] = np.inf, 1.0
        return residuals, sds

    def innovations(self, standard: np.ndarray) -> Moments:
        """Return each test's residuals and their sds, (residuals, 1)."""
        stops = np.cumsum([len(part.kinds) for part in self.parts])[:-1]
        residuals, sds = (np.split(a.T, stops) for a in self.linearized(standard[:, None]))
        return list(zip(residuals, sds, strict=True))

    @np.errstate(all="ignore")
    def values(self, columns: np.ndarray) -> np.ndarray:
        """Return the log-likelihood at each column."""
        totals = np.array([log_density(self.innovations(column)) for column in columns.T])
        return np.where(np.isfinite(totals), totals, -np.inf)

    @property
    def first_order(self) -> Self:
        """Itself: `linearized` is its form for finite differences."""
        return self

    def perturbed(self, standard: np.ndarray) -> np.ndarray:
        """Return a point, and then the point with each variable moved by the increment."""
        return standard[:, None] + self.increment * np.eye(len(standard), len(standard) + 1, 1)

    @np.errstate(all="ignore")
    def gradient(self, p: np.ndarray, initial: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradient by `p`."""
        standard = self.unknowns.standard(p)
        residuals, sds = self.linearized(self.perturbed(standard))
        gradient = fisher_score(residuals, sds, self.increment).gradient / self.unknowns.slopes(
            standard
        )
        if not np.isfinite(gradient).all():
            return -math.inf, np.zeros(len(p)), initial
        return log_density([(residuals[0], sds[0])]), gradient, initial
