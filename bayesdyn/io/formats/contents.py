"""What every format's reader is given, and what it returns."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from bayesdyn.errors import RecordError, suggest


@dataclass(frozen=True)
class Options:
    """The options of `read` that say how a file is laid out and sampled."""

    encoding: str | None
    delimiter: str | None
    decimal: str | None
    skip_rows: int
    blank_rows: str | None
    sheet: str | int | None
    dt: float | None
    time: str | Literal[False] | None
    time_unit: str | None
    date_format: str | None
    layout: str | None


@dataclass(frozen=True)
class Clock:
    """A uniform time axis that a file's header states, in seconds."""

    step: float
    start: float = 0.0
    origin: float = 0.0  # the absolute time from which `start` counts, if the file gives one
    is_utc: bool = False


@dataclass
class Channel:
    """One series of a file."""

    name: str
    values: np.ndarray  # numbers, or timestamps as datetime64, timedelta64 or text
    units: str | None = None
    clock: "Clock | Channel | None" = None  # its own time axis, if the format gives it one
    fault: str | None = None  # what is wrong with it; an error only if the series is wanted
    attrs: dict[str, Any] = field(default_factory=dict)  # such as its location and direction

    @property
    def is_numeric(self) -> bool:
        """Whether the values are numbers rather than timestamps."""
        return self.values.dtype.kind in "biuf"


@dataclass
class Contents:
    """All that a reader found in a file."""

    format: str
    channels: list[Channel]
    attrs: dict[str, Any] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)  # what each item is, if no time history
    unnamed: bool = False  # if so, only its values can show that the first column is time
    lines: np.ndarray | None = None  # the line of the file, or row of the sheet, of each sample
    line_word: str = "line"
    blank_line: int | None = None  # the first dropped empty row that may be a missing sample
    clock: Clock | Channel | None = None  # what a preamble states, for a table with no time column
    restarts: list[int] = field(default_factory=list)  # the lines at which the header comes again
    is_ragged: bool = False  # the format lets channels start or end a few samples apart

    def __post_init__(self) -> None:
        # Every channel with a repeated name is numbered, so that none is picked by accident.
        totals = Counter(channel.name for channel in self.channels)
        seen: Counter[str] = Counter()
        for channel in self.channels:
            name = channel.name
            if totals[name] > 1:
                seen[name] += 1
                while f"{name}#{seen[name]}" in totals:
                    seen[name] += 1
                channel.name = f"{name}#{seen[name]}"

    def place(self, sample: int) -> str:
        """Say where a sample is in the file."""
        if self.lines is None:
            return f"sample {sample + 1}"
        return f"{self.line_word} {self.lines[sample]}"

    def find(self, name: str) -> Channel:
        """Return the channel of that name."""
        by_name = {channel.name: channel for channel in self.channels}
        if name in self.skipped and name not in by_name:
            raise RecordError(f"{name!r} is {self.skipped[name]}, not a time history.")
        return by_name[match_name(name, by_name, "channel")]


def match_name(name: str, known: Iterable[str], noun: str) -> str:
    """Return the known name that was meant: letter case matters only to tell two apart."""
    names = list(known)
    if name in names:
        return name
    alike = [other for other in names if other.casefold() == str(name).casefold()]
    if len(alike) != 1:
        raise RecordError(f"There is no {noun} {name!r}. {suggest(name, names)}")
    return alike[0]


def listing(items: Iterable[str], most: int = 6) -> str:
    """Join the first few items for a message."""
    shown = list(items)
    rest = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
