"""Measured modes as a CSV file, with a row for each mode."""

import io
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.modal.arrays import modal_dataset

# A column's name, then any "sd", then any unit in brackets. Every other column is a sensor's.
_QUANTITY = re.compile(
    r"(?P<name>(natural[ _])?freq(uency)?|damping([ _]ratio)?|mode([ _]n(o\.?|umber))?|"
    r"signal[ _]to[ _]noise)(?P<sd>[ _]sd)?[ _]*([(\[]?(?P<unit>hz|rad/s|%|-)[)\]]?)?",
    re.IGNORECASE,
)
_FACTORS = {
    "frequency": {"": 1.0, "hz": 1.0, "rad/s": 1 / (2 * np.pi)},
    "damping": {"": 1.0, "-": 1.0, "%": 0.01},
}
SHAPE = "shape of "  # before a sensor's name that would read as something else


def table_of(data: xr.Dataset) -> pd.DataFrame:
    """Return the table that is written."""
    table = pd.DataFrame({"mode": np.arange(data.sizes["mode"]) + 1})
    heads = {"frequency": "frequency (Hz)", "frequency_sd": "frequency sd (Hz)"}
    columns: dict[str, Any] = {
        heads.get(name, name.replace("_", " ")): data[name].values
        for name in (*heads, "damping", "damping_sd", "signal_to_noise")
        if name in data
    }
    for row, name in enumerate(data["sensor"].values.tolist() if "shape" in data else ()):
        is_plain = not (_QUANTITY.fullmatch(name) or re.match(rf"[=+\-@\s]|{SHAPE}|.* sd$", name))
        head = name if is_plain else f"{SHAPE}{name}."
        columns[head] = data["shape"].values[row]
        if "shape_sd" in data:
            columns[f"{head} sd"] = data["shape_sd"].values[row]
    return pd.concat([table, pd.DataFrame(columns)], axis=1)


def _lines(text: str) -> list[str]:
    return [line for line in text.splitlines() if line.strip(" ,;\t") and line.lstrip()[0] != "#"]


def _delimiter(head: str) -> str:
    return max(",;\t", key=re.sub(r'"[^"]*"', "", head).count)


def is_table(text: str) -> bool:
    """Tell whether text opens with a header that has a frequency and no time."""
    head = next(iter(_lines(text[:65536])), "")
    cells = [cell.strip(' "') for cell in head.split(_delimiter(head))]
    has_time = any(re.match(r"(t|time\w*|date\w*)\b", cell, re.IGNORECASE) for cell in cells)
    return not has_time and any(_kind(cell)[0] == "frequency" for cell in cells)


def _kind(head: str) -> tuple[str, float]:
    """Return the quantity in a column, if it is not a sensor's, and its unit's size."""
    if not (found := _QUANTITY.fullmatch(head)):
        return "", 1.0
    name = next(n for n in ("freq", "damping", "mode", "signal") if n in found["name"].lower())
    name = {"freq": "frequency", "signal": "signal_to_noise"}.get(name, name)
    factor = _FACTORS.get(name, {"": 1.0}).get((found["unit"] or "").lower())
    if factor is None:
        raise RecordError(f"The column {head!r} has a unit that does not suit it. Correct that.")
    return name + "_sd" * bool(found["sd"]), factor


def read_table(text: str) -> xr.Dataset:
    """Read a table. Beside semicolons or tabs, a comma is a decimal mark."""
    lines = _lines(text)
    delimiter = _delimiter(lines[0])
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=delimiter,
            header=None,
            dtype=str,
            keep_default_na=False,
            skipinitialspace=True,
            engine="python",
        )
    except pd.errors.ParserError as error:
        raise RecordError(f"The rows differ in length: {error}. Check that row.") from None
    if cells.isna().any(axis=None):
        row = int(np.argmax(cells.isna().any(axis=1)))
        raise RecordError(f"The row of mode {row} is cut short. Copy the file again.")
    quantities: dict[str, Any] = {}
    columns: dict[str, Any] = {}
    for _, (head, *values) in cells.map(str.strip).items():
        name, factor = _kind(head)
        if name == "mode" or not (head or any(values)):
            continue
        if not head or (name or head) in (quantities if name else columns):
            raise RecordError(f"A column is named {head!r}, like another or not at all. Rename it.")
        (quantities if name else columns)[name or head] = factor * _numbers(head, values, delimiter)
    ratios = quantities.pop("signal_to_noise", None)
    data = modal_dataset(**quantities, **_shapes(columns))
    return data if ratios is None else data.assign(signal_to_noise=("mode", ratios))


def _numbers(head: str, cells: list[str], delimiter: str) -> np.ndarray:
    try:
        texts = cells if delimiter == "," else [cell.replace(",", ".") for cell in cells]
        blank = ("", "na", "n/a", "#n/a", "-")
        return np.array(
            [np.nan if t.lower() in blank else float(t.replace("−", "-")) for t in texts]
        )
    except ValueError as error:
        raise RecordError(f"The column {head!r} must hold numbers: {error}.") from None


def _shapes(columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    def name(head: str) -> str:
        return head[len(SHAPE) : -1] if head.startswith(SHAPE) and head.endswith(".") else head

    sds = {h: v for h, v in columns.items() if h.endswith((" sd", "_sd")) and h[:-3] in columns}
    shape = {name(head): values for head, values in columns.items() if head not in sds}
    return {"shape": shape or None, "shape_sd": {name(h[:-3]): v for h, v in sds.items()} or None}
