"""Any structure as a mass matrix and a list of deformations, in coordinates that can be changed.

Coordinates are numbered. After them come the nodes that a `Motion` drives, so that one vector holds
all the displacements. Every entry is a number or an expression in the parameters.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.codegen.expressions import Scalar
from bayesdyn.codegen.sparse import (
    Matrix,
    Vector,
    add_to,
    changed,
    combination,
    congruent,
    dot,
    from_array,
    outer,
)
from bayesdyn.dynamics.mechanics import Value, dense, require_small, slopes_at_rest
from bayesdyn.structure.elements import Damper, Element, Spring
from bayesdyn.structure.frames import DIRECTIONS, Frame
from bayesdyn.structure.layout import Edge, Layout

Terms = tuple[tuple[Any, Matrix], ...]


class Part(NamedTuple):
    """A deformation, with what resists it: an edge, or one of a beam's three.

    `k` and `c` are those of its springs and dampers, and `k0` and `c0` those of its other `laws`
    at rest. `factor` multiplies them all. It is `assembled` if a basis's matrices hold it already.
    """

    label: str
    row: Vector
    k: Any = 0.0
    c: Any = 0.0
    laws: tuple[Element, ...] = ()
    k0: Any = 0.0
    c0: Any = 0.0
    factor: float = 1.0
    assembled: bool = False


@dataclass(frozen=True, eq=False)
class Assembly:
    """A structure's mechanics.

    Attributes
    ----------
    names : list
        What each coordinate was at first.
    heavy : tuple of int
        The coordinates that have mass.
    driven : dict
        The number of each driven node.
    ground : dict
        For each direction, the inertia force on each coordinate under a unit ground acceleration.
    springs, dampers : tuple of (factor, matrix)
        Stiffness and damping beside the parts'.
    base : callable
        Gives a node's displacement in the first coordinates, and `origin` those in the present.
    """

    names: list[Hashable]
    heavy: tuple[int, ...]
    driven: dict[Hashable, int]
    mass: Matrix
    ground: dict[str, Vector]
    parts: tuple[Part, ...]
    springs: Terms
    dampers: Terms
    base: Callable[[Hashable], Vector]
    origin: Matrix

    @cached_property
    def light(self) -> list[int]:
        """The coordinates without mass."""
        return sorted(set(range(len(self.names))) - set(self.heavy))

    @property
    def acting(self) -> list[Part]:
        """The parts whose forces are not in the matrices."""
        return [part for part in self.parts if not part.assembled]

    def shape(self, node: Hashable) -> Vector:
        """Return a node's displacement for a unit of each coordinate; none if it is fixed."""
        return changed(self.base(node), self.origin)

    def changed(self, change: Matrix) -> "Assembly":
        """Return the same structure, with some coordinates replaced by combinations of new ones."""
        if not change:
            return self
        springs, dampers = (
            tuple((factor, congruent(matrix, change)) for factor, matrix in terms)
            for terms in (self.springs, self.dampers)
        )
        return replace(
            self,
            mass=congruent(self.mass, change),
            ground={way: changed(forces, change) for way, forces in self.ground.items()},
            parts=tuple(part._replace(row=changed(part.row, change)) for part in self.parts),
            springs=springs,
            dampers=dampers,
            origin=change | {i: changed(row, change) for i, row in self.origin.items()},
        )

    @cached_property
    def linear_stiffness(self) -> Matrix:
        """That of the springs, beams and matrices."""
        return combination([*self.springs, *self._terms("k")])

    @cached_property
    def stiffness(self) -> Matrix:
        """That of everything, at rest."""
        return combination([(1.0, self.linear_stiffness), *self._terms("k0")])

    @cached_property
    def linear_damping(self) -> Matrix:
        """That of the dampers and matrices."""
        return combination([*self.dampers, *self._terms("c")])

    @cached_property
    def damping(self) -> Matrix:
        """That of everything, at rest."""
        return combination([(1.0, self.linear_damping), *self._terms("c0")])

    def _terms(self, name: str) -> list[tuple[Scalar, Matrix]]:
        """Sum the parts that share a quantity first, which leaves fewer expressions."""
        groups: dict[Scalar, list] = {}
        for part in self.acting:
            if (quantity := getattr(part, name)) != 0.0:
                groups.setdefault(quantity, []).append((part.factor, outer(part.row)))
        return [(quantity, combination(terms)) for quantity, terms in groups.items()]


def assemble(layout: Layout, value: Value) -> Assembly:
    """Return a layout's mechanics, in its own coordinates."""
    basis, frame, size = layout.basis, layout.frame, len(layout.masses)
    names = [*layout.masses, *layout.massless]
    if basis is not None:
        require_small(basis.shapes.shape[1])
        nodes = list(basis.rows) if basis.mass is not None else []
        for i in range(size, basis.shapes.shape[1]):
            column = np.flatnonzero(dense(basis.shapes[:, [i]]))
            names.append(nodes[column[0]] if nodes and len(column) == 1 else f"shape{i + 1}")
    driven = {node: len(names) + i for i, node in enumerate(layout.driven)}
    numbers = {name: i for i, name in enumerate(names) if basis is None} | driven

    def base(node: Hashable) -> Vector:
        if basis is not None and node in basis.rows:
            return from_array(dense(basis.shapes[[basis.rows[node]]]))[0]
        return {numbers[node]: 1.0} if node in numbers else {}

    def row(weights: Mapping) -> Vector:
        total: Vector = {}
        for node, weight in weights.items():
            add_to(total, float(weight), base(node))
        return total

    parts = [
        _edge_part(edge, row(stretch(layout, edge)), value, layout.is_assembled(edge))
        for edge in layout.edges
    ]
    if frame is not None:
        parts += [
            Part(m.label, row(dict(zip(m.dofs, weights, strict=True))), value(q), factor=factor)
            for m in frame.members
            for q, factor, weights in frame.deformations(m)
        ]
    mass: Matrix = {i: {i: value(m)} for i, m in enumerate(layout.masses.values())}
    if basis is not None and basis.mass is not None:
        mass = from_array(dense(basis.mass))
    shares = basis.participation.tolist() if basis else [1.0] * size
    ground = {"x": {i: dot(own, dict(enumerate(shares))) for i, own in mass.items()}}
    if frame is not None:
        whole, dofs = _frame_mass(frame, value), list(frame.dofs)
        change = {i: base(dof) for i, dof in enumerate(dofs)}
        for way in DIRECTIONS:
            rigid: Vector = {i: frame.influence(dof, way) for i, dof in enumerate(dofs)}
            ground[way] = changed({i: dot(own, rigid) for i, own in whole.items()}, change)
        mass = mass if basis else congruent(whole, change)
    springs, dampers = (
        tuple((value(q), from_array(dense(matrix))) for q, matrix in terms)
        for terms in ((basis.stiffness, basis.damping) if basis else ((), ()))
    )
    return Assembly(
        names, tuple(range(size)), driven, mass, ground, tuple(parts), springs, dampers, base, {}
    )


def stretch(layout: Layout, edge: Edge) -> Mapping:
    """Return the weight of each node, or degree of freedom, in an edge's deformation."""
    if layout.frame is None:
        return {edge.head: 1.0, edge.tail: -1.0}
    return layout.frame.stretch(edge.tail, edge.head)


def _edge_part(edge: Edge, row: Vector, value: Value, assembled: bool) -> Part:
    k = sum((value(e.k) for e in edge.elements if type(e) is Spring), 0.0)
    c = sum((value(e.c) for e in edge.elements if type(e) is Damper), 0.0)
    laws = tuple(e for e in edge.elements if type(e) not in (Spring, Damper))
    slopes = [slopes_at_rest(law, value) for law in laws]
    k0, c0 = (sum((own[i] for own in slopes), 0.0) for i in range(2))
    return Part(edge.label, row, k, c, laws, k0, c0, assembled=assembled)


def _frame_mass(frame: Frame, value: Value) -> Matrix:
    """Return the mass matrix in all of a frame's degrees of freedom, those held included."""
    number = {dof: i for i, dof in enumerate(frame.dofs)}

    def terms() -> Iterator[tuple[Scalar, Matrix]]:
        yield 1.0, {i: {i: value(m)} for i, m in enumerate(frame.dofs.values())}
        for member in frame.members:
            at = [number[dof] for dof in member.dofs]
            own = from_array(frame.unit_mass(member))
            placed = {at[i]: {at[j]: v for j, v in row.items()} for i, row in own.items()}
            yield value(member.beam.mass), placed

    return combination(terms())
