"""Filters, smoothers and likelihoods against the dense joint Gaussian."""

import numpy as np
import pytest
from cases import with_gaps
from dense_oracle import LOADS, chain_model, chain_record, joint_gaussian

import bayesdyn as bd
from bayesdyn.likelihoods import kalman
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.progress import SILENT

EVEN = np.arange(60) * 0.02
UNEVEN = np.cumsum(np.random.default_rng(1).uniform(0.01, 0.04, 60))
SENSORS = ["a1", "a2", "drift"]


def estimates(fit):
    arrays = [[fit.states.mean, fit.inputs.mean], [fit.states.sd, fit.inputs.sd]]
    return [
        np.column_stack([*states.values(), *([inputs.w] if "w" in inputs else [])])
        for states, inputs in arrays
    ]


def assert_matches(fit, exact, rows, tolerance):
    for ours, theirs in zip(estimates(fit), exact, strict=True):
        scale = exact[1].max(0)[: ours.shape[1]]
        gap = np.abs(ours[rows] - theirs[rows, : ours.shape[1]]) / scale
        assert gap.max() < tolerance


@pytest.mark.parametrize("time", [EVEN, UNEVEN], ids=["even", "uneven"])
@pytest.mark.parametrize("name", [None, *LOADS])
@pytest.mark.parametrize("initial", ["rest", "unknown"])
def test_kalman_smoother_and_likelihood_are_exact(name, time, initial):
    load = LOADS.get(name)
    record = with_gaps(chain_record(load, time), SENSORS)
    fit = bd.infer(chain_model(load), record, bd.KF(), initial)
    joint = joint_gaussian(load, record, fit.problem.data.initial_covariances[0])
    assert fit.log_evidence == pytest.approx(joint.log_density(), abs=1e-8, rel=1e-9)
    if load or initial == "unknown":
        assert_matches(fit, joint.states(), slice(None), 1e-5)
    else:
        np.testing.assert_allclose(estimates(fit)[0], joint.states()[0], atol=1e-12)


@pytest.mark.parametrize(
    "method",
    [bd.UKF(), bd.UKF(points="cubature"), bd.UKF(passes=3), bd.EKF(), bd.EKF(passes=2)],
    ids=["ukf", "cubature", "ukf passes", "ekf", "ekf passes"],
)
@pytest.mark.parametrize("name", [None, "white", "smooth walk", "matern 3/2"])
def test_sigma_point_and_extended_smoothers_are_exact_on_a_linear_model(method, name):
    load = LOADS.get(name)
    record = with_gaps(chain_record(load, UNEVEN), SENSORS)
    problem = make_problem(chain_model(load), record, "unknown").changed(substeps=32)
    fit = method.run(problem, SILENT)
    joint = joint_gaussian(load, record, problem.data.initial_covariances[0])
    assert fit.log_evidence == pytest.approx(joint.log_density(), abs=1e-5)
    assert_matches(fit, joint.states(), slice(None), 1e-5)


@pytest.mark.parametrize("method", [bd.KF, bd.UKF, bd.EKF])
def test_filter_uses_only_the_past(method):
    load = LOADS["matern 1/2"]
    record = chain_record(load, EVEN)
    problem = make_problem(chain_model(load), record, "unknown").changed(substeps=16)
    fit = method(smooth=False).run(problem, SILENT)
    joint = joint_gaussian(load, record, problem.data.initial_covariances[0])
    for row in (0, 7, 30):
        assert_matches(fit, joint.states(row + 1), row, 1e-5)


@pytest.mark.parametrize("method", [bd.KF(), bd.UKF()])
def test_an_exact_sensor_is_ordinary(method):
    load, noise = LOADS["walk"], np.array([0.05, 0.0, 0.003])
    record = chain_record(load, EVEN)
    problem = make_problem(chain_model(load, noise), record, "rest").changed(substeps=16)
    fit = method.run(problem, SILENT)
    joint = joint_gaussian(load, record, problem.data.initial_covariances[0], noise)
    assert_matches(fit, joint.states(), slice(None), 1e-4)
    np.testing.assert_allclose(fit.sense(fit.model.sensors).mean.a2, record.a2, atol=1e-8)


@pytest.mark.parametrize("every", [1, 4], ids=["one rate", "two rates"])
def test_settled_gains_and_blocks_change_nothing(every, monkeypatch):
    load = bd.Matern(5.0, 0.4, order=0.5)
    record = chain_record(load, np.arange(400) * 0.2)
    record["drift"] = record.drift.where(np.arange(400) % every == 0)
    problem = make_problem(chain_model(load), record, "unknown")
    likelihood = problem.likelihood.parts[0]
    model, *start = likelihood._start(np.empty(0), np.zeros(5))
    assert kalman.kalman_pass(model, likelihood.track, *start).used < 300
    joint = joint_gaussian(load, record, problem.data.initial_covariances[0])
    for entries in (kalman.BLOCK_ENTRIES, 25 * 37):
        monkeypatch.setattr(kalman, "BLOCK_ENTRIES", entries)
        fit = bd.KF().run(problem, SILENT)
        assert fit.log_evidence == pytest.approx(joint.log_density(), rel=1e-8)
        assert_matches(fit, joint.states(), slice(None), 1e-4)


def test_a_parameter_that_enters_linearly_gets_its_exact_posterior():
    sensors = {"x": bd.Displacement("f1", noise=0.1, bias="offset")}
    model = bd.Model(bd.shear_frame(1, 1, 4), {}, sensors, {"offset": bd.Normal(1, 2)})
    readings = np.random.default_rng(0).normal(0.3, 0.1, (2, 40))
    records = [bd.record(dt=0.05, x=x) for x in readings]
    precision = 1 / 4 + readings.size / 0.1**2
    expected = [(1 / 4 + readings.sum() / 0.1**2) / precision, precision**-0.5]
    for method in (bd.UKF(), bd.EKF(passes=2), bd.Laplace()):
        fit = bd.infer(model, records, method, "rest")
        np.testing.assert_allclose(fit.parameters.loc["offset", ["mean", "sd"]], expected, 1e-4)
        first = fit.sense(sensors)
        np.testing.assert_allclose([first.mean.x[0, 0], first.sd.x[0, 0]], expected, 1e-4)
