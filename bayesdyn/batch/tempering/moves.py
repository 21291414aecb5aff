"""Metropolis moves for a whole population at once, so that the model runs on all its lanes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from bayesdyn.estimation.retries import refined
from bayesdyn.likelihoods.record import LOG_ROOT_TWO_PI, log_densities
from bayesdyn.sequential.particles.gaussian_mixture import GaussianMixture, refit, split
from bayesdyn.sequential.particles.rejuvenation import whitened

BATCH_READINGS = 2**20  # innovations held at once
MOST_COMPONENTS = 8  # more could not be fitted from a few hundred particles
WIDE_SHARE, WIDENING = 0.1, 2.0  # of the proposal's variance, which guards the tails
MOST_SWEEPS = 20  # at each stage: a bound on its cost, past which `unmoved` tells
UNMOVED = 0.15  # the share of a population that may stay where resampling put it


class Target:
    """A problem's log-likelihood for many columns, with substeps that can be refined."""

    def __init__(self, problem: Any) -> None:
        self.problem, self.integration_error, self.log = problem, 0.0, list[str]()
        innovations = problem.likelihood.innovations(np.zeros(problem.likelihood.size))
        self._batch = max(
            64, BATCH_READINGS // sum(values.size for values, _ in innovations) // 8 * 8
        )

    @np.errstate(all="ignore")
    def __call__(self, columns: np.ndarray) -> np.ndarray:
        """Return each column's log-likelihood: minus infinity where the model diverges."""
        parts = []
        for start in range(0, columns.shape[1], self._batch):
            innovations, sds = self.problem.likelihood.many_innovations(
                columns[:, start : start + self._batch]
            )
            sound = np.isfinite(innovations).all(1) & np.isfinite(sds).all(1)
            parts.append(np.where(sound, log_densities(innovations, sds).sum(1), -np.inf))
        return np.concatenate(parts)

    def refine(self, standard: np.ndarray) -> bool:
        """Take substeps enough at these parameters, and tell whether that changed anything."""
        before = self.problem
        self.problem, self.integration_error = refined(before, standard)
        if self.problem is not before:
            self.log.append(
                f"The substeps rose to {self.problem.substeps} as the posterior narrowed."
            )
        return self.problem is not before


def log_prior(columns: np.ndarray) -> np.ndarray:
    """Return the standard normal log density of each column."""
    return -0.5 * (columns**2).sum(0) - len(columns) * LOG_ROOT_TWO_PI


@dataclass(frozen=True, eq=False)
class Proposal:
    """A Gaussian mixture over ``mean + root.T @ u``, fitted to a population."""

    mean: np.ndarray
    root: np.ndarray
    mixture: GaussianMixture

    @classmethod
    def fitted(cls, columns: np.ndarray) -> "Proposal":
        """Split components for as long as the Bayesian information criterion improves."""
        # Copies made by resampling would pass for modes.
        distinct, copies = np.unique(columns, axis=1, return_counts=True)
        (size, count), weights = distinct.shape, copies / copies.sum()
        mean, root, standard = whitened(distinct, weights)
        if len(root) < size:  # too few are left to span the space, so fall back on the prior's
            root, standard = np.eye(size), np.hstack([np.eye(size), -np.eye(size)]) * size**0.5
            weights = np.full(2 * size, 0.5 / size)

        def score(claims: np.ndarray) -> float:
            densities = GaussianMixture.of(standard, claims).log_densities(standard)
            price = len(claims) * (size + 1) * (size + 2) / 4 * math.log(count) / count
            return float(weights @ special.logsumexp(densities, axis=0) - price)

        best = weights[None]
        while len(best) < MOST_COMPONENTS:
            trials = [
                refit(standard, weights, split(standard, best, i), 8) for i in range(len(best))
            ]
            trial = max(trials, key=score)
            if len(trial) <= len(best) or score(trial) <= score(best):
                break
            best = trial
        shares, means, covariances = GaussianMixture.of(standard, best)
        return cls(
            mean,
            root,
            GaussianMixture(
                np.r_[(1 - WIDE_SHARE) * shares, WIDE_SHARE * shares],
                np.vstack([means, means]),
                np.vstack([covariances, WIDENING * covariances]),
            ),
        )

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws."""
        return self.mean[:, None] + self.root.T @ self.mixture.draw(count, rng)

    def log_density(self, columns: np.ndarray) -> np.ndarray:
        """Return the log density of each column."""
        standard = linalg.solve_triangular(self.root, columns - self.mean[:, None], trans="T")
        densities = special.logsumexp(self.mixture.log_densities(standard), axis=0)
        return densities - np.log(np.diag(self.root)).sum()

    def steps(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return symmetric random steps, each shaped like one of the components."""
        centred = self.mixture._replace(means=0 * self.mixture.means)
        return self.root.T @ centred.draw(count, rng)


@dataclass(eq=False)
class Population:
    """Columns and their log-likelihoods, which move in place under a likelihood's `power`."""

    target: Target
    columns: np.ndarray
    likelihoods: np.ndarray
    power: float
    rng: np.random.Generator

    def jump(self, proposal: Proposal) -> tuple[np.ndarray, np.ndarray]:
        """Offer each an independent draw; return who took it, and the draws' log weights."""
        offered = proposal.draw(len(self.likelihoods), self.rng)
        new, old = proposal.log_density(offered), proposal.log_density(self.columns)
        taken, densities = self._offer(offered, old - new)
        return taken, densities - new

    def walk(self, proposal: Proposal, reach: float) -> np.ndarray:
        """Offer each a random step; return who took it."""
        steps = reach * proposal.steps(len(self.likelihoods), self.rng)
        return self._offer(self.columns + steps, 0.0)[0]

    def mix(self) -> float:
        """Move until few are where they began; return the share that never moved.

        Independent draws cross between modes. Where the mixture fits too poorly for them to be
        taken, random steps do the work, and count for the share of a posterior sd they cover.
        """
        size, travelled = len(self.columns), np.zeros(len(self.likelihoods))
        proposal, reach, rate = Proposal.fitted(self.columns), 2.0 / math.sqrt(size), 1.0
        for sweep in range(MOST_SWEEPS):
            if sweep % 4 == 3:
                proposal = Proposal.fitted(self.columns)
            if rate > 0.15 or sweep % 2 == 0:
                taken = self.jump(proposal)[0]
                travelled, rate = travelled + taken, taken.mean()
            else:
                taken = self.walk(proposal, reach)
                travelled += taken * min(1.0, 2 * reach**2)
                reach *= math.exp(3 * (taken.mean() - 0.25))
            if np.mean(travelled < 1) <= UNMOVED:
                break
        return float(np.mean(travelled == 0))

    def _offer(
        self, offered: np.ndarray, favour: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        likelihoods = self.target(offered)
        densities = self.power * likelihoods + log_prior(offered)
        with np.errstate(invalid="ignore"):
            odds = densities - self.power * self.likelihoods - log_prior(self.columns) + favour
        taken = -self.rng.exponential(size=len(odds)) < odds
        self.columns[:, taken], self.likelihoods[taken] = offered[:, taken], likelihoods[taken]
        return taken, densities
