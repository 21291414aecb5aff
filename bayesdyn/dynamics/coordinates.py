"""Choose the coordinates in which a structure can be run in float64.

A stiff link's force is lost to rounding while its deformation is a difference of displacements. So
that deformation becomes a coordinate. So does a nonlinear element's beside a massless node, and
the other massless coordinates can then follow statically, with no place in the state.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesdyn.codegen.derivatives import pushforward
from bayesdyn.codegen.expressions import Scalar, is_affine, variables
from bayesdyn.codegen.laws import law_of
from bayesdyn.codegen.sparse import (
    Matrix,
    changed,
    combination,
    dot,
    factorize,
    to_array,
)
from bayesdyn.dynamics.assembly import Assembly, Part, assemble
from bayesdyn.dynamics.mechanics import Value
from bayesdyn.errors import ModelError
from bayesdyn.structure.damping import Rayleigh
from bayesdyn.structure.elements import Element, Gap
from bayesdyn.structure.frames import Dof
from bayesdyn.structure.inputs import Force
from bayesdyn.structure.layout import Layout
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import Quantity

STIFF = 1e4  # times the softest part: from here on a link's deformation is a coordinate
PIVOT = 1e-3  # the least share of a deformation's weights that a coordinate needs to give way to it
UNYIELDING = 4e-4  # the share of a nonlinear element's deformation that links may take unseen
INSTANT = 1e-3  # a link's time to relax, in radians of the fastest mode, that needs no state
SINGULAR = 1e-13  # an eigenvalue of a matrix scaled to a unit diagonal


class Coordinates(NamedTuple):
    """A structure in its chosen coordinates, at its parameters and at their `nominal` values.

    Attributes
    ----------
    links : list of int
        The coordinates whose mass was dropped; `link_mass` has it.
    stiff : set of int
        Those, and the massless coordinates that are a stiff spring's deformation.
    kept : list of int
        The massless coordinates that the state holds.
    viscous : set of int
        Those of them whose rate follows from their dampers. All others are in static equilibrium.
    rated : list of int
        Those whose rate the state holds too, since a nonlinear damper reads it.
    implicit : bool
        Whether a step needs the implicit integrator, and `constrained` whether any step would.
    """

    assembly: Assembly
    nominal: Assembly
    links: list[int]
    link_mass: Matrix
    stiff: set[int]
    kept: list[int]
    viscous: set[int]
    rated: list[int]
    implicit: bool
    constrained: bool


def _scales(layout: Layout, assembly: Assembly) -> list[float]:
    """Return the factor on each coordinate's weights that counts a rotation as an arc."""
    size = np.ptp(list(layout.frame.positions.values()), axis=0).max() if layout.frame else 1.0
    names = [*assembly.names, *assembly.driven]
    return [
        1 / size if isinstance(n, Dof) and n.direction not in ("x", "y") else 1.0 for n in names
    ]


def part_stiffnesses(layout: Layout, nominal: Assembly) -> list[float]:
    """Return each part's stiffness at rest, in units that can be compared."""
    scales, parts = _scales(layout, nominal), nominal.parts
    return [
        0.0
        if p.assembled
        else p.factor * (p.k + p.k0) * sum((w * scales[i]) ** 2 for i, w in p.row.items())
        for p in parts
    ]


class Pivots:
    """Makes one deformation after another a coordinate, by Gaussian elimination on numbers."""

    def __init__(self, assembly: Assembly) -> None:
        self._assembly = assembly
        self.change: Matrix = {}
        self.taken: dict[int, str] = {}

    def take(self, part: Part, among: Collection[int], scale: Callable[[int], float]) -> int | None:
        """Replace the coordinate of the greatest scaled weight, and return it, if there is one."""
        row: dict = changed(part.row, self.change)
        sizes = {i: abs(w) * scale(i) for i, w in row.items() if i < len(self._assembly.names)}
        free = [i for i in sizes if i in among and i not in self.taken]
        # Of equals the last goes: the upper of two floors, or a beam's end and not its joint.
        best = max(reversed(sorted(free)), key=sizes.__getitem__, default=None)
        if best is None or sizes[best] <= PIVOT * max(
            sizes[i] for i in sizes if i not in self.taken
        ):
            return None
        step: Matrix = {best: {i: -w / row[best] for i, w in row.items()} | {best: 1 / row[best]}}
        self.change = step | {i: changed(old, step) for i, old in self.change.items()}
        self.taken[best] = part.label
        return best


def stiff_pivots(layout: Layout, nominal: Assembly) -> tuple[Pivots, Callable[[int], float]]:
    """Make the deformations of stiff springs at massless nodes coordinates, the stiffest first."""
    sizes = part_stiffnesses(layout, nominal)
    scales = _scales(layout, nominal)
    pivots = Pivots(nominal)
    diagonals = [q * m[i].get(i, 0.0) for q, m in nominal.springs for i in m]
    # A damper, or a mass, may be all that is soft beside a link.
    softest = min((size for size in (*sizes, *diagonals) if size > 0), default=0.0)
    alone = sum(size > 0 for size in sizes) == 1 and not diagonals
    for index in np.argsort(sizes, kind="stable")[::-1]:
        part = nominal.parts[index]
        if sizes[index] > 0 and not part.laws and (alone or sizes[index] >= STIFF * softest):
            pivots.take(part, set(nominal.light), scales.__getitem__)
    return pivots, scales.__getitem__


def take_links(pivots: Pivots, nominal: Assembly, parts: Iterable[int]) -> list[int]:
    """Make each link's deformation a coordinate, in place of the lightest of its masses."""
    heavy = set(nominal.heavy)

    def lightness(i: int) -> float:
        return float(nominal.mass[i][i] ** -0.5) if i in heavy else 0.0

    found = [pivots.take(nominal.parts[index], heavy, lightness) for index in parts]
    return [i for i in found if i is not None]


def without_mass(assembly: Assembly, links: Sequence[int]) -> tuple[Assembly, Matrix]:
    """Drop the inertia of some coordinates, and return it too.

    The others are first moved to the centres of mass that the links leave at rest. That uncouples
    the inertia, so the error is of the fourth order in the ratio of frequencies.
    """
    if not links:
        return assembly, {}
    heavy = tuple(i for i in assembly.heavy if i not in links)
    factors, change = factorize(assembly.mass, set(heavy)), Matrix()
    for link in links:
        for i, share in factors.solve(assembly.mass[link]).items():
            if share != 0.0:
                change.setdefault(i, {i: 1.0})[link] = -share
    moved, gone = assembly.changed(change), set(links)
    driven = set(assembly.driven.values())
    mass = {
        i: {j: v for j, v in row.items() if not {i, j} & gone or {i, j} & driven}
        for i, row in moved.mass.items()
    }
    dropped = {i: {j: v for j, v in moved.mass[i].items() if j in gone} for i in links}
    return replace(moved, heavy=heavy, mass=mass), dropped


def condensed(matrix: Matrix, kept: Sequence[int], others: Sequence[int]) -> tuple[np.ndarray, ...]:
    """Return a stiffness on some coordinates, and how the `others` follow them statically."""
    factors = factorize(matrix, set(others))
    columns = [factors.solve(matrix.get(i, {})) for i in kept]
    follow = -to_array(dict(enumerate(columns)), range(len(kept)), others).T
    return to_array(matrix, kept, kept) + to_array(matrix, kept, others) @ follow, follow


def choose(model: Model, value: Value, nominal_value: Value) -> Coordinates:
    """Assemble a model in its chosen coordinates. The choice rests on the nominal values alone."""
    layout = model.layout
    nominal = assemble(layout, nominal_value)
    pivots, scale = stiff_pivots(layout, nominal)
    links = take_links(pivots, nominal, layout.scheme.links)
    stiff = set(pivots.taken)
    for part in nominal.acting:
        if part.laws:
            pivots.take(part, set(nominal.light), scale)
    names = [
        f"{pivots.taken[i]}.deformation" if i in pivots.taken else name
        for i, name in enumerate(nominal.names)
    ]

    def in_coordinates(assembly: Assembly) -> tuple[Assembly, Matrix]:
        return without_mass(replace(assembly.changed(pivots.change), names=names), links)

    first, nominal = nominal, in_coordinates(nominal)[0]
    assembly, link_mass = in_coordinates(assemble(layout, value))
    nominal = _with_partial_lag(model, nominal, nominal_value)
    assembly = _with_partial_lag(model, assembly, value)
    light, lag = set(nominal.light), nominal_value(uniform_lag(model))
    fastest = _fastest_rate(nominal)
    loads = [model.point_of(load) for load in model.inputs.values() if isinstance(load, Force)]
    read = {i for part in assembly.acting if part.laws for i in part.row} & light
    pushed = {i for node in loads for i in assembly.shape(node)} & light
    dampers = {i for i in light if nominal.damping.get(i, {}).get(i, 0.0) > 0}
    instant = set(links) | {
        i
        for i in stiff & dampers
        if nominal.damping[i][i] * fastest <= INSTANT * nominal.stiffness[i][i]
    }
    viscous = (dampers - instant) | ((read | pushed) - stiff if lag else set())
    undamped = _undamped(combination([(1.0, nominal.damping), (lag, nominal.stiffness)]), viscous)
    nominal, assembly = nominal.changed(undamped), assembly.changed(undamped)
    viscous -= {i for i, row in undamped.items() if len(row) == 1}
    _require_held(first, nominal, sorted(light - viscous))
    read = {i for part in assembly.acting if part.laws for i in part.row} & light
    rigid = stiff - viscous
    constrained = bool(read - rigid) or _links_give(nominal, read, fastest, nominal_value)
    implicit = constrained or layout.scheme.implicit
    kept = viscous | (read | (set(assembly.damping) & light) if implicit else set())
    rated = {i for part in assembly.acting if any(map(_reads_rate, part.laws)) for i in part.row}
    roles = (sorted(kept), viscous, sorted(rated & kept), implicit, constrained)
    return Coordinates(assembly, nominal, links, link_mass, stiff, *roles)


def uniform_lag(model: Model) -> Quantity:
    """Return Rayleigh's factor on the stiffness, if it applies to all of it."""
    damping = model.damping
    return damping.stiffness if isinstance(damping, Rayleigh) and not _spares_hinges(model) else 0


def _spares_hinges(model: Model) -> bool:
    hinged = model.layout.frame and any(m.beam.hinges for m in model.layout.frame.members)
    return bool(hinged) and isinstance(model.damping, Rayleigh) and not model.damping.hinges


def _with_partial_lag(model: Model, assembly: Assembly, value: Value) -> Assembly:
    """Add Rayleigh damping that spares the hinges, as a damping matrix."""
    if not _spares_hinges(model):
        return assembly
    assert isinstance(model.damping, Rayleigh)
    hinges = {i for i, edge in enumerate(model.layout.edges) if isinstance(edge.head, Dof)}
    others = replace(
        assembly, parts=tuple(p for i, p in enumerate(assembly.parts) if i not in hinges)
    )
    return replace(assembly, dampers=((value(model.damping.stiffness), others.stiffness),))


def _fastest_rate(nominal: Assembly) -> float:
    """Bound the frequencies and the rates of decay of the masses, in 1/s."""
    light = [i for i in nominal.light if nominal.stiffness.get(i, {}).get(i, 0.0) != 0.0]
    stiffness = np.nan_to_num(np.diag(condensed(nominal.stiffness, nominal.heavy, light)[0]))
    masses, dampers = (
        np.diag(to_array(m, nominal.heavy, nominal.heavy)) for m in (nominal.mass, nominal.damping)
    )
    return float(np.max([np.sqrt(np.abs(stiffness) / masses), dampers / masses], initial=0.0))


def _undamped(damping: Matrix, viscous: Collection[int]) -> Matrix:
    """Give a coordinate to each motion of the viscous ones that strains no damper.

    The result holds each such coordinate as itself, and the others with their share of it.
    """
    order = sorted(viscous)
    block = to_array(damping, order, order)
    roots = np.sqrt(np.diag(block))
    values, vectors = np.linalg.eigh(block / np.outer(roots, roots))
    free = vectors[:, values < SINGULAR]
    if not free.size:
        return {}
    own = linalg.qr(free.T, pivoting=True)[2][: free.shape[1]]
    free = free @ np.linalg.inv(free[own])
    free = np.where(np.abs(free) > 1e-9, free * roots[own] / roots[:, None], 0.0)
    return {
        order[i]: {order[j]: float(w) for j, w in zip(own, row, strict=True) if w} | {order[i]: 1.0}
        for i, row in enumerate(free)
        if row.any()
    }


def _require_held(first: Assembly, nominal: Assembly, static: Sequence[int]) -> None:
    block = to_array(nominal.stiffness, static, static)
    roots = np.sqrt(np.abs(np.diag(block))).clip(1e-150)
    values, vectors = np.linalg.eigh(block / np.outer(roots, roots))
    if static and not values[0] > SINGULAR:
        loose = first.names[static[int(np.argmax(np.abs(vectors[:, 0])))]]
        where = (
            f"{loose.node!r}, in {loose.direction!r}," if isinstance(loose, Dof) else repr(loose)
        )
        raise ModelError(
            f"Node {where} has no mass, and at rest no spring or damper holds it, so nothing "
            "decides its motion. Give it a mass, or a spring."
        )


def _links_give(nominal: Assembly, read: set[int], fastest: float, value: Value) -> bool:
    """Tell whether stiff links yield enough to change a nonlinear element's deformation."""
    inverse_mass = factorize(nominal.mass, set(nominal.heavy))
    for part in (part for part in nominal.acting if part.laws):
        give = sum(w * w / nominal.stiffness[i][i] for i, w in part.row.items() if i in read)
        contact = sum(value(law.k) for law in part.laws if isinstance(law, Gap))
        # A law that is slack at rest is taken to be as stiff as the structure that it acts on.
        mobility = dot(part.row, inverse_mass.solve(part.row))
        stiffness = (part.k0 + contact) or (
            fastest**2 / mobility if mobility and fastest else np.inf
        )
        if give and give * stiffness > UNYIELDING:
            return True
    return False


def is_linear_law(element: Element) -> bool:
    """Tell whether a law is linear, whatever its quantities are."""
    outputs, arguments = _traced(element)
    return is_affine(outputs, arguments)


def _reads_rate(element: Element) -> bool:
    (force, *_), (_, v, *_) = _traced(element)
    return pushforward([force], {v: 1.0}) != [0.0] and not is_linear_law(element)


def _traced(element: Element) -> tuple[list[Scalar], list]:
    d, v, *states = arguments = variables("x", 2 + len(element.states))
    outcome = law_of(element)(variables("p", len(element.quantities())), d, v, states)
    return [outcome.force, *outcome.rates, *outcome.projected], arguments
