"""A counted run of numbers in Fortran's fields, as strong-motion and universal files hold them."""

import re

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import parse_number, separated

NUMBER = r"\d*[.,]?\d+(?:[ED][-+]?\d+)?"  # a step or a rate in a header's text


def header_number(text: str) -> float:
    """Return the number that `NUMBER` matched."""
    return parse_number(text.replace(",", ".")) or 0.0


def fields(line: str, width: int | None = None) -> list[str]:
    """Split a line at its spaces, or else at a stated `width` if its numbers touch."""
    spaced = separated(line).split()
    if not width or all(len(cell) <= width for cell in line.split()):
        return spaced
    line = line.rstrip()
    fixed = [line[start : start + width].strip() for start in range(0, len(line), width)]
    return fixed if len(line) % width == 0 and not any(" " in cell for cell in fixed) else spaced


def numbers(rows: list[list[str]], line_above: int) -> np.ndarray:
    """Return all the numbers of the rows under that line."""
    values = []
    for line, row in enumerate(rows, line_above + 1):
        for cell in row:
            number = np.nan if cell.lower() in ("nan", "-nan") else parse_number(cell)
            if number is None or "," in cell:
                raise RecordError(
                    f"The file is cut short or damaged at line {line}: {cell[:40]!r}."
                )
            values.append(number)
    return np.array(values)


def counted_numbers(
    rows: list[list[str]], line_above: int, count: int, header: str | None = None
) -> np.ndarray:
    """Return the `count` numbers that a header promises, from the rows under that line."""
    values = numbers(rows, line_above)
    # Some writers fill the last line with zeros.
    spare = values[count:]
    is_padded = 0 < len(spare) < max(map(len, rows), default=0) and not spare.any()
    if len(values) != count and not is_padded:
        last = line_above + max((i for i, row in enumerate(rows, 1) if row), default=0)
        raise RecordError(
            f"The header {header or f'at line {line_above}'} promises {count} values, but there "
            f"are {len(values)} up to line {last}. The file is cut short or edited: get it again."
        )
    return values[:count]


def check_last_number(rows: list[list[str]], line: int) -> None:
    """Reject a file that ends inside its last number, which without its exponent would be huge."""
    cells = [cell for row in rows[-3:] for cell in row]
    if len(cells) > 1 and rows[-1]:
        *others, last = (len(re.sub(r"^[^.]*\.?", "", cell)) for cell in cells)
        if len(set(others)) == 1 and last < others[0]:
            raise RecordError(f"The file is cut short at line {line}, inside {cells[-1]!r}.")
