"""Intervals and bands when the model is wrong."""

from itertools import pairwise, permutations

import numpy as np
import pytest
from cases import codes, oscillator, shaking, with_gaps
from scipy import signal

import bayesdyn as bd
from bayesdyn.estimation.jackknife import TIME_BLOCKS, jackknife_covariances

PRIORS = {"k": bd.LogNormal(35, 0.3), "c": bd.LogNormal(0.6, 0.4)}
TRUTH = {"k": 40.0, "c": 0.5}
MODEL = oscillator(PRIORS, noise=None)


def coloured(seed=0, samples=1200, pole=0.9, time=None):
    """A record whose noise lies where the response does, which the model takes for white."""
    loads = shaking(samples, seed=seed, name="u")
    loads = loads if time is None else loads.assign_coords(time=time)
    record = bd.simulate(MODEL, loads, TRUTH)
    white = np.random.default_rng([seed, 1]).standard_normal(samples + 100)
    errors = signal.lfilter([0.2 * np.sqrt(1 - pole**2)], [1, -pole], white)[100:]
    return record.assign(a=record.a + errors)


def gaps(fits):
    """Return each estimate's error in sd, (fits, parameters)."""
    tables = [fit.parameters.loc[list(TRUTH)] for fit in fits]
    return np.array([(table["mean"] - list(TRUTH.values())) / table["sd"] for table in tables])


def test_the_jackknife_is_that_of_refitting_without_each_block():
    model, record = oscillator(PRIORS, noise=0.2), coloured()
    fit = bd.infer(model, record, initial="rest", robust=False)
    steps = []
    for rows in np.split(np.arange(1200), TIME_BLOCKS):
        left = record.assign(a=record.a.where(~np.isin(np.arange(1200), rows)))
        refit = bd.infer(model, left, initial="rest", robust=False)
        steps.append(refit.posterior.mean - fit.posterior.mean)
    by_time, expected = jackknife_covariances(fit.problem, fit.posterior.mean)[0], np.array(steps)
    np.testing.assert_allclose(np.diag(by_time), np.sum(expected**2, axis=0), rtol=0.1)


def test_a_bias_is_widened_by_the_power_near_zero_frequency():
    """One line alone fixes it, so leaving that out would say nothing."""
    sensors = {"a": bd.Acceleration("f1", bias="b")}
    model = oscillator(PRIORS | {"b": bd.Normal(0, 5)}, sensors=sensors)
    records = [coloured(seed) for seed in range(8)]
    sds = [bd.infer(model, r.assign(a=r.a + 3)).parameters["sd"]["b"] for r in records]
    assert np.mean(sds) == pytest.approx(0.2 * np.sqrt(1.9 / 0.1 / 1200), rel=0.3)


def test_widened_intervals_match_the_scatter_over_many_records():
    fits = [bd.infer(MODEL, coloured(seed), initial="rest") for seed in range(40)]
    widened = gaps(fits)
    trusting = widened * [fit.widening[list(TRUTH)] for fit in fits]
    assert np.sqrt(np.mean(trusting**2)) > 2
    assert 0.6 < np.sqrt(np.mean(widened**2)) < 1.25


@pytest.mark.parametrize(
    "method",
    [
        bd.Laplace(),
        bd.NUTS(200, 100, 1, seed=0),
        bd.SMC(200, 1, seed=0),
        bd.UKF(),
        bd.EKF(passes=3),
        bd.UKF(smooth=False),
        bd.EM(),
        bd.AdaptiveVB(),
        bd.MutationPF(seed=0),
        bd.MultiStart(bd.UKF(), 2, executor=1),
    ],
    ids=lambda m: type(m).__name__,
)
def test_every_method_keeps_its_estimate_and_widens_alike(method):
    record = coloured()
    trusting, fit = (bd.infer(MODEL, record, method, robust=r) for r in (False, "auto"))
    np.testing.assert_allclose(fit.posterior.mean, trusting.posterior.mean, atol=1e-9)
    ratios = fit.parameters["sd"] / trusting.parameters["sd"]
    np.testing.assert_allclose(ratios, fit.widening, rtol=0.1)
    assert (trusting.widening == 1).all() and fit.log_evidence == trusting.log_evidence
    expected = bd.infer(MODEL, record).parameters["sd"][["k", "c"]]
    np.testing.assert_allclose(fit.parameters["sd"][["k", "c"]], expected, rtol=0.3)


def test_all_that_reads_a_fit_follows_the_widening(tmp_path):
    trusting, fit = (bd.infer(MODEL, coloured(), robust=r) for r in (False, "auto"))
    factor = fit.widening["k"]
    assert factor > 2
    draws = [np.std(f.to_arviz()["posterior"]["k"].values) for f in (fit, trusting)]
    modes = [f.modes()["frequency"].sel(statistic="sd").item() for f in (fit, trusting)]
    assert draws[0] / draws[1] == pytest.approx(factor, rel=0.1)
    assert modes[0] / modes[1] == pytest.approx(factor, rel=0.1)
    assert (fit.states.sd["f1.velocity"][100:] > 2 * trusting.states.sd["f1.velocity"][100:]).all()
    assert "widened" in str(fit) and "cures a bias" in str(fit) and "too narrow" in str(trusting)
    other = bd.infer(oscillator(PRIORS | {"c": 0.5}, noise=None), coloured())
    assert "correlated, which exaggerates" in repr(bd.compare({"c free": fit, "c known": other}))
    fit.report(tmp_path / "fit.html")
    assert "widened" in (tmp_path / "fit.html").read_text()
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert again.widening.equals(fit.widening) and again.parameters.equals(fit.parameters)
    assert again.checks == fit.checks and again.states.sd.equals(fit.states.sd)


def test_a_true_model_is_untouched_unless_asked():
    record = coloured(pole=0.0)
    trusting, fit, forced = (bd.infer(MODEL, record, robust=r) for r in (False, "auto", True))
    assert fit.parameters.equals(trusting.parameters) and not fit.checks
    assert fit.states.sd.equals(trusting.states.sd)
    assert 1 < forced.widening.max() < 1.6


UNEVEN = np.cumsum(np.random.default_rng(0).choice([0.01, 0.02, 0.03], 1200))
FORMS = {
    "gaps": lambda seed: with_gaps(coloured(seed), ["a"], 0.3),
    "uneven steps": lambda seed: coloured(seed, time=UNEVEN),
    "several records": lambda seed: [coloured(seed, 500), coloured(seed + 100, 700)],
    "in motion": lambda seed: coloured(seed, 1500).isel(time=slice(300, None)),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_form_of_record_is_widened_to_its_scatter(form):
    fits = [bd.infer(MODEL, FORMS[form](seed)) for seed in range(12)]
    assert min(fit.widening["k"] for fit in fits) > 1.5
    assert 0.5 < np.sqrt(np.mean(gaps(fits) ** 2)) < 1.4


def test_an_outside_simulator_is_widened_as_the_model_is():
    record = coloured()

    def respond(parameters, inputs):
        return {"a": bd.simulate(MODEL, inputs, {n: parameters[n] for n in TRUTH}).a.values}

    simulator = bd.Simulator(respond, ["a"], PRIORS, workers=1)
    fits = [bd.infer(model, record, initial="rest") for model in (simulator, MODEL)]
    np.testing.assert_allclose(fits[0].widening, fits[1].widening, rtol=0.05)
    assert fits[0].predict(record, noise=True).sd["a"].mean() > 0.15


def test_bands_hold_the_response_to_other_loads():
    real = oscillator(TRUTH, bd.BoucWen("k", 1.0, 0.5, n=1, alpha=0.8), noise=0.01)
    envelope = np.exp(-(((np.arange(1500) - 600) / 300) ** 2))
    records = [
        bd.simulate(real, shaking(1500, seed=s, name="u") * envelope, noise=True, seed=s)
        for s in range(5)
    ]
    held, strong = [0.0, 0.0], slice(400, 900)
    for index, robust in enumerate((False, "auto")):
        for first, second in permutations(records, 2):
            bands = bd.infer(MODEL, first, robust=robust).predict(second, noise=True)
            inside = np.abs(second.a - bands.mean["a"]) < 1.96 * bands.sd["a"]
            held[index] += inside[strong].mean() / 20
    assert held[0] < 0.8 and held[1] > 0.85


def test_a_band_follows_an_error_in_proportion_to_the_response():
    envelope = np.exp(-(((np.arange(3000) - 1200) / 500) ** 2))
    record = bd.simulate(MODEL, shaking(3000, name="u") * envelope, TRUTH)
    sds = np.hypot(0.01, 0.1 * np.abs(signal.hilbert(record.a.values)) / np.sqrt(2))
    errors = signal.lfilter([0.6], [1, -0.8], np.random.default_rng(1).standard_normal(3000))
    bands = bd.infer(MODEL, record.assign(a=record.a + sds * errors)).predict(record, noise=True)
    for rows in (slice(0, 200), slice(900, 1500)):
        assert bands.sd["a"][rows].mean() == pytest.approx(sds[rows].mean(), rel=0.3)


def test_a_filters_early_bands_are_not_widened_beyond_the_prior():
    fit = bd.infer(MODEL, coloured(), bd.UKF(smooth=False))
    assert fit.widening["k"] > 2 and fit.parameter_paths[0][1].max() < 1.01
    assert np.linalg.norm(fit.path.roots[0][:, :2, :2], axis=1).max() < 1.06


@pytest.mark.parametrize("method", [bd.UKF(), bd.AdaptiveVB(), bd.MutationPF(seed=0)], ids=repr)
def test_a_stream_is_widened_in_constant_memory_whatever_its_chunks(method, tmp_path):
    record, fits, sizes = coloured(samples=6000), [], []
    for chunk in (6000, 700):
        stream = bd.stream(MODEL, method, 0.02, opening=400, keep=500)
        for start in range(0, 6000, chunk):
            stream.update(record.isel(time=slice(start, start + chunk)))
            stream.save(tmp_path / "stream.nc")
            stream = bd.load(tmp_path / "stream.nc")
            sizes.append(len(stream._at.snapshots.rows))
        fits.append(stream.fit())
    assert max(sizes) <= 33
    np.testing.assert_allclose(fits[0].parameters, fits[1].parameters, rtol=1e-6)
    batch = bd.infer(MODEL, record).parameters["sd"][["k", "c"]]
    assert (fits[0].parameters["sd"][["k", "c"]] / batch).between(0.5, 2).all()
    trusting = bd.stream(MODEL, method, 0.02, opening=400, robust=False)
    trusting.update(record)
    assert (trusting.fit().widening == 1).all()


def test_a_short_record_and_a_bad_argument_say_what_to_do():
    fit = bd.infer(MODEL, coloured(samples=40), robust=True)
    assert "longer record" in next(f.message for f in fit.checks if f.code == "record_too_short")
    with pytest.raises(bd.MethodError, match="'auto', True or False"):
        bd.infer(MODEL, coloured(), robust="yes")


def test_damage_is_not_reported_between_healthy_records():
    records = [coloured(seed) for seed in range(20)]
    fits = [bd.infer(MODEL, record, initial="rest") for record in records]
    changes = [bd.damage_probability(*pair, "k") for pair in pairwise(fits)]
    assert np.mean(np.abs(np.array(changes) - 0.5) > 0.475) < 0.15
    with pytest.warns(UserWarning, match="cannot be trusted.*not white"):
        bd.damage_probability(fits[0], bd.infer(MODEL, records[1], robust=False), "k")


def test_damage_warns_of_an_error_over_half_the_signal():
    record = coloured()
    other = bd.simulate(MODEL, shaking(1200, seed=5, name="u"), {"k": 200.0, "c": 0.2})
    poor = bd.infer(MODEL, record.assign(a=record.a + other.a))
    assert "poor_fit" in codes(poor)
    with pytest.warns(UserWarning, match="later fit.*of the signal"):
        bd.damage_probability(bd.infer(MODEL, record), poor, "k")


def test_noise_and_unknown_loads_are_no_poor_fit():
    record = coloured()
    noisy = record.assign(a=record.a + 8 * np.random.default_rng(2).standard_normal(1200))
    slow = noisy.assign(a=noisy.a + 2.5 * np.sin(0.5 * noisy.time))
    assert codes(bd.infer(MODEL, slow)) == {"residuals_not_white"}
    pushes = signal.lfilter([1], [1, -0.3], np.random.default_rng(3).standard_normal(3000))
    heavy = {"k": 40.0, "c": 5.0}
    shaken = bd.simulate(oscillator(heavy), bd.record(dt=0.02, u=pushes), noise=True, seed=0)
    ambient = oscillator(heavy, load=bd.Force("f1", unknown=bd.WhiteNoise()))
    found = codes(bd.infer(ambient, shaken.drop_vars("u")))
    assert "residuals_not_white" in found and "poor_fit" not in found


def test_repeatability_tells_intervals_that_hold_from_those_that_do_not():
    record = coloured(samples=8000)
    held, narrow = (bd.repeatability(MODEL, record, robust=r, executor=1) for r in ("auto", False))
    assert held.pooled >= 0.85 and not held.checks and len(held.fits) == 8
    assert narrow.pooled < 0.75 and narrow.checks[0].code == "intervals_too_narrow"
    assert len(held.plot().axes) >= 2 and "8 parts" in repr(held)
    with pytest.raises(bd.RecordError, match="fewer parts"):
        bd.repeatability(MODEL, coloured(samples=100))
