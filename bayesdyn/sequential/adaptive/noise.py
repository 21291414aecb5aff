"""The prediction error's statistics: where they start, and how they are reported."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy import optimize, special

from bayesdyn.dynamics.scales import noise_floor
from bayesdyn.estimation.posterior import TAILS
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.kernels.adaptive.noise import Belief, NoisePath, Tracking
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.results.bands import CENTRAL_95, joined
from bayesdyn.structure.priors import Prior

SEARCH_SDS = 12.0  # prior sd within which an overall level is sought; no prior has mass beyond


def initial_levels(problem: Problem) -> np.ndarray:
    """Return each sensor's stated noise, or else the most that its readings' roughness allows."""
    levels = problem.noise(problem.unknowns.medians)
    rough, model = noise_floor(problem.data.readings), problem.model
    unstated = [
        s.noise is None and f"{n}.noise" not in model.parameters for n, s in model.sensors.items()
    ]
    # Roughness also holds the response's fast part, so it is held near the prior's median.
    return np.where(np.logical_and(unstated, rough > 0), np.fmin(rough, 2 * levels), levels)


def overall_levels(problem: Problem, belief: Belief) -> Optimum:
    """Return the posterior of the unknown noise levels, as root mean squares over all samples."""
    if not problem.unknowns.scales:
        return Optimum.unfitted(np.empty(0))
    squares, counts = belief.totals
    # Nothing is known below the floor, and a level of exactly zero has no logarithm.
    sizes = np.sqrt(np.maximum(squares / np.maximum(counts, 1e-300), belief.floor))
    blank = np.zeros(len(problem.unknowns))
    usual, found = problem.noise(problem.unknowns.values(blank)), []
    for index in range(problem.unknowns.structural, len(problem.unknowns)):
        affected = problem.noise(problem.unknowns.values(np.eye(len(blank))[index])) != usual
        count = counts[affected].sum()
        mean_square = counts[affected] @ sizes[affected] ** 2 / max(count, 1e-300)
        prior = problem.unknowns.priors[problem.unknowns.names[index]]
        found.append(_level(prior, count, mean_square))
    standard, precision = np.transpose(found)
    return Optimum(standard, 0.0, np.diag(precision), True)


def _level(prior: Prior, count: float, mean_square: float) -> tuple[float, float]:
    """Return the MAP estimate and the precision of a standard variable that sets an sd."""

    def cost(z: float) -> float:
        sd = max(prior.value(z), 1e-150)
        return count * (np.log(sd) + 0.5 * mean_square / sd**2) + 0.5 * z**2

    z = optimize.minimize_scalar(cost, bounds=(-SEARCH_SDS, SEARCH_SDS), options={"xatol": 1e-8}).x
    return z, 1 + 2 * count * (prior.slope(z) / prior.value(z)) ** 2


def noise_dataset(problem: Problem, paths: Sequence[NoisePath], tracking: Tracking) -> xr.Dataset:
    """Label each record's path, and give it central 95 % bands."""
    parts, sensors = [], list(problem.model.sensors)
    for track, path in zip(problem.data.tracks, paths, strict=True):
        half = CENTRAL_95 * np.sqrt(path.mean_variances)
        sd = lower = upper = np.sqrt(np.diagonal(path.covariances, axis1=1, axis2=2))
        if tracking.adaptive:
            # Each variance is inverse-gamma. The counts soon repeat, and the quantiles are slow.
            counts, where = np.unique(path.counts.round(2).clip(1.0), return_inverse=True)
            shares = counts / 2 / special.gammaincinv(counts / 2 + 1, TAILS[::-1, None])
            lower, upper = sd * np.sqrt(shares)[:, where.reshape(sd.shape)]
        columns = {"bias": path.means, "bias_lower": path.means - half}
        columns |= {"bias_upper": path.means + half, "sd": sd, "sd_lower": lower, "sd_upper": upper}
        part = xr.Dataset(
            {name: (("time", "sensor"), values) for name, values in columns.items()},
            {"time": track.time, "sensor": sensors, "other": sensors},
        )
        parts.append(part.assign(covariance=(("time", "sensor", "other"), path.covariances)))
    used = {"forgetting": tracking.forgetting, "mean_forgetting": tracking.mean_forgetting}
    return joined(parts).assign_attrs(used if tracking.adaptive else {})
