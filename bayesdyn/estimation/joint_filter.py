"""One Gaussian filter over a problem's parameters and states, through all its records."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesdyn.dynamics.discretization import discretize
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.estimation.whiteness import is_white, normalized_innovations
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.likelihoods.drift import rate_places
from bayesdyn.likelihoods.filtering import Filter, Keep, make_samples
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import Moments, log_density
from bayesdyn.progress import SILENT, Progress

EXACT_SENSOR = 1e-3  # the noise, as a share of its signal, that a deterministic model needs


@dataclass(frozen=True, eq=False)
class Pass:
    """A run through the records.

    `mean` and `root` are the standard parameters' at the end. `failure` is the record and the row
    at which the filter diverged, if it did; the traces then end with that record.
    """

    traces: list[Trace]
    mean: np.ndarray
    root: np.ndarray
    failure: tuple[int, int] | None = None

    @property
    def covariance(self) -> np.ndarray:
        """The final covariance of the standard parameters."""
        return self.root.T @ self.root

    @property
    def errors(self) -> Moments:
        """Each record's innovations and their sds."""
        return [(trace.innovations, trace.innovation_sds) for trace in self.traces]

    @property
    def log_likelihood(self) -> float:
        """The log density of the readings, with the filtered parameters integrated out."""
        return log_density(self.errors)

    @property
    def is_white(self) -> bool:
        """Whether every sensor's innovations are uncorrelated."""
        return all(is_white(series) for series in normalized_innovations(self.errors))

    @property
    def path(self) -> GaussianPath:
        """The kept Gaussians: filtered, or smoothed once `JointFilter.smooth` has run."""
        return GaussianPath(*zip(*((t.means, t.roots) for t in self.traces), strict=True))

    def parameter_paths(self) -> Moments:
        """Return the standard parameters' mean and sd at each sample of each record."""
        count = len(self.mean)
        blocks = [(t.means[:, :count], t.roots[:, :count, :count]) for t in self.traces]
        return [(m.copy(), np.sqrt(np.einsum("kji,kji->ki", r, r))) for m, r in blocks]


class JointFilter:
    """The filter whose state is a problem's structural parameters, then its states and loads.

    `drift` gives some parameters a random walk, in prior sd for each root second. A rate of
    "auto" or NaN is one of the problem's scales. `levels`, if set, holds for each record every
    sample's block, and each block's factor on the process noise.
    """

    levels: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    def __init__(
        self, problem: ModelProblem, rule: Rule, drift: Mapping[str, Any] | None = None
    ) -> None:
        self.problem, self.count = problem, problem.unknowns.structural
        self.filter = Filter(
            problem.system, rule, list(problem.unknowns.priors.values())[: self.count]
        )
        rates = [(drift or {}).get(name, 0.0) for name in problem.unknowns.names[: self.count]]
        self.drift = np.array([np.nan if rate == "auto" else rate for rate in rates])

    def for_learning_scales(self) -> "JointFilter":
        """Return the filter with a beta of at most 2, which is itself unless beta is enlarged.

        An enlarged beta overstates the early innovations' sds. That guards the estimates, but
        would pass for quiet sensors. So a filter that starts from the priors learns its noise
        levels and load scales with this one.
        """
        if self.filter.rule.centre <= 2:
            return self
        plain = copy(self)
        plain.filter = copy(self.filter)
        plain.filter.rule = self.filter.rule._replace(centre=2.0)
        return plain

    def prepare(self, index: int, p: np.ndarray) -> tuple[Samples, np.ndarray]:
        """Return a record's samples and its initial covariance, with the noise taken at `p`."""
        problem, system, count = self.problem, self.problem.system, self.count
        track, initial = problem.data.tracks[index], problem.data.initial_covariances[index]
        if system.has_process_noise:
            discrete = discretize(system, track, p)
            noise, initial = discrete.matrices.process_noise, initial + discrete.initial
        else:
            noise = np.zeros((len(track.steps), *initial.shape))
        if self.levels:
            blocks, factors = self.levels[index]
            track, noise = replace(track, kinds=blocks), noise * factors[:, None, None]
        if self.drift.any():
            noise = np.pad(noise, [(0, 0), (count, 0), (count, 0)])
            places = rate_places(problem.unknowns)
            rates = np.array([p[places[i]] if np.isnan(r) else r for i, r in enumerate(self.drift)])
            noise[:, range(count), range(count)] = track.steps[:, :1] * rates**2
        levels = system.white_noise(p)
        if count and not noise.any() and not levels.all():
            # Nothing else could absorb the error of linearising and of the time step.
            floors = EXACT_SENSOR * np.nan_to_num(amplitudes(track.readings))
            levels = np.where(levels > 0, levels, floors)
        sensor_noise = np.diag(levels**2)
        return make_samples(system, track, problem.max_step, p, noise, sensor_noise), initial

    def run(
        self,
        standard: np.ndarray,
        keep: Keep,
        nominal: GaussianPath | None = None,
        *,
        prepared: Sequence[tuple[Samples, np.ndarray]] | None = None,
        start: tuple[np.ndarray, np.ndarray] | None = None,
        progress: Progress = SILENT,
    ) -> Pass:
        """Filter every record, handing the parameters on from one to the next.

        `standard` sets the scales, and the structure that unknown loads are worked out for.
        `prepared` replaces `prepare`'s results, and `start` the prior's mean and root.
        """
        count, size, p = self.count, self.filter.size, self.problem.unknowns.values(standard)
        known = start or (np.zeros(count), np.eye(count))
        traces = []
        for index in range(len(self.problem.data.tracks)):
            samples, initial = prepared[index] if prepared else self.prepare(index, p)
            mean, root = np.zeros(size), np.zeros((size, size))
            mean[:count], root[:count, :count] = known
            root[count:, count:] = root_of(initial)
            about = (nominal.means[index], nominal.roots[index]) if nominal else None
            trace, done = self.filter.run(samples, p, mean, root, keep, about, progress)
            traces.append(trace)
            if done < len(samples.drive):
                return Pass(traces, known[0], known[1], (index, done))
            known = (mean[:count], root[:count, :count])
        return Pass(traces, *known)

    def smooth(self, run: Pass, scores: Sequence[np.ndarray] | None = None) -> GaussianPath:
        """Smooth a pass in place. `scores` has an array for each record; see `run_smoother`."""
        count, later = self.count, None
        for index, trace in reversed(list(enumerate(run.traces))):
            shift, shrunk = np.zeros(self.filter.size), np.eye(self.filter.size)
            if later is not None:
                # Later records tell of this one only through the parameters.
                inverse = np.linalg.pinv(trace.roots[-1, :count, :count].T)
                shift[:count] = inverse @ (later.means[0, :count] - trace.means[-1, :count])
                narrowed = inverse @ later.roots[0, :count, :count].T
                shrunk[:count, :count] = narrowed @ narrowed.T
            kinds = self.levels[index][0] if self.levels else self.problem.data.tracks[index].kinds
            wanted = (kinds, scores[index]) if scores else None
            self.filter.smooth(trace, (shift, shrunk), wanted)
            later = trace
        return run.path


def joined_posterior(run: Pass, scales: Optimum) -> Gaussian:
    """Put the filter's parameters and the learnt scales in one Gaussian."""
    covariance = block_diag(run.covariance, np.linalg.inv(scales.precision))
    return Gaussian(np.r_[run.mean, scales.standard], covariance)
