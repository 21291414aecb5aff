"""The gradient of the Kalman filter's log-likelihood, by its discrete adjoint.

A name ending in "weights" holds the derivative of the log-likelihood by that quantity.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.dense import clear, copy, symmetrize
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.linear.kalman import Matrices, Schedule
from bayesdyn.kernels.vectors import add_dots, add_rows, add_scaled


class Weights(NamedTuple):
    """The gradient of the log-likelihood by the quantities of the filter."""

    means: np.ndarray  # (T, s): by the predicted means
    readings: np.ndarray  # (T, m)
    cross: np.ndarray  # (entries, m, s): by the covariance of the readings with the state
    total: np.ndarray  # (entries, m, m): by the innovation covariance
    filtered: np.ndarray  # (entries, s, s): by the filtered covariance


@kernel
def pull_back_means(
    model: Matrices, kinds: np.ndarray, schedule: Schedule, normalized: np.ndarray, out: Weights
) -> None:
    """Run the mean recursion backwards, and set the weights that it reaches."""
    channels, size = model.observation.shape
    work = (np.zeros(size), np.empty(channels), np.empty(channels))
    _pull_back_means(model, kinds, schedule, normalized, out, *work)


@inner
def _pull_back_means(
    model: Matrices,
    kinds: np.ndarray,
    schedule: Schedule,
    normalized: np.ndarray,  # (T, m): innovations
    out: Weights,
    filtered_weights: np.ndarray,  # (s,), zero at first
    scaled: np.ndarray,  # (m,), scratch: inv(innovation covariance) @ innovations
    from_later: np.ndarray,  # (m,), scratch
) -> None:
    clear(out.cross)
    clear(out.total)
    for k in range(len(normalized) - 1, -1, -1):
        entry, mean_weights, reading_weights = schedule.entries[k], out.means[k], out.readings[k]
        clear(scaled)
        add_rows(scaled, 1.0, normalized[k], schedule.whiteners[entry])
        clear(from_later)
        add_dots(from_later, 1.0, schedule.gains[entry], filtered_weights)
        for i in range(len(scaled)):
            reading_weights[i] = scaled[i] - from_later[i]
            add_scaled(out.cross[entry, i], scaled[i], filtered_weights)
            add_scaled(out.total[entry, i], 0.5 * scaled[i] - from_later[i], scaled)
        copy(filtered_weights, mean_weights)
        add_rows(mean_weights, 1.0, reading_weights, model.observation)
        clear(filtered_weights)
        add_rows(filtered_weights, 1.0, mean_weights, model.transition[kinds[k]])


@kernel
def pull_back_gains(
    model: Matrices, kinds: np.ndarray, schedule: Schedule, given: Weights, out: Matrices
) -> np.ndarray:
    """Run the covariance recursion backwards, adding to `out`; return the gradient by its start."""
    used, channels, size = given.cross.shape
    filtered_weights, uses = given.filtered, np.zeros(used)
    clear(filtered_weights)
    for entry in schedule.entries:
        uses[entry] += 1.0
    wide, seen = np.empty((channels, size)), np.empty((channels, size))
    work, moved = np.empty((size, size)), np.empty((size, size))
    small = np.empty((channels, channels))
    for entry in range(used - 1, -1, -1):
        weights, gain = filtered_weights[entry], schedule.gains[entry]
        cross, total = given.cross[entry], given.total[entry]
        np.dot(gain, weights, wide)
        add_scaled(cross, -2.0, wide)
        np.dot(wide, gain.T, small)
        add_scaled(total, 1.0, small)
        np.dot(schedule.whiteners[entry].T, schedule.whiteners[entry], small)
        add_scaled(total, -0.5 * uses[entry], small)
        symmetrize(total)
        add_scaled(out.sensor_noise, 1.0, total)
        np.dot(total, model.observation, seen)
        add_scaled(cross, 1.0, seen)
        np.dot(model.observation.T, cross, work)
        add_scaled(weights, 1.0, work)
        symmetrize(weights)
        add_scaled(cross, 1.0, seen)
        np.dot(cross, schedule.predicted[entry], wide)
        add_scaled(out.observation, 1.0, wide)
        parent, kind = schedule.parents[entry], kinds[schedule.births[entry]]
        if parent >= 0:
            add_scaled(out.process_noise[kind], 1.0, weights)
            np.dot(weights, model.transition[kind], moved)
            np.dot(moved, schedule.filtered[parent], work)
            add_scaled(out.transition[kind], 2.0, work)
            np.dot(model.transition[kind].T, moved, work)
            add_scaled(filtered_weights[parent], 1.0, work)
    return filtered_weights[0].copy()
