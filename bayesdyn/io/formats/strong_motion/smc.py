"""The US Geological Survey's SMC."""

from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.fortran import check_last_number, counted_numbers, fields
from bayesdyn.io.formats.strong_motion.common import (
    found_in,
    lines_of,
    quantity_in,
    station_contents,
)

_TEXT_END, _INTEGERS_END, _REALS_END = 11, 17, 27  # the header's three parts, in lines
_COMMENTS, _COUNT, _RATE = 15, 16, 1  # positions among the integers, and among the reals
_UNDEFINED_FROM = 1e38  # a real that is left out is written as 1.7e38
_UNITS = {"acceleration": "cm/s^2", "velocity": "cm/s", "displacement": "cm"}


def read_smc(path: Path, options: Options) -> Contents:
    """Read an evenly sampled record."""
    lines = lines_of(path, options)
    rows = [fields(line, 10) for line in lines[_TEXT_END:_INTEGERS_END]]
    integers = counted_numbers(rows, _TEXT_END, 48, "of an SMC file")
    rows = [fields(line, 15) for line in lines[_INTEGERS_END:_REALS_END]]
    rate = counted_numbers(rows, _INTEGERS_END, 50, "of an SMC file")[_RATE]
    comments, count = integers[[_COMMENTS, _COUNT]]
    if not (0 < rate < _UNDEFINED_FROM and 0 < count < _UNDEFINED_FROM and comments < len(lines)):
        raise RecordError(
            "This SMC file states no sampling rate, as one digitised from film does not. "
            "Use the corrected record."
        )
    start = _REALS_END + int(max(comments, 0))
    rows = [fields(line, 10) for line in lines[start:]]
    values = counted_numbers(rows, start, int(count), "of the SMC file")
    check_last_number(rows, len(lines))
    name = quantity_in(lines[0])
    channel = Channel(name, values, _UNITS.get(name), Clock(1 / rate))
    channel.attrs = found_in(lines[5], direction=r"component *=(.*)")
    return station_contents("SMC", [("", channel)], lines[:8])
