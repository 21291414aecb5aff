"""What the linear methods do with a held load, with scales that they ignore, and on overflow."""

from functools import partial

import numpy as np
import pytest
from cases import codes, oscillator, shaking

import bayesdyn as bd

KNOWN = {"k": 9.0, "c": 0.3}
SENSORS = {"x": bd.Displacement("f1", noise=0.01), "a": bd.Acceleration("f1", noise=0.1)}


def pushed(unknown, hold="cubic", sensors=SENSORS):
    model = oscillator(KNOWN, load=bd.Force("f1", unknown=unknown, hold=hold), sensors=sensors)
    noise = {name: 0.01 for name in model.implicit_names() if name.endswith("noise")}
    return model, bd.simulate(model, shaking(200, name="u"), noise, noise=True, seed=0)


@pytest.mark.parametrize(
    "use",
    [
        partial(bd.infer, method=bd.KF()),
        partial(bd.infer, method=bd.MultiStart(bd.UKF(), 2)),
        lambda model, record: bd.stream(model, bd.KF(), 0.02),
        lambda model, record: bd.to_pymc(model, record),
    ],
)
def test_a_held_load_is_refused_where_its_process_runs_between_samples(use):
    with pytest.raises(bd.MethodError, match="cannot honour hold='zero'"):
        use(*pushed(bd.RandomWalk(), "zero"))


@pytest.mark.parametrize(
    ("unknown", "method"), [(bd.WhiteNoise(), bd.KF()), (bd.RandomWalk(), bd.UniversalSmoother())]
)
def test_the_remedies_take_a_held_load(unknown, method):
    model, record = pushed(unknown, "zero")
    assert (bd.infer(model, record, method).inputs.mean["u"] - record["u"]).std() < 0.15


def test_ignored_load_scales_are_neither_reported_nor_used():
    model, record = pushed(bd.Matern(), sensors={**SENSORS, "x": bd.Displacement("f1")})
    fit = bd.infer(model, record, bd.MVUFilter())
    assert list(fit.parameters.index) == list(fit.to_arviz()["posterior"]) == ["x.noise"]
    assert fit.parameters.loc["x.noise", "mean"] == pytest.approx(0.01, rel=0.2)
    np.testing.assert_allclose(fit.predict(record).mean["x"], record["x"], atol=0.05)
    for ask in (partial(fit.predict, record[["x"]]), partial(fit.to_arviz, predictive=True)):
        with pytest.raises(bd.MethodError, match=r"no estimate of 'u\.sd'"):
            ask()


@pytest.mark.parametrize(
    "method", [bd.KF(), bd.MVUFilter(process_noise=0), bd.MVUSmoother(5, process_noise=0)]
)
def test_an_overflow_carries_the_fit_before_it(method):
    model, record = pushed(bd.RandomWalk(5.0))
    model = model.replace(inputs={**model.inputs, "v": bd.Force("f1", hold="zero")})
    record["v"] = "time", np.where(np.arange(200) < 150, 0.0, 1.7e308)
    with np.errstate(all="ignore"), pytest.raises(bd.DivergenceError, match="partial") as caught:
        bd.infer(model, record, method, "rest")
    fit, step = caught.value.partial, caught.value.step
    assert 140 < step < 200 and codes(fit) >= {"diverged"}
    error = (fit.inputs.mean["u"] - record["u"])[:140]
    assert fit.states.mean.sizes["time"] <= step and error.std() < 0.15
