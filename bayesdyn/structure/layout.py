"""The mechanics of a structure as plain data, whatever it was declared from."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.elements import Damper, Element, Spring
from bayesdyn.structure.quantities import Frozen, Quantity, Use

GROUND = "ground"

# Matrices to be summed, dense or sparse, each with its factor.
Terms = tuple[tuple[Quantity, Any], ...]


@dataclass(frozen=True)
class Edge:
    """Elements side by side, deformed by the displacement of `head` less that of `tail`."""

    tail: Hashable
    head: Hashable
    elements: tuple[Element, ...]
    name: str | None = None

    @property
    def label(self) -> str:
        """The name, or else the two ends."""
        return self.name or f"{self.tail}-{self.head}"

    @property
    def is_plain(self) -> bool:
        """Whether it holds only springs and dampers."""
        return all(type(element) in (Spring, Damper) for element in self.elements)


@dataclass(frozen=True, eq=False)
class Basis:
    """Coordinates other than the nodes' own displacements, such as modes.

    The layout's coordinates come first. Any further ones have no mass, and follow them statically.

    Attributes
    ----------
    rows : mapping
        Each node's row in `shapes`.
    shapes : ndarray or sparse array, (nodes, all coordinates)
        The displacement of each node for a unit of each coordinate.
    participation : ndarray, (coordinates,)
        The acceleration that each coordinate loses to a unit acceleration of the ground.
    influence : ndarray, (nodes,)
        How far each node moves with a unit rigid displacement of the ground.
    stiffness, damping : tuple of (quantity, matrix)
        Matrices in all the coordinates, each with its factor.
    mass : sparse array, (coordinates, coordinates), optional
        The mass matrix of a model that is not reduced. Modes have the identity.
    found_at : mapping
        The parameters' values at which a reduced model's modes were found.
    """

    rows: Mapping[Hashable, int]
    shapes: Any
    participation: np.ndarray
    influence: np.ndarray
    stiffness: Terms = ()
    damping: Terms = ()
    mass: Any = None
    found_at: Mapping[str, float] = field(default_factory=Frozen)

    def __eq__(self, other: object) -> bool:
        names = [item.name for item in fields(self)]
        return isinstance(other, Basis) and all(
            _same(getattr(self, name), getattr(other, name)) for name in names
        )

    def __hash__(self) -> int:
        return hash((self.shapes.shape, *(factor for factor, _ in self.stiffness + self.damping)))


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, tuple) and isinstance(b, tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if getattr(a, "shape", ()) != getattr(b, "shape", ()):
        return False
    unequal = a != b
    return not (unequal.nnz if sparse.issparse(unequal) else np.any(unequal))


@dataclass(frozen=True)
class Layout:
    """Coordinates with their masses, and the edges between nodes.

    Without a `basis` each coordinate is a node. `driven` nodes follow a prescribed motion.
    """

    masses: Mapping[Hashable, Quantity]
    edges: tuple[Edge, ...] = ()
    driven: tuple[Hashable, ...] = ()
    basis: Basis | None = field(default=None)

    @property
    def free_nodes(self) -> Collection[Hashable]:
        """The nodes whose motion follows from the forces."""
        return self.masses if self.basis is None else self.basis.rows

    def is_assembled(self, edge: Edge) -> bool:
        """Tell whether the matrices of the basis already hold an edge's forces."""
        return (
            self.basis is not None
            and edge.is_plain
            and not {edge.tail, edge.head} & set(self.driven)
        )

    def require_node(self, node: Hashable, user: str) -> None:
        """Refuse a node that the structure does not have."""
        if node != GROUND and node not in self.free_nodes and node not in self.driven:
            known = [*self.free_nodes, *self.driven, GROUND]
            raise ModelError(
                f"{user} refers to node {node!r}, which does not exist. {suggest(node, known)}"
            )

    def uses(self) -> list[Use]:
        """Return where the mechanics need a quantity."""
        uses = [Use(m, f"mass of node {node!r}", "positive") for node, m in self.masses.items()]
        for edge in self.edges:
            uses += [use for element in edge.elements for use in element.uses(repr(edge.label))]
        if self.basis is not None:
            uses += [Use(q, "factor of a stiffness matrix") for q, _ in self.basis.stiffness]
            uses += [Use(q, "factor of a damping matrix") for q, _ in self.basis.damping]
        return uses

    def to_graph(self) -> nx.MultiDiGraph:
        """Return the nodes and edges as a new graph. With a basis, the nodes have no masses."""
        graph = nx.MultiDiGraph()
        graph.add_nodes_from(self.free_nodes)
        if self.basis is None:
            nx.set_node_attributes(graph, dict(self.masses), "mass")
        for edge in self.edges:
            named = {"name": edge.name} if edge.name else {}
            graph.add_edge(edge.tail, edge.head, element=list(edge.elements), **named)
        return graph


def read_graph(graph: nx.Graph, driven: Collection[Hashable] = ()) -> Layout:
    """Copy a graph's masses and elements into a layout, refusing what is incomplete."""
    if not isinstance(graph, nx.Graph):
        raise ModelError(
            f"A Model takes a networkx graph, not {type(graph).__name__}. "
            "For matrices, use Model.from_matrices."
        )
    masses = {}
    for node, mass in graph.nodes(data="mass"):
        if node == GROUND or node in driven:
            continue
        if mass is None:
            others = [GROUND, *(n for n, m in graph.nodes(data="mass") if m is not None)]
            raise ModelError(
                f"Node {node!r} has no mass. Give it one with graph.add_node({node!r}, mass=...), "
                f"or check its spelling; only {GROUND!r} is fixed. {suggest(node, others)}"
            )
        masses[node] = mass
    edges = tuple(_read_edge(*ends) for ends in _oriented_edges(graph))
    if not masses and not edges:
        raise ModelError("The graph is empty. Add a node with a mass.")
    names = [edge.name for edge in edges if edge.name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(
            f"Two edges are named {twice!r}. Rename one, or put both elements on one edge."
        )
    present = tuple(node for node in driven if node in graph and node != GROUND)
    return Layout(Frozen(masses), edges, present)


def _oriented_edges(graph: nx.Graph) -> list[tuple[Hashable, Hashable, dict]]:
    if graph.is_directed():
        return list(graph.edges(data=True))
    height = nx.shortest_path_length(graph, GROUND) if GROUND in graph else {}
    rank = {node: (height.get(node, 0), order) for order, node in enumerate(graph)}
    return [(a, b, d) if rank[a] < rank[b] else (b, a, d) for a, b, d in graph.edges(data=True)]


def _read_edge(tail: Hashable, head: Hashable, data: dict) -> Edge:
    where = f"The edge from {tail!r} to {head!r}"
    if tail == head:
        raise ModelError(f"{where} joins a node to itself, so it never deforms. Remove it.")
    given = data.get("element")
    elements = tuple(given) if isinstance(given, list | tuple) else (given,)
    if given is None or not elements:
        raise ModelError(f"{where} has no element. Add one, such as element=bd.Spring(k=...).")
    for element in elements:
        if not isinstance(element, Element):
            raise ModelError(
                f"{where} holds {element!r}. Use an Element, such as bd.Spring(k=...)."
            )
    name = data.get("name")
    if name is not None and not isinstance(name, str):
        raise ModelError(f"{where} is named {name!r}. A name must be text.")
    return Edge(tail, head, elements, name)
