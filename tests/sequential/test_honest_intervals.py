"""Intervals hold the truth where errors of linearisation once made them too narrow."""

import numpy as np
import pytest
from cases import codes, sds_off

import bayesdyn as bd
from inference.calibration import declare


def errors(result):
    return (result.runs["mean"] - result.runs["truth"]) / result.runs["sd"]


def test_the_default_beta_mends_a_single_pass():
    case = declare("hysteretic", "measured")
    usual, default = (
        bd.calibrate(*case, bd.UKF(smooth=False, beta=beta), 40, seed=2, executor=1)
        for beta in (2, None)
    )
    assert default.pooled >= 0.9
    assert np.mean(errors(default) ** 2) < np.mean(errors(usual) ** 2)


def test_beta_is_the_samples_in_a_radian_unless_a_constant_is_given():
    graph, sensors = bd.shear_frame(1, 1.0, "k", 0.2), {"a": bd.Acceleration("f1", noise=0.1)}
    model = bd.Model(graph, {"u": bd.Force("f1")}, sensors, {"k": bd.LogNormal(25, 0.3)})
    drive = bd.record(dt=0.01, u=np.random.default_rng(0).standard_normal(300))
    record = bd.simulate(model, drive, {"k": 30}, noise=True, seed=0)

    def fitted(**constants):
        return bd.infer(model, record, bd.UKF(**constants)).parameters

    np.testing.assert_allclose(fitted(), fitted(beta=20), rtol=1e-9)
    np.testing.assert_allclose(fitted(alpha=1.0), fitted(beta=2), rtol=1e-9)
    assert not np.allclose(fitted(), fitted(beta=2), rtol=1e-6)


@pytest.mark.parametrize("kind", [bd.UKF, bd.EKF])
def test_under_an_unknown_load_a_smoother_holds_and_a_bare_filter_warns(kind):
    case = declare("linear", "unknown")
    assert bd.calibrate(*case, kind(), 20, seed=2, executor=1).pooled >= 0.9
    bare = bd.calibrate(*case, kind(smooth=False), 20, seed=2, executor=1)
    wrong = errors(bare).abs().groupby("run").max() > 4
    assert wrong.any()
    assert all("filter_not_converged" in found for found in bare.flags[wrong])


def test_a_wide_initial_state_leaves_no_lasting_error_in_the_likelihood():
    case = declare("hysteretic", "unknown")
    result = bd.calibrate(*case, bd.Laplace(), 25, seed=2, initial="unknown", executor=1)
    assert result.pooled >= 0.9
    assert errors(result).abs().max() < 4.5


def test_an_answer_that_rests_on_the_sigma_points_says_so():
    graph = bd.shear_frame(2, 1.0, "k{}", 0.5)
    graph.add_edge("ground", "f1", element=bd.Gap(100.0, "gap"))
    priors = {f"k{i}": bd.LogNormal(100, 0.3) for i in (1, 2)} | {"gap": bd.LogNormal(0.05, 0.3)}
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.1) for i in (1, 2)}
    model = bd.Model(graph, {"w": bd.Force("f2", unknown=bd.WhiteNoise(0.5))}, sensors, priors)
    clock, wrong = bd.record(time=0.02 * np.arange(900)), 0
    for seed in range(8):
        moving = bd.simulate(model, clock, noise=True, seed=seed).isel(time=slice(300, None))
        fit = bd.infer(model, moving, bd.UKF())
        if sds_off(fit, {"k1": 100, "k2": 100, "gap": 0.05}).max() > 4:
            assert "approximation_matters" in codes(fit)
            wrong += 1
    assert wrong  # or this case no longer tests the finding


@pytest.mark.parametrize("streamed", [False, True])
def test_a_large_beta_does_not_pass_for_quiet_sensors(streamed):
    graph = bd.shear_frame(2, 1.0, [bd.BoucWen("k1", 2.0, 1.0, n=2), "k2"], 0.25)
    priors = {"k1": bd.LogNormal(7, 0.3), "k2": bd.LogNormal(11, 0.3)}
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, {"roof": bd.Acceleration("f2")}, priors)
    time = np.arange(2000) * 0.01
    sweep, truth = bd.record(time=time, ag=2 * np.sin(0.15 * time**2)), {"k1": 9, "k2": 9}
    record = bd.simulate(model, sweep, truth | {"roof.noise": 0.1}, noise=True, seed=0)
    if streamed:
        stream = bd.stream(model, bd.UKF(), 0.01, opening=200)
        stream.update(record)
    noise = (stream.fit() if streamed else bd.infer(model, record, bd.UKF())).parameters.iloc[-1]
    assert abs(noise["mean"] - 0.1) < 3 * noise["sd"]


def test_a_large_beta_does_not_lower_a_smoothers_evidence():
    model, test = declare("hysteretic", "measured")
    record = bd.simulate(model, test, noise=True, seed=0)
    default, usual = (bd.infer(model, record, bd.UKF(beta=b)).log_evidence for b in (None, 2))
    assert usual - 1 < default < bd.infer(model, record).log_evidence + 3
