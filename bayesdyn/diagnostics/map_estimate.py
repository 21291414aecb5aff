"""Check a MAP estimate, and the Gaussian about it."""

import math

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import listed
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.problem import Problem

RIVAL_ODDS = math.log(100)  # a second mode matters unless it is this much less probable
FAR_START = 6.0  # in sd of a prior that is only judged from the opening readings


def _rival_findings(problem: Problem, found: list[Optimum]) -> list[Finding]:
    best = found[0]
    for other in found[1:]:
        if (
            not other.converged
            or best.is_same(other)
            or other.log_evidence < best.log_evidence - RIVAL_ODDS
        ):
            continue
        between = (best.standard + other.standard) / 2
        if problem.log_likelihood(between) - 0.5 * between @ between < other.log_density - 1:
            gaps = np.abs(other.standard - best.standard) / np.sqrt(
                np.diag(np.linalg.inv(best.precision))
            )
            names = [name for name, gap in zip(problem.names, gaps, strict=False) if gap > 3]
            message = (
                f"Quite different values of {listed(names or problem.names)} fit about as well, "
                "and this fit describes only one set. Use bd.SMC(), or priors that rule the "
                "other out."
            )
            return [Finding("several_modes", message)]
    return []


def _start_findings(problem: Problem, best: Optimum) -> list[Finding]:
    """Report an initial state that has been bent to make up for the model."""
    far: dict[str, float] = {}
    for x, covariance in zip(
        problem.starts(best.standard), problem.initial_covariances, strict=True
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
