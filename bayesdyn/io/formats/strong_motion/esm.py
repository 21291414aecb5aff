"""The text of the Engineering Strong-Motion database, which ITACA and AFAD also write."""

import re
from itertools import takewhile
from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.fortran import check_last_number, counted_numbers, fields, header_number
from bayesdyn.io.formats.strong_motion.common import (
    lines_of,
    quantity_in,
    station_contents,
    utc_clock,
)

_FIRST_SAMPLE = "DATE_TIME_FIRST_SAMPLE_YYYYMMDD_HHMMSS"


def read_esm(path: Path, options: Options) -> Contents:
    """Read one series under its lines of ``KEY: value``."""
    lines = lines_of(path, options)
    above = list(takewhile(lambda line: not re.match(r"\s*[-+.\d]", line), lines))
    header = {key.strip(): value.strip() for key, _, value in (t.partition(":") for t in above)}
    kind, count = header.get("DATA_TYPE", ""), header.get("NDATA", "")
    if "SPECTR" in kind.upper():
        raise RecordError(f"This ESM file holds a spectrum ({kind}). Read the ACC file beside it.")
    if not re.fullmatch(r"[0-9]{1,12}", count):
        raise RecordError("The ESM header is cut short, or has no NDATA. Get the file again.")
    rows = [fields(line) for line in lines[len(above) :]]
    values = counted_numbers(rows, len(above), int(count), "entry NDATA")
    check_last_number(rows, len(lines))
    step = header_number(header.get("SAMPLING_INTERVAL_S", ""))
    clock = utc_clock(step, header.get(_FIRST_SAMPLE, "").replace("_", "T"))
    channel = Channel(quantity_in(kind), values, header.get("UNITS") or None, clock)
    named = {"direction": "STREAM", "location": "STATION_CODE"}
    channel.attrs = {ours: header[key] for ours, key in named.items() if header.get(key)}
    described = [f"{k}: {header[k]}" for k in ("EVENT_NAME", "PROCESSING") if header.get(k)]
    return station_contents("ESM", [("", channel)], described)
