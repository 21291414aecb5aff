import numpy as np
import pytest
from cases import oscillator, shaking
from scipy import stats

import bayesdyn as bd


def fitted(k, seed):
    model = oscillator({"k": bd.LogNormal(9, 0.3), "c": 0.3}, noise=2.0)
    return bd.infer(model, bd.simulate(model, shaking(name="u"), {"k": k}, noise=True, seed=seed))


def test_posterior_modes_follow_from_the_stiffness():
    fit = fitted(9, 0)
    k, modes = fit.parameters.loc["k"], fit.modes().sel(mode=1)
    frequency = np.sqrt(k[["mean", "lower", "upper"]].to_numpy()) / (2 * np.pi)
    sd = 0.5 * frequency[0] * k["sd"] / k["mean"]
    np.testing.assert_allclose(
        modes.frequency.sel(statistic=["mean", "lower", "upper"]), frequency, atol=0.3 * sd
    )
    assert float(modes.frequency.sel(statistic="sd")) == pytest.approx(sd, rel=0.01)
    assert float(modes.damping.sel(statistic="mean")) == pytest.approx(
        0.15 / k["mean"] ** 0.5, rel=1e-3
    )
    assert modes["shape"].sel(statistic="mean").item() == pytest.approx(1)


@pytest.mark.parametrize("fraction", [0.0, 0.02, 0.04])
def test_damage_probability_matches_the_lognormal_ratio(fraction):
    fits = fitted(9, 0), fitted(8.8, 1)
    logs = [np.log(fit.parameters.loc["k", ["lower", "upper"]].to_numpy()) for fit in fits]
    sd = np.hypot(*(np.ptp(bounds) / 3.92 for bounds in logs))
    exact = stats.norm.cdf(np.log1p(-fraction), logs[1].mean() - logs[0].mean(), sd)
    assert bd.damage_probability(*fits, "k", fraction) == pytest.approx(exact, abs=0.005)
    with pytest.raises(bd.MethodError, match="estimate 'c'"):
        bd.damage_probability(*fits, "c")
