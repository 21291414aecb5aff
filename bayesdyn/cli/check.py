"""``bayesdyn check``."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.cli.inputs import model_of, read_records, select_rows
from bayesdyn.cli.modes import modes_text
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.cli.tables import aligned
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.identifiability import identifiability
from bayesdyn.diagnostics.readings import clipped_readings
from bayesdyn.dynamics.modes import modes
from bayesdyn.errors import listed
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior


def run(options: Namespace) -> Outcome:
    """Describe the model and the data, and find what the test cannot determine."""
    model, values = model_of(options), dict(options.set)
    found = modes(model, values)
    unknown = [name for name, value in model.parameters.items() if isinstance(value, Prior)]
    unknown += [name for name in model.implicit_names() if name not in model.parameters]
    summary = {"inputs": list(model.inputs), "sensors": list(model.sensors), "unknown": unknown}
    lines = [f"{key}: {', '.join(names) or 'none'}" for key, names in summary.items()]
    outcome = Outcome(
        ["\n".join([f"{options.model} is a valid model.", *lines]), modes_text(found, 12)],
        {"model": summary | {"frequency": found.frequency, "damping": found.damping}},
    )
    findings: list[Finding] = []
    if options.data:
        records = [select_rows(record, options.rows) for record in read_records(options, model)]
        show_progress(options, "Finding what the test can determine")
        report = identifiability(model, records, values, initial=options.initial)
        outcome.data["records"] = [_describe(model, record, outcome) for record in records]
        for record in records:
            findings += _record_findings(model, record, found.frequency)
        outcome.data |= {"weak": report.weak, "tied": report.tied, "ratio": report.ratio.to_dict()}
        if len(report.ratio):
            outcome.text.append(f"Expected posterior sd, as a share of the prior's:\n{report!r}")
        if report.weak:
            remedy = "Fix one of them, or add a sensor or a test."
            message = f"This test cannot determine {listed(report.weak)}. {remedy}"
            findings.append(Finding("unidentified", message))
        outcome.text.append("\n".join(map(str, findings)) or "No findings.")
    outcome.data["checks"] = [asdict(finding) for finding in findings]
    outcome.has_findings = bool(findings)
    return outcome


def _describe(model: Model, record: xr.Dataset, outcome: Outcome) -> dict[str, Any]:
    time = record["time"].values
    roles = {**dict.fromkeys(model.sensors, "sensor")}
    roles |= {name: "input" for name, load in model.inputs.items() if load.unknown is None}
    channels = {
        name: {
            "role": roles.get(str(name), "unused"),
            "units": values.attrs.get("units", ""),
            "missing": int(values.isnull().sum()),
            "mean": float(values.mean()),
            "peak": float(abs(values).max()),
        }
        for name, values in record.items()
    }
    step, source = float(np.median(np.diff(time))), record.attrs.get("source")
    heading = f"{source}: {len(time)} samples at {1 / step:.6g} Hz, over {np.ptp(time):.6g} s"
    outcome.text.append(f"{heading}\n{aligned(pd.DataFrame.from_dict(channels, 'index'))}")
    return {"source": source, "samples": len(time), "dt": step, "channels": channels}


def _record_findings(model: Model, record: xr.Dataset, frequency: np.ndarray) -> Iterator[Finding]:
    time, source = record["time"].values, record.attrs.get("source")
    nyquist, frequency = 0.5 / np.median(np.diff(time)), frequency[frequency > 0]
    if len(frequency) and not 1 / np.ptp(time) < frequency[0] < nyquist:
        yield Finding(
            "time_scale",
            f"The first mode is at {frequency[0]:.4g} Hz, but {source} shows only "
            f"{1 / np.ptp(time):.3g} to {nyquist:.3g} Hz. Check dt, and the model's units.",
        )
    for name in (name for name in model.sensors if name in record):
        readings = record[name].values
        found = list(clipped_readings(name, readings))
        yield from (
            replace(finding, message=f"In {source}, {finding.message}") for finding in found
        )
        # The shared test leaves a channel of zeros to a fit's residuals, and here there are none.
        if not np.nan_to_num(readings).any() and np.isfinite(readings).any():
            yield Finding(
                "clipped", f"In {source}, {name!r} is zero throughout, so it may be dead."
            )
