"""Search for the MAP estimate from several starts.

A vibration likelihood has a false optimum wherever a frequency is off by whole cycles over the
record. A filter, or a fit to a growing window, meets the cycles one at a time instead.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.curvature import with_curvature
from bayesdyn.estimation.folds import across_a_fold
from bayesdyn.estimation.map_starts import (
    Start,
    later_starts,
    search_from,
)
from bayesdyn.estimation.method import require_noise
from bayesdyn.estimation.modal_search import start_from_modes
from bayesdyn.estimation.optimiser import Visited, local_map, map_by_windows, record_parts
from bayesdyn.estimation.retries import with_rest_retested, with_step_control
from bayesdyn.estimation.scoring import Optimum, score
from bayesdyn.estimation.whiteness import coloured_sensors, is_white, normalized_innovations
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.progress import Progress

MOST_STARTS = 12  # past this, a posterior needs SMC and not more starts
RIVAL_ODDS = math.log(100)  # a second optimum matters unless it is this much less probable
ROUGH = 0.3  # an error, as a share of the signal, at which a fit may be a false optimum


@dataclass(frozen=True, eq=False)
class MapEstimate:
    """The best optimum, on the problem with its substeps checked there, and its `rivals`."""

    problem: Problem
    optimum: Optimum
    rivals: Sequence[Optimum] = ()
    integration_error: float = 0.0
    log: Sequence[str] = ()
    innovations: Moments | None = None


def find_map(
    problem: Problem, starts: int | None, seed: int | None, progress: Progress
) -> MapEstimate:
    """Search from several starts. By default, stop once the best is confirmed."""
    require_density(problem)
    limit = starts or (MOST_STARTS if problem.unknowns.structural else 1)
    found, tried = _searched(problem, limit, starts is None, np.random.default_rng(seed), progress)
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
    known = innovations if best is polished else problem.likelihood.innovations(best.standard)
    refit, at_rest = partial(_moving, problem, best, known), ((problem, best), best.log_evidence)
    problem, best = with_rest_retested(problem, best.standard, at_rest, refit, log)

    def attempt(finer: Problem) -> tuple[Problem, np.ndarray]:
        nonlocal best
        if not (finer is searched and best is polished):
            best = local_map(finer, best.standard)
        return finer, best.standard

    final, error = with_step_control(problem, attempt, log, stepped=False)
    if best is not polished:
        innovations = final.likelihood.innovations(best.standard)
    return MapEstimate(final, with_curvature(final, best), rivals, error, log, innovations)


def _searched(
    problem: Problem, limit: int, may_stop: bool, rng: np.random.Generator, progress: Progress
) -> tuple[list[Optimum], int]:
    """Return the optima from up to `limit` starts, the best first, and the number of starts."""
    is_sound = cache(lambda optimum: _is_sound(problem.likelihood.innovations(optimum.standard)))
    found: list[Optimum] = []
    visited: Visited = []
    count, least = problem.unknowns.structural, 2 if problem.has_unknown_loads else 4
    starts, ample = iter([Start(np.zeros(count))]), least
    for number in progress.over(range(limit), "searching for the MAP estimate"):
        optimum = search_from(problem, next(starts), visited)
        if math.isfinite(optimum.log_density):
            found = sorted([*found, optimum], key=lambda item: -item.log_density)
        if number == 0 and limit > 1:
            can_be_easy = may_stop and optimum.converged and not problem.has_unknown_loads
            is_easy = can_be_easy and is_sound(optimum)
            starts, least = later_starts(count, rng, is_easy), least - is_easy
        # Little backing confirms a fit that leaves only white noise. Any other needs much.
        if may_stop and found and number + 1 >= least:
            backing = sum(found[0].is_same(other) for other in found)
            if backing > ample or (backing >= 2 and is_sound(found[0])):
                break
    return found, number + 1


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


def _is_sound(innovations: Moments) -> bool:
    """Tell whether innovations are white noise, of about the size that was expected."""
    series = normalized_innovations(innovations)
    return all(is_white(s, len(series)) and s @ s <= 2 * len(s) for s in series)


def _moving(
    problem: Problem, best: Optimum, innovations: Moments, freed: Problem, log: list[str]
) -> tuple[tuple[Problem, Optimum], float]:
    """Carry an optimum over to the problem with a moving start, and maximise there."""
    start, count = np.zeros(freed.likelihood.size), len(problem.unknowns)
    states = problem.likelihood.starts(best.standard)
    for matrix, x in zip(freed.likelihood.initial_maps, states, strict=True):
        start += np.linalg.lstsq(matrix, x)[0] if x.any() else 0.0
    start[:count] = best.standard[:count]
    if _is_sound(innovations):
        # The score test. Near a sound fit, the gain that a step promises is about all there is.
        found = score(record_parts(freed), start, freed.likelihood.increment)
        unmoved = Optimum(start, best.log_density, found.information, True)
        with suppress(np.linalg.LinAlgError):
            twice_the_gain = found.gradient @ np.linalg.solve(found.information, found.gradient)
            if unmoved.log_evidence + twice_the_gain < best.log_evidence - RIVAL_ODDS:
                return (freed, unmoved), unmoved.log_evidence
    other = local_map(freed, start, 0.05, 20)
    return (freed, other), other.log_evidence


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
