"""Fit separate parts of the data, and see whether they agree within their intervals."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from bayesdyn.batch.laplace import Laplace
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import BayesdynError, MethodError, ModelError, RecordError, listed
from bayesdyn.estimation.method import Method, require_count
from bayesdyn.estimation.whiteness import FEWEST_SAMPLES
from bayesdyn.io.records import as_record
from bayesdyn.results.bands import CENTRAL_95
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.workflows.calibration import FALSE_ALARM
from bayesdyn.workflows.many import check_declaration, infer_many

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_PARTS = 3  # with two, neither can be told from the other's error


class Repeatability:
    """How well fits to separate parts of the data agree on the structure's parameters.

    Attributes
    ----------
    fits : dict of Fit
        By part.
    runs : pandas.DataFrame
        By part and parameter: the columns of `Fit.parameters`, the ``median``, the ``gap`` to the
        other parts' pooled estimate in sd of that difference, and whether the 95 % interval
        ``covered`` it.
    failures : dict
        The error of each part that failed. Those parts are in none of the figures.
    """

    def __init__(self, fits: Mapping[Any, Fit], failures: dict[Any, BayesdynError]) -> None:
        self.fits, self.failures, first = dict(fits), failures, next(iter(fits.values()))
        count = first.problem.unknowns.structural
        # In the priors' standard space, where a posterior is nearest to a Gaussian.
        means = np.array([fit.posterior.mean[:count] for fit in fits.values()])
        variances = np.array([np.diag(f.posterior.covariance)[:count] for f in fits.values()])
        weights = (1 - np.eye(len(fits)))[..., None] / variances.clip(1e-200)
        pooled = (weights * means).sum(1) / weights.sum(1)
        gaps = (means - pooled) / np.sqrt(variances + 1 / weights.sum(1))
        tables = {k: f.parameters.assign(median=f.median).iloc[:count] for k, f in fits.items()}
        runs = pd.concat(tables, names=["part"]).assign(gap=gaps.ravel())
        self.runs = runs.assign(covered=runs["gap"].abs() < CENTRAL_95)

    @property
    def coverage(self) -> pd.Series:
        """The share of each parameter's 95 % intervals that held the other parts' estimate."""
        return self.runs["covered"].groupby("parameter", sort=False).mean().rename("coverage")

    @property
    def pooled(self) -> float:
        """That share over all parameters."""
        return float(self.runs["covered"].mean())

    @property
    def table(self) -> pd.DataFrame:
        """By parameter: the coverage, and the RMS gap, which is 1 if the intervals are right."""
        gaps = (self.runs["gap"] ** 2).groupby("parameter", sort=False).mean() ** 0.5
        return pd.DataFrame({"coverage": self.coverage, "rms gap": gaps})

    @property
    def checks(self) -> list[Finding]:
        """The disagreements that chance does not explain, and the parts that say little."""
        gaps, count, findings = self.table["rms gap"], len(self.fits), []
        chances = stats.chi2.sf((count - 1) * gaps**2, count - 1)
        if apart := list(gaps.index[chances < FALSE_ALARM / len(gaps)]):
            message = (
                f"The parts differ on {listed(apart)} by up to {gaps.max():.2g} times what their "
                "intervals allow. Those are too narrow, or the structure changed between the "
                "parts. Improve the model, or give such a parameter a bd.Varying prior."
            )
            findings.append(Finding("intervals_too_narrow", message))
        for code in ("poor_fit", "record_too_short"):
            found = {k: c for k, fit in self.fits.items() for c in fit.checks if c.code == code}
            for part, finding in list(found.items())[:1]:
                message = f"In {len(found)} of {count} parts; part {part}: {finding.message}"
                findings.append(replace(finding, message=message))
        for part, error in list(self.failures.items())[:1]:
            message = f"{len(self.failures)} parts failed and are left out. Part {part}: {error}"
            findings.append(Finding("runs_failed", message))
        return findings

    def plot(self) -> "Figure":
        """Plot each part's estimate and 95 % interval, a panel for each parameter."""
        from bayesdyn.reports.calibration import plot_parts

        return plot_parts(self.runs)

    def __repr__(self) -> str:
        heading = (
            f"{self.pooled:.0%} of the 95 % intervals of {len(self.fits)} parts held the other "
            "parts' pooled estimate"
        )
        table = self.table.to_string(float_format="{:.2f}".format)
        return "\n".join([heading, table, *map(str, self.checks)])


def repeatability(
    model: Model,
    record: Any,
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    parts: int = 8,
    *,
    initial: str = "auto",
    robust: str | bool = "auto",
    progress: bool | None = None,
    executor: Any = None,
    folder: str | os.PathLike | None = None,
) -> Repeatability:
    """Fit disjoint windows of a record, or several records, and report how well they agree.

    It is `calibrate` for measured data, where no truth is known. A bias that all the parts share
    does not show.

    Parameters
    ----------
    model : Model
    record : xarray.Dataset, pandas.DataFrame, or a list or dict of them
        One record is cut into windows of equal length. Of several, each is a part.
    method : Method
    parts : int
        The number of windows.
    initial, robust, progress
        As in `infer`. Each window but the first starts in motion.
    executor, folder
        As in `infer_many`.

    Returns
    -------
    Repeatability
    """
    check_declaration(model, method)
    several = isinstance(record, list | tuple | Mapping) and not isinstance(record, xr.Dataset)
    records = record if several else _windows(model, as_record(record), parts, initial)
    if len(records) < FEWEST_PARTS:
        raise RecordError(f"Give at least {FEWEST_PARTS} records, or one to be cut into windows.")
    options = {"robust": robust, "executor": executor, "folder": folder}
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* records failed")  # `checks` says so
        results = infer_many(model, records, method, initial, progress, **options)
    fits = dict(results if isinstance(results, dict) else enumerate(results))
    fits = {part: fit for part, fit in fits.items() if isinstance(fit, Fit)}
    if len(fits) < FEWEST_PARTS:
        raise next(iter(results.failures.values()))
    if not next(iter(fits.values())).problem.unknowns.structural:
        raise ModelError("No parameter of the structure has a prior, so none can differ. Give one.")
    return Repeatability(fits, results.failures)


def _windows(model: Model, record: xr.Dataset, parts: int, initial: str) -> list[xr.Dataset]:
    require_count("parts", parts, FEWEST_PARTS)
    samples = record.sizes["time"]
    if not isinstance(model, Model):
        raise MethodError(
            "A Simulator sets its own initial state, so it cannot start within a record. Give a "
            "list of whole records."
        )
    if initial == "rest":
        raise MethodError("A window after the first starts in motion. Leave out initial='rest'.")
    if samples < parts * FEWEST_SAMPLES:
        raise RecordError(
            f"The record is too short for {parts} parts: it has {samples} samples, and each part "
            f"needs {FEWEST_SAMPLES} to judge its own scatter. Use fewer parts, or a longer record."
        )
    edges = samples * np.arange(parts + 1) // parts
    return [record.isel(time=slice(start, stop)) for start, stop in pairwise(edges)]
