"""Draw particles from sigma-point proposals, and weigh them in full."""

import math

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import (
    cholesky,
    copy,
    whiten,
)
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.particles.bootstrap import carry_states
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.gaussians import (
    Workspace,
    load,
    note_errors,
    place,
    predict,
    predict_readings,
    propose,
)
from bayesdyn.kernels.particles.sampling import fill_normal, open_stream
from bayesdyn.kernels.particles.weights import Cloud, Setup, TileSums, fold, refresh_tile, weigh
from bayesdyn.kernels.vectors import dot


@kernel
def move_guided(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    transitions: Transitions,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    room: Workspace,
    first: int,
    last: int,
) -> None:
    """Draw each particle's process noise given the new readings, and weigh it in full."""
    lanes, draw = cloud.values.shape[2], np.empty(len(room.mean))
    for t in range(first, last):
        x, y = cloud.values[t, setup.unknowns :], cloud.work[t, : len(readings)]
        carry_states(setup, cloud, t, drive)
        for j in range(lanes):
            index = t * lanes + j
            root = transitions.roots[min(index, len(transitions.roots) - 1)]
            load(setup, cloud, t, j, room)
            predict_readings(setup, transitions, index, drive, root, room)
            note_errors(cloud, t, j, readings, room)
            volume = propose(setup, cloud, t, j, room)
            fill_normal(open_stream(setup.seed, tick, index), draw)
            cloud.gains[t, j] = volume + place(draw, root, room, x, j)
        apply(setup.measure, x, cloud.p[t], drive, y)
        weigh(setup, cloud, t, readings, y)
        fold(setup, cloud, sums, t)


@kernel
def move_components(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    transitions: Transitions,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    room: Workspace,
    means: np.ndarray,
    roots: np.ndarray,
    noises: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Filter a mixture's components, and fill a tile with weighted draws from each.

    A row of `noises` is the mean and the sd of a tile's sensor noise, in units of the stated
    noise. Draws come in opposite pairs with an exact covariance, for otherwise the refitted
    parameters would wander a little at every sample.
    """
    (size, lanes), channels = cloud.values.shape[1:], len(readings)
    draws, draw = np.empty((size, lanes // 2)), np.empty(size)
    square, centre = np.empty((2, size, size)), np.int64(0)  # the lane that holds the mean
    for t in range(first, last):
        values, root, y = cloud.values[t], roots[t], cloud.work[t, :channels]
        copy(means[t], room.mean)
        for i in range(size):
            values[i, 0] = room.mean[i]
        refresh_tile(setup, cloud, t)
        predict(setup, transitions, t, drive, root, room)
        predict_readings(setup, transitions, t, drive, root, room)
        for i in range(channels):
            room.expected[i] += noises[t, 0] * cloud.levels[t, i, 0]
            cloud.levels[t, i, 0] *= noises[t, 1]
        note_errors(cloud, t, centre, readings, room)
        volume = propose(setup, cloud, t, centre, room)
        for i in range(size):
            fill_normal(open_stream(setup.seed, tick, t * size + i), draws[i])
            for m in range(i + 1):
                square[0, m, i] = square[0, i, m] = dot(draws[i], draws[m]) / (lanes // 2)
        cholesky(square[0], square[1])
        whiten(square[1], draws)
        for j in range(lanes):
            for i in range(size):
                draw[i] = draws[i, j // 2] * (1 - 2 * (j % 2))
            cloud.gains[t, j] = volume + place(draw, root, room, values, j)
        refresh_tile(setup, cloud, t)
        apply(setup.measure, values[setup.unknowns :], cloud.p[t], drive, y)
        levels, logarithm = cloud.levels[t], math.log(noises[t, 1])
        for i in range(channels):
            for j in range(lanes):
                cloud.errors[t, i, j], cloud.inflation[t, i, j] = (
                    cloud.errors[t, i, 0],
                    cloud.inflation[t, i, 0],
                )
                y[i, j] += noises[t, 0] * levels[i, j]
                levels[channels + i, j] /= noises[t, 1]
                levels[2 * channels + i, j] += logarithm
        weigh(setup, cloud, t, readings, y)
        fold(setup, cloud, sums, t)
