"""Search for the MAP estimate from several starts, and measure the curvature there.

A vibration likelihood has a false optimum wherever a frequency is off by whole cycles over the
record. A filter, or a fit to a growing window, meets the cycles one at a time instead.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics.scales import amplitudes, onset
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.folds import across_a_fold
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.method import require_noise
from bayesdyn.estimation.modal_search import start_from_modes
from bayesdyn.estimation.optimiser import Visited, informed, local_map, map_by_windows, record_parts
from bayesdyn.estimation.retries import with_rest_retested, with_step_control
from bayesdyn.estimation.scoring import Optimum, score
from bayesdyn.estimation.whiteness import coloured_sensors, is_white, normalized_innovations
from bayesdyn.likelihoods.filtering import Keep, default_rule
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.progress import Progress

MOST_STARTS = 12  # past this, a posterior needs SMC and not more starts
RIVAL_ODDS = math.log(100)  # a second optimum matters unless it is this much less probable
ROUGH = 0.3  # an error, as a share of the signal, at which a fit may be a false optimum
DIRECTIONS = 8  # along which the curvature is measured at a time
FILTER_SAMPLES = 4000  # or 20 periods, which place a mode within its own bandwidth
LARGEST_FILTER = 60  # states and parameters, past which a filter is too slow a way to start


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The best optimum, on the problem with its substeps checked there, and its `rivals`."""

    problem: Problem
    optimum: Optimum
    rivals: Sequence[Optimum] = ()
    integration_error: float = 0.0
    log: Sequence[str] = ()
    innovations: Moments | None = None

    @property
    def root(self) -> np.ndarray:
        """A lower triangular matrix that turns standard normals into the Laplace posterior."""
        flipped = np.linalg.cholesky(self.optimum.precision[::-1, ::-1])[::-1, ::-1]
        return np.tril(np.linalg.inv(flipped).T)


def find_map(
    problem: Problem, starts: int | None, seed: int | None, progress: Progress
) -> MapEstimate:
    """Search from several starts. By default, stop once the best is confirmed."""
    require_density(problem)
    found: list[Optimum] = []
    visited: Visited = []
    rng, limit = (
        np.random.default_rng(seed),
        starts or (MOST_STARTS if problem.unknowns.structural else 1),
    )
    tried, is_easy, drawn = 0, False, np.zeros(problem.unknowns.structural)
    for number in progress.over(range(limit), "searching for the MAP estimate"):
        # After a sound first fit, only a rival is sought. That needs prior draws, and no filter.
        if is_easy and number == 1:
            continue
        filters = number % 2 == 1 and not (is_easy and number == 3)
        if number > 1:  # in antithetic pairs, so that both sides of any divide are tried
            drawn = -drawn if number % 2 else rng.standard_normal(len(drawn))
        optimum = _search_from(problem, drawn, rng if number > 1 else None, visited, filters)
        tried += 1
        if math.isfinite(optimum.log_density):
            found = sorted([*found, optimum], key=lambda item: -item.log_density)
        if starts is None and found:
            if number == 0 and limit > 1 and not problem.has_unknown_loads:
                is_easy = optimum.converged and _is_sound(problem, optimum)
            if _is_confirmed(problem, found, number + 1):
                break
    if not found:
        raise _divergence(problem)
    log = [f"The optimiser searched for the MAP estimate from {tried} of {limit} starts."]
    polished = found[0] = local_map(problem, found[0].standard)
    searched, innovations = problem, problem.likelihood.innovations(polished.standard)
    if starts is None and _is_doubtful(problem, innovations):
        found = _with_start_from_modes(problem, found, log)
    if starts is None and (twin := across_a_fold(problem, found[0])):
        log.append("The posterior was skewed as near a second optimum, so one was sought there.")
        if not found[0].is_same(twin) and math.isfinite(twin.log_density):
            found = sorted([*found, twin], key=lambda item: -item.log_density)
    best, rivals = found[0], _rivals(problem, found)
    refit, at_rest = partial(_moving, problem, best), ((problem, best), best.log_evidence)
    problem, best = with_rest_retested(problem, best.standard, at_rest, refit, log)

    def attempt(finer: Problem) -> tuple[Problem, np.ndarray]:
        nonlocal best
        if not (finer is searched and best is polished):
            best = local_map(finer, best.standard)
        return finer, best.standard

    final, error = with_step_control(problem, attempt, log, stepped=False)
    if best is not polished:
        innovations = final.likelihood.innovations(best.standard)
    return MapEstimate(final, _with_curvature(final, best), rivals, error, log, innovations)


def _is_doubtful(problem: Problem, innovations: Moments) -> bool:
    """Tell whether so much is left unexplained that an optimum may be a false one."""
    if not (isinstance(problem, ModelProblem) and problem.unknowns.structural):
        return False
    if not coloured_sensors(problem, innovations):
        return False
    errors = amplitudes(np.vstack([errors for errors, _ in innovations]))
    return problem.has_unknown_loads or bool(
        np.any(errors > ROUGH * amplitudes(problem.data.readings))
    )


def _with_start_from_modes(problem: Any, found: list[Optimum], log: list[str]) -> list[Optimum]:
    """Search once more, from the parameters that match the record's identified modes."""
    if (parameters := start_from_modes(problem)) is None:
        return found
    start = np.r_[parameters, np.zeros(problem.likelihood.size - len(parameters))]
    optimum = map_by_windows(problem, start, 1 / 8)
    gain = optimum.log_density - found[0].log_density
    if not gain > 1:
        log.append("A start from the record's identified modes found no better optimum.")
        return found
    log.append(f"A start from the record's identified modes raised the log density by {gain:.3g}.")
    return [optimum, *found]


def require_density(problem: Problem) -> None:
    """Refuse exact sensors where nothing else could absorb a misfit."""
    if not problem.has_process_noise:
        require_noise(problem, "and no unknown load, the likelihood has no density")


def _rivals(problem: Problem, found: list[Optimum]) -> list[Optimum]:
    """Return the optima that are nearly as probable as the first, and lie across a valley."""
    best, density = found[0], problem.likelihood.log_posterior
    return [
        other
        for other in found[1:]
        if other.converged
        and not best.is_same(other)
        and other.log_evidence >= best.log_evidence - RIVAL_ODDS
        and density((best.standard + other.standard) / 2) < other.log_density - 1
    ]


def _search_from(
    problem: Problem,
    parameters: np.ndarray,
    rng: np.random.Generator | None,
    visited: Visited,
    filters: bool,
) -> Optimum:
    """Search by growing windows from the structure's parameters, perhaps after a filter."""
    count, start = len(parameters), np.zeros(problem.likelihood.size)
    start[:count] = parameters
    if (
        filters
        and isinstance(problem, ModelProblem)
        and count + len(problem.system.states) <= LARGEST_FILTER
    ):
        start[:count] = _filtered(problem, start, rng)
    # On the shortest windows the prior would pull every draw to one place.
    return map_by_windows(problem, start, 1 / 8 if filters or rng else 0.0, visited)


def _filtered(
    problem: ModelProblem, start: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the end of a filter pass that distrusts its sensors, so as not to lock on early."""
    count, rows = problem.unknowns.structural, int(max(FILTER_SAMPLES, 20 * problem.period(start)))
    if problem.has_unknown_loads and max(map(len, problem.data.tracks)) > rows:
        # The likelihood then forgets the phase, so a start need not be the whole record's best.
        rows += max(onset(track.readings) for track in problem.data.tracks)
        problem = problem.changed(data=problem.data.head(rows))
    joint = JointFilter(problem, default_rule(count + len(problem.system.states)))
    share, prepared = 0.15 if rng is None else 10 ** rng.uniform(-1.5, 0), []
    for index, track in enumerate(problem.data.tracks):
        samples, initial = joint.prepare(index, problem.unknowns.values(start))
        inflation = np.diag(np.nan_to_num(share * amplitudes(track.readings)) ** 2)
        prepared.append((samples._replace(sensor_noise=samples.sensor_noise + inflation), initial))
    run = joint.run(start, Keep.NOTHING, prepared=prepared, start=(start[:count], np.eye(count)))
    return run.mean.clip(-6, 6)


def _is_confirmed(problem: Problem, found: list[Optimum], tried: int) -> bool:
    """Ask little backing for a fit that leaves only white noise, and much for any other."""
    backing = sum(found[0].is_same(other) for other in found)
    least = 2 if problem.has_unknown_loads else 4
    return tried >= least and (backing > least or (backing >= 2 and _is_sound(problem, found[0])))


def _is_sound(problem: Problem, optimum: Optimum) -> bool:
    """Tell whether an optimum leaves only white noise, of about the size that it expects."""
    series = normalized_innovations(problem.likelihood.innovations(optimum.standard))
    return all(is_white(s, len(series)) and s @ s <= 2 * len(s) for s in series)


def _moving(
    problem: Problem, best: Optimum, freed: Problem, log: list[str]
) -> tuple[tuple[Problem, Optimum], float]:
    """Carry an optimum over to the problem with a moving start, and maximise there."""
    start, count = np.zeros(freed.likelihood.size), len(problem.unknowns)
    states = problem.likelihood.starts(best.standard)
    for matrix, x in zip(freed.likelihood.initial_maps, states, strict=True):
        start += np.linalg.lstsq(matrix, x)[0] if x.any() else 0.0
    start[:count] = best.standard[:count]
    if _is_sound(problem, best):
        # The score test. Near a sound fit, the gain that a step promises is about all there is.
        found = score(record_parts(freed), start, freed.likelihood.increment)
        unmoved = Optimum(start, best.log_density, found.information, True)
        with suppress(np.linalg.LinAlgError):
            twice_the_gain = found.gradient @ np.linalg.solve(found.information, found.gradient)
            if unmoved.log_evidence + twice_the_gain < best.log_evidence - RIVAL_ODDS:
                return (freed, unmoved), unmoved.log_evidence
    other = local_map(freed, start, 0.05, 20)
    return (freed, other), other.log_evidence


def _with_curvature(problem: Problem, optimum: Optimum) -> Optimum:
    """Replace the expected information by the observed, from the adjoint gradient.

    Differences span one sd, and with it the corners of a hysteretic law. A curved ridge makes them
    meaningless, and the expected information is then safer. The widest directions go first, since
    they show a ridge soonest, and no later ones could mend it.
    """
    root, point = MapEstimate(problem, optimum).root, optimum.standard[:, None]
    order, whitened = np.argsort(-np.linalg.norm(root, axis=0)), np.empty_like(root)
    for done in range(DIRECTIONS, len(order) + DIRECTIONS, DIRECTIONS):
        own = order[done - DIRECTIONS : done]
        columns = point + np.hstack([root[:, own], -root[:, own]]) / 2
        values, gradients = zip(*problem.likelihood.log_posterior_gradients(columns), strict=True)
        ahead, behind = np.split(np.array(gradients), 2)
        whitened[own] = (behind - ahead) @ root
        known = whitened[np.ix_(order[:done], order[:done])]
        if not np.isfinite(sum(values) + known.sum()):
            return informed(problem, optimum)
        if np.any(np.abs(np.log2(np.linalg.eigvalsh(known + known.T).clip(1e-9) / 2)) > 1):
            return informed(problem, optimum)
    inverse = np.linalg.inv(root)
    return replace(optimum, precision=inverse.T @ (whitened + whitened.T) @ inverse / 2)


def _divergence(problem: Problem) -> DivergenceError:
    with np.errstate(all="ignore"):
        innovations = problem.likelihood.innovations(np.zeros(problem.likelihood.size))
        failed = [np.isinf(e**2).any(axis=1) for e, _ in innovations]
    index = int(np.argmax([rows.any() for rows in failed]))
    row, track = int(np.argmax(failed[index])), problem.data.tracks[index]
    named = zip(
        problem.model.sensors, (track.readings - innovations[index][0])[:row].T, strict=True
    )
    return DivergenceError(
        f"The model diverged from every start; at the priors' medians, at time step {row} "
        f"(t = {track.time[row]:g} s). Check the record there, and the priors' signs and units. "
        "The error's `partial` holds the predicted readings before that step.",
        row,
        xr.Dataset({n: ("time", v) for n, v in named}, {"time": track.time[:row]}),
    )
