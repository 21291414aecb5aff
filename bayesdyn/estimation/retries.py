"""When a method is run again: with more substeps, or from a moving start. Each retry is logged."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bayesdyn.dynamics.integration import refine, stable_substeps
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import DivergenceError
from bayesdyn.likelihoods.building import initial_covariance
from bayesdyn.likelihoods.filtering import default_rule
from bayesdyn.likelihoods.kalman import KalmanLikelihood
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import RecordLikelihood, innermost, with_innermost
from bayesdyn.likelihoods.sigma_point import SigmaPointLikelihood
from bayesdyn.likelihoods.simulation import SimulationLikelihood
from bayesdyn.likelihoods.student_t import StudentTLikelihood

Result = TypeVar("Result")
# Integration error may move the estimates by this many posterior sd, which widens an interval's
# true error by under 5 %.
INTEGRATION_SDS = 0.3
MOST_TRIES = 4  # which lets a diverging run go from 1 substep to 64
# A run that diverges is tried with four times the substeps, up to this many. The first count
# already resolves the fastest mode, so past it the step is not the cause.
MOST_RETRY_SUBSTEPS = 64
MOVING_ODDS = 2.0  # the log evidence, odds of 7 to 1, by which a moving start must beat rest


def for_stepping(problem: ModelProblem) -> ModelProblem:
    """Hold the fastest mode to half a radian a substep, where no free run has chosen the count."""
    if not (problem.system.is_linear or problem.has_process_noise):
        return problem
    least = stable_substeps(problem.system, problem.unknowns.medians, 2 * problem.data.dt)
    return problem.changed(substeps=max(problem.substeps, least))


def refined(problem: Any, standard: np.ndarray, stepped: bool = False) -> tuple[Any, float]:
    """Return the problem with substeps enough at these parameters, and the error left.

    The error is a bound, in posterior sd, on how far integration moves the estimates. A simulator
    takes its own steps, and a linear model is exact unless it is `stepped` by Runge-Kutta.
    """
    if not isinstance(problem, ModelProblem):
        return problem, 0.0
    stepped = stepped or isinstance(innermost(problem.likelihood.parts[0]), SigmaPointLikelihood)
    if problem.system.is_linear and not stepped:
        return problem, 0.0
    likelihood, seen = problem.likelihood, np.isfinite(problem.data.readings)
    # Noise-free data would otherwise ask for an endless refinement.
    floors = [1e-4 * amplitudes(track.readings) for track in problem.data.tracks]

    def run(substeps: int) -> np.ndarray:
        by_steps = partial(_by_steps, step=problem.data.dt / substeps)
        parts = tuple(with_innermost(part, by_steps) for part in likelihood.parts)
        runs = zip(replace(likelihood, parts=parts).innovations(standard), floors, strict=True)
        return np.concatenate(
            [innovations / np.fmax(sds, floor) for (innovations, sds), floor in runs]
        )[seen]

    def error(coarse: np.ndarray, fine: np.ndarray) -> float:
        distance = float(np.linalg.norm(coarse - fine))
        # Against a misfit far above the noise, so fine an integration would be idle.
        misfit = max(1.0, float(np.sqrt(np.mean(fine**2))))
        return distance / misfit / INTEGRATION_SDS if math.isfinite(distance) else math.inf

    substeps, left = refine(run, problem.substeps, error)
    finer = problem if substeps == problem.substeps else problem.changed(substeps=substeps)
    return finer, left * INTEGRATION_SDS


def _by_steps(part: Any, step: float) -> RecordLikelihood:
    """Return a likelihood by Runge-Kutta steps, even where the exponential would serve."""
    given = (part.track, part.system, part.initial, step)
    if isinstance(part, StudentTLikelihood):
        return replace(part, max_step=step, stepped=True)
    if not isinstance(part, KalmanLikelihood):
        return replace(part, max_step=step)
    if part.system.has_process_noise:
        return SigmaPointLikelihood(*given, default_rule(len(part.initial)))
    return SimulationLikelihood(*given)


def with_step_control(
    problem: Any,
    attempt: Callable[[Any], tuple[Result, np.ndarray]],
    log: list[str],
    stepped: bool = True,
) -> tuple[Result, float]:
    """Repeat an `attempt`, which gives a result and its standard vector, until the substeps serve.

    Returns the last result, and the integration error left in it, as `refined` defines that.
    """
    for left in reversed(range(MOST_TRIES)):
        try:
            result, standard = attempt(problem)
        except DivergenceError as error:
            can_help = left and stepped and isinstance(problem, ModelProblem)
            if not (can_help and 4 * problem.substeps <= MOST_RETRY_SUBSTEPS):
                if error.partial is not None and hasattr(error.partial, "stats"):
                    error.partial.stats["log"][:0] = log
                raise
            finer = problem.changed(substeps=4 * problem.substeps)
            reason = f"The run diverged at time step {error.step}"
        else:
            finer, remaining = refined(problem, standard, stepped)
            if finer is problem or not left:
                break
            reason = "The integration error was too large at the estimate"
            del result  # or two tries' covariances would be held at once
        log.append(f"{reason}, so the substeps went from {problem.substeps} to {finer.substeps}.")
        problem = finer
    return result, remaining if finer is problem else math.inf


def with_rest_retested(
    problem: Any,
    standard: np.ndarray,
    at_rest: tuple[Result, float],
    refit: Callable[[ModelProblem, list[str]], tuple[Result, float]],
    log: list[str],
) -> Result:
    """Choose by log evidence between a result `at_rest`, if that was a guess, and a moving start.

    `refit` gives a result and its evidence, given the problem with a moving start and a log.
    """
    data, p, own_log = problem.data, problem.unknowns.values(standard), list[str]()
    if not any(data.guessed_rest):
        return at_rest[0]
    initial, covariances = list(data.initial), list(data.initial_covariances)
    for i in np.flatnonzero(data.guessed_rest):
        initial[i] = "unknown"
        covariances[i] = initial_covariance(problem.system, p, data.tracks[i], "unknown")
    changes = {"initial": tuple(initial), "initial_covariances": tuple(covariances)}
    with suppress(DivergenceError):
        result, evidence = refit(problem.with_data(**changes, guessed_rest=()), own_log)
        if (gain := evidence - at_rest[1]) > MOVING_ODDS:
            log.append(f"A moving start raised the log evidence by {gain:.3g}, and replaced rest.")
            log += own_log
            return result
    log.append("A moving start was tried, and did not beat the guess of rest.")
    return at_rest[0]
