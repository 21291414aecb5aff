"""The rows of delimited text, parsed by pandas and checked for faults that pandas accepts."""

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, VALUES, Kind
from bayesdyn.io.formats.guards import check_memory
from bayesdyn.io.formats.header import COMMENT
from bayesdyn.io.formats.table import Rows

SPACES = " "  # as a delimiter, any run of spaces and tabs
_CHUNK_BYTES = 2**18  # small enough for the cache, large enough to make the loop cheap
_BYTES_PER_LINE = 25  # allows for each line becoming a Python object
# Before 3.1, pandas' default parser can be off in the last digits, and its exact one is slow.
_IS_PANDAS_EXACT = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EXACT_BELOW_BYTES = 10**7  # in larger files, speed matters more than the last digit


@dataclass(frozen=True)
class Dialect:
    """How a table is written. `first_line` is the number of its first line of samples."""

    delimiter: str
    decimal: str
    kinds: list[Kind]
    first_line: int
    is_padded: bool  # spaces follow the delimiters; allowing for them slows pandas down


def split_line(line: str, delimiter: str) -> list[str]:
    """Return the stripped cells of a line."""
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell of enormous length
        cells = [line[:100]]
    return [cell.strip() for cell in cells]


def regular_rows(path: Path, dialect: Dialect) -> Rows | None:
    """Parse a file in place, which lets pandas use several cores; None if it is irregular."""
    skip = dialect.first_line - 1
    with path.open("rb") as file:
        total = _count_lines(file)
        if total is None:
            return None
        columns = _parse(path, file.tell(), dialect, header=None, skiprows=skip)
        if len(columns) != len(dialect.kinds) or len(columns[0]) != total - skip:
            return None
        # Words among the numbers may be comment lines.
        numbers = [c for c, kind in zip(columns, dialect.kinds, strict=True) if kind is Kind.NUMBER]
        if not numbers or any(column.dtype == object for column in numbers):
            return None
        if columns[0].dtype == object and {str(cell)[:1] for cell in columns[0]} & set("#%/`"):
            return None
        return _checked_rows(file, skip, columns, np.arange(skip + 1, total + 1), dialect)


def irregular_rows(data: bytes, dialect: Dialect) -> Rows:
    """Parse UTF-8 text with line feeds, passing over comments and naming the line of any fault."""
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise RecordError(f"The text turns binary at line {line}: it is cut short or damaged.")
    check_memory(len(data) + _BYTES_PER_LINE * data.count(b"\n"))
    rows = data.removesuffix(b"\n").split(b"\n")[dialect.first_line - 1 :]
    is_comment = re.compile(COMMENT.encode()).match
    kept = np.flatnonzero([not is_comment(row) for row in rows])
    rows, lines = [rows[i] for i in kept.tolist()], kept + dialect.first_line
    # A spare column takes trailing separators, and shows up rows that are too long.
    width = len(dialect.kinds)
    header = dialect.delimiter.join(f"c{i}" for i in range(width + 1)).encode()
    body = b"\n".join([header, *rows, b""])
    columns = _parse(io.BytesIO(body), len(body), replace(dialect, is_padded=True), header=0)
    if not columns or len(columns[0]) != len(lines):
        raise _first_ragged_row(rows, lines, dialect)
    if (filled := ~pd.isna(columns.pop())).any():
        raise _wrong_width(lines[np.argmax(filled)], width + 1, width)
    return _checked_rows(io.BytesIO(body), 1, columns, lines, dialect)


def _count_lines(file: IO[bytes]) -> int | None:
    """Return the number of lines, or None if there is a zero byte, where pandas ends a cell."""
    count, last = 0, b"\n"
    while chunk := file.read(_CHUNK_BYTES):
        if b"\0" in chunk:
            return None
        count += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
        last = chunk[-1:]
    return count + (last != b"\n")


def _lines_at(file: IO[bytes], indices: np.ndarray) -> Iterator[bytes]:
    """Yield the lines with these ascending indices."""
    file.seek(0)
    passed = 0
    while indices.size and (chunk := file.read(_CHUNK_BYTES) + file.readline()):
        is_end = np.frombuffer(chunk, np.uint8) == ord("\n")
        count = int(np.count_nonzero(is_end)) + (not is_end[-1])
        here, indices = np.split(indices, [np.searchsorted(indices, passed + count)])
        if here.size:
            ends = np.r_[0, np.flatnonzero(is_end) + 1, len(chunk)]
            spans = zip(ends[here - passed].tolist(), ends[here - passed + 1].tolist(), strict=True)
            yield from (chunk[start:end] for start, end in spans)
        passed += count


def _parse(source: Any, size: int, dialect: Dialect, **options: Any) -> list[np.ndarray]:
    """Return the columns, or none if pandas cannot make a table of the text."""
    if dialect.decimal == dialect.delimiter:  # the numbers are quoted; `cells` will parse them
        options["dtype"] = object
    else:
        options["decimal"] = dialect.decimal
    if size < _EXACT_BELOW_BYTES and not _IS_PANDAS_EXACT:
        options["float_precision"] = "round_trip"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                source,
                sep=r"\s+" if dialect.delimiter == SPACES else dialect.delimiter,
                compression=None,
                encoding_errors="replace",  # a code page touches only names and notes
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=dialect.is_padded,
                keep_default_na=False,
                na_values=MISSING,
                **options,
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning):
        return []
    columns = [frame[name].to_numpy() for name in frame]
    for column in columns:
        with suppress(ValueError):  # nothing else holds the frame, so no copy is needed
            column.setflags(write=True)
    return columns


def _first_ragged_row(rows: list[bytes], lines: np.ndarray, dialect: Dialect) -> RecordError:
    width = len(dialect.kinds)
    for line, row in zip(lines, rows, strict=True):
        if row.count(b'"') % 2:
            return RecordError(f"A quotation mark at line {line} is not closed on that line.")
        if (count := len(split_line(row.decode(), dialect.delimiter))) > width + 1:
            return _wrong_width(line, count, width)
    return RecordError("The rows do not form a table. Give delimiter=... and decimal=....")


def _wrong_width(line: int, count: int, width: int) -> RecordError:
    cause = "The file may be cut short there" if count < width else "Two rows may have run together"
    return RecordError(
        f"The table has {width} columns, but line {line} has {count}. {cause}. "
        "If one series runs on from each line to the next, give layout='wrapped'. If the line "
        "comes before the table, give skip_rows=...; if it is faulty, correct or delete it."
    )


def _checked_rows(
    file: IO[bytes], skip: int, columns: list[np.ndarray], lines: np.ndarray, dialect: Dialect
) -> Rows:
    """Reject short rows, which pandas pads; drop blank lines; mark rows of empty cells."""
    width = max(i for i, kind in enumerate(dialect.kinds) if kind in VALUES) + 1
    empty, keep = np.zeros(len(lines), bool), np.ones(len(lines), bool)
    suspects = np.flatnonzero(pd.isna(columns[width - 1]))
    mark = dialect.delimiter.encode()
    for row, line in zip(suspects.tolist(), _lines_at(file, suspects + skip), strict=True):
        count = len(line.split()) if dialect.delimiter == SPACES else line.count(mark) + 1
        if not line.strip(b' \t\r\n"' + mark):
            empty[row] = True
            keep[row] = count >= width or width == 1
        elif count < width:
            raise _wrong_width(lines[row], count, width)
    return Rows(columns, lines, empty).only(keep)
