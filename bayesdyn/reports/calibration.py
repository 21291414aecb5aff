"""Figures of a calibration, and of repeatability."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from bayesdyn.reports.panels import GREY, finish, panels, styled

CHANCE = {"color": GREY, "alpha": 0.3, "lw": 0, "label": "99 % range if calibrated"}


@styled
def plot_ranks(ranks: pd.DataFrame) -> Figure:
    """Plot a histogram for each parameter: a U means too narrow, and a slope a bias."""
    bins = int(np.clip(len(ranks) // 10, 4, 20))
    figure, grid = panels(len(ranks.columns), 3, (3.1, 1.8), sharey=True)
    for axes, name in zip(grid, ranks, strict=True):
        band = axes.axhspan(*stats.binom.interval(0.99, len(ranks), 1 / bins), **CHANCE)
        axes.hist(ranks[name], bins, range=(0, 1), histtype="step", color="C0", lw=1.5)
        axes.set(title=name, xlim=(-0.02, 1.02))
    for axes in grid[-3:]:
        axes.set_xlabel("rank of the truth")
    for axes in grid[::3]:
        axes.set_ylabel("runs")
    figure.legend(handles=[band], loc="outside upper right")
    return figure


@styled
def plot_coverage(ranks: pd.DataFrame) -> Figure:
    """Plot the share of central intervals that held the truth against their probability."""
    levels = np.linspace(0, 1, 101)
    held = (2 * np.abs(ranks.values - 0.5) < levels[:, None, None]).mean(1)
    figure, (axes,) = panels(1, 1, (6.2, 3.6))
    bounds = np.array(stats.binom.interval(0.99, len(ranks), levels)) / len(ranks)
    axes.fill_between(levels, *bounds, **CHANCE)
    axes.plot(levels, held, label=list(ranks) if held.shape[1] > 1 else ranks.columns[0])
    axes.plot(levels, held.mean(1), color="black", lw=2, label="pooled")
    axes.set(xlabel="probability of the interval", ylabel="share that held the truth")
    figure.legend(loc="outside right upper")
    return figure


@styled
def plot_parts(runs: pd.DataFrame) -> Figure:
    """Plot each part's median and interval, marking those that miss the others' estimate."""
    names = runs.index.unique("parameter")
    figure, grid = panels(len(names), 2 if len(names) == 4 else 3, (3.4, 2.0))
    for axes, name in zip(grid, names, strict=True):
        table = runs.xs(name, level="parameter")
        places = np.arange(len(table))
        axes.axhline(table["median"].median(), color=GREY, lw=0.8, label="median of the parts")
        for covered, colour, label in ((True, "C0", "agrees"), (False, "C3", "disagrees")):
            if (rows := table["covered"].to_numpy() == covered).any():
                axes.vlines(places[rows], table["lower"][rows], table["upper"][rows], colour)
                axes.plot(places[rows], table["median"][rows], "o", color=colour, ms=4, label=label)
        every = -(-len(table) // 12)
        axes.set_xticks(places[::every], [str(part) for part in table.index[::every]])
        axes.set_title(name)
    return finish(figure, grid[-2 if len(names) == 4 else -3 :], "part")
