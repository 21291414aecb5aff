"""Free runs of a model, and the gradient of their misfit."""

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
    carry: np.ndarray,
    shocks: np.ndarray,
    x: np.ndarray,
    p: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Run every lane through the samples, moving `x` on and filling `outputs`.

    `shocks` is empty, or holds what each step adds to the states, after `carry` scales them.
    """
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
    readings: np.ndarray,
    precision: np.ndarray,
    x: np.ndarray,
    p: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each sensor's sum of squared errors, and two gradients by the discrete adjoint.

    They are those of minus half the sum weighted by `precision`, by `p` and by the initial `x`.
    """
    step, measure, step_pullback, measure_pullback = handles
    count, sensors = readings.shape
    path = np.empty((count, len(x), 1))
    weights = np.empty((count, sensors, 1))
    squares = np.zeros(sensors)
    most = 1
    for k in range(count):
        if drive[k, 0] > 0.0:
            advance(step, x, p, drive[k], max_step)
            most = max(most, substeps(drive[k, 0], max_step))
        copy(x, path[k])
        apply(measure, x, p, drive[k], weights[k])
        for i in range(sensors):
            error = 0.0 if math.isnan(readings[k, i]) else readings[k, i] - weights[k, i, 0]
            squares[i] += error * error
            weights[k, i, 0] = error * precision[i]
    x_weights, p_weights = np.zeros((len(x), 1)), np.zeros((len(p), 1))
    seen, optima = np.empty((len(x), 1)), np.empty((most, len(x), 1))
    for k in range(count - 1, -1, -1):
        call(measure_pullback, path[k], p, drive[k], weights[k], seen, p_weights, 1, 0.0, 0.0)
        for i in range(len(x)):
            x_weights[i, 0] += seen[i, 0]
        if k > 0:
            copy(path[k - 1], optima[0])
            advance_adjoint(
                step, step_pullback, optima, p, drive[k], max_step, x_weights, p_weights
            )
    return squares, p_weights, x_weights
