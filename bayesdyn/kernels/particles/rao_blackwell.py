"""The Rao-Blackwellised particle filter: Tatsis et al., Algorithm 6."""

import math

import numpy as np

from bayesdyn.kernels.dense import clear, transposed_multiply_add
from bayesdyn.kernels.gaussian.update import update
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.particles import gaussians
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.gaussians import Workspace
from bayesdyn.kernels.particles.sampling import gamma, open_stream, uniform
from bayesdyn.kernels.particles.weights import Cloud, Setup, TileSums, reweight
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

PRIOR_SHARE = 0.2  # of Student-t precisions are drawn from the prior, which caps their weights at 5


@inner
def _draw_precision(
    counter: np.uint64, nu: float, normalized_square: float
) -> tuple[float, float, np.uint64]:
    """Draw the gamma variable that makes Student-t noise Gaussian, guided by the innovation.

    Returns it, the log of its prior over its proposal, and the next counter.
    """
    prior, shape, rate = nu / 2, (nu + 1) / 2, (nu + normalized_square) / 2
    choice, counter = uniform(counter)
    value, counter = gamma(counter, prior if choice < PRIOR_SHARE else shape)
    value /= prior if choice < PRIOR_SHARE else rate
    log_ratio = shape * math.log(rate * value) - rate * value - math.lgamma(shape)
    log_ratio -= prior * math.log(prior * value) - prior * value - math.lgamma(prior)
    mixture = np.logaddexp(math.log(PRIOR_SHARE), math.log(1 - PRIOR_SHARE) + log_ratio)
    return value, -mixture, counter


@kernel
def move_filters(
    setup: Setup,
    cloud: Cloud,
    sums: TileSums,
    transitions: Transitions,
    drive: np.ndarray,
    readings: np.ndarray,  # (m,)
    tick: int,
    work: Workspace,
    roots: np.ndarray,  # (particles, s, s), updated in place
    first: int,
    last: int,
) -> None:
    """Advance each particle's own Gaussian filter, and weigh it by its innovations."""
    lanes, size, noise, nu = cloud.values.shape[2], len(work.mean), work.noise, setup.freedom
    innovations, sds, correction = work.innovations, work.sds, work.correction
    for t in range(first, last):
        for j in range(lanes):
            index, log_weight = t * lanes + j, 0.0
            root, counter = roots[index], open_stream(setup.seed, tick, index)
            gaussians.load_particle(setup, cloud, t, j, work)
            gaussians.predict(setup, transitions, index, drive, root, work)
            gaussians.predict_readings(setup, transitions, index, drive, root, work)
            gaussians.record_innovations(cloud, t, j, readings, work)
            for i in range(len(readings)):
                precision = 1.0
                if nu > 0.0 and abs(innovations[i]) < math.inf:
                    normalized_square = innovations[i] ** 2 / cloud.inflation[t, i, j]
                    precision, ratio, counter = _draw_precision(counter, nu, normalized_square)
                    log_weight += ratio
                noise[0, i, i] += cloud.levels[t, i, j] ** 2 / precision
            update(work.y_spread, noise[0], innovations, sds, root, correction, noise[1], work.gain)
            for i in range(len(readings)):
                if not math.isnan(readings[i]):
                    sd, normalized = sds[i], innovations[i] / sds[i]
                    log_weight -= 0.5 * normalized**2 + math.log(sd * sqrt(2 * math.pi))
            cloud.gains[t, j] = log_weight if dot(root, root) < math.inf else math.nan
            for i in range(size):
                cloud.values[t, setup.unknowns + i, j] = work.mean[i] + correction[i]
        reweight(setup, cloud, sums, t)
        _add_own_covariances(cloud, t, roots[t * lanes : (t + 1) * lanes], work, sums.scatters[t])


@inner
def _add_own_covariances(
    cloud: Cloud, t: int, roots: np.ndarray, work: Workspace, scatter: np.ndarray
) -> None:
    total = work.blocks[0]
    clear(total)
    for j in range(len(roots)):
        if cloud.weights[t, j] > 0.0:
            transposed_multiply_add(roots[j], roots[j], cloud.weights[t, j], total)
        elif cloud.gains[t, j] == -math.inf:
            clear(roots[j])
    skip = len(scatter) - len(total)
    for i in range(len(total)):
        add_scaled(scatter[skip + i, skip:], 1.0, total[i])
