"""Where a table's names, units and samples are, detected from its first rows."""

from collections import Counter
from dataclasses import dataclass
from itertools import groupby

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, VALUES, Kind, kind_of
from bayesdyn.io.formats.guards import check_channels
from bayesdyn.io.formats.header import find_header, is_comment, names_time
from bayesdyn.io.formats.labels import split_label, unbracketed

SAMPLE_ROWS = 1000  # searched for the table; more would pass a longer preamble, but cost time
_MAX_STRAY_ROWS = 4  # more numeric rows than this above a row of text are samples, not preamble


class NoTableError(RecordError):
    """There are no rows of numbers, nor anything else that could be a record."""


@dataclass(frozen=True)
class Layout:
    """The shape of a table. `start` indexes its first row of samples; a name may be empty."""

    start: int
    names: list[str]
    units: list[str | None]
    kinds: list[Kind]
    names_row: int | None


def find_layout(
    rows: list[list[str]], word: str, skipped: int, spaced: bool = False, is_settled: bool = False
) -> Layout:
    """Find the layout from the stripped cells of the first rows, blank ones included.

    `word` is what a row is called in messages, and `skipped` rows of the file come before these.
    If `spaced`, the cells were split at spaces, so a title or a name may have been split too.
    If `is_settled`, the caller has said how the table lies, so a first row of numbers is a sample.
    """
    kinds = [[] if is_comment(row) else [kind_of(cell) for cell in row] for row in rows]
    columns = _column_kinds(kinds)
    start = _first_sample(kinds, columns)
    if (below := _below_summary(rows, kinds, columns, start)) is not None:
        start = below
    # Rows that spell out NaN are samples too, and dropping them would shift the time axis.
    while start and _is_all_missing(rows[start - 1], len(columns)):
        start -= 1
    labels, units, names_row = find_header(rows[:start], columns, word, skipped, spaced)
    if not labels and not is_settled:
        _check_not_numbered(rows[start : start + 2], f"{word} {skipped + start + 1}")
    # An empty row under the header may be a missing sample, like any other empty row.
    while labels and not any(rows[start - 1]):
        start -= 1
    padding = max(len(columns), len(labels))
    labels += [""] * (padding - len(labels))
    units += [""] * (padding - len(units))
    split = [split_label(label) for label in labels]
    counts = Counter(name for name, _ in split)
    names = [name if counts[name] == 1 else labels[i] for i, (name, _) in enumerate(split)]
    stated = [
        own or unbracketed(below) or None for (_, own), below in zip(split, units, strict=False)
    ]
    columns += [Kind.MISSING] * (padding - len(columns))
    return Layout(start, names, stated, columns, names_row)


def _column_kinds(kinds: list[list[Kind]]) -> list[Kind]:
    """Classify the columns by the run of equally wide rows that holds the most values."""
    filled = [row for row in kinds if any(kind is not Kind.MISSING for kind in row)]
    runs = groupby(filled, lambda row: len(row) if any(kind in VALUES for kind in row) else 0)
    bodies = [list(run) for width, run in runs if width]
    if not bodies:
        raise NoTableError(
            f"There is no table of numbers in the first {SAMPLE_ROWS} rows. "
            "If it starts later, give skip_rows=<rows before it>."
            if len(kinds) >= SAMPLE_ROWS
            else "There are no rows of numbers."
        )
    body = max(reversed(bodies), key=lambda run: sum(k in VALUES for row in run for k in row))
    check_channels(len(body[0]))
    columns = []
    for column in zip(*body, strict=True):
        counts = Counter(column)
        commonest = max(VALUES, key=counts.__getitem__)
        if 4 * counts[commonest] < counts[Kind.TEXT]:  # with less text, it is faulty numbers
            columns.append(Kind.TEXT)
        else:
            columns.append(commonest if counts[commonest] else Kind.MISSING)
    if not any(kind in VALUES for kind in columns):
        raise NoTableError("No column holds numbers.")
    return columns


def _first_sample(kinds: list[list[Kind]], columns: list[Kind]) -> int:
    samples = [i for i, row in enumerate(kinds) if _is_sample(row, columns)]
    if not samples:
        raise NoTableError("No row holds just numbers.")
    full = next((i for i in samples if len(kinds[i]) == len(columns)), samples[0])
    # A lone date or count above the header is part of the preamble.
    text_rows = [i for i in range(full) if set(kinds[i]) == {Kind.TEXT}]
    stray = sum(i < text_rows[-1] for i in samples) if text_rows else 0
    return samples[stray if stray <= _MAX_STRAY_ROWS else 0]


def _below_summary(
    rows: list[list[str]], kinds: list[list[Kind]], columns: list[Kind], start: int
) -> int | None:
    """Return the first sample under a later header, if a short table with no time comes first."""
    headers = (i for i, row in enumerate(kinds) if set(row) - {Kind.MISSING} == {Kind.TEXT})
    timed = next((i for i in headers if any(map(names_time, rows[i]))), 0)
    if timed <= start or all(map(any, rows[start:timed])):  # a blank row parts two tables
        return None
    samples = [i for i, row in enumerate(kinds) if _is_sample(row, columns)]
    later = [i for i in samples if i > timed]
    return later[0] if 2 * len(later) > len(samples) else None


def _check_not_numbered(rows: list[list[str]], place: str) -> None:
    """Reject the header 0,1,2 that pandas writes, which would pass for a sample."""
    is_count = len(rows[0]) > 2 and rows[0] == [str(i) for i in range(len(rows[0]))]
    if is_count and not any(cell.lstrip("-").isdigit() for cell in rows[-1][1:]):
        raise RecordError(
            f"At {place}, the numbers 0, 1, 2 may be names or a sample. "
            "If they are names, pass over them with skip_rows=...; if not, give layout='columns'."
        )


def _is_sample(row: list[Kind], columns: list[Kind]) -> bool:
    """Whether a row starts the samples. A faulty one counts, so that its fault gets reported."""
    cells = [
        (cell, column)
        for cell, column in zip(row, columns, strict=False)
        if column in VALUES and cell is not Kind.MISSING
    ]
    if not cells or cells[0][0] is not cells[0][1]:
        return False
    return len(row) == len(columns) or all(cell is column for cell, column in cells)


def _is_all_missing(row: list[str], width: int) -> bool:
    spelled = any(cell.strip("-") for cell in row)
    return spelled and len(row) == width and all(cell in MISSING for cell in row)
