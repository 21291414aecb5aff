"""``bayesdyn look``."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.cli.flags import reword_as_flags
from bayesdyn.cli.images import check_image_path, write_image
from bayesdyn.cli.inputs import read_records, select_rows
from bayesdyn.cli.outcome import Outcome
from bayesdyn.cli.tables import aligned
from bayesdyn.errors import RecordError
from bayesdyn.io.signals.spectra import spectra, spectral_peaks

MOST_PEAKS = 6  # which fit on a line
MOST_TRACES = 24  # which keep a figure readable


def run(options: Namespace) -> Outcome:
    """Summarise each record's channels, and draw them."""
    if options.out:
        check_image_path(options.out)
    records = [select_rows(record, options.rows) for record in read_records(options)]
    outcome = Outcome(data={"records": [], "files": []})
    for number, record in enumerate(records, start=1):
        found, notes = _spectra(record)
        peaks = {
            name: np.array([]) if own is None else spectral_peaks(own, name, MOST_PEAKS)
            for name, own in found.items()
        }
        if options.out and len(found) > MOST_TRACES:
            notes.append(f"The figure has the first {MOST_TRACES}. Choose others with --channels.")
        summary = _summary(record, peaks) | {"notes": notes}
        outcome.data["records"].append(summary)
        outcome.text.append(_text(summary))
        if path := options.out:
            path = path.with_stem(f"{path.stem}-{number}") if records[1:] else path
            with outcome.attempting():
                outcome.data["files"].append(_draw(record, found, peaks, path))
    if files := outcome.data["files"]:
        outcome.text.append(f"Wrote {', '.join(map(str, files))}")
    return outcome


def _spectra(record: xr.Dataset) -> tuple[dict[str, xr.Dataset | None], list[str]]:
    """Take each channel alone, so that the gaps of one cost the others nothing."""
    found: dict[str, xr.Dataset | None] = dict.fromkeys(map(str, record.data_vars))
    refusals = []
    for name in found:
        try:
            found[name] = spectra(record[[name]])
        except RecordError as error:
            refusals.append(reword_as_flags(str(error)))
    return found, list(dict.fromkeys(refusals))


def _summary(record: xr.Dataset, peaks: dict[str, np.ndarray]) -> dict[str, Any]:
    time, channels = record["time"].values, {}
    for name in peaks:
        readings = pd.Series(record[name].values)
        channels[name] = {
            "units": record[name].attrs.get("units", ""),
            "missing": int(readings.isna().sum()),
            "mean": readings.mean(),
            "sd": readings.std(ddof=0),
            "min": readings.min(),
            "max": readings.max(),
            "peaks": peaks[name],
        }
    return {
        "source": record.attrs.get("source"),
        "samples": len(time),
        "dt": pd.Series(time).diff().median() if len(time) > 1 else np.nan,
        "span": [time[0], time[-1]],
        "history": str(record.attrs.get("history", "")).splitlines(),
        "channels": channels,
    }


def _text(summary: dict[str, Any]) -> str:
    table = pd.DataFrame.from_dict(summary["channels"], "index")
    peaks = table.pop("peaks")
    table["peaks (Hz)"] = [", ".join(f"{peak:.4g}" for peak in row) or "none" for row in peaks]
    start, end = summary["span"]
    heading = (
        f"{summary['source']}: {summary['samples']} samples at {1 / summary['dt']:.6g} Hz, "
        f"from {start:.6g} to {end:.6g} s"
    )
    return "\n".join([heading, *summary["history"], aligned(table), *summary["notes"]])


def _draw(record: xr.Dataset, found: dict[str, Any], peaks: dict[str, Any], path: Path) -> Path:
    from bayesdyn.reports.spectra import plot_record  # slow to import, and only for --out

    write_image(plot_record(record, dict(list(found.items())[:MOST_TRACES]), peaks), path)
    return path
