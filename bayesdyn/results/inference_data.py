"""A fit as ArviZ's groups."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.errors import MethodError
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.posterior import Posterior, Sampled, thinned
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.modal.problem import ModalRecords
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import log_densities
from bayesdyn.likelihoods.varying import VaryingProblem
from bayesdyn.results.bands import joined, over_time
from bayesdyn.results.modal_groups import modal_groups
from bayesdyn.results.prediction import require_load_scales

SAMPLE = ("chain", "draw")
PRIOR_DRAWS = 500  # as PyMC's prior predictive takes
_TIE = 1e-9  # in a log density: far above its rounding, and far below anything that matters


def arviz_groups(
    problem: Problem,
    posterior: Posterior,
    extras: dict[str, xr.Dataset],
    predictive: bool = False,
    log_likelihood: bool = False,
    draws: int | None = None,
    seed: int = 0,
) -> dict[str, xr.Dataset]:
    """Return the groups by name; see `Fit.to_arviz`."""
    rng = np.random.default_rng(seed)
    standard = posterior.chains(draws, rng)
    prior = rng.standard_normal((1, draws or PRIOR_DRAWS, len(problem.unknowns)))
    if isinstance(problem, VaryingProblem):
        prior = problem.from_prior(prior[0].T).T[None]
    sensors, records = list(problem.model.sensors), problem.data.records
    groups = {"posterior": _parameters(problem, standard), "prior": _parameters(problem, prior)}
    if isinstance(problem.data, ModalRecords):
        groups |= modal_groups(problem, standard, prior, predictive, log_likelihood, rng)
        predictive = log_likelihood = False
    else:
        groups["observed_data"] = joined([r[[n for n in sensors if n in r]] for r in records])
        groups["constant_data"] = joined([r.drop_vars(sensors, errors="ignore") for r in records])
    if isinstance(posterior, Sampled) and posterior.statistics:
        kept = thinned(posterior.draws.shape[1], draws)
        statistics = posterior.statistics.items()
        groups["sample_stats"] = xr.Dataset({n: (SAMPLE, v[:, kept]) for n, v in statistics})
    if predictive and problem.data.band:
        raise MethodError(
            "A fit to a band has no replicas of the whole readings. Use fit.predict(record)."
        )
    if predictive or log_likelihood:
        require_load_scales(problem.model, problem.unknowns.names, "Leave out these groups")
        times = problem.data.times
        numbers = 4 * standard[..., :1].size * sum(map(len, times)) * len(sensors)
        require_memory(numbers, "A value for each draw and reading", "Pass a smaller draws=.")
        parts = by_record(problem, Sampled(standard))
        predicted = [r for own, drawn in parts for r in _predicted(own, drawn, predictive, rng)]
        shape = (*standard.shape[:2], -1, len(sensors))
        if log_likelihood:
            densities = (_untied(density).reshape(shape) for density, _ in predicted)
            groups["log_likelihood"] = _without_gaps(over_time(sensors, times, densities, SAMPLE))
        if predictive:
            replicas = (replica.reshape(shape) for _, replica in predicted)
            groups["posterior_predictive"] = over_time(sensors, times, replicas, SAMPLE)
            runs = problem.prior_runs(problem.unknowns.values(prior[0].T), rng)
            groups["prior_predictive"] = over_time(sensors, times, (y[None] for y in runs), SAMPLE)
    if isinstance(problem, VaryingProblem):
        covariates = {name: ("record", values) for name, values in problem.covariates.items()}
        groups["constant_data"] = groups["constant_data"].assign(covariates)
    return {
        name: data.assign_coords({d: np.arange(data.sizes[d]) for d in SAMPLE if d in data.sizes})
        for name, data in (groups | extras).items()
        if data.data_vars
    }


def _parameters(problem: Problem, standard: np.ndarray) -> xr.Dataset:
    values = problem.unknowns.values(np.moveaxis(standard, -1, 0))
    named = {name: (SAMPLE, v) for name, v in zip(problem.unknowns.names, values, strict=True)}
    if not isinstance(problem, VaryingProblem):
        return xr.Dataset(named)
    variables: dict = dict(list(named.items())[: problem.own[0, 0]])
    for name, positions in zip(problem.varying, problem.own.T, strict=True):
        variables[f"{name}.record"] = ((*SAMPLE, "record"), np.moveaxis(values[positions], 0, -1))
    return xr.Dataset(variables, {"record": np.arange(len(problem.own))})


def _predicted(
    problem: Problem, drawn: Any, replicate: bool, rng: np.random.Generator
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield each record's log densities and, if asked, replicas of its readings, by draw."""
    columns = drawn.pooled
    likelihood, p = problem.likelihood_of(columns), problem.unknowns.values(columns)
    for part, x in zip(likelihood.parts, likelihood.starts(columns), strict=True):
        innovations, sds = part.many_innovations(p, x)
        readings, replicas = part.track.readings, None
        if replicate and problem.heavy_tailed.any():
            # Gaussian equivalents do not give the response back, so it is run, or else smoothed.
            observer = problem.observer(problem.model.sensors)
            true = [part.observe(observer, p[:, [i]], x[:, [i]])[0] for i in range(p.shape[1])]
            replicas = problem.noisy(np.array(true) + 0 * readings, p, rng)
        if replicate:
            gaussian = readings - innovations + sds * rng.standard_normal(sds.shape)
            replicas = (
                gaussian if replicas is None else np.where(problem.heavy_tailed, replicas, gaussian)
            )
        is_read = (sds > 0).any(axis=0)
        yield np.where(is_read, log_densities(innovations, sds), np.nan), replicas


def _untied(densities: np.ndarray) -> np.ndarray:
    """Spread a reading's log density if all draws share it, as they do while a structure rests.

    ArviZ 1 refuses to fit a Pareto tail to equal values.
    """
    ramp = np.linspace(-_TIE / 2, _TIE / 2, len(densities))[:, None, None]
    return densities + ramp * (np.ptp(densities, axis=0) < _TIE)


def _without_gaps(densities: xr.Dataset) -> xr.Dataset:
    """Keep only the readings that exist, since ArviZ counts every entry as an observation.

    A sensor that has gaps of its own gets a dimension of its own, such as ``a_reading``.
    """
    densities, kept = densities.dropna("time", how="all"), {}
    for name, values in densities.items():
        is_read = values.notnull().any(SAMPLE)
        if is_read.all():
            kept[name] = values
        elif is_read.any():
            along, places = f"{name}_reading", np.nonzero(is_read.values)
            chosen = {d: xr.Variable(along, at) for d, at in zip(is_read.dims, places, strict=True)}
            own = values.isel(chosen).rename({d: f"{name}_{d}" for d in chosen})
            kept[name] = own.assign_coords({along: np.arange(own.sizes[along])})
    return xr.Dataset(kept)
