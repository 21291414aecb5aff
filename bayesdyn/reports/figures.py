"""The figures of a report, as images that live inside the page."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from bayesdyn.estimation.hierarchy import at_centre
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.likelihoods.varying import VaryingProblem
from bayesdyn.reports.panels import GREY, STYLE, draw_band, finish, one_record, panels
from bayesdyn.reports.plots import plot_posteriors, shown_priors
from bayesdyn.reports.shapes import plot_modes
from bayesdyn.reports.spectra import plot_spectra
from bayesdyn.reports.tables import with_units
from bayesdyn.results.bands import Bands
from bayesdyn.results.fit import Fit
from bayesdyn.results.modal_fit import ModalFit
from bayesdyn.structure.model import Model
from bayesdyn.structure.wording import shortened

DPI = 130  # sharp in print, in a file of a few MB
MOST_PANELS, MOST_ROWS, MOST_RECORDS = 36, 12, 4  # which keep the page readable
CLOSE_CYCLES = 6  # few enough to show each sample


def figures(fits: Mapping[str, Fit], attempt: Callable[[str, Callable], Any]) -> dict[str, list]:
    """Return the images of each section. `attempt` runs a figure, or notes why it cannot."""
    fit = next(iter(fits.values()))
    model, problem = fit.model, fit.problem
    records = range(min(len(problem.data.records), MOST_RECORDS))
    response = cache(lambda: fit.sense(model.sensors))
    loads = [name for name, load in model.inputs.items() if load.unknown is not None]
    edges = model.layout.edges if isinstance(model, Model) else ()
    nonlinear = sum(not edge.is_plain for edge in edges)
    is_frame = isinstance(model, Model) and model.layout.frame is not None
    nonlinear = min(nonlinear, MOST_ROWS) if is_frame else nonlinear
    filters = [
        f for f in fits.values() if f.parameter_paths is not None and f.problem.unknowns.structural
    ]
    chained = [
        f
        for f in fits.values()
        if isinstance(f.posterior, Sampled)
        and f.problem.unknowns.names
        and f.stats["posterior_from"] != "optimiser"
    ]

    def each(draw: Callable[[int], Figure], wanted: object) -> list[Callable[[], Figure]]:
        return [partial(draw, record) for record in records] if wanted else []

    wanted: dict[str, list] = {
        "shapes": [partial(_plot_shapes, fit)] * (is_frame and bool(model.layout.masses)),
        "posteriors": [partial(plot_posteriors, fits)]
        * (0 < len(shown_priors(fit)) <= MOST_PANELS),
        "varying": [fit.plot_varying] * isinstance(problem, VaryingProblem),
        "history": [partial(plot_convergence, fits, f) for f in filters],
        "response": each(lambda i: plot_response(fit, response(), i), True),
        "spectra": each(lambda i: plot_spectra(fit, response(), i, MOST_ROWS), True),
        "residuals": each(fit.plot_innovations, fit.errors and len(model.sensors) <= MOST_ROWS),
        "noise": each(fit.plot_noise, "noise" in fit.extras),
        "hysteresis": each(lambda i: fit.plot_hysteresis(None, i), 0 < nonlinear <= MOST_ROWS),
        "loads": each(lambda i: plot_loads(fit, loads, i), loads),
        "chains": [partial(plot_chains, f) for f in chained if len(f.posterior.draws) > 1],  # type: ignore[union-attr]
    }
    if isinstance(fit, ModalFit):
        wanted |= {name: [] for name in ("response", "spectra", "residuals", "hysteresis", "loads")}
    wanted["pairing"] = each(fit.plot_fit, isinstance(fit, ModalFit))
    made = {
        name: [attempt(name, partial(image, d)) for d in draws] for name, draws in wanted.items()
    }
    return {name: [own for own in images if own] for name, images in made.items()}


def image(draw: Callable[[], Figure]) -> dict[str, Any]:
    """Return a figure as text for a page, with its width."""
    before, buffer = set(plt.get_fignums()), io.BytesIO()
    try:
        with plt.ioff(), plt.rc_context(STYLE), warnings.catch_warnings():
            # A name's rarer characters are still right in the page's text.
            warnings.filterwarnings("ignore", "Glyph .* missing|constrained_layout not applied")
            figure = draw()
            figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    finally:
        for number in set(plt.get_fignums()) - before:
            plt.close(number)
    return {
        "data": base64.b64encode(buffer.getvalue()).decode(),
        "width": round(96 * figure.get_figwidth()),
    }


def _plot_shapes(fit: Fit) -> Figure:
    problem, posterior = at_centre(fit.problem, fit.posterior)
    values = problem.unknowns.values(posterior.mean).tolist()
    return plot_modes(fit.model, dict(zip(problem.unknowns.names, values, strict=True)))


def _close_up(signal: np.ndarray) -> slice:
    """Choose a few cycles about the largest swing."""
    centred = np.nan_to_num(signal - np.nanmean(signal))
    cycles = max(1, int(np.count_nonzero(np.diff(centred > 0))) // 2)
    rows = min(max(40, CLOSE_CYCLES * len(signal) // cycles), max(40, len(signal) // 5))
    start = max(0, min(int(np.argmax(np.abs(centred))) - rows // 2, len(signal) - rows))
    return slice(start, start + rows)


def _whole_and_close(bands: Bands, names: list[str], record: int, data: Any, label: str) -> Figure:
    mean, sd = (one_record(part, record) for part in (bands.mean, bands.sd))
    time, close = mean["time"].values, _close_up(mean[names[0]].values)
    figure, grid = panels(2 * len(names), 2, (4.7, 1.7), width_ratios=[3, 2], sharex="col")
    for whole, detail, name in zip(grid[::2], grid[1::2], names, strict=True):
        for axes, rows, size in ((whole, slice(None), 1.5), (detail, close, 3.5)):
            if name in data:
                readings = data[name].reindex(time=time).values[rows]
                axes.plot(time[rows], readings, ".", color=GREY, ms=size, label="recorded")
            draw_band(axes, time[rows], mean[name].values[rows], sd[name].values[rows], label)
        whole.axvspan(
            *time[close][[0, -1]], color="C1", alpha=0.25, lw=1.5, label="close-up", zorder=3
        )
        whole.set_title(shortened(with_units(data, name), 60))
        detail.locator_params("x", nbins=5)
    return finish(figure, grid[-2:], "time (s)")


def plot_response(fit: Fit, bands: Bands, record: int) -> Figure:
    """Plot the readings over the fitted response, whole and close up."""
    data = fit.problem.data.records[record]
    names = [name for name in fit.model.sensors if name in data][:MOST_ROWS]
    return _whole_and_close(bands, names, record, data, "fitted")


def plot_loads(fit: Fit, names: list[str], record: int) -> Figure:
    """Plot the reconstructed loads, whole and close up."""
    return _whole_and_close(fit.inputs, names[:MOST_ROWS], record, {}, "reconstructed")


def plot_convergence(fits: Mapping[str, Fit], fit: Fit) -> Figure:
    """Plot a filter's path through its last record, over the batch fits' intervals."""
    assert fit.parameter_paths is not None
    (means, sds), time = fit.parameter_paths[-1], fit.problem.data.records[-1]["time"].values
    names = fit.problem.unknowns.names[: min(means.shape[1], MOST_PANELS)]
    own = next(label for label, other in fits.items() if other is fit)
    figure, grid = panels(len(names), 3, (3.1, 1.7), sharex=True)
    for i, (axes, name) in enumerate(zip(grid, names, strict=True)):
        mean, sd, value = means[:, i], sds[:, i], fit.problem.unknowns.priors[name].value
        draw_band(axes, time[: len(mean)], mean, sd, own, f"C{list(fits).index(own)}", value)
        # The prior's width would hide all that follows.
        late = slice(len(mean) // 5, None)
        reach = [value(np.nanmin((mean - 3 * sd)[late])), value(np.nanmax((mean + 3 * sd)[late]))]
        for colour, (label, other) in enumerate(fits.items()):
            if other.parameter_paths is None and name in other.problem.unknowns.names:
                ends = other.parameters.loc[name, ["lower", "upper"]].tolist()
                axes.axhspan(*ends, color=f"C{colour}", alpha=0.4, lw=0, label=f"{label}, 95 %")
                reach += ends
        if (margin := 0.1 * np.ptp(reach)) > 0:
            axes.set_ylim(min(reach) - margin, max(reach) + margin)
        axes.set_title(shortened(name, 30))
    return finish(figure, grid[-3:], "time (s)")


def plot_chains(fit: Fit) -> Figure:
    """Plot each parameter's draws in order, a line for each chain."""
    assert isinstance(fit.posterior, Sampled)
    priors = list(fit.problem.unknowns.priors.items())[:MOST_ROWS]
    figure, grid = panels(len(priors), 3, (3.1, 1.25), sharex=True)
    for i, (axes, (name, prior)) in enumerate(zip(grid, priors, strict=True)):
        for number, chain in enumerate(fit.posterior.draws[:5], start=1):
            axes.plot(prior.value(chain[:, i]), lw=0.4, alpha=0.8, label=f"chain {number}")
        axes.set_title(shortened(name, 30))
    return finish(figure, grid[-3:], "draw")
