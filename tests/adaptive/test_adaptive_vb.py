import pickle
from dataclasses import replace

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking, with_gaps

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.progress import SILENT
from inference import nabiyan

TRUTH = {"k": 30.0, "c": 0.8}
PRIORS = {"k": bd.LogNormal(25, 0.3), "c": bd.LogNormal(1, 0.5)}


def rig(rows=600, seed=0, stated=True, unit=1.0):
    def model(a, d):
        sensors = {"a": bd.Acceleration("f1", noise=a), "d": bd.Displacement("f1", noise=d)}
        return oscillator(PRIORS, sensors=sensors)

    true = model(0.1 * unit, 0.005 * unit)
    force = unit * shaking(rows, name="u", seed=seed)
    return true if stated else model(None, None), bd.simulate(true, force, TRUTH, True, seed + 9)


def test_the_hysteretic_frame_survives_noise_that_biases_the_non_adaptive_filter():
    case, stiffness = nabiyan.declared_case(), ["k1", "k2", "k3"]
    fit = bd.infer(case.model, case.record, bd.AdaptiveVB())
    plain = bd.infer(case.model, case.record, bd.AdaptiveVB("non-adaptive", passes=1))
    assert abs(nabiyan.errors(case, fit)[0][stiffness]).max() < 3
    assert sds_off(fit, case.truth).max() < 3 and not fit.checks
    assert max(nabiyan.tracking(case, fit).values()) < 25
    assert abs(nabiyan.errors(case, plain)[0][stiffness]).max() > 3
    assert {"filter_not_converged", "noise_above_stated"} <= codes(plain)


def test_intervals_are_honest_under_a_wandering_bias():
    offs = []
    for seed in range(12):
        model, record = rig(seed=seed)
        record["a"] = record["a"] + 0.4 * np.sin(0.7 * record["time"] + seed)
        offs.append(sds_off(bd.infer(model, record, bd.AdaptiveVB(), initial="rest"), TRUTH))
    assert 0.5 < np.sqrt(np.mean(np.square(offs))) < 1.4


def test_the_non_adaptive_variant_is_the_unscented_filter():
    model, record = rig()
    model = model.replace(
        inputs={**model.inputs, "w": bd.Force("f1", unknown=bd.Matern(sd=0.1, length=0.3))}
    )
    options, record = {"passes": 2, "drift": {"k": 0.02}}, with_gaps(record, ["a", "d"])
    ours = bd.infer(model, record, bd.AdaptiveVB("non-adaptive", **options))
    theirs = bd.infer(model, record, bd.UKF(**options))
    np.testing.assert_allclose(ours.parameters, theirs.parameters, rtol=1e-5)
    np.testing.assert_allclose(ours.inputs.sd["w"], theirs.inputs.sd["w"], rtol=1e-4)
    assert ours.log_evidence == pytest.approx(theirs.log_evidence, abs=1e-3)


@pytest.mark.parametrize("variant", ["variational", "map"])
def test_gaps_uneven_steps_several_records_and_unstated_noise(variant):
    model, first = rig(1000, stated=False)
    kept = np.flatnonzero(np.random.default_rng(0).random(1000) > 0.1)
    records = [with_gaps(first.isel(time=kept), ["a", "d"], 0.3), rig(seed=1)[1].drop_vars("d")]
    fit = bd.infer(model, records, bd.AdaptiveVB(variant))
    assert sds_off(fit, TRUTH | {"a.noise": 0.1, "d.noise": 0.005}).max() < 3.5
    assert fit.noise["sd"][0].sel(sensor="d").median() == pytest.approx(0.005, rel=0.15)
    assert len(fit.plot_noise(record=1).axes) == 4


def test_units_do_not_matter():
    a, b = (bd.infer(*rig(stated=False, unit=u), bd.AdaptiveVB()) for u in (1.0, 1e-9))
    np.testing.assert_allclose(a.parameters[:2], b.parameters[:2], rtol=1e-5)
    np.testing.assert_allclose(a.noise["sd"], 1e9 * b.noise["sd"], rtol=1e-4)


def test_readings_without_noise_give_the_truth():
    model, record = rig(1500, stated=False)
    fit = bd.infer(model, bd.simulate(model, record, TRUTH), bd.AdaptiveVB())
    np.testing.assert_allclose(fit.parameters["mean"][:2], list(TRUTH.values()), rtol=1e-3)


@pytest.mark.parametrize(
    "option",
    [
        {"variant": "map"},
        {"variant": "non-adaptive"},
        {"forgetting": 0.9},
        {"mean_forgetting": 0.8},
        {"passes": 2},
        {"passes": None},
        {"drift": {"k": 0.05}},
    ],
)
def test_every_option_changes_the_result(option):
    base = bd.AdaptiveVB(passes=1)
    a, b = (bd.infer(*rig(300), method).parameters for method in (base, replace(base, **option)))
    assert not np.allclose(a, b, rtol=1e-4, atol=0)


def test_the_noise_reaches_arviz_a_file_and_a_pickle(tmp_path):
    fit = bd.infer(*rig(300), bd.AdaptiveVB(passes=1))
    np.testing.assert_array_equal(fit.to_arviz()["noise"]["sd"], fit.noise["sd"])
    fit.save(tmp_path / "fit.nc")
    for copy in (bd.load(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        assert copy.noise.equals(fit.noise) and copy.method == fit.method


def test_a_stream_matches_one_pass_however_it_is_cut():
    problem, method = make_problem(*rig(300), "rest"), bd.AdaptiveVB(passes=1, drift={"k": 0.01})
    whole, (track,) = method.run(problem, SILENT), problem.data.tracks
    first, second = method.online(problem), method.online(problem)
    for start, stop in [(0, 1), (1, 2), (2, 170)]:
        first.advance(track.rows(start, stop))
    second.restore(first.checkpoint())
    second.advance(track.rows(170, 300))
    fit = second.fit(
        problem.with_data(records=(problem.data.records[0].isel(time=slice(170, 300)),))
    )
    np.testing.assert_allclose(fit.parameters, whole.parameters, rtol=1e-6)
    np.testing.assert_allclose(fit.noise["sd"], whole.noise["sd"][170:], rtol=1e-4)
    with pytest.raises(bd.MethodError, match="each sample once"):
        bd.AdaptiveVB(passes=2).online(problem)


def test_a_divergence_carries_the_fit_before_it():
    linear, record = rig(300)
    graph = bd.shear_frame(1, 1.0, "k", "c")
    graph.add_edge("ground", "f1", element=bd.CubicSpring(1.0))
    model = bd.Model(graph, {"u": bd.Force("f1", hold="zero")}, linear.sensors, PRIORS)
    record = bd.simulate(model, record, TRUTH, noise=True, seed=0)
    record["u"][199] = 1e40
    with pytest.raises(bd.DivergenceError, match="time step 199") as caught:
        bd.infer(model, record, bd.AdaptiveVB(), initial="rest")
    partial = caught.value.partial
    assert partial.noise.sizes["time"] == 199 and sds_off(partial, TRUTH).max() < 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "vb"}, "no variant"),
        ({"forgetting": 0}, "above 0"),
        ({"mean_forgetting": 1.1}, "at most 1"),
        ({"forgetting": 0.5}, "too few samples"),
        ({"tolerance": -1}, "tolerance"),
        ({"drift": {"kk": 1.0}}, "Did you mean 'k'"),
        ({"variant": "non-adaptive"}, "State it"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(bd.MethodError, match=message):
        bd.infer(*rig(100, stated=False), bd.AdaptiveVB(**options))


def test_unknown_load_scales_and_exact_sensors_are_refused():
    record = rig(100)[1]
    loaded = oscillator(PRIORS, load=bd.Force("f1", unknown=bd.WhiteNoise()))
    for model in (loaded, oscillator(PRIORS, noise=0)):
        with pytest.raises(bd.MethodError, match=r"bd\.UKF"):
            bd.infer(model, record, bd.AdaptiveVB())
