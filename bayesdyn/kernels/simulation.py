"""Simulate a model without filtering, and find the gradient of its misfit."""

import math

import numpy as np

from bayesdyn.kernels.calls import advance, apply, call, substeps
from bayesdyn.kernels.dense import copy
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_scaled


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
    taped: int,  # the rows that the step writes before the state, and its adjoint reads after it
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
    (count, sensors), (size, lanes) = readings.shape, x.shape
    counts, lengths = _substeps_of(drive, max_step)
    most = counts.max()
    # A chain holds a state, the tape of the step from it, the next state, and so on. Each sample
    # keeps that of its last substep, which with no other starts where the previous sample's ends.
    link = size + taped
    stride = link if most == 1 else link + size
    path, chain = np.empty((count * stride + size, lanes)), np.empty((most * link, lanes))
    weights, squares = np.empty((count, sensors, lanes)), np.zeros((sensors, lanes))
    copy(x, path[0 if drive[0, 0] > 0.0 and stride == link else link :])
    for k in range(count):
        own, now, last, length = path[k * stride :], drive[k], counts[k] - 1, lengths[k]
        if now[0] > 0.0:
            if stride > link:
                before = path[k * stride - size : k * stride] if k else x
                _fill_chain(step, before, p, now, last, length, link, chain)
                copy(chain[last * link : last * link + size], own)
            call(step, own, p, now, p, own[size:], p, lanes, last * length, length)
        call(measure, own[link:], p, now, p, weights[k], p, lanes, 0.0, 0.0)
        for i in range(sensors):
            for j in range(lanes):
                residual = 0.0 if math.isnan(readings[k, i]) else readings[k, i] - weights[k, i, j]
                squares[i, j] += residual * residual
                weights[k, i, j] = residual * precision[i, j]
    by_x, by_p, term = np.zeros((size, lanes)), np.zeros((len(p), lanes)), np.empty((size, lanes))
    for k in range(count - 1, -1, -1):
        own, now, last, length = path[k * stride :], drive[k], counts[k] - 1, lengths[k]
        call(measure_pullback, own[link:], p, now, weights[k], term, by_p, lanes, 0.0, 0.0)
        if lanes == 1:  # a vector load would wait on the scalar stores before it
            for i in range(size):
                by_x[i, 0] += term[i, 0]
        else:
            add_scaled(by_x, 1.0, term)
        if k == 0:
            break
        if last:
            _fill_chain(
                step, path[k * stride - size : k * stride], p, now, last, length, link, chain
            )
        for index in range(last, -1, -1):
            at = own if index == last else chain[index * link :]
            call(step_pullback, at, p, now, by_x, by_x, by_p, lanes, index * length, length)
    return squares, by_p, by_x


@kernel
def _substeps_of(drive: np.ndarray, max_step: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the number of substeps into each sample, at least 1, and their length."""
    counts, lengths = np.empty(len(drive), np.int64), np.empty(len(drive))
    for k in range(len(drive)):
        counts[k] = max(1, substeps(drive[k, 0], max_step))
        lengths[k] = drive[k, 0] / counts[k]
    return counts, lengths


@inner
def _fill_chain(
    step: int,
    x: np.ndarray,
    p: np.ndarray,
    drive: np.ndarray,
    count: int,
    length: float,
    link: int,
    chain: np.ndarray,
) -> None:
    """Take a sample's first `count` substeps from `x`."""
    copy(x, chain)
    for index in range(count):
        at = chain[index * link :]
        call(step, at, p, drive, p, at[len(x) :], p, x.shape[1], index * length, length)
