"""Delimited text, whose dialect is detected from its first lines."""

import re
from collections import Counter
from pathlib import Path

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.blocks import samples_only
from bayesdyn.io.formats.cells import VALUES, Kind, decimal_mark, kind_of, separated
from bayesdyn.io.formats.contents import Contents, Options
from bayesdyn.io.formats.decoding import decode_text, marked_encoding
from bayesdyn.io.formats.grids import grid_contents
from bayesdyn.io.formats.guards import STRING_OVERHEAD, TRANSPOSED, check_channels, check_memory
from bayesdyn.io.formats.header import COMMENT
from bayesdyn.io.formats.layout import SAMPLE_ROWS, Layout, find_layout
from bayesdyn.io.formats.stated_steps import preamble_clock
from bayesdyn.io.formats.table import Rows, table_contents
from bayesdyn.io.formats.text_rows import SPACES, Dialect, irregular_rows, regular_rows, split_line
from bayesdyn.io.formats.timestamps import origin_attribute

_FORMAT = "delimited text"
_REARRANGED = ("rows", "wrapped")  # the layouts that are read cell by cell
_DELIMITERS = ("\t", ";", "|", ",", SPACES)
_SAMPLE_BYTES = 10**6  # read to detect the dialect; more would allow longer lines, but cost time
_VOTING_LINES = 30  # the last of those read, which are the least likely to be header
_VOTING_CELLS = 200  # of a line, which in a transposed table may have millions
# A preamble's line such as Movella's "StartTime: ,2025-04-11_11:49:50_000".
_START_TIME = re.compile(
    r"(?im)^\W*start[ _]?time\W+(\d{4}-\d\d-\d\d)[T_ ](\d\d:\d\d:\d\d)"
    r"(?:[._](\d+))?([-+]\d\d:\d\d)?"
)


def read_delimited(path: Path, options: Options) -> Contents:
    """Read a table of delimited text."""
    head = None if options.layout in _REARRANGED else _plain_head(path, options)
    if head is None:
        return text_contents(whole_text(path, options), options)
    lines = _first_lines(head, options.skip_rows)
    layout, dialect = _detect_dialect(lines, options)
    if Kind.TIMESTAMP in layout.kinds or Kind.TEXT in layout.kinds:
        check_memory(STRING_OVERHEAD * path.stat().st_size)
    if (rows := regular_rows(path, dialect)) is None:
        return text_contents(whole_text(path, options), options)
    return _contents(lines, layout, dialect, rows, options)


def text_contents(text: str, options: Options) -> Contents:
    """Read a table from text that has comments, a header that repeats, or another layout."""
    if options.layout in _REARRANGED:
        return grid_contents(_FORMAT, _cells(text, options), options, "line")
    lines = _first_lines(text, options.skip_rows)
    layout, dialect = _detect_dialect(lines, options)
    if Kind.TIMESTAMP in layout.kinds or Kind.TEXT in layout.kinds:
        check_memory(STRING_OVERHEAD * len(text))
    header = [] if layout.names_row is None else lines[layout.names_row : layout.start]
    text, restarts = samples_only(text, header, dialect, options.sheet)
    contents = _contents(lines, layout, dialect, irregular_rows(text.encode(), dialect), options)
    contents.restarts = restarts
    return contents


def _contents(
    lines: list[str], layout: Layout, dialect: Dialect, rows: Rows, options: Options
) -> Contents:
    contents = table_contents(_FORMAT, layout, rows, dialect.decimal, options, "line")
    contents.clock = preamble_clock(lines[: layout.start])
    if began := _START_TIME.search("\n".join(lines[: layout.start])):
        day, clock, fraction, zone = began.groups("")
        contents.attrs |= origin_attribute(f"{day}T{clock}.{fraction or 0}{zone}")
    return contents


def _cells(text: str, options: Options) -> list[list[str]]:
    check_memory(STRING_OVERHEAD * len(text))
    lines = [separated(line) for line in text.split("\n")[options.skip_rows :]]
    delimiter = options.delimiter or find_delimiter(lines, options.decimal)
    return [split_line(line, delimiter) for line in lines]


def whole_text(path: Path, options: Options) -> str:
    """Return a text file, without the mark that DOS puts at its end."""
    return decode_text(path.read_bytes(), options.encoding).rstrip("\x1a")


def _plain_head(path: Path, options: Options) -> str | None:
    """Return the first lines, if they are in a form that pandas can read from the file itself."""
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES) + file.readline(_SAMPLE_BYTES)
    not_utf8 = (marked_encoding(head) or "utf-8") != "utf-8"
    if not_utf8 or options.encoding or b"\r" in head.replace(b"\r\n", b""):
        return None
    # A line cut at the limit may end inside a character.
    text = decode_text(head[: head.rfind(b"\n") + 1] if len(head) > _SAMPLE_BYTES else head)
    return text.rstrip("\x1a") if text.count("\n") > 2 * options.skip_rows else None


def _first_lines(text: str, skip: int) -> list[str]:
    start = 0
    for _ in range(min(skip, len(text))):
        start = text.find("\n", start) + 1 or len(text)
    lines = text[start : start + _SAMPLE_BYTES].split("\n", SAMPLE_ROWS)
    if len(lines) > SAMPLE_ROWS or len(text) > start + _SAMPLE_BYTES:
        lines.pop()  # the rest of the file, or part of a line
    if not lines:
        raise RecordError(
            f"Line {skip + 1} is longer than the limit of {_SAMPLE_BYTES:,} characters. "
            + TRANSPOSED
        )
    return [line.replace("\0", "") for line in lines]


def _detect_dialect(lines: list[str], options: Options) -> tuple[Layout, Dialect]:
    stated = options.delimiter
    if hint := re.fullmatch(r'"?sep=(.)"?[,;\t ]*', lines[0], re.IGNORECASE):
        stated, lines[0] = stated or hint[1], ""
    delimiter = stated or find_delimiter(lines, options.decimal)
    rows = [split_line(line, delimiter) for line in lines]
    check_channels(max(map(len, rows)))
    if delimiter == SPACES:
        _rejoin_names(lines, rows)
    layout = find_layout(
        rows, "line", options.skip_rows, delimiter == SPACES, options.layout is not None
    )
    if delimiter == "," and stated is None and options.decimal is None:
        _check_comma_separates(lines, layout, options.skip_rows)
    cells = (cell for row in rows[layout.start :] for cell in row)
    decimal = options.decimal or decimal_mark(cells, point_is_usual=delimiter != ";")
    is_padded = any(f"{delimiter} " in line for line in lines[layout.start :])
    first_line = options.skip_rows + layout.start + 1
    return layout, Dialect(delimiter, decimal, layout.kinds, first_line, is_padded)


def _rejoin_names(lines: list[str], rows: list[list[str]]) -> None:
    """In a table aligned with spaces, let a name hold single spaces if each column then has one."""
    width = Counter(len(row) for row in rows if row).most_common(1)
    for index, (line, row) in enumerate(zip(lines, rows, strict=True)):
        names = re.split(r"\s{2,}|\t", line.strip())
        if row and 1 < len(names) == width[0][0] < len(row) and kind_of(row[0]) is Kind.TEXT:
            rows[index] = names


def find_delimiter(text: list[str], decimal: str | None) -> str:
    """Let each line vote for the delimiter that leaves most of its digits inside values."""
    lines = [line for line in text if re.search(r"\d", line) and not re.match(COMMENT, line)]
    votes = dict.fromkeys(_DELIMITERS, 0)
    for line in lines[-_VOTING_LINES:]:
        # A comma can be both decimal mark and delimiter only if the numbers are quoted.
        possible = [mark for mark in _DELIMITERS if mark != decimal or '"' in line]
        digits = {mark: _digits_in_values(line, mark) for mark in possible}
        best = max(digits, key=digits.__getitem__)
        votes[best] += digits[best]
    return max(votes, key=votes.__getitem__)


def _digits_in_values(line: str, delimiter: str) -> int:
    cells = split_line(line, delimiter)[:_VOTING_CELLS]
    if len(cells) == 1 and delimiter != SPACES:
        return 0
    if delimiter == ",":  # the middle of "0,25 100,5" is not twenty-five thousand one hundred
        cells = [cell for cell in cells if not re.fullmatch(r"\d+( \d+)+", cell)]
    values = (cell for cell in cells if kind_of(cell) in VALUES)
    return sum(map(str.isdigit, "".join(values)))


def _check_comma_separates(text: list[str], layout: Layout, skipped: int) -> None:
    lines = [line.strip() for line in text[layout.start :] if line.strip()]
    one_number = re.compile(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?")
    if not any(layout.names) and all(map(one_number.fullmatch, lines)):
        raise RecordError(
            f"At line {skipped + layout.start + 1}, {lines[0]!r} may be one number or two. "
            "Give decimal=',' for one, or delimiter=',' for two."
        )
