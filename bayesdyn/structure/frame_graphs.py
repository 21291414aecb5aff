"""Read a graph whose nodes have positions, refusing a frame that could not stand."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np

from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.elements import Spring
from bayesdyn.structure.frames import DIRECTIONS, SUPPORTS, Beam, Dof, Frame, Member
from bayesdyn.structure.inputs import Input, Motion
from bayesdyn.structure.layout import (
    GROUND,
    Edge,
    Layout,
    listed_elements,
    oriented_edges,
    read_edge,
    read_graph,
    require_distinct,
)
from bayesdyn.structure.quantities import Frozen, is_number

NODE_KEYS = ("position", "support", "mass", "inertia")
COINCIDENT = 1e-12  # of the frame's size
UNRESISTED = 1e-10  # a singular value of the deformations' weights, each of unit size


def read_structure(
    graph: nx.Graph, inputs: Mapping[str, Input], order: Sequence[tuple] | None = None
) -> Layout:
    """Copy any graph into a layout. `order` lists its edges, if they are to keep an order."""
    motions = [load for load in inputs.values() if isinstance(load, Motion)]
    if isinstance(graph, nx.Graph) and _is_frame(graph):
        driven = [Dof(load.node, load.direction) for load in motions]
        return _read_frame(graph, order or oriented_edges(graph), driven)
    layout = read_graph(graph, [load.node for load in motions])
    return replace(layout, edges=tuple(read_edge(*edge) for edge in order)) if order else layout


def _is_frame(graph: nx.Graph) -> bool:
    elements = (e for *_, data in graph.edges(data=True) for e in listed_elements(data))
    if any(isinstance(element, Beam) for element in elements):
        return True
    keys = {key for _, data in graph.nodes(data=True) for key in data}
    # Masses on one axis may carry positions of the user's own, such as for networkx's drawings.
    return "position" in keys and ("support" in keys or GROUND not in graph)


def _read_frame(graph: nx.Graph, order: Sequence[tuple], motions: Sequence[Dof]) -> Layout:
    frame, edges, members = _read_nodes(graph), list[Edge](), list[Member]()
    size, names = np.ptp(list(frame.positions.values()), axis=0).max(), []
    for tail, head, data in order:
        beams = [element for element in listed_elements(data) if isinstance(element, Beam)]
        others = [element for element in listed_elements(data) if not isinstance(element, Beam)]
        # A beam's ends and name are checked as any edge's are.
        edge = read_edge(tail, head, {**data, "element": others or [Spring(0)] * len(beams)})
        names.append(edge.name)
        if math.dist(frame.positions[tail], frame.positions[head]) <= COINCIDENT * size:
            raise ModelError(
                f"The {'beam' if beams else 'edge'} from {tail!r} to {head!r} has zero length: "
                f"both are at {frame.positions[tail]}. Move one, or make them one node; for a "
                "rotational spring, use a Beam's hinges=."
            )
        if beams[1:]:
            raise ModelError(f"The edge {edge.label!r} holds two Beams. Give each its own edge.")
        members += [_member(edge, beam, members) for beam in beams]
        edges += [edge] * bool(others)
    # A file lists the beams first, each with what shares its name, and must give the same order.
    shared = {member.name for member in members} - {None}
    edges.sort(key=lambda edge: edge.name not in shared)
    hinges = [
        Edge(Dof(node, "rotation"), m.end(node), m.beam.hinge(node), m.hinge_name(node))
        for m in members
        for node in (m.tail, m.head)
        if m.beam.hinge(node)
    ]
    require_distinct([*names, *(hinge.name for hinge in hinges)])
    frame = replace(frame, members=tuple(members))
    frame.uses()
    driven = tuple(dof for dof in motions if dof in frame.dofs and not frame.is_held(dof))
    free = [dof for dof in frame.dofs if not frame.is_held(dof) and dof not in driven]
    carried = {dof for member in members if member.beam.mass != 0 for dof in member.dofs}
    masses: dict = {dof: frame.dofs[dof] for dof in free if frame.dofs[dof] != 0 or dof in carried}
    _require_no_mechanism(frame, [*edges, *hinges], free, size)
    if not masses and not driven:
        raise ModelError(
            "Nothing in the frame that can move has any mass. Give its nodes a mass=, or its "
            "beams a mass for each unit of length."
        )
    massless = tuple(dof for dof in free if dof not in masses)
    return Layout(Frozen(masses), (*edges, *hinges), driven, massless=massless, frame=frame)


def _read_nodes(graph: nx.Graph) -> Frame:
    found: dict[str, dict[Hashable, Any]] = {key: {} for key in NODE_KEYS}
    for node, data in graph.nodes(data=True):
        given = {key: data[key] for key in NODE_KEYS if data.get(key) is not None}
        if "position" not in given:
            placed = [other for other, at in graph.nodes(data="position") if at is not None]
            raise ModelError(
                f"Node {node!r} has no position, which every node of a frame needs. Give it "
                f"position=(x, y), or check its spelling. {suggest(node, placed) if placed else ''}"
            )
        position = given["position"]
        is_pair = isinstance(position, list | tuple | np.ndarray) and len(position) == 2
        if not (is_pair and all(map(is_number, position))):
            raise ModelError(
                f"The position of node {node!r} must be two finite numbers, (x, y), not "
                f"{position!r}."
            )
        given["position"] = tuple(map(float, position))
        support = given.setdefault("support", "fixed") if node == GROUND else given.get("support")
        if support is not None and not (isinstance(support, str) and support in SUPPORTS):
            raise ModelError(
                f"Node {node!r} has the support {support!r}. {suggest(support, SUPPORTS)}"
            )
        for key, value in given.items():
            if not (is_number(value) and value == 0):
                found[key][node] = value
    positions, supports, masses, inertias = map(Frozen, found.values())
    return Frame(positions, supports, masses, inertias)


def _member(edge: Edge, beam: Beam, earlier: Sequence[Member]) -> Member:
    for node in beam.hinges or ():
        if node not in (edge.tail, edge.head):
            raise ModelError(
                f"The beam {edge.label!r} has a hinge at {node!r}, which is not one of its ends. "
                f"Put it at {edge.tail!r} or {edge.head!r}."
            )
    twins = sum(edge.name is None and (m.tail, m.head) == (edge.tail, edge.head) for m in earlier)
    label = f"{edge.label}#{twins + 1}" if twins else edge.label
    return Member(edge.tail, edge.head, beam, label, edge.name)


def _require_no_mechanism(
    frame: Frame, edges: Sequence[Edge], free: list[Dof], size: float
) -> None:
    """Refuse a motion that deforms nothing, whatever the stiffnesses are."""
    rows = [frame.stretch(e.tail, e.head) for e in edges if set(e.elements) != {Spring(0)}]
    for member in frame.members:
        rows += [dict(zip(member.dofs, w, strict=True)) for *_, w in frame.deformations(member)]
    column = {dof: i for i, dof in enumerate(free)}
    weights = np.zeros((max(len(rows), len(free)), len(free)))
    for weight, row in zip(weights, rows, strict=False):
        for dof in row.keys() & column.keys():
            weight[column[dof]] = row[dof] * (size if dof.direction in ("x", "y") else 1.0)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True).clip(1e-300)
    if not free or np.linalg.svd(weights, compute_uv=False)[-1] > UNRESISTED:
        return
    _, values, motions = np.linalg.svd(weights, full_matrices=False)
    moved = np.linalg.norm(motions[values <= UNRESISTED], axis=0)
    # A translation is the plainer thing to name, where there is one.
    shifts = moved * [dof.direction in ("x", "y") for dof in free]
    node, direction = free[int(np.argmax((shifts if shifts.max() > 1e-6 else moved).round(9)))]
    direction = direction if direction in DIRECTIONS else "rotation"
    raise ModelError(
        f"The frame is a mechanism: node {node!r} can move in {direction!r} without deforming "
        "anything. Add a support or a member, or make a joint rigid. A free body needs soft "
        "springs to supported nodes."
    )
