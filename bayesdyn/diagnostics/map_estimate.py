"""Check a MAP estimate, and the Gaussian about it."""

import math
from typing import Any

import numpy as np

from bayesdyn.diagnostics.convergence import approximation_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import listed
from bayesdyn.estimation.corners import has_corners
from bayesdyn.estimation.map_search import MapEstimate
from bayesdyn.estimation.posterior import Gaussian, Posterior
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.problem import Problem

FAR_START = 6.0  # in sd of a prior that is only judged from the opening readings


def map_findings(estimate: MapEstimate, posterior: Posterior) -> list[Finding]:
    """Check a MAP estimate, and the likelihood behind the `posterior` that was built on it."""
    problem, best, findings = estimate.problem, estimate.optimum, []
    for other in estimate.rivals[:1]:
        count, sds = len(problem.unknowns), np.sqrt(np.diag(best.posterior.covariance))
        gaps = np.abs(other.standard[:count] - best.standard[:count]) / sds[:count]
        names = [name for name, gap in zip(problem.unknowns.names, gaps, strict=True) if gap > 3]
        message = (
            f"Quite different values of {listed(names or problem.unknowns.names)} fit about as "
            "well, and this fit describes only one set. Use bd.SMC(), or priors that rule the "
            "other out."
        )
        findings.append(Finding("several_modes", message))
    if not best.converged:
        message = (
            "The search for the MAP estimate stopped before it had converged, so the estimates may "
            "be off. Narrow the priors, or fix parameters that this test cannot determine."
        )
        findings.append(Finding("mode_not_converged", message))
    return [
        *findings,
        *_start_findings(problem, best),
        *integration_findings(estimate.integration_error),
        *load_model_findings(problem, best.standard, posterior.covariance),
        *approximation_findings(problem, posterior),
    ]


def tail_findings(problem: Problem, posterior: Gaussian) -> list[Finding]:
    """Report the parameters whose posterior has a longer tail than its Laplace approximation."""
    count, covariance = problem.unknowns.structural, posterior.covariance
    # Three sd along a parameter's line of regression, a Gaussian's log density falls by 4.5.
    lines = 3 * covariance[:, :count] / np.sqrt(np.diag(covariance)[:count])
    # A corner that is barely reached leaves a plateau, on which the others no longer follow.
    probes = [(lines, 1.5)] + [(2 * lines * np.eye(*lines.shape), 6.0)] * has_corners(problem)
    steps = [np.zeros((len(lines), 1)), *(s * step for step, _ in probes for s in (1, -1))]
    densities = problem.likelihood.log_posteriors(posterior.mean[:, None] + np.hstack(steps))
    falls = (densities[0] - densities[1:]).reshape(len(probes), 2, count)
    is_heavy = (falls < np.array([fall for _, fall in probes])[:, None, None]).any((0, 1))
    heavy = [problem.unknowns.names[i] for i in np.flatnonzero(is_heavy)]
    message = (
        f"The posterior of {listed(heavy)} has a longer tail than a Gaussian, so the interval "
        "is too narrow. Use bd.NUTS()."
    )
    return [Finding("not_gaussian", message)] if heavy else []


def _start_findings(problem: Any, best: Optimum) -> list[Finding]:
    """Report an initial state that has been bent to make up for the model."""
    far: dict[str, float] = {}
    for x, covariance in zip(
        problem.likelihood.starts(best.standard), problem.data.initial_covariances, strict=True
    ):
        for i in np.flatnonzero(x**2 > FAR_START**2 * np.diag(covariance)):
            name = problem.system.states[i]
            far[name] = max(far.get(name, 0.0), abs(x[i]) / math.sqrt(covariance[i, i]))
    if not far:
        return []
    message = (
        f"The initial value of {listed(list(far))} lies up to {max(far.values()):.0f} sd beyond "
        "what the opening readings suggest. It may be standing in for something that the model "
        "lacks, and predict(), which runs from rest, will not share it. If the test began at "
        'rest, say initial="rest".'
    )
    return [Finding("prior_conflict", message)]


def corner_findings(problem: Problem, posterior: Gaussian) -> list[Finding]:
    """Check the tails of a filter's polished posterior, where a law has corners."""
    return tail_findings(problem, posterior) if has_corners(problem) else []
