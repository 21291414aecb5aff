"""Text from MTS 793 and HBM catman, and from Octave, each of which is a table with additions."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import groupby, starmap
from pathlib import Path

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.blocks import PASSED_OVER
from bayesdyn.io.formats.contents import Clock, Contents, Options, listing
from bayesdyn.io.formats.delimited import read_delimited, text_contents, whole_text
from bayesdyn.io.formats.guards import STRING_OVERHEAD, check_memory
from bayesdyn.io.formats.labels import seconds_in, time_name
from bayesdyn.io.formats.sampling import fits_step, rounding_error, unrounded_step
from bayesdyn.io.formats.stated_steps import stated_step

_SAMPLE = re.compile(r'[\s"]*[-+]?[.,]?\d')


def read_mts(path: Path, options: Options) -> Contents:
    """Read the blocks of one acquisition. Others, such as peaks and valleys, lie among them."""
    lines = _lines(path, options)
    tables: dict[tuple[str, ...], list[int]] = defaultdict(list)
    header: tuple[str, ...] = ()
    last = max((i for i, line in enumerate(lines) if _SAMPLE.match(line)), default=0)
    for is_sample, run in groupby(range(len(lines)), lambda i: bool(_SAMPLE.match(lines[i]))):
        rows = [row for row in run if lines[row].strip()]
        if not is_sample and len(rows) > 1:  # it ends in the names and the units
            header, rows = tuple(lines[row].strip() for row in rows[-2:]), rows[-2:]
            rows = rows if rows[-1] < last else []
        tables[header] += rows if header else []
    found = [rows for rows in tables.values() if rows]
    if not found:
        raise RecordError("The MTS file has no rows of numbers. Export it again.")
    counts = [sum(bool(_SAMPLE.match(lines[i])) for i in rows) for rows in found]
    *fewer, most = sorted(counts)
    if fewer and options.sheet in range(len(found)):
        kept, options = found[int(options.sheet or 0)], replace(options, sheet=None)
    elif 2 * max(fewer, default=0) < most:  # as with a workbook, a short table is no candidate
        kept = found[counts.index(most)]
    else:
        names = listing(f"{i}: {' '.join(lines[rows[0]].split())}" for i, rows in enumerate(found))
        raise RecordError(f"The file holds several tables ({names}). Choose one with sheet=....")
    contents = _table(lines, kept, options)
    others = (lines[rows[0]].strip() for rows in found if rows is not kept)
    contents.skipped |= {" ".join(names.split()): "another table" for names in others}
    return replace(contents, format="MTS")


def read_catman(path: Path, options: Options) -> Contents:
    """Read an ASCII export: names, units and rows of settings, then an empty line and samples."""
    lines = _lines(path, options)
    dated = next((i for i, line in enumerate(lines) if re.match(r"\W*T0 *=", line)), 0)
    end = next((i for i in range(dated, len(lines)) if not re.search(r"[^\s;,]", lines[i])), None)
    if dated < 2 or end is None:
        return read_delimited(path, options)  # it was exported without the channels' settings
    contents = _table(lines, [dated - 2, dated - 1, *range(end + 1, len(lines))], options)
    stated = re.findall(r"(?i)\bdt *= *([\d.,]*\d) *([^\W\d]+)", "\n".join(lines[dated:end]))
    steps = [step for step in starmap(_catman_step, stated) if step]
    if len(steps) == len(contents.channels) and all(c.is_numeric for c in contents.channels):
        _set_clocks(contents, steps)
    return replace(contents, format="catman")


def _catman_step(number: str, unit: str) -> float | None:
    number = number.replace(",", ".")
    if (step := stated_step("dt", f"{number} {unit}")) is None:
        return None
    return unrounded_step(step, step / float(number) / 10 ** len(number.partition(".")[2][:20]))


@np.errstate(all="ignore")
def _set_clocks(contents: Contents, steps: list[float]) -> None:
    """Give each channel its stated step, since catman rounds its times and may mix rates."""
    starts, channels, times = {}, [], []
    for channel, step in zip(contents.channels, steps, strict=True):
        values = channel.values
        if step > min(steps):  # its column ends sooner
            values = values[: np.flatnonzero(np.isfinite(values)).max(initial=0) + 1]
        if not time_name(channel.name)[0]:
            channels.append((replace(channel, values=values), step))
            continue
        unit = seconds_in(channel.units or "s")
        is_whole = np.isfinite(values).all()
        if not (unit and is_whole and fits_step(values, rounding_error(values), step / unit)):
            return  # the export has lost rows or was thinned, which only its times show
        starts[step] = float(values[0] * unit)
        times.append(channel.name)
    contents.channels = [
        replace(c, clock=Clock(step, starts.get(step, 0.0))) for c, step in channels
    ]
    contents.skipped |= dict.fromkeys(times, "a time axis")


def read_octave(path: Path, options: Options) -> Contents:
    """Read Octave's text if it holds one variable, since several would run into one table."""
    if len(names := re.findall(r"(?m)^# name: (\S+)", whole_text(path, options))) > 1:
        raise RecordError(
            f"This is Octave's text format, with the variables {listing(names)}. "
            "Save them from Octave with: save -v7 <file>"
        )
    return read_delimited(path, options)


def _lines(path: Path, options: Options) -> list[str]:
    check_memory(STRING_OVERHEAD * path.stat().st_size)
    return whole_text(path, options).split("\n")


def _table(lines: list[str], kept: list[int], options: Options) -> Contents:
    """Read these lines as a table, each under the number that it has in the file."""
    table = [PASSED_OVER] * len(lines)
    for index in kept:
        table[index] = lines[index]
    return text_contents("\n".join(table), replace(options, skip_rows=kept[0]))
