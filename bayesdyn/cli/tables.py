"""Tables for the terminal and for CSV files."""

from pathlib import Path

import pandas as pd
import xarray as xr

from bayesdyn.io.atomic import replacing

TIME = "time (s)"


def escape_formula(value: object) -> object:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value


def over_time(data: xr.Dataset) -> pd.DataFrame:
    """Return a record as a table whose first column is time."""
    return data.to_dataframe().reset_index().rename(columns={"time": TIME})


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as text, with every number in full."""
    safe = table.apply(lambda c: c if pd.api.types.is_numeric_dtype(c) else c.map(escape_formula))
    return safe.rename(columns=escape_formula).to_csv(index=False, lineterminator="\n")


def write_csv(table: pd.DataFrame, path: Path) -> Path:
    """Write a table, and return its path."""
    text = csv_text(table)
    with replacing(path) as temporary:
        # Excel takes text with no byte-order mark for the local code page.
        temporary.write_bytes(text.encode("utf-8" if text.isascii() else "utf-8-sig"))
    return path


def aligned(table: pd.DataFrame) -> str:
    """Return a table for the terminal."""
    return table.to_string(float_format="{:.5g}".format)
