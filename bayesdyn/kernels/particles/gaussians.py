"""The steps of a Gaussian filter, as particles use them for a proposal or for their state."""

import math
from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import advance, apply
from bayesdyn.kernels.dense import (
    clear,
    copy,
    transposed_multiply_add,
)
from bayesdyn.kernels.gaussian.filter import predict_root, update
from bayesdyn.kernels.gaussian.moments import (
    Lanes,
    Rule,
    gather,
    place_parameters,
    place_states,
    spread_covariance,
)
from bayesdyn.kernels.jit import inner
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.weights import Cloud, Setup
from bayesdyn.kernels.vectors import add_scaled, dot


class Workspace(NamedTuple):
    """One thread's room for one Gaussian. `shrunk` and `shift` describe a proposal."""

    rule: Rule
    lanes: Lanes
    mean: np.ndarray
    moved: np.ndarray
    seen: np.ndarray
    expected: np.ndarray
    errors: np.ndarray
    sds: np.ndarray
    noise: np.ndarray
    blocks: np.ndarray
    gain: np.ndarray
    shrunk: np.ndarray
    shift: np.ndarray


@inner
def load(setup: Setup, cloud: Cloud, t: int, j: int, room: Workspace) -> None:
    """Take one particle's state as the mean, and put its parameters on every lane."""
    for i in range(len(room.mean)):
        room.mean[i] = cloud.values[t, setup.unknowns + i, j]
    for i in range(len(room.lanes.p)):
        row, value = room.lanes.p[i], cloud.p[t, i, j]
        for lane in range(len(row)):
            row[lane] = value


@inner
def _map_linearly(
    matrix: np.ndarray, inputs: np.ndarray, root: np.ndarray, room: Workspace, spread: np.ndarray
) -> None:
    size = len(root)
    for i in range(len(matrix)):
        room.expected[i] = dot(room.mean, matrix[i]) + dot(matrix[i, size:], inputs)
        clear(spread[i])
        for j in range(size):
            spread[i, j] = dot(root[j], matrix[i])


@inner
def predict(
    setup: Setup,
    transitions: Transitions,
    index: int,
    drive: np.ndarray,
    root: np.ndarray,
    room: Workspace,
) -> None:
    """Step a Gaussian, exactly if the forms have a flow; or else open a record with it."""
    mean, lanes, reach, noise = room.mean, room.lanes, room.rule.reach, room.blocks[2]
    unknowns, index = len(lanes.standard), min(index, len(transitions.roots) - 1)
    if drive[0] > 0.0 and len(transitions.flow):
        _map_linearly(transitions.flow[index], drive[1:], root, room, room.moved)
    elif drive[0] > 0.0:
        place_parameters(setup.prior, mean, root, reach, lanes)
        place_states(mean, root, reach, lanes)
        advance(setup.step, lanes.x, lanes.p, drive, setup.max_step)
        gather(lanes.x, reach, room.expected, room.moved)
    for i in range(len(noise)):
        mean[unknowns + i] = room.expected[i]
        if drive[0] == 0.0 or setup.carry[i] == 0.0:
            mean[unknowns + i] = 0.0
            clear(room.moved[i])
    clear(noise)
    transposed_multiply_add(transitions.roots[index], transitions.roots[index], 1.0, noise)
    predict_root(room.moved, room.rule.centre, noise, room.blocks, root)


@inner
def predict_readings(
    setup: Setup,
    transitions: Transitions,
    index: int,
    drive: np.ndarray,
    root: np.ndarray,
    room: Workspace,
) -> None:
    """Predict the readings, and the part of their covariance that no slope explains."""
    lanes, reach = room.lanes, room.rule.reach
    if len(transitions.readout):
        readout = transitions.readout[min(index, len(transitions.readout) - 1)]
        _map_linearly(
            readout, drive[len(drive) + len(root) - readout.shape[1] :], root, room, room.seen
        )
    else:
        place_parameters(setup.prior, room.mean, root, reach, lanes)
        place_states(room.mean, root, reach, lanes)
        apply(setup.measure, lanes.x, lanes.p, drive, lanes.y)
        gather(lanes.y, reach, room.expected, room.seen)
    spread_covariance(room.seen, len(root), room.rule.centre, room.noise[0])


@inner
def note_errors(cloud: Cloud, t: int, j: int, readings: np.ndarray, room: Workspace) -> None:
    """Note the errors and their variances, in the room and for one particle."""
    for i in range(len(readings)):
        slopes = room.seen[i, : len(room.mean)]
        room.errors[i] = error = readings[i] - room.expected[i]
        cloud.errors[t, i, j] = 0.0 if math.isnan(readings[i]) else error
        cloud.inflation[t, i, j] = (
            dot(slopes, slopes) + room.noise[0, i, i] + cloud.levels[t, i, j] ** 2
        )


@inner
def propose(setup: Setup, cloud: Cloud, t: int, j: int, room: Workspace) -> float:
    """Condition the standard normal behind a Gaussian; return its root's log determinant."""
    nu, shrunk, noise = setup.freedom, room.shrunk, room.noise
    for i in range(len(room.errors)):
        # An outlier must not drag the proposal, and heavy tails need a wider one.
        surprise = cloud.errors[t, i, j] ** 2 / cloud.inflation[t, i, j]
        widening = (nu + 2 + surprise) / nu if nu > 0.0 else 1.0
        noise[0, i, i] += widening * cloud.levels[t, i, j] ** 2
    clear(shrunk)
    for i in range(len(shrunk)):
        shrunk[i, i] = 1.0
    update(room.seen, noise[0], room.errors, room.sds, shrunk, room.shift, noise[1], room.gain)
    total = 0.0
    for i in range(len(shrunk)):
        total += math.log(shrunk[i, i])
    return total


@inner
def place(draw: np.ndarray, root: np.ndarray, room: Workspace, values: np.ndarray, j: int) -> float:
    """Put a draw from the proposal on a lane; return its prior's exponent less the proposal's."""
    standard = room.gain[: len(draw)]
    copy(room.shift, standard)
    for m in range(len(draw)):
        add_scaled(standard, draw[m], room.shrunk[m])
    for i in range(len(draw)):
        value = room.mean[i]
        for m in range(i + 1):
            value += standard[m] * root[m, i]
        values[i, j] = value
    return 0.5 * (dot(draw, draw) - dot(standard, standard))
