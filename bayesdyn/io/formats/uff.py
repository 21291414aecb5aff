"""Universal File Format: the time responses of data sets 58 and 58b, in the units of 164."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.decoding import decode_text, marked_encoding
from bayesdyn.io.formats.guards import (
    STRING_OVERHEAD,
    check_memory,
    optional_library,
    reporting_damage,
)
from bayesdyn.io.formats.labels import conversion, seconds_in
from bayesdyn.io.formats.sampling import unrounded_step
from bayesdyn.io.formats.uff_sets import REAL_BYTES, DataSet, data_sets

_FUNCTION, _UNITS = 58, 164
_NEEDED = {
    _FUNCTION: ("func_type", "ord_data_type", "num_pts", "abscissa_min", "abscissa_inc"),
    _UNITS: ("length", "force"),
}
# By the ordinate's data type: the base unit that it needs, and how its own is written with that.
_QUANTITIES = {
    8: ("length", "{}"),
    11: ("length", "{}/s"),
    12: ("length", "{}/s^2"),
    9: ("force", "{}"),
    13: ("force", "{}"),
}
_BASE_UNITS = {
    "length": ("m", "cm", "mm", "um", "in", "ft"),
    "force": ("N", "mN", "daN", "kN", "lbf", "kgf"),
}
_TIME_RESPONSE, _GENERAL = 1, 0  # function types in data set 58
_TIME_AXES = (0, 1, 17)  # unknown, general, time
_FUNCTIONS = {
    2: "an auto spectrum",
    3: "a cross spectrum",
    4: "a frequency response function",
    5: "a transmissibility",
    6: "a coherence",
    7: "an autocorrelation",
    8: "a cross correlation",
    9: "a power spectral density",
    12: "a spectrum",
}
_DIRECTIONS = dict(enumerate(("X", "Y", "Z", "RX", "RY", "RZ"), 1))


def read_uff(path: Path, options: Options) -> Contents:
    """Read the time responses of a universal file."""
    data = path.read_bytes()
    if marked_encoding(data) or not re.search(rb"    58[bB] ", data):
        check_memory(STRING_OVERHEAD * len(data))
        data = decode_text(data, options.encoding).encode()
    functions: dict[int, dict[str, Any]] = {}
    sets, system = {}, {}
    for found, header in _headers(data_sets(data)):
        if found.kind == _UNITS:
            system = header
        else:
            functions[found.number], sets[found.number] = header | {"system": system}, found
    if not functions:
        raise RecordError("The universal file has no data set of type 58, so no time history.")
    channels, skipped = [], {}
    for (number, function), name in zip(functions.items(), _names(functions), strict=True):
        name = _restore_accents(name, data)
        if other := _other_than_time_history(function):
            skipped[name] = other
            continue
        units = _restore_accents(_stated(function["ordinate_axis_units_lab"]), data)
        channel = Channel(name, np.empty(0), units or _implied_unit(function))
        if place := _degree_of_freedom(function["rsp_node"], function["rsp_dir"]):
            channel.attrs["location"] = place
        if direction := _direction(function["rsp_dir"]):
            channel.attrs["direction"] = direction
        try:
            times, channel.values = sets[number].series(function)
            channel.clock = _clock(function, times)
        except RecordError as error:
            channel.fault = str(error)
        channels.append(channel)
    return Contents("UFF 58", channels, skipped=skipped)


def _headers(sets: Iterable[DataSet]) -> Iterator[tuple[DataSet, dict[str, Any]]]:
    """Yield the functions and the systems of units, each with its header's fields."""
    pyuff = optional_library("pyuff", "a universal file")
    wanted = [found for found in sets if found.kind in (_FUNCTION, _UNITS)]
    # pyuff reads only from a path, and only the standard's own spacing.
    with TemporaryDirectory() as folder:
        copy = Path(folder, "headers.uff")
        copy.write_bytes(b"".join(found.standard_header() for found in wanted))
        file = pyuff.UFF(str(copy))
        read_set = getattr(file, "read_datasets", None) or file.read_sets  # its older name
        for index, found in enumerate(wanted):
            with reporting_damage(f"data set {found.number}"):
                header = read_set(index, header_only=True)
                if missing := [key for key in _NEEDED[found.kind] if header.get(key) is None]:
                    raise ValueError(f"it has no {missing[0]}")
            yield found, defaultdict(int, header)


def _implied_unit(function: dict[str, Any]) -> str | None:
    """Return the unit that data set 164 gives to a translation or a force."""
    quantity, pattern = _QUANTITIES.get(function["ordinate_spec_data_type"], ("", ""))
    if not quantity or not function["system"] or abs(function["rsp_dir"] or 0) > 3:
        return None
    for unit in _BASE_UNITS[quantity]:
        # The file states how many of its units make the SI one, to six digits or more.
        if abs(conversion(unit, "SI")[0] * function["system"][quantity] - 1) < 1e-5:
            return pattern.format(unit)
    return None


def _other_than_time_history(function: dict[str, Any]) -> str | None:
    kind, axis = function["func_type"], _stated(function["abscissa_axis_units_lab"])
    if kind not in (_TIME_RESPONSE, _GENERAL):
        return _FUNCTIONS.get(kind, f"a function of type {kind}")
    if function["abscissa_spec_data_type"] not in _TIME_AXES or (axis and not seconds_in(axis)):
        return f"a function of {axis or 'another axis'}"
    return None if function["ord_data_type"] in REAL_BYTES else "complex"


def _clock(function: dict[str, Any], times: np.ndarray | None) -> Clock | Channel:
    unit = _stated(function["abscissa_axis_units_lab"]) or "s"
    if times is not None:
        return Channel("abscissa", times, unit)
    seconds = seconds_in(unit) or 1.0
    step = function["abscissa_inc"] * seconds
    if 0 < step < np.inf:  # the header prints six significant digits
        step = unrounded_step(step, 10 ** (np.floor(np.log10(step)) - 5))
    return Clock(step, function["abscissa_min"] * seconds)


def _names(functions: dict[int, dict[str, Any]]) -> list[str]:
    """Use the first kind of label that every function has, and that tells them apart."""
    candidates = (
        [_stated(function["rsp_ent_name"]) for function in functions.values()],
        [_degree_of_freedom(f["rsp_node"], f["rsp_dir"]) for f in functions.values()],
        [_stated(function["id1"]) for function in functions.values()],
        [_stated(function["ordinate_axis_lab"]) for function in functions.values()],
        [f"set_{number}" for number in functions],
    )
    return next(names for names in candidates if all(names) and len(set(names)) == len(names))


def _degree_of_freedom(node: int, direction: int) -> str:
    return f"{node}{_direction(direction)}" if node else ""


def _direction(code: int | None) -> str:
    if not code or abs(code) not in _DIRECTIONS:
        return ""
    return f"{'+' if code > 0 else '-'}{_DIRECTIONS[abs(code)]}"


def _stated(label: str | None) -> str:
    return "" if not label or label.strip().upper() == "NONE" else label.strip()


def _restore_accents(label: str, data: bytes) -> str:
    """Look up a binary file's label that pyuff could not decode as UTF-8."""
    if "\ufffd" not in label:
        return label
    pattern = rb"[\x80-\xff]".join(re.escape(part.encode()) for part in label.split("\ufffd"))
    found = re.search(pattern, data)
    return found[0].decode("cp1252", "replace") if found else label
