"""MATLAB files: v4 to v7 through SciPy, and v7.3, which is HDF5, through h5py."""

import math
import re
import struct
import warnings
from pathlib import Path
from typing import Any

import scipy.io

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.guards import check_samples, reporting_damage
from bayesdyn.io.formats.hdf5 import hdf5_variables
from bayesdyn.io.formats.variables import array_contents

_HEADER_BYTES = 128  # fixed by the MAT-file format
_V5, _V73 = 0x0100, 0x0200  # the header's version field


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
    return _read_variables(path, "MATLAB v5")


def is_matlab_4(head: bytes) -> bool:
    """Whether a file starts with a v4 matrix's type, shape and name; there is no signature."""
    for order, machine in (("<", "0"), (">", "1")):
        kind, *shape, is_complex, length = struct.unpack_from(f"{order}5i", head.ljust(20))
        is_type = re.fullmatch(f"{machine}0[0-5][0-2]", f"{kind:04}")
        is_named = re.fullmatch(rb"[ -~]+\0", head[20 : 20 + max(length, 0)])
        if is_type and is_named and min(shape) >= 0 and is_complex in (0, 1):
            return True
    return False


def read_matlab_4(path: Path, options: Options) -> Contents:
    """Read the matrices of a v4 file, which many analysers still write."""
    return _read_variables(path, "MATLAB v4")


def _read_variables(path: Path, format_name: str) -> Contents:
    with reporting_damage("the MATLAB file"), path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.io.matlab.MatReadWarning)
        check_samples(_declared_samples(file))
        variables = scipy.io.loadmat(file, simplify_cells=True)
    return array_contents(format_name, {k: v for k, v in variables.items() if k[:2] != "__"})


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
