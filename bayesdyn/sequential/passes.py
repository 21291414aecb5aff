"""Repeat a Gaussian filter, each time about the last smoothed path."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bayesdyn.compiler.filtering import JACOBIAN, Keep
from bayesdyn.progress import Progress
from bayesdyn.results.paths import GaussianPath
from bayesdyn.sequential.climbing import climb_by_windows, path_at
from bayesdyn.sequential.joint import JointFilter, Pass
from bayesdyn.sequential.noise_levels import learn_scales
from bayesdyn.sequential.scoring import Optimum

RESTART_SDS = 1.0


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
            scales = learn_scales(
                problem, partial(_innovations, joint, structure, None), levels, progress
            )
        run = joint.run(np.r_[structure, scales.standard], self._keep(1), progress=progress)
        if self.count == 1:
            return run, scales
        run, scales, moved = self._relinearize(run, scales)
        if moved <= RESTART_SDS or not count:
            return run, scales
        # Relinearising is a local search, and the first pass left it too far away to converge.
        mode = mode or climb_by_windows(problem, np.zeros(problem.size))
        if not np.isfinite(mode.log_density):
            return run, scales
        tangent = JointFilter(
            problem, JACOBIAN, dict(zip(problem.names, joint.drift, strict=False))
        )
        restart = tangent.run(mode.standard, Keep.ALL, path_at(problem, mode.standard))
        levels = mode.standard[count : len(problem.priors)]
        other = self._relinearize(restart, replace(scales, standard=levels))
        better = not other[0].failure and (
            run.failure or other[0].log_likelihood > run.log_likelihood - 1
        )
        return other[:2] if better else (run, scales)

    def _relinearize(self, run: Pass, scales: Optimum) -> tuple[Pass, Optimum, float]:
        """Run the passes after the first; also return how many sd the last one moved."""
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
            return run, scales, np.inf
        moved = np.abs(run.mean - before) / np.sqrt(np.diag(run.covariance))
        return run, scales, moved.max(initial=0.0) if run.is_white else np.inf

    def _keep(self, number: int) -> Keep:
        return Keep.ALL if self.smooth or number < self.count else Keep.FILTERED


def _innovations(
    joint: JointFilter, structure: np.ndarray, anchors: GaussianPath | None, scales: np.ndarray
) -> list:
    return joint.run(np.r_[structure, scales], Keep.NOTHING, anchors).errors
