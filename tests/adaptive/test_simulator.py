import os
import pickle
import threading

import numpy as np
import pytest
from cases import oscillator, sds_off, shaking
from scipy import signal

import bayesdyn as bd

TRUTH = {"k": 30.0, "c": 0.8}
PRIORS = {"k": bd.LogNormal(25, 0.3), "c": bd.LogNormal(1, 0.5)}


def swing(p, record):
    """The acceleration of a unit mass, exact under a force that is held between samples."""
    top, bottom, _ = signal.cont2discrete(([1, 0, 0], [1, p["c"], p["k"]]), 0.02)
    return {"a": signal.lfilter(top[0], bottom, record["u"])}


@pytest.fixture(scope="module")
def record():
    force = shaking(400, name="u")
    noise = 0.1 * np.random.default_rng(0).standard_normal(400)
    return force.assign(a=("time", swing(TRUTH, force)["a"] + noise))


@pytest.fixture(scope="module")
def fits(record):
    simulator = bd.Simulator(lambda p, r: swing(p, r), ["a"], PRIORS, workers=1)
    return {
        type(m).__name__: bd.infer(simulator, record, m) for m in (bd.Laplace(), bd.AdaptiveVB())
    }


def test_laplace_matches_the_same_structure_declared(record, fits):
    model = oscillator(PRIORS, noise=None, load=bd.Force("f1", hold="zero"))
    declared, ours = bd.infer(model, record, initial="rest"), fits["Laplace"]
    assert sds_off(ours, declared.parameters["mean"].to_dict()).max() < 0.1
    np.testing.assert_allclose(ours.parameters["sd"], declared.parameters["sd"], rtol=0.02)
    assert ours.log_evidence == pytest.approx(declared.log_evidence, abs=0.05)
    a, b = ours.predict(record, noise=True), declared.predict(record, noise=True)
    np.testing.assert_allclose(a.mean["a"], b.mean["a"], atol=0.005)
    np.testing.assert_allclose(a.sd["a"], b.sd["a"], rtol=0.01)


def test_smc_agrees_with_laplace(record, fits):
    fit = bd.infer(fits["Laplace"].model, record, bd.SMC(draws=100, chains=1, seed=0))
    assert bd.compare([fit, fits["Laplace"]])["disagreement"].max() < 0.7


@pytest.mark.parametrize("name", ["Laplace", "AdaptiveVB"])
def test_a_fit_gives_all_that_responses_allow_and_refuses_the_rest(fits, name, record):
    fit = fits[name]
    assert sds_off(fit, TRUTH | {"a.noise": 0.1}).max() < 3 and not fit.checks
    assert fit.history.mean["k"][-1] == pytest.approx(fit.parameters["mean"]["k"])
    groups = fit.to_arviz(predictive=True, log_likelihood=True, draws=4)
    assert groups["prior_predictive"]["a"].shape == (1, 4, 400)
    assert np.std(groups["posterior_predictive"]["a"] - record["a"]).item() < 0.2
    assert len(fit.plot_fit().axes) == 1 and len(fit.plot_history().axes) == 3
    assert pickle.loads(pickle.dumps(fit)).predict(record).mean.equals(fit.predict(record).mean)
    virtual = {"a": bd.Velocity("f1")}
    for ask in (lambda: fit.states, lambda: fit.sense(virtual), fit.plot_hysteresis):
        with pytest.raises(bd.ModelError, match="only its sensors' responses"):
            ask()


def test_rerunning_seldom_gives_the_plain_algorithms_answer(record):
    rows = []

    def counted(p, record):
        rows.append(record.sizes["time"])
        return swing(p, record)

    simulator = bd.Simulator(counted, {"a": 0.1}, PRIORS, workers=1)
    lazy, lazy_rows = bd.infer(simulator, record, bd.AdaptiveVB(passes=1)), sum(rows)
    plain = bd.infer(simulator, record, bd.AdaptiveVB(passes=1, tolerance=0))
    assert len(rows) > 3 * 390 and lazy_rows < 0.05 * sum(rows)
    assert sds_off(lazy, plain.parameters["mean"].to_dict()).max() < 0.5
    np.testing.assert_allclose(lazy.parameters["sd"], plain.parameters["sd"], rtol=0.1)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda p, r, whole: swing(p, r)["a"][:, None],
        lambda p, r, whole: r.assign(a=("time", swing(p, r)["a"])),
        lambda p, r, whole: swing(p, whole),
        lambda p, r, whole: swing(p, r)["a"] * r.sizes["time"] / 400,
        lambda p, r, whole: swing(p, r)["a"].round(7),
    ],
    ids=["array", "dataset", "ignores the record", "looks ahead", "rounds"],
)
def test_any_kind_of_function_serves(record, fits, wrap):
    simulator = bd.Simulator(lambda p, r: wrap(p, r, record), ["a"], PRIORS, workers=1)
    fit = bd.infer(simulator, record, bd.AdaptiveVB())
    assert sds_off(fit, fits["AdaptiveVB"].parameters["mean"].to_dict()).max() < 0.1


def test_records_share_the_parameters_and_sensors_a_noise_level(record):
    def twice(p, r):
        assert set(p) == {"k", "c"}
        return dict.fromkeys("ab", swing(p, r)["a"])

    priors = {"k": PRIORS["k"], "c": 0.8, "s": bd.LogNormal(0.2, 1)}
    simulator = bd.Simulator(twice, {"a": "s", "b": "s"}, priors, workers=1)
    for method in (bd.Laplace(), bd.AdaptiveVB()):
        fit = bd.infer(simulator, [record, record.rename(a="b")], method)
        assert sds_off(fit, {"k": 30.0, "s": 0.1}).max() < 3
        assert fit.parameters["sd"]["s"] == pytest.approx(0.1 / np.sqrt(1600), rel=0.1)


@pytest.mark.parametrize("method", [bd.Laplace(), bd.AdaptiveVB()])
@pytest.mark.parametrize("fault", ["raised ZeroDivisionError", "returned NaN for 'a'"])
def test_a_failure_is_reported_with_its_parameters(record, method, fault):
    def fragile(p, r):
        if p["k"] > 28:
            return 1 / 0 if "raised" in fault else np.full(r.sizes["time"], np.nan)
        return swing(p, r)

    with pytest.raises(bd.SimulatorError, match=fault) as caught:
        bd.infer(bd.Simulator(fragile, {"a": 0.1}, PRIORS), record, method)
    error = caught.value
    assert error.parameters["k"] > 28 and repr(error.parameters["k"]) in str(error)
    assert (error.partial is not None) == isinstance(method, bd.AdaptiveVB)


def test_infinity_rules_values_out(record, fits):
    def bounded(p, r):
        return swing(p, r)["a"] + (np.inf if p["k"] > 32 else 0.0)

    fit = bd.infer(bd.Simulator(bounded, ["a"], PRIORS, workers=1), record)
    assert sds_off(fit, fits["Laplace"].parameters["mean"].to_dict()).max() < 0.1


def test_processes_give_the_same_fit_and_report_a_crash(tmp_path):
    home, record = os.getpid(), bd.record(dt=0.1, y=2 * np.arange(40.0))

    def line(p, r):
        (tmp_path / str(os.getpid())).touch()
        if p["slope"] > 5 and os.getpid() != home:
            os._exit(1)
        return 10 * p["slope"] * r["time"].values

    simulator = bd.Simulator(line, {"y": 1.0}, {"slope": bd.Normal(1, 1)}, workers=2)
    a, b = (bd.infer(s, record, bd.AdaptiveVB()) for s in (simulator, simulator.replace(workers=1)))
    assert a.parameters.equals(b.parameters) and len(list(tmp_path.iterdir())) > 1
    with pytest.raises(bd.SimulatorError, match="ended its process") as caught:
        a.problem.likelihood.many_innovations(np.array([[7.0, 0.5]]))
    assert caught.value.parameters == {"slope": 8.0}


def test_a_function_that_cannot_leave_the_process_is_refused_a_pool(record):
    lock = threading.Lock()
    simulator = bd.Simulator(lambda p, r: lock and swing(p, r), ["a"], PRIORS, workers=2)
    with pytest.raises(bd.ModelError, match="workers=1"):
        bd.infer(simulator, record)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda p, r: None, "Return real numbers"),
        (lambda p, r: {"A": r["u"]}, "Did you mean 'A'"),
        (lambda p, r: np.zeros((1, 400)), r"\(400, 1\) is needed"),
        (lambda p, r, rng=np.random.default_rng(0): rng.random(400), "two different"),  # noqa: B008
    ],
)
def test_bad_responses_are_refused(record, function, message):
    with pytest.raises(bd.ModelError, match=message):
        bd.infer(bd.Simulator(function, ["a"], PRIORS), record)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"function": 3}, "needs a function"),
        ({"sensors": "a"}, "list of names"),
        ({"sensors": ["a", "a"]}, "twice"),
        ({"sensors": {"a": 0}}, "above zero"),
        ({"sensors": {"a": "s"}}, "not in parameters"),
        ({"sensors": {"a": bd.Acceleration("f1")}}, "no nodes"),
        ({"parameters": {"k": "big"}}, "finite number or a prior"),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_declarations_are_refused(changes, message):
    with pytest.raises(bd.ModelError, match=message):
        bd.Simulator(swing, ["a"], PRIORS).replace(**changes)


def test_other_methods_and_an_unknown_start_are_refused(record):
    simulator = bd.Simulator(swing, ["a"], PRIORS)
    for method in (bd.UKF(), bd.NUTS()):
        with pytest.raises(bd.MethodError, match=r"bd\.AdaptiveVB"):
            bd.infer(simulator, record, method)
    with pytest.raises(bd.MethodError, match="sets the initial state"):
        bd.infer(simulator, record, initial="unknown")
