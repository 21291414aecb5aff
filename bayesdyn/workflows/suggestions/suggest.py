"""Say what to add to a model, and add it."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from bayesdyn.diagnostics.causes import SLIGHT
from bayesdyn.diagnostics.general import CONFLICT_SDS
from bayesdyn.errors import BayesdynError, DivergenceError, MethodError
from bayesdyn.estimation.map_search import require_density
from bayesdyn.estimation.method import require_count
from bayesdyn.estimation.optimiser import local_map
from bayesdyn.estimation.probes import Probes
from bayesdyn.estimation.regression import Regression
from bayesdyn.estimation.retries import refined
from bayesdyn.inference import infer
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.threads import single_threaded
from bayesdyn.workflows.suggestions.channels import (
    channel_candidates,
    noise_changes,
    wiring_candidates,
)
from bayesdyn.workflows.suggestions.laws import law_candidates
from bayesdyn.workflows.suggestions.screening import Candidate, Changed

FALSE_SUGGESTION = 0.02  # the chance that any candidate passes the score test of a right model
MOST_FITTED, FEWEST_FITTED = 8, 3
PROMISE = 0.3  # of the best score's gain, below which a candidate is not among the best few
STRONG = 3.0  # a gain in log evidence, which is odds of 20 to 1
TRIES = 3  # suggestions that `improve` tries before it stops


class Suggestion(NamedTuple):
    """A row of the table of `suggest`."""

    change: str
    where: Any
    gain: float
    model: Model
    estimates: dict[str, float]


def suggest(fit: Fit, progress: bool | None = None) -> pd.DataFrame:
    """Find the changes to a model that would explain its readings better.

    Every candidate is screened by a score test, which allows for correlated residuals and for the
    number of candidates. The best few are then fitted. Other kinds of noise are tried only if no
    change to the structure or its channels explains much.

    Parameters
    ----------
    fit : Fit
        A fit of a `Model` with constant parameters, by any method.
    progress : bool, optional
        As in `infer`.

    Returns
    -------
    pandas.DataFrame
        Best first, and empty if nothing helps. ``change`` is an element's class, or "mode",
        "gain", "bias", "delay", "reversal", "swap", "wiring" (several of those
        three), "Autoregressive", "input noise" or
        "disturbance". ``where`` is an edge's two nodes, a node, or one or more channels. ``gain``
        is in log evidence, ``model`` is the new model, and ``estimates`` has its new parameters.
    """
    rows = _suggestions(fit, Progress.of(progress), noise_last=False)
    return pd.DataFrame(rows, columns=list(Suggestion._fields)).astype({"gain": float})


def _suggestions(fit: Fit, bar: Progress, noise_last: bool) -> list[Suggestion]:
    """Return the changes that help, best first; `noise_last` is the rule of `improve`."""
    with single_threaded(), np.errstate(all="ignore"):
        plain, screened = regressions(fit)
        evidence, rows = _maximum(plain)[1], list[Suggestion]()
        for candidate in bar.over(screen(screened), "fitting the best candidates"):
            least = STRONG * candidate.score.inflation
            rows += _fitted(
                plain, candidate.change, candidate.where, candidate.build, evidence, least
            )
        enough = 0.0 if noise_last else min(SLIGHT * screened.counts.max(), screened.excess / 2)
        allowed = plain.problem.system.is_linear or not noise_last
        if allowed and not any(row.gain > enough for row in rows):
            rows += _best_noise(plain, screened, evidence, bar)
    return sorted(rows, key=lambda row: -row.gain)


def regressions(fit: Fit) -> tuple[Regression, Regression]:
    """Return the MAP estimate nearest a fit, as declared and with each sensor at its own size."""
    if not isinstance(fit, Fit):
        raise MethodError(f"suggest takes a result of bd.infer, not {type(fit).__name__}.")
    problem, mean = fit.problem, fit.posterior.mean
    if not isinstance(problem, ModelProblem) or fit.method.drifts:
        raise MethodError(
            "suggest needs a bd.Model with constant parameters, not a Simulator, a Varying prior "
            "or a drift. Fit one record with plain priors, by bd.Laplace()."
        )
    require_density(problem)
    problem = problem.with_data(aligned=False)
    plain = _maximum(Regression.started(problem, mean))[0]
    return plain, Regression.rescaled(problem, plain.point)


def _maximum(start: Regression) -> tuple[Regression, float]:
    """Return the nearest MAP estimate, with its log evidence."""
    found = local_map(start.problem, start.point, 0.05, 40)
    return Regression(start.problem, found.standard), found.log_evidence


def screen(fit: Regression) -> list[Candidate]:
    """Return the best few of the candidates that pass the score test."""
    candidates = [*channel_candidates(fit)]
    if fit.problem.model.layout.is_lumped:
        candidates += law_candidates(fit, Probes(fit))
    limit = special.chdtri(1, FALSE_SUGGESTION / max(len(candidates), 1))
    best = dict[tuple, Candidate]()
    for candidate in sorted([*candidates, *wiring_candidates(fit)], key=lambda c: -c.score.gain):
        if candidate.score.statistic > limit:
            best.setdefault(candidate.key, candidate)
    ranked = list(best.values())[:MOST_FITTED]
    return [
        c
        for i, c in enumerate(ranked)
        if i < FEWEST_FITTED or c.score.gain > PROMISE * ranked[0].score.gain
    ]


def _fitted(
    plain: Regression, change: str, where: Any, build: Any, evidence: float, least: float
) -> Iterator[Suggestion]:
    """Yield a change's row, if its fit gains enough. One that cannot be run gains nothing."""
    with suppress(BayesdynError, np.linalg.LinAlgError):
        changed: Changed = build()
        start = plain.carried(*changed)
        found, own = _maximum(Regression(refined(start.problem, start.point)[0], start.point))
        if own - evidence > least:
            unknowns, old = found.problem.unknowns, plain.problem.unknowns.names
            values = zip(unknowns.names, unknowns.values(found.point).tolist(), strict=True)
            yield Suggestion(
                change,
                where,
                own - evidence,
                changed.model,
                {n: v for n, v in values if n not in old},
            )


def _best_noise(
    plain: Regression, screened: Regression, evidence: float, bar: Progress
) -> list[Suggestion]:
    """Return the rows of the best kind of noise. Each kind mimics the others, and so helps too."""
    kinds: dict[str, list[Suggestion]] = defaultdict(list)
    for change, where, changed in bar.over(list(noise_changes(screened)), "trying other noise"):
        kinds[change] += _fitted(plain, change, where, lambda c=changed: c, evidence, STRONG)

    def total(kind: str) -> float:
        gains = [0.0, *(row.gain for row in kinds[kind])]
        return sum(gains) if kind == "Autoregressive" else max(gains)

    return kinds[max(kinds, key=total)] if kinds else []


def _conflicts(fit: Fit) -> set[str]:
    pairs = zip(fit.problem.unknowns.names, fit.posterior.mean, strict=False)
    return {name for name, z in pairs if abs(z) > CONFLICT_SDS and name in fit.model.parameters}


def improve(
    model: Model,
    record: Any,
    steps: int = 5,
    *,
    initial: str | Sequence[str] = "auto",
    band: tuple[float | None, float | None] | None = None,
    robust: str | bool = "auto",
    progress: bool | None = None,
) -> Fit:
    """Fit a model by `Laplace`, and take the best of `suggest` while it raises the evidence.

    Other kinds of noise come last, since they would hide whatever else the model lacks. A
    nonlinear model never takes them, since they would absorb its laws' errors and move them.

    Parameters
    ----------
    model : Model
    record : xarray.Dataset, pandas.DataFrame or a list of them
    steps : int
        The most changes to make.
    initial, band, robust, progress
        As in `infer`.

    Returns
    -------
    Fit
        The last fit, whose ``model`` is the improved one. ``extras["improvements"]`` has each
        step's ``change``, ``where`` and ``gain``.
    """
    require_count("steps", steps, 0)

    def fitted(model: Model) -> Any:
        return infer(model, record, initial=initial, progress=progress, robust=robust, band=band)

    fit, taken = fitted(model), list[tuple[str, str, float]]()
    while len(taken) < steps:
        for row in _suggestions(fit, Progress.of(progress), noise_last=True)[:TRIES]:
            try:
                other = fitted(row.model)
            except DivergenceError:
                fit.stats["log"].append(f"With {row.change} at {row.where} the model diverged.")
                continue
            # A change that only lets other parameters leave their priors must explain far more.
            # Its own priors were only scaled to a first estimate, so they are no such evidence.
            strained = (_conflicts(other) & fit.model.parameters.keys()) - _conflicts(fit)
            least = fit.problem.data.samples if strained else STRONG
            if (gain := other.log_evidence - fit.log_evidence) > least:
                fit, where = other, row.where if isinstance(row.where, tuple) else [row.where]
                taken.append((str(row.change), ", ".join(map(str, where)), gain))
                break
        else:
            break
    columns = {"change": str, "where": str, "gain": float}
    fit.extras["improvements"] = xr.Dataset(
        {
            name: ("step", np.array([step[i] for step in taken], kind))
            for i, (name, kind) in enumerate(columns.items())
        }
    )
    return fit
