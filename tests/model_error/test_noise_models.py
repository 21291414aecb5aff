"""Coloured noise, heavy tails and noisy inputs, against dense oracles and differences."""

from dataclasses import replace

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking, with_gaps
from dense_oracle import LOADS, NOISE, chain_model, chain_record, joint_gaussian
from scipy import linalg, signal, stats

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem

PRIORS = {"k": bd.LogNormal(35, 0.3), "c": bd.LogNormal(0.6, 0.4)}
TRUTH = {"k": 40.0, "c": 0.5}
TIME = 0.05 * np.arange(60)


def with_noise(model, **noises):
    sensors = {n: replace(s, noise=noises.get(n, s.noise)) for n, s in model.sensors.items()}
    return model.replace(sensors=sensors)


def dense_density(joint, added):
    """Return the oracle's log density with the covariance `added` among all the readings."""
    seen = np.isfinite(joint.readings).ravel()
    _, total, error = joint._seen()
    root = np.linalg.cholesky(total + added[np.ix_(seen, seen)])
    return stats.multivariate_normal(cov=stats.Covariance.from_cholesky(root)).logpdf(error)


def autocorrelations(coefficients, count):
    response = signal.lfilter([1.0], np.r_[1.0, -np.array(coefficients)], np.eye(1, 5000)[0])
    return np.array([response[: 5000 - lag] @ response[lag:] for lag in range(count)]) / (
        response @ response
    )


@pytest.mark.parametrize("method", [bd.KF(), bd.Laplace(), bd.UKF(), bd.EKF()], ids=repr)
@pytest.mark.parametrize("load", [None, "matern 3/2"])
def test_autoregressive_likelihood_is_the_dense_gaussians(load, method):
    load = LOADS.get(load)
    record = with_gaps(chain_record(load, TIME), ["a1", "a2"])
    first, second = (
        bd.Autoregressive(sd=0.05, pacf=[0.8]),
        bd.Autoregressive(sd=0.02, pacf=[0.6, -0.5]),
    )
    model = with_noise(chain_model(load), a1=first, a2=second)
    size = 4 + (load.size if load else 0)
    joint = joint_gaussian(load, record, np.zeros((size, size)), NOISE * [0, 0, 1])
    added = sum(
        np.kron(sd**2 * linalg.toeplitz(autocorrelations(c, len(TIME))), np.diag(np.eye(3)[i]))
        for i, (sd, c) in enumerate([(0.05, [0.8]), (0.02, [0.6 * 1.5, -0.5])])
    )
    fit = bd.infer(model, record, method, "rest")
    exact = isinstance(method, bd.KF | bd.Laplace)
    assert fit.log_evidence == pytest.approx(
        dense_density(joint, added), abs=1e-5 if exact else 0.1
    )


def test_noisy_input_likelihood_is_the_dense_gaussians():
    record, rest = with_gaps(chain_record(None, TIME), ["a2"]), np.zeros((4, 4))

    def response(force):
        joint = joint_gaussian(None, record.assign(u=("time", force)), rest)
        return (joint.mean.reshape(-1, 4) @ joint.observation.T + joint.offset).ravel()

    unit = np.array([response(row) - response(0 * row) for row in np.eye(len(TIME))])
    model = chain_model(None)
    model = model.replace(inputs={"u": replace(model.inputs["u"], noise=0.1)})
    expected = dense_density(joint_gaussian(None, record, rest), 0.1**2 * unit.T @ unit)
    for method in (bd.KF(), bd.Laplace()):
        assert bd.infer(model, record, method, "rest").log_evidence == pytest.approx(expected)


def test_student_t_likelihood_is_scipys():
    record = with_gaps(chain_record(None, TIME), ["a1"])
    joint = joint_gaussian(None, record, np.zeros((4, 4)))
    errors = joint.readings - joint.offset - joint.mean.reshape(-1, 4) @ joint.observation.T
    expected = np.nansum(stats.t.logpdf(errors[:, 0], 3, scale=0.03))
    expected += stats.norm.logpdf(errors[:, 1:], scale=NOISE[1:]).sum()
    model = with_noise(chain_model(None), a1=bd.StudentT(3, scale=0.03))
    assert bd.infer(model, record, initial="rest").log_evidence == pytest.approx(expected)


def declared(kind, law=None):
    noise = {"coloured": bd.Autoregressive(2), "heavy": bd.StudentT()}.get(kind.split()[0])
    load = bd.Force("f1", noise="u.sd" if "input" in kind else 0)
    priors = PRIORS | ({"u.sd": bd.LogNormal(0.1, 1.0)} if "input" in kind else {})
    return oscillator(priors, law, noise=noise, load=load)


@pytest.mark.parametrize("law", [None, bd.BoucWen("k", 1.0, 0.5, n=2, alpha=0.5)], ids=bool)
@pytest.mark.parametrize("kind", ["coloured", "heavy", "input", "coloured input", "heavy input"])
def test_gradients_are_their_finite_differences(kind, law):
    record = bd.simulate(oscillator(TRUTH, law, 0.1), shaking(150, name="u"), noise=True, seed=0)
    problem = make_problem(declared(kind, law), with_gaps(record, ["a"], 0.1), "rest")
    likelihood, size = problem.marginal_likelihood, len(problem.unknowns)
    point = np.random.default_rng(0).normal(0, 0.3, size)
    value, gradient = likelihood.log_posterior_gradient(point)
    rises = [
        likelihood.log_posterior(point + step) - likelihood.log_posterior(point - step)
        for step in 3e-6 * np.eye(size)
    ]
    assert value == pytest.approx(likelihood.log_posterior(point))
    np.testing.assert_allclose(gradient, np.array(rises) / 6e-6, rtol=1e-4, atol=1e-3)


METHODS = [bd.Laplace(), bd.UKF(), bd.EKF(passes=3), bd.EM(), bd.SMC(200, 1, seed=0)]


@pytest.mark.parametrize("method", METHODS, ids=lambda m: type(m).__name__)
@pytest.mark.parametrize(
    ("noise", "truth"),
    [
        (bd.Autoregressive(1), {"a.noise": 0.2, "a.pacf1": 0.8}),
        (bd.StudentT(), {"a.noise": 0.1, "a.dof": 2.5}),
    ],
    ids=["coloured", "heavy"],
)
def test_declared_noise_is_learnt_and_leaves_no_finding(noise, truth, method):
    rng, record = np.random.default_rng(1), bd.simulate(oscillator(TRUTH), shaking(1500, name="u"))
    errors = 0.1 * rng.standard_t(2.5, 1500)
    if "a.pacf1" in truth:
        errors = signal.lfilter([0.2 * 0.6], [1, -0.8], rng.standard_normal(1500))
    fit = bd.infer(oscillator(PRIORS, noise=noise), record.assign(a=record.a + errors), method)
    assert sds_off(fit, TRUTH | truth).max() < 3.5
    assert not codes(fit) and (fit.widening == 1).all()
    assert set(truth) <= set(fit.to_arviz()["posterior"].data_vars)


@pytest.mark.parametrize("method", [bd.Laplace(), bd.UKF(), bd.NUTS(150, 100, 1, seed=0)], ids=repr)
def test_an_inputs_noise_is_learnt(method):
    sensors = {"x": bd.Displacement("f1", noise=2e-4)}
    model = oscillator(
        PRIORS | {"u.sd": bd.LogNormal(0.1, 1.0)},
        load=bd.Force("f1", noise="u.sd"),
        sensors=sensors,
    )
    truth = TRUTH | {"u.sd": 0.15}
    record = bd.simulate(model, shaking(1000, name="u"), truth, noise=True, seed=0)
    fit = bd.infer(model, record, method)
    assert sds_off(fit, truth).max() < 3.5
    assert "residuals_not_white" not in codes(fit)


def test_too_few_particles_for_heavy_tails_are_right_or_reported():
    record = bd.simulate(oscillator(TRUTH), shaking(1500, name="u"))
    record["a"] = record.a + 0.1 * np.random.default_rng(1).standard_t(2.5, 1500)
    fit = bd.infer(oscillator(PRIORS, noise=bd.StudentT()), record, bd.SMC(100, 1, seed=0))
    assert sds_off(fit, {"a.noise": 0.1}).max() < 4 or fit.checks[0].severity == "serious"


def test_the_order_is_chosen_and_recorded():
    record = bd.simulate(oscillator(TRUTH), shaking(2000, name="u"))
    errors = signal.lfilter([0.05], [1, -0.9, 0.6], np.random.default_rng(0).standard_normal(2000))
    fit = bd.infer(
        oscillator(PRIORS, noise=bd.Autoregressive()), record.assign(a=record.a + errors)
    )
    assert fit.model.sensors["a"].noise.order == 2 and "2 for 'a'" in fit.stats["log"][0]
    assert sds_off(fit, {"a.pacf1": 0.9 / 1.6, "a.pacf2": -0.6}).max() < 3


def test_simulated_noise_has_the_declared_shape():
    quiet = bd.record(dt=0.02, u=np.zeros(40_000))
    noise = bd.Autoregressive(sd=2.0, pacf=[0.6, -0.5])
    drawn = bd.simulate(oscillator(TRUTH, noise=noise), quiet, noise=True, seed=0).a.values
    found = [np.mean(drawn[: len(drawn) - lag] * drawn[lag:]) / 4 for lag in range(4)]
    np.testing.assert_allclose(found, autocorrelations([0.9, -0.5], 4), atol=0.03)
    noise = bd.StudentT(3, scale=2.0)
    drawn = bd.simulate(oscillator(TRUTH, noise=noise), quiet, noise=True, seed=0).a.values
    assert stats.kstest(drawn / 2, "t", (3,)).pvalue > 0.01


@pytest.mark.parametrize("kind", ["coloured", "heavy", "input"])
def test_noise_models_are_stored_and_streamed(kind, tmp_path):
    model = declared(kind)
    record = bd.simulate(oscillator(TRUTH, noise=0.1), shaking(900, name="u"), noise=True, seed=0)
    fit = bd.infer(model, record)
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert again.model == model and again.parameters.equals(fit.parameters)
    assert np.isfinite(again.predict(record, noise=True).sd["a"]).all()
    assert set(again.states.mean) == set(bd.infer(oscillator(PRIORS), record).states.mean)
    stream = bd.stream(model, bd.UKF(), 0.02, opening=400, keep=200)
    stream.update(record)
    assert sds_off(stream.fit(), TRUTH).max() < 4


@pytest.mark.parametrize(
    "method",
    [
        bd.AdaptiveVB(),
        bd.MutationPF(),
        bd.DualUKF(),
        bd.InputUKF(),
        bd.ResidualKF(),
        bd.MVUFilter(),
    ],
    ids=lambda m: type(m).__name__,
)
@pytest.mark.parametrize(
    ("kind", "words"),
    [("coloured", "Autoregressive"), ("heavy", "StudentT"), ("input", "input 'u'")],
)
def test_other_methods_refuse_by_name(method, kind, words):
    with pytest.raises(bd.MethodError, match=f"{type(method).__name__} cannot serve .*{words}"):
        bd.infer(declared(kind), shaking(50, name="u").assign(a=lambda r: r.u), method)


@pytest.mark.parametrize(
    ("declare", "words"),
    [
        (lambda: bd.Autoregressive(0.9), "pacf="),
        (lambda: bd.Autoregressive(2, pacf=[0.5]), "one value for each lag"),
        (lambda: oscillator(TRUTH, noise=bd.Autoregressive(pacf=[1.2])), "between -1 and 1"),
        (lambda: oscillator(TRUTH, noise=bd.StudentT(-1)), "positive"),
        (lambda: bd.Force("f1", unknown=bd.WhiteNoise(), noise=0.1), "not recorded"),
    ],
)
def test_bad_noise_is_refused(declare, words):
    with pytest.raises(bd.ModelError, match=words):
        declare()
