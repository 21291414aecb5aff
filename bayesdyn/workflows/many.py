"""Fit one model to many records, each on its own."""

import os
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from bayesdyn.batch.laplace import Laplace
from bayesdyn.batch.nuts import NUTS
from bayesdyn.errors import BayesdynError, ModelError, RecordError
from bayesdyn.estimation.method import Method, require_method
from bayesdyn.estimation.widening import require_robust
from bayesdyn.inference import infer
from bayesdyn.io.reading import read
from bayesdyn.loading import load
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.structure.model import Model
from bayesdyn.structure.simulator import Simulator
from bayesdyn.workflows.parallel.resuming import Task, run_resumably


class Fits:
    """Each record's `Fit`, or the `BayesdynError` that took its place."""

    def _by_record(self) -> Mapping[Any, Any]:
        return self if isinstance(self, dict) else dict(enumerate(self))  # type: ignore[arg-type]

    @property
    def failures(self) -> dict[Any, BayesdynError]:
        """The error of each record that failed."""
        return {key: item for key, item in self._by_record().items() if not isinstance(item, Fit)}

    @property
    def parameters(self) -> pd.DataFrame:
        """The `Fit.parameters` of the other records, by record and parameter."""
        tables = {k: fit.parameters for k, fit in self._by_record().items() if isinstance(fit, Fit)}
        rows = [(key, name) for key, table in tables.items() for name in table.index]
        return pd.DataFrame(
            [row for table in tables.values() for row in table.values],
            pd.MultiIndex.from_tuples(rows, names=["record", "parameter"]),
            ["mean", "sd", "lower", "upper"],
        )

    def __repr__(self) -> str:
        everything, failures = self._by_record(), self.failures
        lines = [f"{len(everything) - len(failures)} of {len(everything)} records fitted"]
        for key, item in everything.items():
            if key in failures:
                lines.append(f"{key!r} failed: {item}")
            elif item.checks:
                lines.append(f"{key!r}: {', '.join(finding.code for finding in item.checks)}")
        return "\n".join(lines)


class FitList(Fits, list):
    """The results of a list of records."""


class FitDict(Fits, dict):
    """The results of a mapping of records."""


def infer_many(
    model: Model,
    records: Iterable[Any] | Mapping[Any, Any],
    method: Method = Laplace(),  # noqa: B008 (it is frozen)
    initial: str | Sequence[str] = "auto",
    progress: bool | None = None,
    *,
    robust: str | bool = "auto",
    executor: Any = None,
    folder: str | os.PathLike | None = None,
) -> FitList | FitDict:
    """Fit each record separately, in parallel. To share the parameters, use `infer`.

    Parameters
    ----------
    model : Model
    records : list or mapping
        Each is what `infer` takes, or the path of a file, which the worker opens with `read`.
    method, initial, progress, robust
        As in `infer`, for every record.
    executor : int, concurrent.futures.Executor or distributed.Client, optional
        What runs the fits: by default a process for each core. A number sets how many, and 1
        stays in this process.
    folder : str or path-like, optional
        Where each fit is saved as it ends. A rerun loads those whose model, method and record
        are unchanged.

    Returns
    -------
    list or dict
        Like `records`, with each one's `Fit`, or its `BayesdynError` if it failed. It also has
        ``failures``, and ``parameters`` as one table.
    """
    check_declaration(model, method)
    require_robust(robust)
    single = xr.Dataset | pd.DataFrame | str | os.PathLike
    if isinstance(records, single) or not isinstance(records, Iterable):
        raise RecordError("infer_many takes a list or a dict of records. For one, use bd.infer.")
    named = dict(records if isinstance(records, Mapping) else enumerate(records))
    if not named:
        raise RecordError("There are no records. Give at least one.")
    paths = {k: Path(r).absolute() for k, r in named.items() if isinstance(r, str | os.PathLike)}
    jobs = {key: (item, method, initial, robust) for key, item in (named | paths).items()}
    task = Task("records", _fit, ".nc", Fit.save, _load_whole)
    results = run_resumably(task, model, jobs, executor, folder, Progress.of(progress))
    fits = FitDict(results) if isinstance(records, Mapping) else FitList(results.values())
    if failures := fits.failures:
        key, error = next(iter(failures.items()))
        message = f"{len(failures)} of {len(fits)} records failed; see `failures`. {key!r}: {error}"
        warnings.warn(message, stacklevel=2)
    return fits


def check_declaration(model: Any, method: Any) -> None:
    """Raise at once the errors that every job would raise."""
    if not isinstance(model, Model | Simulator):
        raise ModelError(f"Expected a bd.Model, not {type(model).__name__}. Wrap a graph in one.")
    require_method(method)


def _fit(model: Model, record: Any, method: Method, initial: Any, robust: Any) -> Fit:
    record = read(record) if isinstance(record, Path) else record
    fit = infer(model, record, method, initial, False, robust=robust)
    fit.checks  # noqa: B018 (they are lazy, and can cost as much as the fit)
    return fit


def _load_whole(path: Path) -> Fit:
    """Load a kept fit, unless it is an interrupted run, which earlier releases could keep."""
    fit: Any = load(path)
    if isinstance(fit.method, NUTS) and (kept := fit.posterior.draws.shape[1]) < fit.method.draws:
        raise RecordError(f"It holds {kept} of {fit.method.draws} draws.")
    return fit
