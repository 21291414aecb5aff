"""What the studies share."""

import argparse
import math
import os
from pathlib import Path

import pandas as pd

MODELS = Path(__file__).parents[1] / "models"


def parser(description):
    """Return an argument parser that has --data."""
    made = argparse.ArgumentParser(description=description)
    default = os.environ.get("BAYESDYN_DATA", Path(__file__).parents[2] / "shared" / "data")
    made.add_argument("--data", type=Path, default=Path(default), help="the public measurements")
    return made


def require(path):
    """Return the path of a public file, or stop and say how to supply it."""
    if not path.exists():
        raise SystemExit(f"This study needs {path}. Point --data at the public measurements.")
    return path


def is_default(options, args, *names):
    """Say whether these arguments were left alone, as they must be for a run to write its table."""
    return all(getattr(args, name) == options.get_default(name) for name in names)


def codes(fit):
    """Return the codes of a fit's findings, as a table's cell."""
    return ", ".join(f"`{code}`" for code in sorted({f.code for f in fit.checks})) or "none"


def digits(value, count=2):
    """Format a number to so many significant digits, but keep all those before the point."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    return f"{value:.{max(0, count - 1 - math.floor(math.log10(abs(value))))}f}"


def joined(values, form):
    """Format several numbers as one cell."""
    return ", ".join(format(value, form) for value in values)


def span(values, form):
    """Format the least and the greatest of some numbers as one cell."""
    return " to ".join(dict.fromkeys(format(end(values), form) for end in (min, max)))


def results(cells):
    """Return a table that has a row for each measure."""
    return pd.DataFrame(cells.items(), columns=["measure", "result"])
