"""Move particles that lean on a Gaussian filter: for a proposal, or for their whole state."""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import (
    cholesky,
    clear,
    copy,
    transposed_multiply_add,
    whiten,
)
from bayesdyn.kernels.gaussian import correct, predict_root
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.moments import (
    Lanes,
    Rule,
    gather,
    place_parameters,
    place_states,
    spread_covariance,
)
from bayesdyn.kernels.particle_forms import Forms
from bayesdyn.kernels.particle_random import fill_normal, gamma, open_stream, uniform
from bayesdyn.kernels.particles import Cloud, Setup, Tally, carry_states, fold, refresh_tile, weigh
from bayesdyn.kernels.vectors import add_scaled, dot

PRIOR_SHARE = 0.2  # of the draws of a Student-t precision, which bounds their weights


class Room(NamedTuple):
    """One thread's room for one Gaussian. `shrunk` and `shift` describe a proposal."""

    rule: Rule
    lanes: Lanes
    mean: np.ndarray
    moved: np.ndarray
    seen: np.ndarray
    expected: np.ndarray
    errors: np.ndarray
    sds: np.ndarray
    noise: np.ndarray
    blocks: np.ndarray
    gain: np.ndarray
    shrunk: np.ndarray
    shift: np.ndarray


@inner
def _load(setup: Setup, cloud: Cloud, t: int, j: int, room: Room) -> None:
    """Take one particle's state as the mean, and put its parameters on every lane."""
    for i in range(len(room.mean)):
        room.mean[i] = cloud.values[t, setup.unknowns + i, j]
    for i in range(len(room.lanes.p)):
        row, value = room.lanes.p[i], cloud.p[t, i, j]
        for lane in range(len(row)):
            row[lane] = value


@inner
def _map_linearly(
    matrix: np.ndarray, inputs: np.ndarray, root: np.ndarray, room: Room, spread: np.ndarray
) -> None:
    size = len(root)
    for i in range(len(matrix)):
        room.expected[i] = dot(room.mean, matrix[i]) + dot(matrix[i, size:], inputs)
        clear(spread[i])
        for j in range(size):
            spread[i, j] = dot(root[j], matrix[i])


@inner
def _predict(
    setup: Setup, forms: Forms, index: int, drive: np.ndarray, root: np.ndarray, room: Room
) -> None:
    """Step a Gaussian, exactly if the forms have a flow; or else open a record with it."""
    mean, lanes, reach, noise = room.mean, room.lanes, room.rule.reach, room.blocks[2]
    unknowns, index = len(lanes.standard), min(index, len(forms.roots) - 1)
    if drive[0] > 0.0 and len(forms.flow):
        _map_linearly(forms.flow[index], drive[1:], root, room, room.moved)
    elif drive[0] > 0.0:
        place_parameters(setup.prior, mean, root, reach, lanes)
        place_states(mean, root, reach, lanes)
        advance(setup.step, lanes.x, lanes.p, drive, setup.max_step)
        gather(lanes.x, reach, room.expected, room.moved)
    for i in range(len(noise)):
        mean[unknowns + i] = room.expected[i]
        if drive[0] == 0.0 or setup.carry[i] == 0.0:
            mean[unknowns + i] = 0.0
            clear(room.moved[i])
    clear(noise)
    transposed_multiply_add(forms.roots[index], forms.roots[index], 1.0, noise)
    predict_root(room.moved, room.rule.centre, noise, room.blocks, root)


@inner
def _foresee(
    setup: Setup, forms: Forms, index: int, drive: np.ndarray, root: np.ndarray, room: Room
) -> None:
    """Predict the readings, and the part of their covariance that no slope explains."""
    lanes, reach = room.lanes, room.rule.reach
    if len(forms.readout):
        readout = forms.readout[min(index, len(forms.readout) - 1)]
        _map_linearly(
            readout, drive[len(drive) + len(root) - readout.shape[1] :], root, room, room.seen
        )
    else:
        place_parameters(setup.prior, room.mean, root, reach, lanes)
        place_states(room.mean, root, reach, lanes)
        apply(setup.measure, lanes.x, lanes.p, drive, lanes.y)
        gather(lanes.y, reach, room.expected, room.seen)
    spread_covariance(room.seen, len(root), room.rule.centre, room.noise[0])


@inner
def _note_errors(cloud: Cloud, t: int, j: int, readings: np.ndarray, room: Room) -> None:
    for i in range(len(readings)):
        slopes = room.seen[i, : len(room.mean)]
        room.errors[i] = error = readings[i] - room.expected[i]
        cloud.errors[t, i, j] = 0.0 if math.isnan(readings[i]) else error
        cloud.doubts[t, i, j] = (
            dot(slopes, slopes) + room.noise[0, i, i] + cloud.levels[t, i, j] ** 2
        )


@inner
def _propose(setup: Setup, cloud: Cloud, t: int, j: int, room: Room) -> float:
    """Condition the standard normal behind a Gaussian; return its root's log determinant."""
    nu, shrunk, noise = setup.freedom, room.shrunk, room.noise
    for i in range(len(room.errors)):
        # An outlier must not drag the proposal, and heavy tails need a wider one.
        surprise = cloud.errors[t, i, j] ** 2 / cloud.doubts[t, i, j]
        widening = (nu + 2 + surprise) / nu if nu > 0.0 else 1.0
        noise[0, i, i] += widening * cloud.levels[t, i, j] ** 2
    clear(shrunk)
    for i in range(len(shrunk)):
        shrunk[i, i] = 1.0
    correct(room.seen, noise[0], room.errors, room.sds, shrunk, room.shift, noise[1], room.gain)
    total = 0.0
    for i in range(len(shrunk)):
        total += math.log(shrunk[i, i])
    return total


@inner
def _place(draw: np.ndarray, root: np.ndarray, room: Room, values: np.ndarray, j: int) -> float:
    """Put a draw from the proposal on a lane; return its prior's exponent less the proposal's."""
    standard = room.gain[: len(draw)]
    copy(room.shift, standard)
    for m in range(len(draw)):
        add_scaled(standard, draw[m], room.shrunk[m])
    for i in range(len(draw)):
        value = room.mean[i]
        for m in range(i + 1):
            value += standard[m] * root[m, i]
        values[i, j] = value
    return 0.5 * (dot(draw, draw) - dot(standard, standard))


@kernel
def move_guided(
    setup: Setup,
    cloud: Cloud,
    tally: Tally,
    forms: Forms,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    room: Room,
    first: int,
    last: int,
) -> None:
    """Draw each particle's process noise given the new readings, and weigh it in full."""
    lanes, draw = cloud.values.shape[2], np.empty(len(room.mean))
    for t in range(first, last):
        x, y = cloud.values[t, setup.unknowns :], cloud.work[t, : len(readings)]
        carry_states(setup, cloud, t, drive)
        for j in range(lanes):
            index = t * lanes + j
            root = forms.roots[min(index, len(forms.roots) - 1)]
            _load(setup, cloud, t, j, room)
            _foresee(setup, forms, index, drive, root, room)
            _note_errors(cloud, t, j, readings, room)
            volume = _propose(setup, cloud, t, j, room)
            fill_normal(open_stream(setup.seed, tick, index), draw)
            cloud.gains[t, j] = volume + _place(draw, root, room, x, j)
        apply(setup.measure, x, cloud.p[t], drive, y)
        weigh(setup, cloud, t, readings, y)
        fold(setup, cloud, tally, t)


@inner
def _draw_precision(
    counter: np.uint64, nu: float, surprise: float
) -> tuple[float, float, np.uint64]:
    """Draw the gamma variable that makes Student-t noise Gaussian, leaning towards the error.

    Returns it, the log of its prior over its proposal, and the next counter.
    """
    prior, shape, rate = nu / 2, (nu + 1) / 2, (nu + surprise) / 2
    choice, counter = uniform(counter)
    value, counter = gamma(counter, prior if choice < PRIOR_SHARE else shape)
    value /= prior if choice < PRIOR_SHARE else rate
    leaning = shape * math.log(rate * value) - rate * value - math.lgamma(shape)
    leaning -= prior * math.log(prior * value) - prior * value - math.lgamma(prior)
    return value, -np.logaddexp(math.log(PRIOR_SHARE), math.log(1 - PRIOR_SHARE) + leaning), counter


@kernel
def move_filters(
    setup: Setup,
    cloud: Cloud,
    tally: Tally,
    forms: Forms,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    room: Room,
    roots: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Move each particle's own Gaussian filter on, and weigh it by its innovations."""
    lanes, size, noise, nu = cloud.values.shape[2], len(room.mean), room.noise, setup.freedom
    for t in range(first, last):
        for j in range(lanes):
            index, gain = t * lanes + j, 0.0
            root, counter = roots[index], open_stream(setup.seed, tick, index)
            _load(setup, cloud, t, j, room)
            _predict(setup, forms, index, drive, root, room)
            _foresee(setup, forms, index, drive, root, room)
            _note_errors(cloud, t, j, readings, room)
            for i in range(len(readings)):
                precision = 1.0
                if nu > 0.0 and abs(room.errors[i]) < math.inf:
                    surprise = room.errors[i] ** 2 / cloud.doubts[t, i, j]
                    precision, ratio, counter = _draw_precision(counter, nu, surprise)
                    gain += ratio
                noise[0, i, i] += cloud.levels[t, i, j] ** 2 / precision
            correct(
                room.seen, noise[0], room.errors, room.sds, root, room.shift, noise[1], room.gain
            )
            for i in range(len(readings)):
                if not math.isnan(readings[i]):
                    sd = room.sds[i]
                    gain -= 0.5 * (room.errors[i] / sd) ** 2 + math.log(sd * math.sqrt(2 * math.pi))
            cloud.gains[t, j] = gain if dot(root, root) < math.inf else math.nan
            for i in range(size):
                cloud.values[t, setup.unknowns + i, j] = room.mean[i] + room.shift[i]
        fold(setup, cloud, tally, t)
        _add_own_covariances(cloud, t, roots[t * lanes : (t + 1) * lanes], room, tally.scatters[t])


@inner
def _add_own_covariances(
    cloud: Cloud, t: int, roots: np.ndarray, room: Room, scatter: np.ndarray
) -> None:
    total = room.blocks[0]
    clear(total)
    for j in range(len(roots)):
        if cloud.weights[t, j] > 0.0:
            transposed_multiply_add(roots[j], roots[j], cloud.weights[t, j], total)
        elif cloud.gains[t, j] == -math.inf:
            clear(roots[j])
    skip = len(scatter) - len(total)
    for i in range(len(total)):
        add_scaled(scatter[skip + i, skip:], 1.0, total[i])


@kernel
def move_components(
    setup: Setup,
    cloud: Cloud,
    tally: Tally,
    forms: Forms,
    drive: np.ndarray,
    readings: np.ndarray,
    tick: int,
    room: Room,
    means: np.ndarray,
    roots: np.ndarray,
    noises: np.ndarray,
    first: int,
    last: int,
) -> None:
    """Filter a mixture's components, and fill a tile with weighted draws from each.

    A row of `noises` is the mean and the sd of a tile's sensor noise, in units of the stated
    noise. Draws come in opposite pairs with an exact covariance, for otherwise the refitted
    parameters would wander a little at every sample.
    """
    (size, lanes), channels = cloud.values.shape[1:], len(readings)
    draws, draw = np.empty((size, lanes // 2)), np.empty(size)
    square = np.empty((2, size, size))
    for t in range(first, last):
        values, root, y = cloud.values[t], roots[t], cloud.work[t, :channels]
        copy(means[t], room.mean)
        for i in range(size):
            values[i, 0] = room.mean[i]
        refresh_tile(setup, cloud, t)
        _predict(setup, forms, t, drive, root, room)
        _foresee(setup, forms, t, drive, root, room)
        for i in range(channels):
            room.expected[i] += noises[t, 0] * cloud.levels[t, i, 0]
            cloud.levels[t, i, 0] *= noises[t, 1]
        _note_errors(cloud, t, 0 * t, readings, room)
        volume = _propose(setup, cloud, t, 0 * t, room)
        for i in range(size):
            fill_normal(open_stream(setup.seed, tick, t * size + i), draws[i])
            for m in range(i + 1):
                square[0, m, i] = square[0, i, m] = dot(draws[i], draws[m]) / (lanes // 2)
        cholesky(square[0], square[1])
        whiten(square[1], draws)
        for j in range(lanes):
            for i in range(size):
                draw[i] = draws[i, j // 2] * (1 - 2 * (j % 2))
            cloud.gains[t, j] = volume + _place(draw, root, room, values, j)
        refresh_tile(setup, cloud, t)
        apply(setup.measure, values[setup.unknowns :], cloud.p[t], drive, y)
        levels, logarithm = cloud.levels[t], math.log(noises[t, 1])
        for i in range(channels):
            for j in range(lanes):
                cloud.errors[t, i, j], cloud.doubts[t, i, j] = (
                    cloud.errors[t, i, 0],
                    cloud.doubts[t, i, 0],
                )
                y[i, j] += noises[t, 0] * levels[i, j]
                levels[channels + i, j] /= noises[t, 1]
                levels[2 * channels + i, j] += logarithm
        weigh(setup, cloud, t, readings, y)
        fold(setup, cloud, tally, t)
