"""Carry one Gaussian through a stream's next samples, at given noise levels and load scales."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayesdyn.dynamics.discretization import discretize
from bayesdyn.dynamics.track import Track
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.kalman import kalman_pass
from bayesdyn.likelihoods.problem import ModelProblem


@dataclass(frozen=True, eq=False)
class Segment:
    """A run through some samples, which ended on `mean` and `spread`.

    An error is infinite from where the run diverged. `path` gives each sample's mean and root.
    """

    errors: np.ndarray
    sds: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    path: Callable[[], tuple[np.ndarray, np.ndarray]]


class JointSteps:
    """The extended or unscented filter, whose spread is a root."""

    def __init__(self, joint: JointFilter, p: np.ndarray) -> None:
        self._filter, self._p = joint.filter, p
        self._samples, self._initial = joint.prepare(0, p)

    def start(self, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put the parameters before the initial state."""
        count, states = len(mean), len(self._initial)
        joined = np.pad(root, (0, states))
        joined[count:, count:] = root_of(self._initial)
        return np.pad(mean, (0, states)), joined

    def run(self, track: Track, mean: np.ndarray, spread: np.ndarray) -> Segment:
        """Filter some samples."""
        samples = self._samples._replace(
            drive=track.drive, readings=track.readings, kinds=track.kinds
        )
        mean, root = mean.copy(), spread.copy()
        trace, done = self._filter.run(samples, self._p, mean, root, Keep.FILTERED)
        trace.innovations[done:] = np.inf
        path = (trace.means, trace.roots)
        return Segment(trace.innovations, trace.innovation_sds, mean, root, lambda: path)


class LinearSteps:
    """The Kalman filter on the exact exponential, whose spread is a covariance."""

    def __init__(self, problem: ModelProblem, p: np.ndarray) -> None:
        discrete = discretize(problem.system, problem.data.tracks[0], p)
        self._model = discrete.matrices
        self._initial = problem.data.initial_covariances[0] + discrete.initial

    def start(self, mean: np.ndarray, root: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the initial state: this filter has no parameters."""
        return np.zeros(len(self._initial)), self._initial

    @np.errstate(all="ignore")
    def run(self, track: Track, mean: np.ndarray, spread: np.ndarray) -> Segment:
        """Filter some samples."""
        model = self._model
        if track.drive[0, 0] > 0:
            transition, forcing = model.transition[0], model.forcing[0]
            mean = transition @ mean + forcing @ track.drive[0, 1:][: forcing.shape[1]]
            spread = transition @ spread @ transition.T + model.process_noise[0]
        sweep = kalman_pass(model, track, mean, (spread + spread.T) / 2)
        entries, covariances = sweep.schedule.entries, sweep.schedule.filtered[: sweep.used]
        precisions = sweep.precisions()[entries]
        sds = np.where(precisions > 0, 1 / precisions, 0.0) + 0 * track.readings
        errors = sweep.standard * sds
        errors[~np.isfinite((sweep.filtered**2).sum(1))] = np.inf

        def path() -> tuple[np.ndarray, np.ndarray]:
            return sweep.filtered, np.array([root_of(c) for c in covariances])[entries]

        return Segment(errors, sds, sweep.filtered[-1], covariances[entries[-1]], path)


# A filter whose Gaussian is a mean and a `spread`, which is a covariance or its root.
Steps = JointSteps | LinearSteps
