"""The cycles of a quasi-static test: the energy in each, and the laws beside the measured loop."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import signal

from bayesdyn.reports.panels import GREY, finish, panels, styled

LEAST_SWING = 0.01  # of the stroke; a smaller reversal is noise


def cycle_ends(d: np.ndarray) -> list[int]:
    """Return the first row, the rows at which `d` comes back to its start, and the last row.

    A cycle ends on its way out in the direction of the first swing. If it does not get back to the
    start, it ends where it comes nearest.
    """
    away, swing = d - d[0], LEAST_SWING * np.ptp(d)
    away = away * np.sign(away[np.argmax(np.abs(away) >= swing)])
    peaks = signal.find_peaks(np.r_[away, away.min()], prominence=swing)[0]
    ends = [0]
    for before, after in pairwise(peaks):
        valley = before + int(np.argmin(away[before:after]))
        ends.append(valley + int(np.argmin(np.abs(away[valley : after + 1]))))
    # What follows the last return is a cycle only if it goes anywhere.
    return [*ends, len(d) - 1] if np.ptp(d[ends[-1] :]) >= swing else ends


def cycle_table(d: np.ndarray, forces: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Return each cycle's amplitude, and the work that each of some forces does in it."""
    rows = []
    for start, stop in pairwise(cycle_ends(d)):
        own = slice(start, stop + 1)
        seen = {name: np.isfinite(force[own]) for name, force in forces.items()}
        work = {n: np.trapezoid(f[own][seen[n]], d[own][seen[n]]) for n, f in forces.items()}
        rows.append({"amplitude": np.ptp(d[own]) / 2, **work})
    return pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="cycle"))


@styled
def plot_laws(
    d: np.ndarray,
    measured: np.ndarray,
    forces: Mapping[str, np.ndarray],
    errors: Mapping[str, float],
    cycles: pd.DataFrame,
) -> Figure:
    """Plot each law on the measured loop, and then the energy in each cycle."""
    figure, (*loops, energy) = panels(len(forces) + 1, 4, (3.4, 2.9))
    energy.bar(cycles.index, cycles["measured"], color="0.8")
    for i, (axes, (name, force)) in enumerate(zip(loops, forces.items(), strict=True)):
        axes.plot(d, measured, color=GREY, lw=0.7, label="measured")
        axes.plot(d, force, color=f"C{i}", lw=0.8)
        axes.set(title=f"{name}: error {errors[name]:.3f}", xlabel="displacement", ylabel="force")
        energy.plot(cycles.index, cycles[name], ".-", color=f"C{i}")
    energy.set(title="energy dissipated", xlabel="cycle")
    energy.locator_params("x", integer=True)
    return finish(figure, [], "")
