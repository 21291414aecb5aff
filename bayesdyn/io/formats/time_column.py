"""Which of a file's series is time."""

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents, Options, listing
from bayesdyn.io.formats.labels import looks_like_unit, may_name_time, seconds_in, time_name
from bayesdyn.io.formats.sampling import is_ramp
from bayesdyn.io.formats.timestamps import join_date_and_time


def find_time_column(contents: Contents, options: Options) -> tuple[Channel | None, list[Channel]]:
    """Return the column that holds time, if any, and all the columns that are not channels."""
    stamps = [channel for channel in contents.channels if not channel.is_numeric]
    named = [channel for channel in contents.channels if channel.is_numeric and _is_time(channel)]
    # The file itself may tie each channel to one of several time vectors.
    tied = {id(channel.clock) for channel in contents.channels}
    clocks = [channel for channel in contents.channels if id(channel) in tied]
    if options.time is False:
        return None, stamps + clocks + [channel for channel in named if channel.name.lower() != "t"]
    if options.time is not None:
        chosen = contents.find(options.time)
        return chosen, [chosen, *stamps, *clocks, *(c for c in named if c.name == "time")]
    if clocks:
        return None, clocks + stamps
    if len(named) > 1:  # beside a column called time, T is more likely a temperature or a torque
        named = [channel for channel in named if channel.name != "T"]
    if not named and not stamps and all(channel.clock is None for channel in contents.channels):
        named = _by_other_names(contents.channels)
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
    if contents.unnamed and contents.channels[1:] and is_ramp(contents.channels[0].values):
        return contents.channels[0], contents.channels[:1]
    return None, []


def repeats_time(channel: Channel, seconds: np.ndarray) -> bool:
    """Whether a channel is only the time axis again, under another name or from another zero."""
    if len(seconds) < 2 or not may_name_time(channel.name):
        return False
    lag = channel.values * (seconds_in(channel.units or "s") or 1.0) - seconds
    return bool(np.ptp(lag) < np.diff(seconds).min() / 2)


def _is_time(channel: Channel) -> bool:
    if channel.units and not seconds_in(channel.units) and channel.name.lower() == "t":
        return not looks_like_unit(channel.units)  # T in °C is not time
    return time_name(channel.name)[0] or time_name(channel.name.rpartition(".")[2])[0]


def _by_other_names(channels: list[Channel]) -> list[Channel]:
    """Return the columns that a test machine's name, or else a unit and a steady rise, mark."""
    return [
        channel
        for channel in channels
        if may_name_time(channel.name) and channel.name.lower() != "t"
    ] or [
        channel
        for channel in channels
        if seconds_in(channel.units or "") and (np.diff(channel.values.astype(float)) > 0).all()
    ]


def _is_time_of_day(stamp: Channel) -> bool:
    return str(stamp.values[0]).strip().partition(":")[0].isdigit()


def _several_times(columns: list[Channel]) -> RecordError:
    names = listing(repr(column.name) for column in columns)
    return RecordError(f"Several columns may be time: {names}. Choose one with time=<name>.")
