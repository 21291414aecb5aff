"""Strong-motion records: PEER AT2, VT2 and DT2, and CSMIP V2."""

import re
from pathlib import Path

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import parse_number
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.timestamps import origin_attribute

_STEP = r"(?P<step>\d*[.,]?\d+(?:[ED][-+]?\d+)?)"
_PEER_NEW = re.compile(rf"\s*NPTS\s*=\s*(?P<count>\d+)\s*,?\s*DT\s*=\s*{_STEP}", re.IGNORECASE)
_PEER_OLD = re.compile(rf"\s*(?P<count>\d+)[\s,]+{_STEP}[\s,]+NPTS\s*,\s*DT", re.IGNORECASE)
_CSMIP_BLOCK = re.compile(
    r"\s*(?P<count>\d+) points of (?P<quantity>accel|veloc|displ) data equally spaced at\s+"
    rf"{_STEP}\s+sec\.?,?\s*(?:in\s+|\(units:\s*)(?P<units>[\w/]+)(?:.*\(\d+[fe](?P<width>\d+)\.)?",
    re.IGNORECASE,
)
_QUANTITIES = {"accel": "acceleration", "veloc": "velocity", "displ": "displacement"}


def is_peer(head: str) -> bool:
    """Whether a file's first lines hold a PEER header above bare numbers."""
    lines = head.splitlines()[:20]
    return any(
        _peer_counts(line) and not re.search(r"[a-df-z]{2}", below, re.IGNORECASE)
        for line, below in zip(lines, [*lines[1:], ""], strict=False)
    )


def is_csmip(head: str) -> bool:
    """Whether a file starts as a CSMIP accelerogram does."""
    return bool(re.search(r"(?im)^\s*(un)?corrected accelerogram\b(?s:.*)\bchan\s+\d+:", head))


def read_peer(path: Path, options: Options) -> Contents:
    """Read a PEER record. Its header, not its extension, says what it measures."""
    lines = decode_text(path.read_bytes(), options.encoding).rstrip("\x1a").split("\n")
    at, counts = next((i, found) for i, line in enumerate(lines) if (found := _peer_counts(line)))
    header = [line.strip() for line in lines[:at] if line.strip()]
    stated = " ".join(header[-1:]).lower()
    name = next((name for name in _QUANTITIES.values() if name in stated), "motion")
    units = re.search(r"units of\s+([\w/^*]+)", stated)
    # A value that fills its field touches the one before it.
    rows = [re.sub(r"(?<=\d)(?=[-+]\d*\.)", " ", line).split() for line in lines[at + 1 :]]
    values = _values(rows, at + 1, int(counts["count"]))
    if len(rows[-1]) and len(values) > 1:
        _check_last_value([cell for row in rows[-3:] for cell in row], len(lines))
    channel = Channel(name, values, units[1] if units else None, _clock(counts))
    return Contents("PEER", [channel], {"description": "\n".join(header)})


def read_csmip(path: Path, options: Options) -> Contents:
    """Read the acceleration, velocity and displacement of each channel of a CSMIP V2 file."""
    lines = decode_text(path.read_bytes(), options.encoding).replace("\xa0", " ").split("\n")
    blocks = [(i, block) for i, line in enumerate(lines) if (block := _CSMIP_BLOCK.match(line))]
    if not blocks:
        raise RecordError(
            f"The CSMIP file has no corrected data in its {len(lines)} lines: it is cut short, "
            "or it is a V1 or V3 file. Use the V2 file."
        )
    found: list[tuple[str, Channel]] = []
    number, end = "", 0
    for at, block in blocks:
        if label := re.search(r"(?i)\bchan\s+(\d+):", "\n".join(lines[end:at])):
            number = label[1]
        end = at + 1
        while end < len(lines) and not re.search(r"(?i)points|/&|end of", lines[end]):
            end += 1
        if end < len(lines) and "points" in lines[end] and not _CSMIP_BLOCK.match(lines[end]):
            raise RecordError(f"The header at line {end + 1} is cut short or damaged.")
        width = int(block["width"] or 10) or 10
        body = [line.rstrip() for line in lines[at + 1 : end]]
        rows = [[line[i : i + width].strip() for i in range(0, len(line), width)] for line in body]
        values = _values(rows, at + 1, int(block["count"]))
        name = _QUANTITIES[block["quantity"].lower()]
        found.append((number, Channel(name, values, block["units"].lower(), _clock(block))))
    if end == len(lines) or re.search(r"(?i)accelerogram", "".join(lines[end:])):
        raise RecordError(
            f"The file is cut short at line {len(lines)}: its last channel has no end."
        )
    if len({number for number, _ in found}) > 1:
        for number, channel in found:
            channel.name += f"_{number}"
    description = "\n".join(line.strip() for line in lines[:8])
    attrs = {"description": description}
    if began := re.search(r"(?i)start time:\s*([\d/]+),\s*([\d:.]+) UTC", description):
        attrs |= origin_attribute(f"{began[1]} {began[2]} UTC")
    return Contents("CSMIP V2", [channel for _, channel in found], attrs)


def _peer_counts(line: str) -> re.Match[str] | None:
    return _PEER_NEW.match(line) or _PEER_OLD.match(line)


def _clock(header: re.Match[str]) -> Clock:
    return Clock(parse_number(header["step"].replace(",", ".")) or 0.0)


def _values(rows: list[list[str]], header_line: int, count: int) -> np.ndarray:
    values, last_line = [], header_line
    for line, row in enumerate(rows, header_line + 1):
        for cell in row:
            if (number := parse_number(cell)) is None or "," in cell:
                raise RecordError(
                    f"The file is cut short or damaged at line {line}: {cell[:40]!r}."
                )
            values.append(number)
            last_line = line
    # Some writers fill the last line with zeros.
    is_padded = 0 < len(values) - count < max(map(len, rows), default=0) and not any(values[count:])
    if len(values) != count and not is_padded:
        raise RecordError(
            f"The header at line {header_line} promises {count} values, but there are "
            f"{len(values)} up to line {last_line}. The file is cut short or was edited: "
            "get it again, or correct the count."
        )
    return np.array(values[:count])


def _check_last_value(cells: list[str], line: int) -> None:
    """Reject a cut inside the last number: without its exponent it would be huge."""
    *others, last = (len(cell.partition(".")[2]) for cell in cells)
    if len(set(others)) == 1 and last < others[0]:
        raise RecordError(f"The file is cut short at line {line}, inside {cells[-1]!r}.")
