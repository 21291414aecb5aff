"""The exact Kalman filter and smoother of a linear model.

Gains do not depend on the readings. Each distinct one is computed once, in a *schedule*, and
samples point at them: after the transient, an even record uses one gain, and sensors at
different rates use a short cycle of them.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.dense import cholesky, clear, copy, solve_root, symmetrize, transpose, whiten
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.products import add_product, set_product
from bayesdyn.kernels.vectors import add_dots, add_rows, add_scaled, dot, set_scaled, sqrt

# Covariances that agree to CONVERGED of their sds share a gain. Where rounding error keeps them
# further apart, CLOSE will do. Both are round: tighter ones compute more gains for little accuracy.
CONVERGED = 1e-12
CLOSE = 1e-8


class Matrices(NamedTuple):
    """A discrete linear model, ``x = A x + B u + w`` and ``y = H x + D u + v``."""

    transition: np.ndarray  # (kinds, s, s): A, for each kind of step
    forcing: np.ndarray  # (kinds, s, inputs + 1): B, for the inputs over the step and then a 1
    process_noise: np.ndarray  # (kinds, s, s): Q
    observation: np.ndarray  # (m, s): H
    direct: np.ndarray  # (m, 1 + inputs): D, for that same 1 of `drive` and the inputs after it
    sensor_noise: np.ndarray  # (m, m): R


class Schedule(NamedTuple):
    """The distinct gains of a record. A missing channel has zero rows in the last two."""

    entries: np.ndarray  # (T,): the entry that each sample uses
    births: np.ndarray  # (entries,): the sample at which each was first met
    parents: np.ndarray  # (entries,): the entry that it followed there
    predicted: np.ndarray  # (entries, s, s): covariances
    filtered: np.ndarray  # (entries, s, s): covariances
    gains: np.ndarray  # (entries, m, s): the Kalman gain, transposed
    whiteners: np.ndarray  # (entries, m, m): these normalize the innovations


class Means(NamedTuple):
    """Each sample's predicted and filtered mean, and its normalized innovations."""

    predicted: np.ndarray  # (T, s)
    filtered: np.ndarray  # (T, s)
    normalized: np.ndarray  # (T, m)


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
    kinds: np.ndarray,  # (T,)
    patterns: np.ndarray,  # (T,): equal for samples with the same kind of step and the same gaps
    readings: np.ndarray,  # (T, m), NaN if missing
    first: np.ndarray,  # (s, s): the covariance predicted for sample 0
    schedule: Schedule,
) -> int:
    """Fill the schedule and return its number of entries, or -1 if it is too small.

    The recursion is ``P = A P A' + Q``, ``K = P H' inv(H P H' + R)``, ``P = (I - K H) P``.
    """
    channels, size = model.observation.shape
    latest, successors = np.full(patterns.max() + 1, -1), np.full(len(schedule.births), -1)
    covariance, work = first.copy(), np.empty((size, size))
    # A name that ends in _t holds a transpose.
    transition_t, last_kind, observation_t = np.empty((size, size)), -1, model.observation.T.copy()
    innovation_cov, root = np.empty((channels, channels)), np.empty((channels, channels))
    cross, minus_noise = np.empty((channels, size)), -model.sensor_noise
    gain_t, joseph = np.empty((size, channels)), np.empty((size, channels))
    used, entry, closest, closest_at = 0, -1, math.inf, 0
    for k in range(len(kinds)):
        parent = entry
        if k > 0:
            entry = successors[parent]
            if entry >= 0 and patterns[schedule.births[entry]] == patterns[k]:
                schedule.entries[k] = entry
                continue
            if kinds[k] != last_kind:
                last_kind = kinds[k]
                transpose(model.transition[last_kind], transition_t)
            set_product(work, model.transition[kinds[k]], schedule.filtered[parent])
            copy(model.process_noise[kinds[k]], covariance)
            add_product(covariance, work, transition_t)
            symmetrize(covariance)
        entry = latest[patterns[k]]
        gap = distance(covariance, schedule.predicted[entry]) if entry >= 0 else math.inf
        if gap < closest:
            closest, closest_at = gap, used
        # Stalled: no closer for a tenth more entries, plus 50. A longer wait costs more gains.
        if gap <= CONVERGED or (gap <= 10 * closest < math.inf and used > 1.1 * closest_at + 50):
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
            set_product(cross, model.observation, covariance)
            copy(cross, gain)
            for i in range(channels):
                for j in range(channels):
                    innovation_cov[i, j] = dot(gain[i], model.observation[j]) - minus_noise[i, j]
                    if math.isnan(readings[k, i]) or math.isnan(readings[k, j]):
                        innovation_cov[i, j] = 0.0
                    whitener[i, j] = 1.0 if i == j else 0.0
            cholesky(innovation_cov, root)
            whiten(root, whitener)
            whiten(root, gain)
            solve_root(root, gain)
            # Joseph's form keeps the covariance positive however precise the sensors are. With
            # W = P - K H P, it is W - (W H' - K R) K', which needs no product of two squares.
            filtered = schedule.filtered[entry]
            transpose(gain, gain_t)
            set_scaled(cross, -1.0, cross)
            copy(covariance, filtered)
            add_product(filtered, gain_t, cross)
            set_product(joseph, filtered, observation_t)
            add_product(joseph, gain_t, minus_noise)
            set_scaled(joseph, -1.0, joseph)
            add_product(filtered, joseph, gain)
            symmetrize(filtered)
        if k > 0:
            successors[parent] = entry
        schedule.entries[k] = entry
    return used


@kernel
def sweep(
    model: Matrices,
    kinds: np.ndarray,  # (T,)
    drive: np.ndarray,
    readings: np.ndarray,  # (T, m)
    schedule: Schedule,
    means: Means,
) -> None:
    """Fill `means` by ``x += K (y - H x - D u)``. The first predicted one is given."""
    _sweep(model, kinds, drive, readings, schedule, means, np.empty(readings.shape[1]))


@inner
def _sweep(
    model: Matrices,
    kinds: np.ndarray,
    drive: np.ndarray,
    readings: np.ndarray,
    schedule: Schedule,
    means: Means,
    innovations: np.ndarray,
) -> None:
    ones = model.forcing.shape[2]
    for k in range(len(readings)):
        x, filtered, entry = means.predicted[k], means.filtered[k], schedule.entries[k]
        if k > 0:
            clear(x)
            add_dots(x, 1.0, model.forcing[kinds[k]], drive[k, 1 : ones + 1])
            add_dots(x, 1.0, model.transition[kinds[k]], means.filtered[k - 1])
        copy(readings[k], innovations)
        add_dots(innovations, -1.0, model.direct, drive[k, ones:])
        add_dots(innovations, -1.0, model.observation, x)
        for i in range(len(innovations)):
            if math.isnan(readings[k, i]):
                innovations[i] = 0.0
        copy(x, filtered)
        add_rows(filtered, 1.0, innovations, schedule.gains[entry])
        clear(means.normalized[k])
        add_dots(means.normalized[k], 1.0, schedule.whiteners[entry], innovations)


@inner
def _smooth_mean(
    observation: np.ndarray,
    transition: np.ndarray,
    filtered: np.ndarray,
    gains: np.ndarray,
    whitener: np.ndarray,
    normalized: np.ndarray,
    mean: np.ndarray,
    adjoint: np.ndarray,
    before: np.ndarray,
) -> None:
    add_rows(mean, 1.0, adjoint, filtered)
    copy(adjoint, before)
    for i in range(len(gains)):
        weight = -dot(gains[i], adjoint)
        for j in range(i, len(gains)):
            weight += whitener[j, i] * normalized[j]
        add_scaled(before, weight, observation[i])
    clear(adjoint)
    add_rows(adjoint, 1.0, before, transition)


@kernel
def smooth(
    model: Matrices,
    kinds: np.ndarray,  # (T,)
    schedule: Schedule,
    normalized: np.ndarray,  # (T, m): innovations
    probes: np.ndarray,  # (outputs, s): the combinations of states whose variances are wanted
    means: np.ndarray,  # (T, s): enter filtered, and leave smoothed
    adjoint: np.ndarray,  # (s,): enters for the last state, and leaves for that before the first
    information: np.ndarray,  # (s, s): likewise
    variances: np.ndarray,  # (T, outputs), written
) -> None:
    """Smooth by the Bryson-Frazier form of the RTS smoother, which inverts no state covariance.

    The smoothed mean is ``x + P @ adjoint``, and the covariance ``P - P @ information @ P``.
    """
    count, channels = normalized.shape
    size = len(adjoint)
    before, seen, moved = np.empty(size), np.empty((channels, size)), np.empty((channels, size))
    closed_loop, gained = np.empty((size, size)), np.empty((size, size))
    work, previous = np.empty((size, size)), np.empty((size, size))
    cross, informed = np.empty(probes.shape), np.empty(probes.shape)
    observation, converged = model.observation, False
    for k in range(count - 1, -1, -1):
        entry, transition = schedule.entries[k], model.transition[kinds[k]]
        filtered, whitener = schedule.filtered[entry], schedule.whiteners[entry]
        gains, mean = schedule.gains[entry], means[k]
        _smooth_mean(
            observation, transition, filtered, gains, whitener, normalized[k], mean, adjoint, before
        )
        if k == count - 1 or entry != schedule.entries[k + 1]:
            converged = False
            np.dot(probes, filtered, cross)
            np.dot(observation, transition, moved)
            np.dot(gains.T, moved, closed_loop)
            add_scaled(closed_loop, -1.0, transition)
            np.dot(whitener, moved, seen)
            np.dot(seen.T, seen, gained)
        if converged:
            copy(variances[k + 1], variances[k])
            continue
        np.dot(cross, information, informed)
        for i in range(len(probes)):
            variances[k, i] = dot(cross[i], probes[i]) - dot(informed[i], cross[i])
        copy(information, previous)
        np.dot(information, closed_loop, work)
        np.dot(closed_loop.T, work, information)
        add_scaled(information, 1.0, gained)
        symmetrize(information)
        converged = distance(information, previous) <= 0.1 * CLOSE  # round, as CLOSE is


@kernel
def propagate(
    model: Matrices, kinds: np.ndarray, drive: np.ndarray, shocks: np.ndarray, x: np.ndarray
) -> np.ndarray:
    """Return noise-free readings, (T, m), advancing `x`. `shocks` is (T, s), or empty."""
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
def recur(transition: np.ndarray, inputs: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return `first`, (s,), and then ``x = transition @ x + u`` for each u of `inputs`, (T, s)."""
    states = np.empty((len(inputs) + 1, len(first)))
    copy(first, states[0])
    for k in range(len(inputs)):
        for i in range(len(first)):
            states[k + 1, i] = dot(transition[i], states[k]) + inputs[k, i]
    return states
