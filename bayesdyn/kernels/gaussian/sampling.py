"""Draw whole paths from a filter's trace, by backward sampling (Carter and Kohn, 1994)."""

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import cholesky, copy, whiten
from bayesdyn.kernels.gaussian.filter import Trace
from bayesdyn.kernels.jit import kernel


@kernel
def draw_readings(
    measure: int,
    prior: int,
    trace: Trace,
    drive: np.ndarray,
    p: np.ndarray,  # (parameters, lanes): those that the filter does not hold
    standard: np.ndarray,  # (n, lanes): in at the last sample, out at that before the first
    rng: np.random.Generator,
    readings: np.ndarray,  # (T, m, lanes), written
) -> None:
    """Read some sensors along one path for each lane.

    The recursion runs where each filtered Gaussian is a standard normal, as `run_smoother` does.
    """
    count, size = trace.means.shape
    unknowns, lanes = size - trace.spreads.shape[1], standard.shape[1]
    gain, root, offsets = np.empty((size, size)), np.empty((size, size)), np.empty((size, lanes))
    drawn = np.empty((size, lanes))
    for k in range(count - 1, -1, -1):
        np.dot(trace.roots[k].T, standard, offsets)
        for i in range(size):
            for lane in range(lanes):
                drawn[i, lane] = trace.means[k, i] + offsets[i, lane]
                offsets[i, lane] += trace.corrections[k, i]
        if unknowns:
            apply(prior, drawn[:unknowns], p, drive[k], p)
        apply(measure, drawn[unknowns:], p, drive[k], readings[k])
        if drive[k, 0] == 0.0 or (k == 0 and unknowns):
            break
        for i in range(size):
            for j in range(size):
                state = i - unknowns
                gain[i, j] = trace.spreads[k, state, j] if state >= 0 else trace.roots[k - 1, j, i]
        whiten(trace.predicted_roots[k], gain)
        whiten(trace.predicted_roots[k], offsets)
        left = np.eye(size) - gain.T @ gain
        for i in range(size):
            if left[i, i] < 1e-10:  # what the next sample fixes, but for rounding
                left[i], left[:, i] = 0.0, 0.0
        cholesky(left + 1e-12 * np.eye(size), root)
        copy(gain.T @ offsets + root.T @ rng.standard_normal((size, lanes)), standard)
