"""The figure of a prediction error that changes over time."""

import xarray as xr
from matplotlib.figure import Figure

from bayesdyn.results.plots.panels import GREY, finish, one_record, panels, styled

TITLES = {"bias": "mean of the error", "sd": "sd of the error"}
OPENING = 0.05  # the share of the record whose wide bands do not set the axes


@styled
def plot_noise(noise: xr.Dataset, record: int = 0) -> Figure:
    """Plot the mean and the sd of each sensor's prediction error, with their bands."""
    noise = one_record(noise, record)
    figure, grid = panels(2 * noise.sizes["sensor"], 2, (4.7, 1.8), sharex=True)
    for index, axes in enumerate(grid):
        path, name = noise.isel(sensor=index // 2), list(TITLES)[index % 2]
        lower, upper = path[f"{name}_lower"].values, path[f"{name}_upper"].values
        axes.fill_between(path.time, lower, upper, color="C0", alpha=0.25, lw=0, label="95 % band")
        axes.plot(path.time, path[name], color="C0", label="estimate")
        axes.axhline(0, color=GREY, lw=0.5)
        axes.set_title(f"{path.sensor.item()}: {TITLES[name]}")
        first = int(OPENING * len(lower))
        low, high = min(lower[first:].min(), 0.0), max(upper[first:].max(), 0.0)
        if high > low:
            axes.set_ylim(1.1 * low, 1.1 * high)
    return finish(figure, grid[-2:], "time (s)")
