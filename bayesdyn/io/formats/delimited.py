"""Delimited text: the dialect is judged from the first lines, and pandas parses the rest."""

import csv
import io
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, Kind, decimal_mark, kind_of
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.decoding import as_utf8
from bayesdyn.io.formats.layout import COMMENT, SAMPLE_ROWS, Layout, find_layout
from bayesdyn.io.formats.limits import check_channels
from bayesdyn.io.formats.table import table_contents

SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_BYTES = 500_000
# pandas' exact parser is slower than its default, which can be off in the last digits.
_EXACT_BELOW_BYTES = 10**7


def read_delimited(path: Path, options: Options) -> Contents:
    """Read a table of delimited text."""
    data = as_utf8(path.read_bytes(), options.encoding).rstrip(b"\x1a")
    if (zero := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, zero) + 1
        raise RecordError(f"The text turns binary at line {line}: it is cut short or damaged.")
    offset = 0
    for _ in range(min(options.skip_rows, len(data))):
        offset = data.find(b"\n", offset) + 1 or len(data)
    head = _first_lines(data, offset)
    text = [line.decode() for line in head]
    delimiter = options.delimiter
    if hint := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', text[0], re.IGNORECASE):
        delimiter, text[0] = delimiter or hint[1], ""
    is_stated = delimiter is not None
    delimiter = delimiter or _find_delimiter(text, options.decimal)
    rows = [_split(line, delimiter) for line in text]
    layout = find_layout(rows, "line", options.skip_rows, spaced=delimiter == SPACES)
    if delimiter == "," and not is_stated and options.decimal is None:
        _check_comma_separates(text, layout, options.skip_rows)

    samples = rows[layout.start :]
    decimal = options.decimal or decimal_mark(
        (cell for row in samples for cell in row), point_is_usual=delimiter != ";"
    )
    offset += sum(len(line) + 1 for line in head[: layout.start])
    body, lines = _body(data, offset, options.skip_rows + layout.start + 1, delimiter, layout)
    del data
    columns = _parse(body, lines, delimiter, decimal, layout)
    columns, lines, empty = _check_rows(body, columns, lines, delimiter, layout)
    contents = table_contents(layout, columns, lines, empty, decimal, options, "line")
    contents.format = "delimited text"
    return contents


def _first_lines(data: bytes, offset: int) -> list[bytes]:
    end = data.find(b"\n", offset + _SAMPLE_BYTES)
    end = len(data) if end < 0 else end
    if end - offset > 2 * _SAMPLE_BYTES:
        raise RecordError(
            f"A line is longer than the limit of {_SAMPLE_BYTES:,} characters. "
            "If time runs along the rows, save the table transposed, one sample to a row."
        )
    return data[offset:end].split(b"\n", SAMPLE_ROWS)[:SAMPLE_ROWS]


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        line = line.replace("\t", " ").strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:  # a cell of enormous length
        cells = [line[:100]]
    return [cell.strip() for cell in cells]


def _find_delimiter(text: list[str], decimal: str | None) -> str:
    """Choose the delimiter that leaves the most digits inside numbers and timestamps."""
    lines = [line for line in text if re.search(r"\d", line) and not re.match(COMMENT, line)][-30:]

    def digits_explained(delimiter: str) -> int:
        rows = [_split(line, delimiter) for line in lines]
        check_channels(max(map(len, rows), default=0))
        return sum(
            sum(map(str.isdigit, cell))
            for row in rows
            if len(row) > 1 or delimiter == SPACES
            for cell in row
            if kind_of(cell) in (Kind.NUMBER, Kind.STAMP)
        )

    # Spaces yield more than they deserve, as they also find the numbers inside titles.
    scores = {
        delimiter: digits_explained(delimiter) * (0.7 if delimiter == SPACES else 1)
        for delimiter in _DELIMITERS
        if not (delimiter == decimal and all('"' not in line for line in lines))
    }
    return max(scores, key=scores.__getitem__)


def _check_comma_separates(text: list[str], layout: Layout, skipped: int) -> None:
    lines = [line.strip() for line in text[layout.start :] if line.strip()]
    one_number = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
    if not any(layout.names) and all(map(one_number.fullmatch, lines)):
        raise RecordError(
            f"At line {skipped + layout.start + 1}, {lines[0]!r} may be one number or two. "
            "Give decimal=',' for one, or delimiter=',' for two."
        )


def _body(
    data: bytes, offset: int, first_line: int, delimiter: str, layout: Layout
) -> tuple[bytes, np.ndarray]:
    """Return the samples under a header for pandas, and the number of each line in the file."""
    # A spare column takes trailing separators, and shows up rows that are too long.
    header = delimiter.join(f"c{i}" for i in range(len(layout.names) + 1)).encode()
    end = b"" if data.endswith(b"\n") else b"\n"
    body = b"".join((header, b"\n", memoryview(data)[offset:], end))
    lines = np.arange(body.count(b"\n") - 1) + first_line
    if any(body.find(mark, len(header)) >= 0 for mark in (b"#", b"%", b"/", b"`")):
        is_comment = re.compile(COMMENT.encode()).match
        rows = body.split(b"\n")[1:-1]
        keep = np.flatnonzero([not is_comment(row) for row in rows])
        body, lines = b"\n".join([header, *(rows[i] for i in keep), b""]), lines[keep]
    return body, lines


def _parse(
    body: bytes, lines: np.ndarray, delimiter: str, decimal: str, layout: Layout
) -> list[np.ndarray]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            warnings.simplefilter("error", pd.errors.ParserWarning)
            frame = pd.read_csv(
                io.BytesIO(body),
                sep=r"\s+" if delimiter == SPACES else delimiter,
                decimal="." if decimal == delimiter else decimal,
                dtype=object if decimal == delimiter else None,
                index_col=False,
                skip_blank_lines=False,
                skipinitialspace=True,
                keep_default_na=False,
                na_values=MISSING,
                float_precision="round_trip" if len(body) < _EXACT_BELOW_BYTES else None,
            )
    except (ValueError, OverflowError, pd.errors.ParserWarning):
        frame = None
    if frame is None or len(frame) != len(lines):
        raise _first_ragged_row(body, lines, delimiter, len(layout.names))
    return [frame[name].to_numpy() for name in frame]


def _first_ragged_row(body: bytes, lines: np.ndarray, delimiter: str, width: int) -> RecordError:
    for line, row in zip(lines, body.split(b"\n")[1:], strict=False):
        if row.count(b'"') % 2:
            return RecordError(f"A quotation mark at line {line} is not closed on that line.")
        if (count := len(_split(row.decode(), delimiter))) > width + 1:
            return _wrong_width(line, count, width)
    return RecordError("The rows do not form a table. Give delimiter=... and decimal=....")


def _wrong_width(line: int, count: int, width: int) -> RecordError:
    cause = "The file may be cut short there" if count < width else "Two rows may have run together"
    return RecordError(
        f"The table has {width} columns, but line {line} has {count}. {cause}. "
        "Mend or delete that line; if it comes before the table, give skip_rows=...."
    )


def _check_rows(
    body: bytes, columns: list[np.ndarray], lines: np.ndarray, delimiter: str, layout: Layout
) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
    """Refuse rows of the wrong width, which pandas pads; drop blank lines; mark empty rows."""
    *columns, spare = columns
    if (filled := ~pd.isna(spare)).any():
        raise _wrong_width(lines[np.argmax(filled)], len(columns) + 1, len(columns))
    width = max(i for i, kind in enumerate(layout.kinds) if kind in (Kind.NUMBER, Kind.STAMP)) + 1
    empty, keep = np.zeros(len(lines), bool), np.ones(len(lines), bool)
    last = columns[width - 1]
    suspects = np.flatnonzero(pd.isna(last))
    if not suspects.size:
        return columns, lines, empty
    ends = np.flatnonzero(np.frombuffer(body, np.uint8) == ord("\n"))
    mark, filler = delimiter.encode(), f' \t"{delimiter}'.encode()
    for row, start, end in zip(
        suspects.tolist(), ends[suspects].tolist(), ends[suspects + 1].tolist(), strict=True
    ):
        line = body[start + 1 : end]
        count = len(line.split()) if delimiter == SPACES else line.count(mark) + 1
        if not line.strip(filler):
            empty[row] = True
            keep[row] = count >= width or width == 1
        elif count < width:
            raise _wrong_width(lines[row], count, width)
    if keep.all():
        return columns, lines, empty
    return [column[keep] for column in columns], lines[keep], empty[keep]
