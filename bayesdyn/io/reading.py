"""`read`: a record from a file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.assembly import assemble
from bayesdyn.io.formats.contents import Options, match_name
from bayesdyn.io.formats.guards import check_size
from bayesdyn.io.formats.labels import conversion, seconds_in
from bayesdyn.io.formats.resampling import Window, resample
from bayesdyn.io.records import in_seconds
from bayesdyn.structure.quantities import is_count, is_number, is_real

Units = Literal["SI"] | Mapping[str, str | tuple[str, str]]


def read(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    channels: str | Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    units: Units | None = None,
    window: Window | None = None,
    decimate: int = 1,
    time: str | Literal[False] | None = None,
    time_unit: str | None = None,
    date_format: str | None = None,
    sheet: str | int | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    skip_rows: int = 0,
    blank_rows: Literal["skip", "missing"] | None = None,
    layout: Literal["columns", "rows", "wrapped"] | None = None,
) -> xr.Dataset:
    """Read a record from a file, whose format is recognised by its content.

    The formats are delimited text, Excel, MATLAB, UFF 58, LabVIEW lvm and TDMS, NumPy, netCDF,
    HDF5, JSON, Parquet, WAV, those of the strong-motion and seismic archives, and a zip of any of
    them. The options from `time` on are for ambiguous files; the error says which one to give.

    Parameters
    ----------
    path : str or path-like
        The file.
    dt : float, optional
        The file's sampling step in seconds. It may refine a rounded step, but not contradict it.
    channels : list of str, optional
        The channels to keep, by their names in the file. By default, all.
    rename : dict, optional
        New names, as ``{name in the file: name in the record}``.
    units : "SI" or dict, optional
        Conversions, by name in the record: ``{"ag": "m/s^2"}``, or ``{"ag": ("g", "m/s^2")}``
        where the file states no unit. By default nothing is converted.
    window : (float or None, float or None), optional
        The first and last time to keep, in seconds.
    decimate : int, optional
        Keep one sample in this many, after a zero-phase anti-aliasing filter.
    time : str or False, optional
        The column that holds time. False ignores the file's times in favour of `dt`.
    time_unit : str, optional
        The time column's unit, such as ``"ms"``.
    date_format : str, optional
        The timestamps' format, as for `datetime.datetime.strptime`.
    sheet : str or int, optional
        The name, or the position from 0, of a worksheet or of a file in a zip. In text that holds
        several tables, the position of one.
    delimiter : str, optional
        The character between cells. A space stands for any run of spaces and tabs.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The code page of text that is neither Unicode nor Western European.
    skip_rows : int, optional
        How many lines, or rows of a sheet, to ignore at the top.
    blank_rows : {"skip", "missing"}, optional
        What an empty row means in a table with no time column.
    layout : {"columns", "rows", "wrapped"}, optional
        Whether a table has a series in each column, in each row, or one series that runs on from
        each row to the next.

    Returns
    -------
    xarray.Dataset
        The channels as float64 on a ``time`` coordinate in seconds. A channel's stated unit is
        its ``units`` attribute. If the file says when time 0 was, that is the record's
        ``time_origin`` attribute, in ISO 8601.

    Raises
    ------
    RecordError
        If the file is missing, damaged, ambiguous or too large. The message starts with its path.
    """
    # The readers bring in h5py and scipy.io, which `import bayesdyn` should not wait for.
    from bayesdyn.io.formats.detection import choose_reader
    from bayesdyn.io.formats.zipped import read_zip

    if not isinstance(path, str | os.PathLike):
        raise RecordError(f"read takes a file's path, not {type(path).__name__}.")
    dt = in_seconds(dt)
    window = tuple(map(in_seconds, window)) if isinstance(window, tuple | list) else window
    sheet = int(sheet) if isinstance(sheet, np.integer) else sheet
    _check_options(given := dict(locals()))
    options = Options(**{field.name: given[field.name] for field in fields(Options)})
    try:
        file = Path(path).expanduser()
        if not file.is_file():
            raise RecordError("This is not a file." if file.exists() else "There is no such file.")
        check_size(file.stat().st_size)
        if (reader := choose_reader(file, options)) is None:
            contents, options = read_zip(file, options)
        else:
            contents = reader(file, options)
        record = assemble(contents, channels, rename or {}, options)
        record.attrs["source"] = file.name
        return resample(_convert(record, units or {}), window, decimate)
    except RecordError as error:
        raise RecordError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise RecordError(f"{path}: Cannot read the file: {error.strerror or error}.") from error
    except MemoryError:
        raise RecordError(f"{path}: Memory ran out. Split the recording into parts.") from None


def _is_window(window: Any) -> bool:
    is_pair = isinstance(window, tuple | list) and len(window) == 2
    return is_pair and all(end is None or (is_real(end) and end == end) for end in window)


def _is_renaming(names: Any) -> bool:
    return isinstance(names, Mapping) and all(isinstance(n, str) and n for n in names.values())


def _is_among(value: Any, choices: list[str]) -> bool:
    return isinstance(value, str) and value in choices


_OPTION_RULES = {
    "dt": (lambda v: is_number(v) and v > 0, "a positive number of seconds"),
    "channels": (
        lambda v: hasattr(v, "__len__") and getattr(v, "ndim", 1) == 1 and len(v) > 0,
        "a list of names",
    ),
    "rename": (_is_renaming, "a dict of old name to new name"),
    "units": (
        lambda v: isinstance(v, Mapping) or _is_among(v, ["SI"]),
        "'SI' or a dict of name to unit",
    ),
    "window": (_is_window, "(start, end) in seconds"),
    "decimate": (is_count, "a whole number from 1"),
    "time": (lambda v: v is False or isinstance(v, str), "a column's name or False"),
    "time_unit": (lambda v: isinstance(v, str) and seconds_in(v), "a unit such as 's' or 'ms'"),
    "delimiter": (lambda v: _is_among(v, list("\t ,;|:~^&!@$*")), "one character, such as ';'"),
    "decimal": (lambda v: _is_among(v, [".", ","]), "'.' or ','"),
    "skip_rows": (lambda v: is_count(v, 0), "a whole number from 0"),
    "blank_rows": (lambda v: _is_among(v, ["skip", "missing"]), "'skip' or 'missing'"),
    "layout": (
        lambda v: _is_among(v, ["columns", "rows", "wrapped"]),
        "'columns', 'rows' or 'wrapped'",
    ),
    "sheet": (lambda v: isinstance(v, str) or is_count(v, 0), "a name, or a position from 0"),
}


def _check_options(given: Mapping[str, Any]) -> None:
    for name, (is_valid, expected) in _OPTION_RULES.items():
        is_default = given[name] is None and name not in ("decimate", "skip_rows")
        if not is_default and not is_valid(given[name]):
            raise RecordError(f"{name} must be {expected}, not {given[name]!r}.")
    if given["time"] is False and given["dt"] is None:
        raise RecordError("time=False ignores the file's times, so it needs dt=<seconds>.")


def _convert(record: xr.Dataset, units: Units) -> xr.Dataset:
    names = [str(name) for name in record.data_vars]
    requests: Mapping[str, Any] = dict.fromkeys(names, units) if isinstance(units, str) else units
    for key, request in requests.items():
        variable = record.variables[name := match_name(key, names, "channel")]
        is_pair = isinstance(request, tuple | list) and len(request) == 2
        stated, wanted = request if is_pair else (variable.attrs.get("units"), request)
        if stated is None:
            raise RecordError(
                f"The file states no unit for {name!r}. "
                f"Give both units, as in units={{{name!r}: ('g', 'm/s^2')}}."
            )
        try:
            factor, variable.attrs["units"] = conversion(str(stated), str(wanted))
        except RecordError as error:
            raise RecordError(f"Cannot convert {name!r}: {error}") from None
        variable.values *= factor
    return record
