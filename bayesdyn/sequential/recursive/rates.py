"""Learn how fast each unknown changes, by a bank of scalar filters with one rate each.

This is the interacting multiple model estimator (Blom and Bar-Shalom, 1988). Its observation is
what a window says of one unknown, with the others integrated out.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from bayesdyn.estimation.beliefs import JointBelief

# The rates of the bank, in sd of their prior. The first stands for none at all.
NODES = np.r_[-np.inf, np.linspace(-2.5, 2.5, 26)]
CONSTANT = 0.8  # the prior probability that a noise level or a load's scale has no drift
# The chance in each window that a rate changes: a level's does with the weather.
SWITCH_OF_SCALE, SWITCH_OF_PARAMETER = 1e-3, 1e-12
ONE_JUMP = 4.0  # the most log odds that a window gives a parameter's rate: a jump is no drift


def _priors(size: int, structural: int) -> np.ndarray:
    weights = np.tile(special.softmax(-(NODES**2) / 2), (size, 1))
    weights[structural:] *= 1 - CONSTANT
    weights[structural:, 0] = CONSTANT
    return weights


class Bank(NamedTuple):
    """Each filter's probability, and its mean and variance, all (unknowns, rates)."""

    weights: np.ndarray
    means: np.ndarray
    variances: np.ndarray

    @classmethod
    def started(cls, mean: np.ndarray, variances: np.ndarray, weights: np.ndarray) -> "Bank":
        """Start every filter from one Gaussian."""
        return cls(weights, mean[:, None] + 0 * weights, variances[:, None] + 0 * weights)

    @classmethod
    def of_priors(cls, size: int, structural: int) -> "Bank":
        """Return the bank before any sample."""
        return cls.started(np.zeros(size), np.ones(size), _priors(size, structural))

    def restarted(self, rows: np.ndarray, belief: JointBelief) -> "Bank":
        """Start some unknowns' filters again from a belief."""
        fresh = self.started(belief.mean, np.diag(belief.covariance), self.weights)
        return Bank(*(np.where(rows[:, None], *pair) for pair in zip(fresh, self, strict=True)))

    def updated(
        self, observed: np.ndarray, precisions: np.ndarray, steps: np.ndarray, structural: int
    ) -> "Bank":
        """Take an observation of each unknown, after each rate has added its variance `steps`."""
        is_scale = (np.arange(len(observed)) >= structural)[:, None]
        arriving = np.where(is_scale, SWITCH_OF_SCALE, SWITCH_OF_PARAMETER) * _priors(
            len(observed), structural
        )
        weights = self.weights + arriving
        share = arriving / np.where(weights > 0, weights, 1.0)
        mean = np.sum(self.weights * self.means, axis=1, keepdims=True)
        variance = np.sum(
            self.weights * (self.variances + (self.means - mean) ** 2), 1, keepdims=True
        )
        means = self.means + share * (mean - self.means)
        variances = self.variances + share * (variance - self.variances) + steps
        variances += share * (1 - share) * (mean - self.means) ** 2
        ratios, gaps = 1 + variances * precisions[:, None], observed[:, None] - means
        logs = -0.5 * (np.log(ratios) + gaps**2 * precisions[:, None] / ratios)
        logs -= logs.max(axis=1, keepdims=True)
        weights = weights * np.exp(np.where(is_scale, logs, np.maximum(logs, -ONE_JUMP)))
        weights /= weights.sum(axis=1, keepdims=True)
        return Bank(weights, means + gaps * (1 - 1 / ratios), variances / ratios)

    def likely(self, steps: np.ndarray, structural: int) -> np.ndarray:
        """Return the variance to add to each unknown: a parameter's mean, and a scale's median.

        The median leaves a steady level exactly constant.
        """
        medians = steps[np.argmax(np.cumsum(self.weights, axis=1) >= 0.5, axis=1)]
        return np.r_[self.weights[:structural] @ steps, medians[structural:]]

    def rate_moments(self, rows: list[int]) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the variance of some parameters' standard rates."""
        weights, nodes = self.weights[rows, 1:], NODES[1:]
        mean = weights @ nodes
        return mean, weights @ nodes**2 - mean**2 + (nodes[1] - nodes[0]) ** 2 / 12


def observations(
    gradient: np.ndarray, information: np.ndarray, mean: np.ndarray, variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each unknown's value and precision by one window, given the others' `variances`."""
    sds = np.sqrt(variances)
    inverse = np.linalg.inv(np.eye(len(sds)) + information * np.outer(sds, sds))
    told = (1 - np.diag(inverse)).clip(1e-12)
    return mean + sds * (inverse @ (sds * gradient)) / told, told / np.diag(inverse) / variances
