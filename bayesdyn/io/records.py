"""Records: channels on a time axis in seconds."""

import datetime
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.labels import seconds_in, split_label, time_name
from bayesdyn.structure.quantities import is_number

# What pandas and loggers call a count of rows.
_ROW_NUMBER = re.compile(r"(?i)(index|idx|id|i|n|no|#|(row|sample|record|scan|level|unnamed).*)?")


def record(
    dt: float | None = None, time: ArrayLike | None = None, **channels: ArrayLike
) -> xr.Dataset:
    """Make a record from arrays.

    Parameters
    ----------
    dt : float or timedelta, optional
        The sampling step in seconds, for a record that starts at time 0.
    time : array_like, optional
        The time of each row, in seconds or as timestamps. Give this or `dt`.
    **channels : array_like
        One array for each input and sensor, under its name. NaN marks a missing reading. A pint
        quantity is not converted: its unit becomes the channel's ``units`` attribute.

    Returns
    -------
    xarray.Dataset
        The channels as float64 on a ``time`` coordinate.
    """
    if (dt is None) == (time is None):
        raise RecordError("Give the time axis once: either dt=<step in seconds> or time=<array>.")
    columns = {name: _channel(name, values) for name, values in channels.items()}
    if time is None:
        if not (is_number(step := in_seconds(dt)) and step > 0):
            raise RecordError(f"dt must be a positive number of seconds, not {dt!r}.")
        if not columns:
            raise RecordError("A record with no channels has no length. Give time=<array>.")
        time = np.arange(len(next(iter(columns.values())))) * float(step)
    seconds = _seconds(time)
    for name, values in columns.items():
        if len(values) != len(seconds):
            raise RecordError(
                f"Channel {name!r} has {len(values)} samples, but the record has {len(seconds)}. "
                "Give every channel the same length, with NaN where a sensor has no reading."
            )
    variables = {name: ("time", v, _unit_attribute(channels[name])) for name, v in columns.items()}
    return xr.Dataset(variables, {"time": seconds})


def in_seconds(value: Any) -> Any:
    """Return a duration of NumPy, pandas, pint or Python in seconds, and all else as it is."""
    if isinstance(value, np.ndarray | xr.DataArray) and not value.ndim:
        value = np.asanyarray(value)[()] if _quantity(value) is None else _quantity(value)
    if isinstance(value, datetime.timedelta | np.timedelta64):
        with suppress(TypeError, ValueError):  # months and years have no length
            return float(pd.Timedelta(value).as_unit("ns") / pd.Timedelta(seconds=1))
    if (quantity := _quantity(value)) is not None and quantity.is_compatible_with("s"):
        return quantity.m_as("s")
    return value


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
    if time.dtype.kind in "iuf" and (unit := seconds_in(str(time.attrs.get("units")))) not in (
        None,
        1,
    ):
        attrs = time.attrs | {"units": "s"}
        return data.assign_coords(time=("time", _seconds(time.values) * unit, attrs))
    seconds = _seconds(time.values)
    if time.dtype == float and time.dims == ("time",) and "time" in data.indexes:
        return data.copy()  # building the index anew would take longer than a short fit
    return data.assign_coords(time=("time", seconds, time.attrs))


def channel(data: xr.Dataset, name: str) -> np.ndarray:
    """Return one channel of a record as float64."""
    if data[name].dims != ("time",):
        raise RecordError(f"Channel {name!r} must lie along 'time' alone, not {data[name].dims}.")
    return _channel(name, data[name].data)


def _from_frame(frame: pd.DataFrame) -> xr.Dataset:
    if "time" in frame.columns:
        frame = frame.set_index("time")
    label = "" if frame.index.name is None else str(frame.index.name)
    name, unit = split_label(label)
    is_time, own_unit = time_name(name)
    # Dropping or choosing rows leaves plain integers in place of a RangeIndex.
    if frame.index.dtype.kind in "iu" and not is_time and _ROW_NUMBER.fullmatch(label):
        raise RecordError(
            "The DataFrame's index counts rows, so its time step is unknown. Index it by time in "
            "seconds, as with set_index, or give it a 'time' column. If these whole numbers are "
            "seconds, say so with rename_axis('time')."
        )
    if frame.columns.has_duplicates:
        twice = frame.columns[frame.columns.duplicated()][0]
        raise RecordError(f"The DataFrame has two columns named {twice!r}. Rename one.")
    columns = {str(name): ("time", frame[name].to_numpy(na_value=np.nan)) for name in frame}
    size = seconds_in(unit or own_unit or "s") if frame.index.dtype.kind in "iuf" else None
    return xr.Dataset(columns, {"time": _seconds(frame.index) * (size or 1.0)})


def _quantity(values: Any) -> Any:
    """Return the pint quantity that `values` is or wraps, or None."""
    inner = values.data if isinstance(values, xr.DataArray) else values
    return inner if hasattr(type(inner), "m_as") else None


def _unit_attribute(values: Any) -> dict[str, str]:
    return {} if (quantity := _quantity(values)) is None else {"units": f"{quantity.units:~C}"}


def _channel(name: str, values: Any) -> np.ndarray:
    values = values if (quantity := _quantity(values)) is None else quantity.magnitude
    try:
        typed = values if hasattr(values, "dtype") else np.asarray(values)
        kind = getattr(typed.dtype, "kind", "f")
        if kind in "cmM":
            raise TypeError("it is complex" if kind == "c" else "it holds dates or durations")
        if isinstance(values, pd.Series):
            values = values.to_numpy(na_value=np.nan)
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
    if _quantity(time) is not None and _quantity(time := in_seconds(time)) is not None:
        raise RecordError(f"The time axis is in {_quantity(time).units}, which is no unit of time.")
    index = None
    with suppress(TypeError, ValueError, NotImplementedError):
        index = pd.Index(time) if np.ndim(time) == 1 else None
    if index is None or not len(index):
        raise RecordError("The time axis must be a 1-D array with at least one sample.")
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
