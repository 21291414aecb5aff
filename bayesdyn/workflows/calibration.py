"""Simulation-based calibration: fit records simulated from the priors, and count the hits."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.batch.laplace import Laplace
from bayesdyn.dynamics.simulate import simulate, with_recorded_loads
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import BayesdynError, MethodError, ModelError, RecordError
from bayesdyn.estimation.method import Method, require_count
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.inference import infer
from bayesdyn.io.atomic import replacing
from bayesdyn.io.records import as_record
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.workflows.coverage import Calibration
from bayesdyn.workflows.many import check_declaration
from bayesdyn.workflows.parallel.resuming import Task, run_resumably


def calibrate(
    model: Model,
    record: Any,
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    runs: int = 100,
    *,
    seed: int = 0,
    parameters: Mapping[str, float] | None = None,
    initial: str = "auto",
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
        The seed of the truths and the noise. Run k is the same whatever the number of runs.
    parameters : mapping, optional
        True values for the noise levels and load scales that the model leaves out. Otherwise they
        come from one fit to the record's readings. They are estimated in each run, but not scored.
    initial, progress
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
    require_count("runs", runs)
    require_count("seed", seed, 0)
    records = [as_record(r) for r in (record if isinstance(record, list | tuple) else [record])]
    if not records:
        raise RecordError("The list of records is empty. Give at least one.")
    if not _scored(model, records):
        raise ModelError("No parameter has a prior, so there is nothing to calibrate. Give one.")
    scales = _true_scales(model, records, dict(parameters or {}), initial)
    jobs = {run: (records, method, initial, scales, int(seed), run) for run in range(runs)}
    task = Task("runs", _run, ".json", _save, lambda file: json.loads(file.read_bytes()))
    results = run_resumably(task, model, jobs, executor, folder, Progress.of(progress))
    failures = {run: item for run, item in results.items() if isinstance(item, BayesdynError)}
    if len(failures) == runs:
        failures[0].add_note(f"Every run failed. This is the first of {runs}.")
        raise failures[0]
    return Calibration({n: r for n, r in results.items() if n not in failures}, failures)


def _needed(model: Model, records: list[xr.Dataset]) -> set[str]:
    """Return the names that a simulation needs, which leaves out a recorded load's scales."""
    variants = [with_recorded_loads(model, record, {})[0] for record in records]
    return {
        name for variant in variants for name in (*variant.parameters, *variant.implicit_names())
    }


def _scored(model: Model, records: list[xr.Dataset]) -> dict[str, Prior]:
    needed = _needed(model, records)
    return {n: v for n, v in model.parameters.items() if isinstance(v, Prior) and n in needed}


def _true_scales(
    model: Model, records: list[xr.Dataset], given: dict[str, float], initial: str
) -> dict[str, float]:
    """Choose truths for the scales without a prior, whose default one depends on the data."""
    point_values(model, given)
    for name in set(given) & set(model.parameters):
        raise ModelError(
            f"{name!r} has a prior or a value in the model, which sets its truth. parameters= is "
            "only for the noise levels and load scales that the model leaves out."
        )
    missing = sorted(_needed(model, records) - set(model.parameters) - set(given))
    if not missing:
        return given
    if not all(any(name in record for record in records) for name in model.sensors):
        raise ModelError(
            f"To simulate this, {missing[0]!r} needs a true value. State it in the declaration, "
            f"give it a prior, pass parameters={{{missing[0]!r}: ...}}, or pass a record with "
            "readings to learn it from."
        )
    fit = infer(model, records, Laplace(), initial, False)
    learnt = dict(
        zip(
            fit.problem.unknowns.names, fit.problem.unknowns.values(fit.posterior.mean), strict=True
        )
    )
    # Rounded, so that a rerun finds the same truths despite rounding error.
    return given | {name: float(f"{learnt[name]:.3g}") for name in missing}


def _run(
    model: Model,
    records: list[xr.Dataset],
    method: Method,
    initial: str,
    scales: dict[str, float],
    seed: int,
    run: int,
) -> dict[str, Any]:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=[run]))
    priors = _scored(model, records)
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    tests = [_simulated(model, record, truth | scales, rng, records) for record in records]
    fit = infer(model, tests, method, initial, False)
    scores = {
        name: {"truth": value, **fit.parameters.loc[name], "rank": _rank(fit, name, value)}
        for name, value in truth.items()
        if name in fit.problem.unknowns.priors
    }
    if not scores:
        raise MethodError(f"{type(method).__name__} estimates none of {list(truth)}. Use bd.KF().")
    return {"scores": scores, "checks": sorted({finding.code for finding in fit.checks})}


def _simulated(
    model: Model,
    record: xr.Dataset,
    truth: dict[str, float],
    rng: np.random.Generator,
    records: list[xr.Dataset],
) -> xr.Dataset:
    """Simulate a record, less the readings that the original lacks."""
    made = simulate(model, record, truth, noise=True, seed=rng)
    present = [name for name in model.sensors if name in record]
    elsewhere = [n for n in model.sensors if n not in record and any(n in r for r in records)]
    gapped = {name: made[name].where(record[name].notnull()) for name in present}
    return made.assign(gapped).drop_vars(elsewhere if present else [])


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
