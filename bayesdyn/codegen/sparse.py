"""Sparse vectors and matrices of numbers or expressions, and their elimination."""

import heapq
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bayesdyn.codegen.expressions import Expr, Scalar, apply

Vector: TypeAlias = dict[int, Any]  # of numbers or expressions; what is absent is zero
Matrix: TypeAlias = dict[int, Vector]  # by row
CANCELLED = 1e-12  # of its terms: a sum of numbers this small is rounding


def dot(row: Mapping[int, Scalar], vector: Mapping[int, Scalar]) -> Any:
    """Return an inner product."""
    return sum((weight * vector[i] for i, weight in row.items() if i in vector), 0.0)


def add_to(total: Vector, factor: Scalar, vector: Mapping[int, Scalar]) -> Vector:
    """Add a multiple of a vector in place, dropping the entries that cancel."""
    for i, entry in vector.items() if factor != 0.0 else ():
        term: Any = apply("mul", factor, entry)
        value = total.get(i, 0.0) + term
        is_number = not isinstance(value, Expr) and not isinstance(term, Expr)
        if is_number and abs(value) <= CANCELLED * abs(term):
            total.pop(i, None)
        else:
            total[i] = value
    return total


def product(matrix: Matrix, vector: Mapping[int, Scalar]) -> Vector:
    """Multiply a vector by a matrix."""
    return {i: dot(row, vector) for i, row in matrix.items()}


def combination(terms: Iterable[tuple[Scalar, Matrix]]) -> Matrix:
    """Sum symmetric matrices, each with its factor. Mirrored entries are one expression."""
    total: Matrix = {}
    for factor, matrix in terms:
        for i, row in matrix.items():
            add_to(total.setdefault(i, {}), factor, {j: v for j, v in row.items() if j <= i})
    for i, row in list(total.items()):
        for j in [j for j in row if j < i]:
            total.setdefault(j, {})[i] = row[j]
    return {i: row for i, row in total.items() if row}


def outer(row: Vector) -> Matrix:
    """Return a vector's product with its own transpose."""
    return {i: {j: apply("mul", a, b) for j, b in row.items()} for i, a in row.items()}


def changed(row: Mapping[int, Scalar], change: Matrix) -> Vector:
    """Rewrite a row in new coordinates; `change` gives some of the old ones in the new."""
    total: Vector = {}
    for i, weight in row.items():
        add_to(total, weight, change.get(i, {i: 1.0}))
    return total


def congruent(matrix: Matrix, change: Matrix) -> Matrix:
    """Rewrite a symmetric matrix in new coordinates."""
    half: Matrix = {}
    for i, row in matrix.items():
        for j, entry in changed(row, change).items():
            half.setdefault(j, {})[i] = entry
    return combination([(1.0, {j: changed(row, change) for j, row in half.items()})])


def from_array(array: np.ndarray) -> Matrix:
    """Keep an array's nonzero entries."""
    return {
        i: {j: v for j, v in enumerate(row) if v != 0.0} for i, row in enumerate(array.tolist())
    }


def to_array(matrix: Matrix, rows: Iterable[int], columns: Collection[int]) -> np.ndarray:
    """Return some of a matrix as an array, of objects if it holds expressions."""
    entries = [[matrix.get(i, {}).get(j, 0.0) for j in columns] for i in rows]
    return np.array(entries).reshape(len(entries), len(columns))


class Factors(NamedTuple):
    """A matrix as L D U, with its rows in the order of `inverses`, which are those of D."""

    inverses: Vector
    lower: Matrix  # by column
    upper: Matrix

    def solve(self, sides: Mapping[int, Scalar]) -> Vector:
        """Solve the system for one right-hand side."""
        x = {i: sides.get(i, 0.0) for i in self.inverses}
        for i in self.inverses:
            for j, weight in self.lower[i].items():
                x[j] = x[j] - apply("mul", weight, x[i])
        for i, inverse in reversed(self.inverses.items()):
            x[i] = apply("mul", x[i], inverse) - dot(self.upper[i], x)
        return x

    def mapped(self, function: Callable[[Scalar], Scalar]) -> "Factors":
        """Apply a function to every entry."""
        inverses = {i: function(entry) for i, entry in self.inverses.items()}
        lower, upper = (
            {i: {j: function(entry) for j, entry in row.items()} for i, row in triangle.items()}
            for triangle in self[1:]
        )
        return Factors(inverses, lower, upper)


def factorize(matrix: Matrix, indices: Collection[int], symmetric: bool = True) -> Factors:
    """Eliminate a principal block by minimum degree. It must need no pivoting."""
    rows = {i: {j: v for j, v in matrix.get(i, {}).items() if j in indices} for i in indices}
    for i, row in rows.items():
        row.setdefault(i, 0.0)
        for j in row:
            rows[j].setdefault(i, 0.0)
    factors, queue = Factors({}, {}, {}), sorted((len(row), i) for i, row in rows.items())
    while queue:
        degree, k = heapq.heappop(queue)
        if k not in rows or degree != len(rows[k]):
            continue
        row = rows.pop(k)
        factors.inverses[k] = inverse = apply("div", 1.0, row.pop(k))
        column = {i: rows[i].pop(k) for i in row}
        factors.upper[k] = upper = {j: apply("mul", v, inverse) for j, v in row.items()}
        factors.lower[k] = (
            upper if symmetric else {i: apply("mul", v, inverse) for i, v in column.items()}
        )
        for i, entry in column.items():
            for j in (j for j in row if j <= i or not symmetric):
                rows[i][j] = rows[i].get(j, 0.0) - apply("mul", entry, upper[j])
                if symmetric:
                    rows[j][i] = rows[i][j]
        for i in row:
            heapq.heappush(queue, (len(rows[i]), i))
    return factors
