"""Filters that track the noise (Nabiyan et al.), for a model's steps or a linearised simulator."""

from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.adaptive import noise
from bayesdyn.kernels.adaptive.noise import Belief, NoisePath, Tracking, Workspace, assimilate
from bayesdyn.kernels.dense import all_finite, clear, copy
from bayesdyn.kernels.gaussian import moments
from bayesdyn.kernels.gaussian.filter import Samples, Trace, add_covariance, predict_root
from bayesdyn.kernels.gaussian.moments import Functions, Lanes, Rule
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import dot, sqrt


class Tangent(NamedTuple):
    """A simulator linearised about nominal parameters, and the range in which that holds."""

    nominal: np.ndarray  # (q,)
    response: np.ndarray  # (T, m)
    slopes: np.ndarray  # (T, m, q)
    reach: float  # how far any parameter may move from `nominal`
    allowance: np.ndarray  # (m,): the limit on a reading's squared change over its noise sd


@inner
def _finish_sample(
    tracking: Tracking, belief: Belief, work: Workspace, trace: Trace, path: NoisePath, k: int
) -> bool:
    """Keep the assimilated sample and move the noise's mean; tell whether all stayed finite."""
    if len(trace.spreads):
        copy(work.shifts[1], trace.corrections[k])
    copy(belief.mean, trace.means[k])
    copy(belief.root, trace.roots[k])
    noise.update_noise_mean(tracking, belief, work, path, k)
    return all_finite(belief.mean) and all_finite(belief.root) and all_finite(belief.scale)


@inner
def _augment_spread(
    x_spread: np.ndarray, carry: np.ndarray, root: np.ndarray, wide: np.ndarray
) -> None:
    """Write the spread of a step that also carries the noise's mean along, unchanged."""
    states, channels = len(x_spread), len(wide) - len(x_spread)
    size = len(root) - channels
    clear(wide)
    for i in range(states):
        for j in range(2 * size + 1 if carry[i] != 0.0 else 0):
            wide[i, j if j < size else j + channels] = x_spread[i, j]
    for i in range(channels):
        for j in range(len(root)):
            wide[states + i, j] = root[j, size + i]


@kernel
def track_model(
    functions: Functions,
    rule: Rule,
    samples: Samples,  # its process noise has rows of zeros for the noise's mean
    lanes: Lanes,
    nominal: tuple[np.ndarray, np.ndarray],  # means and roots to linearise about, unless empty
    tracking: Tracking,
    belief: Belief,
    work: Workspace,
    trace: Trace,
    path: NoisePath,
    start: int,
    stop: int,
) -> int:
    """Filter some samples; return `stop`, or the one that diverged."""
    states, channels = len(lanes.x), len(lanes.y)
    size, has_nominal = len(belief.mean) - channels, len(nominal[0]) > 0
    mean, root, carried = belief.mean[:size], belief.root, states + channels
    x_spread, y_spread = np.empty((states, 2 * size + 1)), np.empty((channels, 2 * size + 1))
    wide, blocks = np.empty((carried, 2 * size + channels + 1)), np.empty((2, carried, carried))
    expected, unexplained = np.empty(max(states, channels)), np.empty((channels, channels))
    square, bordered = np.empty((3, size, size)), np.empty((size + 1, size + 1))
    offset, own, max_step = np.empty(size), square[2], samples.max_step
    for k in range(start, stop):
        drive = samples.drive[k]
        for stage in range(0 if drive[0] > 0.0 else 1, 2):
            stepping, row = stage == 0, k - 1 + stage
            spread, at, at_root = x_spread if stepping else y_spread, mean, own
            for i in range(size):
                for j in range(size):
                    own[i, j] = root[i, j]
            if has_nominal:
                at, at_root = nominal[0][row], square[0]
                for i in range(size):
                    offset[i] = mean[i] - at[i]
                moments.widen_nominal(nominal[1][row], offset, own, square[1], at_root)
            moments.place_parameters(functions.prior, at, at_root, rule.reach, lanes)
            moments.place_states(at, at_root, rule.reach, lanes)
            moments.transform(functions, rule, stepping, drive, max_step, lanes, expected, spread)
            if has_nominal:
                moments.recentre(at_root, True, offset, own, bordered, expected, spread)
            if stepping:
                for i in range(states):
                    mean[size - states + i] = samples.carry[i] * expected[i]
                _augment_spread(x_spread, samples.carry, root, wide)
                process_noise = samples.process_noise[samples.kinds[k]]
                predict_root(wide, rule.centre, process_noise, blocks, root)
                if len(process_noise) != carried:
                    add_covariance(process_noise, work.maps[0], root)
        if not (all_finite(y_spread) and all_finite(expected[:channels])):
            return k
        if len(trace.spreads):
            copy(root, trace.predicted_roots[k])
            copy(wide, trace.spreads[k])
        innovations, sds = trace.innovations[k], trace.innovation_sds[k]
        for i in range(channels):
            innovations[i] = samples.readings[k, i] - expected[i]
        moments.spread_covariance(y_spread, size, rule.centre, unexplained)
        assimilate(tracking, belief, innovations, y_spread, unexplained, work, sds)
        if not _finish_sample(tracking, belief, work, trace, path, k):
            return k
    return stop


@inner
def _needs_new_tangent(tangent: Tangent, belief: Belief, offset: np.ndarray, k: int) -> bool:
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
    readings: np.ndarray,  # (T, m)
    steps: np.ndarray,  # (T,), in s
    drift: np.ndarray,  # (q,): the variance that each parameter gains in a second
    tracking: Tracking,
    belief: Belief,  # updated in place; not finite after a divergence
    work: Workspace,
    trace: Trace,
    path: NoisePath,
    start: int,
) -> int:
    """Filter from `start`; return the first sample that needs a new tangent, or that diverged."""
    size, channels = len(tangent.nominal), readings.shape[1]
    offset, y_spread = np.empty(size), np.empty((channels, size))
    unexplained, walk = np.zeros((channels, channels)), np.zeros(belief.root.shape)
    drifting = dot(drift, drift) > 0.0
    for k in range(start, len(tangent.response)):
        for j in range(size):
            offset[j], walk[j, j] = belief.mean[j] - tangent.nominal[j], drift[j] * steps[k]
        if _needs_new_tangent(tangent, belief, offset, k):
            return k
        if drifting:
            add_covariance(walk, work.maps[0], belief.root)
        innovations, sds = trace.innovations[k], trace.innovation_sds[k]
        for i in range(channels):
            slopes = tangent.slopes[k, i]
            innovations[i] = readings[k, i] - tangent.response[k, i] - dot(offset, slopes)
            for j in range(size):
                y_spread[i, j] = dot(slopes, belief.root[j])
        assimilate(tracking, belief, innovations, y_spread, unexplained, work, sds)
        if not _finish_sample(tracking, belief, work, trace, path, k):
            return k
    return len(tangent.response)
