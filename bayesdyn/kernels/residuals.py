"""Turn free runs into weighted residuals and their sensitivities."""

import math

import numpy as np

from bayesdyn.kernels.jit import kernel


@kernel
def weigh_runs(
    runs: np.ndarray,  # (T, m, columns): a run, and then others or their changes from it
    are_changes: bool,
    readings: np.ndarray,  # (T, m), NaN if missing
    weights: np.ndarray,  # (m,): one over each sensor's sd
    squares: np.ndarray,  # (m,): gains the squared weighted residuals
) -> np.ndarray:
    """Return the weighted residuals, and then the runs' changes, with zeros at the gaps."""
    out = np.empty(runs.shape)
    for k in range(len(runs)):
        for i in range(len(weights)):
            if math.isnan(readings[k, i]):
                out[k, i] = 0.0
                continue
            first = 0.0 if are_changes else runs[k, i, 0]
            for j in range(runs.shape[2]):
                out[k, i, j] = (runs[k, i, j] - first) * weights[i]
            out[k, i, 0] = residual = (readings[k, i] - runs[k, i, 0]) * weights[i]
            squares[i] += residual * residual
    return out
