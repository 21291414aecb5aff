"""`merge`: one record from the channels of several."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import RecordError, suggest
from bayesdyn.io.formats.contents import match_name
from bayesdyn.io.formats.timestamps import ORIGIN
from bayesdyn.io.reading import read
from bayesdyn.io.records import as_record
from bayesdyn.io.signals.alignment import Part, clock_shifts, correlation_shift, same_times
from bayesdyn.io.signals.filters import ON_SAMPLE
from bayesdyn.io.signals.grid import channels_of
from bayesdyn.io.signals.history import with_history

_ALIGNMENTS = ("clock", "correlation", "start")


def merge(
    records: Sequence[Any],
    *,
    align: Literal["clock", "correlation", "start"] = "clock",
    channels: str | Sequence[str] | None = None,
    rename: Sequence[Mapping[str, str]] | None = None,
) -> xr.Dataset:
    """Join the channels of records that differ in length, rate or start time.

    The result covers the time that all of them share, at the samples of the slowest. The others
    are resampled without aliasing, unless their samples coincide with those. Gaps stay gaps.

    Parameters
    ----------
    records : list
        Records, or the paths of files that `read` needs no options for. They are left as they are.
    align : {"clock", "correlation", "start"}
        "clock" goes by each record's ``time_origin`` attribute, which `read` takes from the file,
        and by their times alone if none has one. "start" puts the first samples together.
        "correlation" finds each record's shift from the first, to a fraction of a sample, by the
        two channels that correlate best. It takes any lag of the structure for one of the clock,
        so those two should measure the same motion.
    channels : str or list of str, optional
        The channels to keep, from each record that has them. By default, all.
    rename : list of dict, optional
        New names, as one ``{old: new}`` for each record.

    Returns
    -------
    xarray.Dataset
        A new record, whose time counts as the first one's does. Its ``history`` attribute has
        each record's shift.

    Raises
    ------
    RecordError
        If the records do not overlap, share a channel's name, or do not correlate.
    """
    if align not in _ALIGNMENTS:
        raise RecordError(f"There is no alignment {align!r}. {suggest(align, _ALIGNMENTS)}")
    parts = _renamed(_selected(_parts(records), channels), rename)
    shifts, reasons = _shifts(parts, align)
    first = parts[0]
    if all(same_times(first.time, p.time + shift) for p, shift in zip(parts, shifts, strict=True)):
        time, columns = first.time, [channels_of(part.record) for part in parts]
    else:
        time = _common_times(parts, shifts, align)
        columns = [part.at(time - shift) for part, shift in zip(parts, shifts, strict=True)]
    variables: dict[str, Any] = {}
    attrs: dict[Any, Any] = {}
    lines: list[str] = []
    for part, found, shift, reason in zip(parts, columns, shifts, reasons, strict=True):
        variables |= {n: ("time", v, dict(part.record[n].attrs)) for n, v in found.items()}
        attrs = part.record.attrs | attrs
        earlier = str(part.record.attrs.get("history", "")).splitlines()
        lines += [f"{part.label}: {line}" for line in earlier]
        lines.append(f"{part.label}: merged by {align}, shifted by {shift:.9g} s{reason}")
    if len(time) > 1:
        rate = 1 / np.median(np.diff(time))
        lines.append(f"kept {time[0]:.9g} to {time[-1]:.9g} s, at {rate:g} Hz")
    # Another record's clock does not describe the first one's time axis.
    own = ("history", *(key for key in (ORIGIN, "start_time") if key not in first.record.attrs))
    attrs = with_history({key: value for key, value in attrs.items() if key not in own}, lines)
    return xr.Dataset(variables, {"time": ("time", time, first.record["time"].attrs)}, attrs)


def _parts(records: Any) -> list[Part]:
    if not isinstance(records, list | tuple) or not records:
        raise RecordError("merge takes a list of records or files, such as [first, second].")
    found = [read(r) if isinstance(r, str | os.PathLike) else as_record(r) for r in records]
    sources = [record.attrs.get("source") for record in found]
    return [
        Part(str(source) if source and sources.count(source) == 1 else f"record {number}", record)
        for number, (source, record) in enumerate(zip(sources, found, strict=True), start=1)
    ]


def _selected(parts: list[Part], channels: str | Sequence[str] | None) -> list[Part]:
    if channels is None:
        return parts
    known = dict.fromkeys(str(name) for part in parts for name in part.record.data_vars)
    names = [channels] if isinstance(channels, str) else channels
    wanted = [match_name(name, known, "channel") for name in names]
    for part in parts:
        if not any(name in part.record for name in wanted):
            raise RecordError(f"{part.label} has none of the chosen channels. Leave it out.")
    return [Part(p.label, p.record[[name for name in wanted if name in p.record]]) for p in parts]


def _renamed(parts: list[Part], rename: Any) -> list[Part]:
    rename = [{}] * len(parts) if rename is None else rename
    is_list = isinstance(rename, list | tuple) and all(isinstance(r, Mapping) for r in rename)
    if not is_list or len(rename) != len(parts):
        raise RecordError(f"rename takes one {{old: new}} for each of the {len(parts)} records.")
    taken, renamed = {"time"}, []
    for part, given in zip(parts, rename, strict=True):
        names = [str(name) for name in part.record.data_vars]
        new = {match_name(old, names, f"channel of {part.label}"): n for old, n in given.items()}
        for name in (new.get(name, name) for name in names):
            if name in taken:
                raise RecordError(
                    f"{part.label} repeats the channel {name!r}. "
                    "Give rename=[{...}, ...] with new names for each record in turn."
                )
            taken.add(name)
        renamed.append(Part(part.label, part.record.rename(new)))
    return renamed


def _shifts(parts: list[Part], align: str) -> tuple[list[float], list[str]]:
    """Return what to add to each record's times, and any evidence for it."""
    if align == "correlation":
        found = [correlation_shift(parts[0], part) for part in parts[1:]]
        return [0.0, *(shift for shift, _ in found)], ["", *(f" ({why})" for _, why in found)]
    starts = [float(parts[0].time[0] - part.time[0]) for part in parts]
    return clock_shifts(parts) if align == "clock" else starts, [""] * len(parts)


def _common_times(parts: list[Part], shifts: list[float], align: str) -> np.ndarray:
    spans = np.array([p.time[[0, -1]] + shift for p, shift in zip(parts, shifts, strict=True)])
    late, early = int(spans[:, 0].argmax()), int(spans[:, 1].argmin())
    start, end = spans[late, 0], spans[early, 1]
    if start < end:
        grids = [part.grid() for part in parts]
        # Of equal steps, the first record's, so that its readings are kept as they are.
        longest = (1 - 1e-6) * max(step for step, _ in grids)
        slowest = next(i for i, (step, _) in enumerate(grids) if step >= longest)
        step, rows = grids[slowest]
        time = np.interp(np.arange(rows[-1] + 1), rows, parts[slowest].time) + shifts[slowest]
        time = time[(time >= start - ON_SAMPLE * step) & (time <= end + ON_SAMPLE * step)]
        if len(time) > 1:
            return time
    remedy = "Check that they are of the same test."
    if align == "clock":
        remedy += (
            " If their clocks were not set alike, give align='start' or align='correlation'."
            " Separate tests are fitted together without merging."
        )
    raise RecordError(
        f"The records do not overlap: {parts[early].label} ends at {_moment(parts[early], -1)}, "
        f"and {parts[late].label} begins at {_moment(parts[late], 0)}. {remedy}"
    )


def _moment(part: Part, row: int) -> str:
    if (origin := part.origin) is None:
        return f"{part.time[row]:.10g} s"
    moment = (origin + pd.Timedelta(seconds=part.time[row])).round("us")
    return str(moment).removeprefix("1970-01-01 ")
