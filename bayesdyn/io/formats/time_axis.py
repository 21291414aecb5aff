"""A record's time axis: from a column, from the file's header, or from ``dt``."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options, listing
from bayesdyn.io.formats.labels import is_tick_counter, looks_like_unit, seconds_in, time_name
from bayesdyn.io.formats.sampling import fits_step, is_even, rounding_error, snap_to_grid
from bayesdyn.io.formats.timestamps import join_date_and_time, origin_attribute, timestamp_seconds

# Within this share, dt refines the file's step. Beyond it, they contradict each other.
_AGREEMENT = 5e-3
_UNIX_TIME_FROM = 1e8  # seconds; over three years, so a date rather than an elapsed time
_NEVER_SECONDS_FROM = 1e11  # as Unix time in seconds, this is past the year 5000
_SPREADSHEET_DAYS = (25_569, 73_050)  # 1970 to 2100
_OVERRIDE = "or give time=False and dt=<seconds> to ignore the file's times."


def find_time_column(contents: Contents, options: Options) -> tuple[Channel | None, list[Channel]]:
    """Return the column that holds time, if any, and all the columns that are not channels."""
    stamps = [channel for channel in contents.channels if not channel.is_numeric]
    named = [channel for channel in contents.channels if channel.is_numeric and _is_time(channel)]
    if options.time is False:
        return None, stamps + [channel for channel in named if channel.name.lower() != "t"]
    if options.time is not None:
        chosen = contents.find(options.time)
        return chosen, [chosen, *stamps, *(c for c in named if c.name == "time")]
    if len(named) > 1:  # beside a column called time, T is more likely a temperature or a torque
        named = [channel for channel in named if channel.name != "T"]
    if named:
        if not all(np.array_equal(c.values, named[0].values, equal_nan=True) for c in named[1:]):
            raise _several_times(named)
        return named[0], named + stamps
    if len(stamps) == 2 and [_is_time_of_day(stamp) for stamp in stamps].count(True) == 1:
        return join_date_and_time(*sorted(stamps, key=_is_time_of_day)), stamps
    if len(stamps) > 1:
        raise _several_times(stamps)
    if stamps:
        return stamps[0], stamps
    if contents.unnamed and len(contents.channels) > 1 and _is_ramp(first := contents.channels[0]):
        return first, [first]
    return None, []


def time_axis(
    contents: Contents, column: Channel | None, channels: list[Channel], options: Options
) -> tuple[np.ndarray, dict[str, str]]:
    """Return the time in seconds of the channels' samples, with attributes for the record."""
    clock = None if options.time is False else _shared_clock(channels)
    count = len(channels[0].values)
    if any(len(channel.values) != count for channel in channels):
        raise _mixed_sampling(channels)
    if column is None and isinstance(clock, Channel):
        column = clock
    if column is not None:
        if options.dt is None and isinstance(clock, Clock) and contents.unnamed:
            options = replace(options, dt=clock.step)
        return _column_axis(column, contents, options, count)
    if contents.blank_line is not None:
        raise RecordError(
            f"The empty row at {contents.line_word} {contents.blank_line} may be a missing sample "
            "or just spacing, and no time column tells which. "
            "Give blank_rows='missing' or blank_rows='skip'."
        )
    if isinstance(clock, Clock):
        if not (0 < clock.step < np.inf and np.isfinite(clock.start)):
            raise RecordError(f"The file states a step of {clock.step} s. Correct it, {_OVERRIDE}")
        if options.dt is not None and abs(options.dt / clock.step - 1) > _AGREEMENT:
            raise _contradiction(options.dt, clock.step)
        # LabVIEW dates a relative time to 1904.
        origin = origin_attribute(round(clock.origin, 6)) if clock.origin > 0 else {}
        return clock.start + (options.dt or clock.step) * np.arange(count), origin
    if options.dt is None:
        raise RecordError(
            "The file has no recognisable time column and states no sampling step. Give "
            f"dt=<seconds>, or time=<name> if one of {listing(repr(c.name) for c in channels)} "
            "is time."
        )
    return float(options.dt) * np.arange(count), {}


def _is_time(channel: Channel) -> bool:
    if channel.units and not seconds_in(channel.units) and channel.name.lower() == "t":
        return not looks_like_unit(channel.units)  # T in °C is not time
    return time_name(channel.name)[0] or time_name(channel.name.rpartition(".")[2])[0]


def _is_time_of_day(stamp: Channel) -> bool:
    return str(stamp.values[0]).strip().partition(":")[0].isdigit()


def _is_ramp(channel: Channel) -> bool:
    """Whether an unnamed column rises in near-equal steps. Faults in it are reported later."""
    values = channel.values.astype(float)
    steps = np.diff(values)
    steps = steps[np.isfinite(steps)]
    if not steps.size or (usual := np.median(steps)) <= 0:
        return False
    if np.mean(np.abs(steps - usual) < 0.01 * usual) > 0.8:  # tolerates some gaps
        return True
    return bool(np.isfinite(values).all()) and is_even(snap_to_grid(values, rounding_error(values)))


def _shared_clock(channels: list[Channel]) -> Clock | Channel | None:
    first = channels[0].clock
    for clock in (channel.clock for channel in channels[1:]):
        if isinstance(first, Clock) and isinstance(clock, Clock):
            lag = (clock.origin - first.origin) + (clock.start - first.start)
            same = abs(clock.step - first.step) <= 1e-9 * first.step and abs(lag) <= first.step / 2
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
    needs_digits = options.dt is not None or not is_even(time)
    error = rounding_error(time) * unit if needs_digits else None
    if unit == seconds_in("day") or time[0] * unit > _UNIX_TIME_FROM:
        start = {"start_time": f"{time[0]:.17g} {options.time_unit or column.units or 's'}"}
        start |= origin_attribute(values[0], unit)
        # Whole nanoseconds since 1970 are too large for a float to hold exactly.
        is_integer = values.dtype.kind in "iu"
        time = (values - values.min()).astype(float) if is_integer else time - time[0]
    time = time * unit if unit >= 1 else time / round(1 / unit)
    if error is not None:
        time = (
            snap_to_grid(time, error) if options.dt is None else _at_step(time, error, options.dt)
        )
    _check_increasing(time, column, contents)
    return time, start


def _unit_seconds(column: Channel, time: np.ndarray, options: Options) -> float:
    own = column.units if column.units != "-" else None
    stated = options.time_unit or own or time_name(column.name)[1]
    if stated and (seconds := seconds_in(stated)):
        return seconds
    step = float(np.median(np.diff(time[:10_000]))) if len(time) > 1 else 0.0
    if options.dt is not None:
        mean = (time[-1] - time[0]) / max(len(time) - 1, 1)
        for unit in (1.0, 1e-3, 1e-6, 1e-9, 86400.0):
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
        reason = f"starts at {time[0]:.10g}, which may be seconds or a spreadsheet's date in days"
    else:
        return 1.0
    raise RecordError(
        f"The time column {column.name!r} {reason}. "
        f"Give time_unit='s', 'ms', 'us' or 'day', {_OVERRIDE}"
    )


def _at_step(time: np.ndarray, error: np.ndarray, dt: float) -> np.ndarray:
    """Put a time column on the caller's step, if it differs only by rounding or jitter."""
    steps = np.diff(time)
    if not steps.size:
        return time
    agrees = abs(steps.mean() / dt - 1) <= _AGREEMENT
    is_jitter = agrees and np.abs(steps - dt).max() < 0.5 * dt
    # If all steps are multiples of dt, an odd one is a lost or doubled row, not rounding.
    on_grid = np.allclose(steps / dt, np.round(steps / dt), atol=1e-3) and steps.max() < 2.5 * dt
    is_rounding = not on_grid and not is_even(time) and fits_step(time, error, dt)
    is_coarse = is_even(time) and error.max() < dt / 4 and fits_step(time, error, dt)
    if is_jitter or is_rounding or is_coarse:
        return time[0] + dt * np.arange(len(time))
    if abs(np.median(steps) / dt - 1) <= _AGREEMENT:
        return time  # the step is right, and the gaps are real
    raise _contradiction(dt, float(np.median(steps)))


def _check_increasing(time: np.ndarray, column: Channel, contents: Contents) -> None:
    if (not_rising := np.flatnonzero(np.diff(time) <= 0)).size:
        row = int(not_rising[0]) + 1
        fault, remedy = "repeats", "Delete the row; if the times are rounded, give dt=<seconds>;"
        if time[row] < time[row - 1]:
            fault, remedy = "runs backwards", "Sort the rows or split the file there,"
        raise RecordError(
            f"The time in {column.name!r} {fault} at {contents.place(row)}: "
            f"{time[row - 1]:.10g} s, then {time[row]:.10g} s. {remedy} {_OVERRIDE}"
        )


def _several_times(columns: list[Channel]) -> RecordError:
    names = listing(repr(column.name) for column in columns)
    return RecordError(f"Several columns may be time: {names}. Choose one with time=<name>.")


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
        "Choose some that do with channels=[...]."
    )
