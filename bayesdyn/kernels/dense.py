"""Small dense linear algebra, free of allocation and of absolute tolerances.

A covariance is held as its `root`: the upper Cholesky factor U, (n, n), with ``P = U.T @ U``.
Each row is one independent direction. A singular covariance has rows of zeros.
"""

import math

import numpy as np

from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_dots, add_rows, dot, fill, set_scaled, sqrt

ROUNDING = 1e-14  # a pivot below this share of its diagonal entry (45 eps) is rounding error


@inner
def pack_start(index: int) -> int:
    """Round down to a multiple of four. Loads that straddle recent stores would stall."""
    return index & -4


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy between contiguous arrays of one size."""
    set_scaled(target, 1.0, source)


@inner
def clear(array: np.ndarray) -> None:
    """Set a contiguous array to zero."""
    fill(array, 0.0)


@inner
def all_finite(array: np.ndarray) -> bool:
    """Tell whether a contiguous array is free of NaN, and of values whose squares overflow."""
    return dot(array, array) < math.inf


@inner
def multiply_add(a: np.ndarray, b: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Add ``factor * a @ b`` to `out`."""
    for i in range(a.shape[0]):
        add_rows(out[i, : b.shape[1]], factor, a[i], b)


@inner
def transposed_multiply_add(a: np.ndarray, b: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Add ``factor * a.T @ b`` to `out`."""
    for i in range(a.shape[1]):
        add_rows(out[i, : b.shape[1]], factor, a[:, i], b)


@inner
def transpose(source: np.ndarray, target: np.ndarray) -> None:
    """Write the transpose of `source`."""
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[j, i] = source[i, j]


@inner
def symmetrize(matrix: np.ndarray) -> None:
    """Replace a matrix by its symmetric part."""
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = matrix[j, i] = 0.5 * (matrix[i, j] + matrix[j, i])


@inner
def cholesky(covariance: np.ndarray, root: np.ndarray) -> None:
    """Write the Cholesky factor of a positive semidefinite matrix. NaN passes through."""
    for i in range(len(covariance)):
        row, start = root[i], pack_start(i)
        copy(covariance[i], row)
        add_rows(row[start:], -1.0, root[:i, i], root[:, start:])
        pivot = row[i]
        scale = 0.0 if pivot <= ROUNDING * covariance[i, i] < math.inf else 1 / sqrt(pivot)
        if pivot <= 0.0:
            scale = 0.0
        set_scaled(row, scale, row)
        clear(row[:i])


@inner
def solve_root(root: np.ndarray, rhs: np.ndarray) -> None:
    """Overwrite `rhs` with ``inv(root) @ rhs``; a zero row of the root gives zeros."""
    for i in range(len(root) - 1, -1, -1):
        add_rows(rhs[i], -1.0, root[i, :i:-1], rhs[len(root) - 1 : i : -1])
        set_scaled(rhs[i], 1 / root[i, i] if root[i, i] != 0.0 else 0.0, rhs[i])


@inner
def whiten(root: np.ndarray, rhs: np.ndarray) -> None:
    """Overwrite `rhs` with ``inv(root.T) @ rhs``; a zero row of the root gives zeros."""
    for i in range(len(root)):
        add_rows(rhs[i], -1.0, root[:i, i], rhs)
        set_scaled(rhs[i], 1 / root[i, i] if root[i, i] != 0.0 else 0.0, rhs[i])


@inner
def cholesky_pullback(root: np.ndarray, weights: np.ndarray, work: np.ndarray) -> None:
    """Overwrite the gradient by a Cholesky factor with that by its covariance; all are (n, n)."""
    for i in range(len(root)):
        clear(work[i])
        add_dots(work[i, : i + 1], 0.5, weights, root[i])
        for j in range(i):
            work[j, i] = work[i, j]
    solve_root(root, work)
    transpose(work, weights)
    solve_root(root, weights)


@kernel
def root_of(covariance: np.ndarray) -> np.ndarray:
    """Return the upper Cholesky factor of a positive semidefinite matrix."""
    root = np.empty_like(covariance)
    cholesky(covariance, root)
    return root
