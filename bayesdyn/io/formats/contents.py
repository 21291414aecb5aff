"""What every format's reader is given, and what it hands back."""

from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError, suggest


@dataclass(frozen=True)
class Options:
    """The options of `read` that say how a file is laid out."""

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    skip_rows: int = 0
    blank_rows: str | None = None
    sheet: str | int | None = None
    time: str | None = None


@dataclass(frozen=True)
class Clock:
    """An even time axis that a file's header states, in seconds.

    `origin` is the absolute time from which `start` counts, where the file gives one.
    """

    step: float
    start: float = 0.0
    origin: float = 0.0


@dataclass
class Channel:
    """One series of a file.

    Attributes
    ----------
    values : numpy.ndarray
        Numbers, or timestamps as datetime64, timedelta64 or text.
    clock : Clock or Channel, optional
        The series' own time axis, in formats that give one to each series.
    fault : str, optional
        What is wrong with the series. It is an error only if the series is wanted.
    """

    name: str
    values: np.ndarray
    units: str | None = None
    clock: "Clock | Channel | None" = None
    fault: str | None = None

    @property
    def is_numeric(self) -> bool:
        """Whether the values are numbers rather than timestamps."""
        return self.values.dtype.kind in "biuf"


@dataclass
class Contents:
    """All that a reader found in a file.

    Attributes
    ----------
    skipped : dict
        For each item that is not a time history, what it is instead.
    unnamed : bool
        The columns have no names, so only its values can show that the first is time.
    lines : numpy.ndarray, optional
        The line of the file, or row of the sheet, that holds each sample.
    blank_line : int, optional
        The first dropped empty row that may have stood for a missing sample.
    """

    format: str
    channels: list[Channel]
    attrs: dict[str, Any] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    unnamed: bool = False
    lines: np.ndarray | None = None
    line_word: str = "line"
    blank_line: int | None = None

    def __post_init__(self) -> None:
        # Every bearer of a repeated name is numbered, so that none is picked by accident.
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


def optional_library(module: str, purpose: str) -> ModuleType:
    """Import a library of the ``formats`` extra, or say how to get it."""
    try:
        return import_module(module)
    except ImportError:
        raise RecordError(
            f"Reading {purpose} needs {module}. Install it with: pip install 'bayesdyn[formats]'"
        ) from None


@contextmanager
def damage_reported(part: str) -> Iterator[None]:
    """Turn a library's failure into a RecordError; on broken files they raise anything."""
    try:
        yield
    except (RecordError, MemoryError):
        raise
    except Exception as error:
        raise RecordError(
            f"Cannot read {part}: it is cut short or damaged ({str(error)[:200] or repr(error)}). "
            "Copy or export the file again."
        ) from error
