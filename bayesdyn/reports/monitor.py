"""The page that a monitor keeps: the parameters over time, any changes, and the files."""

from collections.abc import Mapping
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from bayesdyn import __version__
from bayesdyn.io.atomic import replacing
from bayesdyn.reports import tables
from bayesdyn.reports.figures import MOST_PANELS, image
from bayesdyn.reports.page import templates
from bayesdyn.reports.panels import finish, panels
from bayesdyn.results.fit import Fit
from bayesdyn.structure.wording import shortened

MOST_FILES = 50  # on the page: the latest with a note


def write_monitor_page(
    fit: Fit | None, files: Mapping[str, Any], origin: str | None, path: Path
) -> None:
    """Write the page; with no `fit`, only the files."""
    noted = [[name, entry["note"]] for name, entry in files.items() if entry["note"]]
    contents: dict[str, Any] = {
        "fit": fit,
        "now": datetime.now().astimezone().strftime("%Y-%m-%d %H:%M:%S %Z"),
        "origin": origin,
        "taken": sum(bool(entry["rows"]) for entry in files.values()),
        "samples": sum(entry["rows"] for entry in files.values()),
        "noted": noted[-MOST_FILES:],
        "version": __version__,
    }
    if fit is not None:
        contents["parameters"] = tables.parameter_rows(fit, fit.problem.unknowns.names)
        contents["changes"] = tables.change_rows(fit)
        contents["history"] = image(partial(plot_windows, fit))
    with replacing(path) as temporary:
        page = templates().get_template("monitor.html").render(contents)
        temporary.write_bytes(page.encode(errors="xmlcharrefreplace"))


def plot_windows(fit: Fit) -> Figure:
    """Plot each unknown after each window, with the changes marked."""
    history, changes = fit.extras["windows"], fit.changes()
    names, seconds = history["parameter"].values[:MOST_PANELS], history["time"].values
    unit, label = (3600, "time (h)") if np.ptp(seconds) > 7200 else (1, "time (s)")
    figure, grid = panels(len(names), 3, (3.1, 1.8), sharex=True)
    for axes, name in zip(grid, names, strict=True):
        own, time = history.sel(parameter=name), seconds / unit
        axes.fill_between(time, own["lower"], own["upper"], alpha=0.25, lw=0, label="95 % band")
        axes.plot(time, own["median"], label="median")
        for at in changes["time"][changes["parameter"] == name]:
            axes.axvline(at / unit, color="C3", ls="--", label="change")
        # The width of the prior, at the start and after each change, would hide all the rest.
        low, high = np.quantile(own["lower"], 0.1), np.quantile(own["upper"], 0.9)
        low, high = min(low, float(own["lower"][-1])), max(high, float(own["upper"][-1]))
        if high > low:
            axes.set_ylim(low - 0.3 * (high - low), high + 0.3 * (high - low))
        axes.set_title(shortened(name, 30))
    return finish(figure, grid[-3:], label)
