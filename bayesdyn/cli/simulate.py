"""``bayesdyn simulate``."""

from argparse import Namespace
from pathlib import Path

import numpy as np
import xarray as xr

from bayesdyn.cli.inputs import model_and_values, read_records, select_rows, step_of
from bayesdyn.cli.outcome import Outcome, show_progress
from bayesdyn.cli.tables import csv_text, over_time, write_csv
from bayesdyn.dynamics.simulate import simulate
from bayesdyn.errors import RecordError
from bayesdyn.io.archives import escaped
from bayesdyn.io.atomic import buffering, check_writable
from bayesdyn.io.records import record
from bayesdyn.kernels.memory import require_memory
from bayesdyn.structure.model import Model


def run(options: Namespace) -> Outcome:
    """Simulate, and write the inputs beside the sensors."""
    if options.out:
        check_writable(options.out)
    model, values = model_and_values(options)
    given = _inputs(options, model)
    show_progress(options, f"Simulating {given.sizes['time']} samples")
    result = simulate(model, given, values, options.noise, options.seed)
    result = result[[*model.inputs, *model.sensors]]
    if options.out is None:
        table = over_time(result)
        return Outcome([csv_text(table).rstrip("\n")], {"record": table.to_dict("list")})
    _write(result, options.out)
    peaks = {name: float(np.abs(values).max()) for name, values in result.items()}
    count = result.sizes["time"]
    summary = f"Wrote {count} samples of {', '.join(map(str, peaks))} to {options.out}"
    return Outcome([summary], {"samples": count, "peaks": peaks, "files": [options.out]})


def _inputs(options: Namespace, model: Model) -> xr.Dataset:
    step = step_of(options)
    if options.duration and step and not options.data:
        row_bytes = 8 * (1 + len(model.inputs) + len(model.sensors))
        require_memory(row_bytes * options.duration / step, "This run", "Shorten --duration.")
        return record(time=step * np.arange(max(1, round(options.duration / step))))
    if options.duration or not options.data:
        raise RecordError(
            "Give either DATA with the inputs or, if none is measured, --duration and --dt."
        )
    records = read_records(options, model)
    if len(records) > 1:
        raise RecordError("simulate runs one record. Give one file, or join several with --merge.")
    given, inputs = select_rows(records[0], options.rows), list(model.inputs)
    # A ground motion's file has one channel, under a name that no model would use.
    if len(given.data_vars) == len(inputs) == 1 and not {*inputs, *model.sensors} & set(given):
        (only,) = given.data_vars
        units = given[only].attrs.get("units", "unstated units")
        show_progress(
            options, f"Taking the only channel, {only!r} in {units}, for the input {inputs[0]!r}"
        )
        return given.rename({only: inputs[0]})
    return given


def _write(result: xr.Dataset, path: Path) -> None:
    if path.suffix.lower() != ".nc":
        write_csv(over_time(result), path)
        return
    named = result.rename({name: escaped(name) for name in result.data_vars}).drop_attrs()
    named["time"].attrs["units"] = "s"
    with buffering(path) as buffer:
        named.to_netcdf(buffer, engine="h5netcdf")
