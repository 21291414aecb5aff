"""A fit as ArviZ's groups."""

import numpy as np
import xarray as xr

from bayesdyn.estimation.posterior import Sampled, thinned
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.base import log_densities
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.results.bands import joined, over_time
from bayesdyn.results.fit import Fit
from bayesdyn.results.prediction import require_load_scales

SAMPLE = ("chain", "draw")
PRIOR_DRAWS = 500


def arviz_groups(
    fit: Fit, predictive: bool, log_likelihood: bool, draws: int | None, seed: int
) -> dict[str, xr.Dataset]:
    """Return the groups by name; see `Fit.to_arviz`."""
    problem, rng = fit.problem, np.random.default_rng(seed)
    standard = fit.posterior.chains(draws, rng)
    prior = rng.standard_normal((1, draws or PRIOR_DRAWS, len(problem.priors)))
    sensors = list(fit.model.sensors)
    groups = {
        "posterior": _parameters(problem, standard),
        "prior": _parameters(problem, prior),
        "observed_data": joined([r[[n for n in sensors if n in r]] for r in problem.records]),
        "constant_data": joined([r.drop_vars(sensors, errors="ignore") for r in problem.records]),
    }
    if isinstance(fit.posterior, Sampled) and fit.posterior.statistics:
        kept = thinned(fit.posterior.draws.shape[1], draws)
        statistics = fit.posterior.statistics.items()
        groups["sample_stats"] = xr.Dataset({n: (SAMPLE, v[:, kept]) for n, v in statistics})
    if predictive or log_likelihood:
        require_load_scales(fit.model, problem.names, "Leave out these groups")
        times = [record["time"].values for record in problem.records]
        numbers = 4 * standard[..., :1].size * sum(map(len, times)) * len(sensors)
        require_memory(numbers, "A value for each draw and reading", "Pass a smaller draws=.")
        errors, sds = _innovations(problem, standard)
        if log_likelihood:
            groups["log_likelihood"] = over_time(
                sensors, times, map(log_densities, errors, sds), SAMPLE
            )
        if predictive:
            parts = zip(problem.tracks, errors, sds, strict=True)
            replicas = [t.readings - e + s * rng.standard_normal(s.shape) for t, e, s in parts]
            groups["posterior_predictive"] = over_time(sensors, times, replicas, SAMPLE)
            runs = problem.prior_runs(prior[0].T, rng)
            groups["prior_predictive"] = over_time(sensors, times, runs, SAMPLE)
    return {
        name: data.assign_coords({d: np.arange(data.sizes[d]) for d in SAMPLE if d in data.sizes})
        for name, data in (groups | fit.extras).items()
        if data.data_vars
    }


def _parameters(problem: Problem, standard: np.ndarray) -> xr.Dataset:
    values = problem.values(np.moveaxis(standard, -1, 0))
    return xr.Dataset({name: (SAMPLE, v) for name, v in zip(problem.names, values, strict=True)})


def _innovations(problem: Problem, standard: np.ndarray) -> tuple[list, list]:
    columns = np.concatenate(standard).T
    # A filter's posterior leaves out the initial state, which must then be integrated out.
    complete = len(columns) == problem.size
    likelihoods = problem.likelihoods if complete else problem.marginal_likelihoods
    errors, sds = [], []
    for likelihood, x in zip(likelihoods, problem.starts(columns), strict=True):
        e, s = likelihood.many_innovations(problem.values(columns), x)
        errors.append(e.reshape(*standard.shape[:2], *e.shape[1:]))
        sds.append(s.reshape(errors[-1].shape))
    return errors, sds
