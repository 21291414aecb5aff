"""The parts of a declaration in few words, for tables and drawings."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from typing import Any

from bayesdyn.structure.elements import Element
from bayesdyn.structure.quantities import is_number


def kind_of(part: Any) -> str:
    """Return the name of a part's class, or of the class that it stands in for."""
    return getattr(part, "stands_for", type(part).__name__)


def spelled(value: Any) -> str:
    """Write a quantity or a part much as it was declared, leaving out defaults and quotes."""
    if is_number(value):
        return f"{value:.6g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key}: {spelled(item)}" for key, item in value.items())
    if isinstance(value, tuple):
        return f"({', '.join(map(spelled, value))})"
    if isinstance(value, Element):
        given = value.quantities()
    elif is_dataclass(value):
        given = {field.name: getattr(value, field.name) for field in fields(value) if field.repr}
    else:
        return str(value)
    known = sorted(fields(value), key=lambda field: bool(field.kw_only))  # type: ignore[arg-type]
    defaults = {field.name: field.default for field in known}
    order = (
        [name for name in defaults if name in given] if given.keys() <= defaults.keys() else given
    )
    arguments = [
        spelled(given[name]) if name in ("node", given[name]) else f"{name}={spelled(given[name])}"
        for name in order
        if name not in defaults or not _same(given[name], defaults[name])
    ]
    return f"{kind_of(value)}({', '.join(arguments)})"


def _same(value: Any, default: Any) -> bool:
    return not isinstance(value, tuple | list) and value == default


def shortened(text: object, most: int) -> str:
    """Cut text to a length, with an ellipsis."""
    text = " ".join(str(text).split())
    return text if len(text) <= most else f"{text[: most - 1]}…"
