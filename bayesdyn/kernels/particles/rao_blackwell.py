"""Move particles that each carry a Gaussian filter for the state."""

import math

import numpy as np

from bayesdyn.kernels.dense import (
    clear,
    transposed_multiply_add,
)
from bayesdyn.kernels.gaussian.filter import update
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.gaussians import (
    Workspace,
    load,
    note_errors,
    predict,
    predict_readings,
)
from bayesdyn.kernels.particles.sampling import gamma, open_stream, uniform
from bayesdyn.kernels.particles.weights import Cloud, Setup, TileSums, fold
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

PRIOR_SHARE = 0.2  # of the draws of a Student-t precision, which bounds their weights


@inner
def _draw_precision(
    counter: np.uint64, nu: float, surprise: float
) -> tuple[float, float, np.uint64]:
    """Draw the gamma variable that makes Student-t noise Gaussian, leaning towards the error.

    Returns it, the log of its prior over its proposal, and the next counter.
    """
    prior, shape, rate = nu / 2, (nu + 1) / 2, (nu + surprise) / 2
    choice, counter = uniform(counter)
    value, counter = gamma(counter, prior if choice < PRIOR_SHARE else shape)
    value /= prior if choice < PRIOR_SHARE else rate
    leaning = shape * math.log(rate * value) - rate * value - math.lgamma(shape)
    leaning -= prior * math.log(prior * value) - prior * value - math.lgamma(prior)
    return value, -np.logaddexp(math.log(PRIOR_SHARE), math.log(1 - PRIOR_SHARE) + leaning), counter


@kernel
def move_filters(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    transitions: Transitions,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    room: Workspace,
    roots: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Move each particle's own Gaussian filter on, and weigh it by its innovations."""
    lanes, size, noise, nu = cloud.values.shape[2], len(room.mean), room.noise, setup.freedom
    for t in range(first, last):
        for j in range(lanes):
            index, gain = t * lanes + j, 0.0
            root, counter = roots[index], open_stream(setup.seed, tick, index)
            load(setup, cloud, t, j, room)
            predict(setup, transitions, index, drive, root, room)
            predict_readings(setup, transitions, index, drive, root, room)
            note_errors(cloud, t, j, readings, room)
            for i in range(len(readings)):
                precision = 1.0
                if nu > 0.0 and abs(room.errors[i]) < math.inf:
                    surprise = room.errors[i] ** 2 / cloud.inflation[t, i, j]
                    precision, ratio, counter = _draw_precision(counter, nu, surprise)
                    gain += ratio
                noise[0, i, i] += cloud.levels[t, i, j] ** 2 / precision
            update(
                room.seen, noise[0], room.errors, room.sds, root, room.shift, noise[1], room.gain
            )
            for i in range(len(readings)):
                if not math.isnan(readings[i]):
                    sd = room.sds[i]
                    gain -= 0.5 * (room.errors[i] / sd) ** 2 + math.log(sd * sqrt(2 * math.pi))
            cloud.gains[t, j] = gain if dot(root, root) < math.inf else math.nan
            for i in range(size):
                cloud.values[t, setup.unknowns + i, j] = room.mean[i] + room.shift[i]
        fold(setup, cloud, sums, t)
        _add_own_covariances(cloud, t, roots[t * lanes : (t + 1) * lanes], room, sums.scatters[t])


@inner
def _add_own_covariances(
    cloud: Cloud, t: int, roots: np.ndarray, room: Workspace, scatter: np.ndarray
) -> None:
    total = room.blocks[0]
    clear(total)
    for j in range(len(roots)):
        if cloud.weights[t, j] > 0.0:
            transposed_multiply_add(roots[j], roots[j], cloud.weights[t, j], total)
        elif cloud.gains[t, j] == -math.inf:
            clear(roots[j])
    skip = len(scatter) - len(total)
    for i in range(len(total)):
        add_scaled(scatter[skip + i, skip:], 1.0, total[i])
