"""Reduce a structure to its lowest modes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesdyn.codegen.sparse import to_array
from bayesdyn.dynamics.assembly import assemble
from bayesdyn.dynamics.coordinates import part_stiffnesses
from bayesdyn.dynamics.mechanics import Mechanics, Value, dense, initial_stiffness, without_rounding
from bayesdyn.dynamics.pencil import ShiftedPencil
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import ModelError
from bayesdyn.structure.damping import ModalDamping
from bayesdyn.structure.elements import Damper, Spring
from bayesdyn.structure.layout import Basis, Edge, Layout, Scheme, Terms
from bayesdyn.structure.matrices import MOST_COORDINATES, with_edges
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen, Quantity, is_count

CONTRAST = 1e11  # between two stiffnesses, at which their sum keeps five digits of the lesser


def reduce(
    model: Model, modes: int, parameters: Mapping[str, float] | None = None, *, edges: Any = None
) -> Model:
    """Keep only a structure's lowest modes.

    Inputs, sensors and virtual sensors keep their nodes, nonlinear elements keep their laws, and
    unknown parameters stay unknown. The states become ``"mode1.displacement"`` and so on.

    Parameters
    ----------
    model : Model
        From matrices or from a graph. Its masses must be known.
    modes : int
        How many to keep.
    parameters : mapping, optional
        The values at which the modes are found, by default the priors' medians.
    edges : list or networkx.Graph, optional
        Elements to add first to a model from matrices; see `Model.from_matrices`.

    Returns
    -------
    Model
    """
    _check(model, modes)
    if edges is not None and (model.layout.basis is None or model.layout.frame):
        raise ModelError("edges= adds to matrices. Put a graph's elements on its own edges.")
    model = model.replace(graph=with_edges(replace(model.layout, scheme=Scheme()), edges))
    values, layout = point_values(model, parameters), model.layout
    value = partial(_value, values)
    if layout.basis is None:
        _require_no_link(layout, value)
    if layout.frame or layout.massless:
        return _reduced_assembly(model, modes, values)
    basis = layout.basis or _graph_basis(layout, value)
    if basis.shapes.shape[1] <= MOST_COORDINATES and layout.basis and not layout.needs_assembly:
        Mechanics(layout, value).require_no_creep()
    mass, stiffness, loose = _matrices(replace(layout, basis=basis), value)
    pencil = ShiftedPencil(mass, stiffness)
    shapes = kept = pencil.lowest(modes, len(layout.masses))
    unknown = [m for q, m in basis.stiffness if isinstance(model.parameters.get(q), Prior)]
    if unknown and not loose:
        kept = np.hstack([shapes, pencil.corrections(shapes, unknown)])
    if added := [edge for edge in loose if edge.added]:
        loads = dense(_stretches(basis.rows, added) @ sparse.csr_array(basis.shapes)).T
        kept = np.hstack([shapes, pencil.residuals(shapes, loads)])
    reduced = Basis(
        basis.rows,
        np.asarray(basis.shapes @ kept),
        shapes.T @ (mass[:, : len(layout.masses)] @ basis.participation),
        basis.influence,
        _projected(basis.stiffness, kept),
        _projected(basis.damping, kept),
        found_at=basis.found_at or Frozen(values if modes < len(layout.masses) else {}),
    )
    masses: Mapping = Frozen({f"mode{i + 1}": 1.0 for i in range(modes)})
    return _with_layout(model, replace(layout, masses=masses, basis=reduced))


def _reduced_assembly(model: Model, modes: int, values: Mapping[str, float]) -> Model:
    """Reduce a frame, or a graph with massless nodes. Every part then acts through the shapes."""
    layout = model.layout
    assembly = assemble(layout, partial(_value, values))
    size = len(assembly.names)

    def matrix(rows: Mapping) -> Any:
        array = sparse.dok_array((size, size))
        for i, row in rows.items():
            for j in (j for j in row if max(i, j) < size):
                array[i, j] = row[j]
        return array.tocsr()

    mass, stiffness = matrix(assembly.mass), matrix(assembly.stiffness)
    pencil = ShiftedPencil(mass, stiffness)
    shapes = kept = pencil.lowest(modes, len(layout.masses))
    priors = [name for name, given in model.parameters.items() if isinstance(given, Prior)]
    doubled = (assemble(layout, partial(_value, {**values, n: 2 * values[n]})) for n in priors)
    parts = (matrix(other.stiffness) - stiffness for other in doubled)
    if rows := {i: part.row for i, part in enumerate(assembly.parts) if part.laws or part.c}:
        kept = np.hstack([shapes, pencil.residuals(shapes, to_array(rows, rows, range(size)).T)])
    elif unknown := [part for part in parts if part.count_nonzero()]:
        kept = np.hstack([shapes, pencil.corrections(shapes, unknown)])
    reduced = Basis(
        layout.basis.rows if layout.basis else Frozen({n: i for i, n in enumerate(assembly.names)}),
        kept if layout.basis is None else np.asarray(layout.basis.shapes @ kept),
        shapes.T @ to_array(assembly.ground, ["x"], range(size))[0],  # type: ignore[arg-type, list-item]
        np.ones(len(layout.free_nodes)),
        found_at=Frozen(values if modes < len(layout.masses) else {}),
    )
    masses: Mapping = {f"mode{i + 1}": 1.0 for i in range(modes)}
    return _with_layout(model, layout.in_basis(masses, reduced))


def _require_no_link(layout: Layout, value: Value) -> None:
    """Refuse a link beside which the other stiffnesses would be lost in the matrix's sums."""
    assembly = assemble(layout, value)
    sizes = np.array(part_stiffnesses(layout, assembly))
    if (contrast := sizes.max(initial=0.0) / sizes[sizes > 0].min(initial=np.inf)) > CONTRAST:
        raise ModelError(
            f"The link {assembly.parts[sizes.argmax()].label!r} is too stiff beside the rest for "
            "bd.reduce in float64. Fit the model as it is, which takes such a link as static, or "
            f"make the link {1e4 * contrast / CONTRAST:.0e} times softer."
        )


def stiffness_changes(model: Model, parameters: Mapping[str, float]) -> np.ndarray:
    """Return the log of each part's stiffness, over that at which the model was reduced."""
    layout, now = model.layout, point_values(model) | dict(parameters)
    assert layout.basis is not None
    factors = [factor for factor, _ in layout.basis.stiffness]
    factors += [member.beam.EI for member in layout.frame.members] if layout.frame else []
    loose = [edge for edge in layout.edges if not layout.is_assembled(edge)]

    def parts(values: Mapping[str, float]) -> np.ndarray:
        value = partial(_value, values)
        return np.array([*map(value, factors), *(initial_stiffness(e, value) for e in loose)])

    before, after = parts(now | dict(layout.basis.found_at)), parts(now)
    return np.log((after[before != 0] / before[before != 0]).clip(1e-3))


def _value(values: Mapping[str, float], quantity: Quantity) -> float:
    return values[quantity] if isinstance(quantity, str) else float(quantity)


def _check(model: Model, modes: int) -> None:
    if not isinstance(model, Model):
        raise ModelError(f"reduce takes a bd.Model, not {type(model).__name__}.")
    size = len(model.layout.masses)
    if not is_count(modes) or modes > size:
        raise ModelError(
            f"modes must be a whole number from 1 to {size}, the degrees of freedom that have "
            f"mass, not {modes!r}."
        )
    frame = model.layout.frame
    beams = [member.beam.mass for member in frame.members] if frame else []
    for mass in (*model.layout.masses.values(), *beams):
        if isinstance(model.parameters.get(mass), Prior):
            raise ModelError(
                f"The mass {mass!r} is unknown, and modes are scaled by the masses. Fix it, or "
                "fit the model without reducing it."
            )


def _with_layout(model: Model, layout: Layout) -> Model:
    """Move a model to a layout, without the parameters that only the old one used."""
    damping = model.damping
    if isinstance(damping, ModalDamping) and len(damping.ratios) > len(layout.masses):
        damping = ModalDamping(damping.ratios[: len(layout.masses)])
    uses = layout.uses() + (damping.uses() if damping else [])
    channels: dict[str, Any] = {**model.inputs, **model.sensors}
    for name, channel in channels.items():
        uses += channel.uses(name)
    used = {use.quantity for use in uses}
    parameters = {name: given for name, given in model.parameters.items() if name in used}
    return Model(layout, model.inputs, model.sensors, parameters, damping)


def _stretches(rows: Mapping, edges: list[Edge]) -> Any:
    """Return the matrix that gives each edge's deformation from the nodes' displacements."""
    matrix = sparse.lil_array((len(edges), len(rows)))
    for i, edge in enumerate(edges):
        for node, sign in ((edge.head, 1.0), (edge.tail, -1.0)):
            if node in rows:
                matrix[i, rows[node]] = sign
    return matrix.tocsr()


def _graph_basis(layout: Layout, value: Value) -> Basis:
    """Assemble a graph's springs and dampers into one matrix for each parameter."""
    rows, size = Frozen({node: i for i, node in enumerate(layout.masses)}), len(layout.masses)
    mass = sparse.diags_array([value(m) for m in layout.masses.values()], format="csr")
    basis = Basis(
        rows, sparse.eye_array(size, format="csr"), np.ones(size), np.ones(size), mass=mass
    )
    edges = list(filter(replace(layout, basis=basis).is_assembled, layout.edges))
    stretches = _stretches(rows, edges)

    def terms(kind: type) -> Terms:
        groups: dict[Quantity, list[tuple[int, float]]] = {}
        for index, edge in enumerate(edges):
            for element in edge.elements:
                if type(element) is kind:
                    (q,) = element.quantities().values()
                    factor, weight = (q, 1.0) if isinstance(q, str) else (1.0, float(q))
                    groups.setdefault(factor, []).append((index, weight))
        parts = [(q, *map(list, zip(*members, strict=True))) for q, members in groups.items()]
        return tuple((q, _gram(stretches[indices], weights)) for q, indices, weights in parts)

    return replace(basis, stiffness=terms(Spring), damping=terms(Damper))


def _gram(stretches: Any, weights: list) -> Any:
    return sparse.csr_array(stretches.T @ sparse.diags_array(weights) @ stretches)


def _matrices(layout: Layout, value: Value) -> tuple[Any, Any, list[Edge]]:
    """Return the mass and the stiffness at rest, and the edges that keep their own laws."""
    basis = layout.basis
    assert basis is not None
    mass = sparse.eye_array(len(layout.masses)) if basis.mass is None else basis.mass
    mass = sparse.csr_array(mass, copy=True)
    mass.resize((basis.shapes.shape[1],) * 2)
    stiffness = sum((value(q) * sparse.csr_array(m) for q, m in basis.stiffness), 0 * mass)
    loose = [edge for edge in layout.edges if not layout.is_assembled(edge)]
    if loose:
        stretches = _stretches(basis.rows, loose) @ sparse.csr_array(basis.shapes)
        stiffness += _gram(stretches, [initial_stiffness(edge, value) for edge in loose])
    return mass, stiffness, loose


def _projected(terms: Terms, shapes: np.ndarray) -> Terms:
    products = [(factor, shapes.T @ (matrix @ shapes)) for factor, matrix in terms]
    return tuple((factor, without_rounding((m + m.T) / 2)) for factor, m in products)
