"""The square-root Gaussian filter over parameters and states, and its smoother.

No covariance is ever formed by subtraction, so singular priors and zero noise are ordinary.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.kernels import dense
from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import all_finite, cholesky, clear, copy, solve_root, transpose, whiten
from bayesdyn.kernels.gaussian import moments
from bayesdyn.kernels.gaussian.moments import Functions, Lanes, Rule
from bayesdyn.kernels.gaussian.update import robust_update
from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_rows, add_scaled, dot

# Each predicted variance grows by this share, which outweighs rounding error. The smoother's
# gain then never amplifies, whatever the units, even where the parameters fix the state exactly.
INFLATION = 1e-13


class Samples(NamedTuple):
    """A record, and the model of its steps: ``x = carry * f(x) + process noise``."""

    drive: np.ndarray  # (T, columns)
    readings: np.ndarray  # (T, m), NaN if missing
    max_step: float  # the longest Runge-Kutta step, in s
    carry: np.ndarray  # (s,): 0 for a state that is drawn afresh at each step, else 1
    kinds: np.ndarray  # (T,): each step's index into `process_noise`
    process_noise: np.ndarray  # (kinds, s, s), or (kinds, n, n) if the parameters drift
    sensor_noise: np.ndarray  # (m, m); a Student-t channel's entry is its squared scale
    dofs: np.ndarray  # (m,): Student-t degrees of freedom, infinite for Gaussian noise


class Trace(NamedTuple):
    """What the filter writes for each sample; arrays of length 0 are skipped."""

    innovations: np.ndarray  # (T, m): each given the channels before it; NaN if missing
    innovation_sds: np.ndarray  # (T, m)
    means: np.ndarray  # (T, n), filtered
    roots: np.ndarray  # (T, n, n), filtered; kept whenever `means` is
    predicted_means: np.ndarray  # (T, n); these last four are kept together, for a backward pass
    predicted_roots: np.ndarray  # (T, n, n)
    corrections: np.ndarray  # (T, n): the filtered mean less the predicted one
    spreads: np.ndarray  # (T, s, 2n + 1): of the step into each sample


@inner
def predict_root(
    spread: np.ndarray, centre: float, noise: np.ndarray, work: np.ndarray, root: np.ndarray
) -> None:
    """Replace `root` by the factor of ``Cov[f(x)] + Q``. `work` is (2, s, s)."""
    states = len(spread)
    unknowns = len(root) - states
    # The parameters do not move, so only the states' covariance given them needs a new root.
    conditional, block = work[0], work[1]
    moments.spread_covariance(spread, unknowns, centre, conditional)
    for i in range(states):
        if len(noise) == states:
            add_scaled(conditional[i], 1.0, noise[i])
        explained = spread[i, :unknowns]
        # The small share of the parameters' part keeps a pivot where they fix the state exactly.
        conditional[i, i] += INFLATION * (conditional[i, i] + 1e-5 * dot(explained, explained))
    cholesky(conditional, block)
    for i in range(states):
        for j in range(unknowns):
            root[j, unknowns + i] = spread[i, j]
        for j in range(states):
            root[unknowns + i, unknowns + j] = block[i, j]


@inner
def add_covariance(extra: np.ndarray, work: np.ndarray, root: np.ndarray) -> None:
    """Replace a Cholesky factor by that of its covariance plus `extra`; all are (n, n)."""
    copy(extra, work)
    dense.transposed_multiply_add(root, root, 1.0, work)
    for i in range(len(root)):
        work[i, i] *= 1 + INFLATION
    cholesky(work, root)


@kernel
def run_filter(
    functions: Functions,
    rule: Rule,
    samples: Samples,
    lanes: Lanes,
    mean: np.ndarray,  # (n,), updated in place
    root: np.ndarray,  # (n, n), updated in place
    nominal_means: np.ndarray,  # (T, n): the path to linearise about; if empty, the estimate
    nominal_roots: np.ndarray,  # (T, n, n)
    trace: Trace,
    start: int,
    stop: int,
) -> int:
    """Filter (Tatsis et al., Algorithm 1); return `stop`, or the sample that diverged."""
    size, states, channels = len(mean), len(lanes.x), len(lanes.y)
    unknowns, has_nominal = size - states, len(nominal_means) > 0
    x_spread, y_spread = np.empty((states, 2 * size + 1)), np.empty((channels, 2 * size + 1))
    expected, noise = np.empty(max(states, channels)), np.empty((2, channels, channels))
    blocks, square = np.empty((2, states, states)), np.empty((2, size, size))
    bordered, gain = np.empty((size + 1, size + 1)), np.empty((4, size + channels))
    offset, correction = np.zeros(size), np.empty(size)
    unscented = rule.reach > 0.0
    drifting, max_step = samples.process_noise.shape[1] != states, samples.max_step
    for k in range(start, stop):
        drive, placed = samples.drive[k], False
        for stage in range(0 if drive[0] > 0.0 else 1, 2):
            stepping = stage == 0
            spread = x_spread if stepping else y_spread
            at, at_root = mean, root
            if has_nominal:
                row = k - 1 if stepping else k
                at, at_root = nominal_means[row], square[0]
                for i in range(size):
                    offset[i] = mean[i] - at[i]
                if unscented:
                    moments.widen_nominal(nominal_roots[row], offset, root, square[1], at_root)
            if not placed:
                moments.place_parameters(functions.prior, at, at_root, rule.reach, lanes)
                placed = not (has_nominal or drifting)
            moments.place_states(at, at_root, rule.reach, lanes)
            moments.transform(functions, rule, stepping, drive, max_step, lanes, expected, spread)
            if has_nominal or not unscented:
                moments.recentre(at_root, unscented, offset, root, bordered, expected, spread)
            if stepping:
                for i in range(states):
                    mean[unknowns + i] = samples.carry[i] * expected[i]
                    if samples.carry[i] == 0.0:
                        clear(x_spread[i])
                process_noise = samples.process_noise[samples.kinds[k]]
                predict_root(x_spread, rule.centre, process_noise, blocks, root)
                if drifting:
                    add_covariance(process_noise, square[1], root)
        if not (all_finite(y_spread) and all_finite(expected[:channels])):
            return k
        if len(trace.spreads):
            copy(mean, trace.predicted_means[k])
            copy(root, trace.predicted_roots[k])
            copy(x_spread, trace.spreads[k])
        innovations, total_noise = trace.innovations[k], noise[0]
        moments.spread_covariance(y_spread, size, rule.centre, total_noise)
        for i in range(channels):
            add_scaled(total_noise[i], 1.0, samples.sensor_noise[i])
            innovations[i] = samples.readings[k, i] - expected[i]
        sds = trace.innovation_sds[k]
        dofs, stated = samples.dofs, samples.sensor_noise
        robust_update(
            y_spread, total_noise, innovations, sds, root, correction, noise[1], gain, dofs, stated
        )
        add_scaled(mean, 1.0, correction)
        if not (all_finite(mean) and all_finite(root)):
            return k
        if len(trace.spreads):
            copy(correction, trace.corrections[k])
        if len(trace.means):
            copy(mean, trace.means[k])
            copy(root, trace.roots[k])
    return stop


@kernel
def run_smoother(
    trace: Trace, shift: np.ndarray, covariance: np.ndarray, kinds: np.ndarray, scores: np.ndarray
) -> None:
    """Replace the trace's filtered means and roots by the Rauch-Tung-Striebel smoothed ones.

    The recursion runs where each filtered Gaussian is a standard normal. There the last one
    starts with mean `shift`, (n,), and `covariance`, (n, n): 0 and I, unless more is known.
    Unless empty, ``scores[kinds[k]]`` gains twice the gradient of the log-likelihood by step k's
    process noise Q. The noise's smoothed second moment is ``Q + Q @ score @ Q``.
    """
    count, size = trace.means.shape
    unknowns = size - trace.spreads.shape[1]
    gain, ratio, work = np.empty((size, size)), np.empty((size, size)), np.empty((size, size))
    excess, column = np.empty((size, size)), np.empty((size, 1))
    for k in range(count - 1, -1, -1):
        root, predicted = trace.roots[k], trace.predicted_roots[k]
        transpose(root, ratio)
        add_rows(trace.means[k], 1.0, shift, root)
        cholesky(covariance, work)
        np.dot(work, root, gain)
        copy(gain, root)
        if k == 0:
            break
        whiten(predicted, ratio)
        copy(trace.corrections[k], column)
        whiten(predicted, column)
        for i in range(size):
            column[i, 0] += dot(ratio[i], shift)
        np.dot(ratio, covariance, work)
        np.dot(work, ratio.T, excess)
        for i in range(size):
            excess[i, i] -= 1.0
            for j in range(size):
                state = i - unknowns
                gain[i, j] = trace.spreads[k, state, j] if state >= 0 else trace.roots[k - 1, j, i]
        whiten(predicted, gain)
        clear(shift)
        add_rows(shift, 1.0, column[:, 0], gain)
        np.dot(excess, gain, work)
        np.dot(gain.T, work, covariance)
        for i in range(size):
            covariance[i, i] += 1.0
        if len(scores):
            for i in range(size):
                for j in range(size):
                    excess[i, j] += column[i, 0] * column[j, 0]
            solve_root(predicted, excess)
            transpose(excess, work)
            solve_root(predicted, work)
            for i in range(size):
                add_scaled(scores[kinds[k], i], 1.0, work[i])


@kernel
def observe(
    functions: Functions,
    rule: Rule,
    drive: np.ndarray,
    lanes: Lanes,
    means: np.ndarray,  # (T, n)
    roots: np.ndarray,  # (T, n, n)
) -> tuple[np.ndarray, np.ndarray]:
    """Return each sensor's mean and variance, both (T, m), by the unscented transform."""
    count, size = means.shape
    channels = len(lanes.y)
    expected, variances = np.empty((count, channels)), np.empty((count, channels))
    spread = np.empty((channels, 2 * size + 1))
    for k in range(count):
        moments.place_parameters(functions.prior, means[k], roots[k], rule.reach, lanes)
        moments.place_states(means[k], roots[k], rule.reach, lanes)
        apply(functions.measure, lanes.x, lanes.p, drive[k], lanes.y)
        moments.gather(lanes.y, rule.reach, expected[k], spread)
        for i in range(channels):
            variances[k, i] = dot(spread[i], spread[i]) + (rule.centre - 1) * spread[i, -1] ** 2
    return expected, variances
