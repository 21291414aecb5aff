"""The equations of motion of an `Assembly`, whose massless coordinates follow the forces.

The state holds the displacements and velocities of the coordinates with mass, the laws' internal
variables, and then the massless coordinates that are `kept`, and the rates of those `rated`.

A filter's state need not be in equilibrium. So the static coordinates are always given one Newton
correction with the stiffness at rest, which is all that a linear structure needs.
"""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesdyn.codegen.derivatives import pushforward
from bayesdyn.codegen.expressions import Expr, Scalar, ancestors
from bayesdyn.codegen.sparse import (
    Matrix,
    Vector,
    add_to,
    combination,
    dot,
    factorize,
    from_array,
    product,
    to_array,
)
from bayesdyn.dynamics.assembly import Assembly, Part
from bayesdyn.dynamics.coordinates import choose, condensed, is_linear_law, uniform_lag
from bayesdyn.dynamics.equations import DERIVATIVES, Equations
from bayesdyn.dynamics.mechanics import damping_of_modes
from bayesdyn.errors import ModelError
from bayesdyn.structure.damping import ModalDamping
from bayesdyn.structure.elements import Element
from bayesdyn.structure.inputs import Force, GroundMotion, Motion
from bayesdyn.structure.layout import GROUND


class CondensedEquations(Equations):
    """The `Equations` of a frame, or of any structure with massless nodes or stiff links.

    Attributes
    ----------
    coordinates : Coordinates
    place, rate_place : dict
        Where the state holds each coordinate's displacement, and its rate.
    laws : list
        Each part that has laws, with the slice of the state that each of them occupies.
    global_damping : Matrix
        Rayleigh's or the modal damping.
    """

    def _name_structure(self) -> list[str]:
        self.coordinates = chosen = choose(self.model, self.value, self._median)
        self.assembly = assembly = chosen.assembly
        self.size = len(assembly.heavy)
        names = [
            f"{assembly.names[i]}.{what}"
            for what in ("displacement", "velocity")
            for i in assembly.heavy
        ]
        self.laws: list[tuple[int, list[tuple[Element, slice]]]] = []
        for index, part in enumerate(assembly.parts):
            blocks = []
            for law in part.laws:
                blocks.append((law, slice(len(names), len(names) + len(law.states))))
                names += [f"{part.label}.{state}" for state in law.states]
            self.laws += [(index, blocks)] * bool(blocks)
        self.place = {c: i for i, c in enumerate(assembly.heavy)}
        self.rate_place = {c: self.size + i for c, i in self.place.items()}
        for places, coordinates, what in (
            (self.place, chosen.kept, ""),
            (self.rate_place, chosen.rated, ".rate"),
        ):
            places |= {c: len(names) + i for i, c in enumerate(coordinates)}
            names += [f"{assembly.names[c]}{what}" for c in coordinates]
        return names

    def driven(self, order: int) -> Vector:
        """Return the prescribed displacements (order 0), velocities (1) or accelerations (2)."""
        return {
            self.assembly.driven[self.model.point_of(load)]: self.input(name, order)
            for name, load in self.model.inputs.items()
            if isinstance(load, Motion)
        }

    @cached_property
    def applied(self) -> Vector:
        """The loads on each coordinate, with the inertia forces of prescribed accelerations."""
        total = add_to({}, -1.0, product(self.assembly.mass, self.driven(2)))
        for name, load in self.model.inputs.items():
            if isinstance(load, Force):
                add_to(total, self.input(name), self.assembly.shape(self.model.point_of(load)))
            elif isinstance(load, GroundMotion):
                add_to(total, -self.input(name), self.assembly.ground[load.direction])
        return total

    @cached_property
    def global_damping(self) -> Matrix:
        """Rayleigh's or the modal damping."""
        return combination([(1.0, self._inertial_damping), (self._lag, self.assembly.stiffness)])

    @cached_property
    def _lag(self) -> Scalar:
        return self.value(uniform_lag(self.model))

    @cached_property
    def _inertial_damping(self) -> Matrix:
        """The part of the global damping that acts on the masses alone."""
        damping, assembly, heavy = self.model.damping, self.assembly, self.assembly.heavy
        if not isinstance(damping, ModalDamping):
            return combination([(self.value(self._rayleigh.mass), assembly.mass)])
        mass, stiffness = _condensed_pair(assembly)
        squares, shapes = linalg.eigh(*_condensed_pair(self.coordinates.nominal)[::-1])
        inverse = factorize(assembly.mass, set(heavy))
        columns = [inverse.solve(dict(zip(heavy, k, strict=True))) for k in stiffness.T.tolist()]
        divided = to_array(dict(enumerate(columns)), range(len(heavy)), heavy).T
        ratios = [self.value(ratio) for ratio in damping.ratios]
        found = mass @ damping_of_modes(divided, squares, shapes, ratios)
        rows = from_array((found + found.T) * 0.5).items()
        return {heavy[i]: {heavy[j]: entry for j, entry in row.items()} for i, row in rows}

    def _add_mechanics(self) -> None:
        assembly, chosen, stiffness = self.assembly, self.coordinates, self.assembly.stiffness
        static = set(assembly.light) - chosen.viscous
        flexibility = factorize(stiffness, static)
        q = {c: self.x[i] for c, i in self.place.items()} | self.driven(0)
        stated = {c: self.x[i] for c, i in self.rate_place.items()} | self.driven(1)
        forces = add_to(dict(self.applied), -1.0, product(assembly.linear_stiffness, q))
        self._elastic: dict[int, Scalar] = {}
        for index, blocks in self.laws:
            part = assembly.parts[index]
            d, v = dot(part.row, q), dot(part.row, stated)
            whole = sum((self.outcome(law, d, v, self.x[at]).force for law, at in blocks), 0.0)
            self._elastic[index] = whole - part.c0 * v  # that share acts through the damping
            add_to(forces, -self._elastic[index], part.row)
        shift = flexibility.solve(forces)
        add_to(forces, -1.0, product(stiffness, shift))
        known = {c: rate for c, rate in stated.items() if c not in chosen.rated}
        viscous = combination([(1.0, assembly.damping), (1.0, self.global_damping)])
        sides = self._static_rates(q, shift)
        rows = {i: (stiffness if i in static else viscous)[i] for i in assembly.light}
        given = {i: (sides if i in static else forces).get(i, 0.0) for i in rows}
        add_to(given, -1.0, product(rows, known))
        v = known | factorize(rows, set(rows), symmetric=not chosen.viscous).solve(given)
        # Rayleigh's forces on a static coordinate cancel, but for a load's rate.
        lagging = add_to(product(assembly.damping, v), self._lag, sides)
        late = flexibility.solve(add_to({}, -1.0, lagging))
        add_to(add_to(forces, -1.0, product(viscous, v)), -1.0, product(stiffness, late))
        accelerations = factorize(assembly.mass, set(assembly.heavy)).solve(forces)
        self._shift = add_to(dict(shift), 1.0, late)
        self._q, self._v = add_to(dict(q), 1.0, self._shift), v
        for c, i in self.place.items():
            self.rates[i] = v[c]
        for c in assembly.heavy:
            self.rates[self.rate_place[c]] = accelerations[c]
        # A law sees none of a stiff link's give, unless the state holds it.
        seen = {c: v[c] for c in q}
        for index, blocks in self.laws:
            part = assembly.parts[index]
            for law, at in blocks:
                d, states = self._corrected(part, law, self.x[at], q, shift)
                outcome = self.outcome(law, d, dot(part.row, seen), states)
                self.rates[at] = outcome.rates
                rate = dot(part.row, stated)
                self.projected[at] = self.outcome(law, dot(part.row, q), rate, self.x[at]).projected

    def _corrected(
        self, part: Part, law: Element, states: list[Expr], q: Vector, shift: Vector
    ) -> tuple[Scalar, list]:
        """Return a law's deformation and states; a linear law's include the Newton correction."""
        d = dot(part.row, q)
        if not (states and is_linear_law(law)):
            return d, states
        moved = dot(part.row, shift)
        jumps = self.outcome(law, 0.0, moved, [0.0] * len(states)).rates
        return d + moved, [z + jump for z, jump in zip(states, jumps, strict=True)]

    def _static_rates(self, q: Vector, shift: Vector) -> Vector:
        """Return the rate of the force on each coordinate, were none of them to move."""
        total: Vector = {}
        for name, load in self.model.inputs.items():
            if isinstance(load, Force) and name in self.measured:
                add_to(total, self.input(name, 1), self.assembly.shape(self.model.point_of(load)))
        for index, blocks in self.laws:
            part = self.assembly.parts[index]
            for law, at in blocks:
                d, states = self._corrected(part, law, self.x[at], q, shift)
                creep = dict(zip(self.x[at], self.outcome(law, d, 0.0, states).rates, strict=True))
                force = self.outcome(law, dot(part.row, q), 0.0, self.x[at]).force
                add_to(total, -pushforward([force], creep)[0], part.row)
        return total

    def force(self, edge: str | int) -> Scalar:
        """Return the force in an edge, given its name or its position."""
        edges = self.model.layout.edges
        own = (
            [edge] if isinstance(edge, int) else [i for i, e in enumerate(edges) if e.name == edge]
        )
        return sum(map(self._part_force, [*own, *self._beam_parts(edge)[:1]]), 0.0)

    def _part_force(self, index: int) -> Scalar:
        part = self.assembly.parts[index]
        force = part.k * dot(part.row, self._q) + (part.c + part.c0) * dot(part.row, self._v)
        force += self._elastic.get(index, 0.0) + part.k0 * dot(part.row, self._shift)
        if part.row.keys() <= self._behind_laws:
            # Its rate was found with the laws' stiffness at rest, so only the sum of its spring's
            # force and Rayleigh's is right. The latter is slight in truth.
            force += self.value(self._rayleigh.stiffness) * part.k * dot(part.row, self._v)
        return part.factor * force

    @cached_property
    def _behind_laws(self) -> set[int]:
        """The stiff coordinates, if a nonlinear law pulls on some of them."""
        stiff = self.coordinates.stiff - self.coordinates.viscous
        parts = (part for part in self.assembly.parts if part.row.keys() & stiff)
        return stiff if any(not is_linear_law(law) for p in parts for law in p.laws) else set()

    def deformation(self, edge: int) -> Scalar:
        """Return the deformation of an edge, given its position."""
        return dot(self.assembly.parts[edge].row, self._q)

    def _beam_parts(self, name: str | int) -> list[int]:
        layout = self.model.layout
        members = layout.frame.members if layout.frame else ()
        own = [len(layout.edges) + 3 * i for i, member in enumerate(members) if member.name == name]
        return [first + i for first in own for i in range(3)]

    def beam(self, name: str, what: str, at: float) -> Scalar:
        """Return a beam's "moment", axial "strain", "curvature" or "hinge" rotation somewhere."""
        layout, (axial, uniform, sloping) = self.model.layout, self._beam_parts(name)
        if what == "moment":
            return self._part_force(uniform) + (2 * at - 1) * self._part_force(sloping)
        if what == "hinge":
            assert layout.frame is not None
            member = next(m for m in layout.frame.members if m.name == name)
            hinge = member.hinge_name(member.head if at else member.tail)
            return (1 - 2 * at) * self.deformation([e.name for e in layout.edges].index(hinge))
        strain, mean, slope = (
            self.assembly.parts[i].factor * self.deformation(i) for i in (axial, uniform, sloping)
        )
        return strain if what == "strain" else mean + (2 * at - 1) * slope

    def motion(self, node: Hashable, order: int, relative_to: Hashable | None) -> Scalar:
        """Return a displacement (order 0), a velocity (1) or an acceleration (2)."""
        layout = self.model.layout
        row = self.assembly.shape(layout.locate(node))
        if relative_to not in (None, GROUND):
            add_to(row, -1.0, self.assembly.shape(layout.locate(relative_to)))
        if order:
            self._require_smooth(node, row)
        moved = dot(row, self._v if order else self._q)
        if order < 2:
            return moved
        moved = pushforward([moved], self._tangents)[0]
        for name, load in self.model.inputs.items():
            if isinstance(load, GroundMotion) and relative_to is None:
                moved += layout.influence(node, load.direction) * self.input(name)
        return moved

    def displacements(self) -> list[Scalar]:
        """Return the displacement of each of the layout's own coordinates."""
        origin = self.assembly.origin
        return [dot(origin.get(i, {i: 1.0}), self._q) for i in range(len(self.assembly.names))]

    @cached_property
    def _tangents(self) -> Mapping[Expr, Scalar]:
        """The rate of each variable."""
        rates = dict(zip(self.x, self.rates, strict=True))
        return rates | {u: self.now[i + 1] for i, u in enumerate(self.now) if (i + 1) % DERIVATIVES}

    def _require_smooth(self, node: Hashable, row: Vector) -> None:
        """Refuse the rates of a massless node that jump with a law's corners or an unknown load."""
        loose = set(self.assembly.light) - self.coordinates.stiff
        reads = set(ancestors(self._q.get(i, 0.0) for i in row.keys() & loose))
        cause = None
        for index, _ in self.laws:
            part = self.assembly.parts[index]
            own = part.row.keys() & loose
            follows = own & row.keys() or any(self.x[self.place[i]] in reads for i in own)
            if follows and not all(map(is_linear_law, part.laws)):
                cause = f"the nonlinear {part.label!r}"
        reads |= set(ancestors(self._v[i] for i in row.keys() & loose))
        for name, block in self.loads.items():
            cause = f"the unknown force {name!r}" if self.x[block.start] in reads else cause
        if cause:
            where = (
                repr(node) if self.model.layout.frame is None else self.model.layout.locate(node)
            )
            raise ModelError(
                f"Node {where} has no mass and follows {cause} at once, so only its displacement "
                "can be sensed. Give it a mass, or an inertia for its rotation."
            )

    def mass_matrix(self) -> Sequence[Sequence[Scalar]]:
        """Return the mass matrix of the state's coordinates."""
        return to_array(self.assembly.mass, self.assembly.heavy, self.assembly.heavy).tolist()


def _condensed_pair(assembly: Assembly) -> tuple[np.ndarray, np.ndarray]:
    """Return the mass and the stiffness at rest of the coordinates with mass."""
    held = [i for i in assembly.light if i in assembly.stiffness]
    mass = to_array(assembly.mass, assembly.heavy, assembly.heavy)
    return mass, condensed(assembly.stiffness, assembly.heavy, held)[0]
