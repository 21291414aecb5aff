"""The tables of a model file that give its structure: nodes and edges, builders, or matrices."""

import inspect
from collections.abc import Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import networkx as nx

from bayesdyn.io.models.entries import Entry
from bayesdyn.io.models.matrices import layout_in_basis, layout_of_matrices
from bayesdyn.io.models.parts import Finder, declare_element
from bayesdyn.structure.builders import beam, moment_frame, shear_frame
from bayesdyn.structure.frame_graphs import NODE_KEYS, read_structure
from bayesdyn.structure.frames import Dof
from bayesdyn.structure.inputs import Input, Motion
from bayesdyn.structure.layout import Layout, oriented_edges, read_edge
from bayesdyn.structure.matrices import with_edges
from bayesdyn.structure.quantities import Frozen

BUILDERS: dict[str, Any] = {"shear_frame": shear_frame, "moment_frame": moment_frame, "beam": beam}
MECHANICS = (*BUILDERS, "nodes", "edges", "matrices", "basis")
CONFLICTS = {
    "matrices": (*BUILDERS, "nodes", "basis"),
    "basis": tuple(BUILDERS),
    "shear_frame": ("moment_frame", "beam"),
    "moment_frame": ("beam",),
}
# So that a mistyped count cannot exhaust the memory.
MOST = {"shear_frame": {"storeys": 10_000}, "beam": {"segments": 1000}}
MOST["moment_frame"] = {"storeys": 60, "bays": 20}


def declare_layout(
    sections: Mapping[str, Entry], inputs: Mapping[str, Input], find: Finder, folder: Path | None
) -> Layout:
    """Make the layout that a file's sections describe."""
    for key, others in CONFLICTS.items():
        for other in (other for other in others if {key, other} <= sections.keys()):
            raise sections[other].error(f"This cannot stand beside [{key}]. Remove one of them.")
    edges = [_edge(e, find) for e in sections["edges"].items()] if "edges" in sections else []
    if "matrices" in sections:
        return with_edges(layout_of_matrices(sections["matrices"], folder), edges)
    if "basis" in sections:
        return _in_basis(sections, edges, inputs)
    built = [key for key in BUILDERS if key in sections]
    graph = _built(built[0], sections[built[0]], find) if built else nx.MultiDiGraph()
    return _from_graph(graph, sections, edges, inputs)


def _from_graph(graph: nx.Graph, sections: Mapping[str, Entry], edges: list, inputs: Any) -> Layout:
    # A graph groups its edges by node, but their order in the file is the order of the states.
    order = [*oriented_edges(graph), *edges]
    for node, data in (_nodes(sections["nodes"]) if "nodes" in sections else {}).items():
        if node in graph and "shear_frame" in sections:
            raise sections["nodes"].error(f"{node!r} is already a floor of the shear_frame.")
        graph.add_node(node, **data)
    graph.add_edges_from(edges)
    return read_structure(graph, inputs, order)


def _in_basis(sections: Mapping[str, Entry], edges: list, inputs: Any) -> Layout:
    basis = sections["basis"]
    masses = {node: data.get("mass") for node, data in _nodes(basis["coordinates"]).items()}
    if "nodes" not in sections:
        own = [replace(read_edge(*edge), added=edge[2]["added"]) for edge in edges]
        driven = [load.node for load in inputs.values() if isinstance(load, Motion)]
        return layout_in_basis(basis, masses, own, driven)
    if not any("position" in data for data in _nodes(sections["nodes"]).values()):
        raise sections["nodes"].error("This cannot stand beside [basis]. Remove one of them.")
    whole = _from_graph(nx.MultiDiGraph(), sections, edges, inputs)
    found = layout_in_basis(basis, masses, [], []).basis
    if found is None or set(found.rows) != set(whole.free_nodes):
        raise basis.error("Its nodes are not the frame's degrees of freedom. Reduce it again.")
    rows: Mapping = Frozen({Dof(*dof): row for dof, row in found.rows.items()})  # type: ignore[misc]
    return whole.in_basis(masses, replace(found, rows=rows))


def _nodes(entry: Entry) -> dict[Hashable, dict]:
    def data(item: Entry, *others: str) -> dict:
        table = item.table([*others, *NODE_KEYS])
        return {key: table[key].value for key in NODE_KEYS if key in table}

    if isinstance(entry.value, dict):
        return {name: data(item) for name, item in entry.table().items()}
    nodes: dict[Hashable, dict] = {}
    for item in entry.items():
        own, node = data(item, "name"), item["name"].node()
        if node in nodes:
            raise item.error(f"The node {node!r} is listed twice. Remove one.")
        nodes[node] = own
    return nodes


def _edge(entry: Entry, find: Finder) -> tuple[Hashable, Hashable, dict]:
    table = entry.table(["from", "to", "name", "element", "added"])
    data = {
        "element": [declare_element(item, find) for item in entry["element"].items()],
        "name": table["name"].text() if "name" in table else None,
        "added": "added" in table and table["added"].value is True,
    }
    return entry["from"].node(), entry["to"].node(), data


def _built(key: str, entry: Entry, find: Finder) -> nx.MultiDiGraph:
    def argument(item: Entry) -> Any:
        if isinstance(item.value, list):
            return [argument(each) for each in item.items()]
        return declare_element(item, find) if isinstance(item.value, dict) else item.value

    known = inspect.signature(BUILDERS[key]).parameters
    table = entry.table(list(known))
    table |= {name: entry[name] for name, own in known.items() if own.default is own.empty}
    for name, most in MOST[key].items():
        if isinstance(count := table[name].value, int) and count > most:
            raise entry.error(f"There are {count:,} {name}, and the limit is {most:,}.")
    arguments = {name: argument(item) for name, item in table.items()}
    with entry.locating_errors():
        return BUILDERS[key](**arguments)
