"""A mixture of Gaussians, fitted to weighted particles by expectation-maximisation."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

FLOOR = 1e-10  # of all the particles' variance, which keeps every component's density finite


class GaussianMixture(NamedTuple):
    """Components' shares, means, (components, size), and covariances.

    It is meant for whitened coordinates, in which the particles have unit covariance.
    """

    shares: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def of(cls, columns: np.ndarray, portions: np.ndarray) -> "GaussianMixture":
        """Fit the components to weights times EM's responsibilities, (components, particles)."""
        shares = portions.sum(1)
        portions = portions / shares[:, None]
        means = portions @ columns.T
        centred = columns - means[:, :, None]
        return cls(shares, means, (centred * portions[:, None]) @ centred.swapaxes(1, 2))

    @property
    def factors(self) -> np.ndarray:
        """The lower triangular factor of each covariance."""
        return np.linalg.cholesky(self.covariances + FLOOR * np.eye(self.means.shape[1]))

    def log_densities(self, columns: np.ndarray) -> np.ndarray:
        """Return the log of each component's share of the density at each column."""
        factors = self.factors
        white = np.linalg.inv(factors) @ (columns - self.means[:, :, None])
        volumes = np.log(math.sqrt(2 * math.pi) * np.diagonal(factors, axis1=1, axis2=2)).sum(1)
        return (np.log(self.shares) - volumes)[:, None] - 0.5 * (white**2).sum(1)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws as columns."""
        labels = rng.choice(len(self.shares), count, p=self.shares / self.shares.sum())
        draws = rng.standard_normal((self.means.shape[1], count))
        for label, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            draws[:, labels == label] = mean[:, None] + factor @ draws[:, labels == label]
        return draws


def refit(
    columns: np.ndarray, weights: np.ndarray, portions: np.ndarray, rounds: int
) -> np.ndarray:
    """Run weighted EM from each component's `portions` of the weights, and return the new ones.

    A component with too few particles to span a covariance is dropped.
    """
    for _ in range(rounds):
        mixture = GaussianMixture.of(columns, portions[_has_enough(portions, len(columns))])
        portions = weights * special.softmax(mixture.log_densities(columns), axis=0)
    enough = _has_enough(portions, len(columns))
    return portions if enough.all() else refit(columns, weights, portions[enough], 1)


def split(columns: np.ndarray, portions: np.ndarray, index: int) -> np.ndarray:
    """Cut one component in two, across the direction in which it is least like a Gaussian."""
    whole = GaussianMixture.of(columns, portions[index : index + 1])
    white = np.linalg.solve(whole.factors[0], columns - whole.means.T)
    weights = portions[index] / whole.shares
    # The axes of the fourth moments find two clusters, and the third moment finds an unequal pair.
    radii = weights * (white**2).sum(0)
    axes = np.vstack([np.linalg.eigh((white * radii) @ white.T)[1].T, white @ radii])
    along = axes / np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-150) @ white
    square = along * along
    # Pearson's bound on the kurtosis is met only by two points.
    slack = (square * square) @ weights - ((square * along) @ weights) ** 2
    cut = along[np.argmin(np.where(square @ weights > 0.5, slack, np.inf))]
    side = special.expit(8 * cut)  # a soft cut, so that EM can still move it
    return np.vstack([np.delete(portions, index, 0), portions[index] * np.array([side, 1 - side])])


def _has_enough(portions: np.ndarray, size: int) -> np.ndarray:
    masses = portions.sum(1)
    enough = masses**2 > (size + 2) * (portions**2).sum(1)
    return (enough & (masses > 1e-9)) | (masses == masses.max())
