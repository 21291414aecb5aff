"""A constant linear filter over a long record, which is cut into segments that run side by side.

Each segment is a lane, so that a step is one matrix product and not many of a matrix and a vector.
The lanes come in groups that fit in the cache.
"""

import numpy as np

from bayesdyn.kernels.dense import copy
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.products import add_moments, set_product

AT_ONCE = 4  # samples in one product, which then has whole blocks of rows


@kernel
def filter_segments(
    response: np.ndarray,  # (length * m, s + length * q): to the first state and to each input
    inputs: np.ndarray,  # (groups, length, q, lanes)
    starts: np.ndarray,  # (groups, s, lanes): the state at each segment's first sample
    innovations: np.ndarray,  # (groups, length * m, lanes), written
) -> None:
    """Find every segment's innovations. The response is causal, so half of it is skipped."""
    (length, count), (size, lanes) = inputs.shape[1:3], starts.shape[1:]
    given, sensors = np.empty((response.shape[1], lanes)), len(response) // length
    for group in range(len(inputs)):
        copy(starts[group], given[:size])
        copy(inputs[group], given[size:])
        for stop in range(AT_ONCE, length + 1, AT_ONCE):
            first, last = (stop - AT_ONCE) * sensors, stop * sensors
            past = given[: size + stop * count]
            set_product(innovations[group, first:last], response[first:last], past)


@kernel
def smoother_moments(
    forward: np.ndarray,  # (s, s + q): the next state, from the state and the inputs
    backward: np.ndarray,  # (s, m + s): the adjoint of the state, from innovations and the next's
    inputs: np.ndarray,  # (groups, length, q, lanes)
    innovations: np.ndarray,  # (groups, length, m, lanes)
    starts: np.ndarray,  # (groups, s, lanes)
    ends: np.ndarray,  # (groups, s, lanes): the adjoint of the state after each segment
) -> np.ndarray:
    """Sum ``[e, r] [x, w, e, r]'``: innovations e, next adjoint r, state x and inputs w."""
    (length, count), (size, lanes) = inputs.shape[1:3], starts.shape[1:]
    first, last = size + count, size + count + innovations.shape[2]
    rows = np.empty((length, last + size, lanes))
    total = np.zeros((last + size - first, last + size))
    for group in range(len(inputs)):
        copy(starts[group], rows[0, :size])
        for k in range(length):
            copy(inputs[group, k], rows[k, size:first])
            if k + 1 < length:
                set_product(rows[k + 1, :size], forward, rows[k, :first])
        copy(ends[group], rows[length - 1, last:])
        for k in range(length - 1, -1, -1):
            copy(innovations[group, k], rows[k, first:last])
            add_moments(total, rows[k, first:], rows[k])
            if k > 0:
                set_product(rows[k - 1, last:], backward, rows[k, first:])
    return total
