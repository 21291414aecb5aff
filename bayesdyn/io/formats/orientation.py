"""Refuse a table whose columns are probably not its channels."""

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents
from bayesdyn.io.formats.grids import are_pairs
from bayesdyn.io.formats.sampling import is_ramp

LAYOUTS = (
    "Give layout='wrapped' if one series runs on from each row to the next, layout='rows' if "
    "each row is a series, or layout='columns' if each column is one."
)
_FEWEST = 8  # numbers in a row or a column; fewer can show a pattern by chance
_ROWS_TESTED = 5000  # enough to judge by, however long the record is


def check_orientation(contents: Contents, time: Channel | None) -> None:
    """Raise if a table seems to lie along its rows, or to be one series wrapped over them."""
    columns = [channel for channel in contents.channels if channel.is_numeric]
    is_labelled = not contents.unnamed and (time is not None or any(c.units for c in columns))
    if is_labelled or len(columns) < 2 or len({len(c.values) for c in columns}) > 1:
        return
    table = np.column_stack([channel.values[:_ROWS_TESTED] for channel in columns]).astype(float)
    rows, width = table.shape
    # Two or three rows can rise evenly by chance, and pass for time.
    is_wide = width > rows and width >= _FEWEST and (time is None or rows <= 3)
    if contents.unnamed and (is_wide or (width > max(rows, 3) and is_ramp(table[0]))):
        seen = f"has {rows} rows of {width} numbers, so time may run along its rows"
    elif time and width % 2 == 0 and width > 2 and rows >= _FEWEST and are_pairs(table.ravel()):
        seen = "seems to hold several pairs of a time and a value in each row"
    elif _runs_on(table[:, 1:] if time else table):
        seen = "is smoother along its rows than down its columns, so it may be one wrapped series"
    else:
        return
    raise RecordError(f"The table {seen}. {LAYOUTS}")


@np.errstate(all="ignore")
def _runs_on(table: np.ndarray) -> bool:
    """Whether each number is nearer the next in reading order than the one below it.

    Channels may be near each other too, but then a row's last is not near the next row's first.
    """
    rows, width = table.shape
    if width < 2 or rows < 4:
        return False
    series = table.ravel()
    steps = np.diff(series) ** 2
    along = np.array([steps[column::width].mean() for column in range(width)])
    down = np.mean(np.diff(table, axis=0) ** 2, axis=0)
    # Three standard errors, beyond which the correlation of neighbours is no accident.
    margin = 3 / np.sqrt(series.size)
    is_correlated = 1 - steps.mean() / (2 * series.var()) > margin
    is_nearer = along.max() < down.min() and along.mean() < (1 - margin / 2) * down.mean()
    return bool(is_correlated and is_nearer)
