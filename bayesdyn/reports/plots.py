"""Figures of fits."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from bayesdyn.errors import MethodError, ModelError, suggest
from bayesdyn.estimation.hierarchy import DRAWS, for_new_record
from bayesdyn.estimation.posterior import TAILS, Sampled
from bayesdyn.estimation.whiteness import autocorrelation
from bayesdyn.likelihoods.varying import VaryingProblem
from bayesdyn.reports.loops import measured_loop
from bayesdyn.reports.panels import GREY, draw_band, finish, one_record, panels, styled
from bayesdyn.results.bands import Bands
from bayesdyn.results.fit import Fit
from bayesdyn.results.printing import is_skewed
from bayesdyn.structure.frames import Dof
from bayesdyn.structure.priors import LogNormal, Prior
from bayesdyn.structure.sensors import DeformationProbe, EdgeProbe

TITLES = {"bias": "mean of the error", "sd": "sd of the error"}
OPENING = 0.05  # the share of the record whose wide bands do not set the axes

MOST_LOOPS = 12


def _draw_band(axes: Any, bands: Bands, name: Any, record: int) -> None:
    mean, sd = (one_record(data, record)[name] for data in (bands.mean, bands.sd))
    draw_band(axes, mean["time"].values, mean.values, sd.values, "mean")
    axes.set_title(name)


@styled
def plot_bands(bands: Bands, record: int = 0) -> Figure:
    """Plot each channel's mean and band."""
    names = list(bands.mean.data_vars)
    columns = 1 if len(names) <= 3 else 3
    figure, grid = panels(len(names), columns, (9 / columns + 0.3, 1.8))
    for axes, name in zip(grid, names, strict=True):
        _draw_band(axes, bands, name, record)
    return finish(figure, grid[-columns:], "time (s)")


@styled
def plot_history(fit: Fit, record: int = 0) -> Figure:
    """Plot each parameter's median and central band, which a wide prior leaves meaningful."""
    time, priors = one_record(fit.history.mean, record)["time"].values, fit.problem.unknowns.priors
    columns = 1 if len(priors) <= 3 else 3
    figure, grid = panels(len(priors), columns, (9 / columns + 0.3, 1.8))
    final = (fit.posterior.median, np.sqrt(np.diag(fit.posterior.covariance)))
    means, sds = (np.tile(row, (len(time), 1)) for row in final)
    if fit.parameter_paths:
        tracked = fit.parameter_paths[record][0].shape[1]
        means[:, :tracked], sds[:, :tracked] = fit.parameter_paths[record]
    for i, (axes, (name, prior)) in enumerate(zip(grid, priors.items(), strict=True)):
        draw_band(axes, time, means[:, i], sds[:, i], "median", value=prior.value)
        axes.set_title(name)
    return finish(figure, grid[-columns:], "time (s)")


@styled
def plot_fit(fit: Fit, record: int = 0) -> Figure:
    """Plot the readings over the fitted response."""
    bands = fit.sense(fit.model.sensors)
    one_record(bands.mean, record)
    data = fit.problem.data.records[record]
    names = [name for name in fit.model.sensors if name in data]
    figure, grid = panels(len(names), 1, (9, 1.8), sharex=True)
    for axes, name in zip(grid, names, strict=True):
        axes.plot(data.time, data[name], ".", color=GREY, ms=2, label="recorded", rasterized=True)
        _draw_band(axes, bands, name, record)
    return finish(figure, grid[-1:], "time (s)")


@styled
def plot_hysteresis(fit: Fit, name: str | None = None, record: int = 0) -> Figure:
    """Plot force against deformation, over the measured loop where there is one."""
    edges = dict(enumerate(fit.model.layout.edges))
    if name is None:
        chosen = [i for i, edge in edges.items() if not edge.is_plain]
    elif not (chosen := [i for i, edge in edges.items() if edge.label == name]):
        raise ModelError(
            f"No edge is named {name!r}. {suggest(name, [e.label for e in edges.values()])}"
        )
    chosen = chosen or list(edges)
    sensors: dict[str, Any] = {f"f{i}": EdgeProbe(i) for i in chosen}
    sensors |= {f"d{i}": DeformationProbe(i) for i in chosen}
    mean = one_record(fit.sense(sensors).mean, record)
    if (
        fit.model.layout.frame and chosen[MOST_LOOPS:]
    ):  # of a frame's many hinges, those that did the most work
        work = {i: np.trapezoid(mean[f"f{i}"], mean[f"d{i}"]) for i in chosen}
        chosen = sorted(sorted(chosen, key=work.__getitem__)[-MOST_LOOPS:])
    figure, grid = panels(len(chosen), 3, (4.2, 3.2))
    for axes, i in zip(grid, chosen, strict=True):
        if loop := measured_loop(fit, edges[i], record):
            axes.plot(*loop, ".", color=GREY, ms=2, label="measured", rasterized=True)
        axes.plot(mean[f"d{i}"], mean[f"f{i}"], lw=0.7, label="fitted" if loop else None)
        x, y = (
            ("rotation", "moment") if isinstance(edges[i].head, Dof) else ("deformation", "force")
        )
        axes.set(title=edges[i].label, xlabel=x, ylabel=y)
    return finish(figure, [], "")


@styled
def plot_innovations(fit: Fit, record: int = 0) -> Figure:
    """Plot the normalised innovations and their autocorrelation."""
    if fit.innovations is None:
        raise MethodError(f"{type(fit.method).__name__} has no innovations. Use plot_fit().")
    data = one_record(fit.innovations, record)
    series = {n: v[np.isfinite(v)] for n, v in data.items() if np.isfinite(v).sum() > 4}
    figure, grid = panels(2 * len(series), 2, (4.7, 1.8), width_ratios=[2, 1])
    for left, right, (name, values) in zip(grid[::2], grid[1::2], series.items(), strict=True):
        left.plot(values.time, values, ".", ms=2, rasterized=True)
        left.axhspan(-1.96, 1.96, color=GREY, alpha=0.3, lw=0, label="95 % range of white noise")
        left.set(title=name, ylabel="innovation (sd)")
        lags, bound = min(50, len(values) // 2), 1.96 / np.sqrt(len(values))
        right.vlines(np.arange(1, lags + 1), 0, autocorrelation(values.values, lags))
        right.axhspan(-bound, bound, color=GREY, alpha=0.3, lw=0)
        right.set(ylabel="autocorrelation")
    grid[-1].set_xlabel("lag (samples)")
    return finish(figure, grid[-2:-1], "time (s)")


@styled
def plot_posteriors(fits: Mapping[str, Fit]) -> Figure:
    """Plot each fit's posterior of each parameter, over the prior."""
    priors = {n: prior for fit in fits.values() for n, prior in shown_priors(fit).items()}
    figure, grid = panels(len(priors), 2 if len(priors) == 4 else 3, (3.1, 1.7))
    skewed = [is_skewed(fit.parameters, fit.median) for fit in fits.values()]
    for axes, (name, prior) in zip(grid, priors.items(), strict=True):
        # A skewed positive parameter is shown by the density of its logarithm.
        logs = isinstance(prior, LogNormal) and any(flags.get(name, False) for flags in skewed)
        axes.set_xscale("log" if logs else "linear")
        for colour, (label, fit) in enumerate(fits.items()):
            if name in fit.problem.unknowns.priors:
                _draw_posterior(axes, fit, name, logs, color=f"C{colour}", label=label)
        low, high = axes.get_xlim()
        axes.set(title=name, yticks=[], xlim=(low, high), ylim=(0, axes.get_ylim()[1]))
        axes.locator_params("x", **{"numticks" if logs else "nbins": 4})
        values = (np.geomspace if logs else np.linspace)(low, high, 200)
        with np.errstate(all="ignore"):
            z = prior.standard(values)
            axes.plot(
                values, _bell(z) * values**logs / prior.slope(z), "--", color="0.3", label="prior"
            )
    return finish(figure, [], "")


def shown_priors(fit: Fit) -> dict[str, Prior]:
    """Return the unknowns' priors, but for each record's own values, which `plot_varying` shows."""
    stop = fit.problem.own[0, 0] if isinstance(fit.problem, VaryingProblem) else None
    return dict(list(fit.problem.unknowns.priors.items())[:stop])


@styled
def plot_varying(fit: Fit, name: str | None = None) -> Figure:
    """Plot the records' own values over the trend in each covariate, the others at their mean."""
    problem = fit.problem
    if not isinstance(problem, VaryingProblem):
        raise MethodError("No parameter of this fit is Varying. Use plot_parameters().")
    if name is not None and name not in problem.varying:
        raise MethodError(f"{name!r} is not Varying. {suggest(name, problem.varying)}")
    pairs = [
        (n, on) for n, v in problem.varying.items() if name in (None, n) for on in v.on or [""]
    ]
    figure, grid = panels(len(pairs), 2, (5.6 if len(pairs) == 1 else 4.7, 3.0))
    means = {on: values.mean() for on, values in problem.covariates.items()}
    for axes, (own, on) in zip(grid, pairs, strict=True):
        x = problem.covariates.get(on, np.arange(len(problem.own)))
        line, index = np.linspace(x.min(), x.max(), 20), problem.unknowns.names.index(own)
        new = [for_new_record(problem, fit.posterior, means | {on: at})[1] for at in line]
        draws = [posterior.representatives(DRAWS)[index] for posterior in new]
        quantiles = np.quantile(draws, [TAILS[0], 0.5, TAILS[1]], axis=1)
        lower, trend, upper = problem.varying[own].value(quantiles)
        axes.fill_between(line, lower, upper, color=GREY, alpha=0.3, lw=0, label="new record, 95 %")
        axes.plot(line, trend, color="0.3", label="trend")
        rows = [f"{own}[{record}]" for record in range(len(x))]
        axes.vlines(x, *fit.parameters.loc[rows, ["lower", "upper"]].values.T, color="C0", lw=0.8)
        axes.plot(x, fit.median[rows], "o", color="C0", ms=3, label="each record, 95 %")
        axes.set(title=own, xlabel=on or "record")
    return finish(figure, [], "")


def _draw_posterior(axes: Any, fit: Fit, name: str, logs: bool, **style: Any) -> None:
    unknowns = fit.problem.unknowns
    posterior = fit.posterior
    style = style | {"alpha": 0.45, "lw": 0}
    prior, index = unknowns.priors[name], unknowns.names.index(name)
    if isinstance(posterior, Sampled):
        values = prior.value(posterior.pooled[index])
        heights, edges = np.histogram(np.log(values) if logs else values, 40, density=True)
        axes.stairs(heights, np.exp(edges) if logs else edges, fill=True, **style)
        return
    sd, offsets = max(np.sqrt(posterior.covariance[index, index]), 1e-12), np.linspace(-4, 4, 200)
    z = posterior.mean[index] + sd * offsets
    values = prior.value(z)
    axes.fill_between(values, _bell(offsets) / sd * values**logs / prior.slope(z), **style)


def _bell(standard: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * standard**2) / math.sqrt(2 * math.pi)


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
