"""``bayesdyn cyclic``."""

import re
from argparse import Namespace
from copy import copy
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.cli.images import check_image_path, write_image
from bayesdyn.cli.inputs import read_records, select_rows, step_of
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.cli.tables import aligned, write_csv
from bayesdyn.errors import DivergenceError, ModelError, RecordError, suggest
from bayesdyn.inference import infer
from bayesdyn.io.models.files import write_model
from bayesdyn.io.public import declared_kinds
from bayesdyn.reports.cycles import cycle_table, plot_laws
from bayesdyn.structure.elements import Element
from bayesdyn.workflows.cyclic import cyclic_test

LAWS = ("Bilinear", "BoucWen", "BaberNoori", "MenegottoPinto", "Pinching", "FlagShaped")
TIMED_LAWS = ("PowerDamper", "Friction", "Maxwell")  # which mean nothing without true times
HINTS = {
    "displacement": r"disp|def|stroke|drift|rot|pos|strain|^[dux]\b",
    "force": r"force|load|shear|moment|stress|^[fp]\b",
}


def run(options: Namespace) -> Outcome:
    """Fit each law to the loop, and rank them by their evidence."""
    if options.out and options.out.suffix:
        check_image_path(options.out)
    laws = _laws(options.law)
    d, f, time = _loop(options)
    laws = laws or _laws([*LAWS, *(() if time is None else TIMED_LAWS)])
    if options.out and not options.out.suffix:
        options.out.mkdir(parents=True, exist_ok=True)
    fits, outcome = dict[str, Any](), Outcome()
    for name, law in laws.items():
        show_progress(options, f"Fitting {name}")
        try:
            fits[name] = infer(*cyclic_test(d, f, law, time=time), initial="rest", progress=False)
        except DivergenceError as error:
            outcome.text.append(f"{name} could not be fitted: {error}")
    if not fits:
        return Outcome(errors=outcome.text)
    fits = dict(sorted(fits.items(), key=lambda item: -item[1].log_evidence))
    forces = {name: fit.sense(fit.model.sensors).mean["force"].values for name, fit in fits.items()}
    errors = {n: np.sqrt(np.nanmean((own - f) ** 2)) / np.nanstd(f) for n, own in forces.items()}
    evidence = {name: fit.log_evidence for name, fit in fits.items()}
    ranking = pd.DataFrame({"log evidence": evidence, "RMS error / sd": errors})
    cycles, (best, fit) = cycle_table(d, {"measured": f, **forces}), next(iter(fits.items()))
    outcome.text += [
        f"The laws, best first:\n{aligned(ranking)}",
        f"Energy dissipated in each cycle:\n{aligned(cycles)}",
        f"{best}:\n{aligned(fit.parameters)}",
        *map(str, fit.checks),
    ]
    outcome.data["laws"] = [
        {
            "law": name,
            "log_evidence": own.log_evidence,
            "error": errors[name],
            "parameters": own.parameters.to_dict("index"),
            "checks": [asdict(finding) for finding in own.checks],
        }
        for name, own in fits.items()
    ]
    outcome.data |= {"energy_per_cycle": cycles.to_dict("list"), "files": []}
    if options.out:
        figure = plot_laws(d, f, forces, errors, cycles)
        outcome.data["files"] = _write(options.out, figure, fits, ranking, cycles)
        outcome.text.append(f"Wrote {options.out}")
    return outcome


def _laws(names: list[str]) -> dict[str, Any]:
    known = {kind.__name__: kind for kind in declared_kinds(Element) if kind is not Element}
    by_case = {name.lower(): name for name in known}
    for name in (name for name in names if name.lower() not in by_case):
        raise ModelError(f"There is no law {name!r}. {suggest(name, known)}")
    return {by_case[name.lower()]: known[by_case[name.lower()]] for name in names}


def _loop(options: Namespace) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Return the displacement, the force and any times, from one file or from one for each."""
    if options.data[2:]:
        raise RecordError("Give one file, or the displacement's file and then the force's.")
    try:
        records, timed = read_records(options), True
    except RecordError:
        if step_of(options) or options.time:
            raise
        untimed, timed = copy(options), False
        untimed.dt, untimed.time = 1.0, False
        records = read_records(untimed)
    records = [select_rows(record, options.rows) for record in records]
    first = _channel(records[0], "displacement", options.displacement, None)
    second = _channel(records[-1], "force", options.force, None if records[1:] else first)
    time = records[0]["time"].values if timed else None
    return records[0][first].values, records[-1][second].values, time


def _channel(record: Any, what: str, given: str | None, taken: str | None) -> str:
    names = [str(name) for name in record.data_vars if name != taken]
    if given is not None:
        if given not in names:
            raise RecordError(f"--{what}: there is no channel {given!r}. {suggest(given, names)}")
        return given
    named = [name for name in names if re.search(HINTS[what], name, re.IGNORECASE)]
    if not named and what == "displacement" and len(names) == 2:
        named = [name for name in names if not re.search(HINTS["force"], name, re.IGNORECASE)][:1]
    if len(named or names) != 1:
        raise RecordError(
            f"Say which channel is the {what}, by --{what} NAME. {suggest('', names)}"
        )
    return (named or names)[0]


def _write(out: Path, figure: Any, fits: dict, ranking: Any, cycles: Any) -> list[Path]:
    if out.suffix:
        write_image(figure, out)
        return [out]
    write_image(figure, out / "loops.png")
    files = [out / "loops.png", write_csv(cycles.reset_index(), out / "cycles.csv")]
    files.append(write_csv(ranking.rename_axis("law").reset_index(), out / "laws.csv"))
    for name, fit in fits.items():
        files += [out / f"{name}.nc", out / f"{name}.toml"]
        fit.save(files[-2])
        write_model(fit.model, files[-1])
    return files
