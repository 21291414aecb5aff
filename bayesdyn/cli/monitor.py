"""``bayesdyn monitor``."""

import sys
import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import xarray as xr

from bayesdyn.cli.flags import reword_as_flags
from bayesdyn.cli.inputs import model_of, read_records, select_rows
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.cli.tables import aligned
from bayesdyn.errors import RecordError
from bayesdyn.io.atomic import check_writable, make_folder
from bayesdyn.reports.monitor import write_monitor_page
from bayesdyn.results.fit import Fit
from bayesdyn.results.printing import printed
from bayesdyn.sequential.recursive.method import RecursiveLaplace
from bayesdyn.workflows.monitoring.monitor import CHECKPOINT, PAGE, Monitor


def run(options: Namespace) -> Outcome:
    """Take a folder's files as they appear, until interrupted; or only those that are there."""
    model = model_of(options)
    method = RecursiveLaplace(options.samples, dict(options.drift) or None)
    if not options.folder.is_dir():
        raise RecordError(f"{options.folder}: There is no such folder.")
    make_folder(options.out)
    check_writable(options.out / CHECKPOINT)

    def read(path: Path) -> xr.Dataset:
        one = Namespace(**vars(options) | {"data": [str(path)], "quiet": True})
        return select_rows(read_records(one, model)[0], options.rows)

    monitor, where = Monitor(model, method, read, options.out), (options.folder, options.pattern)
    fit, deadline = _publish(monitor, None, options), time.monotonic() + 2 * options.settle
    while True:
        names = [_said(monitor, name, options) for name in monitor.take(*where, options.settle)]
        fit = _publish(monitor, fit, options) if names else fit
        waiting = [path.name for path, _ in monitor.pending(*where)]
        if options.once and (not waiting or time.monotonic() > deadline):
            return _outcome(monitor, fit, waiting)
        time.sleep(min(options.interval, options.settle / 4) if waiting else options.interval)


def _said(monitor: Monitor, name: str, options: Namespace) -> str:
    if note := monitor.files[name]["note"]:
        print(f"bayesdyn: {name}: {reword_as_flags(note)}", file=sys.stderr, flush=True)
    else:
        show_progress(options, f"Took {name}")
    return name


def _publish(monitor: Monitor, before: Fit | None, options: Namespace) -> Fit | None:
    """Write the page, and announce a change that is new."""
    fit = monitor.stream.fit() if monitor.stream else None
    write_monitor_page(fit, monitor.files, monitor.clock["origin"], options.out / PAGE)
    known = len(before.extras["changes"]["time"]) if before else 0
    if fit and len(fit.extras["changes"]["time"]) > known and not options.once:
        for finding in (finding for finding in fit.checks if finding.code == "sudden_change"):
            print(f"bayesdyn: {reword_as_flags(finding.message)}", file=sys.stderr, flush=True)
    return fit


def _outcome(monitor: Monitor, fit: Fit | None, waiting: list[str]) -> Outcome:
    files = {
        name: {key: own[key] for key in ("rows", "note")} for name, own in monitor.files.items()
    }
    samples = monitor.stream.samples if monitor.stream else 0
    data = {"samples": samples, "files": files, "waiting": waiting, "page": monitor.out / PAGE}
    outcome = Outcome([f"{samples} samples so far. The page is {monitor.out / PAGE}."], data)
    if waiting:
        outcome.text.append(f"Left for later, since {waiting[0]} is still being written.")
    if fit is not None:
        changes = fit.changes()
        outcome.data["parameters"] = fit.parameters.to_dict("index")
        outcome.data["changes"] = changes.to_dict("records")
        outcome.data["checks"] = [asdict(finding) for finding in fit.checks]
        outcome.text.append(printed(fit.parameters.rename_axis(None), fit.median))
        outcome.text.append(aligned(changes) if len(changes) else "No sudden change.")
        outcome.text += [reword_as_flags(str(finding)) for finding in fit.checks]
        outcome.has_findings = bool(fit.checks)
    return outcome
