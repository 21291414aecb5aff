"""An exported class from its table in a model file."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, fields, replace
from typing import Any

from bayesdyn.errors import suggest
from bayesdyn.io.models.describing import NODE_FIELDS
from bayesdyn.io.models.entries import Entry
from bayesdyn.io.public import declared_kinds
from bayesdyn.structure.elements import Element
from bayesdyn.structure.frames import Beam
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.processes import Process

# From a user's class name, fields and internal variables to an element.
Finder = Callable[[str, Mapping[str, Any], Sequence[str] | None], Element]


def declare_part(entry: Entry, *bases: type) -> Any:
    """Make the exported class that a table's ``type`` names, from its other keys."""
    kinds = {kind.__name__: kind for kind in declared_kinds(*bases)}
    name = entry["type"].text()
    kind = next((kinds[known] for known in kinds if known.lower() == name.lower()), None)
    if kind is None:
        raise entry.error(f"There is no type {name!r} for this place. {suggest(name, kinds)}")
    given = entry.table(["type", *(field.name for field in fields(kind))])
    required = {f.name: entry[f.name] for f in fields(kind) if f.default is MISSING}
    values = {key: field_of(key, item) for key, item in (required | given).items() if key != "type"}
    with entry.locating_errors():
        return kind(**values)


def field_of(key: str, entry: Entry) -> Any:
    """Return the value of one field of a part."""
    if key in NODE_FIELDS:
        return None if key == "relative_to" and entry.value is False else entry.node()
    if key == "unknown":
        return declare_part(entry, Process)
    if key in ("noise", "prior", "spread") and isinstance(entry.value, dict):
        return declare_part(entry, Noise if key == "noise" else Prior)
    if key == "weights" and isinstance(entry.value, list):
        pairs = [pair.items() for pair in entry.items()]
        if any(len(pair) != 2 for pair in pairs):
            raise entry.error("Expected { node = weight } or a list of [node, weight] pairs.")
        return {node.node(): weight.value for node, weight in pairs}
    return tuple(entry.value) if isinstance(entry.value, list) else entry.value


def declare_element(entry: Entry, find: Finder) -> Any:
    """Make an element, which may be a user's own, or a beam."""
    kind = entry["type"].text().lower()
    if kind == "beam":
        return _beam(entry, find)
    if kind != "element":
        return declare_part(entry, Element, Beam)
    table = entry.table(["type", "class", "states", "fields"])
    name, values = entry["class"].text(), {k: v.value for k, v in entry["fields"].table().items()}
    states = [item.text() for item in table["states"].items()] if "states" in table else None
    with entry.locating_errors():
        return find(name, values, states)


def _beam(entry: Entry, find: Finder) -> Beam:
    given = entry.table().get("hinges", Entry([]))
    if isinstance(given.value, dict) and given.value.keys() != {"node", "element"}:
        pairs: Any = given.table().items()
    else:
        tables = [item for item in given.items() if item.table(["node", "element"]) is not None]
        pairs = [(item["node"].node(), item["element"]) for item in tables]
    hinges = {node: [declare_element(item, find) for item in held.items()] for node, held in pairs}
    plain = declare_part(Entry(entry.value | {"hinges": None}, entry.place), Beam)
    with entry.locating_errors():
        return replace(plain, hinges=hinges)
