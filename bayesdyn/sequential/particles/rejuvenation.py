"""Keep the particles diverse: jitter them, and take a sharp likelihood in stages."""

import math

import numpy as np
from scipy import linalg, optimize

from bayesdyn.kernels.dense import root_of

# Silverman's bandwidth suits one density estimate. Repeated, it leaves the particles in clusters.
BANDWIDTH_FACTOR = 1.3


def effective_size(log_weights: np.ndarray) -> float:
    """Return the number of equally weighted particles that these are worth."""
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / np.vdot(weights, weights))


def largest_power(log_weights: np.ndarray, gains: np.ndarray, most: float, ess: float) -> float:
    """Return the largest power of a likelihood, up to `most`, that leaves an ESS of `ess`.

    Particles of no likelihood are lost at any power, so the target allows for them.
    """
    finite = np.isfinite(log_weights + gains)
    log_weights, gains = log_weights[finite], gains[finite] - gains[finite].max()
    target = min(ess, 0.9 * effective_size(log_weights))  # below the present ESS, so a root exists

    def surplus(exponent: float) -> float:
        return effective_size(log_weights + most * math.exp(exponent) * gains) - target

    if surplus(0.0) >= 0:
        return most
    lowest = math.log(0.01) - math.log(-most * gains.min())  # moves no weight by over 1 %
    return most * math.exp(optimize.brentq(surplus, lowest, 0.0, xtol=0.01))


def whitened(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean of weighted columns, the rows of their root, and their coordinates on it.

    Directions in which they do not vary are left out.
    """
    mean = values @ weights
    centred = values - mean[:, None]
    root = root_of((centred * weights) @ centred.T)
    varied = np.diag(root) > 0
    root = root[varied]
    return mean, root, linalg.solve_triangular(root[:, varied], centred[varied], trans="T")


def jitter(
    values: np.ndarray,
    weights: np.ndarray,
    parents: np.ndarray,
    bandwidth: float | None,
    rng: np.random.Generator,
) -> np.ndarray:
    """Return the parents' columns, shrunk towards the mean and jittered by as much.

    The weighted mean and covariance are kept exactly, and a Gaussian stays Gaussian. Parameters
    and states move together, or a new stiffness would meet the old one's phase. The default
    bandwidth follows Silverman's, and vanishes as the particles grow in number.
    """
    mean, root, white = whitened(values, weights)
    size, count = len(root), len(parents)
    if not 0 < size < count - 1:
        return values[:, parents]
    silverman = (4 / (count * (size + 2))) ** (1 / (size + 4))
    bandwidth = bandwidth or min(1.0, BANDWIDTH_FACTOR * silverman)
    moved = math.sqrt(1 - bandwidth**2) * white[:, parents]
    moved += bandwidth * rng.standard_normal(moved.shape)
    moved = whitened(moved, np.full(count, 1 / count))[2]
    # Weighted moments understate the variance, and the loss would compound.
    moved *= math.sqrt((1 - 1 / count) / max(1 - weights @ weights, 0.5))
    return mean[:, None] + root.T @ moved
