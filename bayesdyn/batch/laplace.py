"""The Laplace approximation: a Gaussian at the MAP estimate."""

from dataclasses import dataclass, replace

from bayesdyn.batch.varying import pool_records
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.map_estimate import map_findings, tail_findings
from bayesdyn.estimation.corners import across_corners
from bayesdyn.estimation.map_search import find_map
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.varying import VaryingProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit


@dataclass(frozen=True)
class Laplace(Method):
    """A Gaussian at the MAP estimate, in the space where the priors are standard normal.

    Parameters
    ----------
    starts : int, optional
        How many starts to search from. By default, up to 12, until the best
        optimum has been found often enough.
    seed : int, optional
        The seed of the starts that are drawn from the prior.
    """

    starts: int | None = None
    seed: int | None = 0
    serves_simulators = serves_noise_models = is_batch = True

    def __post_init__(self) -> None:
        if self.starts is not None:
            self.require_count("starts")

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Find the MAP estimate and the curvature there."""
        estimate = find_map(problem, self.starts, self.seed, progress)
        problem, log = estimate.problem, list(estimate.log)
        best = across_corners(problem, estimate.optimum, log)
        innovations = estimate.innovations
        if best is not estimate.optimum:
            innovations = problem.likelihood.innovations(best.standard)
        estimate = replace(estimate, optimum=best, log=log)
        posterior = Gaussian(best.standard, best.root @ best.root.T)

        def findings() -> list[Finding]:
            return map_findings(estimate, posterior) + tail_findings(problem, posterior)

        parts = (posterior, ConditionalPath(), innovations, None)
        stats = {"posterior_from": "optimiser", "passes": 0, "log": estimate.log}
        return Fit(problem, self, *parts, findings, best.log_evidence, stats=stats)

    def run_varying(self, problem: VaryingProblem, robust: str | bool, progress: Progress) -> Fit:
        """Pool the records' Laplace approximations, with the spreads integrated numerically."""
        found = pool_records(problem, self.starts, self.seed, robust, progress)
        posterior, widened = found.widened(found.trusting)
        parts = (ConditionalPath(), found.innovations, None, found.findings, found.log_evidence)
        stats = {"posterior_from": "optimiser", "passes": 0, "log": found.log}
        return Fit(found.problem, self, posterior, *parts, stats=stats, widened=widened)
