"""Call a model's generated functions from kernels.

A function is known by an integer handle: the address of a table that holds its entry point and
its constants. Arrays are C-contiguous, with one row for each quantity and one column for each
*lane*: a sigma point, a particle or a draw. There is 1 lane, or a multiple of `WIDTH`.

A row of `drive` is shared by all lanes. For sample k it holds the length of the step that leads
to it (0 for a record's first row), the inputs over that step, and the inputs at the sample.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from bayesdyn.kernels.jit import inner, kernel

WIDTH = 8  # float64 values in the widest vector register (AVX-512)


def padded(lanes: int) -> int:
    """Round a number of lanes up to one that generated functions accept."""
    return 1 if lanes == 1 else -(-lanes // WIDTH) * WIDTH


@intrinsic
def call(
    typing: Any,
    handle: Any,
    x: Any,
    p: Any,
    drive: Any,
    weights: Any,
    out: Any,
    sums: Any,
    lanes: Any,
    start: Any,
    length: Any,
) -> Any:
    """Run a generated function on states `x` and parameters `p`, writing to `out`.

    A pullback (the adjoint of a function) also reads the gradient by the results, `weights`, and
    adds that by `p` to `sums`. A step covers `length` s, from `start` s after the previous sample.
    """
    arrays = (x, p, drive, weights, out, sums)
    if any(array.layout != "C" or array.dtype != types.float64 for array in arrays):
        return None

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = ir.DoubleType()
        kind = ir.FunctionType(
            ir.VoidType(), [real.as_pointer()] * 7 + [ir.IntType(64), real, real]
        )
        table = builder.inttoptr(args[0], real.as_pointer())
        entry = builder.load(builder.inttoptr(args[0], kind.as_pointer().as_pointer()))
        data = [
            context.make_array(array)(context, builder, value).data
            for array, value in zip(arrays, args[1:7], strict=True)
        ]
        builder.call(entry, [table, *data, *args[7:]])
        return context.get_dummy_value()

    return types.void(types.int64, *arrays, types.int64, types.float64, types.float64), generate


@kernel
def evaluate(
    handle: int,
    x: np.ndarray,  # (s,)
    p: np.ndarray,  # (parameters,)
    drive: np.ndarray,  # one row
    weights: np.ndarray,  # (results,), read only by a pullback
    out: np.ndarray,  # (results,)
) -> None:
    """Run a generated function once, on vectors."""
    call(handle, x, p, drive, weights, out, out, 1, 0.0, 0.0)


@inner
def apply(handle: int, x: np.ndarray, p: np.ndarray, drive: np.ndarray, out: np.ndarray) -> None:
    """Run a generated function of one instant on every lane."""
    call(handle, x, p, drive, x, out, out, x.shape[1], 0.0, 0.0)


@inner
def substeps(dt: float, max_step: float) -> int:
    """Count the Runge-Kutta steps between two samples."""
    return math.ceil(dt / max_step * (1 - 1e-6))  # rounding error in dt must not add a step


@inner
def advance(step: int, x: np.ndarray, p: np.ndarray, drive: np.ndarray, max_step: float) -> None:
    """Move every lane of `x` from the previous sample to this one, in place."""
    count = substeps(drive[0], max_step)
    length = drive[0] / count
    for index in range(count):
        call(step, x, p, drive, x, x, x, x.shape[1], index * length, length)


@inner
def advance_adjoint(
    step: int,
    pullback: int,
    substates: np.ndarray,  # (substeps, s, lanes): the state at the previous sample, then scratch
    p: np.ndarray,  # (parameters, lanes)
    drive: np.ndarray,
    max_step: float,
    x_weights: np.ndarray,  # (s, lanes): the gradient by the state, replaced in place
    p_weights: np.ndarray,  # (parameters, lanes): the gradient by `p`, added to
) -> None:
    """Carry a gradient back through `advance`, by the discrete adjoint of its Runge-Kutta steps."""
    count, lanes = substeps(drive[0], max_step), substates.shape[2]
    length = drive[0] / count
    for index in range(count - 1):
        x, x_next = substates[index], substates[index + 1]
        call(step, x, p, drive, p, x_next, p, lanes, index * length, length)
    for index in range(count - 1, -1, -1):
        x, start = substates[index], index * length
        call(pullback, x, p, drive, x_weights, x_weights, p_weights, lanes, start, length)
