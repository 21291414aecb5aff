"""Check that an estimate does not rest on a filter's approximations."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import listed
from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.estimation.scoring import maximize
from bayesdyn.kernels.memory import fits_in_memory
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.sigma_point import SigmaPointLikelihood

# A second look may move a parameter this many sd, or widen it this many times, without a finding.
MOVED_SDS = 1.5
WIDENED = 1.6
WIDER = 1.45  # the second opinion's points lie this many times further out
PROBE_SDS = 2.0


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
