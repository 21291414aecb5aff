"""``bayesdyn suggest``."""

from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

from bayesdyn.cli.flags import reword_as_flags
from bayesdyn.cli.inputs import load_fit, model_of, read_records, select_rows
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.errors import RecordError
from bayesdyn.io.atomic import WriteError, check_writable
from bayesdyn.io.models.files import write_model
from bayesdyn.results.fit import Fit
from bayesdyn.workflows.suggestions.suggest import improve, suggest


def run(options: Namespace) -> Outcome:
    """Fit, take any steps that were asked for, and list what would help."""
    path, progress = options.out, False if options.quiet else None
    if path and (not path.parent.is_dir() or path.resolve() == Path(options.model).resolve()):
        raise WriteError(f"{path}: Give --out a new model file, in a folder that exists.")
    if path:
        check_writable(path)
    fit = _fit(options, progress)
    show_progress(options, "Screening the candidates")
    table, steps = suggest(fit, progress), fit.extras.get("improvements")
    taken = steps.to_dataframe() if options.steps and steps is not None else table.iloc[:0]
    listed = table.drop(columns="model")
    data: dict[str, Any] = {
        "taken": taken.to_dict("records"),
        "suggestions": listed.to_dict("records"),
    }
    data |= {"checks": [asdict(finding) for finding in fit.checks], "files": []}
    outcome = Outcome([], data, has_findings=bool(fit.checks))
    if len(taken):
        outcome.text.append(f"Taken:\n{taken.to_string(index=False, float_format='{:.0f}'.format)}")
    outcome.text += [reword_as_flags(str(finding)) for finding in fit.checks]
    shown = listed.assign(
        estimates=[", ".join(f"{n} = {v:.3g}" for n, v in e.items()) for e in listed["estimates"]]
    )
    text = shown.to_string(index=False, float_format="{:.0f}".format)
    outcome.text.append(
        f"Suggested, with the gain in log evidence:\n{text}" if len(table) else "No change helps."
    )
    if path:
        with outcome.attempting():
            write_model(fit.model if options.steps or table.empty else table["model"].iloc[0], path)
            outcome.text.append(f"Wrote {path}")
            data["files"].append(path)
    return outcome


def _fit(options: Namespace, progress: bool | None) -> Fit:
    initial, band = options.initial, options.band
    if options.data:
        model = model_of(options)
        records = [select_rows(record, options.rows) for record in read_records(options, model)]
    elif Path(options.model).suffix.lower() == ".toml":
        raise RecordError("Give the recordings after the model file, or else a saved fit.")
    else:
        fit = load_fit(Path(options.model))
        if not options.steps:
            return fit
        model, records = fit.model, list(fit.problem.data.records)
        initial, band = fit.problem.data.initial, band or fit.problem.data.band
    show_progress(options, "Fitting")
    return improve(
        model, records, options.steps or 0, initial=initial, band=band, progress=progress
    )
