"""A fit as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayesdyn.estimation.posterior import Posterior, Sampled, thinned
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.base import log_densities
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.results.bands import joined, over_time
from bayesdyn.results.prediction import require_load_scales

SAMPLE = ("chain", "draw")
PRIOR_DRAWS = 500  # as PyMC's prior predictive takes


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
    sensors = list(problem.model.sensors)
    groups = {
        "posterior": _parameters(problem, standard),
        "prior": _parameters(problem, prior),
        "observed_data": joined([r[[n for n in sensors if n in r]] for r in problem.data.records]),
        "constant_data": joined(
            [r.drop_vars(sensors, errors="ignore") for r in problem.data.records]
        ),
    }
    if isinstance(posterior, Sampled) and posterior.statistics:
        kept = thinned(posterior.draws.shape[1], draws)
        statistics = posterior.statistics.items()
        groups["sample_stats"] = xr.Dataset({n: (SAMPLE, v[:, kept]) for n, v in statistics})
    if predictive or log_likelihood:
        require_load_scales(problem.model, problem.unknowns.names, "Leave out these groups")
        times = problem.data.times
        numbers = 4 * standard[..., :1].size * sum(map(len, times)) * len(sensors)
        require_memory(numbers, "A value for each draw and reading", "Pass a smaller draws=.")
        errors, sds = _innovations(problem, standard)
        if log_likelihood:
            groups["log_likelihood"] = over_time(
                sensors, times, map(log_densities, errors, sds), SAMPLE
            )
        if predictive:
            parts = zip(problem.data.tracks, errors, sds, strict=True)
            replicas = [t.readings - e + s * rng.standard_normal(s.shape) for t, e, s in parts]
            groups["posterior_predictive"] = over_time(sensors, times, replicas, SAMPLE)
            p = problem.unknowns.values(prior[0].T)
            levels = np.array([problem.noise(q) for q in p.T])[None, :, None]
            runs = [y + levels * rng.standard_normal(y.shape) for y in problem.prior_runs(p, rng)]
            groups["prior_predictive"] = over_time(sensors, times, runs, SAMPLE)
    return {
        name: data.assign_coords({d: np.arange(data.sizes[d]) for d in SAMPLE if d in data.sizes})
        for name, data in (groups | extras).items()
        if data.data_vars
    }


def _parameters(problem: Problem, standard: np.ndarray) -> xr.Dataset:
    values = problem.unknowns.values(np.moveaxis(standard, -1, 0))
    return xr.Dataset(
        {name: (SAMPLE, v) for name, v in zip(problem.unknowns.names, values, strict=True)}
    )


def _innovations(problem: Problem, standard: np.ndarray) -> tuple[list, list]:
    columns = np.concatenate(standard).T
    likelihood, errors, sds = problem.likelihood_of(columns), [], []
    for part, x in zip(likelihood.parts, likelihood.starts(columns), strict=True):
        e, s = part.many_innovations(problem.unknowns.values(columns), x)
        errors.append(e.reshape(*standard.shape[:2], *e.shape[1:]))
        sds.append(s.reshape(errors[-1].shape))
    return errors, sds
