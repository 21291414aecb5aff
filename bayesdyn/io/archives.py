"""The netCDF container of saved fits and stream checkpoints.

The group ``bayesdyn`` holds a JSON document, and one flat variable for each type of number. An
array in the document is a slice of one of those or, since version 3, blocks of compressed bytes. So
no name of the user's has to be a valid netCDF name, and nothing needs pickle. Other groups are for
other programs, and are never read back.
"""

import json
import math
import os
import re
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from bayesdyn import __version__
from bayesdyn.errors import BayesdynError, RecordError
from bayesdyn.io.atomic import buffering
from bayesdyn.io.compression import compress, decompress, is_compressible
from bayesdyn.io.formats.guards import check_memory
from bayesdyn.limits import free_memory

VERSION = 3  # of the file format; a file with a later one is rejected
GROUP = "bayesdyn"
_NETCDF_FILTERS = {"compression": "gzip", "shuffle": True}  # every netCDF-4 reader has these
_FILTER_FROM = 4096  # numbers; with fewer, the index of the chunks takes what the filters save
# "/" and control characters are illegal in netCDF names; "%" is the escape itself.
_ILLEGAL = re.compile(r"[/%\x00-\x1f\x7f\ud800-\udfff]|^\.$|^(?=(chain|draw|record)$).")


def write_archive(
    path: str | os.PathLike,
    kind: str,
    document: Mapping[str, Any],
    groups: Mapping[str, xr.Dataset] | None = None,
) -> None:
    """Write a document of dicts, lists, text, numbers and numeric arrays, atomically."""
    stores: dict[str, list[np.ndarray]] = defaultdict(list)
    lengths: dict[str, int] = defaultdict(int)

    def encode(value: Any) -> Any:
        if isinstance(value, dict):
            # Pairs keep a user's key from ever being taken for the mark of an array.
            return {"table": [[key, encode(item)] for key, item in value.items()]}
        if isinstance(value, list):
            return [encode(item) for item in value]
        if not isinstance(value, np.ndarray):
            return value
        value = value.astype(value.dtype.newbyteorder("="), copy=False)
        if is_compressible(value):
            blocks = encode(compress(value))
            return {"compressed": value.dtype.name, "shape": value.shape, "blocks": blocks}
        flat = np.ascontiguousarray(value).reshape(-1)
        store = "uint8" if flat.dtype == bool else flat.dtype.name
        stores[store].append(flat.view(store))
        lengths[store] += flat.size
        start, check = lengths[store] - flat.size, zlib.crc32(flat.data)
        return {"array": flat.dtype.name, "start": start, "shape": value.shape, "crc32": check}

    with buffering(path) as buffer, h5netcdf.File(buffer, "w") as file:
        text = json.dumps(encode(dict(document))).encode()
        group = file.create_group(GROUP)
        group.attrs.update(kind=kind, format_version=VERSION, written_by=__version__)
        group.attrs["document_crc32"] = zlib.crc32(text)
        for name, parts in {"document": [np.frombuffer(text, np.uint8)], **stores}.items():
            _write_flat(group, name, parts)
        for name, data in (groups or {}).items():
            _write_group(file.create_group(escaped(name)), data)


@contextmanager
def reading_archive(path: str | os.PathLike) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield an archive's kind and document. Errors in the block are reported as damage to it."""
    if not isinstance(path, str | os.PathLike):
        raise RecordError(f"load takes a file's path, not {type(path).__name__}.")
    try:
        yield _read(Path(path).expanduser())
    except BayesdynError as error:
        raise type(error)(f"{path}: {error}") from error.__cause__
    except (OSError, LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise RecordError(
            f"{path}: The file is cut short or damaged ({type(error).__name__}: {error}). "
            "Copy it again, or restore an earlier one."
        ) from error


def escaped(name: object) -> str:
    """Return a name that netCDF and ArviZ take, with other characters written as in a URL."""
    return _ILLEGAL.sub(
        lambda found: "%" + found[0].encode(errors="surrogatepass").hex("%").upper(), str(name)
    )


def _require_room(size: int) -> None:
    """Run out of memory before HDF5 does, since it would not survive that."""
    if 2 * size > free_memory():  # for the file in memory, and a working copy
        raise MemoryError


def _write_flat(group: Any, name: str, parts: list[np.ndarray]) -> None:
    _require_room(sum(part.nbytes for part in parts))
    group.dimensions[f"{name}_index"] = max(1, sum(part.size for part in parts))
    variable, start = group.create_variable(name, (f"{name}_index",), parts[0].dtype), 0
    for part in parts:
        if part.size:
            variable[start : start + part.size] = part
        start += part.size


def _write_group(group: Any, data: xr.Dataset) -> None:
    def named(name: object) -> str:
        is_reserved = name in ("chain", "draw", "record") and name in data.dims
        return str(name) if is_reserved else escaped(name)

    _require_room(data.nbytes)
    group.dimensions = {named(dimension): size for dimension, size in data.sizes.items()}
    for name, variable in data.variables.items():
        values, dimensions = variable.values, tuple(map(named, variable.dims))
        if values.dtype.kind not in "biuf":
            texts = [escaped(item) if "\0" in str(item) else str(item) for item in values.flat]
            values = np.array(texts, h5py.string_dtype()).reshape(values.shape)
        is_bool = values.dtype == bool
        values = values.astype("i1") if is_bool else values
        is_long = values.dtype.kind in "if" and values.size > _FILTER_FROM
        filters = _NETCDF_FILTERS if is_long else {}
        written = group.create_variable(
            named(name), dimensions, values.dtype, data=values, **filters
        )
        if is_bool:
            written.attrs["dtype"] = "bool"  # xarray's convention, since netCDF has no bool


def _read(file: Path) -> tuple[str, dict[str, Any]]:
    if not file.is_file():
        raise RecordError("This is not a file." if file.exists() else "There is no such file.")
    wrong_format = RecordError(
        "This is not a saved fit or stream. Use bd.read for a record, or bd.read_model for a model."
    )
    with file.open("rb") as raw:
        if raw.read(4) != b"\x89HDF":
            raise wrong_format
        with h5py.File(raw) as opened:
            if GROUP not in opened:
                raise wrong_format
            group = opened[GROUP]
            if (version := _attribute(group, "format_version")) > VERSION:
                raise RecordError(
                    f"Its format_version is {version}, from bayesdyn "
                    f"{_attribute(group, 'written_by')}, and this bayesdyn reads up to {VERSION}. "
                    "Upgrade bayesdyn."
                )
            text = _slice(group, "document", 0, group["document"].size)
            _verify(text, _attribute(group, "document_crc32"), "document")
            return _attribute(group, "kind"), _decode(json.loads(text.tobytes()), group, "")


def _attribute(group: h5py.Group, name: str) -> Any:
    value = np.asarray(group.attrs[name]).item()
    return value.decode() if isinstance(value, bytes) else value


def _slice(group: h5py.Group, store: str, start: int, count: int) -> np.ndarray:
    variable = group[store]
    if variable.external or variable.is_virtual:
        raise ValueError(f"{store} lies in another file")
    check_memory(count * variable.dtype.itemsize // 4)  # needs less room than parsing a record
    return variable[start : start + count]


def _verify(flat: np.ndarray, expected: int, place: str) -> None:
    if zlib.crc32(flat.data) != expected:
        raise ValueError(f"the checksum of {place.lstrip('.')} is wrong")


def _decode(value: Any, group: h5py.Group, place: str) -> Any:
    if isinstance(value, list):
        return [_decode(item, group, place) for item in value]
    if not isinstance(value, dict):
        return value
    if "table" in value:
        return {key: _decode(item, group, f"{place}.{key}") for key, item in value["table"]}
    if "compressed" in value:
        check_memory(2 * math.prod(value["shape"]))  # as for an array that is not compressed
        blocks = _decode(value["blocks"], group, place)
        return decompress(blocks, value["compressed"], value["shape"])
    kind, shape = value["array"], value["shape"]
    flat = _slice(group, "uint8" if kind == "bool" else kind, value["start"], math.prod(shape))
    _verify(flat, value["crc32"], place)
    return flat.astype(kind, copy=False).reshape(shape)
