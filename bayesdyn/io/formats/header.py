"""The names and units in the rows above a table's samples."""

import re
from itertools import pairwise
from typing import NamedTuple

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import VALUES, Kind, kind_of
from bayesdyn.io.formats.labels import (
    looks_like_unit,
    may_name_time,
    seconds_in,
    split_label,
    time_name,
    unbracketed,
)

COMMENT = r"[ \t]*(?:#(?![A-Z/0]+[!?]|N/A)|%|//|```)"

_HEADER_ROWS = 4  # room for names, units and two more; rows above them count as preamble
_TIMESTAMP_UNIT = re.compile(r"TS|(?i:.*(hh:mm|yyyy).*)")  # the first is Campbell Scientific's


class Header(NamedTuple):
    """The row of names, its index, and the row of units. Either row may be empty."""

    names: list[str]
    units: list[str]
    row: int | None


def is_comment(row: list[str]) -> bool:
    """Whether a row starts with a comment mark. A spreadsheet's ``#N/A`` is none."""
    return bool(row and re.match(COMMENT, row[0]))


def find_header(
    above: list[list[str]], columns: list[Kind], word: str, skipped: int, spaced: bool
) -> Header:
    """Find the header among the rows above the samples."""
    width = max(i for i, kind in enumerate(columns) if kind is not Kind.MISSING) + 1
    if anchored := _header_with_time_unit(above, width, spaced):
        return anchored
    block: dict[int, list[str]] = {}
    for index in reversed(range(len(above))):
        row = _header_cells(above[index], spaced)
        if len(row) == 1 < width:  # a header typed by hand may have another delimiter
            typed = _header_cells(re.split(r"[\s,;]+", row[0]), spaced=True)
            row = typed if len(typed) == width and names_time(typed[0]) else row
        if all(re.fullmatch(r"[-=_* ]{3,}|", cell) for cell in row):  # blank, or a ruled line
            if block and not all(map(_is_units, block.values())):
                break
            continue
        filled = max(i for i, cell in enumerate(row) if cell) + 1
        fits = len(row) >= width and (filled <= len(columns) or not spaced)
        is_title = width > 1 and not any(row[1:]) and not _is_units(row)
        is_title = is_title and not any(map(names_time, row))
        has_values = any(kind_of(cell) in VALUES for cell in row)
        is_remark = has_values or not fits or (index and any(map(names_time, above[index - 1])))
        is_header = fits and (_is_numbered_header(row) or _is_units(row))
        if not block and is_comment(above[index]) and is_remark and not is_header:
            continue
        if block and (has_values or is_title or not fits or len(block) == _HEADER_ROWS):
            break
        is_named_above = index > 0 and _could_be_names(above[index - 1], width)
        is_faulty = has_values and not (fits and _is_numbered_header(row))
        if is_title or (is_faulty and _is_metadata(above[index], fits or is_named_above)):
            break
        if not (fits or is_faulty) and spaced and not _states_time_unit(row):
            break
        if is_faulty or not fits:
            line = skipped + index + 1
            raise RecordError(
                f"At {word} {line}, {' | '.join(row)[:80]!r} is neither a row of numbers nor names "
                f"for the {width} columns. Give skip_rows={line} to start below it, or correct it "
                "if it is a faulty sample."
            )
        block[index] = row
    return _names_and_units(block) if block else Header([], [], None)


def _header_with_time_unit(above: list[list[str]], width: int, spaced: bool) -> Header | None:
    """Find names that have a unit of time below a name for it, above any rows of settings."""
    filled = [index for index, row in enumerate(above) if any(row)]
    for index, below in reversed(list(pairwise(filled))):
        names, units = (_header_cells(above[i], spaced) for i in (index, below))
        if not any(units) or any(kind_of(cell) in VALUES for cell in (*names, *units)):
            break
        is_distinct = all(units) and len(set(units)) == len(units)
        if below > index + 1 and is_distinct and not _is_units(units):
            break  # these are names, and what lies above the blank row is a preamble
        pairs = zip(names, map(unbracketed, units), strict=False)
        under_time = [unit for name, unit in pairs if names_time(name) or unit == "TS"]
        fits = len(names) == len(units) == width if spaced else len(names) >= width
        if fits and any(seconds_in(unit) or _TIMESTAMP_UNIT.fullmatch(unit) for unit in under_time):
            return Header(list(names), list(units), index)
        if any(names_time(cell) and not seconds_in(cell) for cell in units):
            break  # the names are lower down
    return None


def _names_and_units(found: dict[int, list[str]]) -> Header:
    """Choose among the header's rows, which are listed from the samples upwards."""
    block = list(found.values())
    plain = [i for i, row in enumerate(block) if not _is_units(row)]
    # A row that starts "Date" above other names is a note about the test.
    timed = [i for i in plain if any(names_time(c) and c.lower() != "date" for c in block[i])]
    # Rows below the units, or with one word such as "Smp" in every column, are settings.
    distinct = [i for i in plain if all(block[i]) and len(set(block[i])) == len(block[i])]
    above_units = [i for i in distinct if i and i - 1 not in plain]
    is_setting = bool(plain) and len(set(filter(None, block[plain[0]]))) == 1
    at = (timed or above_units or (distinct if is_setting else []) or plain or [len(block) - 1])[0]
    names = list(block[at])
    units = next((row for row in (*block[:at], *block[at + 1 : at + 2]) if _is_units(row)), [])
    # Unknown units still count, or a time in ticks would pass for seconds.
    if not units and at == 1:
        units = block[0]
    elif at - 1 in plain:  # names that repeat may go on in the row below
        rest = dict(enumerate(block[at - 1]))
        names = [
            f"{n} {rest.get(i, '')}".strip() if names.count(n) > 1 else n
            for i, n in enumerate(names)
        ]
    return Header(names, list(units), list(found)[at])


def _states_time_unit(row: list[str]) -> bool:
    """Whether a row that does not fit the columns is too informative to pass as a title."""
    stated = (seconds_in(split_label(cell)[1] or time_name(cell)[1] or cell) for cell in row)
    return any(map(names_time, row)) and any(stated)


def _header_cells(row: list[str], spaced: bool) -> list[str]:
    if is_comment(row):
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
    return len(row) == width and not is_comment(row) and {*map(kind_of, row)} == {Kind.TEXT}


def _is_metadata(row: list[str], in_table: bool) -> bool:
    """Whether a row with numbers is a note, such as ``Rate:,100``, and not a faulty sample."""
    return not in_table or is_comment(row) or any(cell.endswith((":", "=")) for cell in row)


def _is_numbered_header(row: list[str]) -> bool:
    """Whether a row names its channels by number, as ``time,1,2`` does."""
    numbers = [cell for cell in row if kind_of(cell) in VALUES]
    return any(map(names_time, row)) and all(cell.isdigit() for cell in numbers)


def names_time(label: str) -> bool:
    """Whether a header's cell may be the name of time."""
    return may_name_time(split_label(label)[0])


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    if cells[0] == "TS":
        return True
    if seconds_in(unbracketed(cells[0])) is not None and unbracketed(cells[0]) not in ("d", "h"):
        return True
    units = [cell for cell in cells if cell != unbracketed(cell) or looks_like_unit(cell)]
    return 2 * len(units) > len(cells)
