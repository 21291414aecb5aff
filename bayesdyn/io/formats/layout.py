"""Where a table's names, units and samples are, judged from its first rows."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, Kind, kind_of
from bayesdyn.io.formats.limits import check_channels
from bayesdyn.io.formats.time_names import time_name
from bayesdyn.io.formats.units import looks_like_unit, seconds_in, split_label

SAMPLE_ROWS = 1000
COMMENT = r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%|//|```)"

_VALUES = (Kind.NUMBER, Kind.STAMP)
_HEADER_ROWS = 4


class NoTableError(RecordError):
    """There are no rows of numbers."""


@dataclass(frozen=True)
class Layout:
    """The shape of a table. `start` indexes its first row of samples; a name may be empty."""

    start: int
    names: list[str]
    units: list[str | None]
    kinds: list[Kind]


def find_layout(rows: list[list[str]], word: str, skipped: int, spaced: bool = False) -> Layout:
    """Find the layout of a table.

    Parameters
    ----------
    rows : list of list of str
        The stripped cells of the first rows of the file, blank rows included.
    word : str
        What a row is called in messages.
    skipped : int
        How many rows of the file come before `rows`.
    spaced : bool
        The cells were split at spaces, so a title or a name may have been split too.
    """
    kinds = [[] if _is_comment(row) else [kind_of(cell) for cell in row] for row in rows]
    columns = _column_kinds(kinds)
    start = next(i for i, row in enumerate(kinds) if _is_sample(row, columns))
    # Rows that spell out NaN are samples too, and dropping them would shift the time axis.
    while start and _is_all_missing(rows[start - 1], len(columns)):
        start -= 1
    labels, units = _header(rows[:start], columns, word, skipped, spaced)
    # An empty row under the header may be a missing sample, like any other empty row.
    while labels and not any(rows[start - 1]):
        start -= 1
    padding = max(len(columns), len(labels))
    labels += [""] * (padding - len(labels))
    units += [""] * (padding - len(units))
    split = [split_label(label) for label in labels]
    counts = Counter(name for name, _ in split)
    return Layout(
        start,
        [
            name if counts[name] == 1 else label
            for (name, _), label in zip(split, labels, strict=True)
        ],
        [own or _bare(below) or None for (_, own), below in zip(split, units, strict=False)],
        columns + [Kind.MISSING] * (padding - len(columns)),
    )


def _is_comment(row: list[str]) -> bool:
    return bool(row and re.match(COMMENT, row[0]))


def _column_kinds(kinds: list[list[Kind]]) -> list[Kind]:
    """Classify the columns by the run of equally wide rows that holds the most values."""
    filled = [row for row in kinds if any(kind is not Kind.MISSING for kind in row)]
    runs = groupby(filled, lambda row: len(row) if any(kind in _VALUES for kind in row) else 0)
    bodies = [list(run) for width, run in runs if width]
    if not bodies:
        raise NoTableError(
            f"There is no table of numbers in the first {SAMPLE_ROWS} rows. "
            "If it starts later, give skip_rows=<rows before it>."
            if len(kinds) >= SAMPLE_ROWS
            else "There are no rows of numbers."
        )
    body = max(reversed(bodies), key=lambda run: sum(k in _VALUES for row in run for k in row))
    check_channels(len(body[0]))
    columns = []
    for column in zip(*body, strict=True):
        counts = Counter(column)
        commonest = max(_VALUES, key=counts.__getitem__)
        if 4 * counts[commonest] < counts[Kind.TEXT]:
            columns.append(Kind.TEXT)
        else:
            columns.append(commonest if counts[commonest] else Kind.MISSING)
    if not any(kind in _VALUES for kind in columns):
        raise NoTableError("No column holds numbers.")
    return columns


def _is_sample(row: list[Kind], columns: list[Kind]) -> bool:
    """Whether a row starts the samples. A faulty one counts, so that its fault gets reported."""
    cells = [
        (cell, column)
        for cell, column in zip(row, columns, strict=False)
        if column in _VALUES and cell is not Kind.MISSING
    ]
    if not cells or cells[0][0] is not cells[0][1]:
        return False
    return len(row) == len(columns) or all(cell is column for cell, column in cells)


def _is_all_missing(row: list[str], width: int) -> bool:
    spelled = any(cell.strip("-") for cell in row)
    return spelled and len(row) == width and all(cell in MISSING for cell in row)


def _header(
    above: list[list[str]], columns: list[Kind], word: str, skipped: int, spaced: bool
) -> tuple[list[str], list[str]]:
    """Return the row of names and the row of units; either may be empty."""
    width = max(i for i, kind in enumerate(columns) if kind is not Kind.MISSING) + 1
    block: list[list[str]] = []
    for index in reversed(range(len(above))):
        row = _header_cells(above[index], spaced)
        if len(row) == 1 < width:  # a header typed by hand may have another delimiter
            typed = _header_cells(re.split(r"[\s,;]+", row[0]), spaced=True)
            row = typed if len(typed) == width and _names_time(typed[0]) else row
        if all(re.fullmatch(r"[-=_* ]{3,}|", cell) for cell in row):  # blank, or a ruled line
            if block and not all(map(_is_units, block)):
                break
            continue
        filled = max(i for i, cell in enumerate(row) if cell) + 1
        fits = len(row) >= width and (filled <= len(columns) or not spaced)
        is_title = width > 1 and not any(row[1:]) and not _is_units(row)
        is_title = is_title and not any(map(_names_time, row))
        has_values = any(kind_of(cell) in _VALUES for cell in row)
        if block and (has_values or is_title or not fits or len(block) == _HEADER_ROWS):
            break
        is_named_above = index > 0 and _could_be_names(above[index - 1], width)
        is_faulty = has_values and not (fits and _is_numbered_header(row))
        if is_title or (is_faulty and _is_setting(above[index], fits or is_named_above)):
            break
        if not (fits or is_faulty) and spaced and not any(map(_names_time, row)):
            break
        if is_faulty or not fits:
            line = skipped + index + 1
            raise RecordError(
                f"At {word} {line}, {' | '.join(row)[:80]!r} is neither a row of numbers nor names "
                f"for the {width} columns. Mend it, or give skip_rows={line} to start below it."
            )
        block.append(row)
    if not block:
        return [], []
    timed = [i for i, row in enumerate(block) if any(map(_names_time, row)) and not _is_units(row)]
    plain = [i for i, row in enumerate(block) if not _is_units(row)]
    names = (timed or plain or [len(block) - 1])[0]
    units = next((row for row in block[:names] if _is_units(row)), [])
    return list(block[names]), list(units)


def _header_cells(row: list[str], spaced: bool) -> list[str]:
    if _is_comment(row):
        first = "" if row[0].startswith("```") else row[0].lstrip("#%/ ")
        row = row[1:] if spaced and not first else [first, *row[1:]]
    if not spaced or all(cell[:1] in "([" for cell in row):
        return row
    cells: list[str] = []
    for cell in row:
        if cells and cell[:1] in "([":
            cells[-1] += f" {cell}"
        else:
            cells.append(cell)
    return cells


def _could_be_names(row: list[str], width: int) -> bool:
    return len(row) == width and not _is_comment(row) and {*map(kind_of, row)} == {Kind.TEXT}


def _is_setting(row: list[str], in_table: bool) -> bool:
    """Whether a row with numbers is a note, such as ``Rate:,100``, and not a faulty sample."""
    return not in_table or _is_comment(row) or any(cell.endswith((":", "=")) for cell in row)


def _is_numbered_header(row: list[str]) -> bool:
    """Whether a row names its channels by number, as ``time,1,2`` does."""
    numbers = [cell for cell in row if kind_of(cell) in _VALUES]
    return any(map(_names_time, row)) and all(cell.isdigit() for cell in numbers)


def _names_time(label: str) -> bool:
    return time_name(split_label(label)[0])[0]


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    if seconds_in(_bare(cells[0])) is not None and _bare(cells[0]) not in ("d", "h"):
        return True
    return 2 * sum(cell != _bare(cell) or looks_like_unit(cell) for cell in cells) > len(cells)


def _bare(unit: str) -> str:
    return unit[1:-1].strip() if unit[:1] + unit[-1:] in ("()", "[]") else unit
