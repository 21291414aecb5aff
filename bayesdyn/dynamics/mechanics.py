"""The matrices of a structure, whose entries are numbers or expressions of its parameters.

An array of expressions has dtype object, and NumPy's products serve both kinds.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from scipy import linalg, sparse

from bayesdyn.codegen.derivatives import jacobian
from bayesdyn.codegen.expressions import Expr, Scalar, apply, variables
from bayesdyn.codegen.laws import law_of
from bayesdyn.errors import ModelError
from bayesdyn.structure.elements import Element, Spring
from bayesdyn.structure.layout import Edge, Layout, Terms
from bayesdyn.structure.matrices import MOST_COORDINATES
from bayesdyn.structure.quantities import Quantity

Value = Callable[[Quantity], Scalar]
ROUNDING = 1e-11  # a coupling below this share of its two diagonal entries is none
CREEP = 1e-2  # the share of a mode's strain energy that damping may put in massless motion


def dense(matrix: Any) -> np.ndarray:
    """Return a dense or sparse matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def scaled(factor: Scalar, matrix: np.ndarray) -> np.ndarray:
    """Multiply an array by a number or an expression."""
    return np.array(factor) * matrix if isinstance(factor, Expr) else factor * matrix


def without_rounding(matrix: np.ndarray) -> np.ndarray:
    """Clear the couplings that only rounding made, so that no code is generated for them."""
    if matrix.dtype == object:
        return matrix
    roots = np.sqrt(np.abs(np.diag(matrix)))
    return np.where(np.abs(matrix) < ROUNDING * np.outer(roots, roots), 0.0, matrix)


def initial_stiffness(edge: Edge, value: Value) -> Scalar:
    """Return an edge's stiffness at rest."""
    own = (value(e.k) if type(e) is Spring else slopes_at_rest(e, value)[0] for e in edge.elements)
    return sum(own, 0.0)


def slopes_at_rest(element: Element, value: Value) -> tuple[Any, Any, Any]:
    """Return an element's stiffness and damping at rest, and the rate at which its states relax."""
    d, v, *states = arguments = variables("x", 2 + len(element.states))
    outcome = law_of(element)([value(q) for q in element.quantities().values()], d, v, states)
    rest = dict.fromkeys(arguments, 0.0)
    force, *rates = jacobian([outcome.force, *outcome.rates], arguments, rest)
    stiffness = force.get(0, 0.0)
    stiffness += sum(force.get(2 + i, 0.0) * rate.get(1, 0.0) for i, rate in enumerate(rates))
    relaxation = sum((-rate.get(2 + i, 0.0) for i, rate in enumerate(rates)), 0.0)
    return stiffness, force.get(1, 0.0), relaxation


def require_small(coordinates: int) -> None:
    """Refuse matrices that are too large to run as they are."""
    if coordinates > MOST_COORDINATES:
        raise ModelError(
            f"This model has {coordinates} coordinates, and at most {MOST_COORDINATES} can be run "
            "as they are. Keep its lowest modes with bd.reduce(model, modes=40)."
        )


def solve(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a positive definite system, by elimination if it holds expressions."""
    if matrix.dtype != object:
        return np.linalg.inv(matrix) @ sides
    size, rows = len(matrix), np.hstack([matrix, sides])
    for i in range(size):
        rows[i] = scaled(apply("div", 1.0, rows[i, i]), rows[i])
        for j in i + 1 + np.flatnonzero(rows[i + 1 :, i]):
            rows[j] -= scaled(rows[j, i], rows[i])
    for i in reversed(range(size)):
        for j in np.flatnonzero(rows[:i, i]):
            rows[j, size:] -= scaled(rows[j, i], rows[i, size:])
    return rows[:, size:]


class Mechanics:
    """A layout's basis at given values, with its massless coordinates condensed out.

    Attributes
    ----------
    inverse_mass, stiffness, damping : ndarray, (coordinates, coordinates)
        The last two are the basis's matrices, already divided by the mass.
    """

    def __init__(self, layout: Layout, value: Value) -> None:
        self._layout, self._value, basis = layout, value, layout.basis
        self.size = size = len(layout.masses)
        total = size if basis is None else basis.shapes.shape[1]
        require_small(total if basis else 0)
        self._rows = basis.rows if basis else {node: i for i, node in enumerate(layout.masses)}
        self._shapes = basis.shapes if basis else np.eye(size)
        if basis is not None and basis.mass is not None:
            self.inverse_mass = np.linalg.inv(dense(basis.mass))
        else:
            inverses = [apply("div", 1.0, value(mass)) for mass in layout.masses.values()]
            self.inverse_mass = np.diag(np.array(inverses))
        springs, dampers = (basis.stiffness, basis.damping) if basis else ((), ())
        self._springs, self._dampers = self._sum(springs, total), self._sum(dampers, total)
        k, c, m, s = self._springs, self._dampers, slice(size), slice(size, None)
        self.stiffness, self.damping, self._follow = k[m, m], c[m, m], np.zeros((0, size))
        if total > size:
            self._require_held()
            self._follow = follow = -solve(k[s, s], k[s, m])
            self._creep = c[s, m] + c[s, s] @ follow
            self.stiffness = k[m, m] + k[m, s] @ follow
            self.damping = c[m, m] + c[m, s] @ follow + self.inverse_mass @ follow.T @ self._creep

    def shape(self, node: Hashable) -> np.ndarray:
        """Return a node's displacement for a unit of each coordinate."""
        if node not in self._rows:
            return np.zeros(self.size)
        row = self._row(node)
        return row[: self.size] + row[self.size :] @ self._follow

    def shapes(self) -> np.ndarray:
        """Return the `shape` of every node."""
        return self._shapes @ np.vstack([np.eye(self.size), self._follow])

    def flexibility(self, node: Hashable, loaded: Hashable) -> Scalar:
        """Return how far a unit force moves a node at once, through massless coordinates."""
        here, there = (self._row(n)[self.size :] for n in (node, loaded))
        if not (here.any() and there.any()):
            return 0.0
        return here @ solve(self._springs[self.size :, self.size :], there[:, None])[:, 0]

    def whole_stiffness(self) -> np.ndarray:
        """Return the stiffness at rest, edges included, divided by the mass."""
        total = self.stiffness
        for edge in self._layout.edges:
            if not self._layout.is_assembled(edge):
                stretch = self.shape(edge.head) - self.shape(edge.tail)
                moved = self.inverse_mass @ stretch
                block = np.ix_(np.flatnonzero(moved), np.flatnonzero(stretch))
                pushed = np.outer(moved, stretch)[block]
                part = scaled(initial_stiffness(edge, self._value), pushed)
                total = total.astype(np.result_type(total, part))
                total[block] += part
        return total

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each ω² and the unit-mass shapes; every value must be a number."""
        mass = np.linalg.inv(self.inverse_mass)
        return linalg.eigh(mass @ self.whole_stiffness(), mass)

    def require_no_creep(self) -> None:
        """Refuse dampers that would give massless coordinates a motion of their own."""
        if len(self._follow) and self._creep.any():
            forces = self._creep @ self.modes()[1][:, :3]
            moved = solve(self._springs[self.size :, self.size :], forces)
            if np.max(np.sum(forces * moved, axis=0)) > CREEP:
                raise ModelError(
                    "C holds a damper on a degree of freedom that has no mass, so that one cannot "
                    "simply follow the others. Give it a small mass, or use bd.Maxwell in a graph."
                )

    def _row(self, node: Hashable) -> np.ndarray:
        return dense(self._shapes[[self._rows[node]]])[0]

    def _sum(self, terms: Terms, total: int) -> np.ndarray:
        result = np.zeros((total, total))
        for factor, matrix in terms:
            matrix = dense(matrix).copy()
            matrix[: self.size] = self.inverse_mass @ matrix[: self.size]
            result = result + scaled(self._value(factor), matrix)
        return result

    def _require_held(self) -> None:
        block = self._springs[self.size :, self.size :]
        if block.dtype != object:
            roots = np.sqrt(np.abs(np.diag(block))).clip(1e-150)
            if np.linalg.eigvalsh(block / np.outer(roots, roots))[0] < 1e-14:
                raise ModelError(
                    "Some degrees of freedom have neither mass nor stiffness. Remove their rows "
                    "and columns from the matrices."
                )


def modal_damping(actual: Mechanics, nominal: Mechanics, ratios: list[Scalar]) -> np.ndarray:
    """Return the damping matrix, divided by the mass, that gives the modes these ratios."""
    return damping_of_modes(actual.whole_stiffness(), *nominal.modes(), ratios)


def damping_of_modes(
    stiffness: np.ndarray, squares: np.ndarray, shapes: np.ndarray, ratios: list[Scalar]
) -> np.ndarray:
    """Return the same, given the stiffness divided by the mass, and the nominal ω² and shapes.

    With unknown stiffness the modes are unknown too. The matrix's square root is then expanded
    about the nominal modes, which leaves an error of second order in the ratios.
    """
    inverse, size = np.linalg.inv(shapes), len(squares)
    modal = without_rounding(inverse @ stiffness @ shapes)
    elastic = np.flatnonzero(squares > 1e-13 * squares.max(initial=0.0)).tolist()
    omegas = {i: apply("sqrt", apply("abs", modal[i, i])) for i in elastic}
    ratios = [*ratios, *ratios[-1:] * size]
    damping: list[list[Scalar]] = [[0.0] * size for _ in range(size)]
    for i in elastic:
        for j in elastic:
            coupling = apply("mul", ratios[i] + ratios[j], modal[i, j])
            damping[i][j] = apply("div", coupling, omegas[i] + (omegas[j] if i != j else 0.0))
    return without_rounding(shapes @ np.array(damping) @ inverse)
