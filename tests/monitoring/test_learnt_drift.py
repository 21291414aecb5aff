"""drift="auto", on a stiffness that takes a random walk at a known rate, and on a constant one."""

import numpy as np
import pytest
from cases import oscillator, shaking
from scipy import linalg

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.progress import SILENT

DT, RATE, SIGMA, AUTO = 0.05, 0.03, 0.3, {"k": "auto"}
MODEL = oscillator(
    {"k": bd.LogNormal(9, SIGMA), "c": 0.3},
    load=bd.Force("f1", hold="zero"),
    sensors={"x": bd.Displacement("f1", noise=0.02)},
)


def walking(rate, samples=2000):
    rng, push = np.random.default_rng(0), shaking(samples, DT, name="u")
    k = 9 * np.exp(SIGMA * rate * np.sqrt(DT) * np.cumsum(rng.standard_normal(samples)))
    x = [np.zeros(2)]
    for stiffness, u in zip(k[1:], push["u"].values, strict=False):
        step = linalg.expm(DT * np.array([[0, 1, 0], [-stiffness, -0.3, 1], [0, 0, 0]]))
        x.append(step[:2] @ [*x[-1], u])
    return push.assign(x=("time", np.array(x)[:, 0] + 0.02 * rng.standard_normal(samples))), k


@pytest.fixture(scope="module")
def records():
    return {rate: walking(rate) for rate in (0.0, RATE)}


@pytest.mark.parametrize("method", [bd.UKF, bd.EKF, bd.EM, bd.RecursiveLaplace])
def test_the_rate_is_learnt_and_the_band_holds_the_walk(records, method):
    record, k = records[RATE]
    fit = bd.infer(MODEL, record, method(drift=AUTO))
    assert RATE / 1.6 < fit.median["k.drift"] < 1.6 * RATE
    assert np.mean(abs(fit.history.mean["k"] - k) < 1.96 * fit.history.sd["k"]) > 0.85
    constant = bd.infer(MODEL, records[0.0][0], method(drift=AUTO))
    assert constant.median["k.drift"] < RATE / 20


@pytest.mark.parametrize("method", [bd.UKF, bd.RecursiveLaplace])
def test_a_stream_learns_it_and_resumes(records, method, tmp_path):
    record, k = records[RATE]
    stream = bd.stream(MODEL, method(drift=AUTO), DT, opening=800)
    stream.update(record.isel(time=slice(1200)))
    stream.save(tmp_path / "s.nc")
    stream = bd.load(tmp_path / "s.nc")
    stream.update(record.isel(time=slice(1200, None)))
    fit = stream.fit()
    assert RATE / 2 < fit.median["k.drift"] < 2 * RATE
    assert abs(fit.median["k"] - k[-1]) < 3 * fit.parameters.loc["k", "sd"]


def test_em_reaches_one_variance_from_any_start(records):
    true = DT * (RATE * SIGMA * 9) ** 2
    fits = [bd.infer(MODEL, records[RATE][0], bd.EM(Q_parameters=q)) for q in (1e-12, true)]
    small, right = (fit.extras["em"]["Q_parameters"].item() for fit in fits)
    assert small == pytest.approx(right, rel=0.1) and true / 2.5 < right < 2.5 * true


@pytest.mark.parametrize("start", [1e-12, 1e-2])
def test_em_keeps_the_better_of_the_given_start_and_the_scored_one(records, start):
    record = records[RATE][0].isel(time=slice(800))
    method, problem = bd.EM(Q_parameters=start), make_problem(MODEL, record)
    runs = [method._from_start(problem, SILENT, scored) for scored in (True, False)]
    scored, given = (run.extras["em"]["log_likelihood"].max().item() for run in runs)
    fit = bd.infer(MODEL, record, method)
    assert scored != given
    assert fit.extras["em"]["log_likelihood"].max() == pytest.approx(max(scored, given), abs=1e-6)
    assert ("did no better" in fit.stats["log"][-1]) == (scored > given)


def test_a_method_that_cannot_learn_a_rate_says_so():
    with pytest.raises(bd.MethodError, match="cannot learn a drift rate"):
        bd.ResidualKF(drift=AUTO)
