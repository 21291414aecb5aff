"""The square-root Gaussian filter over parameters and states, and its smoother.

No covariance is ever formed by subtraction, so singular priors and zero noise are ordinary.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import (
    all_finite,
    cholesky,
    clear,
    copy,
    pack_start,
    solve_root,
    transpose,
    transposed_multiply_add,
    whiten,
)
from bayesdyn.kernels.gaussian.moments import (
    Functions,
    Lanes,
    Rule,
    gather,
    place_parameters,
    place_states,
    recentre,
    spread_covariance,
    transform,
    widen_nominal,
)
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_rows, add_scaled, dot, shear, sqrt

# Each predicted variance grows by this share, which outweighs rounding error. The smoother's
# gain then never amplifies, whatever the units, even where the parameters fix the state exactly.
INFLATION = 1e-13


class Samples(NamedTuple):
    """A record, and how the model steps through it.

    Step k scales the new state by `carry` and adds ``process_noise[kinds[k]]``, a covariance
    over the states alone or over parameters and states.
    """

    drive: np.ndarray
    readings: np.ndarray
    max_step: float
    carry: np.ndarray
    kinds: np.ndarray
    process_noise: np.ndarray
    sensor_noise: np.ndarray


class Trace(NamedTuple):
    """What the filter writes for each sample; arrays of length 0 are skipped.

    Each channel's innovation is conditional on the channels before it, and NaN if missing.
    `means` and `roots` are kept together, and so are the four that a backward pass needs.
    """

    innovations: np.ndarray
    innovation_sds: np.ndarray
    means: np.ndarray
    roots: np.ndarray
    predicted_means: np.ndarray
    predicted_roots: np.ndarray
    corrections: np.ndarray
    spreads: np.ndarray


@inner
def predict_root(
    spread: np.ndarray, centre: float, noise: np.ndarray, work: np.ndarray, root: np.ndarray
) -> None:
    """Replace the root by the predicted one. `work` has shape (2, states, states)."""
    states = len(spread)
    unknowns = len(root) - states
    # The parameters do not move, so only the states' covariance given them needs a new root.
    given, block = work[0], work[1]
    spread_covariance(spread, unknowns, centre, given)
    for i in range(states):
        if len(noise) == states:
            add_scaled(given[i], 1.0, noise[i])
        explained = spread[i, :unknowns]
        given[i, i] += INFLATION * (given[i, i] + 1e-5 * dot(explained, explained))
    cholesky(given, block)
    for i in range(states):
        for j in range(unknowns):
            root[j, unknowns + i] = spread[i, j]
        for j in range(states):
            root[unknowns + i, unknowns + j] = block[i, j]


@inner
def add_covariance(extra: np.ndarray, work: np.ndarray, root: np.ndarray) -> None:
    """Replace a root by that of its covariance plus `extra`."""
    copy(extra, work)
    transposed_multiply_add(root, root, 1.0, work)
    for i in range(len(root)):
        work[i, i] *= 1 + INFLATION
    cholesky(work, root)


@inner
def update(
    spread: np.ndarray,
    noise: np.ndarray,
    errors: np.ndarray,
    sds: np.ndarray,
    root: np.ndarray,
    correction: np.ndarray,
    work: np.ndarray,
    gain: np.ndarray,
) -> None:
    """Condition a root on one sample, a channel at a time, by Carlson's triangular update.

    `errors` come in as readings less predictions, and leave as innovations. `spread` and
    `noise` are spent. `work` is as large as `noise`, and `gain` has n + channels entries.
    """
    size, channels = len(root), len(errors)
    for i in range(channels):
        if math.isnan(errors[i]):
            clear(spread[i])
            for j in range(channels):
                noise[i, j] = noise[j, i] = 0.0
    cholesky(noise, work)
    for i in range(channels):
        for later in range(i + 1, channels):
            if work[i, later] != 0.0:
                share = work[i, later] / work[i, i]
                add_scaled(spread[later], -share, spread[i, :size])
                errors[later] -= share * errors[i]
    clear(correction)
    for i in range(channels):
        if math.isnan(errors[i]):
            sds[i] = math.nan
            continue
        clear(gain)
        variance = work[i, i] ** 2
        sd = abs(work[i, i])
        inverse = 1 / sd if sd > 0.0 else 0.0
        for j in range(size - 1, -1, -1):
            slope = spread[i, j]
            variance += slope * slope
            if variance == 0.0:
                continue
            keep, take = sd, slope * inverse
            sd = sqrt(variance)
            inverse = 1 / sd
            keep, take = keep * inverse, take * inverse
            start = pack_start(j)
            shear(root[j, start:], gain[start:size], keep, take, slope)
            for later in range(i + 1, channels):
                old = spread[later, j]
                spread[later, j] = keep * old - take * gain[size + later]
                gain[size + later] += slope * old
        sds[i] = sd
        if variance != 0.0:
            add_scaled(correction, errors[i] / variance, gain[:size])
            for later in range(i + 1, channels):
                errors[later] -= gain[size + later] * errors[i] / variance


@kernel
def run_filter(
    functions: Functions,
    rule: Rule,
    samples: Samples,
    lanes: Lanes,
    mean: np.ndarray,
    root: np.ndarray,
    anchor_means: np.ndarray,
    anchor_roots: np.ndarray,
    trace: Trace,
    start: int,
    stop: int,
) -> int:
    """Move `mean` and `root` through some samples; return `stop`, or the one that diverged.

    Given anchors, one for each sample, the model is linearised about them and not the estimate.
    """
    size, states, channels = len(mean), len(lanes.x), len(lanes.y)
    unknowns, held_near_zero = size - states, len(anchor_means) > 0
    moved, seen = np.empty((states, 2 * size + 1)), np.empty((channels, 2 * size + 1))
    expected, noise = np.empty(max(states, channels)), np.empty((2, channels, channels))
    blocks, square = np.empty((2, states, states)), np.empty((2, size, size))
    bordered, gain = np.empty((size + 1, size + 1)), np.empty(size + channels)
    offset, correction = np.zeros(size), np.empty(size)
    drifting = samples.process_noise.shape[1] != states
    for k in range(start, stop):
        drive, placed = samples.drive[k], False
        for stage in range(0 if drive[0] > 0.0 else 1, 2):
            stepping = stage == 0
            spread = moved if stepping else seen
            about, about_root = mean, root
            if held_near_zero:
                row = k - 1 if stepping else k
                about, about_root = anchor_means[row], square[0]
                for i in range(size):
                    offset[i] = mean[i] - about[i]
                if rule.reach > 0.0:
                    widen_nominal(anchor_roots[row], offset, root, square[1], about_root)
            if not placed:
                place_parameters(functions.prior, about, about_root, rule.reach, lanes)
                placed = not (held_near_zero or drifting)
            place_states(about, about_root, rule.reach, lanes)
            transform(functions, rule, stepping, drive, samples.max_step, lanes, expected, spread)
            if held_near_zero or rule.reach == 0.0:
                recentre(about_root, rule.reach > 0.0, offset, root, bordered, expected, spread)
            if stepping:
                for i in range(states):
                    mean[unknowns + i] = samples.carry[i] * expected[i]
                    if samples.carry[i] == 0.0:
                        clear(moved[i])
                process_noise = samples.process_noise[samples.kinds[k]]
                predict_root(moved, rule.centre, process_noise, blocks, root)
                if drifting:
                    add_covariance(process_noise, square[1], root)
        if not (all_finite(seen) and all_finite(expected[:channels])):
            return k
        if len(trace.spreads):
            copy(mean, trace.predicted_means[k])
            copy(root, trace.predicted_roots[k])
            copy(moved, trace.spreads[k])
        errors, unexplained = trace.innovations[k], noise[0]
        spread_covariance(seen, size, rule.centre, unexplained)
        for i in range(channels):
            add_scaled(unexplained[i], 1.0, samples.sensor_noise[i])
            errors[i] = samples.readings[k, i] - expected[i]
        sds = trace.innovation_sds[k]
        update(seen, unexplained, errors, sds, root, correction, noise[1], gain)
        add_scaled(mean, 1.0, correction)
        if not (all_finite(mean) and all_finite(root)):
            return k
        if len(trace.spreads):
            copy(correction, trace.corrections[k])
        if len(trace.means):
            copy(mean, trace.means[k])
            copy(root, trace.roots[k])
    return stop


@kernel
def run_smoother(
    trace: Trace, shift: np.ndarray, shrunk: np.ndarray, kinds: np.ndarray, scores: np.ndarray
) -> None:
    """Replace the trace's filtered means and roots by the Rauch-Tung-Striebel smoothed ones.

    The recursion runs where each filtered Gaussian is a standard normal. There the last one
    starts with mean `shift` and covariance `shrunk`: 0 and I, unless more is known.
    Unless empty, ``scores[kinds[k]]`` gains twice the gradient of the log-likelihood by step k's
    process noise Q. The noise's smoothed second moment is ``Q + Q @ score @ Q``.
    """
    count, size = trace.means.shape
    unknowns = size - trace.spreads.shape[1]
    gain, update, work = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    excess, column = np.empty((size, size)), np.empty((size, 1))
    for k in range(count - 1, -1, -1):
        root, predicted = trace.roots[k], trace.predicted_roots[k]
        transpose(root, update)
        add_rows(trace.means[k], 1.0, shift, root)
        cholesky(shrunk, work)
        np.dot(work, root, gain)
        copy(gain, root)
        if k == 0:
            break
        whiten(predicted, update)
        copy(trace.corrections[k], column)
        whiten(predicted, column)
        for i in range(size):
            column[i, 0] += dot(update[i], shift)
        np.dot(update, shrunk, work)
        np.dot(work, update.T, excess)
        for i in range(size):
            excess[i, i] -= 1.0
            for j in range(size):
                moves = i >= unknowns
                gain[i, j] = (
                    trace.spreads[k, i - unknowns, j] if moves else trace.roots[k - 1, j, i]
                )
        whiten(predicted, gain)
        clear(shift)
        add_rows(shift, 1.0, column[:, 0], gain)
        np.dot(excess, gain, work)
        np.dot(gain.T, work, shrunk)
        for i in range(size):
            shrunk[i, i] += 1.0
        if len(scores):
            for i in range(size):
                for j in range(size):
                    excess[i, j] += column[i, 0] * column[j, 0]
            solve_root(predicted, excess)
            transpose(excess, work)
            solve_root(predicted, work)
            for i in range(size):
                add_scaled(scores[kinds[k], i], 1.0, work[i])


@kernel
def observe(
    functions: Functions,
    rule: Rule,
    drive: np.ndarray,
    lanes: Lanes,
    means: np.ndarray,
    roots: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of each sensor under a Gaussian for each sample."""
    count, size = means.shape
    channels = len(lanes.y)
    expected, variances = np.empty((count, channels)), np.empty((count, channels))
    spread = np.empty((channels, 2 * size + 1))
    for k in range(count):
        place_parameters(functions.prior, means[k], roots[k], rule.reach, lanes)
        place_states(means[k], roots[k], rule.reach, lanes)
        apply(functions.measure, lanes.x, lanes.p, drive[k], lanes.y)
        gather(lanes.y, rule.reach, expected[k], spread)
        for i in range(channels):
            variances[k, i] = dot(spread[i], spread[i]) + (rule.centre - 1) * spread[i, -1] ** 2
    return expected, variances
