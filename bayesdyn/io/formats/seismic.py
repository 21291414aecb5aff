"""K-NET, KiK-net, miniSEED and SAC, through ObsPy."""

import io
import re
import struct
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.guards import check_samples, optional_library, reporting_damage
from bayesdyn.io.formats.labels import conversion

_SAC_HEADER_BYTES, _SAC_VERSION_AT, _SAC_COUNT_AT = 632, 304, 316
_SHORTEST_RECORD = 128  # bytes of miniSEED; every record's length is a multiple of it


def is_sac(head: bytes) -> bool:
    """Whether a file has SAC's version, 6 or 7, in its place; the format has no signature."""
    return len(head) >= _SAC_HEADER_BYTES and any(
        struct.unpack_from(f"{order}i", head, _SAC_VERSION_AT)[0] in (6, 7)
        and struct.unpack_from(f"{order}f", head)[0] > 0  # the step
        and struct.unpack_from(f"{order}i", head, _SAC_COUNT_AT)[0] >= 0
        for order in "<>"
    )


def read_knet(path: Path, options: Options) -> Contents:
    """Read the counts as gal. Their offset stays, though the header's peak is without it."""
    text = decode_text(path.read_bytes(), options.encoding).strip("\x1a")
    (trace,) = _traces(text.lstrip().encode(), "KNET", "the K-NET file")
    if "knet" not in trace.stats:
        raise RecordError("The K-NET file is cut short inside its header. Get it again.")
    stats = trace.stats
    # The duration is stated in whole seconds.
    if abs(stats.npts * stats.delta - stats.knet.duration) > stats.delta / 2:
        raise RecordError(
            f"The K-NET header states {stats.knet.duration:g} s, but there are {stats.npts} "
            f"samples at {stats.sampling_rate:g} Hz. The file is cut short or was edited."
        )
    if _ends_inside_a_count(text):
        raise RecordError("The K-NET file is cut short inside its last number. Get it again.")
    values = trace.data * stats.calib * conversion("m/s^2", "gal")[0]
    attrs = {"direction": stats.channel, "location": stats.station}
    return Contents("K-NET", [Channel("acceleration", values, "gal", _clock(trace), attrs=attrs)])


def _ends_inside_a_count(text: str) -> bool:
    """Whether the last number stops short of where the one above it does."""
    *_, above, last = text.rsplit("\n", 2)
    return bool(last.strip()) and len(last.rstrip()) not in [
        found.end() for found in re.finditer(r"\S+", above)
    ]


def read_miniseed(path: Path, options: Options) -> Contents:
    """Read each channel as it is stored, usually in counts, with NaN in its gaps."""
    if (size := path.stat().st_size) % _SHORTEST_RECORD:
        raise RecordError(f"The miniSEED file is cut short at byte {size}. Copy it again.")
    stream = _traces(path.read_bytes(), "MSEED", "the miniSEED file")
    skipped = {trace.id: "text" for trace in stream if trace.data.dtype.kind not in "iuf"}
    stream.traces = [trace for trace in stream if trace.id not in skipped]
    for trace in stream:
        trace.data = trace.data.astype(float)
        span = trace.stats.endtime - min(t.stats.starttime for t in stream if t.id == trace.id)
        check_samples(int(span * trace.stats.sampling_rate))  # a gap is filled, however long
    with reporting_damage("the miniSEED file"):
        stream.merge()
    return Contents("miniSEED", _channels(stream), skipped=skipped, is_ragged=True)


def read_sac(path: Path, options: Options) -> Contents:
    """Read an evenly sampled series. Its unit is left unstated, since few writers keep to nm."""
    data = path.read_bytes()
    (trace,) = stream = _traces(data, "SAC" if is_sac(data) else "SACXY", "the SAC file")
    if trace.stats.sac.get("iftype", 1) != 1 or not trace.stats.sac.get("leven", 1):
        raise RecordError("This SAC file holds a spectrum or uneven samples. Use the time series.")
    return Contents("SAC", _channels(stream))


def _traces(data: bytes, kind: str, what: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        obspy = optional_library("obspy", what, "seismic")
        # ObsPy only warns of these, and returns what it has read.
        warnings.filterwarnings("error", "(?is).*(end of file|integrity|not a SEED|corrupt)")
        with reporting_damage(what):
            # Given a path, it would expand a pattern or fetch an address.
            return obspy.read(io.BytesIO(data), format=kind, check_compression=False)


def _channels(stream: Any) -> list[Channel]:
    codes = Counter(trace.stats.channel for trace in stream)
    return [
        Channel(
            trace.id if codes[trace.stats.channel] > 1 else trace.stats.channel or "motion",
            np.ma.filled(trace.data.astype(float), np.nan),
            clock=_clock(trace),
            attrs={"location": trace.id},
        )
        for trace in stream
    ]


def _clock(trace: Any) -> Clock:
    return Clock(trace.stats.delta, 0.0, trace.stats.starttime.timestamp, is_utc=True)
