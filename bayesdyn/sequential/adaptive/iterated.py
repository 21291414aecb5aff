"""Repeat a pass until its linearisation has converged."""

from copy import copy
from typing import NamedTuple

import numpy as np

from bayesdyn.diagnostics.convergence import pass_changes
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.progress import Progress
from bayesdyn.sequential.adaptive.base import VariationalFilter, VariationalPass

MOST_PASSES = 12  # bounds the cost; `checks` reports passes that have not converged by then
# A pass that moves each parameter by fewer sd, and changes its sd by a smaller share, is the last.
CONVERGED_SDS = 0.2
CONVERGED_WIDTH = 0.1
# The noise added in a first pass, as a share of the signal. More guards better against locking on
# to poor values, but leaves a rougher start.
INFLATION = 0.15
MEMORY_STEP = 2.5  # between the memories tried; a finer search would cost more passes
SHORTEST_MEMORY = 5  # samples; a mean that forgets faster follows the noise itself


class Outcome(NamedTuple):
    """The `last` pass, whether the passes converged, and the pass of greatest evidence."""

    last: VariationalPass
    converged: bool
    passes: int
    likeliest: VariationalPass | None = None


def run_passes(
    estimator: VariationalFilter,
    passes: int | None,
    choose_memory: bool,
    progress: Progress,
    log: list[str],
) -> Outcome:
    """Filter until the linearisation has converged, or for a number of passes."""
    initial = copy(estimator)
    if passes is None and estimator.count and estimator.tracking.adaptive:
        with np.errstate(over="ignore"):
            sizes = amplitudes(estimator.problem.data.readings)
            initial.inflation = np.nan_to_num(INFLATION * sizes, posinf=0.0)
        log.append("A first pass with inflated sensor noise gave the others a start.")
    first = initial.run(None, progress)
    outcome = _converge(estimator, first, passes, progress, log)
    if not choose_memory or outcome.last.run.failure:
        return outcome
    likeliest = _likeliest_memory(estimator, outcome.last, progress)
    # A mean that lags biases the parameters, and a quicker one only widens their intervals.
    memory = max(_memory(likeliest) / MEMORY_STEP, SHORTEST_MEMORY)
    shorter = _pass_with_memory(memory, estimator, outcome.last, progress)
    if shorter.run.failure:
        log.append("The mean_forgetting chosen by the evidence diverged, so the default was kept.")
        return outcome
    estimator.tracking = shorter.tracking
    log.append(f"A search of the evidence set mean_forgetting to {1 - 1 / memory:.4g}.")
    last = _converge(estimator, shorter, passes, progress, log)
    return last._replace(likeliest=likeliest, passes=outcome.passes + last.passes)


def resume_passes(
    estimator: VariationalFilter, earlier: Outcome, progress: Progress, log: list[str]
) -> Outcome:
    """Converge again from where coarser steps left off, with the memory that they chose."""
    estimator.tracking = earlier.last.tracking
    log.append("The passes went on from where those with fewer substeps had ended.")
    outcome = _converge(estimator, estimator.run(earlier.last, progress), None, progress, log)
    if earlier.likeliest is None or outcome.last.run.failure:
        return outcome
    likeliest = _pass_with_memory(_memory(earlier.likeliest), estimator, outcome.last, progress)
    return outcome._replace(likeliest=None if likeliest.run.failure else likeliest)


def _converge(
    estimator: VariationalFilter,
    first: VariationalPass,
    passes: int | None,
    progress: Progress,
    log: list[str],
) -> Outcome:
    vb_pass, converged, made = first, not estimator.count, 1
    for _ in progress.over(range((passes or MOST_PASSES) - 1), "passes"):
        if vb_pass.run.failure or (converged and passes is None):
            break
        again = estimator.run(vb_pass, progress)
        if again.run.failure:
            log.append(f"Pass {made + 1} diverged, so the one before it was kept.")
            return Outcome(vb_pass, False, made)
        moved, widened = pass_changes(vb_pass.run, again.run)
        vb_pass, made = again, made + 1
        converged = bool(np.all((moved < CONVERGED_SDS) & (abs(widened - 1) < CONVERGED_WIDTH)))
    return Outcome(vb_pass, converged, made)


def _memory(vb_pass: VariationalPass) -> float:
    return 1 / (1 - vb_pass.tracking.mean_forgetting)


def _likeliest_memory(
    estimator: VariationalFilter, vb_pass: VariationalPass, progress: Progress
) -> VariationalPass:
    """Lengthen or shorten the mean's memory while the evidence grows, on one linearisation."""
    best, longest = vb_pass, max(map(len, estimator.problem.data.tracks))
    for factor in (MEMORY_STEP, 1 / MEMORY_STEP):
        while SHORTEST_MEMORY <= factor * _memory(best) <= MEMORY_STEP * longest:
            trial = _pass_with_memory(factor * _memory(best), estimator, vb_pass, progress)
            if trial.run.failure or trial.log_evidence <= best.log_evidence:
                break
            best = trial
        if best is not vb_pass:
            break
    return best


def _pass_with_memory(
    memory: float, estimator: VariationalFilter, earlier: VariationalPass, progress: Progress
) -> VariationalPass:
    """Make a pass in which the error's mean remembers this many samples."""
    trial = copy(estimator)
    trial.tracking = estimator.tracking._replace(mean_forgetting=1 - 1 / memory)
    return trial.run(earlier, progress)
