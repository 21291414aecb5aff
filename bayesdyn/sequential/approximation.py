"""Check that a fit does not rest on the sigma-point filter that integrated its states out."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesdyn.compiler.likelihoods.sigma import SigmaPointLikelihood
from bayesdyn.compiler.problem import Problem
from bayesdyn.results.checks import Finding, listed
from bayesdyn.results.posterior import Posterior
from bayesdyn.sequential.audit import MOVED_SDS

WIDER = 1.45  # the second opinion's points lie this many times further out
PROBE_SDS = 2.0


def approximation_findings(problem: Problem, posterior: Posterior) -> list[Finding]:
    """Report the parameters that other sigma points would move.

    Where the state's spread straddles a corner of a law, no one rule is right, and they disagree.
    """
    if not problem.loads or problem.system.is_linear:
        return []
    rest = np.zeros(len(problem.system.states))

    def change(standard: np.ndarray) -> float:
        p, total = problem.values(standard), 0.0
        for usual in problem.likelihoods:
            assert isinstance(usual, SigmaPointLikelihood)
            wider = replace(usual, rule=usual.rule._replace(reach=WIDER * usual.rule.reach))
            total += wider.value(p, rest) - usual.value(p, rest)
        return total

    mean, covariance = posterior.mean, posterior.covariance
    with np.errstate(all="ignore"):
        centre, moved = change(mean), []
        for i, name in enumerate(problem.names):
            # Along a parameter's line of regression, the change's slope is its shift in sd.
            probe = PROBE_SDS * covariance[i] / np.sqrt(covariance[i, i])
            changes = np.array([change(mean + probe), change(mean - probe)])
            if not np.abs(changes - centre).max() <= MOVED_SDS * PROBE_SDS:
                moved.append(name)
    if not moved:
        return []
    message = (
        f"The estimate of {listed(moved)} depends on how the filter approximates the states, "
        "which are uncertain across a sharp bend of a law, so its interval may be too narrow. "
        "Measure the load, add a displacement sensor, or start the record at rest and say "
        'initial="rest".'
    )
    return [Finding("approximation_matters", message)]


def with_approximation_findings(
    others: Callable[[], list[Finding]], problem: Problem, posterior: Posterior
) -> list[Finding]:
    """Add this check to others that wait until they are read."""
    return others() + approximation_findings(problem, posterior)
