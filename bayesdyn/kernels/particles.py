"""Weigh, summarise and resample a cloud of particles, and move one of bare points.

Particles lie in *tiles*, each (rows, lanes), which generated functions take whole and which fit
in the cache. Each tile is summed alone and the sums are combined in order, so threads that share
out the tiles change no bit of the result. Spare lanes have no weight.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import cholesky, clear, copy
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.particle_random import fill_normal, open_stream, uniform
from bayesdyn.kernels.vectors import add_scaled, dot

HUGE = 1e100  # a particle past this has overflowed
FAINT = -200.0  # a log weight that counts as none, which keeps sums clear of subnormal numbers


class Setup(NamedTuple):
    """What stays the same from sample to sample; the first six are handles of functions.

    `levels` maps ``p`` to each sensor's noise, then its inverse, then its logarithm. `freedom`
    is that of Student-t noise, and 0 for Gaussian. `unknowns` counts the parameters in a particle.
    A sample's likelihood is raised to `power`, which is below 1 when it is taken in stages.
    """

    step: int
    measure: int
    prior: int
    levels: int
    exp: int
    log: int
    max_step: float
    freedom: float
    seed: int
    unknowns: int
    carry: np.ndarray
    power: float = 1.0


class Cloud(NamedTuple):
    """The particles; each array is (tiles, lanes) or (tiles, rows, lanes).

    `values` are the standard parameters and then the state. `gains` are the logarithms of what
    the latest sample multiplied the `earlier` weights by. `errors` are the readings less each
    particle's prediction, and `doubts` their variances.
    """

    values: np.ndarray
    log_weights: np.ndarray
    weights: np.ndarray
    earlier: np.ndarray
    gains: np.ndarray
    p: np.ndarray
    levels: np.ndarray
    errors: np.ndarray
    doubts: np.ndarray
    work: np.ndarray


class Tally(NamedTuple):
    """Each tile's sums. Its weights are relative to its `peaks`, the largest log weight."""

    peaks: np.ndarray
    masses: np.ndarray
    squares: np.ndarray
    overflows: np.ndarray
    errors: np.ndarray
    error_squares: np.ndarray
    means: np.ndarray
    scatters: np.ndarray


class Log(NamedTuple):
    """What the filter writes for each sample. `evidence` is the reading's log density."""

    evidence: np.ndarray
    ess: np.ndarray
    overflows: np.ndarray
    innovations: np.ndarray
    innovation_sds: np.ndarray
    means: np.ndarray
    roots: np.ndarray


@inner
def refresh_tile(setup: Setup, cloud: Cloud, t: int) -> None:
    """Work out a tile's parameters and noise levels from its standard variables."""
    values, unused = cloud.values[t], cloud.gains[t]
    if setup.unknowns:
        apply(setup.prior, values, values, unused, cloud.p[t])
    apply(setup.levels, values, cloud.p[t], unused, cloud.levels[t])


@kernel
def refresh(setup: Setup, cloud: Cloud) -> None:
    """Run `refresh_tile` on every tile."""
    for t in range(len(cloud.values)):
        refresh_tile(setup, cloud, t)


@inner
def weigh(setup: Setup, cloud: Cloud, t: int, readings: np.ndarray, y: np.ndarray) -> None:
    """Add the readings' log density to a tile's gains, and turn its predictions into errors."""
    channels, gains, levels, nu = len(readings), cloud.gains[t], cloud.levels[t], setup.freedom
    terms = cloud.work[t, -1:]
    constant = -0.5 * math.log(2 * math.pi)
    if nu > 0.0:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)
    for i in range(channels):
        reading, errors = readings[i], y[i]
        if math.isnan(reading):
            clear(errors)
            continue
        term, inverse, logs = terms[0], levels[channels + i], levels[2 * channels + i]
        for j in range(len(gains)):
            errors[j] = reading - errors[j]
            term[j] = (errors[j] * inverse[j]) ** 2
        if nu > 0.0:
            for j in range(len(gains)):
                term[j] = 1 + term[j] / nu
            apply(setup.log, terms, terms, gains, terms)
        for j in range(len(gains)):
            gains[j] += constant - logs[j] - 0.5 * (nu + 1) * term[j]


@inner
def _drop_overflows(cloud: Cloud, t: int) -> int:
    """Take the weight from a tile's particles that overflowed, and count those that had any."""
    values, errors, doubts, gains = (
        cloud.values[t],
        cloud.errors[t],
        cloud.doubts[t],
        cloud.gains[t],
    )
    if dot(values, values) + dot(errors, errors) + dot(doubts, doubts) + dot(gains, gains) < HUGE:
        return 0
    lost = 0
    for j in range(len(gains)):
        size = abs(gains[j])
        for i in range(len(values)):
            size += abs(values[i, j])
        for i in range(len(errors)):
            size += abs(errors[i, j]) + abs(doubts[i, j])
        if not size < HUGE:
            lost += cloud.log_weights[t, j] > -math.inf
            gains[j] = -math.inf
            for i in range(len(values)):
                values[i, j] = 0.0
            for i in range(len(errors)):
                errors[i, j] = doubts[i, j] = 0.0
    return lost


@inner
def fold(setup: Setup, cloud: Cloud, tally: Tally, t: int) -> None:
    """Apply a tile's gains to its weights, and sum it."""
    tally.overflows[t] = _drop_overflows(cloud, t)
    logs, weights, work = cloud.log_weights[t], cloud.weights[t], cloud.work[t]
    earlier, gains, scaled, peak = cloud.earlier[t], cloud.gains[t], work[-1], -math.inf
    for i in range(cloud.errors.shape[1]):
        errors, doubts, first, second = cloud.errors[t, i], cloud.doubts[t, i], 0.0, 0.0
        for j in range(len(logs)):
            first += weights[j] * errors[j]
            second += weights[j] * (errors[j] * errors[j] + doubts[j])
        tally.errors[t, i], tally.error_squares[t, i] = first, second
    for j in range(len(logs)):
        earlier[j] = logs[j]
        logs[j] += setup.power * gains[j]
    for j in range(len(logs)):
        peak = logs[j] if logs[j] > peak else peak
    for j in range(len(logs)):
        scaled[j] = logs[j] - peak if logs[j] - peak > FAINT else -1e3
    apply(setup.exp, work[-1:], work, gains, cloud.weights[t : t + 1])
    mass = 0.0
    for j in range(len(logs)):
        mass += weights[j]
    tally.peaks[t], tally.masses[t], tally.squares[t] = peak, mass, dot(weights, weights)
    _sum_moments(cloud.values[t], weights, mass, work, tally.means[t], tally.scatters[t])


@inner
def _sum_moments(
    values: np.ndarray,
    weights: np.ndarray,
    mass: float,
    work: np.ndarray,
    mean: np.ndarray,
    scatter: np.ndarray,
) -> None:
    weighted = work[-1]
    for i in range(len(values)):
        row, centred = values[i], work[i]
        mean[i] = centre = dot(weights, row) / mass if mass > 0.0 else 0.0
        for j in range(len(row)):
            centred[j] = row[j] - centre
        for j in range(len(row)):
            weighted[j] = weights[j] * centred[j]
        # Four sums at once share their loads, and do not wait on one another.
        for m in range(0, i + 1, 4):
            m1, m2, m3 = min(m + 1, i), min(m + 2, i), min(m + 3, i)
            a, b, c, d = work[m], work[m1], work[m2], work[m3]
            sa = sb = sc = sd = 0.0
            for j in range(len(row)):
                sa += weighted[j] * a[j]
                sb += weighted[j] * b[j]
                sc += weighted[j] * c[j]
                sd += weighted[j] * d[j]
            scatter[i, m], scatter[i, m1], scatter[i, m2], scatter[i, m3] = sa, sb, sc, sd


@kernel
def settle(cloud: Cloud, tally: Tally, log: Log, k: int) -> float:
    """Normalise the weights and write row `k` of the log. Return the ESS, 0 if none is left."""
    peak, total, squares, lost = -math.inf, 0.0, 0.0, 0.0
    for t in range(len(tally.peaks)):
        peak, lost = max(peak, tally.peaks[t]), lost + tally.overflows[t]
    if peak == -math.inf:
        return 0.0
    for t in range(len(tally.peaks)):
        total += tally.masses[t] * math.exp(tally.peaks[t] - peak)
    evidence, mean, size = peak + math.log(total), log.means[k], log.means.shape[1]
    errors, sds = log.innovations[k], log.innovation_sds[k]
    shares, covariance = np.empty(len(tally.peaks)), np.zeros((size, size))
    clear(mean)
    clear(errors)
    clear(sds)
    for t in range(len(shares)):
        relative = tally.peaks[t] - peak
        shares[t] = share = math.exp(relative) / total if relative > FAINT else 0.0
        squares += share * share * tally.squares[t]
        add_scaled(mean, share * tally.masses[t], tally.means[t])
        add_scaled(errors, 1.0, tally.errors[t])
        add_scaled(sds, 1.0, tally.error_squares[t])
        logs, weights = cloud.log_weights[t], cloud.weights[t]
        for j in range(len(logs)):
            logs[j] -= evidence
            weights[j] *= share
    for t in range(len(shares)):
        for i in range(size):
            lever = tally.masses[t] * (tally.means[t, i] - mean[i])
            for m in range(i + 1):
                between = lever * (tally.means[t, m] - mean[m])
                covariance[m, i] += shares[t] * (tally.scatters[t, i, m] + between)
    cholesky(covariance, log.roots[k])
    for i in range(len(errors)):
        sds[i] = math.sqrt(max(sds[i] - errors[i] ** 2, 1e-14 * sds[i]))
    log.evidence[k], log.ess[k], log.overflows[k] = evidence, 1 / squares, lost
    return 1 / squares


@inner
def carry_states(setup: Setup, cloud: Cloud, t: int, drive: np.ndarray) -> None:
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
    tally: Tally,
    roots: np.ndarray,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    stepping: bool,
    first: int,
    last: int,
) -> None:
    """Draw some tiles from the model's transition, if `stepping`, and weigh them by a sample."""
    lanes, shock = cloud.values.shape[2], np.empty(len(setup.carry))
    for t in range(first, last):
        x = cloud.values[t, setup.unknowns :]
        if stepping:
            carry_states(setup, cloud, t, drive)
        for j in range(lanes if stepping and len(roots) else 0):
            root = roots[min(t * lanes + j, len(roots) - 1)]
            fill_normal(open_stream(setup.seed, tick, t * lanes + j), shock)
            for i in range(len(shock)):
                for m in range(i + 1):
                    x[i, j] += shock[m] * root[m, i]
        apply(setup.measure, x, cloud.p[t], drive, cloud.errors[t])
        clear(cloud.gains[t])
        weigh(setup, cloud, t, readings, cloud.errors[t])
        for i in range(len(readings)):
            doubts, noise = cloud.doubts[t, i], cloud.levels[t, i]
            for j in range(lanes):
                doubts[j] = noise[j] * noise[j]
        fold(setup, cloud, tally, t)


@kernel
def run_points(
    setup: Setup,
    cloud: Cloud,
    tally: Tally,
    roots: np.ndarray,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    log: Log,
    least: float,
    start: int,
    stop: int,
) -> tuple[int, float]:
    """Filter until the ESS falls below `least`; return the last row filtered, and its ESS."""
    k, ess, tiles = start, 0.0, len(cloud.values)
    for k in range(start, stop):
        now, stepping = tick + k - start, k >= start
        move_points(setup, cloud, tally, roots, drive[k], readings[k], now, stepping, 0 * k, tiles)
        ess = settle(cloud, tally, log, k)
        if not ess > least:
            break
    return k, ess


@kernel
def systematic(weights: np.ndarray, count: int, seed: int, tick: int) -> np.ndarray:
    """Return the parents of `count` particles, picked at even strides from a random start."""
    offset = uniform(open_stream(seed, tick, len(weights)))[0]
    parents, total, last = np.empty(count, np.int64), 0.0, 0
    for j in range(len(weights)):
        total += weights[j]
        last = j if weights[j] > 0.0 else last
    j, reached = 0, weights[0]
    for i in range(count):
        while j < last and reached <= (i + offset) / count * total:
            j += 1
            reached += weights[j]
        parents[i] = j
    return parents


@kernel
def inherit(values: np.ndarray, parents: np.ndarray) -> None:
    """Replace each particle of some tiles by its parent."""
    old, lanes = np.empty_like(values), values.shape[2]
    copy(values, old)
    for index in range(len(parents)):
        (t, j), (u, m) = divmod(index, lanes), divmod(parents[index], lanes)
        for i in range(values.shape[1]):
            values[t, i, j] = old[u, i, m]


@kernel
def apply_to_lanes(handle: int, p: np.ndarray, out: np.ndarray) -> None:
    """Run a generated function of the parameters alone on every lane."""
    apply(handle, p, p, out[0], out)
