"""Which reader a file needs, detected from its content."""

import re
import zipfile
from collections.abc import Callable
from pathlib import Path

from bayesdyn.io.formats.arrays import read_json, read_numpy
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.decoding import marked_encoding
from bayesdyn.io.formats.delimited import read_delimited
from bayesdyn.io.formats.frames import read_parquet
from bayesdyn.io.formats.guards import reporting_damage
from bayesdyn.io.formats.layout import NoTableError
from bayesdyn.io.formats.lvm import read_lvm
from bayesdyn.io.formats.machines import read_catman, read_mts, read_octave
from bayesdyn.io.formats.matlab import is_matlab_4, read_matlab, read_matlab_4
from bayesdyn.io.formats.netcdf import read_hdf5, read_netcdf3
from bayesdyn.io.formats.seismic import is_sac, read_knet, read_miniseed, read_sac
from bayesdyn.io.formats.strong_motion.cosmos import read_cosmos
from bayesdyn.io.formats.strong_motion.csmip import is_csmip, read_csmip
from bayesdyn.io.formats.strong_motion.esm import read_esm
from bayesdyn.io.formats.strong_motion.geonet import read_geonet
from bayesdyn.io.formats.strong_motion.peer import is_peer, read_peer
from bayesdyn.io.formats.strong_motion.smc import read_smc
from bayesdyn.io.formats.tdms import read_tdms
from bayesdyn.io.formats.uff import read_uff
from bayesdyn.io.formats.wav import read_wav
from bayesdyn.io.formats.workbook import read_old_workbook, read_workbook

Reader = Callable[[Path, Options], Contents]

_SIGNATURES: dict[bytes, Reader] = {
    rb"MATLAB \d+\.\d+ MAT-file": read_matlab,
    rb"\x89HDF": read_hdf5,
    rb"CDF[\x01-\x08]": read_netcdf3,
    rb"TDSm": read_tdms,
    rb"\x93NUMPY": read_numpy,
    rb"\xd0\xcf\x11\xe0": read_old_workbook,
    rb"PAR1[\x00-\x1f]": read_parquet,
    rb"(?s)(RIF[FX]|RF64)....WAVE": read_wav,
    # A record's number, its quality, its codes, and a year from 1792 to 2303 in either byte order.
    rb"(?s)[\d \0]{6}[DRQM][ \0].{12}([\x07\x08].|.[\x07\x08])": read_miniseed,
    rb"\d{6}V 0(08|10|11)": read_miniseed,  # a whole SEED volume, with headers before its records
}
_UNREADABLE = {
    rb"\x1f\x8b|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!": "a compressed archive. Unpack it first",
    rb"TDSh": "the index of a TDMS file. Read the .tdms file beside it",
    rb"MS\x03": "miniSEED 3. Get the data as miniSEED 2, or as SAC",
    rb"%PDF-": "a PDF document. Get the data that it describes",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the data with: git lfs pull",
    rb"(?i)\s*<(!doctype|html|\?xml)": "a web page or XML. Download or export the data again",
    rb"(?i)\W*(\d )?response (and fourier amplitude )?spectr(a|um) +(\r?\n|\(|\S+ +chan)": (
        "a CSMIP V3, COSMOS or SMC file of response spectra. Use the accelerogram's file"
    ),
    rb".{0,30} OF UNCORRECTED ACCELEROGRAM DATA OF": (
        "a USC Volume 1 file, digitised from film. Get the corrected record in PEER's format"
    ),
}
_TEXT_SIGNATURES: dict[str, Reader] = {
    # A data set's mark and type; the look-ahead rules out a column of padded integers.
    r"\n*    -1\s+\d{2,4}([bB]| *\n)(?!(\s*-?\d+ *\n){3})(?=(?s:.*)[A-Za-z])": read_uff,
    r"(?s)(?=.*-12345\.)(([ \d.eE+-]{15}){5} *\n){14}([ \d-]{50} *\n){8}": read_sac,
    r"\s*LabVIEW Measurement": read_lvm,
    r'([ \t]*((//|```).*)?\n)*[ \t]*(\{\s*"|\[\s*[\[{]|\[\s*-?[\d.]+\s*,)': read_json,
}
# These are tables under a header, which `skip_rows` can pass over to read them as such.
_HEADERS: dict[str, Reader] = {
    r'[\s"]*MTS793\|': read_mts,
    r'[\s"]*HBM_CATMAN_DATAFILE': read_catman,
    r"(# Created by Octave.*\s+)?# name: .*\s+# type: ": read_octave,
    r"\s*Origin Time .*\s+Lat\.": read_knet,
    r"(?s)(?=.*\bNDATA:).*\bSAMPLING_INTERVAL_S:": read_esm,
    r"(?i).*\(format v\d\d\.\d\d with": read_cosmos,
    r"(?i)\s*(un)?corrected accelerogram.*\bGNS\b": read_geonet,
    r"\d ((UN)?CORRECTED ACCELEROGRAM|VELOCITY|DISPLACEMENT|UNKNOWN) *\n": read_smc,
}


def choose_reader(path: Path, options: Options) -> Reader | None:
    """Return the reader for a file, or None if it is a zip of other files."""
    with path.open("rb") as file:
        head = file.read(8192)  # covers the signatures and the text headers tested below
    if not head:
        raise NoTableError("The file is empty.")
    for signature, reader in _SIGNATURES.items():
        if re.match(signature, head):
            return reader
    for signature, advice in _UNREADABLE.items():
        if re.match(signature, head):
            raise NoTableError(f"This is {advice}.")
    if head.startswith(b"PK\x03\x04"):
        return _archive_reader(path)
    if is_matlab_4(head):
        return read_matlab_4
    if is_sac(head):
        return read_sac
    text = head.decode(marked_encoding(head) or "latin-1", "ignore").removeprefix("\ufeff")
    if len(re.findall(r"[\x00-\x08]", text[:64].rstrip("\0") or "\0\0")) > 1:
        raise NoTableError(
            "This is not text, nor a binary format that can be read (Excel, MATLAB, UFF 58b, TDMS, "
            "NumPy, netCDF, HDF5, Parquet, WAV, miniSEED, SAC, zip). Export it as CSV."
        )
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = re.sub("\xc2?\xa0", " ", text)  # a no-break space, in UTF-8 or in a code page
    for pattern, reader in (_TEXT_SIGNATURES | ({} if options.skip_rows else _HEADERS)).items():
        if re.match(pattern, text):
            return reader
    if is_peer(text):
        return read_peer
    return read_csmip if is_csmip(text) else read_delimited


def _archive_reader(path: Path) -> Reader | None:
    with reporting_damage("the workbook or zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members:
        return read_workbook
    if {"mimetype", "[Content_Types].xml"} & set(members):
        raise NoTableError("This is an office document, but not xlsx. Save it as xlsx or CSV.")
    return read_numpy if all(member.endswith(".npy") for member in members) else None
