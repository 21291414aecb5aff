"""The ``bayesdyn`` command."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from bayesdyn import __version__
from bayesdyn.errors import BayesdynError


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    parser = argparse.ArgumentParser(
        "bayesdyn", description="Bayesian identification of vibrating structures."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    demo = commands.add_parser("demo", help="identify a simulated hysteretic frame by two methods")
    demo.add_argument(
        "--out", type=Path, default=Path("bayesdyn-demo"), help="folder for the figures"
    )
    options = parser.parse_args(arguments)
    from bayesdyn.demo import run_demo

    try:
        run_demo(options.out)
    except (BayesdynError, OSError) as error:
        print(f"bayesdyn: {error}", file=sys.stderr)
        return 1
    return 0
