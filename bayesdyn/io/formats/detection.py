"""Which reader a file needs, detected from its content."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.arrays import read_json, read_numpy
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.decoding import marked_encoding
from bayesdyn.io.formats.delimited import read_delimited
from bayesdyn.io.formats.guards import reporting_damage
from bayesdyn.io.formats.lvm import read_lvm
from bayesdyn.io.formats.matlab import read_matlab
from bayesdyn.io.formats.netcdf import read_hdf5, read_netcdf3
from bayesdyn.io.formats.strong_motion import is_csmip, is_peer, read_csmip, read_peer
from bayesdyn.io.formats.tdms import read_tdms
from bayesdyn.io.formats.uff import read_uff
from bayesdyn.io.formats.workbook import read_workbook

Reader = Callable[[Path, Options], Contents]

_SIGNATURES: dict[bytes, Reader] = {
    rb"MATLAB \d+\.\d+ MAT-file": read_matlab,
    rb"\x89HDF": read_hdf5,
    rb"CDF[\x01-\x08]": read_netcdf3,
    rb"TDSm": read_tdms,
    rb"\x93NUMPY": read_numpy,
}
_UNREADABLE = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "a compressed archive. Unpack it first",
    rb"TDSh": "the index of a TDMS file. Read the .tdms file beside it",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download or export the data again",
}


def choose_reader(path: Path) -> Reader:
    """Return the reader for a file."""
    with path.open("rb") as file:
        head = file.read(4096)  # covers the signatures and the text headers tested below
    if not head:
        raise RecordError("The file is empty.")
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, head):
            return reader
    for signature, advice in _UNREADABLE.items():
        if re.match(signature, head):
            raise RecordError(f"This is {advice}.")
    if head.startswith(b"PK\x03\x04"):
        return _archive_reader(path)
    text = head.decode(marked_encoding(head) or "latin-1", "ignore").removeprefix("\ufeff")
    if len(re.findall(r"[\x00-\x08]", text[:64].rstrip("\0") or "\0\0")) > 1:
        raise RecordError(
            "This is not text, nor a binary format that can be read (xlsx, MATLAB v5 to v7.3, "
            "UFF 58b, TDMS, NumPy, netCDF, HDF5). Export it as CSV."
        )
    # A data set's mark and type; the look-ahead rules out a column of padded integers.
    if re.match(r"[\r\n]*    -1\s+\d{2,4}(b| *[\r\n])(?!(\s*-?\d+ *[\r\n]){3})", text):
        return read_uff
    if text.lstrip().startswith("LabVIEW Measurement"):
        return read_lvm
    if re.match(r'(\s*(//|```).*\n)*\s*(\{\s*"|\[\s*[\[{]|\[\s*-?[\d.]+\s*,)', text):
        return read_json
    if is_peer(text):
        return read_peer
    return read_csmip if is_csmip(text) else read_delimited


def _archive_reader(path: Path) -> Reader:
    with reporting_damage("the workbook or npz archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return read_workbook
    if all(member.endswith(".npy") for member in members):
        return read_numpy
    raise RecordError(
        "This zip archive is neither an xlsx workbook nor an npz file. "
        "Unpack it, or save the sheet as xlsx or CSV."
    )
