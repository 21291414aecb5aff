"""Filters that track the prediction error: through a model's steps, or about a simulator's run."""

from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.adaptive.noise import (
    Belief,
    NoisePath,
    Tracking,
    Workspace,
    assimilate,
    follow_mean,
)
from bayesdyn.kernels.dense import all_finite, clear, copy
from bayesdyn.kernels.gaussian.filter import Samples, Trace, add_covariance, predict_root
from bayesdyn.kernels.gaussian.moments import (
    Functions,
    Lanes,
    Rule,
    place_parameters,
    place_states,
    recentre,
    spread_covariance,
    transform,
    widen_nominal,
)
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import dot, sqrt


class Tangent(NamedTuple):
    """A simulator's `response` at an `nominal`, and its `slopes`, (samples, sensors, parameters).

    It holds while no parameter is more than `reach` from the anchor, and no reading has moved by
    more than the root of its `allowance` times its noise's sd.
    """

    nominal: np.ndarray
    response: np.ndarray
    slopes: np.ndarray
    reach: float
    allowance: np.ndarray


@inner
def _finish_sample(
    tracking: Tracking, belief: Belief, room: Workspace, trace: Trace, path: NoisePath, k: int
) -> bool:
    """Keep the assimilated sample and move the error's mean; tell whether all stayed finite."""
    if len(trace.spreads):
        copy(room.shifts[1], trace.corrections[k])
    copy(belief.mean, trace.means[k])
    copy(belief.root, trace.roots[k])
    follow_mean(tracking, belief, room, path, k)
    return all_finite(belief.mean) and all_finite(belief.root) and all_finite(belief.scale)


@inner
def _widen(moved: np.ndarray, carry: np.ndarray, root: np.ndarray, wide: np.ndarray) -> None:
    """Write the spread of a step that also carries the error's mean along, unchanged."""
    states, channels = len(moved), len(wide) - len(moved)
    size = len(root) - channels
    clear(wide)
    for i in range(states):
        for j in range(2 * size + 1 if carry[i] != 0.0 else 0):
            wide[i, j if j < size else j + channels] = moved[i, j]
    for i in range(channels):
        for j in range(len(root)):
            wide[states + i, j] = root[j, size + i]


@kernel
def track_model(
    functions: Functions,
    rule: Rule,
    samples: Samples,
    lanes: Lanes,
    nominal: tuple[np.ndarray, np.ndarray],
    tracking: Tracking,
    belief: Belief,
    room: Workspace,
    trace: Trace,
    path: NoisePath,
    start: int,
    stop: int,
) -> int:
    """Move the belief through some samples; return `stop`, or the one that diverged.

    The model is linearised about `nominal`, a mean and a root for each sample, unless they are
    empty. The process noise has rows of zeros for the error's mean.
    """
    states, channels = len(lanes.x), len(lanes.y)
    size, held_near_zero = len(belief.mean) - channels, len(nominal[0]) > 0
    mean, root, carried = belief.mean[:size], belief.root, states + channels
    moved, seen = np.empty((states, 2 * size + 1)), np.empty((channels, 2 * size + 1))
    wide, blocks = np.empty((carried, 2 * size + channels + 1)), np.empty((2, carried, carried))
    expected, unexplained = np.empty(max(states, channels)), np.empty((channels, channels))
    square, bordered = np.empty((3, size, size)), np.empty((size + 1, size + 1))
    offset, own = np.empty(size), square[2]
    for k in range(start, stop):
        drive = samples.drive[k]
        for stage in range(0 if drive[0] > 0.0 else 1, 2):
            stepping, row = stage == 0, k - 1 + stage
            spread, about, about_root = moved if stepping else seen, mean, own
            for i in range(size):
                for j in range(size):
                    own[i, j] = root[i, j]
            if held_near_zero:
                about, about_root = nominal[0][row], square[0]
                for i in range(size):
                    offset[i] = mean[i] - about[i]
                widen_nominal(nominal[1][row], offset, own, square[1], about_root)
            place_parameters(functions.prior, about, about_root, rule.reach, lanes)
            place_states(about, about_root, rule.reach, lanes)
            transform(functions, rule, stepping, drive, samples.max_step, lanes, expected, spread)
            if held_near_zero:
                recentre(about_root, True, offset, own, bordered, expected, spread)
            if stepping:
                for i in range(states):
                    mean[size - states + i] = samples.carry[i] * expected[i]
                _widen(moved, samples.carry, root, wide)
                process_noise = samples.process_noise[samples.kinds[k]]
                predict_root(wide, rule.centre, process_noise, blocks, root)
                if len(process_noise) != carried:
                    add_covariance(process_noise, room.maps[0], root)
        if not (all_finite(seen) and all_finite(expected[:channels])):
            return k
        if len(trace.spreads):
            copy(root, trace.predicted_roots[k])
            copy(wide, trace.spreads[k])
        errors = trace.innovations[k]
        for i in range(channels):
            errors[i] = samples.readings[k, i] - expected[i]
        spread_covariance(seen, size, rule.centre, unexplained)
        assimilate(tracking, belief, errors, seen, unexplained, room, trace.innovation_sds[k])
        if not _finish_sample(tracking, belief, room, trace, path, k):
            return k
    return stop


@inner
def _has_strayed(tangent: Tangent, belief: Belief, offset: np.ndarray, k: int) -> bool:
    for j in range(len(offset)):
        if abs(offset[j]) > tangent.reach:
            return True
    for i in range(len(belief.scale)):
        sd = sqrt(belief.scale[i, i] / belief.weight[0])
        if dot(offset, tangent.slopes[k, i]) ** 2 > tangent.allowance[i] * sd:
            return True
    return False


@kernel
def track_tangent(
    tangent: Tangent,
    readings: np.ndarray,
    steps: np.ndarray,
    drift: np.ndarray,
    tracking: Tracking,
    belief: Belief,
    room: Workspace,
    trace: Trace,
    path: NoisePath,
    start: int,
) -> int:
    """Move the belief on from sample `start`; return the first that the tangent cannot serve.

    The belief is not finite if that one diverged. `drift` is each parameter's variance a second.
    """
    size, channels = len(tangent.nominal), readings.shape[1]
    offset, seen = np.empty(size), np.empty((channels, size))
    unexplained, walk = np.zeros((channels, channels)), np.zeros(belief.root.shape)
    drifting = dot(drift, drift) > 0.0
    for k in range(start, len(tangent.response)):
        for j in range(size):
            offset[j], walk[j, j] = belief.mean[j] - tangent.nominal[j], drift[j] * steps[k]
        if _has_strayed(tangent, belief, offset, k):
            return k
        if drifting:
            add_covariance(walk, room.maps[0], belief.root)
        errors = trace.innovations[k]
        for i in range(channels):
            errors[i] = readings[k, i] - tangent.response[k, i] - dot(offset, tangent.slopes[k, i])
            for j in range(size):
                seen[i, j] = dot(tangent.slopes[k, i], belief.root[j])
        assimilate(tracking, belief, errors, seen, unexplained, room, trace.innovation_sds[k])
        if not _finish_sample(tracking, belief, room, trace, path, k):
            return k
    return len(tangent.response)
