"""Repeat a Gaussian filter, each time about the last smoothed path."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.noise_levels import learn_scales
from bayesdyn.estimation.optimiser import climb, climb_by_windows, path_at
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.filtering import JACOBIAN, Keep
from bayesdyn.progress import Progress

SETTLED_SDS = 1.0  # the most that the last pass may move a parameter


class _Ending(NamedTuple):
    run: Pass
    scales: Optimum
    settled: bool


@dataclass(frozen=True)
class Passes:
    """A filter's `count` passes. The last keeps what a smoother needs only if `smooth`."""

    joint: JointFilter
    count: int
    smooth: bool
    progress: Progress

    def run(self) -> tuple[Pass, Optimum]:
        """Return the last pass, and the scales that were learnt."""
        joint, progress = self.joint, self.progress
        problem, count, mode = joint.problem, joint.count, None
        structure, levels = np.zeros(count), np.zeros(len(problem.scales))
        if count and problem.loads and problem.scales and not joint.drift.any():
            # A first pass from wide priors is too erratic to tell a load's size from the noise.
            mode = climb_by_windows(problem, np.zeros(problem.size))
            spread = np.linalg.inv(mode.precision)[count:, count:]
            scales = Optimum(mode.standard[count:], 0.0, np.linalg.inv(spread), mode.converged)
        else:
            trial = partial(_innovations, joint.without_persistence(), structure, None)
            scales = learn_scales(problem, trial, levels, progress)
        run = joint.run(np.r_[structure, scales.standard], self._keep(1), progress=progress)
        if self.count == 1:
            return run, scales
        first = self._relinearize(run, scales)
        if not count or (first.settled and first.run.is_white):
            return first.run, first.scales
        # Relinearising is a local search, and the first pass may have left it too far away.
        return self._restart(first, mode or climb_by_windows(problem, np.zeros(problem.size)))

    def _restart(self, first: _Ending, mode: Optimum) -> tuple[Pass, Optimum]:
        """Relinearise again from the posterior's mode, and return the better ending."""
        problem, count, drift = self.joint.problem, self.joint.count, self.joint.drift
        if not (first.run.failure or first.settled or drift.any()):
            start = np.zeros(problem.size)
            start[: len(problem.priors)] = np.r_[first.run.mean, first.scales.standard]
            mode = max(mode, climb(problem, start, 0.02, 40), key=lambda end: end.log_density)
        if not np.isfinite(mode.log_density):
            return first.run, first.scales
        tangent = JointFilter(problem, JACOBIAN, dict(zip(problem.names, drift, strict=False)))
        about_mode = partial(tangent.run, mode.standard, Keep.ALL, path_at(problem, mode.standard))
        scales = replace(first.scales, standard=mode.standard[count : len(problem.priors)])
        second = self._relinearize(about_mode(), scales)
        if not (second.settled or drift.any()):
            # The passes swing even from the mode, and a swing's likelihood means nothing.
            second = _Ending(about_mode(), scales, True)
            first = first if first.settled or second.run.failure else second
        better = not second.run.failure and (
            first.run.failure or second.run.log_likelihood > first.run.log_likelihood - 1
        )
        return second[:2] if better else first[:2]

    def _relinearize(self, run: Pass, scales: Optimum) -> _Ending:
        """Run the passes after the first."""
        joint, progress = self.joint, self.progress
        for number in progress.over(range(2, self.count + 1), "passes"):
            if run.failure:
                break
            anchors, before = joint.smooth(run), run.mean
            trial = partial(_innovations, joint, before, anchors)
            scales = learn_scales(joint.problem, trial, scales.standard, progress)
            run = joint.run(
                np.r_[before, scales.standard], self._keep(number), anchors, progress=progress
            )
        if run.failure:
            return _Ending(run, scales, False)
        moved = np.abs(run.mean - before) / np.sqrt(np.diag(run.covariance))
        return _Ending(run, scales, bool(moved.max(initial=0.0) <= SETTLED_SDS))

    def _keep(self, number: int) -> Keep:
        return Keep.ALL if self.smooth or number < self.count else Keep.FILTERED


def _innovations(
    joint: JointFilter, structure: np.ndarray, anchors: GaussianPath | None, scales: np.ndarray
) -> list:
    return joint.run(np.r_[structure, scales], Keep.NOTHING, anchors).errors
