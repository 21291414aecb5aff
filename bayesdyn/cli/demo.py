"""``bayesdyn demo``."""

from argparse import Namespace

from bayesdyn.cli.outcome import Outcome
from bayesdyn.demo import run_demo


def run(options: Namespace) -> Outcome:
    """Run the demonstration, which prints as it goes."""
    run_demo(options.out)
    return Outcome()
