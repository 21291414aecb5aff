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

HUGE = 1e100  # a particle past this has overflowed; below it, sums of squares stay finite
NEGLIGIBLE = -200.0  # a log weight that counts as none, to keep sums clear of subnormal numbers


class Setup(NamedTuple):
    """What stays the same from sample to sample; the first six are handles of functions."""

    step: int
    measure: int
    prior: int
    levels: int  # maps `p` to `Cloud.levels`
    exp: int
    log: int
    max_step: float
    freedom: float  # the degrees of freedom of Student-t noise; 0 for Gaussian
    seed: int
    unknowns: int  # q, the parameters in a particle
    carry: np.ndarray  # (s,): 0 for a state that is drawn afresh at each step, else 1
    power: float = 1.0  # the exponent of the likelihood, below 1 when a sample is tempered


class Cloud(NamedTuple):
    """The particles. The fields are a stored file format."""

    values: np.ndarray  # (tiles, n, lanes): the standard parameters, then the state
    log_weights: np.ndarray  # (tiles, lanes)
    weights: np.ndarray  # (tiles, lanes)
    earlier: np.ndarray  # (tiles, lanes): the log weights before the latest sample
    gains: np.ndarray  # (tiles, lanes): the log incremental weights of that sample
    p: np.ndarray  # (tiles, parameters, lanes), in the user's units
    levels: np.ndarray  # (tiles, 3m, lanes): the noise levels, their inverses, their logarithms
    errors: np.ndarray  # (tiles, m, lanes): each particle's innovations
    inflation: np.ndarray  # (tiles, m, lanes): their variances
    work: np.ndarray  # (tiles, max(n, m) + 1, lanes)


class TileSums(NamedTuple):
    """Each tile's sums. Its weights are relative to its `peaks`, the largest log weight."""

    peaks: np.ndarray  # (tiles,)
    masses: np.ndarray  # (tiles,): of the weights
    squares: np.ndarray  # (tiles,): of the squared weights
    overflows: np.ndarray  # (tiles,): the particles lost
    errors: np.ndarray  # (tiles, m): of the innovations, under the earlier weights
    error_squares: np.ndarray  # (tiles, m): of their second moments, likewise
    means: np.ndarray  # (tiles, n)
    scatters: np.ndarray  # (tiles, n, n): of weighted outer products about the tile's mean


class Log(NamedTuple):
    """What the filter writes for each sample."""

    evidence: np.ndarray  # (T,): the reading's log predictive density
    ess: np.ndarray  # (T,): the effective sample size, Eq. 31 of Tatsis et al.
    overflows: np.ndarray  # (T,)
    innovations: np.ndarray  # (T, m)
    innovation_sds: np.ndarray  # (T, m)
    means: np.ndarray  # (T, n)
    roots: np.ndarray  # (T, n, n)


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
def add_log_likelihood(
    setup: Setup, cloud: Cloud, t: int, readings: np.ndarray, y: np.ndarray
) -> None:
    """Add to a tile's log incremental weights, and turn `y`, (m, lanes), into innovations."""
    channels, gains, levels, nu = len(readings), cloud.gains[t], cloud.levels[t], setup.freedom
    terms = cloud.work[t, -1:]
    constant = -0.5 * math.log(2 * math.pi)
    if nu > 0.0:
        constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(nu * math.pi)
    for i in range(channels):
        reading, innovations = readings[i], y[i]
        if math.isnan(reading):
            clear(innovations)
            continue
        term, inverse, logs = terms[0], levels[channels + i], levels[2 * channels + i]
        for j in range(len(gains)):
            innovations[j] = reading - innovations[j]
            term[j] = (innovations[j] * inverse[j]) ** 2
        if nu > 0.0:
            for j in range(len(gains)):
                term[j] = 1 + term[j] / nu
            apply(setup.log, terms, terms, gains, terms)
        for j in range(len(gains)):
            gains[j] += constant - logs[j] - 0.5 * (nu + 1) * term[j]


@inner
def _absolute_sum(rows: np.ndarray) -> float:
    total = 0.0
    for i in range(rows.size):
        total += abs(rows.flat[i])
    return total


@inner
def _drop_overflows(cloud: Cloud, t: int) -> int:
    """Take the weight from a tile's particles that overflowed, and count those that had any."""
    values, gains = cloud.values[t], cloud.gains[t]
    innovations, variances = cloud.errors[t], cloud.inflation[t]
    total = _absolute_sum(values) + _absolute_sum(innovations) + _absolute_sum(variances)
    if total + _absolute_sum(cloud.gains[t : t + 1]) < HUGE:
        return 0
    lost = 0
    for j in range(len(gains)):
        size = abs(gains[j])
        for i in range(len(values)):
            size += abs(values[i, j])
        for i in range(len(innovations)):
            size += abs(innovations[i, j]) + abs(variances[i, j])
        if not size < HUGE:
            lost += cloud.log_weights[t, j] > -math.inf
            gains[j] = -math.inf
            for i in range(len(values)):
                values[i, j] = 0.0
            for i in range(len(innovations)):
                innovations[i, j] = variances[i, j] = 0.0
    return lost


@inner
def reweight(setup: Setup, cloud: Cloud, sums: TileSums, t: int) -> None:
    """Multiply a tile's weights by the incremental ones (Tatsis et al., Eq. 29), and sum it."""
    sums.overflows[t] = _drop_overflows(cloud, t)
    logs, weights, work = cloud.log_weights[t], cloud.weights[t], cloud.work[t]
    earlier, gains, scaled, peak = cloud.earlier[t], cloud.gains[t], work[-1], -math.inf
    for i in range(cloud.errors.shape[1]):
        innovations, variances, first, second = cloud.errors[t, i], cloud.inflation[t, i], 0.0, 0.0
        for j in range(len(logs)):
            first += weights[j] * innovations[j]
            second += weights[j] * (innovations[j] * innovations[j] + variances[j])
        sums.errors[t, i], sums.error_squares[t, i] = first, second
    for j in range(len(logs)):
        earlier[j] = logs[j]
        logs[j] += setup.power * gains[j]
    for j in range(len(logs)):
        peak = logs[j] if logs[j] > peak else peak
    for j in range(len(logs)):
        scaled[j] = logs[j] - peak if logs[j] - peak > NEGLIGIBLE else -1e3  # exp gives 0
    apply(setup.exp, work[-1:], work, gains, cloud.weights[t : t + 1])
    mass = 0.0
    for j in range(len(logs)):
        mass += weights[j]
    sums.peaks[t], sums.masses[t], sums.squares[t] = peak, mass, dot(weights, weights)
    _sum_moments(cloud.values[t], weights, mass, work, sums.means[t], sums.scatters[t])


@inner
def _sum_moments(
    values: np.ndarray,  # (n, lanes)
    weights: np.ndarray,  # (lanes,)
    mass: float,
    work: np.ndarray,  # (more than n, lanes)
    mean: np.ndarray,  # (n,), written
    scatter: np.ndarray,  # (n, n): its lower triangle is written
) -> None:
    sqrt_weights, last = work[-1], len(values) - 1
    for j in range(len(sqrt_weights)):
        sqrt_weights[j] = sqrt(weights[j])
    for i in range(len(values)):
        row, centred, total = values[i], work[i], 0.0
        for j in range(len(row)):
            total += weights[j] * row[j]
        mean[i] = centre = total / mass if mass > 0.0 else 0.0
        for j in range(len(row)):
            centred[j] = sqrt_weights[j] * (row[j] - centre)
    # Eight sums at once share their loads, and do not wait on one another.
    for i in range(0, last + 1, 2):
        n = min(i + 1, last)
        for m in range(0, n + 1, 4):
            m1, m2, m3 = min(m + 1, last), min(m + 2, last), min(m + 3, last)
            u, v, a, b, c, d = work[i], work[n], work[m], work[m1], work[m2], work[m3]
            ua = ub = uc = ud = va = vb = vc = vd = 0.0
            for j in range(len(u)):
                ua, va = ua + u[j] * a[j], va + v[j] * a[j]
                ub, vb = ub + u[j] * b[j], vb + v[j] * b[j]
                uc, vc = uc + u[j] * c[j], vc + v[j] * c[j]
                ud, vd = ud + u[j] * d[j], vd + v[j] * d[j]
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
    innovations, sds = log.innovations[k], log.innovation_sds[k]
    shares, covariance = np.empty(len(sums.peaks)), np.zeros((size, size))
    clear(mean)
    clear(innovations)
    clear(sds)
    for t in range(len(shares)):
        relative = sums.peaks[t] - peak
        shares[t] = share = math.exp(relative) / total if relative > NEGLIGIBLE else 0.0
        squares += share * share * sums.squares[t]
        add_scaled(mean, share * sums.masses[t], sums.means[t])
        add_scaled(innovations, 1.0, sums.errors[t])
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
    for i in range(len(innovations)):
        # The floor is the rounding error of the difference.
        sds[i] = sqrt(max(sds[i] - innovations[i] ** 2, 1e-14 * sds[i]))
    log.evidence[k], log.ess[k], log.overflows[k] = evidence, 1 / squares, lost
    return 1 / squares
