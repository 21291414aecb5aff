"""The gradient of a sigma-point filter's log-likelihood, by its discrete adjoint.

The filter is over the states alone. Only first derivatives of the model are needed. A name
ending in "weights" holds the derivative of the log-likelihood by that quantity.
"""

import math

import numpy as np

from bayesdyn.kernels import dense
from bayesdyn.kernels.calls import advance_adjoint, call
from bayesdyn.kernels.dense import cholesky, clear, copy, solve_root, symmetrize, whiten
from bayesdyn.kernels.gaussian import moments
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.kernels.gaussian.moments import Functions, Lanes, Rule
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
def _sigma_points_pullback(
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
    """Return the gradients by Q, (kinds, s, s), R, (m, m), and the initial covariance, (s, s).

    That by the parameters is left in ``lanes.p_weights``, to be summed over the lanes.
    """
    size, channels, count = len(lanes.x), len(lanes.y), lanes.x.shape[1]
    process_weights, max_step = np.zeros(samples.process_noise.shape), samples.max_step
    sensor_weights = np.zeros((channels, channels))
    mean_weights, weights = np.zeros(size), np.zeros((size, size))
    root_weights, work = np.empty((size, size)), np.empty((size, size))
    y_spread = np.empty((channels, 2 * size + 1))
    y_spread_weights = np.empty_like(y_spread)
    x_spread_weights, expected = np.empty((size, 2 * size + 1)), np.empty(channels)
    total, total_root = np.empty((channels, channels)), np.empty((channels, channels))
    total_weights, cross_weights = np.empty((channels, channels)), np.empty((channels, size))
    # One solve by the innovation covariance S gives the gain, inv(S) and inv(S) @ innovations.
    solved, last = np.empty((channels, size + channels + 1)), size + channels
    from_later, expected_weights = np.empty(channels), np.empty(channels)
    x_weights, p_weights, substates = lanes.x_weights, lanes.p_weights, lanes.substates
    clear(p_weights)
    for k in range(len(samples.drive) - 1, -1, -1):
        drive, root = samples.drive[k], trace.predicted_roots[k]
        prefetch(trace.spreads[k])
        prefetch(trace.means[k - 1])
        prefetch(trace.predicted_means[k - 1])
        prefetch(samples.drive[k - 1])
        prefetch(trace.roots[k - 1])
        prefetch(trace.predicted_roots[k - 1])
        moments.place_states(trace.predicted_means[k], root, rule.reach, lanes)
        moments.transform(functions, rule, False, drive, max_step, lanes, expected, y_spread)
        moments.spread_covariance(y_spread, 0, rule.centre, total)
        clear(solved)
        for i in range(channels):
            add_scaled(total[i], 1.0, samples.sensor_noise[i])
        for i in range(channels):
            if math.isnan(samples.readings[k, i]):
                for j in range(channels):
                    total[i, j] = total[j, i] = 0.0
                continue
            add_rows(solved[i, :size], 1.0, y_spread[i, :size], root)
            solved[i, size + i] = 1.0
            solved[i, last] = samples.readings[k, i] - expected[i]
        cholesky(total, total_root)
        whiten(total_root, solved)
        solve_root(total_root, solved)

        clear(cross_weights)
        for i in range(channels):
            from_later[i] = dot(mean_weights, solved[i])
            expected_weights[i] = solved[i, last] - from_later[i]
            add_rows(cross_weights[i], 1.0, solved[i, :size], weights)
        for i in range(channels):
            for j in range(channels):
                fitted = (0.5 * solved[i, last] - from_later[i]) * solved[j, last]
                total_weights[i, j] = dot(cross_weights[i], solved[j]) + fitted
                total_weights[i, j] -= 0.5 * solved[i, size + j]
        symmetrize(total_weights)
        clear(y_spread_weights)
        dense.multiply_add(total_weights, y_spread, 2.0, y_spread_weights)
        clear(root_weights)
        for i in range(channels):
            add_scaled(sensor_weights[i], 1.0, total_weights[i])
            for j in range(size):
                cross_weights[i, j] = solved[i, last] * mean_weights[j] - 2 * cross_weights[i, j]
            add_dots(y_spread_weights[i, :size], 1.0, root, cross_weights[i])
        for j in range(size):
            add_rows(root_weights[j], 1.0, y_spread[:, j], cross_weights)
        _gather_pullback(rule, expected_weights, y_spread_weights, lanes.y)
        pullback = functions.measure_pullback
        call(pullback, lanes.x, lanes.p, drive, lanes.y, x_weights, p_weights, count, 0.0, 0.0)
        _sigma_points_pullback(x_weights, rule.reach, mean_weights, root_weights)
        dense.cholesky_pullback(root, root_weights, work)
        add_scaled(weights, 1.0, root_weights)
        symmetrize(weights)
        if k == 0:
            break

        add_scaled(process_weights[samples.kinds[k]], 1.0, weights)
        clear(x_spread_weights)
        dense.transposed_multiply_add(weights, trace.spreads[k], 2.0, x_spread_weights)
        for i in range(size):
            if samples.carry[i] == 0.0:
                mean_weights[i] = 0.0
                clear(x_spread_weights[i])
        _gather_pullback(rule, mean_weights, x_spread_weights, x_weights)
        moments.place_states(trace.means[k - 1], trace.roots[k - 1], rule.reach, lanes)
        copy(lanes.x, substates[0])
        step, pullback = functions.step, functions.step_pullback
        advance_adjoint(step, pullback, substates, lanes.p, drive, max_step, x_weights, p_weights)
        clear(mean_weights)
        clear(weights)
        _sigma_points_pullback(x_weights, rule.reach, mean_weights, weights)
        dense.cholesky_pullback(trace.roots[k - 1], weights, work)
        symmetrize(weights)
    return process_weights, sensor_weights, weights
