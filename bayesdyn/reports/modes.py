"""Figures of measured modes, alone and beside an updated model's."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesdyn.errors import MethodError, RecordError
from bayesdyn.reports.mode_shapes import draw_shape
from bayesdyn.reports.panels import GREY, finish, panels, styled

MOST_SHAPES, IN_A_ROW = 18, 6  # which keep a figure readable


def _figure(top: int, count: int) -> tuple[Figure, list, list]:
    """Make a row of `top` wide axes, over axes for `count` shapes."""
    count = min(count, MOST_SHAPES)
    rows = -(-count // IN_A_ROW)
    columns = -(-count // max(rows, 1))
    heights = [3.2] * bool(top) + [2.7] * rows
    width = 9.5 if top else max(1.7 * columns, 4)
    figure = plt.figure(figsize=(width, sum(heights) + 0.4), layout="constrained")
    bands: Any = figure.add_gridspec(len(heights), 1, height_ratios=heights)
    upper = [figure.add_subplot(cell) for cell in bands[0].subgridspec(1, top)] if top else []
    cells = [
        cell
        for row in range(rows)
        for cell in bands[row + bool(top)].subgridspec(1, max(columns, 3 * bool(top)))
    ]
    return figure, upper, [figure.add_subplot(cell) for cell in cells[:count]]


def _draw_shapes(grid: list, data: xr.Dataset, model: Any) -> None:
    for mode, axes in enumerate(grid):
        own = data.isel(mode=mode)
        draw_shape(axes, own, model, labelled=axes.get_subplotspec().is_first_col())
        damping = float(own.get("damping", np.nan))
        axes.set_title(
            f"{float(own['frequency']):.4g} Hz" + f", {damping:.1%}" * (damping > 0), loc="center"
        )


@styled
def plot_shapes(data: xr.Dataset, model: Any) -> Figure:
    """Plot each measured shape."""
    if "shape" not in data:
        raise RecordError("These modes have no shapes to plot. Use plot() for the frequencies.")
    figure, _, grid = _figure(0, data.sizes["mode"])
    _draw_shapes(grid, data, model)
    return finish(figure, [], "")


@styled
def plot_modes(data: xr.Dataset, model: Any) -> Figure:
    """Plot the spectrum's singular values with the modes marked, over the shapes."""
    figure, (axes,), grid = _figure(1, data.sizes["mode"] * (data.sizes.get("sensor", 0) > 1))
    frequency = data["frequency"].values
    if "singular_values" in data:
        for rank, values in enumerate(data["singular_values"].values.T):
            style = {"color": "0.15" if not rank else str(0.4 + 0.17 * rank), "lw": 0.8}
            axes.semilogy(data["line"], values, label="singular values" * (not rank), **style)
        top = float(data["singular_values"].max())
        axes.set(ylabel="spectral density", ylim=(max(axes.get_ylim()[0], 1e-9 * top), 4 * top))
        axes.set_xlim(*data["line"].values[[0, -1]])
    else:
        axes.set(yticks=[], xlim=(0, 1.1 * frequency.max()))
    marks: dict[str, Any] = {"ymin": 0, "ymax": 1, "transform": axes.get_xaxis_transform()}
    axes.vlines(frequency, color="C0", lw=0.9, label="modes", **marks)
    if data.sizes.get("harmonic"):
        axes.vlines(data["harmonics"], color="C3", ls=":", label="harmonics", **marks)
    axes.set_xlabel("frequency (Hz)")
    _draw_shapes(grid, data, model)
    return finish(figure, [], "")


def _draw_mac(axes: Any, matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
    axes.imshow(matrix, vmin=0, vmax=1, cmap="Blues", aspect="auto")
    axes.set_yticks(range(len(rows)), [f"{f:.4g}" for f in rows])
    axes.set_xticks(
        range(len(columns)), [f"{f:.4g}" for f in columns], rotation=90 * (len(columns) > 8)
    )
    for (row, column), value in np.ndenumerate(matrix):
        if value > 0.1 and max(matrix.shape) <= 14:
            colour = "white" if value > 0.6 else "black"
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour, size=8)
    axes.set_title("MAC")


@styled
def plot_mac(matrix: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> Figure:
    """Plot a MAC matrix, labelled by frequency."""
    figure, (axes,) = panels(1, 1, (5.0, 4.0))
    _draw_mac(axes, matrix, rows, columns)
    axes.set(xlabel="frequency (Hz)", ylabel="frequency (Hz)")
    return figure


@styled
def plot_pairing(model: Any, tests: Sequence[xr.Dataset], record: int) -> Figure:
    """Plot the updated model's errors in frequency, its MAC matrix and its shapes."""
    if not 0 <= record < len(tests):
        raise MethodError(f"record={record} is out of range: this fit has {len(tests)}, from 0.")
    data = tests[record]
    measured, has_shapes = data["measured"].values, bool(np.isfinite(data["mac"]).any())
    figure, upper, grid = _figure(1 + has_shapes, len(measured) * has_shapes)
    errors, reach = 100 * data["error"].values, 196 * data["fitted_sd"].values / measured
    upper[0].axhline(0, color=GREY, lw=0.7)
    upper[0].errorbar(range(len(measured)), errors, reach, fmt="o", ms=4)
    upper[0].set_xticks(
        range(len(measured)), [f"{f:.4g}" for f in measured], rotation=90 * (len(measured) > 8)
    )
    upper[0].set(title="Fitted less measured frequency, with 95 % interval", ylabel="%")
    upper[0].set_xlabel("measured (Hz)")
    if has_shapes:
        _draw_mac(upper[1], data["mac_matrix"].values, measured, data["candidate"].values)
        upper[1].set(xlabel="model (Hz)", ylabel="measured (Hz)")
    _draw_shapes(grid, data.assign(frequency=data["measured"]), model)
    return finish(figure, [], "")
