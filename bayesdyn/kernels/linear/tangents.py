"""The first-order response of a constant linear filter to small changes in its matrices."""

import numpy as np

from bayesdyn.kernels.dense import copy
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.products import add_product, set_product

CHUNK = 16  # samples whose forcing is one product, and stays in the cache


@kernel
def tangents(
    step: np.ndarray,  # (s, s + m): from the last state to the next state and the outputs
    changes: np.ndarray,  # (z, columns * (s + m)): of that step, and of its other inputs' gains
    inputs: np.ndarray,  # (T, z): the last state, and those other inputs
    states: np.ndarray,  # (columns, s): the changes in the state, advanced in place
    outputs: np.ndarray,  # (columns, T, m): the changes in the outputs, written
) -> None:
    """Run ``[dx, dy] = dx @ step + z @ change`` for every column."""
    (columns, size), width = states.shape, step.shape[1]
    moved = np.empty((CHUNK + 1, columns, width))
    for j in range(columns):
        copy(states[j], moved[0, j])
    for start in range(0, len(inputs), CHUNK):
        count = min(CHUNK, len(inputs) - start)
        flat = moved[1 : count + 1].reshape(count, columns * width)
        set_product(flat, inputs[start : start + count], changes)
        for k in range(count):
            add_product(moved[k + 1], moved[k], step)
        for j in range(columns):
            for k in range(count):
                for i in range(size, width):
                    outputs[j, start + k, i - size] = moved[k + 1, j, i]
        copy(moved[count], moved[0])
    for j in range(columns):
        copy(moved[0, j, :size], states[j])
