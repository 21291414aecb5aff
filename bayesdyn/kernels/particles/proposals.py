"""Draw particles from sigma-point proposals, with the whole weight of Tatsis et al., Eq. 29."""

import math

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import cholesky, copy, whiten
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.particles import gaussians, weights
from bayesdyn.kernels.particles.bootstrap import advance_states
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.gaussians import Workspace
from bayesdyn.kernels.particles.sampling import fill_normal, open_stream
from bayesdyn.kernels.particles.weights import Cloud, Setup, TileSums, refresh_tile, reweight
from bayesdyn.kernels.vectors import dot


@kernel
def move_guided(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    transitions: Transitions,
    drive: np.ndarray,
    readings: np.ndarray,  # (m,)
    tick: int,
    work: Workspace,
    first: int,
    last: int,
) -> None:
    """Draw each particle's process noise given the new readings; cf. their Algorithm 4."""
    lanes, draw = cloud.values.shape[2], np.empty(len(work.mean))
    for t in range(first, last):
        x, y = cloud.values[t, setup.unknowns :], cloud.work[t, : len(readings)]
        advance_states(setup, cloud, t, drive)
        for j in range(lanes):
            index = t * lanes + j
            root = transitions.roots[min(index, len(transitions.roots) - 1)]
            gaussians.load_particle(setup, cloud, t, j, work)
            gaussians.predict_readings(setup, transitions, index, drive, root, work)
            gaussians.record_innovations(cloud, t, j, readings, work)
            log_det = gaussians.propose(setup, cloud, t, j, work)
            fill_normal(open_stream(setup.seed, tick, index), draw)
            cloud.gains[t, j] = log_det + gaussians.place(draw, root, work, x, j)
        apply(setup.measure, x, cloud.p[t], drive, y)
        weights.add_log_likelihood(setup, cloud, t, readings, y)
        reweight(setup, cloud, sums, t)


@kernel
def move_components(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    transitions: Transitions,
    drive: np.ndarray,
    readings: np.ndarray,  # (m,)
    tick: int,
    work: Workspace,
    means: np.ndarray,  # (tiles, n)
    roots: np.ndarray,  # (tiles, n, n)
    noises: np.ndarray,  # (tiles, 2): the sensor noise's mean and sd, in units of the stated noise
    first: int,
    last: int,
) -> None:
    """Filter a mixture's components (their Algorithm 5), and fill a tile with draws from each.

    Draws come in antithetic pairs with an exact covariance, for otherwise the refitted parameters
    would wander a little at every sample.
    """
    (size, lanes), channels = cloud.values.shape[1:], len(readings)
    draws, draw = np.empty((size, lanes // 2)), np.empty(size)
    square, centre = np.empty((2, size, size)), np.int64(0)  # the lane that holds the mean
    for t in range(first, last):
        values, root, y = cloud.values[t], roots[t], cloud.work[t, :channels]
        copy(means[t], work.mean)
        for i in range(size):
            values[i, 0] = work.mean[i]
        refresh_tile(setup, cloud, t)
        gaussians.predict(setup, transitions, t, drive, root, work)
        gaussians.predict_readings(setup, transitions, t, drive, root, work)
        for i in range(channels):
            work.expected[i] += noises[t, 0] * cloud.levels[t, i, 0]
            cloud.levels[t, i, 0] *= noises[t, 1]
        gaussians.record_innovations(cloud, t, centre, readings, work)
        log_det = gaussians.propose(setup, cloud, t, centre, work)
        for i in range(size):
            fill_normal(open_stream(setup.seed, tick, t * size + i), draws[i])
            for m in range(i + 1):
                square[0, m, i] = square[0, i, m] = dot(draws[i], draws[m]) / (lanes // 2)
        cholesky(square[0], square[1])
        whiten(square[1], draws)
        for j in range(lanes):
            for i in range(size):
                draw[i] = draws[i, j // 2] * (1 - 2 * (j % 2))
            cloud.gains[t, j] = log_det + gaussians.place(draw, root, work, values, j)
        refresh_tile(setup, cloud, t)
        apply(setup.measure, values[setup.unknowns :], cloud.p[t], drive, y)
        levels, logarithm = cloud.levels[t], math.log(noises[t, 1])
        for i in range(channels):
            for j in range(lanes):
                cloud.errors[t, i, j] = cloud.errors[t, i, 0]
                cloud.inflation[t, i, j] = cloud.inflation[t, i, 0]
                y[i, j] += noises[t, 0] * levels[i, j]
                levels[channels + i, j] /= noises[t, 1]
                levels[2 * channels + i, j] += logarithm
        weights.add_log_likelihood(setup, cloud, t, readings, y)
        reweight(setup, cloud, sums, t)
