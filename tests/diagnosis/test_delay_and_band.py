"""Late sensors and fits to a band, against closed forms and dense Gaussians."""

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking, with_gaps
from scipy import fft, linalg, signal, stats

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem, with_band

PRIORS = {"k": bd.LogNormal(35, 0.3), "c": bd.LogNormal(0.6, 0.4)}
TRUTH = {"k": 40.0, "c": 0.5}
LATE = PRIORS | {"late": bd.Normal(0, 0.03)}


def late(parameters, delay="late", law=None, noise=0.05):
    return oscillator(
        parameters, law, sensors={"a": bd.Acceleration("f1", noise=noise, delay=delay)}
    )


def sampled_late(steps, law=None):
    """Simulate at ten times the rate, and take the sensor `steps` fine samples from the force."""
    coarse = shaking(620, name="u")
    fine = bd.record(dt=0.002, u=signal.resample(coarse.u.values, 6200))
    fine = bd.simulate(oscillator(TRUTH, law), fine)
    a = np.r_[np.zeros(100), fine.a.values][100 - steps :][:6000:10]
    return bd.record(dt=0.02, u=fine.u.values[:6000:10], a=a)


def noisy(record, sd=0.05, seed=0):
    return record.assign(a=record.a + np.random.default_rng(seed).normal(0, sd, len(record.a)))


@pytest.mark.parametrize("steps", [3, 27, -14])
def test_simulate_and_predict_are_late_by_any_fraction_of_a_sample(steps):
    record, model = sampled_late(steps), late(TRUTH, 0.002 * steps)
    for found in (bd.simulate(model, record).a, bd.infer(model, record).predict(record).mean["a"]):
        np.testing.assert_allclose(found[5:-5], record.a[5:-5], atol=2e-3 * float(record.a.std()))


@pytest.mark.parametrize("law", [None, bd.BoucWen("k", 1.0, 0.5, alpha=0.5)], ids=bool)
@pytest.mark.parametrize("steps", [3, 27, -14])
def test_a_delay_is_estimated(steps, law):
    fit = bd.infer(late(LATE, law=law), with_gaps(noisy(sampled_late(steps, law)), ["a"]))
    assert sds_off(fit, TRUTH | {"late": 0.002 * steps}).max() < 3.5 and not fit.checks
    assert fit.parameters["sd"]["late"] < 3e-4


@pytest.mark.parametrize("method", [bd.NUTS(100, 100, 1, seed=0), bd.SMC(100, 1, seed=0)], ids=repr)
def test_the_samplers_estimate_it_too(method):
    record = noisy(sampled_late(13)).isel(time=slice(200))
    fit, expected = (bd.infer(late(LATE), record, m, "rest") for m in (method, bd.Laplace()))
    assert sds_off(fit, expected.parameters["mean"].to_dict()).max() < 0.6
    np.testing.assert_allclose(fit.parameters["sd"], expected.parameters["sd"], rtol=0.35)


@pytest.mark.parametrize("method", [bd.UKF(passes=3), bd.EM(), bd.AdaptiveVB()], ids=repr)
def test_a_filter_takes_a_known_delay_and_refuses_an_unknown_one(method, tmp_path):
    record = noisy(sampled_late(27))
    fit = bd.infer(late(PRIORS, 0.054), record, method)
    assert sds_off(fit, TRUTH).max() < 3.5 and "residuals_not_white" not in codes(fit)
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert float((again.sense(fit.model.sensors).mean["a"] - record.a).std()) < 0.06
    with pytest.raises(bd.MethodError, match=r"cannot estimate the delay of 'a'.*Laplace"):
        bd.infer(late(LATE), record, method)


def ambient(parameters, **options):
    sensors = {
        "x1": bd.Displacement("f1", noise=2e-4),
        "x2": bd.Displacement("f2", noise=2e-4, **options),
    }
    load = {"w": bd.Force("f2", unknown=bd.WhiteNoise(0.01))}
    return bd.Model(bd.shear_frame(2, 1.0, "k", "c"), load, sensors, parameters)


def ambient_record(samples=3000, seed=0, **options):
    clock = bd.record(time=0.02 * np.arange(samples + 500))
    return bd.simulate(ambient(TRUTH, **options), clock, noise=True, seed=seed).isel(
        time=slice(500, None)
    )


@pytest.mark.parametrize("band", [None, (0.3, 8)])
def test_a_delay_between_sensors_is_estimated_under_an_unknown_load(band):
    fit = bd.infer(ambient(LATE, delay="late"), ambient_record(delay=0.034), band=band)
    assert sds_off(fit, TRUTH | {"late": 0.034}).max() < 3.5 and fit.parameters["sd"]["late"] < 2e-3


def test_a_delay_at_one_frequency_cannot_be_told_from_the_stiffness():
    time = 0.02 * np.arange(3000)
    record = bd.simulate(oscillator(TRUTH), bd.record(time=time, u=np.sin(6.3 * time)))
    fit = bd.infer(late(LATE | {"c": 0.5}), noisy(record).isel(time=slice(2500, None)))
    assert any("delay 'late' cannot be told from 'k'" in f.message for f in fit.checks)


def test_a_users_own_field_named_delay_is_not_applied_twice():
    class Lagging(bd.Sensor):
        delay: float

        def read(self, response):
            return response.motion("f1", 0, "ground") - self.delay * response.motion(
                "f1", 1, "ground"
            )

    sensors = {"own": Lagging(delay=0.01), "x": bd.Displacement("f1"), "v": bd.Velocity("f1")}
    run = bd.simulate(oscillator(TRUTH, sensors=sensors), shaking(name="u"))
    np.testing.assert_allclose(run["own"], run.x - 0.01 * run.v, atol=1e-12)


def test_a_bands_likelihood_is_that_of_the_projected_readings():
    record, model = noisy(sampled_late(0)), oscillator(TRUTH, noise=0.07)
    rows = fft.dct(np.eye(600), axis=0, norm="ortho")[12:73]  # 0.5 to 3 Hz
    rows = linalg.null_space((rows @ np.vander(record.time, 3)[:, :2]).T).T @ rows  # less a trend
    residuals = rows @ (record.a - bd.simulate(model, record).a).values
    fit = bd.infer(model, record, initial="rest", band=(0.49, 3.01))
    assert fit.log_evidence == pytest.approx(stats.norm.logpdf(residuals, scale=0.07).sum())


def test_the_whittle_likelihood_of_the_whole_band_agrees_with_the_kalman_filter():
    """With quieter sensors, leakage costs it some of the filter's precision."""
    sensors = {f"x{i}": bd.Displacement(f"f{i}", noise=5e-3) for i in (1, 2)}
    model = ambient(PRIORS).replace(sensors=sensors)
    record = bd.simulate(model, bd.record(time=0.05 * np.arange(6000)), TRUTH, True, 0)
    whole, exact = (bd.infer(model, record, band=b).parameters for b in ((0, 10), None))
    assert ((whole["mean"] - exact["mean"]).abs() / exact["sd"]).max() < 1
    np.testing.assert_allclose(whole["sd"], exact["sd"], rtol=0.15)


def test_a_bands_intervals_hold_under_an_unknown_load():
    fits = [bd.infer(ambient(PRIORS), ambient_record(seed=s), band=(0.3, 2.5)) for s in range(10)]
    assert 0.55 < np.sqrt(np.mean([sds_off(fit, TRUTH) ** 2 for fit in fits])) < 1.45


@pytest.mark.parametrize("kind", ["delay", "band", "whittle"])
def test_gradients_are_their_finite_differences(kind):
    given = (
        (late(LATE), noisy(sampled_late(7)))
        if kind != "whittle"
        else (ambient(PRIORS), ambient_record(500))
    )
    problem = make_problem(*given, "unknown")
    likelihood = (problem if kind == "delay" else with_band(problem, (0.4, 5))).likelihood
    point = np.random.default_rng(0).normal(0, 0.2, likelihood.size)
    rises = [
        likelihood.log_posterior(point + s) - likelihood.log_posterior(point - s)
        for s in 3e-6 * np.eye(len(point))
    ]
    np.testing.assert_allclose(
        likelihood.log_posterior_gradient(point)[1], np.array(rises) / 6e-6, rtol=1e-3, atol=0.01
    )


def test_drift_below_and_a_mode_above_do_not_steer_a_fit_to_the_band(tmp_path):
    model, gaps, widened = oscillator(PRIORS, noise=None), [], 0
    for seed in range(15):
        record = noisy(
            bd.simulate(model, shaking(1000, seed=seed, name="u"), TRUTH), seed=seed + 99
        )
        clean = bd.infer(model, record, initial="rest")
        record["a"] = (
            record.a
            + 0.05 * record.time
            + 2 * np.sin(70 * record.time) * np.sin(np.pi * record.time / 20)
        )
        fit = bd.infer(model, record, initial="rest", band=(0.5, 4))
        gaps.append(sds_off(fit, TRUTH | {"a.noise": 0.05}))
        widened += bool(fit.checks)
    assert 0.6 < np.sqrt(np.mean(np.square(gaps))) < 1.35 and widened <= 1
    # Only a seventh of the samples count, which shows in the noise level's sd.
    ratio = fit.parameters["sd"]["a.noise"] / clean.parameters["sd"]["a.noise"]
    assert ratio == pytest.approx(np.sqrt(25 / 3.5), rel=0.2)
    assert bd.compare([fit, bd.infer(late(LATE), record)]).summary["probability"].isna().all()
    fit.save(tmp_path / "fit.nc"), fit.report(tmp_path / "fit.html")
    assert bd.load(tmp_path / "fit.nc").problem.data.band == (0.5, 4)
    assert "0.5 to 4 Hz" in (tmp_path / "fit.html").read_text()


def test_a_band_that_misfits_is_widened_to_its_scatter():
    model, gaps = oscillator(PRIORS, noise=None), []
    for seed in range(15):
        record = bd.simulate(model, shaking(1500, seed=seed, name="u"), TRUTH)
        white = np.random.default_rng(seed + 99).standard_normal(1500)
        record["a"] = record.a + signal.lfilter([0.1], [1, -0.9], white)
        gaps.append(sds_off(bd.infer(model, record, initial="rest", band=(0.3, 10)), TRUTH))
    assert 0.55 < np.sqrt(np.mean(np.square(gaps))) < 1.35


@pytest.mark.parametrize(
    ("band", "words"),
    [
        ((1, 30), "Nyquist frequency of 25 Hz"),
        ((12, 20), "holds no signal.*near 1"),
        ((1, 1.1), "too narrow"),
        ((3, 1), "low < high"),
        (5, r"\(low, high\)"),
    ],
)
def test_a_bad_band_says_what_to_change(band, words):
    with pytest.raises(bd.BayesdynError, match=words):
        bd.infer(oscillator(PRIORS), noisy(sampled_late(0)), band=band)


def test_what_cannot_serve_a_band_or_a_delay_refuses_by_name():
    record = noisy(sampled_late(0))
    with pytest.raises(bd.MethodError, match=r"UKF .* cannot serve band="):
        bd.infer(oscillator(PRIORS), record, bd.UKF(), band=(0.5, 4))
    with pytest.raises(bd.MethodError, match="stream cannot serve the delay of 'a'"):
        bd.stream(late(PRIORS, 0.01), bd.UKF(), 0.02)
