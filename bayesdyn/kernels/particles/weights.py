"""Weigh and summarise a cloud of particles.

Particles lie in *tiles*, each (rows, lanes), which generated functions take whole and which fit
in the cache. Each tile is summed alone and the sums are combined in order, so threads that share
out the tiles change no bit of the result. Spare lanes have no weight.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import cholesky, clear
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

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
    particle's prediction, and `inflation` their variances.
    """

    values: np.ndarray
    log_weights: np.ndarray
    weights: np.ndarray
    earlier: np.ndarray
    gains: np.ndarray
    p: np.ndarray
    levels: np.ndarray
    errors: np.ndarray
    inflation: np.ndarray
    work: np.ndarray


class TileSums(NamedTuple):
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
def _size(rows: np.ndarray) -> float:
    total = 0.0
    for i in range(rows.size):
        total += abs(rows.flat[i])
    return total


@inner
def _drop_overflows(cloud: Cloud, t: int) -> int:
    """Take the weight from a tile's particles that overflowed, and count those that had any."""
    values, errors, inflation, gains = (
        cloud.values[t],
        cloud.errors[t],
        cloud.inflation[t],
        cloud.gains[t],
    )
    if _size(values) + _size(errors) + _size(inflation) + _size(cloud.gains[t : t + 1]) < HUGE:
        return 0
    lost = 0
    for j in range(len(gains)):
        size = abs(gains[j])
        for i in range(len(values)):
            size += abs(values[i, j])
        for i in range(len(errors)):
            size += abs(errors[i, j]) + abs(inflation[i, j])
        if not size < HUGE:
            lost += cloud.log_weights[t, j] > -math.inf
            gains[j] = -math.inf
            for i in range(len(values)):
                values[i, j] = 0.0
            for i in range(len(errors)):
                errors[i, j] = inflation[i, j] = 0.0
    return lost


@inner
def fold(setup: Setup, cloud: Cloud, sums: TileSums, t: int) -> None:
    """Apply a tile's gains to its weights, and sum it."""
    sums.overflows[t] = _drop_overflows(cloud, t)
    logs, weights, work = cloud.log_weights[t], cloud.weights[t], cloud.work[t]
    earlier, gains, scaled, peak = cloud.earlier[t], cloud.gains[t], work[-1], -math.inf
    for i in range(cloud.errors.shape[1]):
        errors, inflation, first, second = cloud.errors[t, i], cloud.inflation[t, i], 0.0, 0.0
        for j in range(len(logs)):
            first += weights[j] * errors[j]
            second += weights[j] * (errors[j] * errors[j] + inflation[j])
        sums.errors[t, i], sums.error_squares[t, i] = first, second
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
    sums.peaks[t], sums.masses[t], sums.squares[t] = peak, mass, dot(weights, weights)
    _sum_moments(cloud.values[t], weights, mass, work, sums.means[t], sums.scatters[t])


@inner
def _sum_moments(
    values: np.ndarray,
    weights: np.ndarray,
    mass: float,
    work: np.ndarray,
    mean: np.ndarray,
    scatter: np.ndarray,
) -> None:
    roots, last = work[-1], len(values) - 1
    for j in range(len(roots)):
        roots[j] = sqrt(weights[j])
    for i in range(len(values)):
        row, centred, total = values[i], work[i], 0.0
        for j in range(len(row)):
            total += weights[j] * row[j]
        mean[i] = centre = total / mass if mass > 0.0 else 0.0
        for j in range(len(row)):
            centred[j] = roots[j] * (row[j] - centre)
    # Eight sums at once share their loads, and do not wait on one another.
    for i in range(0, last + 1, 2):
        n = min(i + 1, last)
        for m in range(0, n + 1, 4):
            m1, m2, m3 = min(m + 1, last), min(m + 2, last), min(m + 3, last)
            u, v, a, b, c, d = work[i], work[n], work[m], work[m1], work[m2], work[m3]
            ua = ub = uc = ud = va = vb = vc = vd = 0.0
            for j in range(len(u)):
                ua, ub, uc, ud = (
                    ua + u[j] * a[j],
                    ub + u[j] * b[j],
                    uc + u[j] * c[j],
                    ud + u[j] * d[j],
                )
                va, vb, vc, vd = (
                    va + v[j] * a[j],
                    vb + v[j] * b[j],
                    vc + v[j] * c[j],
                    vd + v[j] * d[j],
                )
            scatter[i, m], scatter[i, m1], scatter[i, m2], scatter[i, m3] = ua, ub, uc, ud
            scatter[n, m], scatter[n, m1], scatter[n, m2], scatter[n, m3] = va, vb, vc, vd


@kernel
def settle(cloud: Cloud, sums: TileSums, log: Log, k: int) -> float:
    """Normalise the weights and write row `k` of the log. Return the ESS, 0 if none is left."""
    peak, total, squares, lost = -math.inf, 0.0, 0.0, 0.0
    for t in range(len(sums.peaks)):
        peak, lost = max(peak, sums.peaks[t]), lost + sums.overflows[t]
    if peak == -math.inf:
        return 0.0
    for t in range(len(sums.peaks)):
        total += sums.masses[t] * math.exp(sums.peaks[t] - peak)
    evidence, mean, size = peak + math.log(total), log.means[k], log.means.shape[1]
    errors, sds = log.innovations[k], log.innovation_sds[k]
    shares, covariance = np.empty(len(sums.peaks)), np.zeros((size, size))
    clear(mean)
    clear(errors)
    clear(sds)
    for t in range(len(shares)):
        relative = sums.peaks[t] - peak
        shares[t] = share = math.exp(relative) / total if relative > FAINT else 0.0
        squares += share * share * sums.squares[t]
        add_scaled(mean, share * sums.masses[t], sums.means[t])
        add_scaled(errors, 1.0, sums.errors[t])
        add_scaled(sds, 1.0, sums.error_squares[t])
        logs, weights = cloud.log_weights[t], cloud.weights[t]
        for j in range(len(logs)):
            logs[j] -= evidence
            weights[j] *= share
    for t in range(len(shares)):
        for i in range(size):
            lever = sums.masses[t] * (sums.means[t, i] - mean[i])
            for m in range(i + 1):
                between = lever * (sums.means[t, m] - mean[m])
                covariance[m, i] += shares[t] * (sums.scatters[t, i, m] + between)
    cholesky(covariance, log.roots[k])
    for i in range(len(errors)):
        sds[i] = sqrt(max(sds[i] - errors[i] ** 2, 1e-14 * sds[i]))
    log.evidence[k], log.ess[k], log.overflows[k] = evidence, 1 / squares, lost
    return 1 / squares
