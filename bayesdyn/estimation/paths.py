"""What a fit knows of the state over time, in a form that any sensor can be read from."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import MethodError
from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.filtering import Filter, default_rule
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.likelihoods.windows import WindowFilter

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
        estimator = Filter(observer, default_rule(size), priors)
        p = problem.unknowns.values(posterior.mean)
        parts = zip(problem.data.tracks, self.means, self.roots, strict=True)
        return [estimator.observe(track, p, means, roots) for track, means, roots in parts]


@dataclass(frozen=True, eq=False)
class WindowedPath:
    """The filtered state under parameters that change from window to window, worked out on demand.

    Attributes
    ----------
    places : ndarray, (windows, 4)
        Each one's record, first row, row after its last, and substeps.
    beliefs : JointBelief
        Each one's posterior, and the state before it, stacked along a first axis.
    """

    places: np.ndarray
    beliefs: JointBelief

    def windows(self, problem: Any) -> Iterator[tuple[int, WindowFilter, Track, JointBelief]]:
        """Yield each window's record, filter, samples and belief."""
        filters = {
            n: WindowFilter(problem.changed(substeps=n)) for n in set(self.places[:, 3].tolist())
        }
        for (record, start, stop, substeps), *own in zip(self.places, *self.beliefs, strict=True):
            yield (
                record,
                filters[substeps],
                problem.data.tracks[record].rows(start, stop),
                JointBelief(*own),
            )

    def observe(self, problem: Any, posterior: Posterior, observer: System) -> Moments:
        """Return the mean and the variance of an observer's sensors, for each record."""
        priors = list(problem.unknowns.priors.values())[: problem.unknowns.structural]
        estimator = Filter(observer, default_rule(len(priors) + len(observer.states)), priors)
        parts: list[list] = [[] for _ in problem.data.tracks]
        for record, window, track, belief in self.windows(problem):
            p = problem.unknowns.values(np.r_[belief.mean, posterior.mean[len(belief.mean) :]])
            parts[record].append(estimator.observe(track, p, *joint_path(window, track, belief)))
        return [(np.vstack([m for m, _ in own]), np.vstack([v for _, v in own])) for own in parts]


def joint_path(
    window: WindowFilter, track: Track, belief: JointBelief
) -> tuple[np.ndarray, np.ndarray]:
    """Return the means and roots of a `GaussianPath` over one window."""
    unknowns, increment = window.problem.unknowns, window.problem.likelihood.increment
    count, size = unknowns.structural, len(belief.state)
    columns = belief.mean[:, None] + increment * np.eye(len(belief.mean), count + 1, 1)
    p = unknowns.values(np.pad(columns, [(0, len(unknowns) - len(columns)), (0, 0)]))
    starts = zip(p.T, belief.states_at(columns).T, strict=True)
    runs = (window.path(track, q, x, belief.spread) for q, x in starts)
    (states, own), slopes = next(runs), [moved for moved, _ in runs]
    root = root_of(np.ascontiguousarray(belief.covariance[:count, :count]))
    roots = np.zeros((len(track), count + size, count + size))
    roots[:, :count, :count], roots[:, count:, count:] = root, own
    if count:
        roots[:, :count, count:] = root @ (np.stack(slopes, 1) - states[:, None]) / increment
    return np.hstack([np.tile(belief.mean[:count], (len(track), 1)), states]), roots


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


Path = WindowedPath | GaussianPath | ConditionalPath | LinearPath
