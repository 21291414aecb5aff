"""Repeat a pass until its linearisation stops mattering, and say if it still does."""

from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesdyn.diagnostics.convergence import MOVED_SDS, WIDENED
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import DivergenceError, listed
from bayesdyn.estimation.method import Method
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.adaptive.base import Sweep, Sweeper
from bayesdyn.sequential.partial_fits import carrying, cut_short, place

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
    likeliest: Sweep | None = None


def run_passes(
    sweeper: Sweeper, passes: int | None, choose_memory: bool, progress: Progress
) -> Outcome:
    """Filter until the linearisation has settled, or for a number of passes."""
    scouting = passes is None and sweeper.count and sweeper.tracking.adaptive
    first = (_doubting(sweeper) if scouting else sweeper).sweep(None, progress)
    outcome = _settle(sweeper, first, passes, progress)
    if not choose_memory or outcome.last.run.failure:
        return outcome
    likeliest = _likeliest_memory(sweeper, outcome.last, progress)
    # A mean that lags biases the parameters, and one that hurries only widens their intervals.
    memory = max(_memory(likeliest) / MEMORY_STEP, SHORTEST_MEMORY)
    cautious = _remembering(memory, sweeper, outcome.last, progress)
    if cautious.run.failure:
        return outcome
    sweeper.tracking = cautious.tracking
    return _settle(sweeper, cautious, passes, progress)._replace(likeliest=likeliest)


def _doubting(sweeper: Sweeper) -> Sweeper:
    """Return a sweeper that distrusts its sensors, which keeps it from locking on early."""
    scout, readings = copy(sweeper), np.vstack([t.readings for t in sweeper.problem.tracks])
    with np.errstate(over="ignore"):
        scout.doubts = np.nan_to_num(DOUBT * amplitudes(readings), posinf=0.0)
    return scout


def _settle(sweeper: Sweeper, first: Sweep, passes: int | None, progress: Progress) -> Outcome:
    sweep, settled = first, not sweeper.count
    for _ in progress.over(range((passes or MOST_PASSES) - 1), "passes"):
        if sweep.run.failure or (settled and passes is None):
            break
        again = sweeper.sweep(sweep, progress)
        if again.run.failure:
            return Outcome(sweep, False)
        moved, widened = _changes(sweep, again)
        sweep = again
        settled = bool(np.all((moved < SETTLED_SDS) & (abs(widened - 1) < SETTLED_WIDTH)))
    return Outcome(sweep, settled)


def _memory(sweep: Sweep) -> float:
    return 1 / (1 - sweep.tracking.mean_forgetting)


def _likeliest_memory(sweeper: Sweeper, sweep: Sweep, progress: Progress) -> Sweep:
    """Lengthen or shorten the mean's memory while the evidence grows, on one linearisation."""
    best, longest = sweep, max(map(len, sweeper.problem.tracks))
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


def finished(method: Method, sweeper: Sweeper, outcome: Outcome, findings: list[Finding]) -> Fit:
    """Return the passes' result as a fit whose checks will audit it, or raise if they failed."""
    if outcome.last.run.failure:
        raise _divergence(method, sweeper, outcome.last)
    fit = sweeper.fit(method, outcome.last, noise=outcome.likeliest)
    # A settled pass needs no other, so its traces can go.
    unsettled = None if outcome.settled else (sweeper, outcome.last)
    fit.findings = partial(_audit, fit, unsettled, findings)
    return fit


def _changes(before: Sweep, after: Sweep) -> tuple[np.ndarray, np.ndarray]:
    sd, new_sd = (np.sqrt(np.diag(sweep.run.covariance)) for sweep in (before, after))
    return np.abs(after.run.mean - before.run.mean) / sd, new_sd / sd


def _audit(
    fit: Fit, unsettled: tuple[Sweeper, Sweep] | None, findings: list[Finding]
) -> list[Finding]:
    posterior = fit.posterior
    return [
        *findings,
        *(_one_more_pass(*unsettled) if unsettled else ()),
        *load_model_findings(fit.problem, posterior.mean, posterior.covariance),
    ]


def _one_more_pass(sweeper: Sweeper, sweep: Sweep) -> list[Finding]:
    again = sweeper.sweep(sweep, SILENT)
    if again.run.failure:
        message = (
            f"A pass to check these estimates failed at time step {again.run.failure[1]}, so they "
            f"may be far off. {again.cause or 'Narrow the priors, or use bd.Laplace().'}"
        )
        return [Finding("filter_not_converged", message)]
    moved, widened = _changes(sweep, again)
    doubtful = np.flatnonzero((moved > MOVED_SDS) | (widened > WIDENED))
    if not doubtful.size:
        return []
    message = (
        f"The filter has not settled on {listed([sweeper.problem.names[i] for i in doubtful])}: "
        f"one more pass would move an estimate by {moved.max():.1f} sd, and widen one "
        f"{widened.max():.1f} times. Its intervals are too narrow. Use more passes, priors nearer "
        "these estimates, or bd.Laplace()."
    )
    return [Finding("filter_not_converged", message)]


def _divergence(method: Method, sweeper: Sweeper, sweep: Sweep) -> DivergenceError:
    """Describe a pass that failed, with a fit of the samples before it."""
    assert sweep.run.failure is not None
    problem, (index, row) = sweeper.problem, sweep.run.failure
    error = sweep.cause or DivergenceError(
        f"AdaptiveVB diverged at {place(problem, index, row)}. Check the readings and inputs "
        "there, and that the priors allow no unstable structure; or narrow them, or use "
        "bd.Laplace().",
        row,
    )
    if row < 2:
        return error
    return carrying(error, sweeper.fit(method, sweep, cut_short(problem, index, row)))
