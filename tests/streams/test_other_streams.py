"""The adaptive, particle and fixed-lag methods in a stream."""

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking

import bayesdyn as bd
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.sequential.kalman.base import GaussianFilter

DT = 0.02
TRUTH = {"k": 9.0, "c": 0.3}
PRIORS = {"k": bd.LogNormal(8.8, 0.05), "c": bd.LogNormal(0.28, 0.1)}
PARTICLES = ["ParticleFilter", "MutationPF", "SigmaPointPF", "MixturePF", "RaoBlackwellPF"]


def interrupted(model, method, record, path):
    """Feed uneven chunks, with a fit and a resume after each."""
    stream = bd.stream(model, method, DT, opening=150, keep=40)
    for stop in (90, 171, 172, 260, 300):
        stream.update(record.isel(time=slice(stream.samples, stop)))
        fit = stream.fit()
        stream.save(path)
        stream = bd.load(path)
    return fit


@pytest.mark.parametrize("name", [*PARTICLES, "AdaptiveVB"])
def test_an_interrupted_stream_equals_the_whole_run(tmp_path, name):
    model = oscillator(PRIORS, noise=0.2)
    record = bd.simulate(model, shaking(300, name="u"), TRUTH, True, 0)
    method = getattr(bd, name)(
        **{"particles": 100, "seed": 0} if name in PARTICLES else {"passes": 1}
    )
    fit, whole = (
        interrupted(model, method, record, tmp_path / "s.nc"),
        bd.infer(model, record, method),
    )
    np.testing.assert_allclose(
        fit.parameters.loc[["k", "c"]], whole.parameters.loc[["k", "c"]], 1e-6
    )
    assert fit.log_evidence == pytest.approx(whole.log_evidence, rel=1e-6)


def test_the_fixed_lag_smoother_trails_the_whole_run(tmp_path):
    sensors = {"x": bd.Displacement("f1", noise=0.002), "a": bd.Acceleration("f1", noise=0.02)}
    model = oscillator(TRUTH, load=bd.Force("f1", unknown=bd.RandomWalk(1.0)), sensors=sensors)
    record = bd.simulate(model, shaking(300, name="u"), noise=True, seed=0)
    method = bd.UniversalSmoother(window=10, truncation=0, process_noise=1e-6)
    ours = interrupted(model, method, record, tmp_path / "s.nc").inputs.mean.u
    whole = bd.infer(model, record, method).inputs.mean.u
    assert round(float(record.time[-1] - ours.time[-1]) / DT) in (10, 11)
    np.testing.assert_allclose(ours, whole.sel(time=ours.time), atol=1e-6)


def test_a_prior_fit_narrows_a_particle_filter_and_says_what_is_lost():
    model = oscillator({**PRIORS, "m": bd.LogNormal(1, 0.1)}, mass="m", noise=0.2)
    record = bd.simulate(model, shaking(600, name="u"), TRUTH, True, 0)
    prior = bd.infer(model, record)
    stream = bd.stream(model, bd.ParticleFilter(2000, seed=0), DT, prior=prior)
    stream.update(record.isel(time=slice(5)))  # too few to tell anything
    fit = stream.fit()
    assert sds_off(fit, prior.parameters["mean"].to_dict()).max() < 0.15
    np.testing.assert_allclose(fit.parameters["sd"], prior.parameters["sd"], rtol=0.1)
    assert "prior_correlations_dropped" in codes(fit)


def test_a_methods_own_refusal_comes_before_any_sample():
    with pytest.raises(bd.MethodError, match="noise=0"):
        bd.stream(oscillator(PRIORS, noise=0), bd.ParticleFilter(), DT)


def test_a_new_sigma_point_rule_streams_with_no_more_code():
    class Wide(GaussianFilter):
        def rule(self, problem):
            return Rule(2.0, 0.0)

    model = oscillator({"k": bd.LogNormal(8.5, 0.1), "c": 0.3})
    record = bd.simulate(model, shaking(200, name="u"), {"k": 9}, noise=True, seed=0)
    stream = bd.stream(model, Wide(), 0.02, initial="rest", opening=100)
    stream.update(record)
    whole = bd.infer(model, record, Wide(smooth=False), "rest")
    np.testing.assert_allclose(stream.fit().parameters, whole.parameters, rtol=1e-6)
