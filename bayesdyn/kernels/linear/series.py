"""The Taylor series of a matrix exponential and of its noise integral, over a short step."""

import math

import numpy as np

from bayesdyn.kernels.dense import clear
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.vectors import add_dots, add_scaled, set_scaled

TERMS = 16  # which reach rounding error on a quarter of a radian
POWERS = 24  # of a matrix, after which its largest eigenvalue sets their growth


@kernel
def growth_rate(matrix: np.ndarray) -> float:
    """Return the spectral radius of a matrix with no negative entry, roughly, by its powers."""
    x, moved, logs = np.ones(len(matrix)), np.empty(len(matrix)), 0.0
    for power in range(2 * POWERS):
        clear(moved)
        add_dots(moved, 1.0, matrix, x)
        size = moved.sum()
        if not 0.0 < size < math.inf:
            return 0.0
        set_scaled(x, 1 / size, moved)
        if power >= POWERS:
            logs += math.log(size)
    return math.exp(logs / POWERS)


@kernel
def _product(left: np.ndarray, right: np.ndarray, is_sparse: bool, out: np.ndarray) -> None:
    if not is_sparse:
        np.dot(left, right, out)
        return
    clear(out)
    for i in range(len(left)):
        for j in range(len(left)):
            if left[i, j] != 0.0:
                add_scaled(out[i], left[i, j], right[j])


@kernel
def horner(
    scaled: np.ndarray,  # (batch, n, n): the generator, times the step
    source: np.ndarray,  # (batch, s, s): the noise's density, times the step; s is 0 if none
    moved: np.ndarray,  # (kept, batch, n, n): the exponential's partial sums, written
    noise: np.ndarray,  # (kept, batch, s, s): the integral's
) -> None:
    """Sum both series by Horner's rule. Partial sum k goes to row k, modulo those kept."""
    kept, size = len(moved), source.shape[1]
    spread = np.empty((size, size))
    for b in range(len(scaled)):
        generator, dynamics = scaled[b], scaled[b, :size, :size].copy()
        is_sparse = 6 * np.count_nonzero(generator) < generator.size
        clear(moved[0, b])
        for i in range(len(generator)):
            moved[0, b, i, i] = 1.0
        set_scaled(noise[0, b], 1.0, source[b])
        for k in range(TERMS):
            order, after, noise_after = (
                TERMS - k,
                moved[(k + 1) % kept, b],
                noise[(k + 1) % kept, b],
            )
            _product(generator, moved[k % kept, b], is_sparse, after)
            set_scaled(after, 1 / order, after)
            for i in range(len(generator)):
                after[i, i] += 1.0
            if size:
                _product(dynamics, noise[k % kept, b], is_sparse, spread)
                for i in range(size):
                    for j in range(size):
                        both = spread[i, j] + spread[j, i]
                        noise_after[i, j] = source[b, i, j] + both / (order + 1)
