"""Check a filter's parameters against the likelihood of the whole record."""

import numpy as np

from bayesdyn.compiler.problem import Problem
from bayesdyn.results.checks import Finding, listed
from bayesdyn.results.posterior import Posterior
from bayesdyn.sequential.identifiability import load_model_findings
from bayesdyn.sequential.passes import MOVED_SDS, WIDENED
from bayesdyn.sequential.scoring import maximize


def audit(
    problem: Problem, posterior: Posterior, remedy: str, freedom: float | None = None
) -> list[Finding]:
    """Climb from the estimate to the nearest mode, and report the parameters that disagree.

    A filter cannot see its own small errors add up, but a few more passes over the record can.
    `freedom` is that of Student-t noise.
    """
    count, mean = len(problem.priors), posterior.mean
    if not count:
        return []

    def errors_of(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        errors, sds = problem.many_innovations(columns)
        if freedom:  # The Gaussian density of these is the Student-t density of the true ones.
            squares = (freedom + 1) * np.log1p((errors / sds) ** 2 / freedom)
            errors = np.sign(errors) * sds * np.sqrt(squares)
        return errors, sds

    start, scales = np.r_[mean, np.zeros(problem.size - count)], slice(problem.structural, count)
    mode = maximize(errors_of, start, scales, tolerance=0.02, iterations=30)
    sd = np.sqrt(np.diag(posterior.covariance))
    proper = np.sqrt(np.diag(np.linalg.inv(mode.precision)))[:count]
    with np.errstate(all="ignore"):
        moved, widened = np.abs(mode.standard[:count] - mean) / sd, proper / sd
    # Where the record says little, the mode's curvature says little about the posterior.
    doubtful = (moved > MOVED_SDS) | ((widened > WIDENED) & ((proper < 0.5) | (widened > 3)))
    findings = load_model_findings(problem, mean, posterior.covariance)
    if not doubtful.any():
        return findings
    names = listed([problem.names[i] for i in np.flatnonzero(doubtful)])
    message = (
        f"The filter has not settled on {names}: a fit to the whole record moves an estimate by "
        f"{np.nanmax(moved):.2g} sd, and makes an interval {widened.max():.2g} times as wide. "
        f"{remedy}"
    )
    return [Finding("filter_not_converged", message), *findings]
