"""The tree of an HDF5 file, which may be MATLAB's v7.3, through h5py."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from bayesdyn.io.formats.guards import check_samples, reporting_damage
from bayesdyn.io.formats.stated_steps import stated_clock
from bayesdyn.io.formats.structs import UNITS, Signal, text_in

_NUMERIC_CLASSES = ("double", "single", "logical", "int", "uint")
_LONGEST_LIST = 1000  # characters in a label, or structs in an array; more is not a description


def hdf5_variables(path: Path) -> dict[str, Any]:
    """Return the groups as dicts, and the data sets with what their attributes state."""
    with reporting_damage("the HDF5 data"), h5py.File(path, "r") as file:
        return _Walk(file).group(file)


def plain_attributes(attributes: Any) -> dict[str, float | str]:
    """Return the attributes that are one number or one text."""
    found: dict[str, float | str] = {}
    for key in attributes:
        try:
            value = np.asarray(attributes[key]).item()
        except (OSError, TypeError, ValueError):  # several values, or a type that h5py lacks
            continue
        if isinstance(value, bytes | str):
            found[key] = value.decode(errors="replace") if isinstance(value, bytes) else value
        elif isinstance(value, int | float):
            found[key] = float(value)
    return found


class _Walk:
    """Reads each object of a file once, while the arrays fit in memory."""

    def __init__(self, file: h5py.File) -> None:
        self.file, self.seen, self.samples = file, set[Any](), 0

    def group(self, group: h5py.Group) -> Any:
        self.seen.add(group.id)
        # Links and external storage could bring in other files.
        keys = [key for key in group if isinstance(group.get(key, getlink=True), h5py.HardLink)]
        fields = {key: self.item(group[key]) for key in keys if not key.startswith("#")}
        if "MATLAB_class" not in group.attrs:
            stated = plain_attributes(group.attrs).items()
            return {
                k: v for k, v in stated if isinstance(v, float) or stated_clock({k: v})
            } | fields
        # In an array of structs, each field is a list of references with no class of its own.
        if fields and all(
            isinstance(v, list) and "MATLAB_class" not in group[k].attrs for k, v in fields.items()
        ):
            return [
                dict(zip(fields, row, strict=True)) for row in zip(*fields.values(), strict=True)
            ]
        return fields

    def item(self, item: Any) -> Any:
        attributes = plain_attributes(item.attrs)
        if isinstance(item, h5py.Group) and "MATLAB_sparse" not in attributes:
            return {} if item.id in self.seen else self.group(item)
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return None
        kind, size = str(attributes.get("MATLAB_class", "")), item.size or 0
        if attributes.get("MATLAB_empty"):
            return "" if kind == "char" else None
        if kind == "char" and size <= _LONGEST_LIST:
            return "".join(map(chr, item[...].ravel()))
        if h5py.check_ref_dtype(item.dtype) and size <= _LONGEST_LIST and item.id not in self.seen:
            self.seen.add(item.id)
            parts = [self.item(self.file[reference]) for reference in item[...].ravel()]
            # A cell array serves only as a list of labels.
            return parts if not kind or all(isinstance(part, str) for part in parts) else None
        is_table = not kind and item.dtype.names and not item.dtype.hasobject
        is_numeric = item.dtype.kind in "biuf" and (kind or "double").startswith(_NUMERIC_CLASSES)
        if not (is_table or is_numeric):
            return None
        self.samples += size * len(item.dtype.names or [None])
        check_samples(self.samples)
        if kind or is_table:
            return item[...].T  # MATLAB transposes
        return Signal(item[...], text_in(attributes, UNITS), stated_clock(attributes))
