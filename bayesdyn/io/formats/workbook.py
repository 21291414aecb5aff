"""Excel workbooks, through openpyxl."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import decimal_mark
from bayesdyn.io.formats.contents import Contents, Options, listing, match_name
from bayesdyn.io.formats.guards import (
    MAX_WORKBOOK_BYTES,
    check_samples,
    check_size,
    optional_library,
    reporting_damage,
)
from bayesdyn.io.formats.labels import time_name
from bayesdyn.io.formats.layout import SAMPLE_ROWS, NoTableError, find_layout
from bayesdyn.io.formats.table import Rows, table_contents


def read_workbook(path: Path, options: Options) -> Contents:
    """Read the table on one sheet of an xlsx workbook."""
    with reporting_damage("the workbook"):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, "The unpacked workbook", MAX_WORKBOOK_BYTES)
        with _opened(path, saved_values=False) as book:
            title = _choose_sheet(book, options)
            rows = list(_rows(book[title], options.skip_rows))
        if any(isinstance(cell, str) and cell.startswith("=") for row in rows for cell in row):
            with _opened(path, saved_values=True) as book:
                _fill_in_formulas(rows, book[title], options.skip_rows)
    try:
        contents = _sheet_contents(rows, options)
    except RecordError as error:
        raise RecordError(f"On sheet {title!r}: {error}") from None
    contents.attrs["sheet"] = title
    return contents


@contextmanager
def _opened(path: Path, saved_values: bool) -> Iterator[Any]:
    openpyxl = optional_library("openpyxl", "a workbook")
    # Given a path, openpyxl would judge the file by its extension.
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with closing(openpyxl.load_workbook(file, read_only=True, data_only=saved_values)) as book:
            yield book


def _rows(sheet: Any, skip: int, values_only: bool = True) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some programs state a wrong extent, and rows past it would be lost
    widest = 0
    for count, row in enumerate(sheet.iter_rows(min_row=skip + 1, values_only=values_only), 1):
        widest = max(widest, len(row))
        if count % 1000 == 0:
            check_samples(count * widest)
        yield ["=..." if type(cell).__name__.endswith("Formula") else cell for cell in row]


def _fill_in_formulas(rows: list[list[Any]], sheet: Any, skip: int) -> None:
    """Put in each formula's saved value. One that has none stays as text, and is not a gap."""
    for row, saved in zip(rows, _rows(sheet, skip, values_only=False), strict=True):
        for column, cell in enumerate(saved):
            if cell.value is not None or cell.data_type == "str":
                row[column] = cell.value


def _choose_sheet(book: Any, options: Options) -> str:
    titles = [sheet.title for sheet in book.worksheets]
    if isinstance(options.sheet, int) and 0 <= options.sheet < len(titles):
        return titles[options.sheet]
    if options.sheet is not None:
        return match_name(str(options.sheet), titles, "sheet")
    tables, timed = [], []
    for title in titles if len(titles) > 1 else []:
        rows = list(islice(_rows(book[title], options.skip_rows), SAMPLE_ROWS))
        try:
            layout = find_layout(_as_text(rows), "row", options.skip_rows)
        except NoTableError:
            continue
        except RecordError:
            layout = None
        tables.append((title, len(rows)))
        if layout and any(time_name(name)[0] for name in layout.names):
            timed.append((title, len(rows)))
    # A short list of settings beside the one table with a time column is not a candidate.
    if len(timed) == 1 and all(table == timed[0] or 2 * table[1] < timed[0][1] for table in tables):
        return timed[0][0]
    if len(tables) > 1:
        raise RecordError(
            f"Several sheets hold numbers: {listing(repr(title) for title, _ in tables)}. "
            "Choose one with sheet=...."
        )
    return tables[0][0] if tables else titles[0]


def _as_text(rows: list[list[Any]]) -> list[list[str]]:
    width = max(map(len, rows), default=0)
    return [[_cell_text(cell) for cell in row] + [""] * (width - len(row)) for row in rows]


def _cell_text(cell: Any) -> str:
    if isinstance(cell, timedelta):
        return str(pd.Timedelta(cell))
    return "" if cell is None else str(cell).strip()


def _sheet_contents(rows: list[list[Any]], options: Options) -> Contents:
    width = max(map(len, rows), default=0)
    check_samples(len(rows) * width)
    for row in rows:
        row += [None] * (width - len(row))
    layout = find_layout(_as_text(rows[:SAMPLE_ROWS]), "row", options.skip_rows)
    cells = np.array(rows[layout.start :], dtype=object)
    typed = (cell.strip() for cell in cells.flat if isinstance(cell, str))
    decimal = options.decimal or decimal_mark(typed)
    lines = np.arange(len(cells)) + options.skip_rows + layout.start + 1
    empty = (pd.isna(cells) | (cells == "") | (cells == " ")).all(axis=1)
    samples = Rows(list(cells.T), lines, empty)
    return table_contents("xlsx", layout, samples, decimal, options, "row")
