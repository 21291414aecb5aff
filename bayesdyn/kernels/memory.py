"""Check that large arrays fit in memory, and align them."""

import math

import numpy as np

from bayesdyn.errors import MethodError
from bayesdyn.limits import free_memory

USABLE = 0.7  # of the free memory; the rest is a round margin for temporaries


def fits_in_memory(numbers: float) -> bool:
    """Tell whether this many float64 values leave the process room to work."""
    # Below 128 MiB, skip the system calls.
    return numbers < 2**24 or 8 * numbers / USABLE < free_memory()


def require_memory(numbers: float, job: str, remedy: str) -> None:
    """Raise unless this many float64 values fit."""
    if not fits_in_memory(numbers):
        raise MethodError(
            f"{job} needs {8 * numbers / USABLE / 1e9:.3g} GB of memory, with room to work, and "
            f"{free_memory() / 1e9:.3g} GB is free to this process. {remedy}"
        )


def aligned(*shapes: tuple[int, ...], fill: float | None = None) -> list[np.ndarray]:
    """Return arrays from one block, each starting on a cache line; without `fill`, unset.

    Vector stores that straddle two lines can halve a kernel's speed. One block is also kept by
    the allocator for the next call, where several would be unmapped and faulted in again.
    """
    sizes = [-(-math.prod(shape) // 8) * 8 for shape in shapes]  # a cache line holds 8 float64
    block = np.empty(sum(sizes) + 8)
    if fill is not None:
        block[:] = fill
    start, arrays = -block.ctypes.data % 64 // 8, []
    for shape, size in zip(shapes, sizes, strict=True):
        arrays.append(block[start : start + math.prod(shape)].reshape(shape))
        start += size
    return arrays
