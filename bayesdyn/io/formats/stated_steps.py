"""The sampling step that a variable, an attribute or a line of a preamble states."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bayesdyn.io.formats.cells import parse_number
from bayesdyn.io.formats.contents import Channel, Clock, listing
from bayesdyn.io.formats.labels import seconds_in

_STEP = r"dt|ts|delta_?t|time_?(?:step|increment)|wf_increment|sampl(?:e|ing)_?(?:interval|period)"
_RATE = r"fs|sampl(?:e|ing)_?(?:rate|freq|frequency)|(?:abtast|mess)(?:rate|frequenz)"
_NAME = re.compile(rf"(?:(?P<step>{_STEP})|{_RATE})(?:_(?:in_)?(?P<unit>s|sec|ms|us|hz|khz))?")
_HERTZ = {"hz": 1.0, "khz": 1e3, "s/s": 1.0, "ks/s": 1e3, "sps": 1.0, "samples/s": 1.0}
_VALUE = r"(\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)[ \t,;\"]*([^\W\d][\w/]*)?"
_ENTRY = re.compile(rf"\W*([^\W\d][\w ()\[\]]{{1,30}}?)[ \t\":=,;-]+{_VALUE}[ \t,;\".]*")
_AMBIGUOUS = re.compile(r"\s*([1-9]\d{0,2},\d{3}(?!\d)|[1-9]\.\d{3} *Hz)")  # one, or a thousand
_SAME_STEP = 1.001  # the ratio that a step or a rate rounded to four digits may be off by


def stated_step(name: str, value: Any) -> float | None:
    """Return the step in seconds, if this is one such as ``fs = 100`` or ``dt = "5 ms"``."""
    key = _NAME.fullmatch(re.sub(r"[\W_]+", "_", name).strip("_").lower())
    if key is None:
        return None
    unit = key["unit"]
    if isinstance(value, str):
        found = re.fullmatch(_VALUE, value.strip())
        if not found or _AMBIGUOUS.match(value):
            return None
        value, unit = parse_number(found[1].replace(",", ".")), found[2] or unit
    if not isinstance(value, float) or not 0 < value < math.inf:
        return None
    size = seconds_in(unit or "s") if key["step"] else _HERTZ.get((unit or "Hz").lower())
    return size and (value * size if key["step"] else 1 / (value * size))


def stated_clock(entries: Mapping[str, Any]) -> Clock | Channel | None:
    """Return the clock that these entries state, or a faulty time axis if they disagree."""
    steps = {
        name: step
        for name, value in entries.items()
        if (step := stated_step(name.rpartition(".")[2], value))
    }
    if not steps:
        return None
    if max(steps.values()) > _SAME_STEP * min(steps.values()):
        stated = listing(f"{name} = {entries[name]}" for name in steps)
        fault = f"The file states different steps: {stated}. Give time=False and dt=<seconds>."
        return Channel("time", np.empty(0), fault=fault)
    return Clock(next(iter(steps.values())))


def preamble_clock(lines: Iterable[str]) -> Clock | Channel | None:
    """Return the clock that lines such as ``Sampling rate: 100 Hz`` state."""
    entries = {}
    for line in lines:
        # A longer line is prose. A number with no unit might be in ms or in kHz.
        if len(line) < 200 and (found := _ENTRY.fullmatch(line)):
            name, number, unit = found.groups("")
            if unit or re.search(r"(?i)^(dt|fs)$|[(\[_]\w+[)\]]?$|frequency$", name):
                entries[name] = f"{number} {unit}".strip()
    return stated_clock(entries)
