"""Simulate a model without filtering, and find the gradient of its misfit."""

import math

import numpy as np

from bayesdyn.kernels.calls import advance, advance_adjoint, apply, call, substeps
from bayesdyn.kernels.dense import copy
from bayesdyn.kernels.jit import kernel


@kernel
def simulate(
    step: int,
    measure: int,
    drive: np.ndarray,
    max_step: float,
    carry: np.ndarray,  # (s,): 0 for a state that is drawn afresh at each step, else 1
    shocks: np.ndarray,  # (T, s, lanes): draws of process noise; if empty, `carry` is ignored too
    x: np.ndarray,  # (s, lanes), advanced in place
    p: np.ndarray,  # (parameters, lanes)
    outputs: np.ndarray,  # (T, m, lanes), written
) -> None:
    """Run ``x = carry * f(x, p) + shock`` and ``y = h(x, p)`` through the samples, on each lane."""
    for k in range(len(drive)):
        if drive[k, 0] > 0.0:
            advance(step, x, p, drive[k], max_step)
        if len(shocks):
            for i in range(x.shape[0]):
                for lane in range(x.shape[1]):
                    x[i, lane] = carry[i] * x[i, lane] + shocks[k, i, lane]
        apply(measure, x, p, drive[k], outputs[k])


@kernel
def misfit_gradient(
    handles: tuple[int, int, int, int],
    drive: np.ndarray,
    max_step: float,
    readings: np.ndarray,  # (T, m), NaN if missing
    precision: np.ndarray,  # (m, lanes): 1 / noise variance
    x: np.ndarray,  # (s, lanes)
    p: np.ndarray,  # (parameters, lanes)
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sensor's sum of squared residuals and two gradients, by the discrete adjoint.

    They are those of minus half the sum weighted by `precision`, by `p` and by the initial `x`.
    """
    step, measure, step_pullback, measure_pullback = handles
    (count, sensors), lanes = readings.shape, x.shape[1]
    path = np.empty((count, len(x), lanes))
    weights = np.empty((count, sensors, lanes))
    squares = np.zeros((sensors, lanes))
    most_substeps = 1
    for k in range(count):
        if drive[k, 0] > 0.0:
            advance(step, x, p, drive[k], max_step)
            most_substeps = max(most_substeps, substeps(drive[k, 0], max_step))
        copy(x, path[k])
        apply(measure, x, p, drive[k], weights[k])
        for i in range(sensors):
            for j in range(lanes):
                residual = 0.0 if math.isnan(readings[k, i]) else readings[k, i] - weights[k, i, j]
                squares[i, j] += residual * residual
                weights[k, i, j] = residual * precision[i, j]
    x_weights, p_weights = np.zeros((len(x), lanes)), np.zeros((len(p), lanes))
    x_term, substates = np.empty((len(x), lanes)), np.empty((most_substeps, len(x), lanes))
    for k in range(count - 1, -1, -1):
        call(measure_pullback, path[k], p, drive[k], weights[k], x_term, p_weights, lanes, 0.0, 0.0)
        for i in range(len(x)):
            for j in range(lanes):
                x_weights[i, j] += x_term[i, j]
        if k > 0:
            copy(path[k - 1], substates[0])
            advance_adjoint(
                step, step_pullback, substates, p, drive[k], max_step, x_weights, p_weights
            )
    return squares, p_weights, x_weights
