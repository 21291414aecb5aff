"""The hand-vectorised loops against NumPy, at every length of their tails."""

import numba
import numpy as np
import pytest

from bayesdyn.kernels.memory import aligned
from bayesdyn.kernels.products import add_moments, add_product, set_product
from bayesdyn.kernels.vectors import add_dots, add_rows, differences, dot, shear_factors, shear_rows


@numba.njit
def products(matrix, left, right, by_rows, by_dots):
    add_rows(by_rows, 2.0, left[::-1], matrix[1:, 1:])
    add_dots(by_dots, 3.0, matrix[1:, 1:], right)
    return dot(right, matrix[0])


@numba.njit
def elementwise(rows, size):
    differences(rows[2], rows[3], 7.0, 0.5, rows[4], rows[5, :size])


@pytest.mark.parametrize("size", range(36))
def test_loops_match_numpy_and_stay_within_their_arrays(size):
    rng, count = np.random.default_rng(size), 35 - size
    matrix, left, right = rng.normal(size=(37, 37)), rng.normal(size=count), rng.normal(size=size)
    by_rows, by_dots, block = np.ones(40), np.ones(40), matrix[1 : count + 1, 1 : size + 1]
    product = products(matrix, left, right, by_rows[:size], by_dots[:count])
    assert product == pytest.approx(right @ matrix[0, :size])
    np.testing.assert_allclose(by_rows, 1 + np.pad(2 * left[::-1] @ block, (0, 40 - size)))
    np.testing.assert_allclose(by_dots, 1 + np.pad(3 * block @ right, (0, 40 - count)))

    rows = rng.normal(size=(6, 40))
    wanted, (behind, ahead) = rows.copy(), rows[4:, :size]
    wanted[2:4, :size] = [(ahead - behind) / 2, (ahead + behind) / 2 - 7]
    elementwise(rows, size)
    np.testing.assert_allclose(rows, wanted)


@numba.njit
def carlson(root, slopes, variances, factors, gain):
    keeps, takes = factors[0, : len(slopes)], factors[1, : len(slopes)]
    shear_factors(keeps, takes, variances[1:], variances, slopes)
    shear_rows(root, gain, keeps, takes, slopes)


@pytest.mark.parametrize("noise", [0.0, 0.3])
@pytest.mark.parametrize("size", range(2, 36))
def test_the_shears_give_the_kalman_update(size, noise):
    rng = np.random.default_rng(size)
    root, slopes = np.triu(rng.normal(size=(size, size))), np.r_[rng.normal(size=size - 1), 0.0]
    variances = noise + np.cumsum(np.r_[slopes**2, 0.0][::-1])[::-1]
    before, crossed, gain = root.T @ root, slopes @ root, np.full(40, 7.0)
    carlson(root, slopes, variances, np.empty((2, 40)), gain)
    np.testing.assert_allclose(gain, np.r_[crossed, np.full(40 - size, 7.0)], atol=1e-12)
    wanted = before - np.outer(crossed, crossed) / variances[0]
    np.testing.assert_allclose(root.T @ root, wanted, atol=1e-11)
    assert not np.tril(root, -1).any()


def test_aligned_arrays_start_on_cache_lines_and_do_not_overlap():
    arrays = aligned((3, 3), (0, 2), (5,), fill=0.0)
    arrays[0][:] = 1.0
    assert [array.shape for array in arrays] == [(3, 3), (0, 2), (5,)]
    assert not arrays[2].any() and arrays[0].ctypes.data % 64 == arrays[2].ctypes.data % 64 == 0


@numba.njit
def blocked(out, moments, a, b, c):
    set_product(out, a, b)
    add_product(out, a, b)
    add_moments(moments, b, c)


@pytest.mark.parametrize(("rows", "inner", "columns"), [(1, 1, 4), (7, 3, 12), (14, 15, 28)])
def test_blocked_products_match_numpy(rows, inner, columns):
    rng = np.random.default_rng(0)
    a, b, c = (rng.normal(size=s) for s in ((rows, inner + 2), (inner, columns), (rows, columns)))
    out, moments = np.full((rows, columns), np.nan), np.ones((inner, rows))
    blocked(out, moments, a, b, c)
    np.testing.assert_allclose(out, 2 * a[:, :inner] @ b, atol=1e-13)
    np.testing.assert_allclose(moments, 1 + b @ c.T, atol=1e-13)
