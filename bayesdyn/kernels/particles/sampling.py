"""Counter-based random numbers, and systematic resampling."""

import math

import numpy as np

from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import sqrt

_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio, as in SplitMix64


@inner
def _scramble(bits: np.uint64) -> np.uint64:
    """Mix the bits, with the shifts and multipliers of the SplitMix64 generator."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inner
def open_stream(seed: int, tick: int, index: int) -> np.uint64:
    """Return the counter at which one particle's numbers for one sample begin."""
    key = _scramble(np.uint64(seed) + _STRIDE * np.uint64(tick))
    return _scramble(key + _STRIDE * np.uint64(index))


@inner
def uniform(counter: np.uint64) -> tuple[float, np.uint64]:
    """Return a number strictly between 0 and 1, and the next counter."""
    counter = counter + _STRIDE
    return (np.int64(_scramble(counter) >> np.uint64(12)) + 0.5) * 2.0**-52, counter


@inner
def _normal_pair(counter: np.uint64) -> tuple[float, float, np.uint64]:
    while True:
        a, counter = uniform(counter)
        b, counter = uniform(counter)
        a, b = 2 * a - 1, 2 * b - 1
        square = a * a + b * b
        if 0.0 < square < 1.0:
            scale = sqrt(-2 * math.log(square) / square)
            return a * scale, b * scale, counter


@inner
def fill_normal(counter: np.uint64, out: np.ndarray) -> np.uint64:
    """Fill a vector with standard normals, by the polar method, and return the next counter."""
    for i in range(0, len(out), 2):
        out[i], second, counter = _normal_pair(counter)
        if i + 1 < len(out):
            out[i + 1] = second
    return counter


@inner
def gamma(counter: np.uint64, shape: float) -> tuple[float, np.uint64]:
    """Return a gamma variable of unit rate, by Marsaglia and Tsang, and the next counter."""
    boost, counter = uniform(counter)
    centre = shape + 2 / 3  # drawn at shape + 1, so that any positive shape serves
    while True:
        z, _, counter = _normal_pair(counter)
        u, counter = uniform(counter)
        cube = (1 + z / sqrt(9 * centre)) ** 3
        if cube > 0.0 and math.log(u) < 0.5 * z * z + centre * (1 - cube + math.log(cube)):
            return centre * cube * boost ** (1 / shape), counter


@kernel
def systematic(weights: np.ndarray, count: int, seed: int, tick: int) -> np.ndarray:
    """Resample: return the parents of `count` particles, at even strides from a random start."""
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
    """Replace each particle of `values`, (tiles, rows, lanes), by its parent."""
    old, lanes = values.copy(), values.shape[2]
    for index in range(len(parents)):
        (t, j), (u, m) = divmod(index, lanes), divmod(parents[index], lanes)
        for i in range(values.shape[1]):
            values[t, i, j] = old[u, i, m]
