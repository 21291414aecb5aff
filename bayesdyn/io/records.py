"""Records: channels on a time axis in seconds."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.errors import RecordError


def record(
    dt: float | None = None, time: ArrayLike | None = None, **channels: ArrayLike
) -> xr.Dataset:
    """Make a record from arrays.

    Parameters
    ----------
    dt : float, optional
        The sampling step in seconds, for a record that starts at time 0.
    time : array_like, optional
        The time of each row, in seconds or as timestamps. Give this or `dt`.
    **channels : array_like
        One array for each input and sensor, under its name. NaN marks a missing reading.

    Returns
    -------
    xarray.Dataset
        The channels as float64 on a ``time`` coordinate.
    """
    if (dt is None) == (time is None):
        raise RecordError("Give the time axis once: either dt=<step in seconds> or time=<array>.")
    columns = {name: _channel(name, values) for name, values in channels.items()}
    if time is None:
        if not isinstance(dt, int | float | np.number) or not 0 < dt < np.inf:
            raise RecordError(f"dt must be a positive number of seconds, not {dt!r}.")
        if not columns:
            raise RecordError("A record with no channels has no length. Give time=<array>.")
        time = np.arange(len(next(iter(columns.values())))) * float(dt)
    seconds = _seconds(time)
    for name, values in columns.items():
        if len(values) != len(seconds):
            raise RecordError(
                f"Channel {name!r} has {len(values)} samples, but the record has {len(seconds)}. "
                "Give every channel the same length, with NaN where a sensor has no reading."
            )
    return xr.Dataset({name: ("time", v) for name, v in columns.items()}, {"time": seconds})


def as_record(data: Any) -> xr.Dataset:
    """Return a Dataset or DataFrame as a record whose time axis is checked and in seconds."""
    if isinstance(data, pd.DataFrame):
        data = _from_frame(data)
    if not isinstance(data, xr.Dataset):
        raise RecordError(
            "A record is an xarray.Dataset or a DataFrame indexed by time, not "
            f"{type(data).__name__}. Make one with bd.record(dt=..., name=values) or bd.read(path)."
        )
    if "time" not in data.coords:
        raise RecordError("The record has no 'time' coordinate. Add one, in seconds.")
    time = data["time"]
    seconds = _seconds(time.values)
    if time.dtype == float and time.dims == ("time",) and "time" in data.indexes:
        return data.copy()  # building the index anew would take longer than a short fit
    return data.assign_coords(time=("time", seconds, time.attrs))


def channel(data: xr.Dataset, name: str) -> np.ndarray:
    """Return one channel of a record as float64."""
    if data[name].dims != ("time",):
        raise RecordError(f"Channel {name!r} must lie along 'time' alone, not {data[name].dims}.")
    return _channel(name, data[name].values)


def _from_frame(frame: pd.DataFrame) -> xr.Dataset:
    if "time" in frame.columns:
        frame = frame.set_index("time")
    elif isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        raise RecordError(
            "The DataFrame's index counts rows, so its time step is unknown. "
            "Index it by time in seconds, or give it a 'time' column."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise RecordError(f"The DataFrame has two columns named {twice!r}. Rename one.")
    columns = {str(name): ("time", frame[name].to_numpy(na_value=np.nan)) for name in frame}
    return xr.Dataset(columns, {"time": _seconds(frame.index)})


def _channel(name: str, values: Any) -> np.ndarray:
    if np.iscomplexobj(values):
        raise RecordError(f"Channel {name!r} is complex. Give a real time history.")
    try:
        array: np.ndarray = np.ma.asarray(values, dtype=float).filled(np.nan).copy()
    except (TypeError, ValueError) as error:
        raise RecordError(f"Channel {name!r} must hold numbers: {error}.") from None
    if array.ndim == 2 and 1 in array.shape:
        array = array.ravel()
    if array.ndim != 1:
        raise RecordError(
            f"Channel {name!r} has shape {array.shape}. Give each channel as its own 1-D array."
        )
    return array


def _seconds(time: Any) -> np.ndarray:
    if np.ndim(time) != 1 or len(time) == 0:
        raise RecordError("The time axis must be a 1-D array with at least one sample.")
    index = pd.Index(time)
    if isinstance(index, pd.DatetimeIndex):
        index = index - index[0]
    if isinstance(index, pd.TimedeltaIndex):
        index = index / pd.Timedelta(seconds=1)
    seconds = _channel("time", index.to_numpy())
    if not np.isfinite(seconds).all():
        row = int(np.argmin(np.isfinite(seconds)))
        raise RecordError(f"The time at row {row} is {seconds[row]}. Drop that row or correct it.")
    not_rising = np.flatnonzero(np.diff(seconds) <= 0)
    if not_rising.size:
        row = int(not_rising[0]) + 1
        fault = "runs backwards" if seconds[row] < seconds[row - 1] else "repeats"
        raise RecordError(
            f"Time {fault} at row {row}: {seconds[row - 1]:.10g} s, then {seconds[row]:.10g} s. "
            "Sort the rows, or split the record there and pass the parts as a list."
        )
    return seconds
