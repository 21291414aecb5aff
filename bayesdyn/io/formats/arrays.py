"""Files of named arrays (NumPy, JSON), and the rule that makes channels of such arrays."""

import json
import math
import re
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock, Contents, Options, listing
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.guards import check_channels, check_samples, reporting_damage
from bayesdyn.io.formats.labels import time_name

_STEP_NAME = re.compile(r"dt|ts|time_?step")
_RATE_NAME = re.compile(r"fs|sampl(e|ing)[_ ]?(rate|freq|frequency)")


def read_numpy(path: Path, options: Options) -> Contents:
    """Read an npz or npy file. Pickled objects are never loaded."""
    with reporting_damage("the NumPy file"):
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                file.seek(0)
                return array_contents("npy", {"column": _load_npy(file, "column", 0)})
        variables: dict[str, Any] = {}
        with zipfile.ZipFile(path) as archive:
            total = sum(member.file_size for member in archive.infolist()) // 8
            for member in archive.namelist():
                name = member.removesuffix(".npy")
                with reporting_damage(f"array {name!r}"), archive.open(member) as packed:
                    variables[name] = _load_npy(packed, name, total)
    return array_contents("npz", variables)


def _load_npy(file: IO[bytes], name: str, total: int) -> np.ndarray | None:
    major, _ = npy.read_magic(file)
    if major > 3:
        raise RecordError(f"Array {name!r} has npy version {major}; versions up to 3 can be read.")
    read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
    shape, _, dtype = read_header(file)
    check_samples(max(total, math.prod(shape)))
    file.seek(0)
    return None if dtype.hasobject else npy.read_array(file, allow_pickle=False)


def read_json(path: Path, options: Options) -> Contents:
    """Read a JSON object of arrays, or a list of rows."""
    try:
        tree = json.loads(decode_text(path.read_bytes(), options.encoding))
    except json.JSONDecodeError as error:
        raise RecordError(
            f"The JSON is cut short or invalid at line {error.lineno}, column {error.colno}: "
            f"{error.msg}."
        ) from None
    except RecursionError:
        raise RecordError("The JSON is nested too deeply to be a record.") from None
    if isinstance(tree, list) and tree and all(isinstance(row, dict) for row in tree):
        keys = dict.fromkeys(key for row in tree for key in row)
        check_channels(len(keys))
        tree = {key: [row.get(key) for row in tree] for key in keys}
    return array_contents("JSON", tree if isinstance(tree, dict) else {"column": tree})


def array_contents(format_name: str, variables: Mapping[str, Any]) -> Contents:
    """Make a channel of each vector and of each series in a matrix; scalars become attributes."""
    arrays, scalars, skipped = {}, {}, {}
    for name, array in _flatten(variables, ""):
        if array is None or array.dtype.kind not in "biufMm" or not array.size:
            skipped[name] = "text, complex, empty or an object"
        elif array.size == 1:
            if array.dtype.kind in "biuf":
                scalars[name] = float(array.item())
        elif array.squeeze().ndim > 2:
            skipped[name] = f"an array of shape {array.shape}"
        else:
            arrays[name] = array.squeeze()

    timed = {len(a) for name, a in arrays.items() if a.ndim == 1 and time_name(_base_name(name))[0]}
    clock = None if timed else _stated_clock(scalars)
    channels = []
    for name, array in arrays.items():
        if array.ndim == 1:
            channels.append(Channel(name, array, clock=clock))
            continue
        rows, columns = array.shape
        if rows == columns:
            skipped[name] = "a square matrix"
            continue
        along_rows = rows in timed or (columns not in timed and rows > columns)
        series = array.T if along_rows else array
        check_channels(len(series))
        channels += [Channel(f"{name}_{i}", s, clock=clock) for i, s in enumerate(series, 1)]
    return Contents(format_name, channels, dict(scalars), skipped, unnamed=len(arrays) == 1)


def _flatten(tree: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, np.ndarray | None]]:
    for key, value in tree.items():
        if isinstance(value, np.ndarray) and value.dtype.names:
            value = {field: value[field] for field in value.dtype.names}
        if isinstance(value, Mapping):
            yield from _flatten(value, f"{prefix}{key}.")
            continue
        try:
            array = np.asarray(value)
            if isinstance(value, list) and array.dtype == object:  # JSON's null is a gap
                array = array.astype(float)
        except (TypeError, ValueError, OverflowError):
            array = None
        yield f"{prefix}{key}", array


def _base_name(name: str) -> str:
    return name.rpartition(".")[2]


def _stated_clock(scalars: dict[str, float]) -> Clock | Channel | None:
    steps = {}
    for name, value in scalars.items():
        if 0 < value < math.inf and _STEP_NAME.fullmatch(_base_name(name).lower()):
            steps[name] = value
        elif 0 < value < math.inf and _RATE_NAME.fullmatch(_base_name(name).lower()):
            steps[name] = 1 / value
    if not steps:
        return None
    if max(steps.values()) > 1.001 * min(steps.values()):  # allows for a rounded step or rate
        stated = listing(f"{name} = {scalars[name]:g}" for name in steps)
        fault = f"The file states different steps: {stated}. Give time=False and dt=<seconds>."
        return Channel("time", np.empty(0), fault=fault)
    return Clock(next(iter(steps.values())))
