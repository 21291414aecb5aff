"""Search for the posterior's mode, and measure its curvature.

A vibration likelihood has a false optimum wherever a frequency is off by whole cycles over the
record. A filter, or a fit to a growing window, meets the cycles one at a time instead.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.map_estimate import (
    _rival_findings,
    _start_findings,
)
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import DivergenceError, MethodError, listed
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.optimiser import Trails, climb, climb_by_windows
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.estimation.whiteness import is_white, standard_errors
from bayesdyn.likelihoods.building import MOVING_ODDS, without_guessed_rest
from bayesdyn.likelihoods.filtering import Keep, default_rule
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.bands import over_time

MOST_STARTS = 12
LARGEST_FILTER = 60  # states and parameters, past which a filter is too dear a way to start


@dataclass(frozen=True, eq=False)
class Mode:
    """The best optimum found, on the problem with its substeps checked there."""

    problem: Problem
    optimum: Optimum
    findings: list[Finding]

    @property
    def root(self) -> np.ndarray:
        """A lower triangular matrix that turns standard normals into the Laplace posterior."""
        flipped = np.linalg.cholesky(self.optimum.precision[::-1, ::-1])[::-1, ::-1]
        return np.tril(np.linalg.inv(flipped).T)


def find_mode(problem: Problem, starts: int | None, seed: int | None, progress: Progress) -> Mode:
    """Climb from several starts. By default, stop once the best is confirmed."""
    require_noise(problem)
    found: list[Optimum] = []
    trails: Trails = []
    rng, limit = np.random.default_rng(seed), starts or (MOST_STARTS if problem.structural else 1)
    for number in progress.over(range(limit), "searching for the mode"):
        optimum = _climb_from(problem, number, rng, trails)
        if math.isfinite(optimum.log_density):
            found = sorted([*found, optimum], key=lambda item: -item.log_density)
        if starts is None and found and _is_confirmed(problem, found, number + 1):
            break
    if not found:
        raise _divergence(problem)
    best, findings = found[0], _rival_findings(problem, found)
    problem, best = _free_initial_states(problem, best)
    for _ in range(4):
        best = climb(problem, best.standard)
        finer, error = problem.refined(best.standard)
        if finer is problem:
            break
        problem = finer
    if not best.converged:
        message = (
            "The search for the mode stopped before it had converged, so the estimates may be off. "
            "Narrow the priors, or fix parameters that this test cannot determine."
        )
        findings.append(Finding("mode_not_converged", message))
    findings += [*_start_findings(problem, best), *integration_findings(error)]
    return Mode(problem, _with_curvature(problem, best), findings)


def require_noise(problem: Problem) -> None:
    """Refuse exact sensors where nothing else could absorb a misfit."""
    levels = problem.noise(problem.values(np.zeros(len(problem.priors))))
    exact = [name for name, level in zip(problem.model.sensors, levels, strict=True) if level == 0]
    if exact and not problem.loads:
        raise MethodError(
            f"With noise=0 on {listed(exact)} and no unknown load, the likelihood has no density. "
            "State a small noise, leave it out to have it estimated, or use bd.UKF()."
        )


def _climb_from(problem: Problem, number: int, rng: np.random.Generator, trails: Trails) -> Optimum:
    """Use growing windows and a filter by turns: from the median, then from prior draws."""
    count, start = problem.structural, np.zeros(problem.size)
    if number > 1:
        start[:count] = rng.standard_normal(count)
    if number % 2 and problem.filter_size <= LARGEST_FILTER:
        start[:count] = _filtered(problem, start, rng if number > 1 else None)
    return climb_by_windows(problem, start, 1 / 8 if number % 2 else 0.0, trails)


def _filtered(problem: Problem, start: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """Return the end of a filter pass that distrusts its sensors, so as not to lock on early."""
    count = problem.structural
    joint = JointFilter(problem, default_rule(count + len(problem.system.states)))
    share, prepared = 0.15 if rng is None else 10 ** rng.uniform(-1.5, 0), []
    for index, track in enumerate(problem.tracks):
        samples, initial = joint.prepare(index, problem.values(start))
        doubt = np.diag(np.nan_to_num(share * amplitudes(track.readings)) ** 2)
        prepared.append((samples._replace(sensor_noise=samples.sensor_noise + doubt), initial))
    run = joint.run(start, Keep.NOTHING, prepared=prepared, start=(start[:count], np.eye(count)))
    return run.mean.clip(-6, 6)


def _is_confirmed(problem: Problem, found: list[Optimum], tried: int) -> bool:
    """Ask little backing for a fit that leaves only white noise, and much for any other."""
    series = standard_errors(problem.innovations(found[0].standard))
    sound = all(is_white(s, len(series)) and s @ s <= 2 * len(s) for s in series)
    backing = sum(found[0].is_same(other) for other in found)
    least = 2 if problem.loads else 4
    return tried >= least and backing >= (2 if sound else least + 1)


def _free_initial_states(problem: Problem, best: Optimum) -> tuple[Problem, Optimum]:
    """Take back a guess that a record starts at rest, if the evidence is against it."""
    if not any(problem.guessed_rest):
        return problem, best
    p = problem.values(best.standard)
    freed = without_guessed_rest(problem, p)
    start = np.zeros(freed.size)
    for matrix, x in zip(freed.initial_maps, problem.starts(best.standard), strict=True):
        start += np.linalg.lstsq(matrix, x)[0] if x.any() else 0.0
    start[: len(p)] = best.standard[: len(p)]
    other = climb(freed, start, 0.05, 20)
    return (
        (freed, other) if other.log_evidence > best.log_evidence + MOVING_ODDS else (problem, best)
    )


def _with_curvature(problem: Problem, optimum: Optimum) -> Optimum:
    """Replace the expected information by the observed, from the adjoint gradient.

    Differences span one sd, and with it the corners of a hysteretic law.
    """
    root, point = Mode(problem, optimum, []).root, optimum.standard
    columns = []
    for direction in root.T:
        (a, ahead), (b, behind) = (
            problem.log_posterior_gradient(point + s * direction) for s in (0.5, -0.5)
        )
        columns.append(
            root.T @ (behind - ahead) if math.isfinite(a + b) else np.full(len(point), np.nan)
        )
    whitened = np.reshape(columns, root.shape)
    whitened = (whitened + whitened.T) / 2
    # A curved ridge makes the differences meaningless; the expected information is then safer.
    if not np.isfinite(whitened).all() or np.any(
        np.abs(np.log2(np.linalg.eigvalsh(whitened).clip(1e-9))) > 1
    ):
        return optimum
    inverse = np.linalg.inv(root)
    return replace(optimum, precision=inverse.T @ whitened @ inverse)


def _divergence(problem: Problem) -> DivergenceError:
    with np.errstate(all="ignore"):
        errors = problem.innovations(np.zeros(problem.size))
        failed = [np.isinf(e**2).any(axis=1) for e, _ in errors]
    index = int(np.argmax([rows.any() for rows in failed]))
    row, track = int(np.argmax(failed[index])), problem.tracks[index]
    predicted = (track.readings - errors[index][0])[:row]
    return DivergenceError(
        f"The model diverged from every start; at the priors' medians, at time step {row} "
        f"(t = {track.time[row]:g} s). Check the record there, and the priors' signs and units. "
        "The error's `partial` holds the predicted readings before that step.",
        row,
        over_time(list(problem.model.sensors), [track.time[:row]], [predicted]),
    )
