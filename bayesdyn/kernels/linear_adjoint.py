"""The gradient of the Kalman filter's log-likelihood, by its discrete adjoint.

A name ending in "weights" holds the derivative of the log-likelihood by that quantity.
"""

import numpy as np

from bayesdyn.kernels.dense import add_scaled, clear, copy, dot, symmetrize
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.linear import Matrices, Schedule


@kernel
def pull_back_means(
    model: Matrices, kinds: np.ndarray, schedule: Schedule, used: int, innovations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Run the mean recursion backwards.

    Returns the weights of each sample's predicted mean and predicted readings, and those of each
    entry's sensor-state covariance and innovation covariance.
    """
    count, channels = innovations.shape
    size = model.observation.shape[1]
    mean_weights, reading_weights = np.empty((count, size)), np.empty((count, channels))
    cross_weights = np.zeros((used, channels, size))
    total_weights = np.zeros((used, channels, channels))
    filtered_weights, scaled = np.zeros(size), np.empty(channels)
    for k in range(count - 1, -1, -1):
        entry = schedule.entries[k]
        clear(scaled)
        for i in range(channels):
            add_scaled(scaled, innovations[k, i], schedule.whiteners[entry, i])
        copy(filtered_weights, mean_weights[k])
        for i in range(channels):
            pulled = dot(schedule.gains[entry, i], filtered_weights)
            reading_weights[k, i] = scaled[i] - pulled
            add_scaled(mean_weights[k], scaled[i] - pulled, model.observation[i])
            add_scaled(cross_weights[entry, i], scaled[i], filtered_weights)
            add_scaled(total_weights[entry, i], 0.5 * scaled[i] - pulled, scaled)
        clear(filtered_weights)
        for i in range(size):
            add_scaled(filtered_weights, mean_weights[k, i], model.transition[kinds[k], i])
    return mean_weights, reading_weights, cross_weights, total_weights


@kernel
def pull_back_gains(
    model: Matrices,
    kinds: np.ndarray,
    schedule: Schedule,
    cross_weights: np.ndarray,
    total_weights: np.ndarray,
    out: Matrices,
) -> np.ndarray:
    """Run the covariance recursion backwards, adding to the weights in `out`.

    Returns the weights of the first covariance.
    """
    used, channels, size = cross_weights.shape
    filtered_weights, uses = np.zeros((used, size, size)), np.zeros(used)
    for entry in schedule.entries:
        uses[entry] += 1.0
    wide, seen = np.empty((channels, size)), np.empty((channels, size))
    small, work, moved = (
        np.empty((channels, channels)),
        np.empty((size, size)),
        np.empty((size, size)),
    )
    for entry in range(used - 1, -1, -1):
        weights, gain = filtered_weights[entry], schedule.gains[entry]
        cross, total = cross_weights[entry], total_weights[entry]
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
