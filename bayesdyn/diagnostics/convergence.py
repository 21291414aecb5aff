"""Check that an estimate does not rest on a filter's approximations."""

from dataclasses import replace
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import listed
from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.estimation.scoring import Part, maximize, score
from bayesdyn.kernels.memory import fits_in_memory
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import with_innermost

# A second look may move a parameter by this many sd, or widen its interval this many times. Either
# leaves a 95 % interval covering about 70 to 80 %.
MOVED_SDS = 1.5
WIDENED = 1.6
WIDER = 1.45  # the second opinion's sigma points lie this many times further out: at 2.5 sd
PROBE_SDS = 2.0  # the edge of the 95 % interval


def convergence_findings(
    problem: Problem,
    look: str,
    moved: np.ndarray,
    widened: Any,
    remedy: str,
    most: float = MOVED_SDS,
) -> list[Finding]:
    """Report the parameters that a second `look` has `moved` by over `most` sd, or `widened`."""
    doubtful = np.flatnonzero((moved > most) | (widened > WIDENED))
    if not doubtful.size:
        return []
    change = (
        f"moves an estimate by {np.nanmax(moved):.2g} sd"
        if np.isfinite(moved).any()
        else "diverges"
    )
    if np.max(widened) > WIDENED:
        change += f", and makes an interval {np.max(widened):.2g} times as wide"
    names = listed([problem.unknowns.names[i] for i in doubtful])
    message = f"The filter has not converged on {names}: {look} {change}. {remedy}"
    return [Finding("filter_not_converged", message)]


def pass_changes(before: Pass, after: Pass) -> tuple[np.ndarray, np.ndarray]:
    """Return how many sd a further pass moves each parameter, and the ratio of their sds."""
    sd, new_sd = (np.sqrt(np.diag(run.covariance)) for run in (before, after))
    if after.failure:
        return sd * np.inf, sd * 0
    return np.abs(after.mean - before.mean) / sd, new_sd / sd


def pass_findings(problem: Problem, before: Pass, after: Pass, remedy: str = "") -> list[Finding]:
    """Report the parameters that a further pass changes."""
    remedy = (
        remedy
        or "Its intervals are too narrow. Use more passes, such as passes=5, or bd.Laplace()."
    )
    return convergence_findings(problem, "one more pass", *pass_changes(before, after), remedy)


def joint_filter_findings(
    joint: JointFilter, run: Pass, standard: np.ndarray, nominal: GaussianPath | None
) -> list[Finding]:
    """Run one more pass, about the smoothed path, and report the parameters that it changes."""
    if not joint.count:
        return []
    if not fits_in_memory(joint.filter.footprint(joint.problem.data.samples, Keep.ALL)):
        message = "The record is too long to check the filter by a second pass. Check a part of it."
        return [Finding("filter_unchecked", message)]
    if nominal is None:
        first = joint.run(standard, Keep.ALL)
        nominal = None if first.failure else joint.smooth(first)
    return pass_findings(joint.problem, run, joint.run(standard, Keep.NOTHING, nominal))


def likelihood_findings(
    problem: Problem, posterior: Posterior, remedy: str, search: bool, dof: float | None = None
) -> list[Finding]:
    """Report the parameters that the whole record's likelihood puts elsewhere.

    A filter cannot see its own small errors add up. With `search` the optimiser goes from the
    estimate to the nearest MAP estimate; without, the score at the estimate says how far that is.
    `dof` is that of Student-t noise.
    """
    count, mean, likelihood = len(problem.unknowns), posterior.mean, problem.likelihood
    if not count:
        return []

    def innovations_of(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        innovations, sds = likelihood.first_order.many_innovations(columns)
        if dof:  # The Gaussian density of these is the Student-t density of the true ones.
            innovations = (
                np.sign(innovations)
                * sds
                * np.sqrt((dof + 1) * np.log1p((innovations / sds) ** 2 / dof))
            )
        return innovations, sds

    start = np.r_[mean, np.zeros(likelihood.size - count)]
    sd = np.sqrt(np.diag(posterior.covariance))
    parts = [
        Part(innovations_of, np.arange(len(start)), problem.heavy_readings(problem.data.readings))
    ]
    with np.errstate(all="ignore"):
        if search:
            best = maximize(parts, start, slice(problem.unknowns.structural, count), 0.02, 30)
            shift, covariance = best.standard - start, best.posterior.covariance
        else:
            found = score(parts, start, likelihood.increment)
            covariance = np.linalg.inv(found.information)
            shift = np.nan_to_num(covariance @ found.gradient, nan=np.inf)
        proper = np.sqrt(np.diag(covariance))[:count]
        # Where the record says little, the curvature says little about the posterior.
        widened = np.where((proper < 0.5) | (proper > 3 * sd), proper / sd, 1.0)
        moved = np.abs(shift[:count]) / sd
    return convergence_findings(problem, "a fit to the whole record", moved, widened, remedy)


def approximation_findings(problem: Any, posterior: Posterior) -> list[Finding]:
    """Report the parameters that other sigma points would move.

    Where the state's spread straddles a corner of a law, no one rule is right, and they disagree.
    """
    if not problem.has_process_noise or problem.system.is_linear:
        return []
    usual = problem.likelihood

    def spread(part: Any) -> Any:
        return replace(part, rule=part.rule._replace(reach=WIDER * part.rule.reach))

    wider = replace(usual, parts=tuple(with_innermost(part, spread) for part in usual.parts))

    def change(standard: np.ndarray) -> float:
        return wider.value(standard) - usual.value(standard)

    mean, covariance = posterior.mean, posterior.covariance
    with np.errstate(all="ignore"):
        centre, moved = change(mean), []
        for i, name in enumerate(problem.unknowns.names):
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
