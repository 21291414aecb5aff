"""``bayesdyn fit``."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.cli.flags import ROBUST, reword_as_flags
from bayesdyn.cli.inputs import model_of, read_modes, read_records, select_rows
from bayesdyn.cli.methods import parse_method
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.cli.tables import aligned, over_time, write_csv
from bayesdyn.errors import DivergenceError, MethodError
from bayesdyn.estimation.method import Method
from bayesdyn.inference import infer
from bayesdyn.io.atomic import check_writable, make_folder
from bayesdyn.results.bands import Bands
from bayesdyn.results.comparison import caveats, compare
from bayesdyn.results.fit import Fit
from bayesdyn.results.modal_fit import ModalFit
from bayesdyn.results.printing import printed
from bayesdyn.structure.model import Model


def run(options: Namespace) -> Outcome:
    """Fit by each method in turn. If one fails, the others still run."""
    methods = [parse_method(text, options.seed) for text in options.method or ["laplace"]]
    names = [type(method).__name__.lower() for method in methods]
    labels = [f"{n}{i}" if names.count(n) > 1 else n for i, n in enumerate(names, start=1)]
    model = model_of(options)
    whole = read_modes(options) or read_records(options, model)
    records = [select_rows(record, options.rows) for record in whole]
    _check_before_fitting(options, model, whole[0], labels)
    outcome, fits = Outcome(data={"fits": {}, "files": []}), {}
    for label, method in zip(labels, methods, strict=True):
        show_progress(options, f"Fitting by {label}")
        with outcome.attempting(label):
            fits[label] = fit = _fit(model, records, method, label, options, outcome)
            _add_fit(fit, label, whole[0], options, outcome)
    with outcome.attempting():
        _add_comparison(fits, outcome)
    if options.out and fits:
        _write_summaries(fits, options, outcome)
    if files := outcome.data["files"]:
        outcome.text.append(f"Wrote to {options.out}: {', '.join(path.name for path in files)}")
    return outcome


def _check_before_fitting(
    options: Namespace, model: Model, record: xr.Dataset, labels: list[str]
) -> None:
    """Raise now the errors that would otherwise show only after a long fit."""
    for rows in options.score or []:
        select_rows(record, rows, "--score")
        if unknown := [name for name, load in model.inputs.items() if load.unknown is not None]:
            raise MethodError(f"--score needs every input measured, and {unknown[0]!r} is not.")
    if options.out:
        make_folder(options.out)
        summaries = ["parameters.csv"] + ["report.html"] * (not options.no_report)
        for name in (*(f"{label}.nc" for label in labels), *summaries):
            check_writable(options.out / name)


def _fit(
    model: Model, records: list, method: Method, label: str, options: Namespace, outcome: Outcome
) -> Fit:
    """Fit by one method. If it stops midway, keep what it had under a name that says so."""
    progress, robust = False if options.quiet else None, ROBUST[options.robust]
    try:
        return infer(
            model, records, method, options.initial, progress, robust=robust, band=options.band
        )
    except DivergenceError as error:
        if options.out and isinstance(error.partial, Fit):
            with outcome.attempting(label):
                error.partial.save(path := options.out / f"{label}-partial.nc")
                outcome.data["files"].append(path)
        raise


def _add_comparison(fits: dict[str, Fit], outcome: Outcome) -> None:
    if len(fits) > 1 and len(gaps := compare(fits).table["disagreement"].dropna()):
        outcome.data["disagreement"] = gaps.groupby("parameter", sort=False).max().to_dict()
        worst: Any = gaps.idxmax()
        outcome.text.append(f"The methods differ most on {worst[0]}, by {gaps.max():.2g} sd.")
        outcome.text += map(reword_as_flags, caveats(fits))


def _add_fit(fit: Fit, label: str, whole: xr.Dataset, options: Namespace, outcome: Outcome) -> None:
    """Add a fit to the outcome, estimates first, so that a later failure does not lose them."""
    entry = outcome.data["fits"][label] = {
        "method": type(fit.method).__name__,
        "parameters": fit.parameters.to_dict("index"),
        "median": fit.median.to_dict(),
        "widening": fit.widening.to_dict(),
        "stats": fit.stats,
        "checks": [asdict(finding) for finding in fit.checks],
        "log_evidence": fit.log_evidence,
        "initial": fit.initial,
        "seconds": fit.seconds,
    }
    outcome.has_findings |= bool(fit.checks)
    is_modal = isinstance(fit, ModalFit)
    lines = [
        f"{label}: {fit.seconds:.3g} s" + ("" if is_modal else f", initial state {fit.initial}")
    ]
    said = [reword_as_flags(str(finding)) for finding in fit.checks] or ["No findings."]
    serious = sum(finding.severity == "serious" for finding in fit.checks)
    lines += said[:serious]
    lines += [printed(fit.parameters.rename_axis(None), fit.median)] if len(fit.parameters) else []
    if isinstance(fit, ModalFit):
        entry["pairing"] = fit.pairing.reset_index().to_dict("records")
        lines.append(aligned(fit.pairing))
    lines += fit.stats["log"]
    lines += said[serious:]
    outcome.text.append("\n".join(lines))
    if options.out:
        with outcome.attempting(label):
            fit.save(options.out / f"{label}.nc")
            outcome.data["files"].append(options.out / f"{label}.nc")
            outcome.data["files"] += _write_bands(fit, options.out / label)
    if options.score:
        show_progress(options, "Scoring the free run")
        entry["scores"] = _scores(fit, whole, options.score)
        table = aligned(pd.DataFrame(entry["scores"]).T.rename_axis("rows"))
        outcome.text.append(f"{label}: RMS error of the free run\n{table}")


def _scores(fit: Fit, record: xr.Dataset, ranges: list[slice]) -> dict[str, dict[str, float]]:
    """Run from rest at row 0 on the inputs alone, so that no scored reading is ever seen."""
    bounds = [rows.indices(record.sizes["time"])[:2] for rows in ranges]
    record = record.isel(time=slice(max(stop for _, stop in bounds)))
    try:
        predicted = fit.predict(record).mean
    except DivergenceError as error:
        raise MethodError(f"--score: {error}") from None
    squares = {n: (predicted[n] - record[n]) ** 2 for n in fit.model.sensors if n in record}
    return {
        f"{start}:{stop}": {n: float(np.sqrt(s[start:stop].mean())) for n, s in squares.items()}
        for start, stop in bounds
    }


def _write_bands(fit: Fit, stem: Path) -> list[Path]:
    if isinstance(fit, ModalFit):
        return [write_csv(fit.pairing.reset_index(), Path(f"{stem}-modes.csv"))]
    tables = {"response": fit.sense(fit.model.sensors), "states": fit.states}
    if any(load.unknown is not None for load in fit.model.inputs.values()):
        tables["inputs"] = fit.inputs
    written, count = [], len(fit.problem.data.records)
    for name, bands in tables.items():
        for index in range(count if bands.mean.data_vars else 0):
            suffix = f"-{index + 1}" if count > 1 else ""
            written.append(write_csv(_table(bands, index), Path(f"{stem}-{name}{suffix}.csv")))
    return written


def _table(bands: Bands, index: int) -> pd.DataFrame:
    columns: dict[Any, xr.DataArray] = {}
    for name in bands.mean.data_vars:
        columns |= {name: bands.mean[name], f"{name} sd": bands.sd[name]}
    data = xr.Dataset(columns)
    if "record" in data.dims:
        data = data.isel(record=index, drop=True).dropna("time", how="all")
    return over_time(data)


def _write_summaries(fits: dict[str, Fit], options: Namespace, outcome: Outcome) -> None:
    written = outcome.data["files"]
    with outcome.attempting():
        table = pd.concat({label: fit.parameters for label, fit in fits.items()}, names=["method"])
        written.append(write_csv(table.reset_index(), options.out / "parameters.csv"))
    if not options.no_report:
        show_progress(options, "Writing the report")
        *earlier, last = fits
        with outcome.attempting():
            fits[last].report(options.out / "report.html", {name: fits[name] for name in earlier})
            written.append(options.out / "report.html")
