"""The dual filter against a dense one, and the cubic-spring study."""

import numpy as np
import pytest
from cases import codes, oscillator, shaking, with_gaps

import bayesdyn as bd
from bayesdyn.dynamics.discretization import discretize
from inference import tatsis

SENSORS = {"a": bd.Acceleration("f1", noise=0.05), "d": bd.Displacement("f1", noise=0.01)}


def loaded(parameters, sensors=SENSORS):
    known = oscillator({"k": 9.0, "c": 0.3}, sensors=sensors)
    record = bd.simulate(known, shaking(400, 0.01, name="u"), noise=True, seed=0)
    load = bd.Force("f1", unknown=bd.RandomWalk(4.0))
    return oscillator(parameters, load=load, sensors=sensors), with_gaps(record, sensors, 0.1)


def test_matches_dense_filters_that_drop_the_cross_covariance():
    fit = bd.infer(*loaded({"k": 9.0, "c": 0.3}), bd.DualUKF(), "rest", robust=False)
    problem = fit.problem
    form = discretize(problem.system, problem.data.tracks[0], np.empty(0)).matrices
    mean, covariance, loads = np.zeros(3), problem.data.initial_covariances[0], []
    for k, reading in enumerate(problem.data.tracks[0].readings):
        if k:
            step = form.transition[0]
            mean, covariance = step @ mean, step @ covariance @ step.T + form.process_noise[0]
        seen = np.isfinite(reading)
        rows, noise = form.observation[seen], form.sensor_noise[np.ix_(seen, seen)]
        gain = covariance @ rows.T @ np.linalg.inv(rows @ covariance @ rows.T + noise)
        mean = mean + gain @ (reading[seen] - rows @ mean)
        covariance = covariance - gain @ rows @ covariance
        covariance[2, :2] = covariance[:2, 2] = 0.0
        loads.append((mean[2], np.sqrt(covariance[2, 2])))
    found = np.column_stack([fit.inputs.mean["u"], fit.inputs.sd["u"]])
    assert np.allclose(found, loads, rtol=1e-4, atol=1e-5)


def test_says_when_the_dropped_correlation_mattered():
    """Without a displacement sensor, load and displacement are known only in combination."""
    case = loaded({"k": 9.0, "c": 0.3}, {"a": SENSORS["a"]})
    assert "decoupling_matters" in codes(bd.infer(*case, bd.DualUKF(), "rest"))
    assert "decoupling_matters" not in codes(bd.infer(*loaded({"k": 9, "c": 0.3}), bd.DualUKF()))


def test_refuses_a_model_with_no_unknown_input(frame):
    with pytest.raises(bd.MethodError, match=r"bd\.UKF"):
        bd.infer(*frame, bd.DualUKF())


@pytest.mark.filterwarnings("ignore:overflow")
def test_a_divergence_carries_the_fit_so_far():
    model, record = loaded({"k": bd.LogNormal(9, 0.1), "c": 0.3})
    record["a"][200] = 1e200
    with pytest.raises(bd.DivergenceError, match="DualUKF diverged") as caught:
        bd.infer(model, record, bd.DualUKF(), "rest")
    assert caught.value.partial.inputs.mean.sizes["time"] == 200


def test_streams_and_saves(tmp_path):
    model, record = loaded({"k": bd.LogNormal(9, 0.1), "c": 0.3})
    fit = bd.infer(model, record, bd.DualUKF(alpha=0.8), "rest", robust=False)
    fit.save(tmp_path / "fit.nc")
    assert bd.load(tmp_path / "fit.nc").method == bd.DualUKF(alpha=0.8)
    stream = bd.stream(
        model, bd.DualUKF(alpha=0.8), 0.01, initial="rest", opening=300, robust=False
    )
    stream.update(record)
    assert np.allclose(stream.fit().parameters, fit.parameters, rtol=0.01)


@pytest.mark.parametrize("name", ["UKF", "MutationPF", "RaoBlackwellPF", "DualUKF"])
def test_the_cubic_stiffness_comes_within_5_percent(name):
    row, _ = tatsis.trial("input" if name == "DualUKF" else "parameter", name, 0, 1000)
    assert row["kc error %"] < 5 and row["state error %"] < 3
