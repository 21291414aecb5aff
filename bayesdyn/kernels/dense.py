"""Small dense linear algebra, free of allocation and of absolute tolerances.

A covariance is held as a *root*: an upper triangular U with ``U.T @ U`` the covariance, so that
each row is one independent direction. A singular covariance has rows of zeros.
"""

import math

import numpy as np

from bayesdyn.kernels.jit import inner, kernel
from bayesdyn.kernels.vectors import add_scaled, dot

# A pivot below this share of its diagonal entry is rounding error.
ROUNDING = 1e-14


@inner
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy between contiguous arrays of one size."""
    for i in range(source.size):
        target.flat[i] = source.flat[i]


@inner
def clear(array: np.ndarray) -> None:
    """Set a contiguous array to zero."""
    for i in range(array.size):
        array.flat[i] = 0.0


@inner
def all_finite(array: np.ndarray) -> bool:
    """Tell whether a contiguous array is free of NaN, and of values whose squares overflow."""
    return dot(array, array) < math.inf


@inner
def multiply_add(a: np.ndarray, b: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Add ``factor * a @ b`` to `out`."""
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            if a[i, j] != 0.0:
                add_scaled(out[i], factor * a[i, j], b[j])


@inner
def transposed_multiply_add(a: np.ndarray, b: np.ndarray, factor: float, out: np.ndarray) -> None:
    """Add ``factor * a.T @ b`` to `out`."""
    for j in range(a.shape[0]):
        for i in range(a.shape[1]):
            if a[j, i] != 0.0:
                add_scaled(out[i], factor * a[j, i], b[j])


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
    """Write the root of a positive semidefinite matrix. NaN passes through."""
    for i in range(len(covariance)):
        row = root[i]
        copy(covariance[i], row)
        for j in range(i):
            add_scaled(row, -root[j, i], root[j])
        pivot = row[i]
        scale = 0.0 if pivot <= ROUNDING * covariance[i, i] < math.inf else 1 / math.sqrt(pivot)
        if pivot <= 0.0:
            scale = 0.0
        for j in range(row.size):
            row[j] = row[j] * scale if j >= i else 0.0


@inner
def solve_root(root: np.ndarray, rhs: np.ndarray) -> None:
    """Overwrite `rhs` with ``inv(root) @ rhs``; a zero row of the root gives zeros."""
    for i in range(len(root) - 1, -1, -1):
        for j in range(i + 1, len(root)):
            add_scaled(rhs[i], -root[i, j], rhs[j])
        scale = 1 / root[i, i] if root[i, i] != 0.0 else 0.0
        for j in range(rhs.shape[1]):
            rhs[i, j] *= scale


@inner
def whiten(root: np.ndarray, rhs: np.ndarray) -> None:
    """Overwrite `rhs` with ``inv(root.T) @ rhs``; a zero row of the root gives zeros."""
    for i in range(len(root)):
        for j in range(i):
            add_scaled(rhs[i], -root[j, i], rhs[j])
        scale = 1 / root[i, i] if root[i, i] != 0.0 else 0.0
        for j in range(rhs.shape[1]):
            rhs[i, j] *= scale


@inner
def cholesky_pullback(root: np.ndarray, weights: np.ndarray, work: np.ndarray) -> None:
    """Overwrite the weights of a root with those of its covariance."""
    size = len(root)
    for i in range(size):
        for j in range(i + 1):
            work[i, j] = work[j, i] = 0.5 * dot(root[i], weights[j])
    solve_root(root, work)
    transpose(work, weights)
    solve_root(root, weights)


@kernel
def root_of(covariance: np.ndarray) -> np.ndarray:
    """Return the root of a positive semidefinite matrix."""
    root = np.empty_like(covariance)
    cholesky(covariance, root)
    return root
