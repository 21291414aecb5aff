"""The result of `calibrate`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import BayesdynError, listed

if TYPE_CHECKING:
    from matplotlib.figure import Figure
NOMINAL = 0.95
FALSE_ALARM = 0.005  # the chance that a calibrated method gets one kind of finding


class Calibration:
    """How a method's posteriors compare with the truths that their records were simulated from.

    Attributes
    ----------
    runs : pandas.DataFrame
        By run and parameter: the ``truth``, the columns of `Fit.parameters`, the ``rank`` (the
        posterior's probability below the truth), and whether the 95 % interval ``covered`` it.
    flags : pandas.Series
        The codes of each run's `Fit.checks`.
    failures : dict
        The error of each run that failed. Those runs are in none of the figures.
    """

    def __init__(
        self, results: Mapping[int, dict[str, Any]], failures: dict[int, BayesdynError]
    ) -> None:
        rows = {(run, n): s for run, result in results.items() for n, s in result["scores"].items()}
        runs = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["run", "parameter"])
        self.runs = runs.assign(covered=runs["truth"].between(runs["lower"], runs["upper"]))
        self.flags = pd.Series({run: result["checks"] for run, result in results.items()})
        self.failures = failures

    @property
    def ranks(self) -> pd.DataFrame:
        """The ranks, with a column for each parameter: uniform on 0 to 1, if calibrated."""
        return self.runs["rank"].unstack(sort=False)

    @property
    def coverage(self) -> pd.Series:
        """The share of each parameter's 95 % intervals that held the truth."""
        return self.runs["covered"].groupby("parameter", sort=False).mean().rename("coverage")

    @property
    def pooled(self) -> float:
        """That share over all parameters."""
        return float(self.runs["covered"].mean())

    @property
    def table(self) -> pd.DataFrame:
        """By parameter: coverage, the mean and RMS error in sd, and the ranks' p-value."""
        errors = (self.runs["mean"] - self.runs["truth"]) / self.runs["sd"]
        columns = {
            "coverage": self.coverage,
            "mean error": errors.groupby("parameter").mean(),
            "rms error": (errors**2).groupby("parameter").mean() ** 0.5,
            "uniform p": self.ranks.apply(lambda ranks: stats.kstest(ranks, "uniform").pvalue),
        }
        return pd.DataFrame(columns, self.coverage.index)

    @property
    def checks(self) -> list[Finding]:
        """The departures from calibration that chance does not explain."""
        table, count, findings = self.table, len(self.flags), []
        level, hits = FALSE_ALARM / len(table), np.round(table["coverage"] * count)
        if low := list(table.index[stats.binom.cdf(hits, count, NOMINAL) < level]):
            message = (
                f"The 95 % intervals of {listed(low)} hold the truth in as few as "
                f"{table['coverage'].min():.0%} of the runs. Use more passes, bd.Laplace() or "
                "bd.NUTS(), or narrower priors."
            )
            findings.append(Finding("intervals_too_narrow", message))
        if uneven := [name for name in table.index[table["uniform p"] < level] if name not in low]:
            message = (
                f"The ranks of {listed(uneven)} are not uniform, so the posterior is biased or has "
                "the wrong width. Look at plot_ranks(), and compare with bd.NUTS()."
            )
            findings.append(Finding("ranks_not_uniform", message))
        if self.failures:
            run, error = next(iter(self.failures.items()))
            message = (
                f"{len(self.failures)} of {count + len(self.failures)} runs failed and are left "
                f"out, which may flatter the coverage. Run {run}: {error}"
            )
            findings.append(Finding("runs_failed", message))
        return findings

    def plot_ranks(self) -> "Figure":
        """Plot each parameter's histogram of ranks, over the range that chance allows."""
        from bayesdyn.reports.calibration import plot_ranks

        return plot_ranks(self.ranks)

    def plot_coverage(self) -> "Figure":
        """Plot how often the central intervals of every probability held the truth."""
        from bayesdyn.reports.calibration import plot_coverage

        return plot_coverage(self.ranks)

    def __repr__(self) -> str:
        quiet = self.flags.index[self.flags.map(len) == 0]
        lines = [
            f"{self.pooled:.1%} of the 95 % intervals held the truth in {len(self.flags)} runs"
        ]
        if 0 < len(quiet) < len(self.flags):
            share = self.runs["covered"].loc[quiet].mean()
            lines[0] += f"; {share:.1%} in the {len(quiet)} whose checks were empty"
        lines.append(self.table.to_string(float_format="{:.3f}".format))
        return "\n".join([*lines, *map(str, self.checks)])
