"""The cells of a table: which are numbers, and what numbers they are."""

import re
from collections.abc import Iterable
from enum import Enum

import numpy as np

from bayesdyn.errors import RecordError

MISSING = frozenset(
    spelling
    for word in ("", "NaN", "-NaN", "NA", "N/A", "#N/A", "<NA>", "Null", "None", "-", "--")
    for spelling in (word, word.lower(), word.upper())
)

_SPACES = " \u00a0\u202f\u2009'’"  # thousands separators under either decimal mark
_LOOKALIKES = str.maketrans("−–－＋．", "---+.")
_TIMESTAMP = re.compile(
    r"(\d{1,4}([-/.])(\d{1,2}|[A-Za-z]{3})\2\d{1,4}|\d{1,2} [A-Za-z]{3,9} \d{4}"
    r"|[A-Za-z]{3,9} \d{1,2},? \d{4}|\d+ days)?"
    r"([T_ ]*\d+:\d\d(:\d\d)?([.,:]\d+)?( ?[AaPp][Mm])? ?(Z|UTC|[-+]\d\d(:?\d\d)?)?)?"
)
# Cells that stand where a number should, so must be reported and not taken for a name or a note.
_FAULTY = re.compile(r"#[A-Z/0]+[!?]|\(\d*[.,][\d.,]+\)|\d[\d.,]*-|-?1\.#[A-Z]+0*")
_TOUCHING = re.compile(r"(?<=\d)(?=[-+]\d*\.)")
_PLAIN = re.compile(r"-?\d+([.,]\d*)?")
_ENOUGH_VOTES = 200  # outweighs a few faulty cells, without a scan of the whole table
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or about a thousand


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"[1-9]\d{{0,2}}(?:[{group}{_SPACES}]\d{{3}})+|\d+"
    # Fortran writes D for E, and drops the letter from a three-digit exponent.
    exponent = rf"[eEdD]([-+]?\d+)|(?<=[{point}\d]{{5}})([-+]\d{{3}})"
    return re.compile(rf"([-+]?)(?=[{point}]?\d)({whole})?(?:[{point}](\d*))?(?:{exponent})?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


class Kind(Enum):
    """What a cell holds."""

    MISSING = 0
    NUMBER = 1
    TIMESTAMP = 2
    TEXT = 3


VALUES = (Kind.NUMBER, Kind.TIMESTAMP)


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """Return the number that a cell spells with that decimal mark, or None."""
    match = _NUMBER[decimal].fullmatch(cell if cell.isascii() else cell.translate(_LOOKALIKES))
    if match is None:
        return float(cell) if re.fullmatch(r"(?ai)[-+]?inf(inity)?", cell) else None
    sign, whole, fraction, exponent, bare_exponent = match.groups("")
    if not whole.isdigit():
        whole = re.sub(r"\D", "", whole)
    return float(f"{sign}0{whole}.{fraction}e{exponent or bare_exponent or 0}")


def kind_of(cell: str) -> Kind:
    """Classify a stripped cell, under either decimal mark."""
    if cell in MISSING:
        return Kind.MISSING
    if _PLAIN.fullmatch(cell) or _FAULTY.fullmatch(cell):
        return Kind.NUMBER
    if parse_number(cell, ".") is not None or parse_number(cell, ",") is not None:
        return Kind.NUMBER
    return Kind.TIMESTAMP if _TIMESTAMP.fullmatch(cell) else Kind.TEXT


def decimal_mark(cells: Iterable[str], point_is_usual: bool = True) -> str:
    """Find the decimal mark from the cells that can be read only one way."""
    votes = {".": 0, ",": 0}
    ambiguous = None
    for cell in cells:
        marks = [mark for mark in votes if parse_number(cell, mark) is not None]
        if len(marks) == 1:
            votes[marks[0]] += 1
            if votes[marks[0]] == _ENOUGH_VOTES:
                break
        elif _AMBIGUOUS.fullmatch(cell) and ("," in cell or not point_is_usual):
            ambiguous = cell
    if ambiguous and not any(votes.values()):
        raise RecordError(f"The value {_ambiguous_mark(ambiguous)}")
    return "," if votes[","] > votes["."] else "."


def parse_column(
    cells: np.ndarray, decimal: str, decimal_is_stated: bool
) -> tuple[np.ndarray, tuple[int, str] | None]:
    """Return a column of mixed cells as numbers, with the row and nature of its first fault."""
    values = np.full(len(cells), np.nan)
    group = "," if decimal == "." else "."
    fault = ambiguity = None
    grouping_is_proven = decimal_is_stated
    for row, cell in enumerate(cells):
        if isinstance(cell, float | bool):  # an int may be too large, and so goes by its text
            values[row] = cell
            continue
        text = "" if cell is None else str(cell).strip()
        if text in MISSING:
            continue
        number = parse_number(text, decimal)
        if number is None:
            fault = fault or (row, _not_a_number(text, decimal, group))
            continue
        values[row] = number
        if group in text:
            if _AMBIGUOUS.fullmatch(text):
                ambiguity = ambiguity or (row, _ambiguous_mark(text))
            else:
                grouping_is_proven = True
    return values, fault or (None if grouping_is_proven else ambiguity)


def separated(line: str) -> str:
    """Put a space before each number that fills its Fortran field and touches the one before."""
    return _TOUCHING.sub(" ", line)


def _ambiguous_mark(cell: str) -> str:
    return (
        f"{cell!r} may have a decimal mark or a thousands separator. "
        "Give decimal='.' or decimal=','."
    )


def _not_a_number(cell: str, decimal: str, other: str) -> str:
    if parse_number(cell, other) is not None:
        return (
            f"{cell!r} is not a number with {decimal!r} as the decimal mark. "
            f"Correct it, or give decimal={other!r}."
        )
    if cell.startswith("="):
        return f"{cell[:40]!r} is a formula with no saved value. Save it from a spreadsheet."
    return (
        f"{cell[:40]!r} is not a number. Correct or empty the cell, delete the row if it is not a "
        "sample, or leave the column out with channels=[...]."
    )
