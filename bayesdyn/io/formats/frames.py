"""Tables as pandas saves them: Parquet, and each orientation of its JSON."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdyn.io.formats.cells import Kind, kind_of, parse_number
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.guards import (
    check_channels,
    check_samples,
    optional_library,
    reporting_damage,
)
from bayesdyn.io.formats.labels import may_name_time, split_label
from bayesdyn.io.formats.stated_steps import stated_clock


def read_parquet(path: Path, options: Options) -> Contents:
    """Read a table's columns, and its index if that is more than a count of rows."""
    parquet = optional_library("pyarrow.parquet", "a Parquet file")
    with reporting_damage("the Parquet file"), path.open("rb") as raw:
        file = parquet.ParquetFile(raw)
        check_samples(file.metadata.num_rows * file.metadata.num_columns)
        return frame_contents("Parquet", file.read(use_pandas_metadata=True).to_pandas())


def json_frame(tree: Any) -> pd.DataFrame | None:
    """Return the table that ``to_json`` wrote, if it wrote this one."""
    if not isinstance(tree, dict) or not tree:
        return None
    with reporting_damage("the JSON table"):
        if {"columns", "data"} <= tree.keys() <= {"columns", "data", "index"}:
            return pd.DataFrame(tree["data"], tree.get("index"), tree["columns"])
        if tree.keys() == {"schema", "data"}:
            frame = pd.DataFrame(tree["data"])
            if keys := tree["schema"].get("primaryKey"):
                frame = frame.set_index(keys).rename_axis(None if keys == ["index"] else keys)
            return frame
        return _from_labelled_cells(tree)


def _from_labelled_cells(tree: dict[str, Any]) -> pd.DataFrame | None:
    """Read cells under a column's and a row's label, in either order."""
    if not all(isinstance(part, dict) and part for part in tree.values()):
        return None
    if any(isinstance(cell, list | dict) for part in tree.values() for cell in part.values()):
        return None
    inner = dict.fromkeys(key for part in tree.values() for key in part)
    check_samples(len(tree) * len(inner))
    # Row labels are numbers or dates. If the columns' are too, pandas' default order holds.
    for labels, orient in ((inner, "columns"), (tree, "index")):
        if len(labels) > 1 and all(kind_of(label) is not Kind.TEXT for label in labels):
            frame = pd.DataFrame.from_dict(tree, orient)
            numbers = [parse_number(label) for label in frame.index]
            frame = frame if None in numbers else frame.set_axis(numbers)
            return frame if _is_in_time_order(frame) else frame.sort_index()
    return None


def _is_in_time_order(frame: pd.DataFrame) -> bool:
    """Whether a time column vouches for the rows' order, which a JSON object does not keep."""
    times = (series for label, series in frame.items() if may_name_time(split_label(str(label))[0]))
    return any(series.is_monotonic_increasing for series in times)


def frame_contents(format_name: str, frame: pd.DataFrame) -> Contents:
    """Make a channel of each column of numbers or of times."""
    check_channels(frame.shape[1])
    columns = [(str(label), series) for label, series in frame.items()]
    index = frame.index
    if any(index.names):
        levels = [(n, index.get_level_values(i).to_series()) for i, n in enumerate(index.names)]
        columns = [
            *((str(n), s) for n, s in levels),
            *columns,
        ]
    elif not index.equals(pd.RangeIndex(len(index))) and not any(
        may_name_time(split_label(label)[0]) for label, _ in columns
    ):
        # If it counts the rows that were kept, dt places each at its own time.
        columns.insert(0, ("time", index.to_series()))
    channels, skipped = [], {}
    for label, series in columns:
        name, units = split_label(label)
        if (values := _values(series)) is None:
            skipped[name] = "a column of text"
        else:
            channels.append(Channel(name, values, units))
    stated = {key: float(v) if isinstance(v, int) else v for key, v in frame.attrs.items()}
    is_bare = all(label.isdigit() for label, _ in columns)
    return Contents(format_name, channels, {}, skipped, is_bare, clock=stated_clock(stated))


def _values(series: pd.Series) -> np.ndarray | None:
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        return series.dt.tz_convert(None).to_numpy()
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if series.dtype.kind in "iumM" and not series.hasnans:
        return series.to_numpy()  # nanoseconds since 1970 would not survive as floats
    if series.dtype.kind in "biuf" or kind in ("decimal", "floating", "mixed-integer-float"):
        return series.to_numpy(float, na_value=np.nan)
    is_dated = len(series) and kind_of(str(series.iloc[0])) is Kind.TIMESTAMP
    return series.to_numpy(object) if is_dated else None
