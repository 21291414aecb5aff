"""The style, the layout and the marks that all figures share."""

import math
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, NullFormatter

from bayesdyn.errors import MethodError
from bayesdyn.results.bands import CENTRAL_95

STYLE: Any = {
    "text.parse_math": False,  # a name is the user's text, not mathematics
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.useoffset": False,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.0,
}

styled: Any = plt.rc_context(STYLE)

GREY = "0.6"

MOST_POINTS = 4000  # along one band: more than a figure has pixels


def panels(
    count: int, columns: int, size: tuple[float, float], **shared: Any
) -> tuple[Figure, list]:
    """Make a figure with `count` axes, each of a given size in inches."""
    if count == 0:
        raise MethodError("This fit has nothing of that kind to plot.")
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    inches = (size[0] * columns, size[1] * rows + 0.5)
    figure, grid = plt.subplots(
        rows, columns, figsize=inches, layout="constrained", squeeze=False, **shared
    )
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def one_record(data: xr.Dataset, record: int) -> xr.Dataset:
    """Pick a record out of a fit's Dataset."""
    count = data.sizes.get("record", 1)
    if not 0 <= record < count:
        raise MethodError(f"record={record} is out of range: this fit has {count}, from 0.")
    return data.isel(record=record).dropna("time", how="all") if "record" in data.dims else data


def draw_band(
    axes: Any,
    time: np.ndarray,
    mean: np.ndarray,
    sd: np.ndarray,
    label: str,
    colour: str = "C0",
    value: Callable = np.asarray,
) -> None:
    """Draw a Gaussian's mean and band, mapped by `value`; on a long record, its envelope."""
    starts = np.arange(0, len(time), -(-len(time) // MOST_POINTS))
    lower = np.fmin.reduceat(value(mean - CENTRAL_95 * sd), starts)
    upper = np.fmax.reduceat(value(mean + CENTRAL_95 * sd), starts)
    axes.fill_between(time[starts], lower, upper, color=colour, alpha=0.25, lw=0, label="95 % band")
    axes.plot(time, value(mean), color=colour, lw=0.8, label=label)


def finish(figure: Figure, bottom: list, label: str) -> Figure:
    """Label the bottom row of axes, and gather one legend."""
    for axes in bottom:
        axes.set_xlabel(label)
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        # The usual labels of a logarithmic axis are mathematics, which this style shows raw.
        if isinstance(axis.get_major_formatter(), LogFormatter):
            axis.set_major_formatter("{x:g}")
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            low, high = axis.get_view_interval()
            axis.set_minor_formatter("{x:g}" if high < 10 * low else NullFormatter())
    entries = {
        t: h for axes in figure.axes for h, t in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=5)
    return figure
