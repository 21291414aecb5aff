"""Check a finite-element model's matrices, and hold them as a layout."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import networkx as nx
import numpy as np
from scipy import sparse

from bayesdyn.errors import ModelError
from bayesdyn.structure.layout import (
    GROUND,
    Basis,
    Edge,
    Layout,
    Terms,
    oriented_edges,
    read_edge,
    require_distinct,
)
from bayesdyn.structure.quantities import Frozen, Quantity

# Equations are compiled entry by entry, so a model with more coordinates must be reduced.
MOST_COORDINATES = 300
ASYMMETRY = 1e-6  # of the diagonal; exported matrices are often rounded to seven digits
MASSLESS = 1e-10  # an eigenvalue of the mass matrix scaled to a unit diagonal


def read_matrices(mass: Any, damping: Any, stiffness: Any, influence: Any = None) -> Layout:
    """Copy matrices into a layout whose nodes are their rows, keeping them sparse."""
    mass = _checked(mass, "M")
    size = mass.shape[0]
    springs = _terms(stiffness, "K", size)
    dampers = () if damping is None else _terms(damping, "C", size)
    influence = _influence(influence, size)
    names, shapes, participation = _coordinates(mass, influence)
    moving = shapes[:, : len(names)]
    inertia = sparse.csr_array(moving.T @ mass @ moving)
    basis = Basis(
        Frozen({node: node for node in range(size)}),
        shapes,
        participation,
        influence,
        tuple((q, sparse.csr_array(shapes.T @ matrix @ shapes)) for q, matrix in springs),
        tuple((q, sparse.csr_array(shapes.T @ matrix @ shapes)) for q, matrix in dampers),
        inertia,
    )
    return Layout(Frozen(dict(zip(names, inertia.diagonal().tolist(), strict=True))), basis=basis)


def with_edges(layout: Layout, given: Any) -> Layout:
    """Add elements to a layout's matrices, from a graph, or from edges in a list or a dict."""
    if given is None:
        return layout
    if isinstance(given, nx.Graph):
        given = oriented_edges(given)
    elif isinstance(given, Mapping):
        given = [(*ends, held) if isinstance(ends, tuple) else ends for ends, held in given.items()]
    elif not isinstance(given, list | tuple):
        given = [given]
    added = tuple(replace(_added_edge(item), added=True) for item in given)
    for edge in added:
        for node in (edge.tail, edge.head):
            layout.require_node(node, f"The edge {edge.label!r}")
    require_distinct(edge.name for edge in layout.edges + added)
    return replace(layout, edges=layout.edges + added)


def _added_edge(item: Any) -> Edge:
    if isinstance(item, Edge):
        return item
    is_edge = isinstance(item, list | tuple) and len(item) in (3, 4)
    if not (is_edge and all(isinstance(end, Hashable) for end in item[:2])):
        raise ModelError(
            f"edges= holds {item!r}. Give a list of (row, row or 'ground', element), or a "
            "networkx graph on the rows."
        )
    tail, head, held, *name = item
    data = dict(held) if isinstance(held, Mapping) else {"element": held}
    ends = (head, tail) if head == GROUND else (tail, head)
    return read_edge(*ends, data | dict(zip(["name"], name, strict=False)))


def _coordinates(mass: Any, influence: np.ndarray) -> tuple[list, Any, np.ndarray]:
    """Return the names of the coordinates with mass, all shapes, and the participation."""
    diagonal, size = mass.diagonal(), mass.shape[0]
    heavy, light = np.flatnonzero(diagonal > 0), np.flatnonzero(diagonal <= 0)
    if not len(heavy):
        raise ModelError("M has no positive mass. Check that the order is M, C, K.")
    if mass[light].count_nonzero():
        row = light[mass[light].nonzero()[0][0]]
        raise _indefinite(f"row {row} has the diagonal entry {diagonal[row]:g}")
    shapes = sparse.csr_array(sparse.eye_array(size, format="csc")[:, np.r_[heavy, light]])
    if size <= MOST_COORDINATES:
        roots = np.sqrt(diagonal[heavy])
        values, vectors = np.linalg.eigh(mass[heavy][:, heavy].toarray() / np.outer(roots, roots))
        if values[0] < -ASYMMETRY:
            raise _indefinite("it has a negative eigenvalue")
        if values[0] < MASSLESS:
            # Some motion has no mass though every node has: the nodes cannot be the coordinates.
            count, vectors = int(np.sum(values >= MASSLESS)), vectors[:, ::-1]
            turn = sparse.block_diag([vectors / roots[:, None], sparse.eye_array(len(light))])
            names = [f"coordinate{i + 1}" for i in range(count)]
            participation = vectors[:, :count].T @ (roots * influence[heavy])
            return names, sparse.csr_array(shapes @ turn), participation
    return heavy.tolist(), shapes, influence[heavy]


def _indefinite(why: str) -> ModelError:
    return ModelError(f"M is not positive semidefinite: {why}. Check how it was assembled.")


def _terms(given: Any, name: str, size: int) -> Terms:
    if isinstance(given, Mapping):
        pairs = list(given.items())
    elif isinstance(given, list | tuple) and given and all(map(_is_term, given)):
        pairs = list(given)
    else:
        return ((1.0, _checked(given, name, size)),)
    if not pairs:
        raise ModelError(f"{name} holds no matrices. Give at least one {{factor: matrix}}.")
    return tuple(
        (factor, _checked(matrix, f"The part of {name} with factor {factor!r}", size))
        for factor, matrix in pairs
    )


def _is_term(item: Quantity) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    return sparse.issparse(item[1]) or isinstance(item[1], np.ndarray | list | tuple)


def _checked(given: Any, name: str, size: int | None = None) -> Any:
    try:
        matrix = given if sparse.issparse(given) else np.asarray(given)
        numeric = matrix.dtype.kind in "fiu"
    except ValueError:
        numeric = False
    if not numeric:
        raise ModelError(
            f"{name} must be a matrix of real numbers, dense or scipy.sparse. A sum of "
            "substructures is {factor: matrix} or [(factor, matrix), ...], for C and K only."
        )
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise ModelError(
            f"{name} has shape {matrix.shape}, and must be a square matrix. For a diagonal one, "
            "use np.diag or scipy.sparse.diags_array."
        )
    if size is not None and matrix.shape[0] != size:
        raise ModelError(
            f"{name} is {len(matrix.diagonal())} by {len(matrix.diagonal())} but M is {size} by "
            f"{size}: they differ in size. Assemble them all on the same degrees of freedom."
        )
    matrix = sparse.csr_array(matrix, dtype=float)
    if not np.isfinite(matrix.data).all():
        raise ModelError(f"{name} holds NaN or infinity. Check how it was assembled.")
    skew, roots = (matrix - matrix.T).tocoo(), np.sqrt(np.abs(matrix.diagonal()))
    excess = np.abs(skew.data) - ASYMMETRY * roots[skew.row] * roots[skew.col]
    if (excess > 0).any():
        i, j = skew.row[excess.argmax()], skew.col[excess.argmax()]
        raise ModelError(
            f"{name} is not symmetric: entry ({i}, {j}) is {matrix[i, j]:g} but ({j}, {i}) is "
            f"{matrix[j, i]:g}. If only one triangle was exported, mirror it; if the difference "
            "is rounding, pass (A + A.T) / 2."
        )
    return sparse.csr_array((matrix + matrix.T) / 2)


def _influence(given: Any, size: int) -> np.ndarray:
    values = np.ones(size) if given is None else np.asarray(given)
    if values.shape != (size,) or values.dtype.kind not in "fiub" or not np.isfinite(values).all():
        raise ModelError(
            f"influence= needs {size} finite numbers: how far each degree of freedom moves when "
            "the ground moves by one."
        )
    return values.astype(float)
