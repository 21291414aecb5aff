"""PEER's AT2, VT2 and DT2."""

import re
from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.fortran import (
    NUMBER,
    check_last_number,
    counted_numbers,
    fields,
    header_number,
)
from bayesdyn.io.formats.strong_motion.common import QUANTITIES, lines_of, station_contents

_NEW = re.compile(rf"(?i)\s*NPTS\s*=\s*(\d{{1,12}})\s*,?\s*DT\s*=\s*({NUMBER})")
_OLD = re.compile(rf"(?i)\s*(\d{{1,12}})[\s,]+({NUMBER})[\s,]+NPTS\s*,\s*DT")


def is_peer(head: str) -> bool:
    """Whether a file's first lines hold a PEER header above bare numbers."""
    lines = head.splitlines()[:20]
    return any(
        _counts(line) and not re.search(r"[a-df-z]{2}", below, re.IGNORECASE)
        for line, below in zip(lines, [*lines[1:], ""], strict=False)
    )


def read_peer(path: Path, options: Options) -> Contents:
    """Read a PEER record. Its header, not its extension, says what it measures."""
    lines = lines_of(path, options)
    at = next((i for i, line in enumerate(lines) if _counts(line)), 0)
    if (counts := _counts(lines[at])) is None:
        raise RecordError("The line that states NPTS and DT is damaged. Get the file again.")
    stated = next((line.lower() for line in reversed(lines[:at]) if line.strip()), "")
    name = next((name for name in QUANTITIES if name in stated), "motion")
    units = re.search(r"units of\s+([\w/^*]+)", stated)
    rows = [fields(line) for line in lines[at + 1 :]]
    values = counted_numbers(rows, at + 1, int(counts[1]))
    check_last_number(rows, len(lines))
    channel = Channel(name, values, units[1] if units else None, Clock(header_number(counts[2])))
    return station_contents("PEER", [("", channel)], lines[:at])


def _counts(line: str) -> re.Match[str] | None:
    return _NEW.match(line) or _OLD.match(line)
