"""The residual Kalman filter: states from pseudo-measurements, parameters from residuals.

Lane 0 holds the estimate. Lane 1 + j runs the same filter with parameter j incremented, so that
the sensitivities include its effect through unmeasured states. Equations are Impraimakis's.
"""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import all_finite, clear, copy
from bayesdyn.kernels.gaussian.moments import Functions, Lanes
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_scaled, dot, sqrt

INCREMENT = 1e-6  # of a forward difference, in prior sd: trades truncation against rounding error


class Design(NamedTuple):
    """The constants of a run. The channels are the real sensors, then the pseudo-measurements."""

    gain: np.ndarray  # (m, s): the Kalman gain, with zero rows for the channels that see a load
    weights: np.ndarray  # (T, m): the precision of each residual; 0 for a channel that gives none
    loads: np.ndarray  # (loads,): each unknown load's place in the state
    direct: np.ndarray  # (loads, m): the weights of the residuals that each load is made to cancel
    lag: np.ndarray  # (loads, m): the lasting error in the integrals from a load held over a step
    lead: np.ndarray  # (loads, m): the immediate error from the same
    drift: np.ndarray  # (q,): the variance that each standard parameter gains in a step
    ridge: float  # lambda**2 of Eq. 33, or 0 to accumulate information instead
    caution: float  # mu of Eq. 31, which damps the steps
    max_step: float
    sweeps: int  # Gauss-Seidel passes over the loads


@inner
def _update_states(gain: np.ndarray, readings: np.ndarray, y: np.ndarray, x: np.ndarray) -> None:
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
    readings: np.ndarray,  # (m,)
    lanes: Lanes,
    moved: np.ndarray,  # (m, lanes), scratch
) -> None:
    """Set each load to satisfy the equation of motion (Eq. 28); leave readings in ``lanes.y``."""
    x, y = lanes.x, lanes.y
    apply(measure, x, lanes.p, drive, y)
    for turn in range(design.sweeps * len(design.loads)):
        load = turn % len(design.loads)
        row, direct = design.loads[load], design.direct[load]
        trial_load = 1 / sqrt(dot(direct, direct) + 1e-300)  # never divide by zero
        for lane in range(x.shape[1]):
            x[row, lane] += trial_load
        apply(measure, x, lanes.p, drive, moved)
        for lane in range(x.shape[1]):
            left = response = 0.0
            for i in range(len(y)):
                if direct[i] != 0.0 and not math.isnan(readings[i]):
                    left += direct[i] * (readings[i] - y[i, lane])
                    response += direct[i] * (moved[i, lane] - y[i, lane])
            share = left / response if response != 0.0 else 0.0
            x[row, lane] += (share - 1) * trial_load
            for i in range(len(y)):
                y[i, lane] += share * (moved[i, lane] - y[i, lane])


@inner
def _gauss_newton(
    weights: np.ndarray,  # (m,): the diagonal of W
    readings: np.ndarray,  # (m,)
    y: np.ndarray,  # (m, lanes), whose differences give the sensitivities U
    inverse: np.ndarray,  # (q, q), updated in place
    work: np.ndarray,  # (2, q)
    step: np.ndarray,  # (q,), written: Eq. 33
) -> float:
    """Write ``(U' W U + inverse^-1)^-1 U' W residual`` row by row; return the weighted norm."""
    slopes, gain, squares = work[0], work[1], 0.0
    clear(step)
    for i in range(len(weights)):
        if weights[i] == 0.0 or math.isnan(readings[i]):
            continue
        residual = readings[i] - y[i, 0]
        squares += weights[i] * residual**2
        for j in range(len(step)):
            slopes[j] = (y[i, 1 + j] - y[i, 0]) / INCREMENT
        for j in range(len(step)):
            gain[j] = dot(inverse[j], slopes)
        precision = 1 / (dot(gain, slopes) + 1 / weights[i])
        add_scaled(step, precision * (residual - dot(slopes, step)), gain)
        for j in range(len(step)):
            add_scaled(inverse[j], -precision * gain[j], gain)
    return sqrt(squares)


@kernel
def run_residual(
    functions: Functions,
    design: Design,
    drive: np.ndarray,
    readings: np.ndarray,  # (T, m)
    walk: np.ndarray,  # (T, q): what each sample adds to the parameters; or empty
    lanes: Lanes,
    standard: np.ndarray,  # (q,): the parameters, updated in place
    inverse: np.ndarray,  # (q, q): the inverse of their information, updated in place
    path: np.ndarray,  # (T, q), written
) -> int:
    """Filter by Eqs. 26, 28, 31 and 33; return the samples completed before any divergence."""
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
        _update_states(design.gain, now, lanes.y, x)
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
