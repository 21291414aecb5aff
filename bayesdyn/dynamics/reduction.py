"""Reduce a structure to its lowest modes."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from bayesdyn.dynamics.mechanics import Mechanics, Value, dense, initial_stiffness, without_rounding
from bayesdyn.dynamics.system import point_values
from bayesdyn.errors import ModelError
from bayesdyn.structure.damping import ModalDamping
from bayesdyn.structure.elements import Damper, Spring
from bayesdyn.structure.layout import Basis, Edge, Layout, Terms
from bayesdyn.structure.matrices import MOST_COORDINATES
from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen, Quantity, is_count

CORRECTIONS = 12  # massless shapes through which the modes follow unknown stiffness factors


def reduce(model: Model, modes: int, parameters: Mapping[str, float] | None = None) -> Model:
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

    Returns
    -------
    Model
    """
    _check(model, modes)
    values, layout = point_values(model, parameters), model.layout

    value = partial(_value, values)
    basis = layout.basis or _graph_basis(layout, value)
    if basis.shapes.shape[1] <= MOST_COORDINATES and layout.basis:
        Mechanics(layout, value).require_no_creep()
    mass, stiffness, loose = _matrices(replace(layout, basis=basis), value)
    pencil = ShiftedPencil(mass, stiffness)
    shapes = kept = pencil.lowest(modes, len(layout.masses))
    unknown = [m for q, m in basis.stiffness if isinstance(model.parameters.get(q), Prior)]
    if unknown and not loose:
        kept = np.hstack([shapes, pencil.corrections(shapes, unknown)])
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


def stiffness_changes(model: Model, parameters: Mapping[str, float]) -> np.ndarray:
    """Return the log of each part's stiffness, over that at which the model was reduced."""
    layout, now = model.layout, point_values(model) | dict(parameters)
    assert layout.basis is not None
    factors = [factor for factor, _ in layout.basis.stiffness]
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
    for mass in model.layout.masses.values():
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


class ShiftedPencil:
    """A mass and a stiffness, shifted so that a free body or a singular mass is no obstacle."""

    def __init__(self, mass: Any, stiffness: Any) -> None:
        heavy = mass.diagonal() > 0
        ratios = stiffness.diagonal()[heavy] / mass.diagonal()[heavy]
        self._shift = 1e-9 * np.median(ratios[ratios > 0]) if (ratios > 0).any() else 1.0
        self._mass, self._stiffness = mass, stiffness
        self._shifted = sparse.csc_array(stiffness + self._shift * mass)
        try:
            # With pivots on the diagonal, their signs are those of the eigenvalues.
            self._factors = splu(
                self._shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            raise ModelError(
                "Some degrees of freedom have neither mass nor stiffness. Remove their rows and "
                "columns from the matrices."
            ) from None
        if (self._factors.U.diagonal() <= 0).any():
            raise ModelError(
                "The stiffness at rest is not positive semidefinite, so the structure has no modes "
                "to keep. Check the signs in K, or fit the model without reducing it."
            )

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """Return the deflections of the shifted stiffness."""
        return self._factors.solve(forces)

    def lowest(self, count: int, most: int) -> np.ndarray:
        """Return the lowest shapes, of unit modal mass; `most` coordinates have mass."""
        size = self._mass.shape[0]
        try:
            if size <= MOST_COORDINATES or 2 * count + 2 > most:
                found = linalg.eigh(dense(self._mass), dense(self._shifted))[1][:, -count:]
            else:
                inverse = LinearOperator((size, size), self._factors.solve, dtype=float)
                start = np.random.default_rng(0).standard_normal(size)
                options = {"v0": start, "ncv": min(most, max(2 * count + 1, 20)), "OPinv": inverse}
                found = eigsh(self._stiffness, count, self._mass, -self._shift, **options)[1]
                # A singular mass leaves the massless entries unchecked; one more solve sets them.
                found = self._factors.solve(self._mass @ found)
            found = found / np.sqrt(np.sum(found * (self._mass @ found), axis=0))
            small = (found.T @ (matrix @ found) for matrix in (self._stiffness, self._mass))
            shapes = found @ linalg.eigh(*small)[1]
        except (ArpackError, ValueError) as error:
            raise ModelError(
                f"The lowest {count} modes could not be found. Check that M is positive "
                "semidefinite and has at least that rank, or keep fewer modes."
            ) from error
        return shapes * np.sign(shapes[np.abs(shapes).argmax(0), np.arange(count)])

    def corrections(self, shapes: np.ndarray, parts: list) -> np.ndarray:
        """Return the main deflections, outside the modes, under a change in some stiffnesses."""
        energies = np.sum(shapes * (self._shifted @ shapes), axis=0)
        inertia, columns = self._mass @ shapes, []
        for part in parts:
            forces = part @ shapes
            weight = np.max(np.sum(shapes * forces, axis=0) / energies)
            moved = self._factors.solve(forces - inertia @ (shapes.T @ forces))
            columns.append(
                (moved - shapes @ (inertia.T @ moved)) / np.sqrt(energies) / (weight or 1)
            )
        moved = np.hstack(columns)
        sizes, mixes = np.linalg.eigh(moved.T @ (self._stiffness @ moved))
        main = np.flatnonzero(sizes > 1e-8)[::-1][:CORRECTIONS]
        return moved @ (mixes[:, main] / np.sqrt(sizes[main]))
