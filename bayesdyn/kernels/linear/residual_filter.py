"""The residual Kalman filter: states from pseudo-measurements, parameters from what is left.

Lane 0 holds the estimate. Lane 1 + j runs the same filter with parameter j nudged, so that the
sensitivities include the parameter's effect through the states that no sensor gives.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import all_finite, clear, copy
from bayesdyn.kernels.gaussian.moments import Functions, Lanes
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

INCREMENT = 1e-6


class Design(NamedTuple):
    """The constants of a run. The channels are the real sensors, then the pseudo-measurements.

    Attributes
    ----------
    gain : ndarray, (channels, states)
        The Kalman gain of the states, with zero rows for the channels that see a load.
    weights : ndarray, (samples, channels)
        The precision of each residual, and 0 for a channel that gives none.
    loads : ndarray, (loads,)
        Each unknown load's place in the state.
    direct : ndarray, (loads, channels)
        The weights of the residuals that each load is made to cancel.
    lag, lead : ndarray, (loads, channels)
        The error that a load held over a step leaves in the integrals: for good, and at once.
    drift : ndarray, (parameters,)
        The variance that each standard parameter gains in a step.
    ridge, caution : float
        The constant regularization, or 0 to accumulate information; and the damping of steps.
    """

    gain: np.ndarray
    weights: np.ndarray
    loads: np.ndarray
    direct: np.ndarray
    lag: np.ndarray
    lead: np.ndarray
    drift: np.ndarray
    ridge: float
    caution: float
    max_step: float
    sweeps: int


@inner
def _correct_states(gain: np.ndarray, readings: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
    for i in range(len(gain)):
        if not math.isnan(readings[i]):
            for m in range(len(x)):
                factor = gain[i, m]
                if factor != 0.0:
                    for lane in range(x.shape[1]):
                        x[m, lane] += factor * (readings[i] - y[i, lane])


@inner
def _solve_loads(
    measure: int,
    design: Design,
    drive: np.ndarray,
    readings: np.ndarray,
    lanes: Lanes,
    moved: np.ndarray,
) -> None:
    """Set each load to satisfy the equation of motion, and leave the readings in ``lanes.y``."""
    x, y = lanes.x, lanes.y
    apply(measure, x, lanes.p, drive, y)
    for turn in range(design.sweeps * len(design.loads)):
        load = turn % len(design.loads)
        row, direct = design.loads[load], design.direct[load]
        bump = 1 / sqrt(dot(direct, direct) + 1e-300)
        for lane in range(x.shape[1]):
            x[row, lane] += bump
        apply(measure, x, lanes.p, drive, moved)
        for lane in range(x.shape[1]):
            left = response = 0.0
            for i in range(len(y)):
                if direct[i] != 0.0 and not math.isnan(readings[i]):
                    left += direct[i] * (readings[i] - y[i, lane])
                    response += direct[i] * (moved[i, lane] - y[i, lane])
            share = left / response if response != 0.0 else 0.0
            x[row, lane] += (share - 1) * bump
            for i in range(len(y)):
                y[i, lane] += share * (moved[i, lane] - y[i, lane])


@inner
def _gauss_newton(
    weights: np.ndarray,
    readings: np.ndarray,
    y: np.ndarray,
    inverse: np.ndarray,
    work: np.ndarray,
    step: np.ndarray,
) -> float:
    """Write ``(U' W U + inverse^-1)^-1 U' W residual`` row by row; return the weighted norm."""
    slopes, spread, squares = work[0], work[1], 0.0
    clear(step)
    for i in range(len(weights)):
        if weights[i] == 0.0 or math.isnan(readings[i]):
            continue
        residual = readings[i] - y[i, 0]
        squares += weights[i] * residual**2
        for j in range(len(step)):
            slopes[j] = (y[i, 1 + j] - y[i, 0]) / INCREMENT
        for j in range(len(step)):
            spread[j] = dot(inverse[j], slopes)
        precision = 1 / (dot(spread, slopes) + 1 / weights[i])
        add_scaled(step, precision * (residual - dot(slopes, step)), spread)
        for j in range(len(step)):
            add_scaled(inverse[j], -precision * spread[j], spread)
    return sqrt(squares)


@kernel
def run_residual(
    functions: Functions,
    design: Design,
    drive: np.ndarray,
    readings: np.ndarray,
    walk: np.ndarray,
    lanes: Lanes,
    standard: np.ndarray,
    inverse: np.ndarray,
    path: np.ndarray,
) -> int:
    """Move `standard` and the inverse of its information through a record, filling `path`.

    `walk` is empty, or holds what each sample adds to the parameters. Returns the number of
    samples completed, which is fewer than all after a divergence.
    """
    count, x = len(standard), lanes.x
    step, work, moved = np.empty(count), np.empty((2, count)), np.empty_like(lanes.y)
    now, lagged = np.empty(len(lanes.y)), np.zeros(len(lanes.y))
    clear(x)
    for k in range(len(drive)):
        if len(walk):
            add_scaled(standard, 1.0, walk[k])
        for j in range(count):
            for lane in range(x.shape[1]):
                lanes.standard[j, lane] = standard[j] + (INCREMENT if lane == j + 1 else 0.0)
        if count:
            apply(functions.prior, lanes.standard, lanes.p, standard, lanes.p)
        if drive[k, 0] > 0.0:
            advance(functions.step, x, lanes.p, drive[k], design.max_step)
        copy(readings[k], now)
        add_scaled(now, -1.0, lagged)
        apply(functions.measure, x, lanes.p, drive[k], lanes.y)
        _correct_states(design.gain, now, lanes.y, x)
        _solve_loads(functions.measure, design, drive[k], now, lanes, moved)
        for load in range(len(design.loads)):
            for i in range(len(now)):
                if design.lead[load, i] != 0.0:
                    for m in range(design.loads[0]):
                        factor = design.gain[i, m] * design.lead[load, i]
                        add_scaled(x[m], -factor, x[design.loads[load]])
        _solve_loads(functions.measure, design, drive[k], now, lanes, moved)
        for load in range(len(design.loads)):
            add_scaled(lagged, x[design.loads[load], 0], design.lag[load])
        for j in range(count):
            if design.ridge > 0.0:
                clear(inverse[j])
                inverse[j, j] = 1 / design.ridge
            inverse[j, j] += design.drift[j]
        norm = _gauss_newton(design.weights[k], now, lanes.y, inverse, work, step)
        damping = math.exp(-design.caution * norm)
        add_scaled(standard, damping, step)
        for m in range(len(x)):
            shift = 0.0
            for j in range(count):
                shift += (x[m, 1 + j] - x[m, 0]) * step[j]
            for lane in range(x.shape[1]):
                x[m, lane] += shift * damping / INCREMENT
        if not (all_finite(standard) and all_finite(x)):
            return k
        copy(standard, path[k])
    return len(drive)
