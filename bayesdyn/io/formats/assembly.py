"""A record from a file's contents: the chosen channels on one time axis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options, listing
from bayesdyn.io.formats.guards import check_channels
from bayesdyn.io.formats.orientation import check_orientation
from bayesdyn.io.formats.time_axis import time_axis
from bayesdyn.io.formats.time_column import find_time_column, repeats_time
from bayesdyn.io.formats.timestamps import ORIGIN

_LEAST_SHARED = 0.9  # of the longest channel; cutting more would lose data that may be wanted
_ON_SAMPLE = 0.05  # of a step; a clock's tick of 0.1 ms is that much at 500 Hz


@np.errstate(all="ignore")  # absurd numbers overflow, and are then refused
def assemble(
    contents: Contents,
    wanted: str | Sequence[str] | None,
    rename: Mapping[str, str],
    options: Options,
) -> xr.Dataset:
    """Return the `wanted` channels, or all, under their new names."""
    check_channels(len(contents.channels))
    column, times = find_time_column(contents, options)
    is_table = contents.lines is not None and not any(c.clock for c in contents.channels)
    if is_table and options.layout is None:
        check_orientation(contents, column)
    channels = _select(contents, wanted, column, times)
    for channel in [column, *channels] if column else channels:
        if channel.fault:
            raise RecordError(channel.fault)
    if contents.is_ragged:
        channels = _common_span(contents, channels)
    seconds, attrs = time_axis(contents, column, channels, options)
    if not len(seconds):
        raise RecordError("The file holds no samples.")
    if wanted is None and column:
        others = [c for c in channels if c.name in rename or not repeats_time(c, seconds)]
        channels = others or channels
    new_names = {contents.find(old).name: new for old, new in rename.items()}
    variables: dict[str, Any] = {}
    for channel in channels:
        name = new_names.get(channel.name, channel.name)
        if name in variables or name == "time":
            raise RecordError(f"The name {name!r} is taken. Give another with rename={{...}}.")
        values = np.require(channel.values, float, ["C", "W"])
        if (infinite := np.isinf(values)).any():
            raise RecordError(
                f"At {contents.place(int(infinite.argmax()))}, {channel.name!r} is infinite. "
                "Make it NaN if the reading is missing, or leave it out with channels=[...]."
            )
        units = {"units": channel.units} if channel.units else {}
        variables[name] = ("time", values, units | channel.attrs)
    attrs = {**contents.attrs, **attrs, "format": contents.format}
    if options.time is False:
        attrs.pop(ORIGIN, None)
    if contents.skipped:
        attrs["skipped"] = ", ".join(contents.skipped)
    return xr.Dataset(variables, {"time": ("time", seconds, {"units": "s"})}, attrs)


def _select(
    contents: Contents,
    wanted: str | Sequence[str] | None,
    column: Channel | None,
    times: list[Channel],
) -> list[Channel]:
    not_channels = {channel.name for channel in times}
    if wanted is not None:
        found = map(contents.find, [wanted] if isinstance(wanted, str) else wanted)
        by_name = {channel.name: channel for channel in found}
        channels = [channel for name, channel in by_name.items() if name not in not_channels]
    else:
        channels = [channel for channel in contents.channels if channel.name not in not_channels]
        # A workspace often holds a few other vectors beside those that go with its time vector.
        other = [c.name for c in channels if not _fits(c, column or c.clock)]
        if len(other) < len(channels):
            contents.skipped |= dict.fromkeys(other, "of another length")
            channels = [channel for channel in channels if channel.name not in other]
    if not channels:
        others = listing(f"{name!r} is {what}" for name, what in contents.skipped.items())
        only_time = "it has only time" if times else "it is empty"
        raise RecordError(f"The file holds no time history: {others or only_time}.")
    return channels


def _fits(channel: Channel, time: Clock | Channel | None) -> bool:
    """Whether a channel is as long as its time vector. A faulty one is reported later."""
    if not isinstance(time, Channel) or time.fault:
        return True
    return len(time.values) == len(channel.values)


def _common_span(contents: Contents, channels: list[Channel]) -> list[Channel]:
    """Cut channels of one rate to the samples that they share, if few are lost."""
    clocks = [channel.clock for channel in channels if isinstance(channel.clock, Clock)]
    first = clocks[0] if len(clocks) == len(channels) else None
    if first is None or not first.step > 0 or any(clock.step != first.step for clock in clocks):
        return channels
    lags = np.array(
        [(c.origin - first.origin + c.start - first.start) / first.step for c in clocks]
    )
    starts, lengths = np.round(lags), np.array([len(channel.values) for channel in channels])
    count = (starts + lengths).min() - starts.max()
    is_on_samples = np.abs(lags - starts).max() <= _ON_SAMPLE
    if not (is_on_samples and _LEAST_SHARED * lengths.max() <= count < lengths.max()):
        return channels
    note = f"Channels of up to {lengths.max()} samples are cut to the {count:.0f} that they share."
    contents.attrs["note"] = f"{contents.attrs.get('note', '')} {note}".strip()
    clock = replace(first, start=first.start + starts.max() * first.step)
    return [
        replace(channel, values=channel.values[skip : skip + int(count)], clock=clock)
        for channel, skip in zip(channels, (starts.max() - starts).astype(int), strict=True)
    ]
