"""ArviZ's groups for a fit to modes, in which each measured mode is one observation."""

from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.likelihoods.record import log_densities

DIMS = ("chain", "draw", "mode")


def modal_groups(
    problem: Any,
    standard: np.ndarray,
    prior: np.ndarray,
    predictive: bool,
    log_likelihood: bool,
    rng: np.random.Generator,
) -> dict[str, xr.Dataset]:
    """Return the groups of the data, and any for draws, each (chains, draws, size).

    A mode's log-likelihood, under the name ``frequency``, includes its shape and its damping.
    """
    records = problem.data.records
    frequency = np.concatenate([record["frequency"].values for record in records])
    tests = np.repeat(np.arange(len(records)), [record.sizes["mode"] for record in records])
    coords = {"mode": np.arange(len(frequency)) + 1}
    groups = {
        "observed_data": xr.Dataset({"frequency": ("mode", frequency)}, coords),
        "constant_data": xr.Dataset({"test": ("mode", tests)}, coords),
    }
    if predictive or log_likelihood:
        densities, replicas = _by_mode(problem, standard, rng)
        drawn = {"log_likelihood": densities} if log_likelihood else {}
        if predictive:
            drawn["posterior_predictive"] = frequency * replicas
            drawn["prior_predictive"] = frequency * _by_mode(problem, prior, rng)[1]
        groups |= {name: xr.Dataset({"frequency": (DIMS, v)}, coords) for name, v in drawn.items()}
    return groups


def _by_mode(problem: Any, draws: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Return each mode's log density, and a replica of its frequency over the measured one."""
    densities, replicas = [], []
    for own, drawn in by_record(problem, Sampled(draws)):
        likelihood: Any = own.likelihood
        residuals, sds = likelihood.many_innovations(drawn.pooled)  # type: ignore[union-attr]
        starts = np.cumsum([0, *(len(part.frequency) for part in likelihood.parts)])
        modes = np.concatenate(
            [p.modes + s for p, s in zip(likelihood.parts, starts, strict=False)]
        )
        densities.append(log_densities(residuals, sds) @ np.equal.outer(modes, range(starts[-1])))
        replicas.append(np.exp(rng.normal(-residuals, sds)[:, likelihood.kinds == 0]))
    return [np.hstack(parts).reshape(*draws.shape[:2], -1) for parts in (densities, replicas)]
