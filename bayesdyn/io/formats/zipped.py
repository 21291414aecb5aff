"""A zip of files that hold the channels of one record."""

import shutil
import zipfile
from collections import Counter
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.assembly import assemble
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options, listing, match_name
from bayesdyn.io.formats.detection import choose_reader
from bayesdyn.io.formats.guards import check_channels, check_size, reporting_damage
from bayesdyn.io.formats.layout import NoTableError
from bayesdyn.io.formats.sampling import is_even
from bayesdyn.io.formats.timestamps import ORIGIN

_STEP_DIGITS = 12  # a step worked out from times is exact to about this many


def read_zip(path: Path, options: Options) -> tuple[Contents, Options]:
    """Return the members' channels, and the options that have yet to be applied to them."""
    found: dict[str, Contents] = {}
    skipped = {}
    with reporting_damage("the zip archive"):
        archive = zipfile.ZipFile(path)
    with archive, TemporaryDirectory() as folder:
        members = {m.filename: m for m in archive.infolist() if not _is_hidden(m)}
        if len(members) > 1 and options.sheet is not None:
            name = _chosen(list(members), options.sheet)
            members, options = {name: members[name]}, replace(options, sheet=None)
        check_channels(len(members))
        check_size(sum(member.file_size for member in members.values()), "The unpacked archive")
        copy = Path(folder, "member")  # a member's own name could lead out of the folder
        for name, member in members.items():
            with (
                reporting_damage(repr(name)),
                archive.open(member) as packed,
                copy.open("wb") as file,
            ):
                shutil.copyfileobj(packed, file)
            try:
                if (reader := choose_reader(copy, options)) is None:
                    raise RecordError("This is another zip archive. Unpack the outer one first.")
                found[name] = reader(copy, options)
            except NoTableError as error:
                skipped[name] = f"no record ({error})"
            except RecordError as error:
                raise _in_member(name, error, len(members)) from None
    if len(found) == 1:
        (contents,) = found.values()
        contents.skipped |= skipped
        return contents, options
    records = {}
    for name, contents in found.items():
        try:
            records[name] = assemble(contents, None, {}, options)
        except RecordError as error:
            raise _in_member(name, error, len(members)) from None
    return _joined(records, skipped), replace(options, dt=None, time=None, time_unit=None)


def _is_hidden(member: zipfile.ZipInfo) -> bool:
    """Whether this is a folder, or one of the files that macOS adds to an archive."""
    return member.is_dir() or Path(member.filename).name.startswith(".")


def _chosen(names: list[str], sheet: str | int) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(names):
        return names[sheet]
    return match_name(str(sheet), names, "file")


def _in_member(name: str, error: RecordError, count: int) -> RecordError:
    remedy = " To read one file of the archive, give sheet=<its name>." if count > 1 else ""
    return RecordError(f"In {name!r}: {error}{remedy}")


def _joined(records: dict[str, xr.Dataset], skipped: dict[str, str]) -> Contents:
    """Put each file's channels on its own clock. A name in two files gets its file's before it."""
    counts = Counter(name for record in records.values() for name in record.data_vars)
    origins = {member: record.attrs.get(ORIGIN) for member, record in records.items()}
    channels = []
    for member, record in records.items():
        time, stamp = record["time"].values, pd.Timestamp(origins[member] or 0)
        clock: Clock | Channel = Channel("time", time, "s")
        if len(time) > 1 and is_even(time):
            step = float(f"{(time[-1] - time[0]) / (len(time) - 1):.{_STEP_DIGITS}g}")
            clock = Clock(step, time[0], stamp.timestamp(), is_utc=stamp.tz is not None)
        elif len(set(origins.values())) > 1:
            raise RecordError(
                f"The files {listing(map(repr, records))} began at different times. Read each "
                "with sheet=<its name>, and join them with bd.merge."
            )
        for name, series in record.items():
            attrs = dict(series.attrs)
            label = f"{member}/{name}" if counts[name] > 1 else str(name)
            channels.append(
                Channel(label, series.values, attrs.pop("units", None), clock, None, attrs)
            )
    first = next(iter(origins.values()), None)
    return Contents("zip", channels, {ORIGIN: first} if first else {}, skipped, is_ragged=True)
