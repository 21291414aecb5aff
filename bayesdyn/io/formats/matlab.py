"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import math
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.arrays import array_contents
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.guards import check_samples, reporting_damage

_HEADER_BYTES = 128  # fixed by the MAT-file format
_V5, _V73 = 0x0100, 0x0200  # the header's version field
_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")


def read_matlab(path: Path, options: Options) -> Contents:
    """Read the numeric variables of a MATLAB file; a struct's fields get dotted names."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
    if len(header) < _HEADER_BYTES:
        raise RecordError(f"The file is cut short at byte {len(header)}, inside its header.")
    order = "<" if header.endswith(b"IM") else ">"
    (version,) = struct.unpack_from(f"{order}H", header, 124)
    if version == _V73:
        return array_contents("MATLAB v7.3", hdf5_variables(path))
    if version != _V5:
        raise RecordError(
            f"The header at byte 124 states MAT-file version {version:#06x}, which is newer than "
            "v7.3 or damaged. Save it again with save(..., '-v7')."
        )
    _check_lengths(path, order)
    with reporting_damage("the MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)
        check_samples(_declared_samples(file))
        variables = scipy.io.loadmat(file, simplify_cells=True)
    return array_contents("MATLAB v5", {k: v for k, v in variables.items() if k[:2] != "__"})


def _declared_samples(file: Any) -> int:
    try:
        listed = scipy.io.whosmat(file)
    except TypeError:  # SciPy cannot list a file that holds a table or another object
        return 0
    return sum(math.prod(shape) for _, shape, kind in listed if kind != "sparse")


def _check_lengths(path: Path, order: str) -> None:
    size, position = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        while position < size:
            file.seek(position)
            _, length = struct.unpack(f"{order}II", file.read(8).ljust(8, b"\xff"))
            if position + 8 + length > size:
                raise RecordError(
                    f"The file is cut short at byte {size}, in the variable that starts at byte "
                    f"{position}. Copy or save it again."
                )
            position += 8 + length


def hdf5_variables(path: Path) -> dict[str, np.ndarray | None]:
    """Return the arrays of an HDF5 file by dotted name, with None for non-numeric ones."""
    with reporting_damage("the HDF5 data"), h5py.File(path, "r") as file:
        found = dict(_datasets(file, "", set()))
        check_samples(sum(item.size or 0 for item in found.values() if item is not None))
        return {name: None if item is None else _array(item) for name, item in found.items()}


def _array(dataset: h5py.Dataset) -> np.ndarray:
    return dataset[...].T if "MATLAB_class" in dataset.attrs else dataset[...]  # MATLAB transposes


def _datasets(group: h5py.Group, prefix: str, seen: set[Any]) -> Iterator[tuple[str, Any]]:
    seen.add(group.id)
    for key in group:
        # Links and external storage could bring in other files.
        if key.startswith("#") or not isinstance(group.get(key, getlink=True), h5py.HardLink):
            continue
        item = group[key]
        kind = item.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in item.attrs:
            if item.id not in seen:
                yield from _datasets(item, f"{prefix}{key}.", seen)
            continue
        is_numeric = (
            isinstance(item, h5py.Dataset)
            and kind.startswith(_NUMERIC_CLASSES)
            and item.dtype.kind in "biuf"
            and not (item.attrs.get("MATLAB_empty") or item.external or item.is_virtual)
        )
        yield prefix + key, item if is_numeric else None
