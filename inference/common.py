"""What the studies share."""

import argparse
import os
from pathlib import Path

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


def codes(fit):
    """Return the codes of a fit's findings, as a table's cell."""
    return ", ".join(sorted({finding.code for finding in fit.checks})) or "none"
