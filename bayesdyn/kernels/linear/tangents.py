"""The first-order response of a constant linear filter to small changes in its matrices."""

import numpy as np

from bayesdyn.kernels.jit import kernel

CHUNK = 64  # samples whose forcing is one product, and stays in the cache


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
    moved = np.empty((columns, width))
    for start in range(0, len(inputs), CHUNK):
        forcing = np.dot(inputs[start : start + CHUNK], changes)
        for k in range(len(forcing)):
            np.dot(states, step, moved)
            for j in range(columns):
                for i in range(size):
                    states[j, i] = moved[j, i] + forcing[k, j * width + i]
                for i in range(size, width):
                    outputs[j, start + k, i - size] = moved[j, i] + forcing[k, j * width + i]
