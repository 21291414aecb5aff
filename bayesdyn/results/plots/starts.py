"""The figure of a fit from several starts."""

import numpy as np
from matplotlib.figure import Figure

from bayesdyn.errors import MethodError
from bayesdyn.results.fit import Fit
from bayesdyn.results.plots.panels import one_record, panels, styled


@styled
def plot_starts(fit: Fit, record: int = 0) -> Figure:
    """Plot each start's KL divergence over time, and how far its evidence is below the best."""
    if "starts" not in fit.extras:
        raise MethodError("This fit had one start. Use bd.MultiStart(method, starts) for several.")
    starts = fit.extras["starts"]
    paths = one_record(starts[["kl_path"]], record)["kl_path"]
    shortfall = (starts["log_evidence"].max() - starts["log_evidence"]).values
    figure, (left, right) = panels(2, 2, (4.7, 2.9), width_ratios=[2, 1])
    for number in starts["start"].values:
        selected, failed = bool(starts["selected"][number]), bool(starts["error"][number].item())
        note = f" (selected by {starts.attrs['select']})" if selected else " (failed)" * failed
        colour, label = f"C{number}", f"start {number}{note}"
        left.plot(paths["time"], paths[number], color=colour, lw=1 + 1.2 * selected, label=label)
        right.plot(shortfall[number], number, "o", color=colour, ms=5 + 4 * selected, clip_on=False)
    left.set(title="KL divergence from the start", xlabel="time (s)", ylabel="nats")
    right.set_xscale("symlog", linthresh=1.0)
    right.xaxis.set_major_formatter("{x:g}")
    widest = shortfall[np.isfinite(shortfall)].max(initial=1.0)
    right.set(title="Log evidence below the best", xlabel="nats", ylabel="start")
    right.set(xlim=(0, 2 * widest), ylim=(len(shortfall) - 0.5, -0.5))
    right.locator_params("y", integer=True, min_n_ticks=1)
    figure.legend(loc="outside upper right", ncols=5)
    return figure
