"""The dual filter: a Kalman filter for the loads beside a UKF for the states and parameters."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np

from bayesdyn.diagnostics.convergence import MOVED_SDS, likelihood_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import MethodError
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.retries import refined
from bayesdyn.kernels.gaussian.dual import run_dual
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.likelihoods.filtering import BLOCK_OPERATIONS, Filter, Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.kalman.filters import UKF
from bayesdyn.sequential.streaming.gaussian import GaussianOnline


@dataclass(frozen=True)
class DualUKF(UKF):
    """Loads, states and parameters, with the loads' covariance kept apart from the rest.

    Each side's update allows for the other's uncertainty, but their correlation is not carried
    to the next sample. It makes one pass, and does not smooth.

    Parameters
    ----------
    polish : {"auto", False}
        "auto" lets the batch optimiser learn any unstated noise levels and load scales first, which
        ``fit.stats["log"]`` then says. False never calls it, and is the paper's filter.
    drift, points, alpha, beta, kappa
        See `UKF`.
    """

    smooth: ClassVar[bool] = False  # type: ignore[misc]  # no option here
    passes: ClassVar[int] = 1  # type: ignore[misc]  # nor this
    serves_noise_models = False

    def joint_filter(self, problem: ModelProblem) -> JointFilter:
        """Set up the two filters on a problem."""
        if not problem.system.loads:
            raise MethodError(
                "DualUKF estimates unknown inputs, and this model has none. Declare one with "
                "unknown=bd.RandomWalk(), or use bd.UKF()."
            )
        joint = super().joint_filter(problem)
        priors = list(problem.unknowns.priors.values())[: joint.count]
        joint.filter = _DualFilter(problem.system, joint.filter.rule, priors)
        return joint

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Filter, and leave the checks to be made when they are read."""
        fit = super().run(problem, progress)
        return replace(fit, findings=partial(self._findings, fit))

    def online(self, problem: ModelProblem) -> GaussianOnline:
        """Return the filter before its first sample."""
        return GaussianOnline(self, problem, None)

    def _findings(self, fit: Any) -> list[Finding]:
        problem, standard = fit.problem, fit.posterior.mean
        findings = integration_findings(refined(problem, standard, stepped=True)[1])
        if problem.unknowns.structural and not self.drift:
            remedy = "Use bd.UKF(passes=3) or bd.Laplace()."
            findings += likelihood_findings(problem, fit.posterior, remedy, bool(self.polish))
            findings += load_model_findings(problem, standard, fit.posterior.covariance)
        coupled = UKF.joint_filter(self, problem).run(standard, Keep.FILTERED)
        if not coupled.failure and (gap := _largest_gap(fit.path, coupled.path)) > MOVED_SDS:
            message = (
                f"A filter that keeps the loads' correlation with the structure differs from this "
                f"one by {gap:.2g} sd, so these bands are too narrow. Use bd.UKF()."
            )
            findings.append(Finding("decoupling_matters", message))
        return findings


def _largest_gap(ours: GaussianPath, other: GaussianPath) -> float:
    """Return the largest RMS difference of any quantity's path, in our RMS sd."""
    squares = np.sum((np.vstack(ours.means) - np.vstack(other.means)) ** 2, axis=0)
    variances = sum(np.einsum("kji,kji->i", roots, roots) for roots in ours.roots)
    return float(np.sqrt(np.max(squares / np.where(variances > 0, variances, np.inf))))


class _DualFilter(Filter):
    def run(
        self,
        samples: Samples,
        p: np.ndarray,
        mean: np.ndarray,
        root: np.ndarray,
        keep: Keep,
        nominal: tuple[np.ndarray, np.ndarray] | None = None,
        progress: Progress = SILENT,
    ) -> tuple[Trace, int]:
        """Filter forwards; there is no smoother, and no nominal path to linearise about."""
        assert keep < Keep.ALL and nominal is None
        count, size, readings = len(samples.drive), self.size, samples.readings
        kept, nothing = count if keep else 0, (np.empty((0, size)), np.empty((0, size, size)))
        # Rows that a divergence leaves unwritten read as they do in the joint filter.
        unwritten = (0 * readings + np.inf, 0 * readings + 1, np.full((kept, size), np.nan))
        trace = Trace(*unwritten, np.empty((kept, size, size)), *nothing, *nothing)
        loads = sum(block.stop - block.start for block in self.system.loads.values())
        parts = (self.functions(), self.rule, samples, self.lanes(p, samples), mean, root, loads)
        block = max(1, BLOCK_OPERATIONS // (size + 8) ** 3)
        for start in progress.over(range(0, count, block), "filtering"):
            stop = min(start + block, count)
            if (done := run_dual(*parts, trace, start, stop)) < stop:
                trace.innovations[done] = 0 * readings[done] + np.inf
                return trace, done
        return trace, count
