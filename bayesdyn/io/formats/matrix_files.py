"""A matrix from a text file: Matrix Market, Abaqus's entries, or a dense table."""

import bz2
import gzip
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, Kind, decimal_mark, kind_of, parse_number, separated
from bayesdyn.io.formats.decoding import decode_text
from bayesdyn.io.formats.delimited import find_delimiter
from bayesdyn.io.formats.guards import MAX_BYTES, STRING_OVERHEAD, check_size, reporting_damage
from bayesdyn.io.formats.text_rows import split_line

MAX_ROWS = 5_000_000  # even an empty sparse matrix takes memory for each row
_BANNER = re.compile(r'(?i)[\s"]*%%?MatrixMarket\W+matrix\W+(\w+)\W+(\w+)\W+([\w-]+)')
_COMMENT = re.compile(r'[\s"]*(%|#(?![A-Z/0]+[!?]|N/A)|\*\*|//|```|(?i:sep=))')
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}
_FORMS = "Matrix Market, as Abaqus's entries or as a square table"


class Matrix(NamedTuple):
    """A file's matrix. One from Abaqus has `labels`, and lacks the rows that are all zero."""

    values: sparse.coo_array
    labels: list[tuple[int, ...]] | None = None  # each row's node and direction, or its number


class _Table(NamedTuple):
    """The cells of the lines that are neither blank nor comments, by the lines' numbers."""

    rows: dict[int, list[str]]
    decimal: str

    def numbers(self, lines: list[int], width: int, first_column: int = 0) -> np.ndarray:
        values = np.empty((len(lines), width - first_column))
        for row, line in zip(values, lines, strict=True):
            if len(cells := self.rows[line]) != width:
                raise RecordError(
                    f"Line {line} has {len(cells)} cells, where {width} were expected. "
                    "The file is cut short or damaged: export it again."
                )
            row[:] = [self._number(cell, line) for cell in cells[first_column:]]
        return values

    def _number(self, cell: str, line: int) -> float:
        if cell.isascii() and cell.isdigit():  # an index, as most cells are
            return float(cell)
        if (number := parse_number(cell, self.decimal)) is None or abs(number) == np.inf:
            raise RecordError(
                f"At line {line}, {cell[:40]!r} is not a finite number with {self.decimal!r} as "
                "the decimal mark. Correct it, or export the matrix again."
            )
        return number


def read_matrix(path: Path, decimal: str | None = None, encoding: str | None = None) -> Matrix:
    """Read a real matrix, whose form is recognised by its content."""
    lines = decode_text(_unpacked(path), encoding).rstrip("\x1a").split("\n")
    kept = {n: separated(t) for n, t in enumerate(lines, 1) if not _COMMENT.match(t)}
    if any(line.lstrip().upper().startswith(("*USER", "*MATRIX")) for line in kept.values()):
        raise RecordError(
            "These are Abaqus's matrices of single elements. Export the assembled ones, with "
            "*MATRIX GENERATE and *MATRIX OUTPUT."
        )
    delimiter = find_delimiter(list(kept.values()), decimal)
    rows = {n: cells for n, line in kept.items() if (cells := _cells(line, delimiter))}
    cells = [cell for row in rows.values() for cell in row]
    if lines[-1].strip():
        _check_last_exponent([row[-1] for row in list(rows.values())[1:]], len(lines))
    if decimal is None:
        # With a comma between the cells, only a quoted number can hold one.
        is_plain = delimiter != ";" and not any("," in cell for cell in cells)
        decimal = "." if is_plain else decimal_mark(cells, point_is_usual=delimiter != ";")
    banner = next(filter(None, map(_BANNER.match, lines[: min(rows, default=1) + 5])), None)
    if banner is not None:
        below = lines.index(banner.string) + 1
        table = _Table({n: row for n, row in rows.items() if n > below}, decimal)
        return Matrix(_matrix_market(table, *(word.lower() for word in banner.groups())))
    return _unmarked(_Table(rows, decimal))


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        opener = _UNPACKERS.get(file.read(2), open)
    chunks, size = [], 0
    with reporting_damage("the matrix file"), opener(path, "rb") as file:
        while chunk := file.read(2**24):
            size += len(chunk)
            check_size(STRING_OVERHEAD * size, "Parsing the matrix", STRING_OVERHEAD * MAX_BYTES)
            chunks.append(chunk)
    return b"".join(chunks)


def _check_last_exponent(values: list[str], line: int) -> None:
    """Reject a file with no line end, if its last number alone lacks a whole exponent."""
    *others, last = [len(re.findall(r"[eEdD][-+]?(\d*)$|$", value)[0]) for value in values] or [0]
    if len(others) > 1 and last < min(others):
        raise RecordError(f"The file is cut short at line {line}, inside {values[-1][:40]!r}.")


def _cells(line: str, delimiter: str) -> list[str]:
    cells = split_line(line, delimiter)
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _matrix_market(table: _Table, form: str, field: str, symmetry: str) -> sparse.coo_array:
    is_known = form in ("coordinate", "array") and field in ("real", "double", "integer")
    if not is_known or symmetry not in ("general", "symmetric", "hermitian"):
        raise RecordError(
            f"The banner says '{form} {field} {symmetry}'. Export real numbers, as a general or a "
            "symmetric matrix."
        )
    if not table.rows:
        raise RecordError("The file is cut short under its banner. Export it again.")
    first, *lines = table.rows
    sizes = table.numbers([first], 3 if form == "coordinate" else 2)
    shape = tuple(_indices(sizes[:, :2], [first], MAX_ROWS)[0].tolist())
    if symmetry != "general" and shape[0] != shape[1]:
        raise RecordError(f"At line {first}, a symmetric matrix has the shape {shape}.")
    whole = shape[0] * shape[1] if symmetry == "general" else shape[0] * (shape[0] + 1) // 2
    if (count := sizes[0, 2] if form == "coordinate" else whole) != len(lines):
        raise RecordError(
            f"Line {first} promises {count:.0f} entries, but there are {len(lines)}. The file is "
            "cut short or was edited: export it again."
        )
    entries = table.numbers(lines, 3 if form == "coordinate" else 1)
    if form == "coordinate":
        rows, columns = _indices(entries[:, :2], lines, np.array(shape)).T - 1
    elif symmetry == "general":
        columns, rows = np.divmod(np.arange(whole), shape[0])
    else:
        columns, rows = np.triu_indices(shape[0])
    matrix = sparse.coo_array((entries[:, -1], (rows, columns)), shape)
    return matrix if symmetry == "general" else _symmetric(matrix)


def _indices(values: np.ndarray, lines: list[int], most: Any) -> np.ndarray:
    if (wrong := (values % 1 != 0) | (values < 1) | (values > most)).any():
        row, column = np.argwhere(wrong)[0]
        raise RecordError(
            f"At line {lines[row]}, {values[row, column]:g} is not a whole number from 1 to "
            f"{np.broadcast_to(most, 2)[column]:,}. Rows and columns count from 1."
        )
    return values.astype(int)


def _symmetric(matrix: sparse.coo_array) -> sparse.coo_array:
    """Fill in the entries that mirror those listed, unless both triangles were listed already."""
    lower, upper = (sparse.csr_array(sparse.tril(part, -1)) for part in (matrix, matrix.T))
    if not lower.astype(bool).multiply(upper.astype(bool)).count_nonzero():
        off_diagonal = lower + upper
        return sparse.coo_array(
            sparse.diags_array(matrix.diagonal()) + off_diagonal + off_diagonal.T
        )
    # Whether the two agree is checked with every other matrix, whatever its source.
    return matrix


def _unmarked(table: _Table) -> Matrix:
    """Tell a square table from a list of entries, in a file with no banner."""
    lines = list(table.rows)
    while lines and _is_title(table.rows[lines[0]], table.rows[lines[-1]]):
        lines.pop(0)
    if not lines:
        raise RecordError(f"There are no numbers to read as {_FORMS}.")
    width = len(table.rows[lines[-1]])
    is_labelled = all(kind_of(table.rows[line][0]) is Kind.TEXT for line in lines)
    values = table.numbers(lines, width, int(is_labelled))
    square, entries = _square(values), None if is_labelled else _entries(values)
    if square is not None and entries is not None:
        # Three rows of three, or five of five. As a table, it must be symmetric.
        if np.array_equal(square, square.T):
            raise RecordError(
                "This may be a square table, or a list of entries. Give the matrix in the model "
                "file itself, or as Matrix Market."
            )
        square = None
    if square is not None:
        return Matrix(sparse.coo_array(square))
    if entries is None:
        raise RecordError(
            f"Its {len(values)} rows of {values.shape[1]} numbers cannot be read as {_FORMS}. "
            "It may be cut short: export it again."
        )
    return entries


def _is_title(row: list[str], last: list[str]) -> bool:
    """Whether a row is a title or names the columns. A faulty row of numbers is neither."""
    kinds = [kind_of(cell) for cell in row]
    if Kind.NUMBER not in kinds:
        return not set(row) <= MISSING
    if len(row) == len(last) and set(kinds[1:]) == {Kind.NUMBER}:
        counts = [[str(i) for i in range(first, first + len(row) - 1)] for first in (0, 1)]
        return kinds[0] is not Kind.NUMBER and row[1:] in counts
    is_text = kinds[0] is Kind.TEXT and not re.match(r"[-+.\d]", row[0])
    return is_text and (len(row) != len(last) or kinds.count(Kind.TEXT) > 1)


def _square(values: np.ndarray) -> np.ndarray | None:
    """Return a square table, without the count that pandas puts above it or beside it."""
    for table in (values, values.T):
        count = np.arange(table.shape[1])
        if len(table) == len(count) + 1 and any(
            np.array_equal(table[0], count + i) for i in (0, 1)
        ):
            return table[1:] if table is values else table[1:].T
    return values if values.shape[0] == values.shape[1] > 0 else None


def _entries(values: np.ndarray) -> Matrix | None:
    """Read ``row, column, value`` or ``node, direction, node, direction, value`` on each line."""
    places, half = values[:, :-1], values.shape[1] // 2
    # Abaqus gives its own internal nodes negative numbers.
    counted = places if half == 1 else places[:, 1::2]
    are_indices = not (places % 1).any() and places.all() and (counted >= 1).all()
    if values.shape[1] not in (3, 5) or not are_indices:
        return None
    if np.abs(places).max() > (MAX_ROWS if half == 1 else np.iinfo(np.int32).max):
        return None
    if len(values) > 1 and values[0].tolist() == [places.max(), places.max(), len(values) - 1]:
        raise RecordError(
            "The first line may be an entry, or the sizes of Matrix Market without its banner. "
            "Export the matrix again as Matrix Market."
        )
    labels, indices = np.unique(places.astype(int).reshape(-1, half), axis=0, return_inverse=True)
    rows, columns = indices.reshape(-1, 2).T
    matrix = sparse.coo_array((values[:, -1], (rows, columns)), (len(labels),) * 2)
    return Matrix(_symmetric(matrix), [tuple(label) for label in labels.tolist()])
