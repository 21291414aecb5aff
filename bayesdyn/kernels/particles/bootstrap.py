"""The bootstrap particle filter: Tatsis et al., Algorithm 2."""

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import clear
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.particles import weights
from bayesdyn.kernels.particles.sampling import fill_normal, open_stream
from bayesdyn.kernels.particles.weights import Cloud, Log, Setup, TileSums


@inner
def advance_states(setup: Setup, cloud: Cloud, t: int, drive: np.ndarray) -> None:
    """Step a tile's states without noise; at the start of a record, set them to zero."""
    x = cloud.values[t, setup.unknowns :]
    if drive[0] > 0.0:
        advance(setup.step, x, cloud.p[t], drive, setup.max_step)
    for i in range(len(x)):
        if drive[0] == 0.0 or setup.carry[i] == 0.0:
            clear(x[i])


@kernel
def move_points(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    roots: np.ndarray,  # (particles or 1, s, s): of Q; or empty
    drive: np.ndarray,
    readings: np.ndarray,  # (m,)
    tick: int,  # the sample's number, which selects its random numbers
    stepping: bool,
    first: int,
    last: int,
) -> None:
    """Draw some tiles from the model's transition, if `stepping`, and weigh them by a sample."""
    lanes, shock = cloud.values.shape[2], np.empty(len(setup.carry))
    for t in range(first, last):
        x = cloud.values[t, setup.unknowns :]
        if stepping:
            advance_states(setup, cloud, t, drive)
        for j in range(lanes if stepping and len(roots) else 0):
            root = roots[min(t * lanes + j, len(roots) - 1)]
            fill_normal(open_stream(setup.seed, tick, t * lanes + j), shock)
            for i in range(len(shock)):
                for m in range(i + 1):
                    x[i, j] += shock[m] * root[m, i]
        apply(setup.measure, x, cloud.p[t], drive, cloud.errors[t])
        clear(cloud.gains[t])
        weights.add_log_likelihood(setup, cloud, t, readings, cloud.errors[t])
        for i in range(len(readings)):
            variances, noise = cloud.inflation[t, i], cloud.levels[t, i]
            for j in range(lanes):
                variances[j] = noise[j] * noise[j]
        weights.reweight(setup, cloud, sums, t)


@kernel
def run_points(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    roots: np.ndarray,  # as in `move_points`
    drive: np.ndarray,
    readings: np.ndarray,  # (T, m)
    tick: int,
    log: Log,
    min_ess: float,
    start: int,
    stop: int,
) -> tuple[int, float]:
    """Filter until the ESS falls below `min_ess`; return the last row filtered, and its ESS."""
    k, ess = start, 0.0
    # Typed, since constants would compile `move_points` a second time.
    stepping, tiles = np.bool_(True), (np.int64(0), len(cloud.values))
    for k in range(start, stop):
        now = tick + k - start
        move_points(setup, cloud, sums, roots, drive[k], readings[k], now, stepping, *tiles)
        ess = weights.settle(cloud, sums, log, k)
        if not ess > min_ess:
            break
    return k, ess
