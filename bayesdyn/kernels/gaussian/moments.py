"""Propagate a Gaussian through a model's step or sensors, by sigma points or by the Jacobian.

The Gaussian is over the parameters, in their standard normal space, and then the state: n = q + s.
The result is a mean and a `spread`, (outputs, 2n + 1), which holds the central first differences D
along the n rows of the Cholesky factor, the n second differences E, and the shift d of the mean.
The unscented transform's covariance is then ``D @ D.T + E @ E.T + centre * outer(d, d)``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, advance_adjoint, apply, call
from bayesdyn.kernels.dense import cholesky, clear, copy, pack_start, whiten
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_dots, add_rows, differences, fill


class Functions(NamedTuple):
    """Handles of a model's functions; 0 for one that the run will not call."""

    step: int
    measure: int
    prior: int = 0
    step_pullback: int = 0
    measure_pullback: int = 0
    prior_pullback: int = 0


class Rule(NamedTuple):
    """Where the sigma points lie, and how they are weighted."""

    reach: float  # their distance from the mean, in sd; 0 asks for the Jacobian instead
    centre: float  # beta - alpha**2 in the scaled unscented transform; -1 in the cubature rule


class Lanes(NamedTuple):
    """Scratch arrays for one Gaussian's sigma points, one on each lane."""

    standard: np.ndarray  # (q, lanes): the unknown parameters, in the standard normal space
    p: np.ndarray  # (parameters, lanes): all of them, in the user's units
    x: np.ndarray  # (s, lanes)
    y: np.ndarray  # (m, lanes)
    x_weights: np.ndarray  # (s, lanes): a gradient by x
    p_weights: np.ndarray  # (parameters, lanes): a gradient by p
    substates: np.ndarray  # (substeps, s, lanes): the state before each Runge-Kutta step


@inner
def _sigma_points(
    mean: np.ndarray, root: np.ndarray, reach: float, first: int, out: np.ndarray
) -> None:
    size = len(mean) if reach > 0.0 else 0
    for i in range(len(out)):
        centre, row, moving = mean[first + i], out[i], min(first + i + 1, size)
        fill(row, centre)
        for j in range(moving):
            offset = reach * root[j, first + i]
            row[j], row[size + j] = centre + offset, centre - offset


@inner
def place_parameters(
    prior: int, mean: np.ndarray, root: np.ndarray, reach: float, lanes: Lanes
) -> None:
    """Put the parameters' sigma points in the lanes, in the user's units."""
    if len(lanes.standard):
        _sigma_points(mean, root, reach, 0, lanes.standard)
        apply(prior, lanes.standard, lanes.p, mean, lanes.p)


@inner
def place_states(mean: np.ndarray, root: np.ndarray, reach: float, lanes: Lanes) -> None:
    """Put the state's sigma points in the lanes."""
    _sigma_points(mean, root, reach, len(lanes.standard), lanes.x)


@inner
def gather(images: np.ndarray, reach: float, mean: np.ndarray, spread: np.ndarray) -> None:
    """Turn transformed sigma points, (outputs, lanes), into a mean and a spread."""
    size, half = spread.shape[1] // 2, 0.5 / reach
    for i in range(len(spread)):
        row, out, centre, total = images[i], spread[i], images[i, 2 * size], 0.0
        differences(out, out[size:], centre, half, row[size:], row[:size])
        for j in range(size):
            total += out[size + j]
        out[2 * size] = total / reach
        mean[i] = centre + spread[i, 2 * size]


@inner
def spread_covariance(spread: np.ndarray, first: int, centre: float, out: np.ndarray) -> None:
    """Write the covariance that a spread holds from column `first` on."""
    last = spread.shape[1] - 1
    clear(out)
    for i in range(len(spread)):
        add_dots(out[i, : i + 1], 1.0, spread[:, first:], spread[i, first:last])
    for i in range(len(spread)):
        shift = centre * spread[i, last]
        for j in range(i + 1):
            out[i, j] = out[j, i] = out[i, j] + shift * spread[j, last]


@inner
def _linearize(
    functions: Functions,
    stepping: bool,
    drive: np.ndarray,
    max_step: float,
    lanes: Lanes,
    mean: np.ndarray,  # (outputs,), written
    spread: np.ndarray,  # (outputs, 2n + 1), written
) -> None:
    """Write the value and the Jacobian, by running the adjoint of one output on each lane."""
    count, unknowns = lanes.x.shape[1], len(lanes.standard)
    clear(lanes.p_weights)
    if stepping:
        copy(lanes.x, lanes.substates[0])
        advance(functions.step, lanes.x, lanes.p, drive, max_step)
    else:
        apply(functions.measure, lanes.x, lanes.p, drive, lanes.y)
    seeds = lanes.x_weights if stepping else lanes.y
    for i in range(len(spread)):
        mean[i] = lanes.x[i, 0] if stepping else lanes.y[i, 0]
        for lane in range(count):
            seeds[i, lane] = 1.0 if lane == i else 0.0
    x_weights, p_weights, substates = lanes.x_weights, lanes.p_weights, lanes.substates
    if stepping:
        step, pullback = functions.step, functions.step_pullback
        advance_adjoint(step, pullback, substates, lanes.p, drive, max_step, x_weights, p_weights)
    else:
        pullback = functions.measure_pullback
        call(pullback, lanes.x, lanes.p, drive, seeds, x_weights, p_weights, count, 0.0, 0.0)
    if unknowns:
        pullback, standard = functions.prior_pullback, lanes.standard
        call(pullback, standard, lanes.p, drive, p_weights, p_weights, p_weights, count, 0.0, 0.0)
    clear(spread)
    for i in range(len(spread)):
        for j in range(unknowns):
            spread[i, j] = p_weights[j, i]
        for j in range(len(x_weights)):
            spread[i, unknowns + j] = x_weights[j, i]


@inner
def transform(
    functions: Functions,
    rule: Rule,
    stepping: bool,  # False for the sensors
    drive: np.ndarray,
    max_step: float,
    lanes: Lanes,
    mean: np.ndarray,  # (outputs,), written
    spread: np.ndarray,  # (outputs, 2n + 1), written; the plain Jacobian needs `recentre` next
) -> None:
    """Send the placed sigma points through the step or the sensors."""
    if rule.reach == 0.0:
        _linearize(functions, stepping, drive, max_step, lanes, mean, spread)
    elif stepping:
        advance(functions.step, lanes.x, lanes.p, drive, max_step)
        gather(lanes.x, rule.reach, mean, spread)
    else:
        apply(functions.measure, lanes.x, lanes.p, drive, lanes.y)
        gather(lanes.y, rule.reach, mean, spread)


@inner
def widen_nominal(
    smoothed: np.ndarray, offset: np.ndarray, root: np.ndarray, work: np.ndarray, out: np.ndarray
) -> None:
    """Write the nominal Cholesky factor, widened to span the filter's `root` and `offset`."""
    clear(work)
    for i in range(len(root)):
        start = pack_start(i)
        add_rows(work[i, start:], 1.0, smoothed[: i + 1, i], smoothed[:, start:])
        needed = offset[i] ** 2
        for m in range(i + 1):
            needed += root[m, i] ** 2
        # Round shares: enough for `recentre` to invert it, too little to move the sigma points.
        work[i, i] += 1e-8 * work[i, i] + 1e-14 * needed
    cholesky(work, out)


@inner
def recentre(
    nominal_root: np.ndarray,  # (n, n)
    whitened: bool,  # whether the slopes are along its rows, rather than along the axes
    offset: np.ndarray,  # (n,): the filter's mean less the nominal one
    root: np.ndarray,  # (n, n)
    work: np.ndarray,  # (n + 1, n + 1)
    mean: np.ndarray,  # (outputs,), updated
    spread: np.ndarray,  # (outputs, 2n + 1), updated
) -> None:
    """Apply the linearisation about the nominal path to the filter's own Gaussian."""
    size = len(root)
    for i in range(size):
        for j in range(size):
            work[i, j] = root[j, i]
        work[i, size] = offset[i]
    if whitened:
        whiten(nominal_root, work)
    row = work[size]
    for i in range(len(spread)):
        clear(row)
        add_rows(row, 1.0, spread[i, :size], work)
        copy(row[:size], spread[i])
        mean[i] += row[size]


@kernel
def residual_moments(
    functions: Functions,
    rule: Rule,
    lanes: Lanes,
    drive: np.ndarray,
    readings: np.ndarray,  # (T, m); a missing one adds nothing
    patterns: np.ndarray,  # (T,): which of the sums each sample joins
    means: np.ndarray,  # (T, n), smoothed
    roots: np.ndarray,  # (T, n, n), smoothed
) -> np.ndarray:
    """Sum ``E[(y - h(x)) (y - h(x)).T]`` for each pattern: Teymouri et al., Eq. 20."""
    channels, size = readings.shape[1], means.shape[1]
    sums = np.zeros((patterns.max() + 1, channels, channels))
    expected, spread = np.empty(channels), np.empty((channels, 2 * size + 1))
    covariance = np.empty((channels, channels))
    for k in range(len(drive)):
        place_parameters(functions.prior, means[k], roots[k], rule.reach, lanes)
        place_states(means[k], roots[k], rule.reach, lanes)
        apply(functions.measure, lanes.x, lanes.p, drive[k], lanes.y)
        gather(lanes.y, rule.reach, expected, spread)
        spread_covariance(spread, 0, rule.centre, covariance)
        for i in range(channels):
            for j in range(channels):
                product = (readings[k, i] - expected[i]) * (readings[k, j] - expected[j])
                if not math.isnan(product):
                    sums[patterns[k], i, j] += product + covariance[i, j]
    return sums
