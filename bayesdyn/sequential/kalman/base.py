"""The driver that the extended and the unscented filter share."""

import contextlib
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesdyn.diagnostics.convergence import audit_by_pass, with_approximation_findings
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.joint_filter import JointFilter, Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.noise_levels import scale_evidence
from bayesdyn.estimation.optimiser import climb
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.likelihoods.building import MOVING_ODDS, without_guessed_rest
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.kalman.iterated import Passes
from bayesdyn.sequential.partial_fits import divergence

# A stiffness trades against a displacement that no accelerometer sees, and the first pass takes
# its own changes of mind about the pair for evidence.
PASSES_UNDER_LOADS = 3


@dataclass(frozen=True)
class GaussianFilter(Method):
    """The options and the passes of a filter over states and parameters together."""

    smooth: bool = True
    passes: int = 1
    drift: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        self.require_count("passes")
        self.freeze_drift()

    @abstractmethod
    def rule(self, problem: Problem) -> Rule:
        """Return how the Gaussian is carried through a problem's model."""

    def joint_filter(self, problem: Problem) -> JointFilter:
        """Set up this method's filter on a problem."""
        self.drift_rates(problem)
        return JointFilter(problem, self.rule(problem), self.drift)

    def passes_on(self, problem: Problem) -> int:
        """Return the number of passes: those asked for, or those that a smoother needs."""
        if self.smooth and problem.structural and problem.loads and not self.drift:
            return max(self.passes, PASSES_UNDER_LOADS)
        return self.passes

    def settle(
        self, problem: Problem, progress: Progress
    ) -> tuple[JointFilter, Pass, Optimum, float]:
        """Filter, check the substeps at the result, and filter again if they were too few.

        Returns the filter, its last pass, the learnt scales and the integration error left.
        """
        if problem.system.is_linear or problem.system.loads:
            problem = problem.changed(substeps=problem.accurate_substeps())
        for last in (False, False, False, True):
            joint = self.joint_filter(problem)
            run, scales = Passes(joint, self.passes_on(problem), self.smooth, progress).run()
            if run.failure and (last or problem.substeps > 8):
                raise divergence(self, problem, run, scales)
            if run.failure:
                problem = problem.changed(substeps=4 * problem.substeps)
                continue
            finer, error = problem.refined(np.r_[run.mean, scales.standard], stepped=True)
            if finer.substeps <= problem.substeps:
                break
            problem, error = finer, np.inf
            if not last:
                del run  # or two tries' covariances would be held at once
        return joint, run, scales, error

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Filter, and smooth if asked."""
        joint, run, scales, error = self.settle(problem, progress)
        if any(problem.guessed_rest) and not run.is_white:
            freed = without_guessed_rest(
                joint.problem, problem.values(np.r_[run.mean, scales.standard])
            )
            with contextlib.suppress(DivergenceError):
                other = self.settle(freed, progress)
                if other[1].log_likelihood > run.log_likelihood + MOVING_ODDS:
                    joint, run, scales, error = other
        problem, standard = joint.problem, np.r_[run.mean, scales.standard]
        paths = run.parameter_paths()
        if self.smooth:
            joint.smooth(run)
            paths = run.parameter_paths() if joint.drift.any() else paths
        anchors = run.path if self.smooth or self.passes > 1 else None
        summary = Pass([], run.mean, run.root)
        findings = partial(
            audit_by_pass, joint, summary, standard, anchors, integration_findings(error)
        )
        posterior = joined_posterior(run, scales)
        evidence, plain = run.log_likelihood, joint.without_persistence()
        if self.smooth and self.passes_on(problem) == 1 and plain is not joint:
            # Either filter's predictions fall short of the evidence, so the greater is nearer.
            bolder = plain.run(np.r_[0 * run.mean, scales.standard], Keep.NOTHING)
            evidence = evidence if bolder.failure else max(evidence, bolder.log_likelihood)
        evidence += scale_evidence(scales)
        if self.passes_on(problem) > 1 and joint.count and problem.loads and not joint.drift.any():
            # Relinearising finds the joint mode of parameters and states. Under an unknown load
            # that is biased, most of all in damping, so the states are finally integrated out.
            mode = climb(problem, standard, 0.01)
            posterior, evidence = mode.posterior, mode.log_evidence
            findings = partial(with_approximation_findings, findings, problem, posterior)
        return Fit(problem, self, posterior, run.path, run.errors, paths, findings, evidence)
