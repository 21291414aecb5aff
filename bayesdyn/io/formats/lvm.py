"""LabVIEW measurement text (lvm)."""

import re
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import parse_column, parse_number
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.guards import STRING_OVERHEAD, check_memory
from bayesdyn.io.formats.sampling import fits_step, unrounded_step
from bayesdyn.io.formats.timestamps import origin_attribute

_NEWEST_VERSION = 2  # the latest Reader_Version whose layout is known
_HEADER_STARTS = ("Channels", "Notes", "LabVIEW Measurement")  # the last where files were joined
_ABSOLUTE_FROM = 1e8  # seconds; over three years, so a date
_X_ROUNDING = 5.01e-7  # half the last of an X column's six decimals, and the float's own error


@dataclass
class _Segment:
    """One header with the rows under it. Each header entry keeps its cells by column."""

    header: dict[str, list[str]]
    names: list[str]
    rows: list[list[str]] = field(default_factory=list)
    lines: list[int] = field(default_factory=list)

    def entry(self, key: str, column: int) -> str:
        cells = self.header.get(key, [])
        # With an X column for each channel, the entries stand over the X columns' places.
        own = [cell for cell in cells[max(column - 1, 1) : column + 1] if cell]
        if self.names.count("X_Value") > 1:
            return own[-1] if own else ""
        return cells[column] if column < len(cells) else ""


def read_lvm(path: Path, options: Options) -> Contents:
    """Read an lvm file, joining segments that follow on from each other."""
    check_memory(STRING_OVERHEAD * path.stat().st_size)
    text = decode_text(path.read_bytes(), options.encoding).rstrip("\0\x1a")
    version = re.search(r"(?m)^Reader_Version\W+(\d{1,9})", text)
    if version and int(version[1]) > _NEWEST_VERSION:
        line = text.count("\n", 0, version.start()) + 1
        raise RecordError(
            f"At line {line}, the file asks for lvm version {version[1]}; versions up to "
            f"{_NEWEST_VERSION} can be read. Export it as TDMS or CSV."
        )
    named = re.search(r"(?m)^Separator *([\t,;])", text)
    separator = named[1] if named else "\t"
    segments = _segments(text.split("\n"), separator)
    attrs = {}
    stated, held = segments[-1].entry("Samples", 1), len(segments[-1].rows)
    # LabVIEW states the length of one block, and stops wherever the acquisition does.
    if held < (parse_number(stated) or 0):
        attrs["note"] = f"The header states {stated} samples, and the file holds {held}."
    # A channel with an X column keeps no clock of its own, but its header still has the date.
    if (clock := _stated_clock(segments[0], 1)) and clock.origin > 0:
        attrs |= origin_attribute(round(clock.origin, 6))
    joined = _join([_channels(segment) for segment in segments])
    for channel in joined:
        channel.clock = _unrounded(channel.clock)
    lines = np.concatenate([segment.lines for segment in segments])
    is_whole = all(len(channel.values) == len(lines) for channel in joined)
    return Contents("LabVIEW lvm", joined, attrs, lines=lines if is_whole else None)


def _segments(lines: list[str], separator: str) -> list[_Segment]:
    segments: list[_Segment] = []
    header: dict[str, list[str]] = {}
    in_header, in_special = True, False
    for number, line in enumerate(lines, 1):
        cells = [cell.strip() for cell in line.split(separator)]
        if cells[0].endswith("_Special***"):
            in_special = "Start" in cells[0]
        elif in_special or not any(cells):
            continue
        elif cells[0] == "X_Value":
            segments.append(_Segment(header, cells))
            header, in_header = dict(header), False
        elif in_header or cells[0] in _HEADER_STARTS or cells[0].startswith(("Test_", "UUT")):
            header[cells[0]], in_header = cells, True
        else:
            segments[-1].rows.append(cells)
            segments[-1].lines.append(number)
    if in_header or not segments[-1].rows:
        raise RecordError(
            f"The file is cut short at line {len(lines)}: no samples follow a header."
        )
    if lines[-1].strip() and _ends_inside_a_row(segments[-1]):
        raise RecordError(
            f"The file is cut short at line {len(lines)}. Copy it again, or delete that line."
        )
    return [segment for segment in segments if segment.rows]


def _ends_inside_a_row(segment: _Segment) -> bool:
    """Whether a last row that has no line end falls short of the row before it."""
    if len(segment.rows) == 1:
        return True
    width = len(segment.names) - ("Comment" in segment.names)
    before, last = (row[:width] for row in segment.rows[-2:])
    if len(last) != len(before):
        # A slower channel's cells end sooner, so with several rates a short row shows nothing.
        steps = set(segment.header.get("Delta_X", [])[1:]) - {""}
        return len(last) < len(before) and len(steps) < 2
    digits = [re.fullmatch(r"[-+]?\d*[.,]?(\d*)([eE][-+]?\d+)?", row[-1]) for row in (before, last)]
    if not (digits[0] and digits[1] and last[-1]):
        return False
    # LabVIEW gives an exponent to numbers under 1e-4 alone, so one above 1 may have lost its own.
    lost_exponent = digits[0][2] and not digits[1][2] and last[-1].lstrip("+-")[:1] != "0"
    return len(digits[1][1]) < len(digits[0][1]) or bool(lost_exponent)


def _channels(segment: _Segment) -> list[Channel]:
    channels = []
    x_values = None
    for column, name in enumerate(segment.names):
        if name == "Comment" or not name:
            continue
        cells = [row[column] if column < len(row) else "" for row in segment.rows]
        values, fault = _numbers(cells)
        channel = Channel(name, values, segment.entry("Y_Unit_Label", column) or None)
        if fault:
            channel.fault = f"At line {segment.lines[fault[0]]}, column {name!r}: {fault[1]}"
        if name == "X_Value":
            x_values = replace(channel, units="s") if any(cells) else None
        elif any(cells):
            dimension = segment.entry("X_Dimension", column)
            if dimension.lower() not in ("time", ""):
                channel.fault = f"Channel {name!r} runs over {dimension}, not time."
            channel.clock = stated = _stated_clock(segment, column)
            filled = np.flatnonzero([bool(cell) for cell in cells])
            rows: Any = slice(filled[-1] + 1)
            if _has_own_rate(segment, column):
                rows = filled
            elif x_values is not None:
                rows = rows if segment.names.count("X_Value") > 1 else slice(None)
                channel.clock = replace(x_values, values=x_values.values[rows], clock=stated)
            channel.values = values[rows]
            channels.append(channel)
    return channels


def _has_own_rate(segment: _Segment, column: int) -> bool:
    """Whether a waveform's step is not the first channel's, which a single X column goes by."""
    if segment.names.count("X_Value") > 1 or segment.entry("Samples", column) == "1":
        return False  # a single reading has no step, though its header states one
    own, first = (_stated_clock(segment, place) for place in (column, 1))
    return bool(own and first and own.step != first.step)


def _unrounded(clock: Clock | Channel | None) -> Clock | Channel | None:
    """Put an X column on the stated step, if it differs only by being rounded."""
    if not (isinstance(clock, Channel) and isinstance(stated := clock.clock, Clock)):
        return clock
    time = clock.values
    # Absolute times are seconds since 1904, which `time_axis` counts from the first.
    is_plain = not clock.fault and np.isfinite(time).all() and abs(time).max() < _ABSOLUTE_FROM
    if is_plain and stated.step > 0 and fits_step(time, np.array(_X_ROUNDING), stated.step):
        return replace(stated, start=float(time[0]))
    return replace(clock, clock=None)


def _numbers(cells: list[str]) -> tuple[np.ndarray, tuple[int, str] | None]:
    # lvm never groups thousands, so a comma is a decimal mark whatever the header says.
    pointed = [cell.replace(",", ".") or "NaN" for cell in cells]
    try:
        return np.array(pointed, float), None
    except ValueError:
        return parse_column(np.array(pointed, object), ".", True)


def _stated_clock(segment: _Segment, column: int) -> Clock | None:
    date, time, start, step = (
        segment.entry(key, column).replace(",", ".") for key in ("Date", "Time", "X0", "Delta_X")
    )
    printed = re.fullmatch(r"\d*\.(\d+)(?:[eE]([-+]?\d{1,2}))?", step)
    if not (seconds := parse_number(step)):
        return None
    if printed:
        seconds = unrounded_step(seconds, 10.0 ** (int(printed[2] or 0) - len(printed[1])))
    stamp = pd.to_datetime(f"{date} {time[:15]}", format="mixed", errors="coerce")
    return Clock(seconds, parse_number(start) or 0.0, 0.0 if pd.isna(stamp) else stamp.timestamp())


def _join(segments: list[list[Channel]]) -> list[Channel]:
    """Join each channel's segments, unless there are breaks: then each stays a channel."""
    names = [[channel.name for channel in segment] for segment in segments]
    separate = [channel for segment in segments for channel in segment]
    if any(other != names[0] for other in names):
        return separate
    by_channel = [list(parts) for parts in zip(*segments, strict=True)]
    if all(_follows(*pair) for parts in by_channel for pair in pairwise(parts)):
        return [_concatenate(parts) for parts in by_channel]
    return separate


def _concatenate(parts: list[Channel]) -> Channel:
    clocks = [part.clock for part in parts if isinstance(part.clock, Channel)]
    return replace(
        parts[0],
        values=np.concatenate([part.values for part in parts]),
        clock=_concatenate(clocks) if clocks else parts[0].clock,
        fault=next((part.fault for part in parts if part.fault), None),
    )


def _follows(first: Channel, second: Channel) -> bool:
    before, after = first.clock, second.clock
    if isinstance(before, Channel) and isinstance(after, Channel):
        return bool(after.values[0] > before.values[-1])
    if not (isinstance(before, Clock) and isinstance(after, Clock)) or before.step != after.step:
        return False
    # LabVIEW advances X0, or the time of day, or both together.
    advances = (after.start - before.start, after.origin - before.origin)
    return any(abs(advance / before.step - len(first.values)) < 0.5 for advance in advances)
