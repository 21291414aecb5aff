"""What the archives' formats share: their lines, their quantities and their channels' names."""

import re
from pathlib import Path

import pandas as pd

from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.guards import STRING_OVERHEAD, check_memory
from bayesdyn.io.formats.timestamps import ORIGIN, origin_attribute

QUANTITIES = ("acceleration", "velocity", "displacement")


def lines_of(path: Path, options: Options) -> list[str]:
    """Return a file's lines, without the padding that old media put at its end."""
    check_memory(STRING_OVERHEAD * path.stat().st_size)
    text = decode_text(path.read_bytes(), options.encoding)
    return text.rstrip("\x1a\0").replace("\xa0", " ").split("\n")


def quantity_in(text: str) -> str:
    """Return the quantity that a header's words name."""
    return next((name for name in QUANTITIES if name[:3] in text.lower()), "motion")


def utc_clock(step: float, began: str | None) -> Clock:
    """Return a clock that starts at a date and time in UTC, if that can be read."""
    origin = origin_attribute(f"{began} UTC").get(ORIGIN) if began else None
    return Clock(step, 0.0, pd.Timestamp(origin).timestamp() if origin else 0.0, is_utc=True)


def found_in(text: str, **patterns: str) -> dict[str, str]:
    """Return what each pattern's group last matches in a header, where it matches anything."""
    matches = {key: re.findall(pattern, text, re.IGNORECASE) for key, pattern in patterns.items()}
    return {key: found[-1].strip() for key, found in matches.items() if found and found[-1].strip()}


def station_contents(
    format_name: str, found: list[tuple[str, Channel]], header: list[str]
) -> Contents:
    """Gather each sensor's series, and add its label to their names if there are several."""
    if len({label for label, _ in found}) > 1:
        for label, channel in found:
            channel.name += f"_{label}"
    description = "\n".join(line.strip() for line in header if line.strip())
    channels = [channel for _, channel in found]
    return Contents(format_name, channels, {"description": description}, is_ragged=True)
