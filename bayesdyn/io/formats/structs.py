"""The structs in which Simulink, Testlab and catman save a signal with what describes it."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Clock
from bayesdyn.io.formats.labels import conversion, seconds_in

_VALUES = ("values", "Values", "data", "Data")
_LABELS = ("label", "name", "Name")
_SCOPE_SETTINGS = ("dimensions", "plotStyle")  # numbers that Simulink keeps beside a signal
UNITS = ("units", "unit", "Units", "Unit", "unit_string")


class Signal(NamedTuple):
    """An array, with what its file says of it."""

    values: Any
    units: str | None = None
    clock: Clock | Channel | None = None
    titles: tuple[str, ...] = ()  # what the file calls each of its series
    label: str | None = None  # a name that needs no struct's name before it
    other: str | None = None  # what it is, if it has no values because it is no time history

    def about(self, count: int) -> list[dict[str, str]]:
        """Return the attributes of each of its series."""
        titles = self.titles if len(self.titles) == count else [""] * count
        return [{"long_name": title} if title else {} for title in titles]


def recognised(tree: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    """Yield a struct's fields by their dotted names, with a `Signal` for each that is described."""
    if "values" in _struct(tree, "y_values") and _struct(tree, "x_values"):
        yield f"{prefix}y_values.values", _testlab(tree)
        return
    for key, value in tree.items():
        header = _struct(tree, re.sub(r"^(Channel_\d+)_Data$", r"\1_Header", key))
        if key.endswith("_Data") and "SignalName" in header:  # catman's
            yield (
                prefix + key,
                Signal(value, text_in(header, UNITS), titles=_titles(header["SignalName"])),
            )
        elif key in _VALUES and text_in(tree, UNITS) and not isinstance(value, Signal | Mapping):
            yield prefix + key, Signal(value, text_in(tree, UNITS))
        elif isinstance(value, list) and value and all(map(_holds_signal, value)):
            yield from _elements(value, prefix, key)
        else:
            yield prefix + key, value


def text_in(entries: Mapping[str, Any], keys: tuple[str, ...]) -> str | None:
    """Return the text under the first of these keys that has any."""
    texts = (entries[key].strip() for key in keys if isinstance(entries.get(key), str))
    return next(filter(None, texts), None)


def _struct(tree: Mapping[str, Any], *keys: str) -> Mapping[str, Any]:
    for key in keys:
        tree = inner if isinstance(inner := tree.get(key), Mapping) else {}
    return tree


def _holds_signal(element: Any) -> bool:
    return isinstance(element, Mapping) and any(key in element for key in (*_VALUES, "y_values"))


def _elements(elements: list[Any], prefix: str, key: str) -> Iterator[tuple[str, Any]]:
    """Yield an array of structs, such as Simulink's signals, by their labels if they have any."""
    labels = [text_in(element, _LABELS) for element in elements]
    are_named = all(labels) and len(set(labels)) == len(labels)
    for number, (label, element) in enumerate(zip(labels, elements, strict=True), 1):
        arrays = [
            k for k, v in element.items() if k not in _SCOPE_SETTINGS and not isinstance(v, str)
        ]
        if are_named and len(arrays) == 1 and arrays[0] in _VALUES:
            yield (
                f"{prefix}{label}",
                Signal(element[arrays[0]], text_in(element, UNITS), label=label),
            )
        else:
            yield f"{prefix}{label if are_named else f'{key}_{number}'}", element


def _testlab(tree: Mapping[str, Any]) -> Signal:
    x, y = tree["x_values"], tree["y_values"]
    axis = text_in(_struct(x, "quantity"), ("label",)) or "s"
    if seconds_in(axis) is None:
        return Signal(None, other=f"a function of {axis}")
    step, start = (_scalar(x.get(key)) for key in ("increment", "start_value"))
    clock = None if step is None else Clock(step, start or 0.0)
    units = text_in(_struct(y, "quantity"), ("label",))
    # The values are saved in SI; the label is the unit that this factor would show them in.
    shown = _struct(y, "quantity", "unit_transformation")
    if _scalar(shown.get("factor")) not in (None, 1) or _scalar(shown.get("offset")):
        label, units = units, None
        with suppress(RecordError):
            units = conversion(label or "", "SI")[1]
    record = tree.get("function_record")
    parts = record if isinstance(record, list) else [record]
    titles = [t for part in parts if isinstance(part, Mapping) for t in _titles(part.get("name"))]
    return Signal(y["values"], units, clock, tuple(titles))


def _scalar(value: Any) -> float | None:
    is_scalar = isinstance(value, int | float | np.number | np.ndarray) and np.size(value) == 1
    return float(np.ravel(value)[0]) if is_scalar and np.ravel(value).dtype.kind in "iuf" else None


def _titles(names: Any) -> tuple[str, ...]:
    several = names if isinstance(names, list | np.ndarray) else [names]
    return tuple(name.strip() for name in several if isinstance(name, str))
