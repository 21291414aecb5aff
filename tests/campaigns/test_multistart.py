import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pytest
from cases import codes, oscillator, shaking
from scipy import stats

import bayesdyn as bd
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.estimation.posterior import Sampled
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.progress import SILENT
from bayesdyn.reports.plots import plot_starts
from bayesdyn.workflows.starts import centred_at, gaussian_kl, under_declared_prior

NOISE = 2.0


@pytest.fixture(scope="module")
def conjugate():
    """Two offsets with normal priors, seen weakly and in combination: the posterior is exact."""
    sensors = {"a": bd.Acceleration("f1", noise=NOISE, bias="b")}
    priors = {"k": 9.0, "c": 0.3, "b": bd.Normal(0.2, 0.5), "e": bd.Normal(-0.1, 0.7)}
    model = oscillator(priors, load=bd.Force("f1", bias="e"), sensors=sensors)
    loads = shaking(40, name="u")
    record = bd.simulate(model, loads, {"b": 0.6, "e": 0.4}, noise=True, seed=0)
    middle = bd.simulate(model, loads)["a"].values
    moved = ({"b": 0.7}, {"e": 0.6})
    design = np.column_stack([bd.simulate(model, loads, one)["a"] - middle for one in moved])
    return model, record, design, record["a"].values - middle


def exact(design, errors):
    covariance = np.linalg.inv(design.T @ design / NOISE**2 + np.eye(2))
    return covariance @ design.T @ errors / NOISE**2, covariance


def textbook_kl(mean, covariance, prior_mean, prior_covariance):
    entropy = stats.multivariate_normal(mean, covariance).entropy()
    at_mean = stats.multivariate_normal(prior_mean, prior_covariance).logpdf(mean)
    return -entropy - at_mean + 0.5 * np.trace(np.linalg.solve(prior_covariance, covariance))


@pytest.fixture(scope="module")
def resonance():
    model = oscillator({"k": bd.LogNormal(30, 0.2), "c": bd.LogNormal(0.3, 0.2)})
    return model, bd.simulate(model, shaking(name="u"), {"k": 36.0}, noise=True, seed=0)


def test_gaussian_kl_matches_quadrature():
    mean, covariance = np.array([0.7, -1.1]), np.array([[0.3, 0.2], [0.2, 0.5]])
    axis = np.linspace(-7, 7, 281)
    grid = np.stack(np.meshgrid(axis, axis), -1)
    q, p = stats.multivariate_normal(mean, covariance), stats.multivariate_normal(np.zeros(2))
    integral = np.sum(q.pdf(grid) * (q.logpdf(grid) - p.logpdf(grid))) * 0.05**2
    assert gaussian_kl(mean, covariance) == pytest.approx(integral, rel=1e-9)
    assert gaussian_kl(np.zeros(3), np.eye(3)) == 0


@pytest.mark.parametrize("method", [bd.UKF(), bd.EKF(smooth=False), bd.Laplace()], ids=repr)
def test_every_start_gives_the_exact_posterior_and_evidence(method, conjugate):
    model, record, design, errors = conjugate
    starts = [{"b": 1.2, "e": -1.0}, {"e": 1.0}, {}]
    fit = bd.infer(model, record, bd.MultiStart(method, starts, executor=1), "rest")
    table, (mean, covariance) = fit.extras["starts"], exact(design, errors)
    marginal = stats.multivariate_normal(cov=design @ design.T + NOISE**2 * np.eye(len(errors)))
    np.testing.assert_allclose(table["log_evidence"], marginal.logpdf(errors), atol=2e-3)
    np.testing.assert_allclose(table["estimate"], [[0.2, -0.1] + mean * [0.5, 0.7]] * 3, atol=2e-3)
    np.testing.assert_allclose(table["sd"], [np.sqrt(np.diag(covariance)) * [0.5, 0.7]] * 3, 1e-3)
    assert fit.problem.unknowns.priors["b"] == bd.Normal(0.2, 0.5)
    assert not fit.checks


def test_states_return_to_the_declared_prior_and_history_begins_at_the_start(conjugate):
    model, record = conjugate[:2]
    method = bd.UKF()
    plain = bd.infer(model, record, method, "rest")
    moved = bd.infer(model, record, bd.MultiStart(method, [{"e": 1.5}], executor=1), "rest")
    np.testing.assert_allclose(
        moved.states.mean.to_dataarray(), plain.states.mean.to_dataarray(), atol=1e-6
    )
    assert moved.history.mean["e"][0] == pytest.approx(1.5, abs=0.3)


def test_the_kl_path_matches_the_closed_form_at_every_step(conjugate):
    model, record, design, errors = conjugate
    method = bd.MultiStart(bd.UKF(smooth=False), [{"b": 1.2}, {"e": 0.6}], "kl", executor=1)
    table = bd.infer(model, record, method, "rest").extras["starts"]
    for path, start in zip(table["kl_path"], np.diag([2.0, 1.0]), strict=True):
        posteriors = [exact(design[:k], (errors - design @ start)[:k]) for k in range(1, 41)]
        expected = [textbook_kl(*posterior, np.zeros(2), np.eye(2)) for posterior in posteriors]
        np.testing.assert_allclose(path, expected, rtol=1e-4)
    assert table["selected"][int(np.argmin(table["kl"].values))]


def test_draws_are_reweighted_to_the_declared_prior(conjugate):
    model, record, design, errors = conjugate
    problem, start = make_problem(model, record, "rest"), np.array([0.8, -0.4])
    own = bd.UKF().run(centred_at(problem, start), SILENT)
    draws = Sampled(own.posterior.chains(20_000, np.random.default_rng(0)))
    sampled = bd.Fit(
        own.problem, own.method, draws, ConditionalPath(), None, None, (), own.log_evidence
    )
    fit, (mean, covariance) = under_declared_prior(sampled, problem, start), exact(design, errors)
    np.testing.assert_allclose(fit.posterior.mean, mean, atol=0.02)
    np.testing.assert_allclose(fit.posterior.covariance, covariance, atol=0.02)
    plain = bd.UKF().run(problem, SILENT)
    assert fit.log_evidence == pytest.approx(plain.log_evidence, abs=0.02)
    assert "start_shapes_result" in codes(under_declared_prior(sampled, problem, 5 * start))


def test_evidence_finds_the_good_start_and_disagreement_is_reported(resonance):
    starts = [{"k": 3.0}, {"k": 33.0}, {"k": 400.0}]
    fit = bd.infer(*resonance, bd.MultiStart(bd.EKF(), starts, executor=1), "rest")
    assert fit.extras["starts"]["selected"].values.tolist() == [False, True, False]
    assert fit.parameters["mean"]["k"] == pytest.approx(36, rel=0.01)
    assert "starts_disagree" in codes(fit)


def test_kl_selects_the_start_that_moved_least(resonance):
    model, record = resonance
    starts = [{"k": 20.0, "c": 0.8}, {"k": 36.0, "c": 0.3}]
    chosen = bd.infer(model, record, bd.MultiStart(bd.UKF(), starts, "kl", executor=1), "rest")
    table = chosen.extras["starts"]
    assert table["selected"].values.tolist() == [False, True]
    assert table["kl"][0] > table["kl"][1]


def test_a_count_spreads_the_starts_over_a_bounded_prior(resonance):
    model = resonance[0].replace(parameters={"k": bd.Uniform(30, 42), "c": 0.3})

    def starts(seed):
        fit = bd.infer(model, resonance[1], bd.MultiStart(bd.UKF(), 5, seed=seed, executor=1))
        np.testing.assert_allclose(fit.extras["starts"]["estimate"], 36, rtol=0.01)
        return fit.extras["starts"]["initial"].values[:, 0]

    first = starts(0)
    assert first[0] == 36 and sorted((first[1:] - 30) // 3) == [0, 1, 2, 3]
    assert not np.allclose(first, starts(1))


@dataclass(frozen=True)
class Fragile(bd.UKF):
    def run(self, problem, progress):
        if problem.unknowns.priors["k"].median > 40:
            raise ZeroDivisionError("too stiff")
        return super().run(problem, progress)


def test_a_failed_start_loses_no_other(resonance):
    fit = bd.infer(*resonance, bd.MultiStart(Fragile(), [{"k": 50}, {"k": 35}], executor=1))
    assert fit.parameters["mean"]["k"] == pytest.approx(36, rel=0.01)
    assert "start_failed" in codes(fit)
    assert "too stiff" in fit.extras["starts"]["error"].values[0]
    labels = [text.get_text() for text in plot_starts(fit).legends[0].get_texts()]
    assert labels == ["start 0 (failed)", "start 1 (selected by evidence)"]
    with pytest.raises(bd.MethodError, match="KF cannot estimate"):
        bd.infer(*resonance, bd.MultiStart(bd.KF(), 2, executor=1))


def test_executors_agree_and_stay_out_of_the_fit(resonance, tmp_path):
    model, record = resonance
    records = [record, record.isel(time=slice(200))]
    here = bd.infer(model, records, bd.MultiStart(bd.UKF(), 3, executor=1))
    with ThreadPoolExecutor(2) as pool:
        for executor in (pool, None):
            fit = bd.infer(model, records, bd.MultiStart(bd.UKF(), 3, executor=executor))
            assert fit.extras["starts"].equals(here.extras["starts"])
            assert fit.model is model
            pickle.loads(pickle.dumps(fit)).save(tmp_path / "fit.nc")
            assert bd.load(tmp_path / "fit.nc").method == bd.MultiStart(bd.UKF(), 3)
    assert len(plot_starts(fit, 1).axes[0].lines[0].get_xdata()) == 200


def test_a_method_without_evidence_gets_an_estimate(conjugate):
    from bayesdyn.workflows.starts import evidence

    for initial in ("rest", "unknown"):
        fit = bd.infer(*conjugate[:2], bd.UKF(), initial)
        expected, fit.log_evidence = fit.log_evidence, None
        assert evidence(fit) == pytest.approx(expected, abs=1e-4)


def test_bad_starts_are_refused(resonance):
    for starts in (0, 2.5, [], {"k": 3}, [{"k": "soft"}], [9.0]):
        with pytest.raises(bd.MethodError, match="starts"):
            bd.MultiStart(bd.UKF(), starts)
    for options, message in [({"select": "KL"}, "'kl'"), ({"executor": "dask"}, "executor")]:
        with pytest.raises(bd.MethodError, match=message):
            bd.MultiStart(bd.UKF(), 2, **options)
    for start, message in [({"kk": 3}, "mean 'k'"), ({"k": -3}, "inside its prior")]:
        with pytest.raises(bd.MethodError, match=message):
            bd.infer(*resonance, bd.MultiStart(bd.UKF(), [start]))
    with pytest.raises(bd.MethodError, match="one start"):
        plot_starts(bd.infer(*resonance, bd.UKF()))
