"""A linear recursion with fixed gains."""

import numpy as np

from bayesdyn.kernels.dense import copy
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.vectors import dot


@kernel
def recur(transition: np.ndarray, pushes: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Return `first`, and each ``x = transition @ x + push`` after it."""
    states = np.empty((len(pushes) + 1, len(first)))
    copy(first, states[0])
    for k in range(len(pushes)):
        for i in range(len(first)):
            states[k + 1, i] = dot(transition[i], states[k]) + pushes[k, i]
    return states
