"""Channels from the columns of a text table or a worksheet."""

import numpy as np
import pandas as pd

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.cells import Kind, parse_column
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.layout import Layout


def table_contents(
    layout: Layout,
    columns: list[np.ndarray],
    lines: np.ndarray,
    empty: np.ndarray,
    decimal: str,
    options: Options,
    word: str,
) -> Contents:
    """Turn columns of cells into channels.

    Parameters
    ----------
    columns : list of numpy.ndarray
        One array for each column of `layout`, of numbers or of mixed cells.
    lines : numpy.ndarray
        The number that each row has in the file.
    empty : numpy.ndarray
        True for rows whose cells are all empty: either spacing or missing samples.
    word : str
        What a row is called in messages.
    """
    blank_line = None
    if empty.any():
        inside = np.logical_or.accumulate(~empty[::-1])[::-1]
        if options.blank_rows is None and (empty & inside).any():
            blank_line = int(lines[np.argmax(empty)])
        keep = inside if options.blank_rows == "missing" else ~empty
        columns, lines = [column[keep] for column in columns], lines[keep]

    channels, skipped = [], {}
    count = 0
    for label, units, kind, cells in zip(
        layout.names, layout.units, layout.kinds, columns, strict=True
    ):
        if not label and kind is Kind.MISSING and pd.isna(cells).all():
            count += bool(count)  # margins left of the table are not columns of it
            continue
        count += 1
        channel = Channel(label or f"column_{count}", cells, units)
        if kind is Kind.TEXT:
            skipped[channel.name] = "a column of text"
            continue
        if kind is not Kind.STAMP and not channel.is_numeric:
            channel.values, fault = parse_column(cells, decimal, options.decimal is not None)
            if fault and kind is Kind.MISSING and np.isnan(channel.values).all():
                skipped[channel.name] = "a column of text"
                continue
            if fault:
                channel.fault = f"At {word} {lines[fault[0]]}, column {channel.name!r}: {fault[1]}"
        channels.append(channel)
    if not channels:
        raise RecordError("No column holds numbers.")
    return Contents(
        "table",
        channels,
        skipped=skipped,
        unnamed=not any(layout.names),
        lines=lines,
        line_word=word,
        blank_line=blank_line,
    )
