"""The gradient of a sigma-point filter's log-likelihood, by its discrete adjoint.

The filter is over the states alone. Only first derivatives of the model are needed. A name
ending in "weights" holds the derivative of the log-likelihood by that quantity.
"""

import math

import numpy as np

from bayesdyn.kernels.calls import advance_adjoint, call
from bayesdyn.kernels.dense import (
    cholesky,
    cholesky_pullback,
    clear,
    copy,
    multiply_add,
    solve_root,
    symmetrize,
    transposed_multiply_add,
    whiten,
)
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.kernels.gaussian.moments import (
    Functions,
    Lanes,
    Rule,
    place_states,
    spread_covariance,
    transform,
)
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_dots, add_rows, add_scaled, dot, prefetch


@inner
def _gather_pullback(
    rule: Rule, mean_weights: np.ndarray, spread_weights: np.ndarray, images: np.ndarray
) -> None:
    size, half = spread_weights.shape[1] // 2, 0.5 / rule.reach
    clear(images)
    for i in range(len(images)):
        shift = (mean_weights[i] + rule.centre * spread_weights[i, 2 * size]) / rule.reach
        total = 0.0
        for j in range(size):
            even = spread_weights[i, size + j] + shift
            images[i, j] = half * (even + spread_weights[i, j])
            images[i, size + j] = half * (even - spread_weights[i, j])
            total += even
        images[i, 2 * size] = mean_weights[i] - 2 * half * total


@inner
def _scatter_pullback(
    points: np.ndarray, reach: float, mean_weights: np.ndarray, root_weights: np.ndarray
) -> None:
    size = len(points)
    for i in range(size):
        for lane in range(2 * size + 1):
            mean_weights[i] += points[i, lane]
        for j in range(i + 1):
            root_weights[j, i] += reach * (points[i, j] - points[i, size + j])


@kernel
def pull_back_filter(
    functions: Functions, rule: Rule, samples: Samples, lanes: Lanes, trace: Trace
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the weights of the process noise, the sensor noise and the initial covariance.

    Those of the parameters are left in ``lanes.p_weights``, to be summed over the lanes.
    """
    size, channels, count = len(lanes.x), len(lanes.y), lanes.x.shape[1]
    process_weights = np.zeros(samples.process_noise.shape)
    sensor_weights = np.zeros((channels, channels))
    mean_weights, weights = np.zeros(size), np.zeros((size, size))
    root_weights, work = np.empty((size, size)), np.empty((size, size))
    seen, seen_weights = np.empty((channels, 2 * size + 1)), np.empty((channels, 2 * size + 1))
    moved_weights, expected = np.empty((size, 2 * size + 1)), np.empty(channels)
    total, total_root = np.empty((channels, channels)), np.empty((channels, channels))
    total_weights, cross_weights = np.empty((channels, channels)), np.empty((channels, size))
    # One solve gives the gain, the inverse of the innovation covariance and the scaled errors.
    solved, last = np.empty((channels, size + channels + 1)), size + channels
    pulled, expected_weights = np.empty(channels), np.empty(channels)
    clear(lanes.p_weights)
    for k in range(len(samples.drive) - 1, -1, -1):
        drive, root = samples.drive[k], trace.predicted_roots[k]
        prefetch(trace.spreads[k])
        prefetch(trace.means[k - 1])
        prefetch(trace.predicted_means[k - 1])
        prefetch(samples.drive[k - 1])
        prefetch(trace.roots[k - 1])
        prefetch(trace.predicted_roots[k - 1])
        place_states(trace.predicted_means[k], root, rule.reach, lanes)
        transform(functions, rule, False, drive, samples.max_step, lanes, expected, seen)
        spread_covariance(seen, 0, rule.centre, total)
        clear(solved)
        for i in range(channels):
            add_scaled(total[i], 1.0, samples.sensor_noise[i])
        for i in range(channels):
            if math.isnan(samples.readings[k, i]):
                for j in range(channels):
                    total[i, j] = total[j, i] = 0.0
                continue
            add_rows(solved[i, :size], 1.0, seen[i, :size], root)
            solved[i, size + i] = 1.0
            solved[i, last] = samples.readings[k, i] - expected[i]
        cholesky(total, total_root)
        whiten(total_root, solved)
        solve_root(total_root, solved)

        clear(cross_weights)
        for i in range(channels):
            pulled[i] = dot(mean_weights, solved[i])
            expected_weights[i] = solved[i, last] - pulled[i]
            add_rows(cross_weights[i], 1.0, solved[i, :size], weights)
        for i in range(channels):
            for j in range(channels):
                fitted = (0.5 * solved[i, last] - pulled[i]) * solved[j, last]
                total_weights[i, j] = dot(cross_weights[i], solved[j]) + fitted
                total_weights[i, j] -= 0.5 * solved[i, size + j]
        symmetrize(total_weights)
        clear(seen_weights)
        multiply_add(total_weights, seen, 2.0, seen_weights)
        clear(root_weights)
        for i in range(channels):
            add_scaled(sensor_weights[i], 1.0, total_weights[i])
            for j in range(size):
                cross_weights[i, j] = solved[i, last] * mean_weights[j] - 2 * cross_weights[i, j]
            add_dots(seen_weights[i, :size], 1.0, root, cross_weights[i])
        for j in range(size):
            add_rows(root_weights[j], 1.0, seen[:, j], cross_weights)
        _gather_pullback(rule, expected_weights, seen_weights, lanes.y)
        x_weights, p_weights, pullback = (
            lanes.x_weights,
            lanes.p_weights,
            functions.measure_pullback,
        )
        call(pullback, lanes.x, lanes.p, drive, lanes.y, x_weights, p_weights, count, 0.0, 0.0)
        _scatter_pullback(x_weights, rule.reach, mean_weights, root_weights)
        cholesky_pullback(root, root_weights, work)
        add_scaled(weights, 1.0, root_weights)
        symmetrize(weights)
        if k == 0:
            break

        add_scaled(process_weights[samples.kinds[k]], 1.0, weights)
        clear(moved_weights)
        transposed_multiply_add(weights, trace.spreads[k], 2.0, moved_weights)
        for i in range(size):
            if samples.carry[i] == 0.0:
                mean_weights[i] = 0.0
                clear(moved_weights[i])
        _gather_pullback(rule, mean_weights, moved_weights, x_weights)
        place_states(trace.means[k - 1], trace.roots[k - 1], rule.reach, lanes)
        copy(lanes.x, lanes.optima[0])
        step, pullback = functions.step, functions.step_pullback
        advance_adjoint(
            step, pullback, lanes.optima, lanes.p, drive, samples.max_step, x_weights, p_weights
        )
        clear(mean_weights)
        clear(weights)
        _scatter_pullback(x_weights, rule.reach, mean_weights, weights)
        cholesky_pullback(trace.roots[k - 1], weights, work)
        symmetrize(weights)
    return process_weights, sensor_weights, weights
