"""The exact Kalman filter and smoother of a linear model.

Gains do not depend on the readings. Each distinct one is computed once, in a *schedule*, and
samples point at them: after the transient, an even record uses one gain, and sensors at
different rates use a short cycle of them.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.dense import cholesky, clear, copy, solve_root, symmetrize, whiten
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_dots, add_rows, add_scaled, dot, sqrt

# Covariances that agree to SETTLED of their sds are the same one. Where rounding error keeps them
# further apart, CLOSE will do, once they have long stopped coming closer.
SETTLED = 1e-12
CLOSE = 1e-8


class Matrices(NamedTuple):
    """A discrete linear model; the first three have one entry for each kind of step.

    With `drive` split into its step's part and its sample's part, which share a column of ones,
    ``x = transition @ x + forcing @ step_part`` and ``y = observation @ x + direct @ sample_part``.
    """

    transition: np.ndarray
    forcing: np.ndarray
    process_noise: np.ndarray
    observation: np.ndarray
    direct: np.ndarray
    sensor_noise: np.ndarray


class Schedule(NamedTuple):
    """The distinct gains of a record.

    Sample k uses entry ``entries[k]``. An entry was first met at sample `births`, following
    entry `parents`. `whiteners` turn errors into standard innovations, and `gains` hold the
    transposed Kalman gain. Both have zero rows for missing channels.
    """

    entries: np.ndarray
    births: np.ndarray
    parents: np.ndarray
    predicted: np.ndarray
    filtered: np.ndarray
    gains: np.ndarray
    whiteners: np.ndarray


class Means(NamedTuple):
    """Each sample's predicted and filtered mean, and its innovations in sd."""

    predicted: np.ndarray
    filtered: np.ndarray
    standard: np.ndarray


@inner
def distance(a: np.ndarray, b: np.ndarray) -> float:
    """Return how far apart two covariances are, whatever their units; infinity if not CLOSE."""
    worst = 0.0
    for i in range(len(a)):
        for j in range(i + 1):
            square, scale = (a[i, j] - b[i, j]) ** 2, abs(a[i, i] * a[j, j])
            if not square <= CLOSE**2 * scale:
                return math.inf
            if square > worst * scale:
                worst = square / scale
    return sqrt(worst)


@kernel
def plan(
    model: Matrices,
    kinds: np.ndarray,
    patterns: np.ndarray,
    readings: np.ndarray,
    first: np.ndarray,
    schedule: Schedule,
) -> int:
    """Fill the schedule and return its number of entries, or -1 if it has too little room.

    Samples with the same `patterns` number have the same kind of step and the same gaps.
    `first` is the covariance predicted for sample 0.
    """
    channels, size = model.observation.shape
    latest, successors = np.full(patterns.max() + 1, -1), np.full(len(schedule.births), -1)
    covariance, work, kept = first.copy(), np.empty((size, size)), np.empty((size, size))
    total, root = np.empty((channels, channels)), np.empty((channels, channels))
    noisy = np.empty((channels, size))
    used, entry, closest, closest_at = 0, -1, math.inf, 0
    for k in range(len(kinds)):
        parent = entry
        if k > 0:
            entry = successors[parent]
            if entry >= 0 and patterns[schedule.births[entry]] == patterns[k]:
                schedule.entries[k] = entry
                continue
            np.dot(model.transition[kinds[k]], schedule.filtered[parent], work)
            np.dot(work, model.transition[kinds[k]].T, covariance)
            add_scaled(covariance, 1.0, model.process_noise[kinds[k]])
            symmetrize(covariance)
        entry = latest[patterns[k]]
        gap = distance(covariance, schedule.predicted[entry]) if entry >= 0 else math.inf
        if gap < closest:
            closest, closest_at = gap, used
        if gap <= SETTLED or (gap <= 10 * closest < math.inf and used > 1.1 * closest_at + 50):
            closest = math.inf
        else:
            if used == len(successors):
                return -1
            entry, used = used, used + 1
            schedule.births[entry], schedule.parents[entry] = k, parent
            # The first covariance was given, not stepped to, so it must not stand for a later one.
            latest[patterns[k]] = entry if k > 0 else -1
            copy(covariance, schedule.predicted[entry])
            gain, whitener = schedule.gains[entry], schedule.whiteners[entry]
            np.dot(model.observation, covariance, gain)
            for i in range(channels):
                for j in range(channels):
                    total[i, j] = dot(gain[i], model.observation[j]) + model.sensor_noise[i, j]
                    if math.isnan(readings[k, i]) or math.isnan(readings[k, j]):
                        total[i, j] = 0.0
                    whitener[i, j] = 1.0 if i == j else 0.0
            cholesky(total, root)
            whiten(root, whitener)
            whiten(root, gain)
            solve_root(root, gain)
            # Joseph's form keeps the covariance positive however precise the sensors are.
            np.dot(gain.T, model.observation, kept)
            for i in range(size):
                kept[i, i] -= 1.0
            np.dot(kept, covariance, work)
            filtered = schedule.filtered[entry]
            np.dot(work, kept.T, filtered)
            np.dot(model.sensor_noise, gain, noisy)
            np.dot(gain.T, noisy, work)
            add_scaled(filtered, 1.0, work)
            symmetrize(filtered)
        if k > 0:
            successors[parent] = entry
        schedule.entries[k] = entry
    return used


@kernel
def sweep(
    model: Matrices,
    kinds: np.ndarray,
    drive: np.ndarray,
    readings: np.ndarray,
    schedule: Schedule,
    means: Means,
) -> None:
    """Fill `means`, of which the first predicted one is given."""
    _sweep(model, kinds, drive, readings, schedule, means, np.empty(readings.shape[1]))


@inner
def _sweep(
    model: Matrices,
    kinds: np.ndarray,
    drive: np.ndarray,
    readings: np.ndarray,
    schedule: Schedule,
    means: Means,
    errors: np.ndarray,
) -> None:
    ones = model.forcing.shape[2]
    for k in range(len(readings)):
        x, filtered, entry = means.predicted[k], means.filtered[k], schedule.entries[k]
        if k > 0:
            clear(x)
            add_dots(x, 1.0, model.forcing[kinds[k]], drive[k, 1 : ones + 1])
            add_dots(x, 1.0, model.transition[kinds[k]], means.filtered[k - 1])
        copy(readings[k], errors)
        add_dots(errors, -1.0, model.direct, drive[k, ones:])
        add_dots(errors, -1.0, model.observation, x)
        for i in range(len(errors)):
            if math.isnan(readings[k, i]):
                errors[i] = 0.0
        copy(x, filtered)
        add_rows(filtered, 1.0, errors, schedule.gains[entry])
        clear(means.standard[k])
        add_dots(means.standard[k], 1.0, schedule.whiteners[entry], errors)


@inner
def _smooth_mean(
    observation: np.ndarray,
    transition: np.ndarray,
    filtered: np.ndarray,
    gains: np.ndarray,
    whitener: np.ndarray,
    innovations: np.ndarray,
    mean: np.ndarray,
    pull: np.ndarray,
    before: np.ndarray,
) -> None:
    add_rows(mean, 1.0, pull, filtered)
    copy(pull, before)
    for i in range(len(gains)):
        weight = -dot(gains[i], pull)
        for j in range(i, len(gains)):
            weight += whitener[j, i] * innovations[j]
        add_scaled(before, weight, observation[i])
    clear(pull)
    add_rows(pull, 1.0, before, transition)


@kernel
def smooth(
    model: Matrices,
    kinds: np.ndarray,
    schedule: Schedule,
    innovations: np.ndarray,
    probes: np.ndarray,
    means: np.ndarray,
    pull: np.ndarray,
    information: np.ndarray,
    variances: np.ndarray,
) -> None:
    """Smooth the filtered `means` in place, and write the variance of each row of `probes`.

    This is the Bryson-Frazier form of the Rauch-Tung-Striebel smoother, which inverts no state
    covariance. `pull` and `information` say what later samples know of the last state, and are
    carried back to the state before the first.
    """
    count, channels = innovations.shape
    size = len(pull)
    before, seen, moved = np.empty(size), np.empty((channels, size)), np.empty((channels, size))
    closed, gained = np.empty((size, size)), np.empty((size, size))
    work, previous = np.empty((size, size)), np.empty((size, size))
    reach, informed = np.empty(probes.shape), np.empty(probes.shape)
    observation, settled = model.observation, False
    for k in range(count - 1, -1, -1):
        entry, transition = schedule.entries[k], model.transition[kinds[k]]
        filtered, whitener = schedule.filtered[entry], schedule.whiteners[entry]
        gains, mean = schedule.gains[entry], means[k]
        _smooth_mean(
            observation, transition, filtered, gains, whitener, innovations[k], mean, pull, before
        )
        if k == count - 1 or entry != schedule.entries[k + 1]:
            settled = False
            np.dot(probes, filtered, reach)
            np.dot(observation, transition, moved)
            np.dot(gains.T, moved, closed)
            add_scaled(closed, -1.0, transition)
            np.dot(whitener, moved, seen)
            np.dot(seen.T, seen, gained)
        if settled:
            copy(variances[k + 1], variances[k])
            continue
        np.dot(reach, information, informed)
        for i in range(len(probes)):
            variances[k, i] = dot(reach[i], probes[i]) - dot(informed[i], reach[i])
        copy(information, previous)
        np.dot(information, closed, work)
        np.dot(closed.T, work, information)
        add_scaled(information, 1.0, gained)
        symmetrize(information)
        settled = distance(information, previous) <= 0.1 * CLOSE


@kernel
def propagate(
    model: Matrices, kinds: np.ndarray, drive: np.ndarray, shocks: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return the sensors' true readings in a free run, moving `x` on. `shocks` may be empty."""
    channels, ones = len(model.observation), model.forcing.shape[2]
    outputs, before = np.empty((len(drive), channels)), np.empty(len(x))
    for k in range(len(drive)):
        if drive[k, 0] > 0.0:
            copy(x, before)
            clear(x)
            add_dots(x, 1.0, model.forcing[kinds[k]], drive[k, 1 : ones + 1])
            add_dots(x, 1.0, model.transition[kinds[k]], before)
        if len(shocks):
            add_scaled(x, 1.0, shocks[k])
        for i in range(channels):
            outputs[k, i] = dot(model.observation[i], x) + dot(model.direct[i], drive[k, ones:])
    return outputs


@kernel
def recur(transition: np.ndarray, pushes: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return `first`, and each ``x = transition @ x + push`` after it."""
    states = np.empty((len(pushes) + 1, len(first)))
    copy(first, states[0])
    for k in range(len(pushes)):
        for i in range(len(first)):
            states[k + 1, i] = dot(transition[i], states[k]) + pushes[k, i]
    return states
