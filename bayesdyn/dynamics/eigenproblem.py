"""A model's mass and stiffness at rest, as sparse matrices times functions of its parameters."""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from bayesdyn.codegen.derivatives import jacobian
from bayesdyn.codegen.expressions import Expr, Scalar, ancestors, variables
from bayesdyn.codegen.native import Native
from bayesdyn.codegen.sparse import to_array
from bayesdyn.dynamics.assembly import assemble, stretch
from bayesdyn.dynamics.coordinates import stiff_pivots, take_links, uniform_lag
from bayesdyn.dynamics.mechanics import initial_stiffness
from bayesdyn.dynamics.stiffness import at_step
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import ModelError
from bayesdyn.structure.damping import ModalDamping, Rayleigh
from bayesdyn.structure.elements import Damper
from bayesdyn.structure.frames import Dof, Member
from bayesdyn.structure.layout import Edge
from bayesdyn.structure.matrices import MOST_COORDINATES
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import Quantity


class Sum(NamedTuple):
    """Matrices, and the position of each one's factor among an eigenproblem's `factors`."""

    places: np.ndarray
    matrices: Any

    def at(self, factors: np.ndarray) -> Any:
        """Return the sum of sparse matrices."""
        return sum(f * m for f, m in zip(factors[self.places], self.matrices, strict=True))

    def projected(self, basis: np.ndarray) -> "Sum":
        """Return the same in other coordinates, as one dense array."""
        return self._replace(matrices=np.array([basis.T @ (m @ basis) for m in self.matrices]))


class Gauges(NamedTuple):
    """The terms of the sensors' readings in a mode.

    Each is a factor, times a row of the coordinates, times minus ω² if it is an acceleration.
    `sensors`, (sensors, terms), adds them up.
    """

    places: np.ndarray
    rows: Any
    accelerations: np.ndarray
    sensors: np.ndarray


class Eigenproblem:
    """The undamped eigenproblem of a model, with each element at its initial stiffness.

    Parameters
    ----------
    model : Model
    names : sequence of str
        The parameters that stay free, in the order of the vector ``p``.
    sensors : sequence of str
        Those whose readings are wanted.
    """

    def __init__(self, model: Model, names: Sequence[str], sensors: Sequence[str]) -> None:
        self.model, self.p = model, variables("p", len(names))
        self._values: dict[str, Scalar] = {
            **point_values(model),
            **dict(zip(names, self.p, strict=True)),
        }
        self._factors: dict[Scalar, int] = {}
        layout, basis = model.layout, model.layout.basis
        self._rows = basis.rows if basis else {node: i for i, node in enumerate(layout.free_nodes)}
        self.nodes = sparse.csr_array(basis.shapes if basis else _link_coordinates(model))
        self.size, self.massive = self.nodes.shape[1], len(layout.masses)
        loose = [edge for edge in layout.edges if not layout.is_assembled(edge)]
        springs = [(initial_stiffness(e, self.value), self._stretch(e)) for e in loose]
        self._beams = {
            m: self._beam_parts(m) for m in (layout.frame.members if layout.frame else ())
        }
        bending = [(k, math.sqrt(f) * row) for own in self._beams.values() for k, f, row in own]
        dampers = [
            (self.value(element.c), self._stretch(edge))
            for edge in loose
            for element in edge.elements
            if type(element) is Damper
        ]
        self.mass = self._sum(self._masses())
        self.stiffness = self._sum([*self._given("stiffness"), *self._between(springs + bending)])
        rayleigh = model.damping if isinstance(model.damping, Rayleigh) else Rayleigh()
        lag = uniform_lag(model)
        if lag != rayleigh.stiffness:  # it spares the hinges
            pairs = zip(loose, springs, strict=True)
            spared = [part for edge, part in pairs if not isinstance(edge.head, Dof)] + bending
            dampers += [(self.value(rayleigh.stiffness) * k, row) for k, row in spared]
        self.damping = self._sum([*self._given("damping"), *self._between(dampers)])
        ratios = model.damping.ratios if isinstance(model.damping, ModalDamping) else (0.0,)
        self.rayleigh = self._places(map(self.value, (rayleigh.mass, lag)))
        self.ratios = self._places(map(self.value, ratios))
        self._asked: list[tuple[Any, int]] = []
        self.gauges = self._gauges(sensors)

    def factors(self, p: np.ndarray) -> np.ndarray:
        """Return every factor, (columns, factors), for each column of `p`."""
        return np.array([self._native(p=column) for column in p.T])

    @property
    def has_unknown_damping(self) -> bool:
        """Whether some free parameter acts on the damping."""
        factors = list(self._factors)
        places = np.r_[self.damping.places, self.rayleigh, self.ratios]
        return bool(set(ancestors(factors[place] for place in places)) & set(self.p))

    def is_free(self, place: int) -> bool:
        """Tell whether a factor depends on the parameters."""
        return isinstance(list(self._factors)[place], Expr)

    @cached_property
    def _native(self) -> Native:
        return Native(list(self._factors))

    def _places(self, factors: Any) -> np.ndarray:
        return np.array([self._factors.setdefault(f, len(self._factors)) for f in factors], int)

    def _sum(self, terms: Sequence[tuple[Scalar, Any]]) -> Sum:
        """Gather the known terms into one, and those that share a factor."""
        totals: dict[Scalar, Any] = {1.0: sparse.csr_array((self.size, self.size))}
        for factor, matrix in terms:
            key, part = (factor, matrix) if isinstance(factor, Expr) else (1.0, factor * matrix)
            totals[key] = totals[key] + part if key in totals else part
        return Sum(self._places(totals), [sparse.csr_array(m) for m in totals.values()])

    def _masses(self) -> list[tuple[Scalar, Any]]:
        basis, size = self.model.layout.basis, self.size
        if basis is not None and basis.mass is not None:
            mass = sparse.csr_array(basis.mass, copy=True)
            mass.resize((size, size))
            return [(1.0, mass)]
        layout = self.model.layout
        units = self.nodes if basis is None else sparse.eye_array(size, format="csr")
        masses = [(self.value(m), units[[i]]) for i, m in enumerate(layout.masses.values())]
        terms = list(self._between(masses))
        for member in self._beams if basis is None else ():
            rows = sparse.vstack([self._row(dof) for dof in member.dofs])
            own = sparse.csr_array(layout.frame.unit_mass(member))  # type: ignore[union-attr]
            terms.append((self.value(member.beam.mass), rows.T @ own @ rows))
        return terms

    def _beam_parts(self, member: Member) -> list[tuple[Scalar, float, Any]]:
        """Return a beam's three deformations: a section's stiffness, its factor, and the row."""
        rows = sparse.vstack([self._row(dof) for dof in member.dofs])
        parts = self.model.layout.frame.deformations(member)  # type: ignore[union-attr]
        return [(self.value(k), factor, sparse.csr_array(w[None]) @ rows) for k, factor, w in parts]

    def _given(self, kind: str) -> Iterator[tuple[Scalar, Any]]:
        for quantity, matrix in getattr(self.model.layout.basis, kind, ()):
            yield self.value(quantity), sparse.csr_array(matrix)

    @staticmethod
    def _between(parts: Sequence[tuple[Scalar, Any]]) -> Iterator[tuple[Scalar, Any]]:
        return ((factor, row.T @ row) for factor, row in parts)

    def _row(self, node: Hashable | None) -> Any:
        if node not in self._rows:
            return sparse.csr_array((1, self.size))
        return self.nodes[[self._rows[node]]]

    def _stretch(self, edge: Edge) -> Any:
        first, *others = (w * self._row(n) for n, w in stretch(self.model.layout, edge).items())
        return sum(others, first)

    def _gauges(self, names: Sequence[str]) -> Gauges:
        terms, orders = [], set()
        for index, name in enumerate(names):
            sensor, self._asked = self.model.sensors[name], []
            self._x = variables("x", 2 * len(sensor.formula))
            reading = self.value(sensor.gain) * sensor.read(self)
            for place, slope in jacobian([reading], self._x, dict.fromkeys(self._x, 0.0))[
                0
            ].items():
                terms.append((index, slope, *self._asked[place]))
                orders.add(self._asked[place][1])
        if 1 in orders and len(orders) > 1:
            raise ModelError(
                "A velocity is a quarter cycle out of phase with a displacement or acceleration, "
                "so no real shape holds both. Give the shapes at one kind of sensor."
            )
        sensors, slopes, rows, kinds = zip(*terms, strict=True) if terms else [()] * 4
        return Gauges(
            self._places(slopes),
            sparse.vstack([sparse.csr_array((0, self.size)), *rows], format="csr"),
            np.equal(kinds, 2),
            1.0 * np.equal.outer(np.arange(len(names)), sensors),
        )

    # What a sensor may ask of the structure.

    def value(self, quantity: Quantity) -> Scalar:
        """Return a quantity's number or variable."""
        return self._values[quantity] if isinstance(quantity, str) else float(quantity)

    def motion(self, node: Hashable, order: int, relative_to: Hashable | None) -> Scalar:
        """Return a variable that stands for a motion."""
        here, there = (self._row(self.model.layout.locate(n)) for n in (node, relative_to))
        return self._variable(here - there, order)

    def force(self, edge: str | int) -> Scalar:
        """Return the elastic force in a named edge."""
        found = [e for e in self.model.layout.edges if e.name == edge]
        parts = [(initial_stiffness(e, self.value), 1.0, self._stretch(e)) for e in found]
        parts += [own[0] for member, own in self._beams.items() if member.name == edge]
        return sum((k * factor * self._variable(row, 0) for k, factor, row in parts), 0.0)

    def beam(self, name: str, what: str, at: float) -> Scalar:
        """Return a beam's "moment", axial "strain", "curvature" or "hinge" rotation somewhere."""
        member = next(member for member in self._beams if member.name == name)
        if what == "hinge":
            node = member.head if at else member.tail
            return (1 - 2 * at) * self.motion(member.end(node), 0, Dof(node, "rotation"))
        strain, mean, slope = (factor * row for _, factor, row in self._beams[member])
        found = self._variable(strain if what == "strain" else mean + (2 * at - 1) * slope, 0)
        return self.value(member.beam.EI) * found if what == "moment" else found

    def deformation(self, edge: int) -> Scalar:
        """Return the deformation of an edge, given its position."""
        return self._variable(self._stretch(self.model.layout.edges[edge]), 0)

    def input(self, name: str) -> Scalar:
        """Return 0: a mode is a free vibration."""
        return 0.0

    def state(self, index: int) -> Scalar:
        """Refuse, since the coordinates are not the states."""
        raise ModelError("A mode shape is measured by sensors, and not at a state.")

    def _variable(self, row: Any, order: int) -> Scalar:
        self._asked.append((row, order))
        return self._x[len(self._asked) - 1]


def _link_coordinates(model: Model) -> Any:
    """Return the nodes' shapes in coordinates of which each stiff link's deformation is one."""
    size, values = len(model.layout.free_nodes), point_values(model)
    if size > MOST_COORDINATES:
        return sparse.eye_array(size)
    nominal = assemble(model.layout, lambda q: values[q] if isinstance(q, str) else float(q))
    pivots = stiff_pivots(model.layout, nominal)[0]
    take_links(pivots, nominal, at_step(model, None).layout.scheme.links)
    return to_array({i: {i: 1.0} for i in range(size)} | pivots.change, range(size), range(size))
