"""A record's time axis: from a column, from the file's header, or from ``dt``."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options, listing
from bayesdyn.io.formats.labels import is_tick_counter, seconds_in, time_name
from bayesdyn.io.formats.orientation import LAYOUTS
from bayesdyn.io.formats.sampling import AGREEMENT, fits_step, is_even, rounding_error, snap_to_grid
from bayesdyn.io.formats.timestamps import origin_attribute, timestamp_seconds

_UNIX_TIME_FROM = 1e8  # seconds; over three years, so a date rather than an elapsed time
_NEVER_SECONDS_FROM = 1e11  # as Unix time in seconds, this is past the year 5000
_SPREADSHEET_DAYS = (25_569, 73_050)  # 1970 to 2100
_NANOSECONDS_FROM = 1e17  # in any larger unit, this is past the year 5000
_UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "day": 86400.0}
_SAME_RATE = 1e-9  # steps this close stay within a sample of each other in the largest file
_OVERRIDE = "or give time=False and dt=<seconds> to ignore the file's times."


def time_axis(
    contents: Contents, column: Channel | None, channels: list[Channel], options: Options
) -> tuple[np.ndarray, dict[str, str]]:
    """Return the time in seconds of the channels' samples, with attributes for the record."""
    clock = None if options.time is False else _shared_clock(channels)
    count = len(channels[0].values)
    if any(len(channel.values) != count for channel in channels):
        raise _mixed_sampling(channels)
    if column is None and clock is None and options.time is not False:
        clock = contents.clock
    if column is None and isinstance(clock, Channel):
        column = clock
    if column is not None:
        if options.dt is None and isinstance(clock, Clock) and contents.unnamed:
            options = replace(options, dt=clock.step)
        return _column_axis(column, contents, options, count)
    if contents.restarts and options.time is not False:
        raise RecordError(
            f"The header comes again at line {contents.restarts[0]}, and no time column shows "
            "whether the samples follow on. Choose one block with sheet=<its position from 0>; "
            "if they do follow on, give time=False and dt=<seconds>."
        )
    if contents.blank_line is not None:
        raise RecordError(
            f"The empty row at {contents.line_word} {contents.blank_line} may be a missing sample "
            "or just spacing, and no time column tells which. "
            "Give blank_rows='missing' or blank_rows='skip'."
        )
    if isinstance(clock, Clock):
        if not (0 < clock.step < np.inf and np.isfinite(clock.start)):
            raise RecordError(
                f"The file states a step of {clock.step} s. Export it again, {_OVERRIDE}"
            )
        if options.dt is not None and abs(options.dt / clock.step - 1) > AGREEMENT:
            raise _contradiction(options.dt, clock.step)
        # LabVIEW dates a relative time to 1904.
        origin = origin_attribute(round(clock.origin, 6)) if clock.origin > 0 else {}
        origin = {key: stamp + "+00:00" * clock.is_utc for key, stamp in origin.items()}
        time = clock.start + (options.dt or clock.step) * np.arange(count)
        if not (np.isfinite(time).all() and (np.diff(time) > 0).all()):
            raise RecordError(
                f"The file states a start of {clock.start:g} s and a step of {clock.step:g} s, "
                f"which no clock has. Export it again, {_OVERRIDE}"
            )
        return time, origin
    if options.dt is None:
        is_bare = contents.unnamed and contents.lines is not None and len(channels) > 1
        raise RecordError(
            "The file has no recognisable time column and states no sampling step. Give "
            f"dt=<seconds>, or time=<name> if one of {listing(repr(c.name) for c in channels)} "
            "is time." + (f" {LAYOUTS}" if is_bare and options.layout is None else "")
        )
    return float(options.dt) * np.arange(count), {}


def _shared_clock(channels: list[Channel]) -> Clock | Channel | None:
    first = channels[0].clock
    for clock in (channel.clock for channel in channels[1:]):
        if isinstance(first, Clock) and isinstance(clock, Clock):
            lag = (clock.origin - first.origin) + (clock.start - first.start)
            drift = abs(clock.step - first.step)
            same = drift <= _SAME_RATE * first.step and abs(lag) <= first.step / 2
        elif isinstance(first, Channel) and isinstance(clock, Channel):
            same = np.array_equal(first.values, clock.values, equal_nan=True)
        else:
            same = first is clock
        if not same:
            raise _mixed_sampling(channels)
    return first


def _column_axis(
    column: Channel, contents: Contents, options: Options, count: int
) -> tuple[np.ndarray, dict[str, str]]:
    if column.fault:
        raise RecordError(column.fault)
    if len(column.values) != count:
        raise RecordError(
            f"The time in {column.name!r} has {len(column.values)} samples, but the channels "
            f"have {count}. Name another with time=..., {_OVERRIDE}"
        )
    values = column.values
    start: dict[str, str] = {}
    if not column.is_numeric:
        values, start = timestamp_seconds(column, contents, options.date_format)
    time = values.astype(float)
    if not (finite := np.isfinite(time)).all():
        raise RecordError(
            f"The time at {contents.place(int(np.argmin(finite)))} is missing or infinite. "
            f"Correct or delete that row, {_OVERRIDE}"
        )
    if is_tick_counter(column.name):  # it wraps, and its zero means nothing
        time = np.unwrap(time - time[0], period=2.0**32)
    unit = _unit_seconds(column, time, options) if column.is_numeric else 1.0
    # Whole nanoseconds since 1970 are too large for a float to hold exactly.
    elapsed = (values - values.min()).astype(float) if values.dtype.kind in "iu" else time - time[0]
    needs_digits = options.dt is not None or not (is_even(time) or is_even(elapsed))
    error = rounding_error(time) * unit if needs_digits else None
    if unit == seconds_in("day") or time[0] * unit > _UNIX_TIME_FROM:
        name = next((name for name, size in _UNITS.items() if size == unit), None)
        first = values[0] if values.dtype.kind in "iu" else f"{time[0]:.17g}"
        start = {"start_time": f"{first} {name or _stated_unit(column, options)}"}
        start |= origin_attribute(values[0], unit)
        time = elapsed
    time = time * unit if unit >= 1 else time / round(1 / unit)
    if error is not None:
        time = (
            snap_to_grid(time, error) if options.dt is None else _at_step(time, error, options.dt)
        )
    _check_increasing(time, column, contents)
    return time, start


def _stated_unit(column: Channel, options: Options) -> str | None:
    own = column.units if column.units != "-" else None
    return options.time_unit or own or time_name(column.name)[1]


def _unit_seconds(column: Channel, time: np.ndarray, options: Options) -> float:
    stated = _stated_unit(column, options)
    if stated and (seconds := seconds_in(stated)):
        return seconds
    if not stated and time[0] > _NANOSECONDS_FROM:
        return _UNITS["ns"]
    step = float(np.median(np.diff(time[:10_000]))) if len(time) > 1 else 0.0
    if options.dt is not None:
        mean = (time[-1] - time[0]) / max(len(time) - 1, 1)
        for unit in _UNITS.values():
            if abs(mean * unit / options.dt - 1) < 0.1:  # loose, as the units lie far apart
                return unit
        if step == 1:  # it counts samples
            return options.dt
    if stated:
        reason = f"is in {stated!r}, which is not a known unit of time"
    elif step >= 1:
        reason = f"has no unit and rises by {step:g} a row, which is slow for seconds"
    elif time[0] > _NEVER_SECONDS_FROM:
        reason = f"starts at {time[0]:.15g}, which is too large for seconds"
    elif _SPREADSHEET_DAYS[0] < time[0] < _SPREADSHEET_DAYS[1] and step < 1e-3:
        # That step is 86 s in days, and no vibration is logged more slowly.
        reason = f"starts at {time[0]:.10g}, which may be seconds or a spreadsheet's date in days"
    else:
        return 1.0
    raise RecordError(
        f"The time column {column.name!r} {reason}. "
        f"Give time_unit='s', 'ms', 'us', 'ns' or 'day', {_OVERRIDE}"
    )


def _at_step(time: np.ndarray, error: np.ndarray, dt: float) -> np.ndarray:
    """Put a time column on the caller's step, if it differs only by rounding or jitter."""
    steps = np.diff(time)
    if not steps.size:
        return time
    agrees = abs(steps.mean() / dt - 1) <= AGREEMENT
    is_jitter = agrees and np.abs(steps - dt).max() < 0.5 * dt  # more would be a lost row
    # If all steps are multiples of dt, an odd one is a lost or doubled row, not rounding.
    # Steps of three or more come instead from times that are printed more coarsely than dt.
    on_grid = np.allclose(steps / dt, np.round(steps / dt), atol=1e-3)  # allows for float32
    on_grid = on_grid and steps.max() < 2.5 * dt
    is_rounding = not on_grid and not is_even(time) and fits_step(time, error, dt)
    # With a last digit under half of dt, even times can be a rounding of only one such grid.
    is_coarse = is_even(time) and error.max() < dt / 4 and fits_step(time, error, dt)
    if is_jitter or is_rounding or is_coarse:
        return time[0] + dt * np.arange(len(time))
    if abs(np.median(steps) / dt - 1) <= AGREEMENT:
        return time  # the step is right, and the gaps are real
    raise _contradiction(dt, float(np.median(steps)))


def _check_increasing(time: np.ndarray, column: Channel, contents: Contents) -> None:
    if (not_rising := np.flatnonzero(np.diff(time) <= 0)).size:
        row = int(not_rising[0]) + 1
        fault = "repeats"
        remedy = "If the times are rounded, give dt=<seconds>; if not, delete the row,"
        above, below = (0, 0) if contents.lines is None else contents.lines[row - 1 : row + 1]
        if again := [line for line in contents.restarts if above < line < below]:
            raise RecordError(
                f"The header comes again at line {again[0]}, and {column.name!r} starts anew, so "
                "the file holds several records. Choose one with sheet=<its position from 0>."
            )
        if time[row] < time[row - 1]:
            fault, remedy = "runs backwards", "Sort the rows or split the file there,"
        raise RecordError(
            f"The time in {column.name!r} {fault} at {contents.place(row)}: "
            f"{time[row - 1]:.10g} s, then {time[row]:.10g} s. {remedy} {_OVERRIDE}"
        )


def _contradiction(dt: float, step: float) -> RecordError:
    return RecordError(
        f"dt={dt:.6g} contradicts the file, whose step is {step:.6g} s. Leave dt out, {_OVERRIDE}"
    )


def _mixed_sampling(channels: list[Channel]) -> RecordError:
    groups: dict[str, list[str]] = {}
    for channel in channels:
        sampling = f"{len(channel.values)} samples"
        if isinstance(clock := channel.clock, Clock):
            began = pd.Timestamp(clock.origin, unit="s") if clock.origin > 0 else "0"
            sampling += f" every {clock.step:.6g} s from {began} + {clock.start:.6g} s"
        groups.setdefault(sampling, []).append(repr(channel.name))
    found = listing(f"{listing(names, 3)} ({sampling})" for sampling, names in groups.items())
    return RecordError(
        f"The channels do not share one time axis: {found}. "
        "Choose some that do with channels=[...]; bd.merge can then join them."
    )
