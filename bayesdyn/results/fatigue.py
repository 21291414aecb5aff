"""The posterior of a damage-equivalent range."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import rainflow

from bayesdyn.errors import MethodError
from bayesdyn.estimation.hierarchy import by_record
from bayesdyn.estimation.method import require_count
from bayesdyn.estimation.path_draws import Batch, drifting_paths, steady_paths, windowed_paths
from bayesdyn.estimation.paths import GaussianPath, WindowedPath
from bayesdyn.estimation.posterior import TAILS
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.results.changes import has_constant_parameters
from bayesdyn.results.prediction import require_load_scales
from bayesdyn.structure.quantities import is_number
from bayesdyn.structure.sensors import Sensor


def damage_sum(path: np.ndarray, slope: float) -> float:
    """Sum each rainflow range to the `slope` (ASTM E1049), with half cycles as half."""
    moving = path[np.r_[True, np.diff(path) != 0]]
    turns = np.r_[True, np.diff(np.diff(moving) > 0), True] if len(moving) > 1 else [True]
    points = moving[turns].tolist()
    if len(points) == 2:  # which the counter leaves out
        return abs(points[1] - points[0]) ** slope / 2
    return sum(count * size**slope for size, _, count, *_ in rainflow.extract_cycles(points))


def fatigue_table(
    fit: Any,
    sensors: Mapping[str, Sensor],
    slope: float,
    cycles: float | None,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    """Return the table of `Fit.fatigue`."""
    if not (is_number(slope) and slope > 0):
        raise MethodError(f"slope is that of the S-N curve, such as 3 for welds, not {slope!r}.")
    if not (cycles is None or (is_number(cycles) and cycles > 0)):
        raise MethodError(f"cycles must be a positive number, not {cycles!r}.")
    require_count("draws", draws, 16)
    rng, totals = np.random.default_rng(seed), []
    for problem, posterior in by_record(fit.problem, fit.posterior):
        sums = [
            sum(np.apply_along_axis(damage_sum, 0, paths, slope) for paths in batch)
            for batch in _batches(fit, problem, posterior, sensors, draws, rng)
        ]
        totals.append(np.hstack(sums))  # type: ignore[arg-type]
    cycles = cycles or sum(np.ptp(time) for time in fit.problem.data.times)
    ranges = (np.sum(totals, axis=0) / cycles) ** (1 / slope)
    columns = (ranges.mean(1), ranges.std(1), *np.quantile(ranges, TAILS, axis=1, method="weibull"))
    named = dict(zip(("mean", "sd", "lower", "upper"), columns, strict=True))
    return pd.DataFrame(named, pd.Index(list(sensors), name="sensor"))


def _batches(
    fit: Any, problem: Any, posterior: Any, sensors: Mapping[str, Sensor], draws: int, rng: Any
) -> Iterator[Batch]:
    method, path = getattr(fit.method, "method", fit.method), fit.path
    is_declared = fit.method.fits_declared_likelihood or (method.drifts and method.learns_drift)
    if not (isinstance(problem, ModelProblem) and is_declared) or problem.data.band:
        raise MethodError(
            "Whole paths are drawn from a bd.Model's own noise and loads, over all frequencies, "
            "and this fit has others. Use bd.Laplace(), bd.UKF() or bd.RecursiveLaplace()."
        )
    require_load_scales(problem.model, problem.unknowns.names, "State it")
    observer = problem.observer(sensors)
    if isinstance(path, WindowedPath) and not has_constant_parameters(fit):
        return windowed_paths(problem, path, observer, draws, rng)
    if isinstance(path, GaussianPath) and method.drifts:
        return drifting_paths(problem, posterior, path, method.drift, observer, draws, rng)
    return steady_paths(problem, posterior, observer, draws, rng)
