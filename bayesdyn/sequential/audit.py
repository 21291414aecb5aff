"""Check a filter's parameters against the likelihood of the whole record."""

import numpy as np

from bayesdyn.compiler.filtering import Keep
from bayesdyn.compiler.memory import fits_in_memory
from bayesdyn.compiler.problem import Problem
from bayesdyn.results.checks import Finding, listed
from bayesdyn.results.paths import GaussianPath
from bayesdyn.results.posterior import Posterior
from bayesdyn.sequential.identifiability import load_model_findings
from bayesdyn.sequential.joint import JointFilter, Pass
from bayesdyn.sequential.scoring import maximize

# A second look may move a parameter this many sd, or widen it this many times, without a finding.
MOVED_SDS = 1.5
WIDENED = 1.6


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


def audit_by_pass(
    joint: JointFilter,
    run: Pass,
    standard: np.ndarray,
    anchors: GaussianPath | None,
    findings: list[Finding],
) -> list[Finding]:
    """Run one more pass, and report the parameters that it would change."""
    problem = joint.problem
    findings = [*findings, *load_model_findings(problem, standard, run.covariance)]
    if not joint.count:
        return findings
    if not fits_in_memory(joint.filter.footprint(sum(map(len, problem.tracks)), Keep.ALL)):
        message = "The record is too long to check the filter by a second pass. Check a part of it."
        return [*findings, Finding("filter_unchecked", message)]
    if anchors is None:
        first = joint.run(standard, Keep.ALL)
        anchors = None if first.failure else joint.smooth(first)
    again = joint.run(standard, Keep.NOTHING, anchors)
    sd, new_sd = (np.sqrt(np.diag(item.covariance)) for item in (run, again))
    moved = np.abs(again.mean - run.mean) / sd
    doubtful = [
        n
        for n, *x in zip(problem.names, moved, new_sd / sd, strict=False)
        if x[0] > MOVED_SDS or x[1] > WIDENED
    ]
    if doubtful:
        message = (
            f"The filter has not settled on {listed(doubtful)}: one more pass would move an "
            f"estimate by {moved.max():.1f} sd, and widen one {np.max(new_sd / sd):.1f} times. Its "
            "intervals are too narrow. Use more passes, such as passes=5, or bd.Laplace()."
        )
        findings = [*findings, Finding("filter_not_converged", message)]
    return findings
