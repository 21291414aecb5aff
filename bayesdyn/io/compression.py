"""Lossless compression of time histories.

Each column's 64-bit words are differenced along time, as often as makes them smallest. The bytes
are then grouped by significance, as HDF5's shuffle filter does, and deflated. The block size and
the layout below are part of the file format.
"""

import math
import zlib
from collections.abc import Iterator

import numpy as np

_BLOCK = 2**20  # numbers that are handled at once, which bounds the working memory
_HIGHEST_ORDER = 5  # further differences only amplify the rounding
_FEWEST_ROWS = 256  # a shorter array gains too little to pay for the time


def is_compressible(array: np.ndarray) -> bool:
    """Tell whether an array is long enough along its first axis, and of 64-bit numbers."""
    return array.itemsize == 8 and array.size > 0 and array.ndim > 0 and len(array) >= _FEWEST_ROWS


def compress(array: np.ndarray) -> list[np.ndarray]:
    """Return the deflated bytes of each block of an array's columns."""
    words = np.ascontiguousarray(array).reshape(len(array), -1).view(np.int64)
    return [_deflate(words[:, columns].T) for columns in _blocks(*words.shape)]


def decompress(blocks: list[np.ndarray], dtype: str, shape: list[int]) -> np.ndarray:
    """Invert `compress`."""
    words = np.empty((shape[0], math.prod(shape[1:])), np.int64)
    for block, columns in zip(blocks, _blocks(*words.shape), strict=True):
        words[:, columns] = _inflate(block, *words[:, columns].T.shape).T
    return words.view(dtype).reshape(shape)


def _blocks(rows: int, columns: int) -> Iterator[slice]:
    width = max(1, _BLOCK // max(rows, 1))
    return (slice(start, start + width) for start in range(0, columns, width))


def _deflate(series: np.ndarray) -> np.ndarray:
    best, orders = series.copy(), np.zeros(len(series), np.uint8)
    least = _bits(best)
    for order in range(1, _HIGHEST_ORDER + 1):
        series = np.diff(series, prepend=0)  # an overflow wraps round, and the sum wraps it back
        is_better = (bits := _bits(series)) < least
        best[is_better], orders[is_better] = series[is_better], order
        least = np.minimum(least, bits)
    # Zigzag coding gives small negative numbers high bytes of zero too.
    planes = ((best << 1) ^ (best >> 63)).astype("<i8").view(np.uint8).reshape(-1, 8).T
    return np.frombuffer(zlib.compress(orders.tobytes() + planes.tobytes()), np.uint8)


def _bits(series: np.ndarray) -> np.ndarray:
    """Estimate what each series costs to store, from a few hundred of its numbers."""
    sample = series[:, :: series.shape[1] // _FEWEST_ROWS | 1]
    return np.frexp(sample.astype(float))[1].sum(axis=1)


def _inflate(block: np.ndarray, count: int, length: int) -> np.ndarray:
    try:
        raw = zlib.decompressobj().decompress(block.tobytes(), count * (1 + 8 * length))
    except zlib.error as error:
        raise ValueError(error) from None
    orders, planes = np.split(np.frombuffer(raw, np.uint8), [count])
    coded = np.ascontiguousarray(planes.reshape(8, -1).T).view("<u8").reshape(count, length)
    series = ((coded >> 1) ^ -(coded & 1)).astype(np.int64)
    for order in range(1, _HIGHEST_ORDER + 1):
        series[orders >= order] = series[orders >= order].cumsum(axis=1)
    return series
