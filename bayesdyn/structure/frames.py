"""A planar frame: its beams, its degrees of freedom, and their geometry under small motions."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesdyn.errors import ModelError
from bayesdyn.structure.elements import Element
from bayesdyn.structure.quantities import Frozen, Quantity, Use

DIRECTIONS = ("x", "y", "rotation")
SUPPORTS = {"fixed": DIRECTIONS, "pinned": ("x", "y"), "roller": ("y",)}  # what each holds


@dataclass(frozen=True)
class Beam:
    """An elastic Euler-Bernoulli beam between two nodes that have positions.

    Parameters
    ----------
    EA, EI : float or str
        The axial and the bending stiffness of the section.
    mass : float or str
        The mass of a unit length, which is distributed by the consistent mass matrix.
    hinges : mapping, optional
        For either end's node, an element or a list of them, as moment against rotation. It lies in
        series between the node and the beam. ``Spring(0)`` is a pin.

    Examples
    --------
    >>> column = Beam(EA=2e9, EI="EI", hinges={"A": Bilinear(4e8, "My", 0.02)})
    """

    EA: Quantity
    EI: Quantity
    mass: Quantity = 0.0
    hinges: Mapping[Hashable, Element | Sequence[Element]] | None = None

    def __post_init__(self) -> None:
        given = {} if self.hinges is None else self.hinges
        if not isinstance(given, Mapping):
            raise ModelError(
                f"hinges= takes a dict by node, such as {{'A': bd.Bilinear(...)}}, not {given!r}."
            )
        hinges = {node: _hinge(node, elements) for node, elements in given.items()}
        object.__setattr__(self, "hinges", Frozen(hinges) if hinges else None)

    def hinge(self, node: Hashable) -> tuple[Element, ...]:
        """Return the elements of the hinge at a node; none if the joint is rigid."""
        found = (self.hinges or {}).get(node, ())
        return (found,) if isinstance(found, Element) else tuple(found)


def _hinge(node: Hashable, given: object) -> Element | tuple[Element, ...]:
    elements = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not elements or not all(isinstance(element, Element) for element in elements):
        raise ModelError(
            f"The hinge at {node!r} is {given!r}. Use an Element, such as bd.Bilinear(...); "
            "bd.Spring(0) is a pin."
        )
    return elements if elements[1:] else elements[0]


class Dof(NamedTuple):
    """One degree of freedom of a node; or, beside a hinge, the rotation of a beam's end there."""

    node: Hashable
    direction: str

    def __str__(self) -> str:
        return f"{self.node}.{self.direction}"


def directed(node: Hashable, direction: str) -> Hashable:
    """Name a node's motion in a direction. A node alone stands for its motion in x."""
    if direction not in DIRECTIONS:
        raise ModelError(f"direction= is one of {DIRECTIONS}, not {direction!r}.")
    return node if direction == "x" else Dof(node, direction)


@dataclass(frozen=True)
class Member:
    """A beam in its place. Its `label` is its name, or else made from its ends, and is unique."""

    tail: Hashable
    head: Hashable
    beam: Beam
    label: str
    name: str | None = None

    def end(self, node: Hashable) -> Dof:
        """Return the rotation of the beam's end, which is its node's unless a hinge parts them."""
        return Dof(node, f"end of {self.label}" if self.beam.hinge(node) else "rotation")

    def hinge_name(self, node: Hashable) -> str:
        """Return the name by which the hinge at a node is an edge."""
        return f"{self.label}.{node}"

    @property
    def dofs(self) -> list[Dof]:
        """The two translations and the rotation of the tail, and then of the head."""
        return [d for n in (self.tail, self.head) for d in (Dof(n, "x"), Dof(n, "y"), self.end(n))]


@dataclass(frozen=True)
class Frame:
    """Nodes in a plane, and the beams between them."""

    positions: Mapping[Hashable, tuple[float, float]]
    supports: Mapping[Hashable, str]
    masses: Mapping[Hashable, Quantity]
    inertias: Mapping[Hashable, Quantity]
    members: tuple[Member, ...] = ()

    @cached_property
    def dofs(self) -> dict[Dof, Quantity]:
        """Every degree of freedom, held or not, with its node's mass. A truss has no rotations."""
        turning = {*self.inertias, *(n for m in self.members for n in (m.tail, m.head))}
        found: dict[Dof, Quantity] = {}
        for node in self.positions:
            found |= dict.fromkeys([Dof(node, "x"), Dof(node, "y")], self.masses.get(node, 0.0))
            if node in turning:
                found[Dof(node, "rotation")] = self.inertias.get(node, 0.0)
        ends = [dof for member in self.members for dof in member.dofs if dof not in found]
        return found | dict.fromkeys(ends, 0.0)

    def is_held(self, dof: Dof) -> bool:
        """Tell whether a support fixes a degree of freedom."""
        return dof.direction in SUPPORTS.get(self.supports.get(dof.node, ""), ())

    def influence(self, dof: Dof, direction: str) -> float:
        """Return a degree of freedom's share of a rigid motion. The ground turns about (0, 0)."""
        if direction != "rotation":
            return float(dof.direction == direction)
        x, y = self.positions[dof.node]
        return {"x": -y, "y": x}.get(dof.direction, 1.0)

    def axis(self, tail: Hashable, head: Hashable) -> tuple[float, float, float]:
        """Return the distance between two nodes, and the cosine and sine of the line's slope."""
        dx, dy = np.subtract(self.positions[head], self.positions[tail]).tolist()
        length = math.hypot(dx, dy)
        return length, dx / length, dy / length

    def stretch(self, tail: Hashable, head: Hashable) -> dict[Dof, float]:
        """Return the weights that give an edge's deformation: a hinge's rotation, or elongation."""
        if isinstance(head, Dof) and isinstance(tail, Dof):
            return {head: 1.0, tail: -1.0}
        _, c, s = self.axis(tail, head)
        return {Dof(head, "x"): c, Dof(head, "y"): s, Dof(tail, "x"): -c, Dof(tail, "y"): -s}

    def deformations(self, member: Member) -> list[tuple[Quantity, float, np.ndarray]]:
        """Return a beam as three springs: a section's stiffness, its factor, and weights (6,).

        The weights, of the member's `dofs`, give its elongation, and the difference and the sum of
        its ends' rotations from the chord. These diagonalise the stiffness matrix.
        """
        (length, *_), beam = self.axis(member.tail, member.head), member.beam
        local = [[-1, 0, 0, 1, 0, 0], [0, 0, -1, 0, 0, 1], [0, 2 / length, 1, 0, -2 / length, 1]]
        factors = (1 / length, 1 / length, 3 / length)
        weights = np.array(local) @ self.to_local(member)
        return list(zip((beam.EA, beam.EI, beam.EI), factors, weights, strict=True))

    def unit_mass(self, member: Member) -> np.ndarray:
        """Return the consistent mass matrix, (6, 6), for a unit mass in each length."""
        length, local = self.axis(member.tail, member.head)[0], np.zeros((6, 6))
        cubic = [[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]
        levers = np.array([1, length, 1, length])
        local[np.ix_([0, 3], [0, 3])] = [[140, 70], [70, 140]]
        local[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])] = np.outer(levers, levers) * cubic
        turn = self.to_local(member)
        return length / 420 * turn.T @ local @ turn

    def to_local(self, member: Member) -> np.ndarray:
        """Return the matrix, (6, 6), that turns a member's `dofs` to along and across it."""
        _, c, s = self.axis(member.tail, member.head)
        return np.kron(np.eye(2), [[c, s, 0], [-s, c, 0], [0, 0, 1]])

    def deflected(self, member: Member, moved: np.ndarray, points: int = 17) -> np.ndarray:
        """Return the displacement, (points, 2), along a beam whose `dofs` have `moved`."""
        length, c, s = self.axis(member.tail, member.head)
        t, (u0, w0, a0, u1, w1, a1) = np.linspace(0, 1, points), self.to_local(member) @ moved
        along = u0 + (u1 - u0) * t
        across = w0 + (w1 - w0) * t**2 * (3 - 2 * t) + length * t * (1 - t) * (a0 - (a0 + a1) * t)
        return np.column_stack([c * along - s * across, s * along + c * across])

    def uses(self) -> list[Use]:
        """Return where the nodes and beams need a quantity; the hinges are edges."""
        uses = [Use(m, f"mass of node {n!r}", "positive") for n, m in self.masses.items()]
        uses += [Use(j, f"inertia of node {n!r}", "positive") for n, j in self.inertias.items()]
        for member in self.members:
            beam, owner = member.beam, f"the Beam on edge {member.label!r}"
            uses += [Use(getattr(beam, k), f"{k} of {owner}", "positive") for k in ("EA", "EI")]
            uses += [] if beam.mass == 0 else [Use(beam.mass, f"mass of {owner}", "positive")]
        return uses
