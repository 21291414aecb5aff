"""Figures over frequency: a record's spectra, and a fit's beside them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from bayesdyn.errors import RecordError
from bayesdyn.io.signals.spectra import spectra
from bayesdyn.reports.panels import GREY, finish, one_record, panels, styled
from bayesdyn.reports.tables import with_units
from bayesdyn.results.bands import Bands
from bayesdyn.results.fit import Fit
from bayesdyn.structure.wording import shortened

DEPTH = 1e-10  # of the highest density: a filter's stop band would otherwise flatten the rest
EXCITED = 1e-4  # of the input's highest density: below it, a response is noise over leakage
LINES: dict[str, dict[str, Any]] = {
    "measured": {"color": GREY, "lw": 2.0},
    "fitted": {"color": "C0"},
    "residual": {"color": "C1", "lw": 0.8},
}


def _draw_densities(axes: Any, found: xr.Dataset, lines: Mapping[str, Mapping[str, Any]]) -> None:
    # Zero frequency holds only what is left of each segment's mean.
    density = found["psd"].sel(channel=list(lines))[:, 1:]
    for values, style in zip(density.values, lines.values(), strict=True):
        axes.plot(density["frequency"].values, values, **style)
    if (top := float(density.max())) > 0:
        axes.set_yscale("log")
        axes.set_ylim(max(float(density.min()), DEPTH * top) / 2, 4 * top)
    # On a linear axis, the modes of a finely sampled record would crowd into one corner.
    axes.set(xscale="log", xlim=density["frequency"].values[[0, -1]])
    axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 3)))


def _say_none(axes: Any) -> None:
    axes.text(0.5, 0.5, "no spectrum", color=GREY, ha="center", transform=axes.transAxes)
    axes.set_yticks([])


@styled
def plot_record(
    record: xr.Dataset, found: Mapping[str, xr.Dataset | None], peaks: Mapping[str, np.ndarray]
) -> Figure:
    """Plot each channel in `found` over time, beside its spectrum with the peaks marked."""
    figure, grid = panels(2 * len(found), 2, (5.2, 1.7), sharex="col")
    for trace, spectrum, (name, own) in zip(grid[::2], grid[1::2], found.items(), strict=True):
        # Dots show the readings that lie alone between gaps.
        dots = "." if record[name].isnull().any() else ""
        trace.plot(record["time"].values, record[name].values, lw=0.5, marker=dots, ms=1)
        trace.set_title(shortened(with_units(record, name), 60))
        spectrum.set_title("power spectral density")
        if own is None:
            _say_none(spectrum)
            continue
        _draw_densities(spectrum, own, {name: {"color": "C0"}})
        for peak in peaks[name]:
            spectrum.axvline(peak, color="C1", lw=0.6, zorder=0)
            place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points"}
            spectrum.annotate(f"{peak:.4g}", (peak, 0), (2, 3), rotation=90, size=7, **place)
    grid[-1].set_xlabel("frequency (Hz)")
    return finish(figure, grid[-2:-1], "time (s)")


@styled
def plot_spectra(fit: Fit, response: Bands, record: int, most: int | None = None) -> Figure:
    """Plot measured, fitted and residual spectra, and the responses to a single measured input."""
    fitted = one_record(response.mean, record)
    data = fit.problem.data.records[record]
    names = [name for name in fit.model.sensors if name in data][:most]
    inputs = [n for n, load in fit.model.inputs.items() if load.unknown is None and n in data]
    # A free decay has its input in the record, at zero throughout.
    inputs = [name for name in inputs if np.ptp(data[name].values) > 0]
    source = inputs[0] if len(inputs) == 1 else None
    found, refusals = {}, []
    for name in names:
        try:
            found[name] = _compared(data, fitted[name].reindex(time=data["time"]), name, source)
        except RecordError as error:
            refusals.append(error)
    if refusals and not found:
        raise refusals[0]
    columns = 1 if source is None else 3
    size = (9, 1.9) if source is None else (3.3, 1.9)
    figure, grid = panels(columns * len(names), columns, size, sharex=True)
    for index, name in enumerate(names):
        row = grid[columns * index : columns * (index + 1)]
        row[0].set(title=shortened(with_units(data, name), 30), ylabel="PSD")
        if name not in found:
            for axes in row:
                _say_none(axes)
            continue
        _draw_densities(row[0], found[name], {n: s | {"label": n} for n, s in LINES.items()})
        if source is not None:
            _draw_responses(row[1], row[2], found[name])
            row[1].set_title(f"{shortened(name, 15)} / {shortened(source, 15)}")
    return finish(figure, grid[-columns:], "frequency (Hz)")


def _compared(data: xr.Dataset, fitted: xr.DataArray, name: str, source: str | None) -> xr.Dataset:
    """Estimate all alike, with the same gaps, so that leakage is no cause of a difference."""
    measured = data[name]
    curves = {"measured": measured, "fitted": fitted.where(measured.notnull())}
    curves["residual"] = measured - fitted
    if source is None:
        return spectra(xr.Dataset(curves))
    return spectra(xr.Dataset(curves | {"input": data[source]}), "input")


def _draw_responses(magnitude: Any, phase: Any, found: xr.Dataset) -> None:
    frequency = found["frequency"].values[1:]
    excitation = found["psd"].sel(channel="input", drop=True)
    responses = found["frf"].where(excitation >= EXCITED * excitation[1:].max())
    for label in ("measured", "fitted"):
        values, style = responses.sel(output=label).values[0, 1:], LINES[label]
        magnitude.plot(frequency, np.abs(values), **style)
        # Dots, since a line would cross the axes wherever the phase wraps.
        phase.plot(frequency, np.angle(values, deg=True), ".", ms=1 + style.get("lw", 0.5), **style)
    if any(np.nanmax(line.get_ydata()) > 0 for line in magnitude.lines):
        magnitude.set_yscale("log")
    magnitude.set_ylabel("magnitude")
    phase.set(ylabel="phase (degrees)", ylim=(-195, 195), yticks=range(-180, 181, 90))
