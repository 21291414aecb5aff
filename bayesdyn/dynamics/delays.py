"""Shift a signal in time by any fraction of a sample."""

from collections.abc import Iterable

import numpy as np
from scipy import fft

POINTS = 8  # of the Lagrange interpolation: 0.05 % of error at seven samples a cycle


def delayed(time: np.ndarray, values: np.ndarray, delay: float) -> np.ndarray:
    """Return a smooth response, (samples, ...), as read `delay` late. It holds beyond its ends."""
    if delay == 0:
        return values
    rows, weights = stencils(time, np.clip(time - delay, time[0], time[-1]))
    return np.einsum("tk,tk...->t...", weights, values[rows])


def with_delays(time: np.ndarray, values: np.ndarray, delays: Iterable[float]) -> np.ndarray:
    """Apply `delayed` to each column, with its own delay."""
    if not any(delays := list(delays)):
        return values
    pairs = zip(values.T, delays, strict=True)
    return np.column_stack([delayed(time, column, delay) for column, delay in pairs])


def stencils(time: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows and the weights, each (len(at), POINTS), that interpolate at some times."""
    count = min(POINTS, len(time))
    first = np.clip(np.searchsorted(time, at) - count // 2, 0, len(time) - count)
    rows = np.arange(count)[:, None] + first
    offsets, weights = time[rows] - at, np.ones(rows.shape)
    for i in range(count):
        for other in np.delete(offsets, i, axis=0):
            weights[i] *= other / (other - offsets[i])
    return rows.T, weights.T


def advanced(readings: np.ndarray, samples: float) -> np.ndarray:
    """Undo a delay in evenly spaced readings, with NaN where none is left.

    The filter passes every frequency alike, so that white noise stays white and keeps its size.
    """
    whole, seen = round(samples), np.isfinite(readings)
    if (part := samples - whole) and seen.sum() > 1:
        rows = np.arange(len(readings))
        filled = np.interp(rows, rows[seen], readings[seen])
        # Without its chord the signal ends at zero, and its odd extension is smooth.
        slope = (filled[-1] - filled[0]) / rows[-1]
        rest = filled - filled[0] - slope * rows
        lines = fft.rfft(odd := np.r_[rest, -rest[-2:0:-1]])
        lines *= np.exp(2j * np.pi * part * fft.rfftfreq(len(odd)))
        moved = fft.irfft(lines, len(odd))[: len(rows)] + filled[0] + slope * (rows + part)
        readings = np.where(seen, moved, np.nan)
    return moved_rows(readings, -whole, np.nan)


def moved_rows(values: np.ndarray, rows: int, fill: float) -> np.ndarray:
    """Move values to later rows, or to earlier ones if `rows` is negative."""
    moved = np.roll(values, rows)
    moved[slice(rows) if rows >= 0 else slice(rows, None)] = fill
    return moved
