"""Channels from the columns of a text table or a worksheet."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import MISSING, Kind, parse_column
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.labels import looks_like_unit
from bayesdyn.io.formats.layout import Layout

_WITH_UNIT = re.compile(r"\s*[-+]?[\d.,]*\d(?:[eE][-+]?\d+)? ?(\D\S*)\s*")


@dataclass(frozen=True)
class Rows:
    """A table's samples."""

    columns: list[np.ndarray]  # each of numbers, or of mixed cells
    lines: np.ndarray  # the number that each row has in the file
    empty: np.ndarray  # true where all cells are empty: either spacing or a missing sample

    def only(self, keep: np.ndarray) -> "Rows":
        """Return the rows where `keep` is true."""
        count = np.count_nonzero(keep)
        rows = slice(count) if keep[:count].all() else keep  # a slice copies nothing
        return Rows([column[rows] for column in self.columns], self.lines[rows], self.empty[rows])


def table_contents(
    format_name: str, layout: Layout, rows: Rows, decimal: str, options: Options, word: str
) -> Contents:
    """Turn columns of cells into channels. `word` is what a row is called in messages."""
    blank_line = None
    if rows.empty.any():
        inside = np.logical_or.accumulate(~rows.empty[::-1])[::-1]
        if options.blank_rows is None and (rows.empty & inside).any():
            blank_line = int(rows.lines[np.argmax(rows.empty)])
        rows = rows.only(inside if options.blank_rows == "missing" else ~rows.empty)

    channels, skipped, count = [], {}, 0
    for label, units, kind, cells in zip(
        layout.names, layout.units, layout.kinds, rows.columns, strict=True
    ):
        if not label and kind is Kind.MISSING and pd.isna(cells).all():
            count += bool(count)  # margins left of the table are not columns of it
            continue
        count += 1
        if kind is Kind.TEXT and (typed := _without_unit(cells)):
            kind, (cells, units) = Kind.NUMBER, typed
        channel = Channel(label or f"column_{count}", cells, units)
        if kind is Kind.TEXT and channel.name == options.time:
            kind = Kind.TIMESTAMP  # in a form that only date_format can describe
        if kind is Kind.TEXT:
            skipped[channel.name] = "a column of text"
            continue
        if kind is not Kind.TIMESTAMP and not channel.is_numeric:
            channel.values, fault = parse_column(cells, decimal, options.decimal is not None)
            if fault and kind is Kind.MISSING and np.isnan(channel.values).all():
                skipped[channel.name] = "a column of text"
                continue
            if fault:
                row, problem = fault
                channel.fault = f"At {word} {rows.lines[row]}, column {channel.name!r}: {problem}"
        channels.append(channel)
    if not channels:
        raise RecordError("No column holds numbers.")
    return Contents(
        format_name,
        channels,
        skipped=skipped,
        unnamed=not any(layout.names),
        lines=rows.lines,
        line_word=word,
        blank_line=blank_line,
    )


def _without_unit(cells: np.ndarray) -> tuple[np.ndarray, str] | None:
    """Return the numbers and the unit of a column whose every cell is such as ``2.5 kN``."""
    first = _WITH_UNIT.fullmatch(str(cells[0])) if len(cells) else None
    if first is None or not looks_like_unit(unit := first[1]):
        return None
    texts = ["" if pd.isna(cell) else str(cell).strip() for cell in cells]
    if not all(text.endswith(unit) or text in MISSING for text in texts):
        return None
    bare = [text if text in MISSING else text.removesuffix(unit) for text in texts]
    return np.array(bare, object), unit
