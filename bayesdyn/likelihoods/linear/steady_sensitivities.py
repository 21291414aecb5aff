"""The sensitivities of a steady-state filter's innovations to the parameters.

One Riccati solution serves every parameter. The covariance's sensitivity solves a Lyapunov equation
(Gupta and Mehra, 1974), and the innovations' are then the outputs of a constant linear filter.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.linear.kalman import Matrices, recur
from bayesdyn.kernels.linear.tangents import tangents
from bayesdyn.likelihoods.linear.riccati import gain_at, lyapunov, riccati_step
from bayesdyn.likelihoods.linear.steady_filter import SteadyFilter, filter_step


class Changes(NamedTuple):
    """How the innovations differ under each of some nearby models."""

    innovations: np.ndarray  # (models, samples * sensors), in their sd
    log_sds: np.ndarray  # (models, sensors)
    absorbed: float  # the largest share, in any direction, that the first state took


def steady_changes(run: SteadyFilter, models: Matrices, stride: int = 1) -> Changes:
    """Return the changes under the later of some `models`, at one sample in each `stride`."""
    stepped = riccati_step(models, run.gain.covariance, run.gain.gain)
    gains = gain_at(models, run.gain.covariance + lyapunov(run.squares, stepped - stepped[0]))
    maps, size = filter_step(models, gains, run.live, run.segments.used), int(run.live.sum())
    precisions = np.diagonal(gains.whitener, axis1=1, axis2=2)
    maps[:, size:] *= (precisions[0] / precisions)[..., None]
    maps, rows = _strided(maps, size, stride), run.segments.count // stride
    inputs = run.segments.inputs[: rows * stride].reshape(rows, -1)
    pushes = inputs[:-1] @ maps[0, :size, size:].T
    states = recur(maps[0, :size, :size].copy(), pushes, run.first[run.live])
    step, count = maps[0, :, :size].T.copy(), len(maps) - 1
    changes = (maps[1:] - maps[0]).reshape(-1, maps.shape[2]).T.copy()
    outputs = np.empty((count, rows, precisions.shape[1]))
    tangents(step, changes, np.hstack([states, inputs]), np.zeros((count, size)), outputs)
    flat = outputs.reshape(count, -1)
    absorbed = _without_first_state(run, step, flat, stride) if run.is_shifted else 0.0
    return Changes(flat, precisions[0] / precisions[1:] - 1, absorbed)


def _strided(maps: np.ndarray, size: int, stride: int) -> np.ndarray:
    """Make each map's step cover `stride` samples, and give the innovations of the first."""
    closed_loop, reach = maps[:, :size, :size], maps[:, :size, size:]
    moved = maps[:, :size]
    for _ in range(stride - 1):
        moved = np.concatenate([closed_loop @ moved, reach], axis=2)
    later = ((0, 0), (0, 0), (0, moved.shape[2] - maps.shape[2]))
    return np.concatenate([moved, np.pad(maps[:, size:], later)], axis=1)


def _without_first_state(
    run: SteadyFilter, step: np.ndarray, changes: np.ndarray, stride: int
) -> float:
    """Take from the changes what an uncertain first state could mimic; return the largest share.

    Their Gram matrix is then the information with that state integrated out.
    """
    values, shifts = run.spectrum
    wide, (size, width) = values > 1e-3, step.shape
    if not wide.any():
        return 0.0
    rows = min(math.ceil(run.memory / stride), changes.shape[1] // (width - size))
    roots = np.ascontiguousarray((shifts[run.live][:, wide] / np.sqrt(values[wide])).T)
    decays = np.empty((len(roots), rows, width - size))
    tangents(step, np.zeros((1, len(roots) * width)), np.zeros((rows, 1)), roots, decays)
    decays = decays.reshape(len(roots), -1)
    values, axes = np.linalg.eigh(stride * decays @ decays.T)
    early, grown = changes[:, : decays.shape[1]], np.sqrt(1 + values.clip(0.0))
    overlap = early @ decays.T @ axes
    sizes = np.sqrt(np.einsum("ij,ij->i", changes, changes)).clip(1e-150)
    taken, whole = overlap / grown / sizes[:, None], changes @ changes.T / np.outer(sizes, sizes)
    shares = stride * taken.T @ np.linalg.solve(whole + 1e-9 * np.eye(len(whole)), taken)
    early -= (stride * overlap / (grown * (1 + grown))) @ axes.T @ decays
    return float(np.linalg.eigvalsh(shares)[-1])
