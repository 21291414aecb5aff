"""Excel workbooks: xlsx through openpyxl, and xls through xlrd."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Contents, Options, listing, match_name
from bayesdyn.io.formats.grids import Grid, as_text, grid_contents
from bayesdyn.io.formats.guards import (
    MAX_WORKBOOK_BYTES,
    check_samples,
    check_size,
    optional_library,
    reporting_damage,
)
from bayesdyn.io.formats.labels import may_name_time
from bayesdyn.io.formats.layout import SAMPLE_ROWS, NoTableError, find_layout


def read_workbook(path: Path, options: Options) -> Contents:
    """Read the table on one sheet of an xlsx workbook."""
    with reporting_damage("the workbook"):
        with zipfile.ZipFile(path) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        check_size(unpacked, "The unpacked workbook", MAX_WORKBOOK_BYTES)
        with _opened(path, saved_values=False) as book:
            titles = [sheet.title for sheet in book.worksheets]
            title = _choose_sheet(
                titles, lambda name: _rows(book[name], options.skip_rows), options
            )
            rows = list(_rows(book[title], options.skip_rows))
        if any(isinstance(cell, str) and cell.startswith("=") for row in rows for cell in row):
            with _opened(path, saved_values=True) as book:
                _fill_in_formulas(rows, book[title], options.skip_rows)
    return _sheet_contents("xlsx", title, rows, options)


def read_old_workbook(path: Path, options: Options) -> Contents:
    """Read the table on one sheet of an xls workbook."""
    xlrd = optional_library("xlrd", "an xls workbook")
    try:
        book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO())
    except (OSError, MemoryError):
        raise
    except Exception as error:  # on broken files it raises anything
        raise RecordError(
            f"This Office file has a password, is cut short, or is no workbook ({error}). "
            "Save it as xlsx or CSV."
        ) from error

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return moment.time() if cell.value < 1 else moment
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return int(cell.value) if is_whole else cell.value or None

    def rows(title: str) -> Iterator[list[Any]]:
        below = islice(book.sheet_by_name(title).get_rows(), options.skip_rows, None)
        return ([value(cell) for cell in row] for row in below)

    with reporting_damage("the workbook"):
        title = _choose_sheet(book.sheet_names(), rows, options)
        cells = list(rows(title))
    return _sheet_contents("xls", title, cells, options)


def _sheet_contents(format_name: str, title: str, rows: Grid, options: Options) -> Contents:
    try:
        contents = grid_contents(format_name, rows, options, "row")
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
        if count % 1000 == 0:  # asking for the free memory at every row would be slow
            check_samples(count * widest)
        yield ["=..." if type(cell).__name__.endswith("Formula") else cell for cell in row]


def _fill_in_formulas(rows: list[list[Any]], sheet: Any, skip: int) -> None:
    """Put in each formula's saved value. One that has none stays as text, and is not a gap."""
    for row, saved in zip(rows, _rows(sheet, skip, values_only=False), strict=True):
        for column, cell in enumerate(saved):
            if cell.value is not None or cell.data_type == "str":
                row[column] = cell.value


def _choose_sheet(titles: list[str], rows_of: Callable[[str], Iterator], options: Options) -> str:
    if isinstance(options.sheet, int) and 0 <= options.sheet < len(titles):
        return titles[options.sheet]
    if options.sheet is not None:
        return match_name(str(options.sheet), titles, "sheet")
    tables, timed = [], []
    for title in titles if len(titles) > 1 else []:
        rows = list(islice(rows_of(title), SAMPLE_ROWS))
        try:
            layout = find_layout(as_text(rows), "row", options.skip_rows)
        except NoTableError:
            continue
        except RecordError:
            layout = None
        tables.append((title, len(rows)))
        if layout and any(may_name_time(name) for name in layout.names):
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
