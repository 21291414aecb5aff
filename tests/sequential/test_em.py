import numpy as np
import pytest
from cases import with_gaps
from dense_oracle import LOADS, NOISE, chain_model, chain_record, joint_gaussian
from scipy import optimize

import bayesdyn as bd

TIME = np.arange(300) * 0.02
UNSTATED = [None] * 3


@pytest.mark.parametrize(
    "options",
    [
        {"learn": {"R": "full"}},
        {"learn": {"Q": "full", "R": "diagonal"}},
        {"Q": 1e-6, "Q_inputs": 1.0, "R": 0.1, "R_pseudo": 1e3, "P0": 1e-4},
        {"pseudo_measurements": True},
    ],
    ids=["full R", "full Q", "given", "pseudo"],
)
def test_the_likelihood_of_a_linear_model_never_falls(options):
    record = with_gaps(chain_record(LOADS["walk"], TIME), ["a1", "drift"])
    fit = bd.infer(chain_model(bd.RandomWalk(), UNSTATED), record, bd.EM(12, 0.0, **options))
    trace = fit.extras["em"].log_likelihood.values
    assert np.diff(trace).min() > -1e-7
    assert trace[-1] > trace[0] + 1


def test_the_m_step_reaches_the_dense_maximum_likelihood():
    load = LOADS["matern 1/2"]
    record = with_gaps(chain_record(load, TIME[:100]), ["a2"])
    method = bd.EM(200, 1e-7, R=[9, 1, 9] * NOISE**2, learn={"R": ["a1", "drift"]})
    fit = bd.infer(chain_model(load), record, method, "rest")
    joint = joint_gaussian(load, record, fit.problem.data.initial_covariances[0])

    def cost(logs):
        joint.noise = np.insert(np.exp(logs), 1, NOISE[1])
        return -joint.log_density()

    best = optimize.minimize(cost, np.log(NOISE[::2]))
    assert float(fit.extras["em"].log_likelihood[-1]) == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(np.sqrt(np.diag(fit.extras["em"].R))[[0, 2]], np.exp(best.x), 0.01)


def test_a_step_variance_is_learnt_as_the_continuous_intensity_would_be():
    record = chain_record(LOADS["walk"], TIME)
    model = chain_model(bd.RandomWalk())
    intensity = bd.infer(model, record, bd.KF()).parameters.loc["w.intensity", "mean"]
    learnt = bd.infer(model, record, bd.EM(Q_inputs=1.0)).extras["em"].Q_inputs
    assert learnt.item() == pytest.approx(0.02 * intensity, rel=0.1)


def test_correlated_noise_is_found_and_stated_noise_stays_fixed():
    record = chain_record(None, np.arange(2000) * 0.02)
    shared = np.random.default_rng(1).normal(0, 0.1, 2000)
    record = with_gaps(record.assign(a1=record.a1 + shared, a2=record.a2 - shared), ["a1"])
    model = chain_model(None, [None, None, NOISE[2]])
    learnt = bd.infer(model, record, bd.EM(learn={"R": "full"})).extras["em"].R.values
    np.testing.assert_allclose(learnt[:2, :2], [[0.0125, -0.01], [-0.01, 0.0104]], rtol=0.1)
    np.testing.assert_allclose(learnt[2], [0, 0, NOISE[2] ** 2])
    partly = bd.infer(model, record, bd.EM(R=[1.0, 2.0, 3.0], learn={"R": ["a2"]})).extras["em"].R
    np.testing.assert_allclose(np.diag(partly), [1.0, 0.0104, 3.0], rtol=0.1)


def test_parameter_noise_is_learnt_in_the_users_units():
    sensors = {"x": bd.Displacement("f1", noise=0.05, bias="offset")}
    model = bd.Model(bd.shear_frame(1, 1, 4), {}, sensors, {"offset": bd.Normal(0, 7)})
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.normal(0, 0.03, 2000))
    record = bd.record(dt=0.04, x=walk + rng.normal(0, 0.05, 2000))
    fit = bd.infer(model, record, bd.EM(learn={"Q_parameters": "diagonal"}), "rest")
    assert fit.extras["em"].Q_parameters.item() == pytest.approx(0.03**2, rel=0.2)
    assert 0.9 < ((fit.history.mean.offset - walk) / fit.history.sd.offset).std() < 1.1


def test_running_out_of_iterations_is_a_finding():
    fit = bd.infer(chain_model(None), chain_record(None, TIME), bd.EM(2, R=1.0))
    assert fit.extras["em"].attrs["stop_reason"] == "iterations"
    assert "em_not_converged" in {finding.code for finding in fit.checks}
