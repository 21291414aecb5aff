"""GeoNet's V1A and V2A."""

from pathlib import Path

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.fortran import check_last_number, counted_numbers, fields
from bayesdyn.io.formats.strong_motion.common import (
    QUANTITIES,
    found_in,
    lines_of,
    station_contents,
)

_TEXT_LINES, _NUMBER_LINES = 16, 10  # of each component's header
_WIDTH, _PER_LINE = 8, 10
_COUNTS, _STEP = slice(33, 36), 65  # positions among the header's numbers
_UNITS = ("mm/s^2", "mm/s", "mm")


def read_geonet(path: Path, options: Options) -> Contents:
    """Read each component's acceleration, and its velocity and displacement if it has them."""
    lines = lines_of(path, options)
    last = max((i for i, line in enumerate(lines) if line.strip()), default=0)
    found, at = [], 0

    def take(count: int) -> np.ndarray:
        nonlocal at
        start, at = at, at - (-count // _PER_LINE)
        rows = [fields(line, _WIDTH) for line in lines[start:at]]
        if at == len(lines):
            check_last_number(rows, at)
        return counted_numbers(rows, start, count, "of the GeoNet file")

    while at <= last:
        text = "\n".join(lines[at : at + _TEXT_LINES])
        attrs = found_in(text, direction=r"component +(\S+)")
        at += _TEXT_LINES
        header = take(_NUMBER_LINES * _PER_LINE)
        counts = header[_COUNTS]
        if not (counts[0] > 0 and np.all((counts >= 0) & (counts < len(lines) * _PER_LINE))):
            raise RecordError(
                f"The GeoNet file is cut short, or its header above line {at} is damaged."
            )
        for name, units, count in zip(QUANTITIES, _UNITS, counts.astype(int), strict=True):
            if count:
                channel = Channel(name, take(count), units, Clock(header[_STEP]), attrs=attrs)
                found.append((attrs.get("direction", ""), channel))
    return station_contents("GeoNet", found, lines[:9])
