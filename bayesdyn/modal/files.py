"""The files of measured modes: netCDF, which keeps everything, CSV and universal files."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import RecordError
from bayesdyn.io.archives import GROUP, write_archive
from bayesdyn.io.atomic import replacing
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.modal.table import is_table, read_table, table_of
from bayesdyn.io.modal.universal import is_universal, read_universal, universal_text
from bayesdyn.reports.storage.fits import pack_findings, unpack_findings
from bayesdyn.reports.storage.values import pack, unpack

KIND = "modes"
LARGEST = 2**26  # bytes: a thousand modes at a thousand sensors


def write_modes(data: xr.Dataset, checks: Sequence[Finding], path: str | os.PathLike) -> None:
    """Write modes in the format that the path's suffix names."""
    suffix = Path(path).suffix.lower() if isinstance(path, str | os.PathLike) else ""
    if suffix not in (".csv", ".uff", ".unv"):
        document = {"modes": pack(data), "checks": pack_findings(checks)}
        write_archive(path, KIND, document, {"observed_data": data})
        return
    is_csv = suffix == ".csv"
    text = (
        table_of(data).to_csv(index=False, lineterminator="\n") if is_csv else universal_text(data)
    )
    with replacing(path) as temporary:
        # Excel takes text with no byte-order mark for the local code page.
        temporary.write_bytes(
            text.encode("utf-8-sig" if is_csv and not text.isascii() else "utf-8")
        )


def unpack_modes(document: Mapping[str, Any]) -> tuple[xr.Dataset, list[Finding]]:
    """Return the modes and the findings in an archive."""
    return unpack(document["modes"]), unpack_findings(document["checks"])


def holds_modes(path: str) -> bool:
    """Tell whether a file holds modes, and no recording."""
    if (text := _text(path)) is not None:
        has_functions = re.search(r"^ +-1 *\r?\n +58", text, re.MULTILINE)
        return not has_functions if is_universal(text) else is_table(text)
    with suppress(OSError, LookupError), h5py.File(Path(path).expanduser()) as file:
        return np.asarray(file[GROUP].attrs["kind"]).astype(str).item() == KIND
    return False


def modes_in_text(path: Any) -> xr.Dataset | None:
    """Read a CSV or universal file of modes; return None for anything else."""
    text = _text(path) or ""
    try:
        read = read_universal if is_universal(text) else read_table if is_table(text) else None
        return read(text).assign_attrs(source=Path(path).name) if read else None
    except RecordError as error:
        raise RecordError(f"{path}: {error}") from error.__cause__


def _text(path: Any) -> str | None:
    with suppress(RecordError, OSError, TypeError):
        file = Path(path).expanduser()
        if file.is_file() and file.stat().st_size < LARGEST and not h5py.is_hdf5(file):
            return decode_text(file.read_bytes(), None)
    return None
