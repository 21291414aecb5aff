"""A model from the tables of a model file. Nothing in them is evaluated or imported."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

import networkx as nx

from bayesdyn.errors import suggest
from bayesdyn.io.models.describing import NODE_FIELDS, VERSION
from bayesdyn.io.models.entries import Entry
from bayesdyn.io.models.formulas import declare_sensor
from bayesdyn.io.models.matrices import layout_in_basis, layout_of_matrices
from bayesdyn.io.models.user_elements import find_element
from bayesdyn.io.public import declared_kinds
from bayesdyn.structure.builders import shear_frame
from bayesdyn.structure.damping import ModalDamping, Rayleigh
from bayesdyn.structure.elements import Element
from bayesdyn.structure.inputs import Input, Motion
from bayesdyn.structure.layout import Edge, Layout, read_graph
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.processes import Process
from bayesdyn.structure.sensors import Sensor

MECHANICS = ("shear_frame", "nodes", "edges", "matrices", "basis")
CONFLICTS = {
    "matrices": ("shear_frame", "nodes", "edges", "basis"),
    "basis": ("shear_frame", "nodes"),
}
SECTIONS = ("version", *MECHANICS, "damping", "inputs", "sensors", "parameters")
MAX_STOREYS = 10_000  # so that a mistyped count cannot exhaust the memory

# From a user's class name, fields and internal variables to an element.
Finder = Callable[[str, Mapping[str, Any], Sequence[str] | None], Element]


def declare(tables: Any, find: Finder = find_element, folder: Path | None = None) -> Model:
    """Make the model that some tables describe; `folder` holds any matrix files they name."""
    root = Entry(tables)
    _check_version(root.table().get("version", Entry(1)))
    sections = root.table(SECTIONS)

    def named(section: str) -> dict[str, Entry]:
        return sections[section].table() if section in sections else {}

    inputs = {name: declare_part(entry, Input) for name, entry in named("inputs").items()}
    sensors = {name: _sensor(entry) for name, entry in named("sensors").items()}
    parameters = {
        name: declare_part(entry, Prior) if isinstance(entry.value, dict) else entry.value
        for name, entry in named("parameters").items()
    }
    damping = None
    if "damping" in sections:
        damping = declare_part(sections["damping"], Rayleigh, ModalDamping)
    driven = [load.node for load in inputs.values() if isinstance(load, Motion)]
    with root.locating_errors():
        return Model(_layout(sections, driven, find, folder), inputs, sensors, parameters, damping)


def declare_part(entry: Entry, *bases: type) -> Any:
    """Make the exported class that a table's ``type`` names, from its other keys."""
    kinds = {kind.__name__: kind for kind in declared_kinds(*bases)}
    name = entry["type"].text()
    kind = next((kinds[known] for known in kinds if known.lower() == name.lower()), None)
    if kind is None:
        raise entry.error(f"There is no type {name!r} for this place. {suggest(name, kinds)}")
    given = entry.table(["type", *(field.name for field in fields(kind))])
    required = {f.name: entry[f.name] for f in fields(kind) if f.default is MISSING}
    values = {key: _field(key, item) for key, item in (required | given).items() if key != "type"}
    with entry.locating_errors():
        return kind(**values)


def _sensor(entry: Entry) -> Sensor:
    is_custom = entry["type"].text().lower() == "sensor"
    return declare_sensor(entry, _field) if is_custom else declare_part(entry, Sensor)


def _check_version(entry: Entry) -> None:
    if type(entry.value) is not int or entry.value < 1:
        raise entry.error(
            f"Expected the format's version as a plain {VERSION}, not {entry.value!r}."
        )
    if entry.value > VERSION:
        raise entry.error(
            f"The model is in format version {entry.value}, and this bayesdyn reads up to "
            f"{VERSION}. Upgrade bayesdyn."
        )


def _field(key: str, entry: Entry) -> Any:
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


def _layout(
    sections: Mapping[str, Entry], driven: list[Hashable], find: Finder, folder: Path | None
) -> Layout:
    for key, others in CONFLICTS.items():
        for other in (other for other in others if {key, other} <= sections.keys()):
            raise sections[other].error(f"This cannot stand beside [{key}]. Remove one of them.")
    if "matrices" in sections:
        return layout_of_matrices(sections["matrices"], folder)
    edges = [_edge(e, find) for e in sections["edges"].items()] if "edges" in sections else []
    if "basis" in sections:
        basis = sections["basis"]
        return layout_in_basis(basis, _masses(basis["coordinates"]), edges, driven)
    graph = nx.MultiDiGraph()
    if "shear_frame" in sections:
        frame = read_graph(_frame(sections["shear_frame"], find))
        graph.add_nodes_from((node, {"mass": mass}) for node, mass in frame.masses.items())
        edges = [*frame.edges, *edges]
    for node, mass in (_masses(sections["nodes"]) if "nodes" in sections else {}).items():
        if node in graph:
            raise sections["nodes"].error(f"{node!r} is already a floor of the shear_frame.")
        graph.add_node(node, mass=mass)
    for edge in edges:
        graph.add_edge(edge.tail, edge.head, element=edge.elements, name=edge.name)
    # A graph groups its edges by node, but their order in the file is the order of the states.
    return replace(read_graph(graph, driven), edges=tuple(edges))


def _masses(entry: Entry) -> dict[Hashable, Any]:
    if isinstance(entry.value, dict):
        nodes = {name: item.table(["mass"]) for name, item in entry.table().items()}
        return {name: t["mass"].value if t else None for name, t in nodes.items()}
    masses: dict[Hashable, Any] = {}
    for item in entry.items():
        table, node = item.table(["name", "mass"]), item["name"].node()
        if node in masses:
            raise item.error(f"The node {node!r} is listed twice. Remove one.")
        masses[node] = table["mass"].value if "mass" in table else None
    return masses


def _edge(entry: Entry, find: Finder) -> Edge:
    table = entry.table(["from", "to", "name", "element"])
    elements = tuple(_element(item, find) for item in entry["element"].items())
    name = table["name"].text() if "name" in table else None
    return Edge(entry["from"].node(), entry["to"].node(), elements, name)


def _element(entry: Entry, find: Finder) -> Element:
    if entry["type"].text().lower() != "element":
        return declare_part(entry, Element)
    table = entry.table(["type", "class", "states", "fields"])
    name, values = entry["class"].text(), {k: v.value for k, v in entry["fields"].table().items()}
    states = [item.text() for item in table["states"].items()] if "states" in table else None
    with entry.locating_errors():
        return find(name, values, states)


def _frame(entry: Entry, find: Finder) -> nx.MultiDiGraph:
    def by_storey(item: Entry) -> Any:
        if isinstance(item.value, list):
            return [by_storey(storey) for storey in item.items()]
        return _element(item, find) if isinstance(item.value, dict) else item.value

    table = entry.table(["storeys", "mass", "stiffness", "damping"])
    table |= {key: entry[key] for key in ("storeys", "mass", "stiffness")}
    if isinstance(storeys := table["storeys"].value, int) and storeys > MAX_STOREYS:
        raise entry.error(f"There are {storeys:,} storeys, and the limit is {MAX_STOREYS:,}.")
    arguments = {key: by_storey(item) for key, item in table.items()}
    with entry.locating_errors():
        return shear_frame(**arguments)
