"""LabVIEW TDMS, through npTDMS."""

import struct
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.guards import check_samples, optional_library, reporting_damage
from bayesdyn.io.formats.labels import seconds_in

_LEAD_IN_BYTES = 28  # the fixed header of each segment
_BIG_ENDIAN = 1 << 6  # a flag in that header's table of contents
_OPEN = 2**64 - 1  # stands for a segment's length until its writer closes it
_VERSIONS = (4712, 4713)  # TDMS 1.0 and 2.0


def read_tdms(path: Path, options: Options) -> Contents:
    """Read every channel, scaled as the file says. A name used in two groups gets its group's."""
    nptdms = optional_library("nptdms", "a TDMS file")
    is_open = _check_segments(path)
    channels, skipped = [], {}
    with reporting_damage("the TDMS file"), path.open("rb") as file:
        groups = nptdms.TdmsFile.open(file).groups()
        found = [channel for group in groups for channel in group.channels()]
        check_samples(sum(map(len, found)))
        counts = Counter(channel.name for channel in found)
        for source in found:
            name = source.name if counts[source.name] == 1 else f"{source.group_name}/{source.name}"
            properties = source.properties
            x_unit = str(properties.get("wf_xunit_string") or "s")
            if not len(source) or source.dtype.kind not in "biufM":
                skipped[name] = "empty, text or complex"
            elif (seconds := seconds_in(x_unit)) is None:
                skipped[name] = f"a function of {x_unit}"
            else:
                units = str(properties.get("unit_string", "")) or None
                channels.append(Channel(name, source[:], units, _clock(properties, seconds)))
    note = "The last segment was never closed, so the recording may have been stopped early."
    attrs = {"note": note} if is_open else {}
    return Contents("TDMS", channels, attrs, skipped, is_ragged=is_open)


def _clock(properties: dict[str, Any], seconds: float) -> Clock | None:
    if "wf_increment" not in properties:
        return None
    began = properties.get("wf_start_time")
    is_dated = isinstance(began, np.datetime64)
    return Clock(
        float(properties["wf_increment"]) * seconds,
        float(properties.get("wf_start_offset", 0.0)) * seconds,
        float(np.asarray(began, "datetime64[us]").astype(np.int64)) / 1e6 if is_dated else 0.0,
    )


def _check_segments(path: Path) -> bool:
    """Walk the segments, and tell whether the last is open.

    npTDMS only logs a cut file or an unknown version, and reads on.
    """
    size, position = path.stat().st_size, 0
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            lead_in = file.read(_LEAD_IN_BYTES)
            end = size + 1
            if len(lead_in) == _LEAD_IN_BYTES and lead_in.startswith(b"TDSm"):
                order = ">" if lead_in[4] & _BIG_ENDIAN else "<"
                version, length = struct.unpack_from(f"{order}IQ", lead_in, 8)
                if version not in _VERSIONS:
                    raise RecordError(
                        f"The segment at byte {position} has TDMS version {version}; only "
                        "versions 4712 and 4713 (1.0 and 2.0) can be read. Export it as CSV."
                    )
                if length == _OPEN:
                    return True
                end = position + _LEAD_IN_BYTES + length
            if end > size:
                raise RecordError(
                    f"The file is cut short or damaged in the segment at byte {position}. "
                    "Copy it again."
                )
            position = end
    return False
