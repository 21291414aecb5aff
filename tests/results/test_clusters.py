import numpy as np
import pytest

from bayesdyn.diagnostics.sampling import clusters

SHAPES = {
    "Gaussian": lambda z: z,
    "ridge": lambda z: [z[0], z[0] + 0.01 * z[1]],
    "banana": lambda z: [z[0], z[0] ** 2 + 0.01 * z[1]],
    "long tail": np.exp,
    "few distinct draws": lambda z: np.repeat(z[:, :5], 60, axis=1),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_one_mode_is_not_split(shape):
    draws = np.random.default_rng(0).standard_normal((100, 2, 300))
    assert {len(clusters(np.array(SHAPES[shape](z)))) for z in draws} == {1}


def test_modes_are_found_beside_a_direction_that_stays_free():
    draws = np.random.default_rng(0).standard_normal((2, 600)) * [[0.02], [1.0]]
    draws[0] += np.repeat([-1, 0, 1], [300, 200, 100])
    assert sorted(part.shape[1] for part in clusters(draws)) == [100, 200, 300]
