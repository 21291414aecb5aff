"""The models and records that a command line names."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from bayesdyn.cli.outcome import show_progress
from bayesdyn.cli.tables import escape_formula
from bayesdyn.errors import ModelError, RecordError, suggest
from bayesdyn.estimation.hierarchy import at_centre
from bayesdyn.io.models.files import read_model
from bayesdyn.io.reading import read
from bayesdyn.structure.model import Model

READ_OPTIONS = (
    *("channels", "window", "decimate", "time", "time_unit", "date_format"),
    *("delimiter", "decimal", "encoding", "skip_rows", "blank_rows", "layout"),
)


def model_of(options: Namespace) -> Model:
    """Return the model of a model file, reduced if that was asked."""
    return _reduced(read_model(options.model), options, dict(options.set))


def model_and_values(options: Namespace) -> tuple[Model, dict[str, float]]:
    """Return the model of a model file or of a saved fit, and the values to use it at."""
    path = Path(options.model).expanduser()
    if not (path.is_file() and h5py.is_hdf5(path)):
        return model_of(options), dict(options.set)
    fit = load_fit(path)
    if not isinstance(fit.model, Model):
        raise ModelError(f"{path} is the fit of a Simulator, whose function no file holds.")
    problem, posterior = at_centre(fit.problem, fit.posterior)
    medians = zip(problem.unknowns.names, problem.unknowns.values(posterior.mean), strict=True)
    known = {*fit.model.parameters, *fit.model.implicit_names()}  # not a drift rate, for one
    values = dict([*(pair for pair in medians if pair[0] in known), *options.set])
    return _reduced(fit.model, options, values), values


def _reduced(model: Model, options: Namespace, values: dict[str, float]) -> Model:
    if options.reduce is None:
        return model
    from bayesdyn.dynamics.reduction import reduce

    return reduce(model, options.reduce, values)


def load_fit(path: Path) -> Any:
    """Open a saved fit, or take the current fit of a stream's checkpoint."""
    from bayesdyn.loading import load
    from bayesdyn.results.fit import Fit

    found = load(path)
    if not (isinstance(found, Fit) or hasattr(found, "fit")):
        raise RecordError(f"{path} holds modes, and not a fit. Fit a model to them first.")
    return found if isinstance(found, Fit) else found.fit()


def step_of(options: Namespace) -> float | None:
    """Return the sampling step that ``--dt`` or ``--rate`` gave."""
    return 1 / options.rate if options.rate else options.dt


def read_records(options: Namespace, model: Model | None = None) -> list[xr.Dataset]:
    """Read every DATA file, before ``--rows`` is applied."""
    records = []
    # Our own CSV files escape a name that a spreadsheet would take for a formula.
    escaped = {escape_formula(n): n for n in ((*model.inputs, *model.sensors) if model else ())}
    for path, rename in zip(options.data, _renames(options), strict=True):
        show_progress(options, f"Reading {path}")
        record = _read(path, rename, options)
        records.append(record.rename({c: n for c, n in escaped.items() if c in record}))
    if options.merge or options.align:
        from bayesdyn.io.signals.merging import merge

        records = [merge(records, align=options.align or "clock")]
    present = [name for record in records for name in record.data_vars]
    converted = [item[0] for item in options.units if item != "SI"]
    changed = dict([*options.scale, *options.differentiate, *options.integrate])
    for name in (*(new for _, new in options.rename), *changed, *converted):
        if name not in present:
            raise RecordError(f"No file has the channel {name!r}. {suggest(name, present)}")
    for name, factor in options.scale:
        records = [r.assign({name: r[name] * factor}) if name in r else r for r in records]
    if options.detrend is not None or options.filter or options.differentiate or options.integrate:
        records = [_prepared(record, options) for record in records]
    return _with_covariates(records, options)


def read_modes(options: Namespace) -> list[Any]:
    """Read the DATA files if they hold measured modes; otherwise return nothing."""
    from bayesdyn.loading import load
    from bayesdyn.modal.files import holds_modes

    found = [holds_modes(path) for path in options.data]
    if not any(found):
        return []
    if not all(found):
        raise RecordError(
            f"{options.data[found.index(False)]} is a recording, among files of modes."
        )
    if options.rows or options.score:
        raise RecordError("--rows and --score are for recordings, and these files hold modes.")
    tests = [load(path).assign_attrs(source=Path(path).name) for path in options.data]
    renamed = [test.rename(names) for test, names in zip(tests, _renames(options), strict=True)]
    return _with_covariates(renamed, options)


def _with_covariates(records: list[Any], options: Namespace) -> list[Any]:
    for name, values in options.covariate:
        if len(values) != len(records):
            raise RecordError(
                f"--covariate {name} needs one value for each of {len(records)} records."
            )
        records = [r.assign_attrs({name: v}) for r, v in zip(records, values, strict=True)]
    return records


def select_rows(record: xr.Dataset, rows: slice | None, flag: str = "--rows") -> xr.Dataset:
    """Keep some rows, rejecting a range that the record does not have."""
    if rows is None:
        return record
    count = record.sizes["time"]
    start, stop = rows.start or 0, count if rows.stop is None else rows.stop
    if not start < stop <= count:
        raise RecordError(
            f"{flag} {start}:{stop} is not a range within the record's {count} rows. "
            "Count from 0, with START below STOP."
        )
    return record.isel(time=rows)


def _renames(options: Namespace) -> list[dict[str, str]]:
    files = len(options.data)
    renames: list[dict[str, str]] = [{} for _ in range(files)]
    for old in dict(options.rename):
        names = [new for given, new in options.rename if given == old]
        if len(names) not in (1, files):
            raise RecordError(
                f"--rename gives {old!r} {len(names)} names for {files} files. "
                "Give it one name, or one for each file in turn."
            )
        for rename, new in zip(renames, names * files, strict=False):
            rename[old] = new
    return renames


def _read(path: str, rename: dict[str, str], options: Namespace) -> xr.Dataset:
    given: dict[str, Any] = {name: getattr(options, name) for name in READ_OPTIONS}
    given["dt"] = step_of(options)
    given["sheet"] = int(options.sheet) if (options.sheet or "").isdecimal() else options.sheet
    pairs = [item for item in options.units if item != "SI"]
    units = {name: tuple(unit.split(":")) if ":" in unit else unit for name, unit in pairs}
    everything = "SI" in options.units
    if (len(options.data) > 1 and (rename or units)) or (everything and units):
        # Files may differ in their channels, and a flag applies to those that have its channel.
        present = [str(name) for name in read(path, **given).data_vars]
        rename = {old: new for old, new in rename.items() if old in present}
        names = [rename.get(name, name) for name in present]
        units = {n: units.get(n, "SI") for n in names if everything or n in units}
    return read(path, rename=rename, units=units or ("SI" if everything else None), **given)


def _prepared(record: xr.Dataset, options: Namespace) -> xr.Dataset:
    from bayesdyn.io.signals.preparing import prepare  # brings in scipy.signal, which is slow

    return prepare(
        record,
        detrend=options.detrend,
        band=options.filter,
        differentiate={name: times for name, times in options.differentiate if name in record},
        integrate={name: times for name, times in options.integrate if name in record},
    )
