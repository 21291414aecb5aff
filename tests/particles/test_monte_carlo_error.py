"""A particle filter's own error, on a lightly damped tuned mass, against the Kalman filter."""

import numpy as np
import pytest
from cases import codes

import bayesdyn as bd

MODEL = bd.Model(
    bd.shear_frame(2, [1.0, 0.02], [9.0, 0.175], [0.05, 0.001]),
    {"wind": bd.Force("f1", unknown=bd.WhiteNoise(0.01))},
    {"x": bd.Displacement("f1", noise=0.02)},
)
NAMES = ["f2.displacement", "f2.velocity"]


@pytest.fixture(scope="module")
def exact():
    record = bd.simulate(MODEL, bd.record(time=0.05 * np.arange(1500)), noise=True, seed=0)
    return record, bd.infer(MODEL, record, bd.KF(smooth=False), initial="rest").states


def test_the_bands_hold_the_monte_carlo_error(exact):
    record, right = exact
    ratios = []
    for seed in range(4):
        fit = bd.infer(MODEL, record, bd.ParticleFilter(100, seed=seed), initial="rest")
        needed = right.sd**2 + (fit.states.mean - right.mean) ** 2
        ratios.append(
            (fit.states.sd**2)[NAMES].to_dataarray().sum() / needed[NAMES].to_dataarray().sum()
        )
        assert "monte_carlo_error" in codes(fit)
    assert 0.7 < np.mean(ratios) < 1.4


def test_enough_particles_are_not_flagged(exact):
    head = exact[0].isel(time=slice(200))
    fit = bd.infer(MODEL, head, bd.ParticleFilter(8000, seed=0), initial="rest")
    assert "monte_carlo_error" not in codes(fit)
    gap = (fit.states.mean - exact[1].mean) / exact[1].sd
    assert float(np.sqrt((gap[NAMES].to_dataarray() ** 2).mean())) < 0.35
