"""What a fit knows of the state over time, in a form that any sensor can be read from."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdyn.dynamics.system import System
from bayesdyn.errors import MethodError
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.likelihoods.base import Moments
from bayesdyn.likelihoods.filtering import Filter, default_rule
from bayesdyn.likelihoods.problem import ModelProblem

# A draw costs a smoother's pass where loads are unknown, and otherwise only a free run.
SMOOTHED_DRAWS = 32
SIMULATED_DRAWS = 256


@dataclass(frozen=True, eq=False)
class GaussianPath:
    """A Gaussian for each sample of each record.

    It is over the first standard parameters, as many as its size leaves room for, and then the
    state. `means` have shape (samples, size); `roots` are upper triangular, (samples, size, size).
    """

    means: tuple[np.ndarray, ...]
    roots: tuple[np.ndarray, ...]

    def observe(self, problem: Any, posterior: Posterior, observer: System) -> Moments:
        """Return the mean and the variance of an observer's sensors, for each record."""
        size = self.means[0].shape[1]
        priors = list(problem.unknowns.priors.values())[: size - len(observer.states)]
        estimator, p = (
            Filter(observer, default_rule(size), priors),
            problem.unknowns.values(posterior.mean),
        )
        parts = zip(problem.data.tracks, self.means, self.roots, strict=True)
        return [estimator.observe(track, p, means, roots) for track, means, roots in parts]


@dataclass(frozen=True)
class ConditionalPath:
    """The state given the parameters, worked out on demand and mixed over the posterior."""

    smooth: bool = True

    def observe(self, problem: Any, posterior: Posterior, observer: System) -> Moments:
        """Return the mean and the variance of an observer's sensors, for each record."""
        return [m for pair in by_record(problem, posterior) for m in self._observe(*pair, observer)]

    def _observe(self, problem: Any, posterior: Posterior, observer: System) -> Moments:
        _require_linear_sensors(problem, observer)
        cheap = isinstance(problem, ModelProblem) and not (
            problem.has_process_noise or problem.system.is_linear
        )
        draws = posterior.representatives(SIMULATED_DRAWS if cheap else SMOOTHED_DRAWS)
        p, likelihood = problem.unknowns.values(draws), problem.likelihood_of(draws)
        parts = zip(likelihood.parts, likelihood.starts(draws), strict=True)
        return [part.observe(observer, p, x, self.smooth) for part, x in parts]


@dataclass(frozen=True, eq=False)
class LinearPath:
    """A Gaussian over a linear structure's state and then its unknown loads, for each sample.

    Once gains have converged, samples share a covariance: `entries` gives each one's index in
    its record's `covariances`.
    """

    means: tuple[np.ndarray, ...]
    covariances: tuple[np.ndarray, ...]
    entries: tuple[np.ndarray, ...]

    def observe(self, problem: Any, posterior: Posterior, observer: System) -> Moments:
        """Return the mean and the variance of an observer's sensors, for each record."""
        _require_linear_sensors(problem, observer)
        linear = observer.at_rest(problem.unknowns.values(posterior.mean))
        loads = [block.start for block in observer.loads.values()]
        rows, moments = linear.observation[:, [*range(loads[0]), *loads]], []
        parts = zip(problem.data.tracks, self.means, self.covariances, self.entries, strict=True)
        for track, means, covariances, entries in parts:
            known = track.drive[:, -linear.direct.shape[1] :]
            variances = np.empty((len(covariances), len(rows)))
            for variance, covariance in zip(variances, covariances, strict=True):
                variance[:] = np.einsum("ij,ij->i", rows @ covariance, rows).clip(0.0)
            mean = np.hstack([means, known]) @ np.hstack([rows, linear.direct]).T
            moments.append((mean, variances[entries]))
        return moments


def _require_linear_sensors(problem: Any, observer: System) -> None:
    """Refuse what the exact filter of a linear model would read by its tangent at rest."""
    if isinstance(problem, ModelProblem) and problem.system.is_linear and not observer.is_linear:
        raise MethodError(
            "This fit keeps the state in a form that only linear sensors can read. Sense the "
            "linear parts and combine them, or fit with bd.UKF()."
        )


Path = GaussianPath | ConditionalPath | LinearPath
