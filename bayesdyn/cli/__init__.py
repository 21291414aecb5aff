"""The ``bayesdyn`` command: its arguments and exit codes. Each command has a module here.

Nothing heavy is imported until a command runs, so that ``--help`` answers at once.
"""

import argparse
import importlib
import json
import os
import sys
import textwrap
import warnings
from collections.abc import Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from bayesdyn import __version__
from bayesdyn.cli import flags
from bayesdyn.cli.outcome import Outcome, json_value
from bayesdyn.errors import BayesdynError
from bayesdyn.io.public import method_names

FAILED, HAS_FINDINGS, INTERRUPTED = 1, 3, 130  # argparse takes 2; shells use 130 for Ctrl-C
MODEL = "a model file in TOML"
MODEL_OR_FIT = "a model file in TOML, or a saved fit to use at its posterior medians"

OVERVIEW = """example:
  bayesdyn look test.csv --out test.png
  bayesdyn check frame.toml test.csv
  bayesdyn fit frame.toml test.csv --method ukf --method nuts --out results

exit codes:
  0 done, 1 refused or failed, 2 wrong arguments, 3 findings under --strict"""
FIT_EXAMPLES = """examples:
  bayesdyn fit frame.toml test.csv --method ukf --method nuts --out results
  bayesdyn fit frame.toml test.csv --method ukf:passes=3,smooth=false --json
  bayesdyn fit frame.toml day1.mat day2.mat --rate 500 --rename ch1=force"""


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    options = _parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    try:
        outcome = _run(options)
    except KeyboardInterrupt:
        print("bayesdyn: interrupted", file=sys.stderr)
        return INTERRUPTED
    except (BayesdynError, OSError, MemoryError) as error:
        outcome = Outcome(errors=[flags.reword_as_flags(str(error) or "Memory ran out.")])
    _show(outcome, options.json)
    if outcome.errors:
        return FAILED
    return HAS_FINDINGS if outcome.has_findings and options.strict else 0


def _run(options: argparse.Namespace) -> Outcome:
    command = importlib.import_module(f"bayesdyn.cli.{options.command}")
    # Under --json, nothing that a library prints may land in the document.
    prints_to = sys.stderr if options.json else sys.stdout
    with warnings.catch_warnings(), redirect_stdout(prints_to):
        warnings.showwarning = lambda text, *_, **__: print(f"bayesdyn: {text}", file=sys.stderr)
        return command.run(options)


def _show(outcome: Outcome, as_json: bool) -> None:
    for error in outcome.errors:
        print(f"bayesdyn: {error}", file=sys.stderr)
    document = {**outcome.data, "errors": outcome.errors}
    text = json.dumps(json_value(document), indent=2) if as_json else "\n\n".join(outcome.text)
    encoding = sys.stdout.encoding or "utf-8"
    try:
        if text:
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        # The reader, such as `head`, has seen enough; Python must not try again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _parser() -> argparse.ArgumentParser:
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # or a new flag could break a script
    }
    about = "Bayesian identification of vibrating structures."
    parser = argparse.ArgumentParser("bayesdyn", description=about, epilog=OVERVIEW, **style)
    parser.add_argument("--version", action="version", version=__version__)
    parser.set_defaults(json=False, strict=False, set=[])  # for the commands that lack these flags
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        sentence = f"{summary[0].upper()}{summary[1:]}."
        return commands.add_parser(name, help=summary, description=sentence, **style)

    _look(command("look", "show the traces and spectra of recordings, with no model"))
    _identify(command("identify", "find frequencies, damping and mode shapes, with no model"))
    _fit(command("fit", "identify a model from recordings, by one method or several"))
    _check(command("check", "check a model, its data and what they can determine, without fitting"))
    _suggest(command("suggest", "list the changes to a model that would explain the data better"))
    _repeatability(command("repeatability", "test how well fits to parts of the data agree"))
    _cyclic(command("cyclic", "rank the hysteretic laws on a quasi-static cyclic test"))
    _monitor(command("monitor", "follow a logger's folder, and keep a page of any changes"))
    _place(command("place", "choose the sensors that would tell most"))
    _fatigue(command("fatigue", "give a saved fit's damage-equivalent ranges"))
    _simulate(command("simulate", "run a model from rest under recorded inputs"))
    _modes(command("modes", "give a model's natural frequencies, damping and shapes"))
    _report(command("report", "write the HTML report of saved fits"))
    add = command("methods", "list the methods, or describe one with its options").add_argument
    add("name", metavar="NAME", nargs="?", help="the method to describe in full")
    add = command("demo", "identify a simulated hysteretic frame by two methods").add_argument
    add("--out", type=Path, default=Path("bayesdyn-demo"), help="folder for the figures")
    return parser


def _look(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  bayesdyn look test.csv --detrend --out test.png"
    parser.usage = "%(prog)s DATA [DATA ...] [--out FILE] [options]"
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help="recordings")
    add(
        "--out", type=Path, metavar="FILE", help="the figure, such as test.png; one for each record"
    )
    flags.add_output(parser)
    flags.add_reading(parser)


def _identify(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  bayesdyn identify test.csv --band 0.5:10 --out modes.csv"
    parser.usage = "%(prog)s DATA [DATA ...] [--band LOW:HIGH] [--out FILE] [options]"
    add, repeated = parser.add_argument, dict[str, Any](action="append", default=[])
    add("data", metavar="DATA", nargs="+", help="a recording, or setups that share some channels")
    add("--input", "--inputs", metavar="NAME", help="a channel of measured excitation", **repeated)
    add("--near", type=flags.positive, nargs="+", metavar="HZ", help="find only these modes")
    add("--free-decay", action=argparse.BooleanOptionalAction, help="by default, judged from DATA")
    add("--out", type=Path, metavar="FILE", help="the modes: .nc, .csv or .uff", **repeated)
    add("--plot", type=Path, metavar="FILE", help="the figure, such as modes.png")
    add("--shapes", action="store_true", help="print the mode shapes too")
    add("--strict", action="store_true", help="exit with 3 if there are findings")
    flags.add_band(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _fit(parser: argparse.ArgumentParser) -> None:
    names = ", ".join(name.lower() for name in method_names())
    listed = textwrap.indent(textwrap.fill(names, 76), "  ")
    parser.epilog = f"methods (see `bayesdyn methods NAME`):\n{listed}\n\n{FIT_EXAMPLES}"
    parser.usage = "%(prog)s MODEL DATA [DATA ...] [--method NAME] [--out DIR] [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL)
    add("data", metavar="DATA", nargs="+", help="recordings, or files of measured modes")
    add(
        "--method",
        action="append",
        metavar="NAME[:OPTION=VALUE,...]",
        help="laplace by default; repeat it to compare methods",
    )
    add("--out", type=Path, metavar="DIR", help="folder for the fits, tables and report")
    add("--seed", type=flags.count, help="seed of every random method that is not given one")
    add(
        "--score",
        type=flags.rows,
        action="append",
        metavar="START:STOP",
        help="give the free run's RMS error on these rows of the first record, even outside --rows",
    )
    add("--no-report", action="store_true", help="leave report.html out of DIR")
    flags.add_band(parser)
    flags.add_robust(parser)
    flags.add_fit_flags(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _suggest(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  bayesdyn suggest frame.toml test.csv --steps 5 --out better.toml"
    parser.usage = "%(prog)s MODEL [DATA ...] [--steps N] [--out FILE] [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file in TOML; or a saved fit, which needs no DATA")
    add("data", metavar="DATA", nargs="*", help="recordings, which share the parameters")
    add(
        "--steps", type=flags.count, metavar="N", help="take up to N suggestions, one after another"
    )
    add("--out", type=Path, metavar="FILE", help="the model with those, or else with the best one")
    flags.add_band(parser)
    flags.add_fit_flags(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _repeatability(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL DATA [DATA ...] [--parts N] [--out FILE] [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL)
    add("data", metavar="DATA", nargs="+", help="one recording to cut into parts, or several")
    add("--parts", type=flags.count, default=8, metavar="N", help="windows of a single recording")
    add("--method", default="laplace", metavar="NAME[:OPTION=VALUE,...]", help="laplace by default")
    add("--seed", type=flags.count, help="seed of a random method that is not given one")
    add("--out", type=Path, metavar="FILE", help="the plot, such as parts.png")
    flags.add_robust(parser)
    flags.add_fit_flags(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _cyclic(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  bayesdyn cyclic wall.csv --out loops.png"
    parser.usage = "%(prog)s DATA [DATA] [--law NAME] [--out PATH] [options]"
    add = parser.add_argument
    add("data", metavar="DATA", nargs="+", help="one file, or the displacement's and the force's")
    add("--displacement", metavar="NAME", help="its channel, if the names or the order do not say")
    add("--force", metavar="NAME", help="the same")
    add("--law", action="append", default=[], metavar="NAME", help="fit only this; may be repeated")
    add("--out", type=Path, metavar="PATH", help="a figure, or a folder for it, tables and fits")
    flags.add_output(parser)
    flags.add_reading(parser)


def _monitor(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  bayesdyn monitor frame.toml logger --pattern '*.csv' --drift k1"
    parser.usage = "%(prog)s MODEL FOLDER [--out DIR] [--once] [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL)
    add("folder", metavar="FOLDER", type=Path, help="the logger's files, taken in order of name")
    add(
        "--out",
        type=Path,
        metavar="DIR",
        default=Path("bayesdyn-monitor"),
        help="folder for the checkpoint and the page",
    )
    add("--pattern", default="*", help="the files to take, such as '*.csv'")
    add("--once", action="store_true", help="take the files that are there, and stop")
    add("--interval", type=flags.positive, default=5.0, metavar="SECONDS", help="between looks")
    add(
        "--settle",
        type=flags.positive,
        default=2.0,
        metavar="SECONDS",
        help="how long a file must be unchanged",
    )
    add("--samples", type=flags.count, metavar="N", help="in each update; by default it adapts")
    add(
        "--drift",
        type=flags.drift,
        action="append",
        default=[],
        metavar="NAME[=RATE]",
        help="a parameter that changes slowly; with no rate, that is learnt",
    )
    add("--strict", action="store_true", help="with --once, exit with 3 if there are findings")
    flags.add_reduction(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _place(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [DATA] --count N [options]"
    add, names = parser.add_argument, dict[str, Any](nargs="+", default=[], metavar="NAME")
    add("model", metavar="MODEL", help="a model file, whose sensors are the candidates")
    add("data", metavar="DATA", nargs="*", help="the planned inputs")
    add("--count", type=flags.count, required=True, metavar="N", help="how many to choose")
    add("--duration", type=flags.positive, metavar="SECONDS", help="with --dt, in place of DATA")
    add("--installed", help="sensors that are already in place", **names)
    add("--target", help="the parameters that matter; by default, all", **names)
    add("--sense", help="sensors that are virtual, and the target", **names)
    add("--out", type=Path, metavar="FILE", help="the plot, such as gain.png")
    flags.add_reduction(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _fatigue(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", metavar="FIT", type=Path, help="a saved fit")
    add("model", metavar="MODEL", nargs="?", help="a model file with the virtual sensors")
    add("--slope", type=flags.positive, default=3.0, help="of the S-N curve; 3 by default")
    add("--cycles", type=flags.positive, metavar="N", help="by default, one for each second")
    flags.add_output(parser)


def _simulate(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "example:\n  bayesdyn simulate frame.toml quake.AT2 --units SI --out run.csv"
    parser.usage = "%(prog)s MODEL [DATA ...] [--out FILE] [options]"
    add = parser.add_argument
    add("model", metavar="MODEL", help=MODEL_OR_FIT)
    add("data", metavar="DATA", nargs="*", help="the measured inputs")
    add("--out", type=Path, metavar="FILE", help="CSV, or netCDF if it ends in .nc; else stdout")
    add("--duration", type=flags.positive, metavar="SECONDS", help="with --dt, in place of DATA")
    add("--noise", action="store_true", help="add each sensor's noise")
    add("--seed", type=flags.count, help="seed of the noise and of unknown inputs")
    flags.add_reduction(parser)
    flags.add_values(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _modes(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help=MODEL_OR_FIT)
    parser.add_argument("--shapes", action="store_true", help="print the mode shapes too")
    flags.add_reduction(parser)
    flags.add_values(parser)
    flags.add_output(parser)


def _check(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s MODEL [DATA ...] [options]"
    parser.add_argument("model", metavar="MODEL", help=MODEL)
    parser.add_argument("data", metavar="DATA", nargs="*", help="recordings to check against it")
    flags.add_values(parser)
    flags.add_fit_flags(parser)
    flags.add_output(parser)
    flags.add_reading(parser)


def _report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "fits", metavar="FIT", nargs="+", type=Path, help="saved fits; the rest go beside the first"
    )
    add("--out", type=Path, metavar="FILE", help="by default, the first FIT's name with .html")
    flags.add_output(parser)
