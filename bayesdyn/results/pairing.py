"""Measured modes beside those of an updated model."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.estimation.posterior import Posterior, Sampled
from bayesdyn.results.prediction import mode_statistics

DRAWS = 64  # for an sd's first two figures


def best_point(problem: Any, posterior: Posterior) -> np.ndarray:
    """Return the median, or the best of some draws if the median lies between solutions."""
    if not isinstance(posterior, Sampled):
        return posterior.mean
    median, drawn = posterior.median, posterior.representatives(DRAWS)
    points = np.column_stack([median, drawn])
    points[problem.unknowns.structural :] = median[problem.unknowns.structural :, None]
    return max(points.T, key=problem.likelihood.log_posterior)


@np.errstate(all="ignore")
def paired_modes(problem: Any, posterior: Posterior) -> Iterator[xr.Dataset]:
    """Yield each test's comparison. The fitted shapes are scaled to the measured ones."""
    likelihood, sensors = problem.likelihood, problem.data.sensors
    points = np.column_stack([best_point(problem, posterior), posterior.representatives(DRAWS)])
    found, errors = likelihood.solutions(points)
    frequencies = np.sqrt(found.squares) / (2 * np.pi)
    for part, record in zip(likelihood.parts, problem.data.records, strict=True):
        every, macs = part.pairs(found, errors), part.mac(found)[0]
        fitted, pairs = np.take_along_axis(frequencies, every, 1), every[0]
        measured = np.full(part.shapes.shape, np.nan)
        if "shape" in record:
            measured = record["shape"].reindex(sensor=sensors).values
        readings = found.readings[0][:, pairs]
        scales = np.nansum(measured * readings, 0) / np.nansum(readings**2 + 0 * measured, 0)
        macs[np.isfinite(measured).sum(0) < 2] = np.nan
        nodes = problem.eigenproblem.nodes @ (likelihood.solver.basis @ found.shapes[0][:, pairs])
        yield xr.Dataset(
            {
                "measured": ("mode", part.frequency),
                "model_mode": ("mode", pairs + 1),
                "fitted": ("mode", fitted[0]),
                "fitted_sd": ("mode", np.nanstd(fitted[1:], axis=0)),
                "error": ("mode", fitted[0] / part.frequency - 1),
                "mac": ("mode", macs[np.arange(len(pairs)), pairs]),
                "mac_matrix": (("mode", "candidate"), macs),
                "shape": (("sensor", "mode"), measured),
                "fitted_shape": (("sensor", "mode"), readings * scales),
                "node_shape": (("node", "mode"), nodes * np.nan_to_num(scales, nan=1.0)),
            },
            {"mode": np.arange(len(pairs)) + 1, "sensor": sensors, "candidate": frequencies[0]},
        )


def subspace_modes(problem: Any, posterior: Posterior, draws: int) -> xr.Dataset:
    """Summarise the modes that a large model's likelihood solves for."""
    found = problem.likelihood.solutions(posterior.representatives(draws))[0]
    shapes = problem.eigenproblem.nodes @ problem.likelihood.solver.basis @ found.shapes
    frequency, nodes = np.sqrt(found.squares) / (2 * np.pi), problem.model.layout.free_nodes
    return mode_statistics(frequency, found.damping, shapes, list(nodes))
