"""The California Geological Survey's V1 and V2."""

import re
from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.fortran import NUMBER, counted_numbers, fields, header_number
from bayesdyn.io.formats.strong_motion.common import (
    found_in,
    lines_of,
    quantity_in,
    station_contents,
    utc_clock,
)

_COUNT, _WIDTH = r"(?i)\s*(?P<count>\d{1,12})\s+", r"(?:.*\(\d+[fe](?P<width>\d\d?)\.)?"
_V2 = re.compile(
    rf"{_COUNT}points of (?P<quantity>accel|veloc|displ) data equally spaced at\s+"
    rf"(?P<step>{NUMBER})\s+sec\.?,?\s*(?:in\s+|\(units:\s*)(?P<units>[\w/]+){_WIDTH}"
)
_V1 = re.compile(
    rf"{_COUNT}(?P<quantity>accel)erogram points at\s+(?P<rate>{NUMBER})\s+pts/sec\s+"
    rf"in units of\s+(?P<units>[\w/]+){_WIDTH}"
)
_SENSOR = {
    "channel": r"\bchan\s+(\d+):",
    "station_channel": r"\bsta\.? cha?n:?\s*(\d+)",
    "direction": r"\bchan\s+\d+:\s*(\d+ *deg|\w+)",
    "location": r"location: *(.*)",
    "began": r"start time:\s*([\d/]+,\s*[\d:. ]+?) UTC",
}


def is_csmip(head: str) -> bool:
    """Whether a file starts as a CSMIP accelerogram does."""
    return bool(re.search(r"(?im)^ *(un)?corrected accelerogram\b(?s:.*)\bchan\s+\d+:", head))


def read_csmip(path: Path, options: Options) -> Contents:
    """Read each channel's series. They are numbered as the station's drawings number them."""
    lines = lines_of(path, options)
    blocks = [(i, block) for i, line in enumerate(lines) if (block := _block(line))]
    if not blocks:
        raise RecordError(
            f"The CSMIP file has no evenly spaced data in its {len(lines)} lines: it is cut short, "
            "or it is a V1 file digitised from film. Use the V2 file."
        )
    found: list[tuple[str, Channel]] = []
    sensor: dict[str, str] = {}
    end = 0
    for at, block in blocks:
        sensor = found_in("\n".join(lines[end:at]), **_SENSOR) or sensor
        end = at + 1
        while end < len(lines) and not re.search(r"(?i)points|/&|end of", lines[end]):
            end += 1
        if end < len(lines) and "points" in lines[end] and not _block(lines[end]):
            raise RecordError(f"The header at line {end + 1} is cut short or damaged.")
        rows = [fields(line, int(block["width"] or 10)) for line in lines[at + 1 : end]]
        values = counted_numbers(rows, at + 1, int(block["count"]))
        stated = header_number(block["step" if block.re is _V2 else "rate"])
        step = stated if block.re is _V2 or not stated else 1 / stated
        # A station may have several recorders, each of which counts its channels from 1.
        number = sensor.get("station_channel") or sensor.get("channel", "")
        channel = Channel(quantity_in(block["quantity"]), values, block["units"].lower())
        channel.clock = utc_clock(step, re.sub(r": ", ":0", sensor.get("began", "")))
        channel.attrs = {k: sensor[k] for k in ("direction", "location") if k in sensor}
        channel.attrs |= {"station_channel": int(number[:9])} if number else {}
        found.append((number, channel))
    if end == len(lines) or re.search(r"(?i)accelerogram", "".join(lines[end:])):
        raise RecordError(
            f"The file is cut short at line {len(lines)}: its last channel has no end."
        )
    return station_contents("CSMIP V2" if blocks[0][1].re is _V2 else "CSMIP V1", found, lines[:8])


def _block(line: str) -> re.Match[str] | None:
    return _V2.match(line) or _V1.match(line)
