"""NumPy's files and JSON."""

import json
import math
import zipfile
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.frames import frame_contents, json_frame
from bayesdyn.io.formats.guards import check_channels, check_samples, reporting_damage
from bayesdyn.io.formats.variables import array_contents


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
    """Read an object of arrays, a list of rows, a row on each line, or a table from pandas."""
    try:
        tree = _parse_json(decode_text(path.read_bytes(), options.encoding))
    except RecordError:
        raise
    except json.JSONDecodeError as error:
        raise RecordError(
            f"The JSON is cut short or invalid at line {error.lineno}, column {error.colno}: "
            f"{error.msg}."
        ) from None
    except (RecursionError, ValueError):
        raise RecordError(
            "The JSON is nested too deeply, or has too long a number, to be a record."
        ) from None
    if (frame := json_frame(tree)) is not None:
        return frame_contents("JSON", frame)
    if isinstance(tree, list) and tree and all(isinstance(row, dict) for row in tree):
        keys = dict.fromkeys(key for row in tree for key in row)
        check_channels(len(keys))
        check_samples(len(keys) * len(tree))
        tree = {key: [row.get(key) for row in tree] for key in keys}
    return array_contents("JSON", tree if isinstance(tree, dict) else {"column": tree})


def _parse_json(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            with suppress(json.JSONDecodeError):
                return [json.loads(line) for line in text.split("\n") if line.strip()]
        raise
