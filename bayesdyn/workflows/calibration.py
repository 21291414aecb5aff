"""Simulation-based calibration: fit records simulated from the priors, and score the fits."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special, stats

from bayesdyn.batch.laplace import Laplace
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.simulate import simulate, with_recorded_loads
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import BayesdynError, MethodError, ModelError, RecordError, listed
from bayesdyn.estimation.method import Method, refuse_varying, require_count
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.estimation.widening import require_robust
from bayesdyn.inference import infer
from bayesdyn.io.atomic import replacing
from bayesdyn.io.records import as_record
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.workflows.many import check_declaration
from bayesdyn.workflows.parallel.resuming import Task, run_resumably

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NOMINAL = 0.95  # the probability of the intervals in `Fit.parameters`
FALSE_ALARM = 0.005  # the chance that a calibrated method gets one kind of finding


class Calibration:
    """How a method's posteriors compare with the true values behind the simulated records.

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
        unflagged = self.flags.index[self.flags.map(len) == 0]
        text = f"{self.pooled:.1%} of the 95 % intervals held the truth in {len(self.flags)} runs"
        if 0 < len(unflagged) < len(self.flags):
            share = self.runs["covered"].loc[unflagged].mean()
            text += f"; {share:.1%} in the {len(unflagged)} whose checks were empty"
        table = self.table.to_string(float_format="{:.3f}".format)
        return "\n".join([text, table, *map(str, self.checks)])


def calibrate(
    model: Model,
    record: Any,
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    runs: int = 100,
    *,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    initial: str = "auto",
    robust: str | bool = "auto",
    progress: bool | None = None,
    executor: Any = None,
    folder: str | os.PathLike | None = None,
) -> Calibration:
    """Measure how often a method's intervals hold the truth, on your own model and test.

    Each run draws the parameters from their priors, simulates the record from rest with noise,
    and fits it.

    Parameters
    ----------
    model : Model
    record : xarray.Dataset, pandas.DataFrame or a list of them
        The time axis and the inputs. An unknown input that it lacks is drawn in each run. If it
        has readings, the simulations keep their gaps.
    method : Method
    runs : int
        With 100, one parameter's coverage is known to about 2 % (sd).
    seed : int
        The seed of the true values and the noise. Run k is the same whatever the number of runs.
    parameters : mapping, optional
        True values for the noise levels and load scales that the model leaves out. Otherwise they
        come from one fit to the record's readings. They are estimated in each run, but not scored.
    initial, robust, progress
        As in `infer`.
    executor, folder
        As in `infer_many`. The folder keeps each run's scores, so more runs can be added later.

    Returns
    -------
    Calibration
    """
    check_declaration(model, method)
    if not isinstance(model, Model):
        raise ModelError("calibrate simulates a declared bd.Model, and cannot use a Simulator.")
    refuse_varying(model, "calibrate")
    require_count("runs", runs)
    require_robust(robust)
    require_count("seed", seed, 0)
    records = [as_record(r) for r in (record if isinstance(record, list | tuple) else [record])]
    if not records:
        raise RecordError("The list of records is empty. Give at least one.")
    if not _scored_priors(model, records):
        raise ModelError("No parameter has a prior, so there is nothing to calibrate. Give one.")
    scales = _true_scales(model, records, dict(parameters or {}), initial)
    jobs = {run: (records, method, initial, robust, scales, int(seed), run) for run in range(runs)}
    task = Task("runs", _run, ".json", _save, lambda file: json.loads(file.read_bytes()))
    results = run_resumably(task, model, jobs, executor, folder, Progress.of(progress))
    failures = {run: item for run, item in results.items() if isinstance(item, BayesdynError)}
    if len(failures) == runs:
        failures[0].add_note(f"Every run failed. This is the first of {runs}.")
        raise failures[0]
    return Calibration({n: r for n, r in results.items() if n not in failures}, failures)


def _needed_names(model: Model, records: list[xr.Dataset]) -> set[str]:
    """Return the names that a simulation needs, which leaves out a recorded load's scales."""
    models = [with_recorded_loads(model, record, {})[0] for record in records]
    return {name for each in models for name in (*each.parameters, *each.implicit_names())}


def _scored_priors(model: Model, records: list[xr.Dataset]) -> dict[str, Prior]:
    needed = _needed_names(model, records)
    return {n: v for n, v in model.parameters.items() if isinstance(v, Prior) and n in needed}


def _true_scales(
    model: Model, records: list[xr.Dataset], given: dict[str, float], initial: str
) -> dict[str, float]:
    """Choose true values for the scales without a prior, whose default one depends on the data."""
    point_values(model, given)
    for name in set(given) & set(model.parameters):
        raise ModelError(
            f"{name!r} has a prior or a value in the model, which sets its truth. parameters= is "
            "only for the noise levels and load scales that the model leaves out."
        )
    missing = sorted(_needed_names(model, records) - set(model.parameters) - set(given))
    if not missing:
        return given
    if not all(any(name in record for record in records) for name in model.sensors):
        raise ModelError(
            f"To simulate this, {missing[0]!r} needs a true value. State it in the declaration, "
            f"give it a prior, pass parameters={{{missing[0]!r}: ...}}, or pass a record with "
            "readings to learn it from."
        )
    fit = infer(model, records, Laplace(), initial, False)
    unknowns = fit.problem.unknowns
    estimates = dict(zip(unknowns.names, unknowns.values(fit.posterior.mean), strict=True))
    # Rounded, so that a rerun finds the same values despite rounding error.
    return given | {name: float(f"{estimates[name]:.3g}") for name in missing}


def _run(
    model: Model,
    records: list[xr.Dataset],
    method: Method,
    initial: str,
    robust: str | bool,
    scales: dict[str, float],
    seed: int,
    run: int,
) -> dict[str, Any]:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[run]))
    priors = _scored_priors(model, records)
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    simulated = [simulate(model, r, truth | scales, noise=True, seed=rng) for r in records]
    tests = [_with_gaps(model, new, r, records) for new, r in zip(simulated, records, strict=True)]
    fit = infer(model, tests, method, initial, False, robust=robust)
    scores = {
        name: {"truth": value, **fit.parameters.loc[name], "rank": _rank(fit, name, value)}
        for name, value in truth.items()
        if name in fit.problem.unknowns.priors
    }
    if not scores:
        raise MethodError(f"{type(method).__name__} estimates none of {list(truth)}. Use bd.KF().")
    return {"scores": scores, "checks": sorted({finding.code for finding in fit.checks})}


def _with_gaps(
    model: Model, simulated: xr.Dataset, record: xr.Dataset, records: list[xr.Dataset]
) -> xr.Dataset:
    """Remove from a simulation the readings that its original `record` lacks."""
    present = [name for name in model.sensors if name in record]
    elsewhere = [n for n in model.sensors if n not in record and any(n in r for r in records)]
    gapped = {name: simulated[name].where(record[name].notnull()) for name in present}
    return simulated.assign(gapped).drop_vars(elsewhere if present else [])


def _rank(fit: Fit, name: str, truth: float) -> float:
    """Return the posterior's probability below the truth."""
    index, posterior = fit.problem.unknowns.names.index(name), fit.posterior
    standard = fit.problem.unknowns.priors[name].standard(truth)
    if isinstance(posterior, Sampled):
        draws = posterior.pooled[index]
        return float((np.sum(draws < standard) + 0.5) / (len(draws) + 1))
    sd = max(np.sqrt(posterior.covariance[index, index]), 1e-300)
    return float(special.ndtr((standard - posterior.mean[index]) / sd))


def _save(result: dict[str, Any], file: Path) -> None:
    with replacing(file) as temporary:
        temporary.write_text(json.dumps(result), encoding="utf-8")
