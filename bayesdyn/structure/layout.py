"""The mechanics of a structure as plain data, whatever it was declared from."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy import sparse

from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.elements import Damper, Element, Spring
from bayesdyn.structure.frames import DIRECTIONS, Dof, Frame
from bayesdyn.structure.quantities import Frozen, Quantity, Use, is_number

GROUND = "ground"

# Matrices to be summed, dense or sparse, each with its factor.
Terms = tuple[tuple[Quantity, Any], ...]


@dataclass(frozen=True)
class Edge:
    """Elements side by side, deformed by the displacement of `head` less that of `tail`.

    An edge that is `added` to a basis is no part of its matrices, even if it is plain.
    """

    tail: Hashable
    head: Hashable
    elements: tuple[Element, ...]
    name: str | None = None
    added: bool = False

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


class Scheme(NamedTuple):
    """How a structure is run at some time step; see `bayesdyn.dynamics.stiffness`.

    `links` are the deformations whose own vibration is too fast to follow, by their position among
    the edges and then the beams' three each. `implicit` asks for the implicit integrator.
    """

    links: tuple[int, ...] = ()
    implicit: bool = False


@dataclass(frozen=True)
class Layout:
    """Coordinates with their masses, and the edges between nodes.

    Without a `basis` each coordinate is a node. `driven` nodes follow a prescribed motion, and
    `massless` ones the forces on them. In a `frame` all those are degrees of freedom, and each
    hinge is an edge between two of them.
    """

    masses: Mapping[Hashable, Quantity]
    edges: tuple[Edge, ...] = ()
    driven: tuple[Hashable, ...] = ()
    basis: Basis | None = field(default=None)
    massless: tuple[Hashable, ...] = ()
    frame: Frame | None = None
    scheme: Scheme = field(default=Scheme(), compare=False)

    @property
    def free_nodes(self) -> Collection[Hashable]:
        """The nodes whose motion follows from the forces."""
        if self.basis is not None:
            return self.basis.rows
        return dict.fromkeys([*self.masses, *self.massless]) if self.massless else self.masses

    @property
    def is_lumped(self) -> bool:
        """Whether it is only masses on one axis, one at each free node."""
        return self.basis is None and self.frame is None and not self.massless

    @property
    def needs_assembly(self) -> bool:
        """Whether its equations need the general form of `bayesdyn.dynamics.assembly`."""
        added = any(edge.added for edge in self.edges)
        return bool(self.frame or self.massless or added or any(self.scheme))

    def is_assembled(self, edge: Edge) -> bool:
        """Tell whether the matrices of the basis already hold an edge's forces."""
        return (
            self.basis is not None
            and edge.is_plain
            and not edge.added
            and not {edge.tail, edge.head} & set(self.driven)
        )

    def in_basis(self, masses: Mapping[Hashable, Quantity], basis: Basis) -> "Layout":
        """Return the structure in other coordinates, whose matrices hold none of its edges."""
        edges = tuple(replace(edge, added=True) for edge in self.edges)
        return Layout(Frozen(masses), edges, self.driven, basis, frame=self.frame)

    def locate(self, node: Hashable) -> Hashable:
        """Return what the layout calls a node, or a pair of a node and a direction."""
        if self.frame is None or node == GROUND:
            return node
        is_pair = isinstance(node, tuple) and len(node) == 2 and node not in self.frame.positions
        return Dof(*node) if is_pair else Dof(node, "x")  # type: ignore[misc]

    def influence(self, node: Hashable, direction: str) -> float:
        """Return how far a node moves with a unit rigid motion of the ground."""
        node, basis = self.locate(node), self.basis
        if self.frame is not None and isinstance(node, Dof):
            if node.node == GROUND and GROUND not in self.frame.positions:
                return float(node.direction == direction)
            return self.frame.influence(node, direction)
        if basis is not None and node in basis.rows:
            return float(basis.influence[basis.rows[node]])
        return float(direction == "x")

    def require_node(self, node: Hashable, user: str) -> None:
        """Refuse a node that the structure does not have."""
        if self.frame is not None:
            if node != GROUND:
                _require_dof(self.frame, self.locate(node), user)
        elif isinstance(node, Dof) and node not in self.free_nodes:
            raise ModelError(
                f"{user} has direction={node.direction!r}, but this structure is no frame, so each "
                "node moves along one axis. Leave it out, or give the nodes positions."
            )
        elif node != GROUND and node not in self.free_nodes and node not in self.driven:
            known = [*self.free_nodes, *self.driven, GROUND]
            raise ModelError(
                f"{user} refers to node {node!r}, which does not exist. {suggest(node, known)}"
            )

    def uses(self) -> list[Use]:
        """Return where the mechanics need a quantity."""
        if self.frame is not None:
            uses = self.frame.uses()
        else:
            uses = [Use(m, f"mass of node {n!r}", "positive") for n, m in self.masses.items()]
        for edge in self.edges:
            uses += [use for element in edge.elements for use in element.uses(repr(edge.label))]
        if self.basis is not None:
            uses += [Use(q, "factor of a stiffness matrix") for q, _ in self.basis.stiffness]
            uses += [Use(q, "factor of a damping matrix") for q, _ in self.basis.damping]
        return uses

    def to_graph(self) -> nx.MultiDiGraph:
        """Return the nodes and edges as a new graph. With a basis, the nodes have no masses."""
        if self.frame is not None:
            return _frame_graph(self.frame, self.edges)
        graph = nx.MultiDiGraph()
        graph.add_nodes_from(self.free_nodes)
        if self.basis is None:
            nx.set_node_attributes(graph, dict.fromkeys(self.massless, 0) | {**self.masses}, "mass")
        for edge in self.edges:
            named = {"name": edge.name} if edge.name else {}
            graph.add_edge(edge.tail, edge.head, element=list(edge.elements), **named)
        return graph


def _require_dof(frame: Frame, dof: Any, user: str) -> None:
    if dof in frame.dofs or (dof.node == GROUND and dof.direction in DIRECTIONS):
        return
    if dof.node not in frame.positions:
        raise ModelError(
            f"{user} refers to node {dof.node!r}, which does not exist. "
            f"{suggest(dof.node, frame.positions)}"
        )
    raise ModelError(
        f"{user} refers to node {dof.node!r} in the direction {dof.direction!r}, which it lacks. "
        "Use 'x' or 'y'; a node has a 'rotation' only where a Beam meets it."
    )


def _frame_graph(frame: Frame, edges: tuple[Edge, ...]) -> nx.MultiDiGraph:
    graph = nx.MultiDiGraph()
    graph.add_nodes_from(frame.positions)
    tables = (frame.positions, frame.supports, frame.masses, frame.inertias)
    for key, table in zip(("position", "support", "mass", "inertia"), tables, strict=True):
        nx.set_node_attributes(graph, dict(table), key)
    for tail, head, name, elements in frame_edges(frame, edges):
        graph.add_edge(tail, head, element=list(elements), **({"name": name} if name else {}))
    return graph


def frame_edges(frame: Frame, edges: tuple[Edge, ...]) -> list[tuple]:
    """List a frame's edges as declared: the tail, the head, the name and what it holds."""
    found = [(m.tail, m.head, m.name, [m.beam]) for m in frame.members]
    beams: dict[str | None, list] = {name: held for *_, name, held in found if name}
    for edge in edges:
        if edge.name in beams:
            beams[edge.name] += edge.elements
        elif not isinstance(edge.head, Dof):
            found.append((edge.tail, edge.head, edge.name, list(edge.elements)))  # type: ignore[arg-type]
    return found


def read_graph(graph: nx.Graph, driven: Collection[Hashable] = ()) -> Layout:
    """Copy a graph's masses and elements into a layout, refusing what is incomplete."""
    if not isinstance(graph, nx.Graph):
        raise ModelError(
            f"A Model takes a networkx graph, not {type(graph).__name__}. "
            "For matrices, use Model.from_matrices."
        )
    masses, massless = {}, []
    for node, mass in graph.nodes(data="mass"):
        if node == GROUND or node in driven:
            continue
        # A loose end with no mass is more likely a misspelt name than a node.
        if mass is None and len(set(nx.all_neighbors(graph, node))) < 2:
            others = [GROUND, *(n for n, m in graph.nodes(data="mass") if m is not None)]
            raise ModelError(
                f"Node {node!r} has no mass. Give it one with graph.add_node({node!r}, mass=...), "
                f"or check its spelling; only {GROUND!r} is fixed. {suggest(node, others)}"
            )
        if mass is None or (is_number(mass) and mass == 0):
            massless.append(node)
        else:
            masses[node] = mass
    edges = tuple(read_edge(*ends) for ends in oriented_edges(graph))
    present = tuple(node for node in driven if node in graph and node != GROUND)
    if massless and not masses and not present:
        raise ModelError(
            f"The mass of node {massless[0]!r} is 0, and no node has any. At least one mass must "
            "be positive."
        )
    if not masses and not edges:
        raise ModelError("The graph is empty. Add a node with a mass.")
    require_distinct(edge.name for edge in edges)
    return Layout(Frozen(masses), edges, present, massless=tuple(massless))


def require_distinct(given: Iterable[str | None]) -> None:
    """Refuse two edges of the same name."""
    names = [name for name in given if name]
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise ModelError(
            f"Two edges are named {twice!r}. Rename one, or put both elements on one edge."
        )


def oriented_edges(graph: nx.Graph) -> list[tuple[Hashable, Hashable, dict]]:
    """List the edges as tail, head and data. Without arrows, the tail is nearer the ground."""
    if graph.is_directed():
        return list(graph.edges(data=True))
    height = nx.shortest_path_length(graph, GROUND) if GROUND in graph else {}
    rank = {node: (height.get(node, 0), order) for order, node in enumerate(graph)}
    return [(a, b, d) if rank[a] < rank[b] else (b, a, d) for a, b, d in graph.edges(data=True)]


def listed_elements(data: Mapping) -> tuple:
    """Return what an edge holds, be it one thing or a list."""
    given = data.get("element")
    return tuple(given) if isinstance(given, list | tuple) else (given,) * (given is not None)


def read_edge(tail: Hashable, head: Hashable, data: Mapping) -> Edge:
    """Copy one edge, refusing what is no element or no name."""
    where = f"The edge from {tail!r} to {head!r}"
    if tail == head:
        raise ModelError(f"{where} joins a node to itself, so it never deforms. Remove it.")
    elements = listed_elements(data)
    if not elements:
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
