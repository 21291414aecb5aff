"""Flags that several commands share, and the types of their values."""

import math
import re
from argparse import ArgumentParser, ArgumentTypeError
from contextlib import suppress

# Advice in the library's errors, as it is typed at the command line.
_IN_FLAGS = (
    (r"time=False", "--no-time"),
    (r"record\.assign_attrs\(([^=]*)=\.\.\.\)", r"--covariate \1=V1,V2,..."),
    (r"robust=True", "--robust true"),
    (r"bd\.reduce\(model, modes=([^)]*)\)", r"--reduce \1"),
    (r"bd\.identifiability", "`bayesdyn check`"),
    (r"bd\.suggest", "`bayesdyn suggest`"),
    (r"bd\.prepare\(record, detrend=[^)]*\)", "--detrend"),
    (r"(?<![\w(])band=", "--band"),
    (r"in inputs=\.$", "with --input."),
    (r"\bnear=", "--near"),
    (r"See fit\.changes\(\); if", "If"),
    (r"robust=False", "--robust false"),
    (r"plot_(innovations|spectra|fit)\(\)", "the report"),
    (r"rename=\{\.\.\.\}", "--rename OLD=NEW"),
    (r"rename=\[\{\.\.\.\}, \.\.\.\]", "--rename OLD=NEW"),
    (r"align='(\w+)'", r"--align \1"),
    (r"channels=\[\.\.\.\]", "--channels"),
    (r"units=\{'([^']*)': \('g', 'm/s\^2'\)\}", r"--units \1=g:m/s^2"),
    (r"parameters=\{'([^']*)': \.\.\.\}", r"--set \1=VALUE"),
    (r"\b(time_unit|date_format|skip_rows|blank_rows)=", lambda m: f"--{m[1].replace('_', '-')} "),
    (r"(?<![\w(])(dt|time|sheet|delimiter|decimal|encoding|decimate|layout)=", r"--\1 "),
    (r"\bbd\.([A-Z]\w*(?:KF|PF|Filter|Smoother|VB)|KF|EM|NUTS|SMC|Laplace)\(\)", None),
)
ROBUST: dict[str, str | bool] = {"auto": "auto", "true": True, "false": False}


def reword_as_flags(message: str) -> str:
    """Reword an error's remedy for someone who is not writing Python."""
    for pattern, flag in _IN_FLAGS:
        message = re.sub(pattern, flag or (lambda m: f"--method {m[1].lower()}"), message)  # type: ignore[arg-type]
    return message


def number(text: str) -> float:
    """Read a finite number."""
    with suppress(ValueError):
        if math.isfinite(value := float(text)):
            return value
    raise ArgumentTypeError(f"expected a number such as 0.01, not {text!r}")


def positive(text: str) -> float:
    """Read a number above zero."""
    if (value := number(text)) <= 0:
        raise ArgumentTypeError(f"expected a number above zero, not {text!r}")
    return value


def count(text: str) -> int:
    """Read a whole number from 0."""
    if not text.isdecimal():
        raise ArgumentTypeError(f"expected a whole number from 0, not {text!r}")
    return int(text)


def pair(text: str) -> tuple[str, str]:
    """Read ``NAME=VALUE``; the name may itself hold an equals sign."""
    name, _, value = text.rpartition("=")
    if not name or not value:
        raise ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name, value


def named_number(text: str) -> tuple[str, float]:
    """Read ``NAME=NUMBER``."""
    name, value = pair(text)
    return name, number(value)


def drift(text: str) -> tuple[str, float | str]:
    """Read ``NAME`` or ``NAME=RATE``."""
    name, rate = pair(text) if "=" in text else (text, "auto")
    return name, rate if rate == "auto" else number(rate)


def _covariate(text: str) -> tuple[str, list[float]]:
    name, values = pair(text)
    return name, [number(value) for value in values.split(",")]


def rows(text: str) -> slice:
    """Read ``START:STOP`` in rows."""
    return slice(*(count(end) if end else None for end in _ends(text)))


def _window(text: str) -> tuple[float | None, ...]:
    return tuple(number(end) if end else None for end in _ends(text))


def _ends(text: str) -> list[str]:
    if text.count(":") != 1:
        raise ArgumentTypeError(f"expected START:STOP, of which one may be empty, not {text!r}")
    return text.split(":")


def _trend(text: str) -> str | int:
    if text not in ("constant", "linear") and not text.isdecimal():
        raise ArgumentTypeError(f"expected constant, linear or a polynomial's order, not {text!r}")
    return int(text) if text.isdecimal() else text


def _band(text: str) -> tuple[float | None, ...]:
    if text.count(":") != 1:
        raise ArgumentTypeError(f"expected LOW:HIGH in Hz, of which one may be empty, not {text!r}")
    return _window(text)


def _times(text: str) -> tuple[str, int]:
    name, _, times = text.rpartition("=")
    return (name, int(times)) if name and times.isdecimal() else (text, 1)


def _units(text: str) -> tuple[str, str] | str:
    return "SI" if text.upper() == "SI" else pair(text)


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def add_output(parser: ArgumentParser) -> None:
    """Add the flags that control what is printed."""
    parser.add_argument("--json", action="store_true", help="print the result as one JSON object")
    parser.add_argument("--quiet", action="store_true", help="show no progress on stderr")


def add_values(parser: ArgumentParser) -> None:
    """Add the flag that gives a parameter a value."""
    parser.add_argument(
        "--set",
        type=named_number,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a parameter's value, in place of its median; may be repeated",
    )


def add_reduction(parser: ArgumentParser) -> None:
    """Add the flag that stands for `bd.reduce`."""
    parser.add_argument("--reduce", type=count, metavar="MODES", help="keep only the lowest modes")


def add_fit_flags(parser: ArgumentParser) -> None:
    """Add the flags of the commands that compare a model with data."""
    parser.add_argument(
        "--initial",
        choices=["auto", "rest", "unknown"],
        default="auto",
        help="the state at the first sample; auto judges it from the readings",
    )
    add_reduction(parser)
    parser.add_argument("--strict", action="store_true", help="exit with 3 if there are findings")


def add_robust(parser: ArgumentParser) -> None:
    """Add the flag that says when intervals are widened."""
    parser.add_argument(
        "--robust",
        choices=ROBUST,
        default="auto",
        help="widen the intervals to the residuals' scatter; auto does so if they are not white",
    )


def add_band(parser: ArgumentParser) -> None:
    """Add the flag that limits a fit to some frequencies."""
    parser.add_argument("--band", type=_band, metavar="LOW:HIGH", help="fit only this band, in Hz")


def add_reading(parser: ArgumentParser) -> None:
    """Add the options of `bd.read`, and those that assemble and prepare a record."""
    group = parser.add_argument_group("reading DATA")
    add, step = group.add_argument, group.add_mutually_exclusive_group().add_argument
    repeated: dict = {"action": "append", "default": []}
    step("--dt", type=positive, metavar="SECONDS", help="the step, if the file has no times")
    step("--rate", type=positive, metavar="HZ", help="the same, as a sampling rate")
    add(
        "--covariate",
        type=_covariate,
        metavar="NAME=V1,V2,...",
        help="each record's value of a covariate, for a Varying prior",
        **repeated,
    )
    add("--channels", nargs="+", metavar="NAME", help="keep only these, by their names in the file")
    add(
        "--rename",
        type=pair,
        metavar="OLD=NEW",
        help="give a channel its name in the model; repeat OLD to rename it in each file in turn",
        **repeated,
    )
    add(
        "--units",
        type=_units,
        metavar="SI|NAME=[FROM:]TO",
        help="convert all to SI, or one channel, as in ag=g:m/s^2",
        **repeated,
    )
    add("--scale", type=named_number, metavar="NAME=FACTOR", help="calibrate a channel", **repeated)
    add("--window", type=_window, metavar="START:STOP", help="the times to keep, in seconds")
    add("--decimate", type=count, default=1, metavar="N", help="filter, and keep one sample in N")
    add("--rows", type=rows, metavar="START:STOP", help="then keep these rows, from 0, before STOP")
    add("--merge", action="store_true", help="the files hold the channels of a single record")
    add(
        "--align",
        choices=["clock", "correlation", "start"],
        help="merge the files by this; --merge alone goes by their clocks",
    )
    add(
        "--detrend",
        type=_trend,
        nargs="?",
        const="linear",
        metavar="ORDER",
        help="take off a line, or else a constant or a polynomial of this order",
    )
    add("--filter", type=_band, metavar="LOW:HIGH", help="keep this band in Hz, with zero phase")
    for verb in ("differentiate", "integrate"):
        about = f"{verb} a channel; may be repeated"
        add(f"--{verb}", type=_times, metavar="NAME[=TIMES]", help=about, **repeated)
    group = parser.add_argument_group("for ambiguous files (the error names the one to give)")
    add = group.add_argument
    add("--time", metavar="COLUMN", help="the column that holds time")
    add("--no-time", dest="time", action="store_const", const=False, help="use --dt, not its times")
    add("--time-unit", metavar="UNIT", help="the time column's unit, such as ms")
    add("--date-format", metavar="FORMAT", help="the timestamps' format, such as %%d/%%m/%%Y %%X")
    add("--sheet", help="a worksheet, a file in a zip or a table: its name or position from 0")
    add("--delimiter", type=_delimiter, help="the character between cells, or tab or space")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add("--encoding", help="the code page, such as cp1251")
    add("--skip-rows", type=count, default=0, metavar="N", help="lines to ignore at the top")
    add("--blank-rows", choices=["skip", "missing"], help="what an empty row means")
    add("--layout", choices=["columns", "rows", "wrapped"], help="how series lie in the table")
