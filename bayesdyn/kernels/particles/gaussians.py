"""The steps of a Gaussian filter, as particles use them for a proposal or for their state."""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import clear, copy, transposed_multiply_add
from bayesdyn.kernels.gaussian import moments
from bayesdyn.kernels.gaussian.filter import predict_root
from bayesdyn.kernels.gaussian.moments import Lanes, Rule
from bayesdyn.kernels.gaussian.update import update
from bayesdyn.kernels.jit import inner
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.weights import Cloud, Setup
from bayesdyn.kernels.vectors import add_scaled, dot


class Workspace(NamedTuple):
    """One thread's scratch arrays for one Gaussian."""

    rule: Rule
    lanes: Lanes
    mean: np.ndarray  # (n,)
    x_spread: np.ndarray  # (s, 2n + 1)
    y_spread: np.ndarray  # (m, 2n + 1)
    expected: np.ndarray  # (s + m,): the predicted state, or the predicted readings
    innovations: np.ndarray  # (m,)
    sds: np.ndarray  # (m,)
    noise: np.ndarray  # (2, m, m)
    blocks: np.ndarray  # (3, s, s)
    gain: np.ndarray  # (4, n + m)
    proposal_root: np.ndarray  # (n, n), where the predicted Gaussian is a standard normal
    correction: np.ndarray  # (n,): of the mean; a proposal's is in that same space


@inner
def load_particle(setup: Setup, cloud: Cloud, t: int, j: int, work: Workspace) -> None:
    """Take one particle's state as the mean, and put its parameters on every lane."""
    for i in range(len(work.mean)):
        work.mean[i] = cloud.values[t, setup.unknowns + i, j]
    for i in range(len(work.lanes.p)):
        row, value = work.lanes.p[i], cloud.p[t, i, j]
        for lane in range(len(row)):
            row[lane] = value


@inner
def _map_linearly(
    matrix: np.ndarray, inputs: np.ndarray, root: np.ndarray, work: Workspace, spread: np.ndarray
) -> None:
    size = len(root)
    for i in range(len(matrix)):
        work.expected[i] = dot(work.mean, matrix[i]) + dot(matrix[i, size:], inputs)
        clear(spread[i])
        for j in range(size):
            spread[i, j] = dot(root[j], matrix[i])


@inner
def predict(
    setup: Setup,
    transitions: Transitions,
    index: int,  # into `transitions`
    drive: np.ndarray,
    root: np.ndarray,  # (n, n), updated in place
    work: Workspace,
) -> None:
    """Predict a Gaussian, exactly if `transitions` has a flow; a step of 0 opens a record."""
    mean, lanes, reach, noise = work.mean, work.lanes, work.rule.reach, work.blocks[2]
    unknowns, index = len(lanes.standard), min(index, len(transitions.roots) - 1)
    if drive[0] > 0.0 and len(transitions.flow):
        _map_linearly(transitions.flow[index], drive[1:], root, work, work.x_spread)
    elif drive[0] > 0.0:
        moments.place_parameters(setup.prior, mean, root, reach, lanes)
        moments.place_states(mean, root, reach, lanes)
        advance(setup.step, lanes.x, lanes.p, drive, setup.max_step)
        moments.gather(lanes.x, reach, work.expected, work.x_spread)
    for i in range(len(noise)):
        mean[unknowns + i] = work.expected[i]
        if drive[0] == 0.0 or setup.carry[i] == 0.0:
            mean[unknowns + i] = 0.0
            clear(work.x_spread[i])
    clear(noise)
    transposed_multiply_add(transitions.roots[index], transitions.roots[index], 1.0, noise)
    predict_root(work.x_spread, work.rule.centre, noise, work.blocks, root)


@inner
def predict_readings(
    setup: Setup,
    transitions: Transitions,
    index: int,
    drive: np.ndarray,
    root: np.ndarray,  # (n, n)
    work: Workspace,
) -> None:
    """Predict the readings, and the part of their covariance that no slope explains."""
    lanes, reach = work.lanes, work.rule.reach
    if len(transitions.readout):
        readout = transitions.readout[min(index, len(transitions.readout) - 1)]
        inputs = drive[len(drive) + len(root) - readout.shape[1] :]
        _map_linearly(readout, inputs, root, work, work.y_spread)
    else:
        moments.place_parameters(setup.prior, work.mean, root, reach, lanes)
        moments.place_states(work.mean, root, reach, lanes)
        apply(setup.measure, lanes.x, lanes.p, drive, lanes.y)
        moments.gather(lanes.y, reach, work.expected, work.y_spread)
    moments.spread_covariance(work.y_spread, len(root), work.rule.centre, work.noise[0])


@inner
def record_innovations(cloud: Cloud, t: int, j: int, readings: np.ndarray, work: Workspace) -> None:
    """Write the innovations to the workspace, and with their variances to particle j of tile t."""
    for i in range(len(readings)):
        slopes = work.y_spread[i, : len(work.mean)]
        work.innovations[i] = innovation = readings[i] - work.expected[i]
        cloud.errors[t, i, j] = 0.0 if math.isnan(readings[i]) else innovation
        variance = dot(slopes, slopes) + work.noise[0, i, i]
        cloud.inflation[t, i, j] = variance + cloud.levels[t, i, j] ** 2


@inner
def propose(setup: Setup, cloud: Cloud, t: int, j: int, work: Workspace) -> float:
    """Form the proposal by a Kalman update of a standard normal; return its root's log det."""
    nu, root, noise = setup.freedom, work.proposal_root, work.noise
    for i in range(len(work.innovations)):
        # An outlier must not drag the proposal, and heavy tails need a wider one.
        normalized_square = cloud.errors[t, i, j] ** 2 / cloud.inflation[t, i, j]
        widening = (nu + 2 + normalized_square) / nu if nu > 0.0 else 1.0
        noise[0, i, i] += widening * cloud.levels[t, i, j] ** 2
    clear(root)
    for i in range(len(root)):
        root[i, i] = 1.0
    innovations, sds = work.innovations, work.sds
    update(work.y_spread, noise[0], innovations, sds, root, work.correction, noise[1], work.gain)
    total = 0.0
    for i in range(len(root)):
        total += math.log(root[i, i])
    return total


@inner
def place(draw: np.ndarray, root: np.ndarray, work: Workspace, values: np.ndarray, j: int) -> float:
    """Put a draw from the proposal on a lane; return its prior's exponent less the proposal's."""
    whitened = work.gain[0, : len(draw)]
    copy(work.correction, whitened)
    for m in range(len(draw)):
        add_scaled(whitened, draw[m], work.proposal_root[m])
    for i in range(len(draw)):
        value = work.mean[i]
        for m in range(i + 1):
            value += whitened[m] * root[m, i]
        values[i, j] = value
    return 0.5 * (dot(draw, draw) - dot(whitened, whitened))
