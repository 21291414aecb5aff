"""Repeat a pass until its linearisation has converged."""

from copy import copy
from typing import NamedTuple

import numpy as np

from bayesdyn.diagnostics.convergence import pass_changes
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.method import Method
from bayesdyn.progress import Progress
from bayesdyn.sequential.adaptive.base import Sweep, Sweeper
from bayesdyn.sequential.partial_fits import carrying, filter_divergence

MOST_PASSES = 12
# A pass that moves each parameter by fewer sd, and changes its sd by a smaller share, is the last.
SETTLED_SDS = 0.2
SETTLED_WIDTH = 0.1
DOUBT = 0.15  # the noise added in a first pass that others will follow, as a share of the signal
MEMORY_STEP = 2.5
SHORTEST_MEMORY = 5  # samples


class Outcome(NamedTuple):
    """The `last` pass, whether it changed next to nothing, and the one that best saw the noise."""

    last: Sweep
    settled: bool
    passes: int
    likeliest: Sweep | None = None


def run_passes(
    sweeper: Sweeper, passes: int | None, choose_memory: bool, progress: Progress, log: list[str]
) -> Outcome:
    """Filter until the linearisation has settled, or for a number of passes."""
    scouting = passes is None and sweeper.count and sweeper.tracking.adaptive
    first = (_doubting(sweeper) if scouting else sweeper).sweep(None, progress)
    log += ["A first pass with inflated sensor noise gave the others a start."] * bool(scouting)
    outcome = _settle(sweeper, first, passes, progress, log)
    if not choose_memory or outcome.last.run.failure:
        return outcome
    likeliest = _likeliest_memory(sweeper, outcome.last, progress)
    # A mean that lags biases the parameters, and one that hurries only widens their intervals.
    memory = max(_memory(likeliest) / MEMORY_STEP, SHORTEST_MEMORY)
    cautious = _remembering(memory, sweeper, outcome.last, progress)
    if cautious.run.failure:
        return outcome
    sweeper.tracking = cautious.tracking
    log.append(f"A search of the evidence set mean_forgetting to {1 - 1 / memory:.4g}.")
    last = _settle(sweeper, cautious, passes, progress, log)
    return last._replace(likeliest=likeliest, passes=outcome.passes + last.passes)


def _doubting(sweeper: Sweeper) -> Sweeper:
    """Return a sweeper that distrusts its sensors, which keeps it from locking on early."""
    scout, readings = copy(sweeper), sweeper.problem.data.readings
    with np.errstate(over="ignore"):
        scout.doubts = np.nan_to_num(DOUBT * amplitudes(readings), posinf=0.0)
    return scout


def _settle(
    sweeper: Sweeper, first: Sweep, passes: int | None, progress: Progress, log: list[str]
) -> Outcome:
    sweep, settled, made = first, not sweeper.count, 1
    for _ in progress.over(range((passes or MOST_PASSES) - 1), "passes"):
        if sweep.run.failure or (settled and passes is None):
            break
        again = sweeper.sweep(sweep, progress)
        if again.run.failure:
            log.append(f"Pass {made + 1} diverged, so the one before it was kept.")
            return Outcome(sweep, False, made)
        moved, widened = pass_changes(sweep.run, again.run)
        sweep, made = again, made + 1
        settled = bool(np.all((moved < SETTLED_SDS) & (abs(widened - 1) < SETTLED_WIDTH)))
    return Outcome(sweep, settled, made)


def _memory(sweep: Sweep) -> float:
    return 1 / (1 - sweep.tracking.mean_forgetting)


def _likeliest_memory(sweeper: Sweeper, sweep: Sweep, progress: Progress) -> Sweep:
    """Lengthen or shorten the mean's memory while the evidence grows, on one linearisation."""
    best, longest = sweep, max(map(len, sweeper.problem.data.tracks))
    for factor in (MEMORY_STEP, 1 / MEMORY_STEP):
        while SHORTEST_MEMORY <= factor * _memory(best) <= MEMORY_STEP * longest:
            trial = _remembering(factor * _memory(best), sweeper, sweep, progress)
            if trial.run.failure or trial.log_evidence <= best.log_evidence:
                break
            best = trial
        if best is not sweep:
            break
    return best


def _remembering(memory: float, sweeper: Sweeper, earlier: Sweep, progress: Progress) -> Sweep:
    """Make a pass in which the error's mean remembers this many samples."""
    trial = copy(sweeper)
    trial.tracking = sweeper.tracking._replace(mean_forgetting=1 - 1 / memory)
    return trial.sweep(earlier, progress)


def pass_divergence(method: Method, sweeper: Sweeper, sweep: Sweep) -> DivergenceError:
    """Describe a pass that failed, with a fit of the samples before it."""
    assert sweep.run.failure is not None
    problem, (index, row) = sweeper.problem, sweep.run.failure
    error = sweep.cause or filter_divergence(method, problem, index, row)
    if row < 2:
        return error
    return carrying(
        error, sweeper.fit(method, sweep, problem.changed(data=problem.data.until(index, row)))
    )
