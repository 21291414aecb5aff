"""Findings name the cause of a misfit, and are graded."""

import re
from dataclasses import replace

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking
from scipy import signal

import bayesdyn as bd
from inference.faults import CAUSES, faulty, score

PRIORS = {"k": bd.LogNormal(35, 0.3), "c": bd.LogNormal(0.6, 0.4)}
TRUTH = {"k": 40.0, "c": 0.5}
MODEL = oscillator(PRIORS, noise=None)


def sound(seed=0):
    return bd.simulate(MODEL, shaking(1000, name="u"), TRUTH | {"a.noise": 0.1}, True, seed + 1)


def message(fit, code):
    return next(finding.message for finding in fit.checks if finding.code == code)


@pytest.mark.parametrize("seed", [1, 11])  # a linear fork; a hysteretic ring with stated noise
@pytest.mark.parametrize("cause", CAUSES)
def test_each_fault_is_named_with_its_channel_and_no_other_is(cause, seed):
    found = score(cause, seed)
    assert (found["right %"], found["another named %"]) == (100, 0)


def test_sound_records_have_no_cause_named():
    assert not any(score(None, seed)["another named %"] for seed in range(6))


@pytest.mark.parametrize("method", [bd.Laplace(), bd.UKF(), bd.EM()], ids=repr)
def test_the_size_of_a_fault_is_given_by_any_method(method):
    record = sound()
    offset = bd.infer(MODEL, record.assign(a=record.a + 0.4), method)
    assert float(
        re.search(r"offset of (\S+)\. ", message(offset, "sensor_offset"))[1]
    ) == pytest.approx(0.4, abs=0.02)
    late = bd.infer(MODEL, record.assign(a=record.a.shift(time=2, fill_value=0.0)), method)
    assert float(
        re.search(r"late by (\S+) s", message(late, "sensor_delayed"))[1]
    ) == pytest.approx(0.04, abs=1e-3)


def test_several_faults_are_all_named():
    model, record, *_ = faulty(None, 0)
    record = record.assign(
        ya=-record.ya, yb=record.yb + 0.5 * record.yb.std(), yc=record.yc.shift(time=2)
    )
    fit = bd.infer(model, record)
    for code, name in {
        "sensor_reversed": "ya",
        "sensor_offset": "yb",
        "sensor_delayed": "yc",
    }.items():
        assert repr(name) in message(fit, code)
    order = [("serious", "caution", "note").index(finding.severity) for finding in fit.checks]
    assert order == sorted(order) and fit.checks[0].code == "sensor_reversed"
    assert repr(fit).index("Serious") < repr(fit).index("mean")
    assert fit._repr_html_().index("Serious") < fit._repr_html_().index("Note")


def test_faults_are_named_under_an_unknown_load():
    sensors = {f"x{i}": bd.Displacement(f"f{i}") for i in (1, 2, 3)}
    load = {"w": bd.Force("f3", unknown=bd.WhiteNoise(0.01))}
    model = bd.Model(bd.shear_frame(3, 1.0, "k", "c"), load, sensors, PRIORS)
    truth = TRUTH | {f"{name}.noise": 5e-4 for name in sensors}
    record = bd.simulate(model, bd.record(time=0.02 * np.arange(2000)), truth, True, 0)
    assert not codes(bd.infer(model, record))
    assert "'x2' is reversed" in message(
        bd.infer(model, record.assign(x2=-record.x2)), "sensor_reversed"
    )
    assert "'x1'" in message(bd.infer(model, record.assign(x1=record.x1 + 0.003)), "sensor_offset")


@pytest.mark.parametrize("fault", ["mass", "coloured", "law"])
def test_an_error_of_the_model_is_not_blamed_on_a_sensor_or_a_mode(fault):
    for seed in range(3):
        model, record, *_ = faulty(None, seed + 3 * (fault == "law"))
        if fault == "mass":
            graph = model.graph
            graph.nodes["b"]["mass"] = 0.93
            model = model.replace(graph=graph)
        elif fault == "law":
            model = faulty(None, seed)[0]
        else:
            white = np.random.default_rng(seed).standard_normal(1000)
            record["yb"] = record.yb + signal.lfilter([0.05], [1, -0.9], white) * float(
                record.yb.std()
            )
        assert not codes(bd.infer(model, record)) & set(CAUSES)


def test_a_rough_but_sound_fit_ends_with_notes():
    record = sound()
    errors = signal.lfilter([0.1], [1, -0.8], np.random.default_rng(5).standard_normal(1000))
    record["a"] = record.a + errors
    assert {finding.severity for finding in bd.infer(MODEL, record).checks} == {"note"}
    assert bd.infer(MODEL, record, robust=False).checks[0].severity == "caution"


def test_one_spike_in_a_free_decay_is_reported_and_heavy_tails_mend_it():
    time, truth = 0.02 * np.arange(1000), {"k": 158.0, "c": 0.5}
    decay = np.exp(-0.25 * time) * np.cos(np.sqrt(158 - 0.0625) * time)
    decay += 0.02 * np.random.default_rng(0).standard_normal(1000)
    decay[1] = 10.0
    priors = {"k": bd.LogNormal(140, 0.3), "c": bd.LogNormal(0.6, 0.7)}
    fits = [
        bd.infer(
            bd.Model(
                bd.shear_frame(1, 1.0, "k", "c"),
                {},
                {"d": bd.Displacement("f1", noise=noise)},
                priors,
            ),
            bd.record(time=time, d=decay),
        )
        for noise in (None, bd.StudentT())
    ]
    assert (fits[0].checks[0].code, fits[0].checks[0].severity) == ("outliers", "serious")
    assert "'d'" in fits[0].checks[0].message and "t = 0.02 s" in fits[0].checks[0].message
    assert sds_off(fits[1], truth).max() < 3 and "outliers" not in codes(fits[1])


def test_a_spike_does_not_silence_the_other_checks():
    record = sound()
    record["a"] = record.a.shift(time=1, fill_value=0.0)
    record["a"][500] = 50 * float(record.a.std())
    assert {"outliers", "sensor_delayed", "residuals_not_white"} <= codes(bd.infer(MODEL, record))


@pytest.mark.parametrize("rows", [[300], range(300, 360)], ids=len)
@pytest.mark.parametrize("method", [bd.Laplace(), bd.UKF()], ids=repr)
def test_a_placeholder_is_called_one(rows, method):
    record = sound()
    record["a"][list(rows)] = -9999
    fit = bd.infer(MODEL, record, method)
    assert "-9999" in fit.checks[0].message and "NaN" in fit.checks[0].message
    assert "Excite" not in repr(fit)


def test_a_coarse_converter_and_a_sliding_force_are_not_clipping():
    record = sound()
    assert "clipped" not in codes(bd.infer(MODEL, record.assign(a=(4 * record.a).round() / 4)))
    assert "clipped" in codes(
        bd.infer(
            MODEL, record.assign(a=record.a.clip(max=record.a.quantile(0.95).item())), bd.UKF()
        )
    )


def test_a_dead_sensor_is_called_one():
    record = sound()
    fit = bd.infer(oscillator(PRIORS, noise=0.1), record.assign(a=0 * record.a + 1))
    assert "'a' stays at 1 throughout" in message(fit, "clipped")


def test_an_estimate_at_which_the_model_diverges_is_still_diagnosed():
    """A lost filter can end at such a point. The reversed sensor is found from the priors."""
    priors = {"k": bd.LogNormal(35, 0.3), "beta": bd.LogNormal(2, 0.5)}
    model = bd.Model(
        bd.shear_frame(1, 1.0, bd.BoucWen("k", "beta", 1.0, n=2), 0.5),
        {"u": bd.Force("f1")},
        {"a": bd.Acceleration("f1", noise=0.1)},
        priors,
    )
    record = bd.simulate(model, shaking(1000, name="u"), {"k": 40.0, "beta": 2.5}, True, 1)
    fit = bd.infer(model, record.assign(a=-record.a), bd.UKF(), "rest", robust=False)
    lost = replace(fit, posterior=replace(fit.posterior, mean=np.array([0.0, 60.0])))
    assert lost.problem.likelihood.value(lost.posterior.mean) == -np.inf
    assert "sensor_reversed" in codes(lost)
    assert bd.suggest(lost)["change"].iloc[0] == "reversal"
