"""The data sets of a universal file, with the padding and spacing that real writers give them."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.fortran import counted_numbers, fields

REAL_BYTES = {2: 4, 4: 8}  # by the ordinate's data type: single and double precision
_FUNCTION_LINES = 11  # of text, under a function's type
_OPENING = re.compile(
    rb"\s*-1[ \t]*\r?\n(?P<type> *(?P<kind>\d{1,6})(?P<binary>[bB]?)[^\r\n]*)\r?\n"
)
_TEXT_CLOSING = re.compile(rb"(?m)^ {0,4}-1[ \t]*\r?$")
_BINARY_CLOSING = re.compile(rb"    -1[ \t]*(?=\r?\n|\Z)")
_FUNCTION_HEADER = re.compile(rb"(?:[^\n]*\n){%d}" % _FUNCTION_LINES)


@dataclass(frozen=True)
class DataSet:
    """One data set. `header` is all its text but a function's values, which start under `line`."""

    number: int
    kind: int
    line: int
    header: bytes
    body: bytes
    byte_order: str | None  # of a binary body

    def standard_header(self) -> bytes:
        """Return the data set without its values, spaced as the standard has it."""
        lines = [line.rstrip(b"\r").ljust(80) for line in self.header.split(b"\n")[:-1]]
        if self.kind == 58 and len(stated := fields(lines[6].decode("latin-1"))) == 6:
            # A three-digit exponent pushes the later fields out of their columns.
            lines[6] = b"%10b%10b%10b" % tuple(
                cell.encode()[:10] for cell in stated[:3]
            ) + b"".join(_shortened(cell).rjust(13) for cell in stated[3:])
        return b"\n".join([b"    -1", b"%6d" % self.kind, *lines, b"    -1\n"])

    def series(self, function: Mapping[str, Any]) -> tuple[np.ndarray | None, np.ndarray]:
        """Return a real function's times, if it lists them, and its values."""
        count, is_even = function["num_pts"], bool(function["abscissa_spacing"])
        header = f"of data set {self.number}"
        if self.byte_order is None:
            rows = [fields(line) for line in self.body.decode("latin-1").split("\n")]
            values = counted_numbers(rows, self.line, max(count, 0) * (2 - is_even), header)
            return (None, values) if is_even else (values[::2], values[1::2])
        size = REAL_BYTES[function["ord_data_type"]]
        # Writers differ over the precision of the times beside values of double precision.
        for time_size in (0,) if is_even else (size, 4):
            spare = self.body[max(count, 0) * (time_size + size) :]
            if 0 <= count * (time_size + size) <= len(self.body) and not spare.strip(b"\0 \r\n"):
                parts = [("time", time_size)] * (not is_even) + [("value", size)]
                dtype = np.dtype([(name, f"{self.byte_order}f{n}") for name, n in parts])
                pairs = np.frombuffer(self.body, dtype, count)
                return None if is_even else pairs["time"].astype(float), pairs["value"].astype(
                    float
                )
        raise RecordError(
            f"The header {header} promises {count} values, but there are {len(self.body)} bytes. "
            "Export the file again."
        )


def data_sets(data: bytes) -> Iterator[DataSet]:
    """Yield each data set in turn."""
    data = data.rstrip(b" \t\r\n\x1a\0")
    position, number, line = 0, 0, 0
    while position < len(data):
        number += 1
        unclosed = RecordError(
            f"The file is cut short or damaged: data set {number} is not closed. Copy it again."
        )
        if not (opening := _OPENING.match(data, position)):
            raise unclosed
        kind, start, order = int(opening["kind"]), opening.end(), None
        if kind == 58:
            if not (header := _FUNCTION_HEADER.match(data, start)):
                raise unclosed
            start = header.end()
        if opening["binary"]:
            order, closing = _binary_end(data, start, opening["type"].split()[1:], number)
        else:
            closing = _TEXT_CLOSING.search(data, start)
        if closing is None:
            raise unclosed
        start = start if kind == 58 else closing.start()
        above = line + data.count(b"\n", position, start)
        yield DataSet(
            number, kind, above, data[opening.end() : start], data[start : closing.start()], order
        )
        position, line = closing.end(), above + data.count(b"\n", start, closing.end())


def _binary_end(
    data: bytes, start: int, stated: list[bytes], number: int
) -> tuple[str, re.Match[bytes] | None]:
    """Return a binary set's byte order, and its closing mark, which its values might imitate."""
    order, number_format, _, length = [*stated, b"", b"", b"", b""][:4]
    if order not in (b"1", b"2") or number_format not in (b"0", b"2"):
        raise RecordError(
            f"Data set {number} is damaged, or its numbers are not IEEE's. Export it as text."
        )
    end = min(start + int(length[:18]), len(data)) if length.isdigit() else start
    closing = _BINARY_CLOSING.search(data, end)
    if closing is None or data[end : closing.start()].strip(b"\0 \r\n"):  # the length is wrong
        closing = _BINARY_CLOSING.search(data, start)
    return "<" if order == b"1" else ">", closing


def _shortened(cell: str) -> bytes:
    """Return a number in at most 13 characters, with E for Fortran's D."""
    cell = re.sub(r"(?i)[ED]([-+]?)0*(?=\d)", r"E\1", cell)
    mantissa, mark, exponent = cell.partition("E")
    return (mantissa[: 13 - len(mark + exponent)] + mark + exponent).encode()
