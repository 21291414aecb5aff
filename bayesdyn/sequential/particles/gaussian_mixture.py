"""A mixture of Gaussians, fitted to weighted particles by expectation-maximisation."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

FLOOR = 1e-10  # of the whole cloud's variance, which keeps every component's density finite


class GaussianMixture(NamedTuple):
    """Components' shares, means, (components, size), and covariances.

    It is meant for whitened coordinates, in which the whole cloud has unit covariance.
    """

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, claims: np.ndarray) -> "GaussianMixture":
        """Return the moments of the weight, (components, particles), that each component claims."""
        shares = claims.sum(1)
        claims = claims / shares[:, None]
        means = claims @ columns.T
        centred = columns - means[:, :, None]
        return cls(shares, means, (centred * claims[:, None]) @ centred.swapaxes(1, 2))

    @property
    def factors(self) -> np.ndarray:
        """The lower triangular factor of each covariance."""
        return np.linalg.cholesky(self.covariances + FLOOR * np.eye(self.means.shape[1]))

    def log_densities(self, columns: np.ndarray) -> np.ndarray:
        """Return the log of each component's share of the density at each column."""
        factors = self.factors
        standard = np.linalg.inv(factors) @ (columns - self.means[:, :, None])
        volumes = np.log(math.sqrt(2 * math.pi) * np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        return (np.log(self.shares) - volumes)[:, None] - 0.5 * (standard**2).sum(1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws as columns."""
        labels = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        draws = rng.standard_normal((self.means.shape[1], count))
        for label, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            draws[:, labels == label] = mean[:, None] + factor @ draws[:, labels == label]
        return draws


def refit(columns: np.ndarray, weights: np.ndarray, claims: np.ndarray, rounds: int) -> np.ndarray:
    """Run weighted EM from some claims, and return the new ones.

    A component with too few particles to span a covariance is dropped.
    """
    for _ in range(rounds):
        mixture = GaussianMixture.of(columns, claims[_sound(claims, len(columns))])
        claims = weights * special.softmax(mixture.log_densities(columns), axis=0)
    sound = _sound(claims, len(columns))
    return claims if sound.all() else refit(columns, weights, claims[sound], 1)


def split(columns: np.ndarray, claims: np.ndarray, index: int) -> np.ndarray:
    """Cut one component in two, across the direction in which it is least like a Gaussian."""
    whole = GaussianMixture.of(columns, claims[index : index + 1])
    standard = np.linalg.solve(whole.factors[0], columns - whole.means.T)
    weights = claims[index] / whole.shares
    # The axes of the fourth moments find two lumps, and the third moment finds a lopsided pair.
    radii = weights * (standard**2).sum(0)
    axes = np.vstack([np.linalg.eigh((standard * radii) @ standard.T)[1].T, standard @ radii])
    along = axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-150) @ standard
    square = along * along
    # Pearson's bound on the kurtosis is met only by two points.
    slack = (square * square) @ weights - ((square * along) @ weights) ** 2
    side = special.expit(8 * along[np.argmin(np.where(square @ weights > 0.5, slack, np.inf))])
    return np.vstack(
        [np.delete(claims, index, 0), claims[index] * side, claims[index] * (1 - side)]
    )


def _sound(claims: np.ndarray, size: int) -> np.ndarray:
    masses = claims.sum(1)
    enough = masses**2 > (size + 2) * (claims**2).sum(1)
    return (enough & (masses > 1e-9)) | (masses == masses.max())
