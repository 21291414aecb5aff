"""The Laplace approximation: a Gaussian at the posterior's mode."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesdyn.diagnostics.convergence import approximation_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import listed
from bayesdyn.estimation.map_search import Mode, find_mode
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit


@dataclass(frozen=True)
class Laplace(Method):
    """A Gaussian at the posterior's mode, in the space where the priors are standard normal.

    Parameters
    ----------
    starts : int, optional
        How many starts to search for the mode from. By default, up to 12, until the best
        optimum has been found often enough.
    seed : int, optional
        The seed of the starts that are drawn from the prior.
    """

    starts: int | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        if self.starts is not None:
            self.require_count("starts")

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Find the mode and its curvature."""
        mode = find_mode(problem, self.starts, self.seed, progress)
        problem, point = mode.problem, mode.optimum.standard
        posterior = Gaussian(point, mode.root @ mode.root.T)
        findings = partial(_findings, mode, posterior)
        errors, evidence = problem.innovations(point), mode.optimum.log_evidence
        return Fit(problem, self, posterior, ConditionalPath(), errors, None, findings, evidence)


def _findings(mode: Mode, posterior: Gaussian) -> list[Finding]:
    problem, point = mode.problem, posterior.mean
    findings = [*mode.findings, *load_model_findings(problem, point, posterior.covariance)]
    findings += approximation_findings(problem, posterior)
    # Three sd along a parameter's line of regression, a Gaussian's log density falls by 4.5.
    # Where it falls by much less, the interval is too narrow.
    heavy = []
    for name, column, variance in zip(
        problem.names[: problem.structural],
        posterior.covariance,
        np.diag(posterior.covariance),
        strict=False,
    ):
        ends = [point + side * column / np.sqrt(variance) for side in (-3, 3)]
        highest = max(problem.log_likelihood(end) - 0.5 * end @ end for end in ends)
        if mode.optimum.log_density - highest < 1.5:
            heavy.append(name)
    if heavy:
        message = (
            f"The posterior of {listed(heavy)} has a longer tail than a Gaussian, so the interval "
            "is too narrow. Use bd.NUTS()."
        )
        findings.append(Finding("not_gaussian", message))
    return findings
