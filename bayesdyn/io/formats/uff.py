"""Universal File Format data sets 58 and 58b, through pyuff."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options
from bayesdyn.io.formats.decoding import decode_text, marked_encoding
from bayesdyn.io.formats.guards import optional_library, reporting_damage
from bayesdyn.io.formats.labels import seconds_in
from bayesdyn.io.formats.sampling import unrounded_step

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
        data = decode_text(data, options.encoding).encode()
    functions = _functions(data)
    channels, skipped = [], {}
    for (number, function), name in zip(functions.items(), _names(functions), strict=True):
        name = _restore_accents(name, data)
        if other := _other_than_time_history(function):
            skipped[name] = other
            continue
        units = _restore_accents(_stated(function["ordinate_axis_units_lab"]), data)
        channel = Channel(name, function["data"], units or None, _clock(function))
        if len(channel.values) != function["num_pts"]:
            channel.fault = (
                f"The header of data set {number} promises {function['num_pts']} values, "
                f"but there are {len(channel.values)}. Export the file again."
            )
        channels.append(channel)
    return Contents("UFF 58", channels, skipped=skipped)


def _functions(data: bytes) -> dict[int, dict[str, Any]]:
    """Return the data sets of type 58 by their position in the file."""
    pyuff = optional_library("pyuff", "a universal file")
    data = data.rstrip(b" \t\r\n\x1a") + b"\n"
    # pyuff passes over a data set that is never closed.
    marks = len(re.findall(rb"    -1(?= {74}|[\r\n])", data))
    if marks % 2 or not data.endswith(b"    -1\n"):
        raise RecordError(
            f"The file is cut short: data set {marks // 2 + 1} is not closed. Copy it again."
        )
    functions = {}
    # pyuff reads only from a path, and only UTF-8.
    with TemporaryDirectory() as folder:
        copy = Path(folder, "copy.uff")
        copy.write_bytes(data)
        file = pyuff.UFF(str(copy))
        # Newer releases of pyuff rename these two methods.
        types = (getattr(file, "get_dataset_types", None) or file.get_set_types)()
        read_set = getattr(file, "read_datasets", None) or file.read_sets
        for index in np.flatnonzero(np.equal(types, 58)).tolist():
            with reporting_damage(f"data set {index + 1}"):
                functions[index + 1] = read_set(index)
    if not functions:
        raise RecordError("The universal file has no data set of type 58, so no time history.")
    return functions


def _other_than_time_history(function: dict[str, Any]) -> str | None:
    kind, axis = function["func_type"], _stated(function["abscissa_axis_units_lab"])
    if kind not in (_TIME_RESPONSE, _GENERAL):
        return _FUNCTIONS.get(kind, f"a function of type {kind}")
    if function["abscissa_spec_data_type"] not in _TIME_AXES or (axis and not seconds_in(axis)):
        return f"a function of {axis or 'another axis'}"
    return "complex" if np.iscomplexobj(function["data"]) else None


def _clock(function: dict[str, Any]) -> Clock | Channel:
    unit = _stated(function["abscissa_axis_units_lab"]) or "s"
    if not function["abscissa_spacing"]:
        return Channel("abscissa", function["x"], unit)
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
    axis = _DIRECTIONS.get(abs(direction))
    suffix = f"{'+' if direction > 0 else '-'}{axis}" if axis else ""
    return f"{node}{suffix}" if node else ""


def _stated(label: str | None) -> str:
    return "" if label is None or label.strip().upper() == "NONE" else label.strip()


def _restore_accents(label: str, data: bytes) -> str:
    """Look up a binary file's label that pyuff could not decode as UTF-8."""
    if "\ufffd" not in label:
        return label
    pattern = rb"[\x80-\xff]".join(re.escape(part.encode()) for part in label.split("\ufffd"))
    found = re.search(pattern, data)
    return found[0].decode("cp1252", "replace") if found else label
