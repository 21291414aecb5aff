"""A time window and anti-aliased decimation."""

import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.sampling import is_even

Window = tuple[float | None, float | None]

_ATTENUATION_DB = 82  # aliases and ripple below about 1e-4; more needs a longer filter
_PASSBAND = 0.8  # of the new Nyquist frequency; the stop band starts at that frequency itself


def resample(record: xr.Dataset, window: Window | None, factor: int) -> xr.Dataset:
    """Keep every `factor`-th sample inside the window, after a zero-phase low-pass filter."""
    time = record["time"].values
    first, stop = _rows_inside(time, window or (None, None))
    kept = record.isel(time=slice(first, stop, factor))
    if factor == 1:
        return kept if window is None else kept.copy(deep=True)  # a view would hold the whole file
    # These are slow to import, and seldom needed.
    from scipy import signal

    from bayesdyn.io.signals.grid import JITTER, bridged

    length, _ = signal.kaiserord(_ATTENUATION_DB, (1 - _PASSBAND) / factor)
    # Samples just outside the window keep the filter's transient away from its ends.
    margin = factor * (length // (2 * factor) + 1)
    lead = min(margin, first - first % factor)
    rows = slice(first - lead, stop + margin)
    if not is_even(time[rows], JITTER):
        at = time[rows][np.argmax(np.abs(np.diff(time[rows], 2))) + 1]
        raise RecordError(
            f"decimate needs even sampling, but the step changes at {at:.10g} s. Choose a window "
            "away from there, or give dt=<seconds> if the unevenness is only clock jitter."
        )
    # The record is mirrored once at each end, which must cover the filter's reach.
    if len(time[rows]) <= length // 2:
        raise RecordError(
            f"decimate={factor} needs at least {length // 2 + 1} samples for its filter, "
            f"and there are {len(time[rows])}. Use a smaller factor."
        )
    taps = anti_alias_taps(factor)
    filtered = {}
    for name in record.data_vars:
        source = record[name].values[rows]
        values = signal.resample_poly(
            bridged(source), 1, factor, window=taps, padtype="antireflect"
        )
        values = values[lead // factor :][: kept.sizes["time"]]
        filtered[name] = np.where(np.isnan(kept[name].values), np.nan, values)  # gaps stay gaps
        if np.isnan(filtered[name]).all() and not np.isnan(source).all():
            raise RecordError(
                f"Channel {name!r} has too many gaps to be filtered. "
                "Leave it out with channels=[...], or do not decimate."
            )
    return kept.copy(data=filtered)


def anti_alias_taps(factor: float) -> np.ndarray:
    """Return the symmetric low-pass filter to apply before a step grows by `factor`."""
    from scipy import signal

    length, beta = signal.kaiserord(_ATTENUATION_DB, (1 - _PASSBAND) / factor)
    return signal.firwin(length | 1, (1 + _PASSBAND) / 2 / factor, window=("kaiser", beta))


def _rows_inside(time: np.ndarray, window: Window) -> tuple[int, int]:
    start, end = window
    # 0.1 * 3 exceeds 0.3, and must still count as inside a window that ends there.
    slack = 1e-6 * (time[-1] - time[0]) / len(time)
    first = 0 if start is None else int(np.searchsorted(time, start - slack))
    stop = len(time) if end is None else int(np.searchsorted(time, end + slack, side="right"))
    if first >= stop:
        raise RecordError(
            f"window={window} holds no samples: the record runs from {time[0]:.10g} s "
            f"to {time[-1]:.10g} s."
        )
    return first, stop
