"""Channels on an even grid and without gaps, which is what filters and transforms need."""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.sampling import is_even
from bayesdyn.io.records import channel

JITTER = 0.02  # of a step: what decimation allows, and 0.06 rad at the Nyquist frequency
SHORT_GAP = 4  # samples; a spline across more swings far beyond the readings
_MOST_LOST = 0.9  # the share of a grid's rows; beyond it, these are separate recordings


def channels_of(record: xr.Dataset) -> dict[str, np.ndarray]:
    """Return a copy of each channel's readings."""
    found = {name: channel(record, name) for name in map(str, record.data_vars)}
    if not found:
        raise RecordError("The record has no channels. Give one with readings.")
    for name, values in found.items():
        if np.isinf(values).any():
            raise RecordError(f"Channel {name!r} has an infinite reading. Make it NaN.")
    return found


def even_grid(time: np.ndarray, purpose: str) -> tuple[float, np.ndarray]:
    """Return the step, and each sample's row on an even grid, which may have lost some rows."""
    if len(time) < 2:
        raise RecordError(f"{purpose} needs more than one sample. Give a longer record.")
    steps = np.diff(time)
    usual = np.quantile(steps, 0.5, method="lower")
    rows = np.r_[0, np.cumsum(np.maximum(np.round(steps / usual), 1))].astype(int)
    step = float((time[-1] - time[0]) / rows[-1])
    odd = np.abs(steps - step * np.diff(rows))
    if odd.max() > JITTER * step and not is_even(time, JITTER):
        row = int(odd.argmax())
        raise RecordError(
            f"{purpose} needs even sampling, but the step is {steps[row]:.6g} s at "
            f"{time[row]:.10g} s, and usually {usual:.6g} s. Choose a window away from there, "
            "or read the file with dt=<seconds> if the unevenness is only clock jitter."
        )
    if len(time) < (1 - _MOST_LOST) * rows[-1]:
        raise RecordError(
            f"{purpose} needs even sampling, but the record breaks off for {steps.max():.6g} s at "
            f"{time[steps.argmax()]:.10g} s. Choose a window on one side of that."
        )
    return step, rows


def spread(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Put readings on their rows of the grid, with NaN in the rows that were lost."""
    whole = np.full(rows[-1] + 1, np.nan)
    whole[rows] = values
    return whole


def bridged(values: np.ndarray, long_gaps: bool = True) -> np.ndarray:
    """Fill short gaps by a spline, and long ones by a straight line or not at all."""
    is_read = np.isfinite(values)
    known, missing = np.flatnonzero(is_read), np.flatnonzero(~is_read)
    if not missing.size or not known.size:
        return values
    filled = values.copy()
    if long_gaps:
        filled[missing] = np.interp(missing, known, values[known])
    inside = missing[(missing > known[0]) & (missing < known[-1])]
    after = np.searchsorted(known, inside)
    if (short := inside[known[after] - known[after - 1] <= SHORT_GAP + 1]).size:
        filled[short] = CubicSpline(known, values[known])(short)
    return filled
