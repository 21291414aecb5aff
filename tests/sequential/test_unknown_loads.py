import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking, with_gaps

import bayesdyn as bd
from bayesdyn.demo import TRUTH
from inference import ambient, teymouri


@pytest.mark.parametrize(
    "element", [None, bd.BoucWen("k", 2, 1, 2, 0.3)], ids=["linear", "hysteretic"]
)
def test_load_noise_and_scales_are_learnt_with_honest_bands(element):
    sensors = {"a": bd.Acceleration("f1"), "x": bd.Displacement("f1")}
    model = oscillator(
        {"k": 9, "c": 0.3}, element, load=bd.Force("f1", unknown=bd.Matern()), sensors=sensors
    )
    truth = {"a.noise": 0.1, "x.noise": 0.01, "u.sd": 1.0, "u.length": 0.4}
    record = bd.simulate(model, bd.record(time=np.arange(1200) * 0.02), truth, noise=True, seed=0)
    record = with_gaps(record, ["a"], 0.1).assign(x=record.x.where(np.arange(1200) % 4 == 0))
    for method in (bd.Laplace(), bd.UKF(passes=2) if element else bd.KF()):
        fit = bd.infer(model, record, method, "rest")
        assert sds_off(fit, truth).max() < 4
        errors = (fit.inputs.mean.u - record.u) / fit.inputs.sd.u
        assert 0.85 < errors.std() < 1.15
        assert fit.inputs.sd.u.mean() < 0.1
        assert not fit.checks


def test_no_estimator_sees_a_recorded_unknown_load():
    model = oscillator({"k": 9, "c": 0.3}, load=bd.Force("f1", unknown=bd.Matern(1.0, 0.5)))
    record = bd.simulate(model, shaking(name="u"), noise=True, seed=0)
    seen, hidden = (
        bd.infer(model, r, bd.KF()).inputs.mean for r in (record, record.drop_vars("u"))
    )
    assert seen.equals(hidden)


@pytest.mark.parametrize("method", [bd.UKF, bd.EKF])
def test_drift_follows_a_change_that_a_fixed_parameter_misses(method):
    sensors = {"x": bd.Displacement("f1", noise=0.05, bias="offset")}
    model = bd.Model(bd.shear_frame(1, 1, 4), {}, sensors, {"offset": bd.Normal(0, 2)})
    step = np.repeat([0.0, 1.0], 200)
    record = bd.record(dt=0.04, x=step + np.random.default_rng(0).normal(0, 0.05, 400))
    fit = bd.infer(model, record, method(smooth=False, drift={"offset": 0.1}), "rest")
    # The steady variance of a random walk seen through noise has a closed form.
    q, r = (0.1 * 2) ** 2 * 0.04, 0.05**2
    assert float(fit.history.sd.offset[-1]) ** 2 == pytest.approx(
        (np.sqrt(q * q + 4 * q * r) - q) / 2
    )
    assert np.abs(fit.history.mean.offset - step)[[190, 390]].max() < 0.15
    assert "residuals_not_white" in codes(bd.infer(model, record, method(), "rest"))


def test_the_smoother_keeps_a_constant_parameter_constant():
    model = oscillator({"k": 9, "c": 0.3, "b": bd.Normal(0, 1)}, load=bd.Force("f1", bias="b"))
    record = bd.simulate(model, shaking(name="u"), {"b": 0.6}, noise=True, seed=0)
    fit = bd.infer(model, record, bd.UKF(), "rest")
    np.testing.assert_allclose(record.u - fit.inputs.mean.u, fit.parameters.loc["b", "mean"], 1e-5)


def test_every_option_of_the_unscented_filter_changes_the_result(frame):
    options = [
        {},
        {"passes": 2},
        {"points": "cubature"},
        {"alpha": 0.1},
        {"beta": 1.0},
        {"alpha": 0.1, "kappa": 9},
    ]
    short = frame[1].isel(time=slice(300))
    assert len({bd.infer(frame[0], short, bd.UKF(**o)).log_evidence for o in options}) == len(
        options
    )


def test_a_single_pass_that_is_overconfident_says_so(frame):
    wide = {
        name: bd.LogNormal(prior.median, 3 * prior.sigma)
        for name, prior in frame[0].parameters.items()
    }
    model, record = frame[0].replace(parameters=wide), frame[1].isel(time=slice(400, None))
    fits = {"one": bd.infer(model, record, bd.EKF()), "best": bd.infer(model, record)}
    assert bd.compare(fits)["disagreement"].max() > 3
    assert "filter_not_converged" in codes(fits["one"])
    mended = bd.infer(model, record, bd.EKF(passes=4))
    assert bd.compare([mended, fits["best"]])["disagreement"].max() < 0.3


def test_em_finds_the_papers_frame_and_its_ground_motion():
    model, record, clean, truth = teymouri.case("ground", seconds=15, rate=100)
    assert bd.identifiability(model, record).weak == []
    fit = bd.infer(model, record, bd.EM())
    assert sds_off(fit, truth).max() < 4
    assert teymouri.rms_error(fit.inputs.mean.ag, clean.ag) < 0.05
    assert fit.extras["em"].attrs["stop_reason"] == "converged"
    assert "drift_from_accelerations" not in codes(fit)


def test_absolute_accelerations_cannot_give_the_first_storey():
    priors = {name: bd.LogNormal(9, 0.5) for name in ("k1", "k2", "k3")}
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.05) for i in (1, 2, 3)}
    inputs = {"ag": bd.GroundMotion(unknown=bd.RandomWalk())}
    model = bd.Model(bd.shear_frame(3, 1.0, "k{}", 0.3), inputs, sensors, priors)
    record = bd.simulate(model, shaking(1000), dict.fromkeys(priors, 12), noise=True, seed=0)
    assert bd.identifiability(model, record).weak == ["k1"]
    for method in (bd.UKF(), bd.Laplace(starts=1)):
        messages = {
            finding.code: finding.message for finding in bd.infer(model, record, method).checks
        }
        assert "determine 'k1':" in messages["unidentified_without_load_model"]


def test_only_the_ratios_to_a_mass_are_seen_under_ground_motion():
    priors = {"m": bd.LogNormal(1, 0.2), "k": bd.LogNormal(9, 0.2), "c": bd.LogNormal(0.3, 0.2)}
    model = oscillator(priors, load=bd.GroundMotion(), mass="m")
    record = bd.simulate(model, shaking(name="u"), noise=True, seed=0)
    found = bd.identifiability(model, record)
    assert found.weak == ["m", "k", "c"]
    assert found.tied == [pytest.approx(dict.fromkeys(priors, 3**-0.5), rel=1e-3)]
    assert "unidentified" in codes(bd.infer(model, record))
    forced = oscillator(priors, mass="m")
    assert bd.identifiability(forced, bd.simulate(forced, record, noise=True, seed=0)).weak == []


def test_ambient_vibration_gives_the_same_answer_by_em_and_in_batch():
    model, record, truth = ambient.case(seed=0, samples=1000, storeys=2)
    fits = [bd.infer(model, record, method) for method in (bd.EM(), bd.Laplace())]
    assert sds_off(fits[1], truth).max() < 4
    assert bd.compare(fits)["disagreement"].max() < 1
    assert not fits[1].checks


def test_exact_sensors_and_unknown_parameters(frame):
    model = frame[0].replace(
        sensors={f"a{i}": bd.Acceleration(f"f{i}", noise=0) for i in (1, 2, 3)}
    )
    fit = bd.infer(model, bd.simulate(model, frame[1], TRUTH), bd.UKF(passes=3))
    np.testing.assert_allclose(fit.parameters["mean"], list(TRUTH.values()), 1e-3)
