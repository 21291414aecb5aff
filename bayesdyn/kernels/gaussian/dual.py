"""The dual filter: the loads and the structure each keep a covariance of their own."""

import numpy as np

from bayesdyn.kernels.dense import cholesky, clear
from bayesdyn.kernels.gaussian.filter import Samples, Trace, run_filter
from bayesdyn.kernels.gaussian.moments import Functions, Lanes, Rule
from bayesdyn.kernels.jit import kernel


@kernel
def run_dual(
    functions: Functions,
    rule: Rule,
    samples: Samples,
    lanes: Lanes,
    mean: np.ndarray,  # (n,), updated in place
    root: np.ndarray,  # (n, n), updated in place
    loads: int,  # how many of the last entries are the loads'
    trace: Trace,
    start: int,
    stop: int,
) -> int:
    """Do as `run_filter`, but drop the loads' cross-covariance; cf. Tatsis et al., Algorithm 7."""
    size = len(mean)
    first, covariance, block = size - loads, np.empty((loads, loads)), np.empty((loads, loads))
    no_means, no_roots = np.empty((0, size)), np.empty((0, size, size))
    for k in range(start, stop):
        parts = (functions, rule, samples, lanes, mean, root, no_means, no_roots, trace)
        if run_filter(*parts, k, k + 1) == k:
            return k
        clear(covariance)
        for row in root:
            for i in range(loads):
                for j in range(loads):
                    covariance[i, j] += row[first + i] * row[first + j]
        cholesky(covariance, block)
        for i in range(size):
            for j in range(loads):
                root[i, first + j] = block[i - first, j] if i >= first else 0.0
    return stop
