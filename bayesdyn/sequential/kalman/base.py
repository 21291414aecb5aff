"""The driver that the extended and the unscented filter share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bayesdyn.diagnostics.convergence import (
    approximation_findings,
    joint_filter_findings,
    likelihood_findings,
)
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.map_estimate import corner_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.estimation.corners import across_corners
from bayesdyn.estimation.joint_filter import JointFilter, Pass, joined_posterior
from bayesdyn.estimation.load_levels import is_unsteady, with_load_levels
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.noise_levels import scale_evidence
from bayesdyn.estimation.optimiser import informed, local_map
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.retries import (
    for_stepping,
    with_rest_retested,
    with_step_control,
)
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.likelihoods.drift import learnt, with_learnt_rates
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.kalman.iterated import Filtered, Passes
from bayesdyn.sequential.partial_fits import divergence

# A stiffness trades against a displacement that no accelerometer sees, and the first pass takes
# its own changes of mind about the pair for evidence.
PASSES_UNDER_LOADS = 3
POLISHED = "The optimiser replaced the smoother's posterior by one with the states integrated out."


@dataclass(frozen=True)
class GaussianFilter(Method):
    """The options and the passes of a filter over states and parameters together."""

    smooth: bool = True
    passes: int = 1
    drift: Mapping[str, float | str] | None = None
    _: KW_ONLY
    polish: str | bool = "auto"
    serves_noise_models = learns_drift = True

    def __post_init__(self) -> None:
        self.require_count("passes")
        self.require_polish()
        self.freeze_drift()

    @abstractmethod
    def rule(self, problem: ModelProblem) -> Rule:
        """Return how the Gaussian is carried through a problem's model."""

    def joint_filter(self, problem: ModelProblem) -> JointFilter:
        """Set up this method's filter on a problem."""
        self.drift_rates(problem)
        return JointFilter(problem, self.rule(problem), self.drift)

    def passes_on(self, problem: ModelProblem) -> int:
        """Return the number of passes: those asked for, or those that a polished smoother needs."""
        if self.polish and self.smooth and _joint_map_is_biased(problem) and not self.drift:
            return max(self.passes, PASSES_UNDER_LOADS)
        return self.passes

    def filtered(self, problem: ModelProblem, progress: Progress, log: list[str]) -> Filtered:
        """Make the passes, under step control."""
        if (passes := self.passes_on(problem)) > self.passes:
            log.append(f"Under process noise the smoother made {passes} passes, not {self.passes}.")

        scales: np.ndarray | None = None

        def attempt(problem: ModelProblem) -> tuple[Filtered, np.ndarray]:
            nonlocal scales
            joint = self.joint_filter(problem)
            end = Passes(joint, passes, self.smooth, bool(self.polish), progress, log, scales).run()
            if end.run.failure:
                raise divergence(self, problem, end.run, end.scales)
            # Implicit steps make each pass dear, so a finer try starts from this one's scales.
            scales = end.scales.standard if problem.system.is_implicit else None
            return end, end.standard

        end, error = with_step_control(for_stepping(problem), attempt, log)
        return end._replace(integration_error=error)

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Filter, and smooth if asked."""

        def scored(problem: ModelProblem, log: list[str]) -> tuple[Filtered, float]:
            end = self.filtered(problem, progress, log)
            return end, end.run.log_likelihood

        log: list[str] = []
        problem = with_learnt_rates(problem, self.drift)
        end, evidence = scored(problem, log)
        if any(problem.data.guessed_rest) and not end.run.is_white:
            end = with_rest_retested(end.joint.problem, end.standard, (end, evidence), scored, log)
        end, least = self._with_levels(end, progress, log)
        joint, run, standard, passes = end.joint, end.run, end.standard, self.passes_on(problem)
        problem, paths = joint.problem, run.parameter_paths()
        if self.smooth:
            joint.smooth(run)
            paths = run.parameter_paths() if joint.drift.any() else paths
        posterior, source = joined_posterior(run, end.scales), end.posterior_from
        if least:  # the levels are a point estimate, so the bands are no narrower than without them
            paths = [(m, np.maximum(sd, own)) for (m, sd), own in zip(paths, least, strict=True)]
            factors = np.pad(
                paths[-1][1][-1] / np.sqrt(np.diag(run.covariance)),
                (0, len(standard) - joint.count),
                constant_values=1.0,
            )
            posterior = Gaussian(posterior.mean, posterior.covariance * np.outer(factors, factors))
        evidence = self._log_likelihood(end, passes, log) + scale_evidence(end.scales)
        biased = passes > 1 and _joint_map_is_biased(problem) and not joint.drift.any()
        if biased and self.polish:
            log.append(POLISHED)
            best = across_corners(
                problem, informed(problem, local_map(problem, standard, 0.01)), log
            )
            posterior, evidence, source = best.posterior, best.log_evidence, "optimiser"
        # Only what the checks need is kept for them, and not the smoother's arrays.
        last, error = Pass([], run.mean, run.root), end.integration_error
        nominal = run.path if self.smooth or self.passes > 1 else None

        def findings() -> list[Finding]:
            found = joint_filter_findings(joint, last, standard, nominal)
            if biased:
                found = found or unpolished_findings(self, problem, posterior)
                found += approximation_findings(problem, posterior)
                found += corner_findings(problem, posterior) if self.polish else []
            loads = load_model_findings(problem, standard, last.covariance)
            return [*integration_findings(error), *loads, *found]

        stats = {"posterior_from": source, "passes": passes, "log": log}
        parts = (posterior, run.path, run.errors, paths, findings, None if least else evidence)
        return Fit(problem, self, *parts, stats=stats)

    def _with_levels(
        self, end: Filtered, progress: Progress, log: list[str]
    ) -> tuple[Filtered, list[np.ndarray]]:
        """Beside a learnt drift, let a load that comes in bursts change its level.

        Also returns the parameters' sds over time under the steady load, if it was replaced.
        """
        problem = end.joint.problem
        is_even = all(len(track.steps) == 1 for track in problem.data.tracks)
        is_wanted = self.smooth and learnt(self.drift) and problem.has_unknown_loads and is_even
        if not (is_wanted and is_unsteady(end.run)):
            return end, []
        joint, scales = with_load_levels(end.joint, end.scales, progress)
        run = joint.run(np.r_[np.zeros(joint.count), scales.standard], Keep.ALL)
        if run.failure or run.log_likelihood < end.run.log_likelihood:
            log.append("A load level that changes was tried, and did no better than a steady one.")
            return end, []
        log.append("The innovations came in bursts, so one more pass let the loads' level change.")
        end.joint.smooth(end.run)
        sds = [sd for _, sd in end.run.parameter_paths()]
        return end._replace(joint=joint, run=run, scales=scales), sds

    def _log_likelihood(self, end: Filtered, passes: int, log: list[str]) -> float:
        """Return that of the filter linearised about the path that the fit reports.

        A first pass is linearised about its own predictions, which a smoother has since improved.
        """
        if self.smooth and passes == 1 and end.joint.count:
            again = end.joint.run(end.standard, Keep.NOTHING, end.run.path)
            if not again.failure:
                return again.log_likelihood
            log.append("A pass about the smoothed path diverged, so the evidence is the first's.")
        return end.run.log_likelihood


def _joint_map_is_biased(problem: ModelProblem) -> bool:
    """Tell whether iterating finds a joint MAP of parameters and noisy states, which is biased."""
    return bool(problem.unknowns.structural) and problem.has_process_noise


def unpolished_findings(method: Any, problem: ModelProblem, posterior: Gaussian) -> list[Finding]:
    """Report the bias that ``polish=False`` left in, from the score at the estimate."""
    remedy = "Leave out polish=False, or use bd.Laplace()."
    return [] if method.polish else likelihood_findings(problem, posterior, remedy, search=False)
