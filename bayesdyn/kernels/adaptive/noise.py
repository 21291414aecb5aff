"""One sample's variational update of a Gaussian and the noise: Nabiyan et al., Eqs. 21 and 25.

The Gaussian's last m entries are the noise's expected mean *given* the other entries. Given those,
the noise's mean has covariance R / confidence, and R is inverse-Wishart.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.dense import cholesky, clear, copy, multiply_add, whiten
from bayesdyn.kernels.gaussian.update import update
from bayesdyn.kernels.jit import inner
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

ITERATIONS = 50  # a round limit, which bounds the cost of a sample that converges slowly
TOLERANCE = 1e-4  # the relative change in every variance that ends it; less costs more iterations


class Tracking(NamedTuple):
    """How the noise's statistics follow the samples."""

    adaptive: bool  # False keeps R fixed
    at_mode: bool  # take the Gaussian at its mean, and R at its most probable value
    forgetting: float  # the share of R's weight that is kept from one sample to the next
    mean_forgetting: float  # the same for the confidence in the noise's mean


class Belief(NamedTuple):
    """All that is carried from one sample to the next. The fields are a stored file format."""

    mean: np.ndarray  # (n,)
    root: np.ndarray  # (n, n)
    scale: np.ndarray  # (m, m): the inverse-Wishart scale matrix; R has the mean scale / weight
    weight: np.ndarray  # (1,): the degrees of freedom less m + 1
    counts: np.ndarray  # (m,): the part of `weight` that each channel's own readings supplied
    confidence: np.ndarray  # (m,): how many samples the noise's mean is worth; the paper's lambda
    floor: np.ndarray  # (m,): added to the diagonal of `scale` at each sample
    totals: np.ndarray  # (2, m): the sums of squared residuals, and their degrees of freedom
    log_evidence: np.ndarray  # (1,)


class NoisePath(NamedTuple):
    """The noise's statistics after each sample."""

    means: np.ndarray  # (T, m)
    mean_variances: np.ndarray  # (T, m)
    covariances: np.ndarray  # (T, m, m)
    counts: np.ndarray  # (T, m)


class Workspace(NamedTuple):
    """Scratch arrays."""

    squares: np.ndarray  # (5, m, m): noise, the model's covariance, scale, S and its factor
    bordered: np.ndarray  # (2, m, m + 1): results of `_whiten_noise`
    vectors: np.ndarray  # (4, m): innovations, sqrt(1 + 1 / confidence), residuals, a spare
    slopes: np.ndarray  # (2, m, n): of the predicted readings, and a copy
    maps: np.ndarray  # (2, n, n): the map from the predicted root to the filtered, and a spare
    shifts: np.ndarray  # (2, n): the mean's correction, along the root's rows and along the axes
    gain: np.ndarray  # (4, n + m)


def make_workspace(size: int, channels: int) -> Workspace:
    """Allocate the scratch arrays."""
    m, n = channels, size
    shapes = [(5, m, m), (2, m, m + 1), (4, m), (2, m, n), (2, n, n), (2, n), (4, n + m)]
    return Workspace(*map(np.zeros, shapes))


@inner
def _forget(tracking: Tracking, belief: Belief) -> None:
    belief.weight[0] *= tracking.forgetting
    for i in range(len(belief.scale)):
        for j in range(len(belief.scale)):
            belief.scale[i, j] *= tracking.forgetting
        belief.scale[i, i] += belief.floor[i]
        belief.counts[i] *= tracking.forgetting
        belief.confidence[i] *= tracking.mean_forgetting


@inner
def _divisor(tracking: Tracking, belief: Belief) -> float:
    """Return what turns the scale matrix into the estimate of R."""
    return belief.weight[0] + (2 * len(belief.scale) + 2 if tracking.at_mode else 0)


@inner
def _whiten_noise(
    noise: np.ndarray,  # (m, m)
    model: np.ndarray,  # (m, m): the covariance of the predicted readings
    share: float,
    innovations: np.ndarray,  # (m,)
    work: Workspace,
    out: np.ndarray,  # (m, m + 1)
) -> None:
    """Write ``[noise, innovations]`` whitened by ``S = noise + share * model``, skipping gaps."""
    total, root, channels = work.squares[3], work.squares[4], len(innovations)
    for i in range(channels):
        for j in range(channels):
            missing = math.isnan(innovations[i]) or math.isnan(innovations[j])
            total[i, j] = 0.0 if missing else noise[i, j] + share * model[i, j]
            out[i, j] = noise[i, j]
        out[i, channels] = 0.0 if math.isnan(innovations[i]) else innovations[i]
    cholesky(total, root)
    whiten(root, out)


@inner
def _inner_product(columns: np.ndarray, i: int, j: int) -> float:
    total = 0.0
    for row in range(len(columns)):
        total += columns[row, i] * columns[row, j]
    return total


@inner
def _add_evidence(
    tracking: Tracking, belief: Belief, work: Workspace, innovations: np.ndarray, sds: np.ndarray
) -> None:
    """Write the innovations that `_whiten_noise` found, and add their density to the evidence."""
    root, whitened, channels = work.squares[4], work.bordered[0], len(sds)
    read, density = 0, 0.0
    for i in range(channels):
        sds[i] = math.nan if math.isnan(work.vectors[0, i]) else root[i, i]
        innovations[i] = whitened[i, channels] * sds[i]
        if sds[i] > 0.0:
            read, density = read + 1, density - math.log(sds[i])
    squares, weight = _inner_product(whitened, channels, channels), belief.weight[0]
    if tracking.adaptive:  # Student's t, with weight + 2 degrees of freedom
        half = 0.5 * (weight + 2 + read)
        density += math.lgamma(half) - math.lgamma(0.5 * weight + 1)
        density -= 0.5 * read * math.log(math.pi * weight) + half * math.log1p(squares / weight)
    else:
        density -= 0.5 * (squares + read * math.log(2 * math.pi))
    belief.log_evidence[0] += density


@inner
def _update_scale(tracking: Tracking, belief: Belief, work: Workspace) -> bool:
    """Put the updated scale matrix (Eq. 25) in ``squares[2]``; tell whether it has converged."""
    noise, model, scale = work.squares[0], work.squares[1], work.squares[2]
    innovations, widening, residuals = work.vectors[0], work.vectors[1], work.vectors[2]
    explained, channels = work.bordered[0], len(innovations)
    for i in range(channels):
        residuals[i] = _inner_product(explained, i, channels)
    if tracking.at_mode:  # only a gap leaves any of the noise unknown
        explained = work.bordered[1]
        _whiten_noise(noise, model, 0.0, innovations, work, explained)
    divisor, converged = _divisor(tracking, belief), True
    for i in range(channels):
        for j in range(i + 1):
            unknown = (noise[i, j] - _inner_product(explained, i, j)) * divisor / belief.weight[0]
            gained = (residuals[i] * residuals[j] + unknown) / (widening[i] * widening[j])
            value = belief.scale[i, j] + gained
            if i == j and abs(value - scale[i, i]) > TOLERANCE * value:
                converged = False
            scale[i, j] = scale[j, i] = value
    return converged


@inner
def _iterate_noise(
    tracking: Tracking, belief: Belief, work: Workspace, innovations: np.ndarray, sds: np.ndarray
) -> None:
    """Iterate R to its fixed point, and leave in ``squares[0]`` the noise that it stands for."""
    noise, model, scale = work.squares[0], work.squares[1], work.squares[2]
    raw, widening, channels = work.vectors[0], work.vectors[1], len(sds)
    copy(belief.scale, scale)
    for iteration in range(ITERATIONS):
        divisor = _divisor(tracking, belief)
        for i in range(channels):
            for j in range(channels):
                noise[i, j] = scale[i, j] / divisor * widening[i] * widening[j]
        _whiten_noise(noise, model, 1.0, raw, work, work.bordered[0])
        if iteration == 0:
            _add_evidence(tracking, belief, work, innovations, sds)
            if not tracking.adaptive:
                return
            belief.weight[0] += 1.0
        if _update_scale(tracking, belief, work) and iteration > 0:
            break
    copy(scale, belief.scale)
    for i in range(channels):
        if not math.isnan(raw[i]):
            belief.counts[i] += 1.0
            belief.totals[0, i] += (work.vectors[2, i] / widening[i]) ** 2
            belief.totals[1, i] += _inner_product(work.bordered[0], i, i) / noise[i, i]


@inner
def assimilate(
    tracking: Tracking,
    belief: Belief,
    innovations: np.ndarray,  # (m,): enter with the noise's mean in them, and leave as in `Trace`
    y_spread: np.ndarray,  # (m, n - m or more): of the predicted readings
    unexplained: np.ndarray,  # (m, m): the part of their covariance that the slopes leave out
    work: Workspace,  # ``shifts[1]`` is left holding the correction of the mean
    sds: np.ndarray,  # (m,), written
) -> None:
    """Update the belief with one sample; `update_noise_mean` completes the update."""
    mean, root, channels = belief.mean, belief.root, len(innovations)
    first, slopes, model = len(mean) - channels, work.slopes[0], work.squares[1]
    if tracking.adaptive:
        _forget(tracking, belief)
    for i in range(channels):
        work.vectors[0, i] = innovations[i] - mean[first + i]
        work.vectors[1, i] = sqrt(1 + 1 / belief.confidence[i])
        for j in range(len(mean)):
            slopes[i, j] = root[j, first + i] + (y_spread[i, j] if j < first else 0.0)
        for j in range(i + 1):
            model[i, j] = model[j, i] = dot(slopes[i], slopes[j]) + unexplained[i, j]
    _iterate_noise(tracking, belief, work, innovations, sds)
    # Updating a standard normal gives both the new root and the map for `update_noise_mean`.
    noise, shrink, shift = work.squares[0], work.maps[0], work.shifts[0]
    add_scaled(noise, 1.0, unexplained)
    clear(shrink)
    for j in range(len(mean)):
        shrink[j, j] = 1.0
    raw, unused = work.vectors[2], work.vectors[3]
    copy(slopes, work.slopes[1])
    copy(work.vectors[0], raw)
    update(work.slopes[1], noise, raw, unused, shrink, shift, work.squares[3], work.gain)
    clear(work.shifts[1])
    for j in range(len(mean)):
        add_scaled(work.shifts[1], shift[j], root[j])
    add_scaled(mean, 1.0, work.shifts[1])
    copy(root, work.maps[1])
    clear(root)
    multiply_add(shrink, work.maps[1], 1.0, root)


@inner
def update_noise_mean(
    tracking: Tracking, belief: Belief, work: Workspace, path: NoisePath, k: int
) -> None:
    """Move the noise's mean towards the residual (Eq. 25a-b), and write sample k."""
    mean, root, channels = belief.mean, belief.root, len(belief.scale)
    first, divisor = len(mean) - channels, _divisor(tracking, belief)
    for i in range(channels):
        innovation, slopes = work.vectors[0, i], work.slopes[0, i]
        if math.isnan(innovation):  # a long gap forgets back to the prior, and no further
            belief.confidence[i] = max(belief.confidence[i], 1.0)
        else:
            belief.confidence[i] += 1.0
            mean[first + i] += (innovation - dot(slopes, work.shifts[0])) / belief.confidence[i]
            for j in range(first + i + 1):
                root[j, first + i] -= dot(work.maps[0, j], slopes) / belief.confidence[i]
        for j in range(channels):
            path.covariances[k, i, j] = belief.scale[i, j] / divisor
        own = path.covariances[k, i, i] / belief.confidence[i]
        path.means[k, i], path.counts[k, i] = mean[first + i], belief.counts[i]
        path.mean_variances[k, i] = own + _inner_product(root, first + i, first + i)
