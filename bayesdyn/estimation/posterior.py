"""A posterior over the standard normal vector: a Gaussian, or samples."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

from bayesdyn.kernels.dense import root_of
from bayesdyn.structure.priors import LogNormal, Prior

TAILS = np.array([0.025, 0.975])
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)


@np.errstate(over="ignore")
def moments_in_units(
    prior: Prior, mean: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a parameter's mean and sd, given those of its standard variable."""
    centre = prior.value(mean)
    if isinstance(
        prior, LogNormal
    ):  # quadrature would miss the far tail that holds a wide one's mean
        variance = (prior.sigma * sd) ** 2
        first = np.exp(np.log(prior.median) + prior.sigma * mean + variance / 2)
        return first, first * np.sqrt(np.expm1(variance))
    first = second = np.zeros(np.shape(centre))
    for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
        offset = prior.value(mean + node * sd) - centre
        first, second = first + weight * offset, second + weight * offset**2
    return centre + first, np.sqrt(np.maximum(second - first**2, 0.0))


def _table(priors: Mapping[str, Prior], rows: list[list]) -> pd.DataFrame:
    index = pd.Index(list(priors), name="parameter")
    return pd.DataFrame(rows, index, ["mean", "sd", "lower", "upper"], dtype=float)


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A Gaussian posterior."""

    mean: np.ndarray
    covariance: np.ndarray

    @property
    def median(self) -> np.ndarray:
        """The median of each variable."""
        return self.mean

    @np.errstate(over="ignore", invalid="ignore")
    def table(self, priors: Mapping[str, Prior]) -> pd.DataFrame:
        """Summarise the parameters in the user's units."""
        sds = np.sqrt(np.diag(self.covariance))
        rows = [
            [*moments_in_units(prior, mean, sd), *prior.value(mean + sd * special.ndtri(TAILS))]
            for prior, mean, sd in zip(priors.values(), self.mean, sds, strict=False)
        ]
        return _table(priors, rows)

    def representatives(self, count: int) -> np.ndarray:
        """Return about `count` columns whose mean and covariance are exactly the posterior's."""
        size = len(self.mean)
        if size == 0:
            return np.empty((0, 1))
        half = max(count // 2, size)
        frame = np.linalg.qr(np.random.default_rng(0).standard_normal((half, size)))[0]
        offsets = np.sqrt(half) * (frame @ root_of(np.ascontiguousarray(self.covariance))).T
        return self.mean[:, None] + np.hstack([offsets, -offsets])

    def chains(self, draws: int | None, rng: np.random.Generator) -> np.ndarray:
        """Return independent draws, (chains, draws, size)."""
        standard = rng.standard_normal((2, draws or 1000, len(self.mean)))
        return self.mean + standard @ root_of(np.ascontiguousarray(self.covariance))


@dataclass(frozen=True, eq=False)
class Sampled:
    """Equally weighted `draws`, (chains, draws, size), with any sampler statistics by name."""

    draws: np.ndarray
    statistics: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def pooled(self) -> np.ndarray:
        """The draws of all chains, (size, draws)."""
        return np.concatenate(self.draws).T

    @property
    def mean(self) -> np.ndarray:
        """The mean of the draws."""
        return self.pooled.mean(1)

    @property
    def median(self) -> np.ndarray:
        """The median of the draws."""
        return np.median(self.pooled, axis=1)

    @property
    def covariance(self) -> np.ndarray:
        """The covariance of the draws."""
        centred = self.pooled - self.mean[:, None]
        return centred @ centred.T / max(centred.shape[1] - 1, 1)

    @np.errstate(over="ignore", invalid="ignore")
    def table(self, priors: Mapping[str, Prior]) -> pd.DataFrame:
        """Summarise the parameters in the user's units."""
        columns = [prior.value(z) for prior, z in zip(priors.values(), self.pooled, strict=False)]
        return _table(priors, [[c.mean(), c.std(ddof=1), *np.quantile(c, TAILS)] for c in columns])

    def representatives(self, count: int) -> np.ndarray:
        """Return at most `count` columns, spread evenly over the draws."""
        return self.pooled[:, thinned(self.pooled.shape[1], count)]

    def chains(self, draws: int | None, rng: np.random.Generator) -> np.ndarray:
        """Return the draws, thinned to at most `draws` for each chain."""
        return self.draws[:, thinned(self.draws.shape[1], draws)]


def thinned(total: int, count: int | None) -> np.ndarray:
    """Return at most `count` evenly spread indices below `total`."""
    return np.linspace(0, total - 1, min(total, count or total)).round().astype(int)


Posterior = Gaussian | Sampled


def marginal(posterior: Posterior, positions: np.ndarray) -> Posterior:
    """Return the posterior of some of the variables."""
    if isinstance(posterior, Sampled):
        return Sampled(posterior.draws[..., positions])
    return Gaussian(posterior.mean[positions], posterior.covariance[np.ix_(positions, positions)])


def leading(mean: np.ndarray, root: np.ndarray, count: int) -> Gaussian:
    """Return the first variables of a Gaussian whose covariance has an upper triangular `root`."""
    return Gaussian(mean[:count].copy(), root[:count, :count].T @ root[:count, :count])
