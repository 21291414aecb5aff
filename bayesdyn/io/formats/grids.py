"""A table held as rows of cells: in columns, along its rows, or one series wrapped over both."""

from datetime import timedelta
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import Kind, decimal_mark, kind_of, parse_column
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.guards import check_samples
from bayesdyn.io.formats.header import is_comment
from bayesdyn.io.formats.layout import SAMPLE_ROWS, NoTableError, find_layout
from bayesdyn.io.formats.sampling import is_ramp
from bayesdyn.io.formats.stated_steps import preamble_clock
from bayesdyn.io.formats.table import Rows, table_contents

Grid = list[list[Any]]


def grid_contents(format_name: str, rows: Grid, options: Options, word: str) -> Contents:
    """Make channels of the cells, as ``layout`` says. `word` is what messages call a row."""
    width = max(map(len, rows), default=0)
    check_samples(len(rows) * width)
    typed = (cell.strip() for row in rows for cell in row if isinstance(cell, str))
    decimal = options.decimal or decimal_mark(typed)
    if options.layout == "wrapped":
        return _unwrapped(format_name, rows, decimal, options, word)
    skipped, above = options.skip_rows, list[list[str]]()
    if options.layout == "rows":
        above, rows = _transposed(rows, skipped, word)
        skipped, word = 0, "column"
    else:
        rows = [row + [None] * (width - len(row)) for row in rows]
    top = as_text(rows[:SAMPLE_ROWS])
    layout = find_layout(top, word, skipped, is_settled=options.layout is not None)
    cells = np.array(rows[layout.start :], dtype=object)
    lines = np.arange(len(cells)) + skipped + layout.start + 1
    empty = (pd.isna(cells) | (cells == "") | (cells == " ")).all(axis=1)
    samples = Rows(list(cells.T), lines, empty)
    contents = table_contents(format_name, layout, samples, decimal, options, word)
    contents.clock = preamble_clock(map(" ".join, above or top[: layout.start]))
    return contents


def as_text(rows: Grid) -> list[list[str]]:
    """Return the cells as stripped text, in rows of equal width."""
    width = max(map(len, rows), default=0)
    return [[_cell_text(cell) for cell in row] + [""] * (width - len(row)) for row in rows]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        return str(pd.Timedelta(cell))
    return "" if cell is None else str(cell).strip()


def _filled(row: list[Any]) -> list[str]:
    """Return a row's text, without the empty cells at its end."""
    cells = [_cell_text(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return [] if is_comment(cells) else cells


def _transposed(rows: Grid, skipped: int, word: str) -> tuple[list[list[str]], Grid]:
    """Return the preamble, and the series below it as columns."""
    filled = [_filled(row) for row in rows]
    longest = max(map(len, filled), default=0)
    # A title or a setting fills few of the columns, and a series most of them.
    first = next((i for i, row in enumerate(filled) if 2 * len(row) > longest), len(rows))
    series = {i: rows[i] for i in range(first, len(rows)) if filled[i]}
    for index, row in series.items():
        if len(row) < longest:
            raise RecordError(
                f"The series at {word} {skipped + index + 1} has {len(row)} cells, and the longest "
                f"has {longest}. The file may be cut short; pass over a title with skip_rows=...."
            )
    return filled[:first], [list(column) for column in zip_longest(*series.values())]


def _unwrapped(format_name: str, rows: Grid, decimal: str, options: Options, word: str) -> Contents:
    """Read one series that runs along each row in turn, alone or in pairs with its times."""
    filled = {n: row for n, row in enumerate(map(_filled, rows), options.skip_rows + 1) if row}
    numeric = [n for n, row in filled.items() if Kind.TEXT not in map(kind_of, row)]
    started = [n for n, row in filled.items() if kind_of(row[0]) is Kind.NUMBER]
    if not numeric:
        raise NoTableError("There are no rows of numbers.")
    # A faulty row at either end still starts with a number and is as wide, and is reported.
    width = max(len(filled[n]) for n in numeric)
    first = min(numeric + [n for n in started if len(filled[n]) == width])
    body = {n: row for n, row in filled.items() if first <= n <= max(numeric + started)}
    for number in list(body)[:-1]:
        if len(body[number]) != width:
            raise RecordError(
                f"The series is wrapped over {width} columns, but {word} {number} has "
                f"{len(body[number])}. If that is still the header, give skip_rows={number}."
            )
    lines = np.repeat(list(body), [len(row) for row in body.values()])
    cells = np.array([cell for row in body.values() for cell in row], object)
    values, fault = parse_column(cells, decimal, options.decimal is not None)
    if fault:
        raise RecordError(f"At {word} {lines[fault[0]]}: {fault[1]}")
    keep, channels = np.ones(len(values), bool), []
    if width % 2 == len(values) % 2 == 0 and are_pairs(values):
        keep[::2], channels = False, [Channel("time", values[::2])]
    elif width > 2 and len(body) > 2 and is_ramp(values[::width]) and not is_ramp(values):
        keep[::width] = False  # each row starts with its time or its number
    contents = Contents(format_name, [*channels, Channel("column_1", values[keep])])
    contents.lines, contents.line_word = lines[keep], word
    contents.clock = preamble_clock(" ".join(row) for n, row in filled.items() if n < first)
    return contents


def are_pairs(values: np.ndarray) -> bool:
    """Whether every other number keeps rising, as times do, while the whole series does not."""
    return bool((np.diff(values[::2]) > 0).all() and not (np.diff(values) > 0).all())
