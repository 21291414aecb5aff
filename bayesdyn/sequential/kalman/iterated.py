"""Repeat a Gaussian filter, each time about the last smoothed path."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.noise_levels import first_scales, learn_scales
from bayesdyn.estimation.optimiser import informed, local_map, map_by_windows, path_at
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.filtering import JACOBIAN, Keep
from bayesdyn.progress import Progress

CONVERGED_SDS = 1.0  # the most that the last pass may move a parameter


class Filtered(NamedTuple):
    """A filter's last pass, and the scales that it learnt."""

    joint: JointFilter
    run: Pass
    scales: Optimum
    converged: bool = True
    posterior_from: str = "filter"
    integration_error: float = 0.0

    @property
    def standard(self) -> np.ndarray:
        """The estimate of all the unknowns."""
        return np.r_[self.run.mean, self.scales.standard]


@dataclass(frozen=True)
class Passes:
    """A filter's `count` passes. The last keeps what a smoother needs only if `smooth`.

    With `polish` the optimiser may give them a start, which is recorded in `log`.
    """

    joint: JointFilter
    count: int
    smooth: bool
    polish: bool
    progress: Progress
    log: list[str]
    scales: np.ndarray | None = None  # a start for learning them

    def run(self) -> Filtered:
        """Learn the scales, and make the passes."""
        joint, progress, problem = self.joint, self.progress, self.joint.problem
        count, unknown_scales, best = joint.count, len(problem.unknowns.scales), None
        structure, tracking = np.zeros(count), joint.drift.any()
        if self.polish and count and problem.has_process_noise and unknown_scales and not tracking:
            # A first pass from wide priors is too erratic to tell a load's size from the noise.
            best = informed(problem, map_by_windows(problem, np.zeros(problem.likelihood.size)))
            precision = np.linalg.inv(best.posterior.covariance[count:, count:])
            scales = Optimum(best.standard[count:], 0.0, precision, best.converged)
            self.log.append(
                "The optimiser's MAP estimate gave the first pass its noise and load scales."
            )
        else:
            trial = partial(_innovations, joint.for_learning_scales(), structure, None)
            start = first_scales(problem) if self.scales is None else self.scales
            scales = learn_scales(problem, trial, start, progress)
        run = joint.run(np.r_[structure, scales.standard], self._keep(1), progress=progress)
        if self.count == 1:
            return Filtered(joint, run, scales)
        first = self._relinearize(run, scales)
        if not (count and self.polish) or (first.converged and first.run.is_white):
            return first
        # Relinearising is a local search, and the first pass may have left it too far away.
        best = best or map_by_windows(problem, np.zeros(problem.likelihood.size))
        chosen, outcome = self._restart(first, best)
        fault = "left correlated innovations" if first.converged else "did not converge"
        self.log.append(
            f"The passes {fault}, so they began again from the optimiser's MAP estimate. {outcome}"
        )
        return chosen

    def _restart(self, first: Filtered, best: Optimum) -> tuple[Filtered, str]:
        """Relinearise again from the MAP estimate. Return the better result, and say which."""
        problem, count, drift = self.joint.problem, self.joint.count, self.joint.drift
        kept = (first, "That did no better, and the first result was kept.")
        if not (first.run.failure or first.converged or drift.any()):
            start = np.pad(first.standard, (0, problem.likelihood.size - len(problem.unknowns)))
            best = max(best, local_map(problem, start, 0.02, 40), key=lambda end: end.log_density)
        if not np.isfinite(best.log_density):
            return kept
        tangent = JointFilter(
            problem, JACOBIAN, dict(zip(problem.unknowns.names, drift, strict=False))
        )
        about_map = partial(tangent.run, best.standard, Keep.ALL, path_at(problem, best.standard))
        scales = replace(first.scales, standard=best.standard[count : len(problem.unknowns)])
        second, outcome = self._relinearize(about_map(), scales), "That result was kept."
        # The likelihood of an oscillating smoother means nothing, so it is not compared.
        comparable = not first.run.failure
        if not (second.converged or drift.any()):
            second = Filtered(self.joint, about_map(), scales, True, "optimiser")
            outcome = "They oscillated there too, so the result is one pass linearised at it."
            comparable = first.converged
        worse = comparable and second.run.log_likelihood <= first.run.log_likelihood - 1
        return kept if second.run.failure or worse else (second, outcome)

    def _relinearize(self, run: Pass, scales: Optimum) -> Filtered:
        """Run the passes after the first."""
        joint, progress = self.joint, self.progress
        for number in progress.over(range(2, self.count + 1), "passes"):
            if run.failure:
                break
            nominal, before = joint.smooth(run), run.mean
            trial = partial(_innovations, joint, before, nominal)
            scales = learn_scales(joint.problem, trial, scales.standard, progress)
            standard = np.r_[before, scales.standard]
            run = joint.run(standard, self._keep(number), nominal, progress=progress)
        if run.failure:
            return Filtered(joint, run, scales, False)
        moved = np.abs(run.mean - before) / np.sqrt(np.diag(run.covariance))
        return Filtered(joint, run, scales, bool(moved.max(initial=0.0) <= CONVERGED_SDS))

    def _keep(self, number: int) -> Keep:
        return Keep.ALL if self.smooth or number < self.count else Keep.FILTERED


def _innovations(
    joint: JointFilter, structure: np.ndarray, nominal: GaussianPath | None, scales: np.ndarray
) -> list:
    return joint.run(np.r_[structure, scales], Keep.NOTHING, nominal).errors
