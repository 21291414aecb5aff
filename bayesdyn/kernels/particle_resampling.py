"""Systematic resampling."""

import numpy as np

from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.particle_random import open_stream, uniform


@kernel
def systematic(weights: np.ndarray, count: int, seed: int, tick: int) -> np.ndarray:
    """Return the parents of `count` particles, picked at even strides from a random start."""
    offset = uniform(open_stream(seed, tick, len(weights)))[0]
    parents, total, last = np.empty(count, np.int64), 0.0, 0
    for j in range(len(weights)):
        total += weights[j]
        last = j if weights[j] > 0.0 else last
    j, reached = 0, weights[0]
    for i in range(count):
        while j < last and reached <= (i + offset) / count * total:
            j += 1
            reached += weights[j]
        parents[i] = j
    return parents


@kernel
def inherit(values: np.ndarray, parents: np.ndarray) -> None:
    """Replace each particle of some tiles by its parent."""
    old, lanes = values.copy(), values.shape[2]
    for index in range(len(parents)):
        (t, j), (u, m) = divmod(index, lanes), divmod(parents[index], lanes)
        for i in range(values.shape[1]):
            values[t, i, j] = old[u, i, m]
