"""Channels from a tree of named arrays, as MATLAB, HDF5, NumPy and JSON files hold them."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import Kind, kind_of
from bayesdyn.io.formats.contents import Channel, Clock, Contents
from bayesdyn.io.formats.guards import check_channels
from bayesdyn.io.formats.labels import time_name
from bayesdyn.io.formats.stated_steps import stated_clock, stated_step
from bayesdyn.io.formats.structs import Signal, recognised

_DEEPEST = 50  # levels of structs; no writer nests so far, and more would overflow the stack
_DEWESOFT_TIME = re.compile(r"(Data\d+)_time(_.+)?")


def array_contents(format_name: str, variables: Mapping[str, Any]) -> Contents:
    """Make a channel of each vector and of each series in a matrix; scalars become attributes."""
    signals: dict[str, Signal] = {}
    scalars: dict[str, Any] = {}
    skipped = {}
    for name, signal in _flatten(variables, "", 0):
        array = signal.values
        if array is not None and array.size == 1 and array.dtype.kind in "biufU":
            scalars[name] = array.item() if array.dtype.kind == "U" else float(array.item())
        if array is None or not array.size or not _is_series(name, array):
            skipped[name] = signal.other or "text, complex, empty or an object"
        elif array.squeeze().ndim > 2:
            skipped[name] = f"an array of shape {array.shape}"
        elif array.size > 1:
            signals[name] = signal._replace(values=array.squeeze())
    times = {
        name: Channel(name, signal.values, signal.units)
        for name, signal in signals.items()
        if signal.values.ndim == 1 and _is_time(name)
    }
    lengths = {len(time.values) for time in times.values()}
    # One time vector, or copies of one, serves the whole file, and is found by its name.
    first = next((time.values for time in times.values()), np.empty(0))
    differ = not all(np.array_equal(first, time.values) for time in times.values())
    are_tied = differ and len({_scope(name) for name in times}) > 1
    are_tied |= any(map(_DEWESOFT_TIME.fullmatch, times))
    steps = {name: v for name, v in scalars.items() if stated_step(name.rpartition(".")[2], v)}
    labels = Counter([*signals, *(signal.label for signal in signals.values())])
    channels = []
    for name, signal in signals.items():
        clock = None if times and not are_tied else signal.clock or _nearest_clock(name, steps)
        if are_tied and name not in times:
            clock = _own_time(name, times) or (clock if differ else next(iter(times.values())))
        own = signal.label if signal.label and labels[signal.label] == 1 else name
        if (series := _series(own, signal.values, lengths)) is None:
            skipped[name] = "a square matrix"
            continue
        for (label, values), about in zip(series.items(), signal.about(len(series)), strict=True):
            channels.append(
                times.get(name) or Channel(label, values, signal.units, clock, None, about)
            )
    if are_tied:  # a vector that no time goes with is no time history
        loose = [c.name for c in channels if c.clock is None and c.name not in times]
        skipped |= dict.fromkeys(loose, "a vector with no time of its own")
        channels = [channel for channel in channels if channel.name not in loose]
    attrs = {name: value for name, value in scalars.items() if isinstance(value, float)}
    is_bare = len(signals) == 1 and not any(signal.clock for signal in signals.values())
    return Contents(format_name, channels, attrs, skipped, unnamed=is_bare)


def _flatten(tree: Mapping[str, Any], prefix: str, depth: int) -> Iterator[tuple[str, Signal]]:
    if depth > _DEEPEST:
        raise RecordError("The variables are nested too deeply to be a record.")
    for key, value in recognised(tree, prefix):
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{key}.", depth + 1)
            continue
        signal = value if isinstance(value, Signal) else Signal(value)
        try:
            array = np.asarray(signal.values)
            if isinstance(signal.values, list) and array.dtype == object:  # JSON's null is a gap
                array = array.astype(float)
        except (TypeError, ValueError, OverflowError):
            array = None
        yield key, signal._replace(values=array)


def _is_series(name: str, array: np.ndarray) -> bool:
    if array.dtype.kind == "U" and array.ndim == 1 and array.size > 1 and _is_time(name):
        return kind_of(str(array[0])) is Kind.TIMESTAMP
    return array.dtype.kind in "biufMm"


def _is_time(name: str) -> bool:
    return time_name(name.rpartition(".")[2])[0] or bool(_DEWESOFT_TIME.fullmatch(name))


def _series(name: str, array: np.ndarray, lengths: set[int]) -> dict[str, np.ndarray] | None:
    """Split a matrix along the axis that is not time: the shorter, unless a time vector tells."""
    if array.ndim == 1:
        return {name: array}
    rows, columns = array.shape
    if rows == columns:
        return None
    series = array.T if rows in lengths or (columns not in lengths and rows > columns) else array
    check_channels(len(series))
    return {f"{name}_{i}": values for i, values in enumerate(series, 1)}


def _scope(name: str) -> str:
    """Return the start of the names that a time vector or a stated step is for."""
    if dewesoft := _DEWESOFT_TIME.fullmatch(name):
        return "".join(dewesoft.groups(""))
    return name[: name.rfind(".") + 1]


def _own_time(name: str, times: dict[str, Channel]) -> Channel | None:
    """Return the time vector that lies nearest to a variable in the tree."""
    around = [
        time for time in times if re.match(rf"{re.escape(_scope(time))}((?<![^.])|_|$)", name)
    ]
    # Beside a vector called time, T is more likely a temperature.
    nearest = max(around, key=lambda t: (len(_scope(t)), len(t)), default=None)
    return None if nearest is None else times[nearest]


def _nearest_clock(name: str, scalars: dict[str, Any]) -> Clock | Channel | None:
    """Return the step stated in a variable's own struct, or else in the nearest one around it."""
    parts = name.split(".")
    for depth in reversed(range(len(parts))):
        scope = "".join(f"{part}." for part in parts[:depth])
        if clock := stated_clock({key: v for key, v in scalars.items() if key.startswith(scope)}):
            return clock
    return None
