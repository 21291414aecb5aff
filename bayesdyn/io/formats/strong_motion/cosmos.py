"""COSMOS, version 1.20."""

import re
from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.fortran import counted_numbers, fields
from bayesdyn.io.formats.strong_motion.common import (
    found_in,
    lines_of,
    quantity_in,
    station_contents,
    utc_clock,
)

_WIDTH = r".*format *= *\(\d*[a-z](?P<width>\d\d?)"
_REALS = re.compile(
    rf"(?i) *(?P<count>\d{{1,4}}) +real.header values follow on +(?P<lines>\d{{1,3}}){_WIDTH}"
)
_DATA = re.compile(
    r"(?i) *(?P<count>\d{1,12}) +(?P<quantity>[a-z. ]+)pts,? +approx\.? +"
    rf"(?P<seconds>\d{{1,9}}) +secs?, *units *= *(?P<units>[^\s(,]+){_WIDTH}"
)
_SENSOR = {
    "channel": r"sta +chan +(\d+)",
    "direction": r"sta +chan +\d+: *(\d+ *deg|\w+)",
    "location": r"location: *(.*)",
    "began": r"start time: *([\d/-]+,? +[\d:.]+) UTC",
}
# Positions among the real values of the series' step in ms, and of the raw record's in s.
_STEPS = {61: 1e-3, 33: 1.0}


def read_cosmos(path: Path, options: Options) -> Contents:
    """Read each time series of a file, which may hold several one after another."""
    lines = lines_of(path, options)
    found, start = [], 0
    for end in (i for i, line in enumerate(lines) if re.match(r"(?i) *end.of.data", line)):
        found.append(_series(lines, start, end))
        start = end + 1
    if any(line.strip() for line in lines[start:]):
        raise RecordError(
            f"The COSMOS file is cut short at line {len(lines)}: its last series has no end."
        )
    return station_contents("COSMOS", found, lines[:13])


def _series(lines: list[str], start: int, end: int) -> tuple[str, Channel]:
    (above, reals), (at, data) = (_first(pattern, lines, start, end) for pattern in (_REALS, _DATA))
    header = lines[above + 1 : above + 1 + int(reals["lines"])]
    rows = [fields(line, int(reals["width"])) for line in header]
    stated = counted_numbers(rows, above + 1, int(reals["count"]))
    rows = [fields(line, int(data["width"])) for line in lines[at + 1 : end]]
    values = counted_numbers(rows, at + 1, int(data["count"]))
    # Writers differ in which they fill in, so the duration, rounded to a second, settles it.
    steps = [stated[i] * unit for i, unit in _STEPS.items() if i < len(stated) and stated[i] > 0]
    steps = [step for step in steps if abs(step * len(values) - int(data["seconds"])) < 1 + step]
    if not steps:
        raise RecordError(
            f"The COSMOS header at line {above + 1} states no step that gives the duration at line "
            f"{at + 1}. Get the file again, or in another format."
        )
    sensor = found_in("\n".join(lines[start:above]), **_SENSOR)
    clock = utc_clock(float(steps[0]), sensor.get("began"))
    channel = Channel(quantity_in(data["quantity"]), values, data["units"], clock)
    channel.attrs = {key: sensor[key] for key in ("direction", "location") if key in sensor}
    return sensor.get("channel", ""), channel


def _first(pattern: re.Pattern, lines: list[str], start: int, end: int) -> tuple[int, re.Match]:
    for index in range(start, end):
        if found := pattern.match(lines[index]):
            return index, found
    raise RecordError(
        f"The COSMOS block that ends at line {end + 1} is no time series, or its header is "
        "damaged. Use the V1 or V2 file."
    )
