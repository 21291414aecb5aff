"""One sample's variational update of a Gaussian and a normal-inverse-Wishart prediction error.

The Gaussian's last entries, one for each channel, are the error's expected mean *given* the other
entries. Given those, the error's mean has covariance R / confidence, and R is inverse-Wishart.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.dense import cholesky, clear, copy, multiply_add, whiten
from bayesdyn.kernels.gaussian.filter import update
from bayesdyn.kernels.jit import inner
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

ITERATIONS = 50
SETTLED = 1e-4  # the relative change in every variance that ends the iteration


class Tracking(NamedTuple):
    """How the error's statistics follow the samples.

    With `at_mode`, they take the Gaussian at its mean, and R is the mode of its distribution.
    """

    adaptive: bool
    at_mode: bool
    forgetting: float
    mean_forgetting: float


class Belief(NamedTuple):
    """All that is carried from one sample to the next.

    R has the mean ``scale / weight[0]``: `weight` is the degrees of freedom less channels + 1.
    `counts` is the part of that weight which each channel's own readings supplied. `totals` sums
    each channel's squared residuals, and the degrees of freedom that they had.
    """

    mean: np.ndarray
    root: np.ndarray
    scale: np.ndarray
    weight: np.ndarray
    counts: np.ndarray
    confidence: np.ndarray
    floor: np.ndarray
    totals: np.ndarray
    log_evidence: np.ndarray


class NoisePath(NamedTuple):
    """The error's statistics after each sample."""

    means: np.ndarray
    mean_variances: np.ndarray
    covariances: np.ndarray
    counts: np.ndarray


class Workspace(NamedTuple):
    """Scratch arrays, for c channels and a Gaussian of size n; see `make_workspace`."""

    squares: np.ndarray
    bordered: np.ndarray
    vectors: np.ndarray
    slopes: np.ndarray
    maps: np.ndarray
    shifts: np.ndarray
    gain: np.ndarray


def make_workspace(size: int, channels: int) -> Workspace:
    """Allocate the scratch arrays."""
    c, n = channels, size
    shapes = [(5, c, c), (2, c, c + 1), (4, c), (2, c, n), (2, n, n), (2, n), (n + c,)]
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
def _explain(
    noise: np.ndarray,
    model: np.ndarray,
    share: float,
    errors: np.ndarray,
    room: Workspace,
    out: np.ndarray,
) -> None:
    """Write ``[noise, errors]`` whitened by ``noise + share * model`` over the channels read."""
    total, root, channels = room.squares[3], room.squares[4], len(errors)
    for i in range(channels):
        for j in range(channels):
            missing = math.isnan(errors[i]) or math.isnan(errors[j])
            total[i, j] = 0.0 if missing else noise[i, j] + share * model[i, j]
            out[i, j] = noise[i, j]
        out[i, channels] = 0.0 if math.isnan(errors[i]) else errors[i]
    cholesky(total, root)
    whiten(root, out)


@inner
def _inner_product(columns: np.ndarray, i: int, j: int) -> float:
    total = 0.0
    for row in range(len(columns)):
        total += columns[row, i] * columns[row, j]
    return total


@inner
def _score(
    tracking: Tracking, belief: Belief, room: Workspace, innovations: np.ndarray, sds: np.ndarray
) -> None:
    """Write the innovations that `_explain` found, and add their density to the evidence."""
    root, whitened, channels = room.squares[4], room.bordered[0], len(sds)
    read, density = 0, 0.0
    for i in range(channels):
        sds[i] = math.nan if math.isnan(room.vectors[0, i]) else root[i, i]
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
def _rescale(tracking: Tracking, belief: Belief, room: Workspace) -> bool:
    """Put in ``squares[2]`` the scale matrix that the explained sample implies; tell if settled."""
    noise, model, scale = room.squares[0], room.squares[1], room.squares[2]
    errors, widening, residuals = room.vectors[0], room.vectors[1], room.vectors[2]
    explained, channels = room.bordered[0], len(errors)
    for i in range(channels):
        residuals[i] = _inner_product(explained, i, channels)
    if tracking.at_mode:  # only a gap leaves any of the error unknown
        explained = room.bordered[1]
        _explain(noise, model, 0.0, errors, room, explained)
    divisor, settled = _divisor(tracking, belief), True
    for i in range(channels):
        for j in range(i + 1):
            unknown = (noise[i, j] - _inner_product(explained, i, j)) * divisor / belief.weight[0]
            gained = (residuals[i] * residuals[j] + unknown) / (widening[i] * widening[j])
            value = belief.scale[i, j] + gained
            if i == j and abs(value - scale[i, i]) > SETTLED * value:
                settled = False
            scale[i, j] = scale[j, i] = value
    return settled


@inner
def _converge(
    tracking: Tracking, belief: Belief, room: Workspace, innovations: np.ndarray, sds: np.ndarray
) -> None:
    """Iterate R to its fixed point, and leave in ``squares[0]`` the noise that it stands for."""
    noise, model, scale = room.squares[0], room.squares[1], room.squares[2]
    errors, widening, channels = room.vectors[0], room.vectors[1], len(sds)
    copy(belief.scale, scale)
    for iteration in range(ITERATIONS):
        divisor = _divisor(tracking, belief)
        for i in range(channels):
            for j in range(channels):
                noise[i, j] = scale[i, j] / divisor * widening[i] * widening[j]
        _explain(noise, model, 1.0, errors, room, room.bordered[0])
        if iteration == 0:
            _score(tracking, belief, room, innovations, sds)
            if not tracking.adaptive:
                return
            belief.weight[0] += 1.0
        if _rescale(tracking, belief, room) and iteration > 0:
            break
    copy(scale, belief.scale)
    for i in range(channels):
        if not math.isnan(errors[i]):
            belief.counts[i] += 1.0
            belief.totals[0, i] += (room.vectors[2, i] / widening[i]) ** 2
            belief.totals[1, i] += _inner_product(room.bordered[0], i, i) / noise[i, i]


@inner
def assimilate(
    tracking: Tracking,
    belief: Belief,
    errors: np.ndarray,
    seen: np.ndarray,
    unexplained: np.ndarray,
    room: Workspace,
    sds: np.ndarray,
) -> None:
    """Condition the belief on one sample; `follow_mean` completes the update.

    `errors` come in as readings less the model's predictions, and leave as innovations. `seen`
    starts with those predictions' slopes along the root's rows, and `unexplained` is the rest of
    their covariance. ``room.shifts[1]`` is left holding the change in the mean.
    """
    mean, root, channels = belief.mean, belief.root, len(errors)
    first, slopes, model = len(mean) - channels, room.slopes[0], room.squares[1]
    if tracking.adaptive:
        _forget(tracking, belief)
    for i in range(channels):
        room.vectors[0, i] = errors[i] - mean[first + i]
        room.vectors[1, i] = sqrt(1 + 1 / belief.confidence[i])
        for j in range(len(mean)):
            slopes[i, j] = root[j, first + i] + (seen[i, j] if j < first else 0.0)
        for j in range(i + 1):
            model[i, j] = model[j, i] = dot(slopes[i], slopes[j]) + unexplained[i, j]
    _converge(tracking, belief, room, errors, sds)
    # Conditioning a standard normal gives the map that `follow_mean` needs as well as the root.
    noise, shrink, shift = room.squares[0], room.maps[0], room.shifts[0]
    add_scaled(noise, 1.0, unexplained)
    clear(shrink)
    for j in range(len(mean)):
        shrink[j, j] = 1.0
    spent, spare = room.vectors[2], room.vectors[3]
    copy(slopes, room.slopes[1])
    copy(room.vectors[0], spent)
    update(room.slopes[1], noise, spent, spare, shrink, shift, room.squares[3], room.gain)
    clear(room.shifts[1])
    for j in range(len(mean)):
        add_scaled(room.shifts[1], shift[j], root[j])
    add_scaled(mean, 1.0, room.shifts[1])
    copy(root, room.maps[1])
    clear(root)
    multiply_add(shrink, room.maps[1], 1.0, root)


@inner
def follow_mean(
    tracking: Tracking, belief: Belief, room: Workspace, path: NoisePath, k: int
) -> None:
    """Move the error's mean towards what `assimilate` left unexplained, and write sample k."""
    mean, root, channels = belief.mean, belief.root, len(belief.scale)
    first, divisor = len(mean) - channels, _divisor(tracking, belief)
    for i in range(channels):
        error, slopes = room.vectors[0, i], room.slopes[0, i]
        if math.isnan(error):  # a long gap forgets back to the prior, and no further
            belief.confidence[i] = max(belief.confidence[i], 1.0)
        else:
            belief.confidence[i] += 1.0
            mean[first + i] += (error - dot(slopes, room.shifts[0])) / belief.confidence[i]
            for j in range(first + i + 1):
                root[j, first + i] -= dot(room.maps[0, j], slopes) / belief.confidence[i]
        for j in range(channels):
            path.covariances[k, i, j] = belief.scale[i, j] / divisor
        own = path.covariances[k, i, i] / belief.confidence[i]
        path.means[k, i], path.counts[k, i] = mean[first + i], belief.counts[i]
        path.mean_variances[k, i] = own + _inner_product(root, first + i, first + i)
