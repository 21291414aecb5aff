"""Parameters that differ between records."""

import warnings

import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking
from scipy import integrate, signal, stats

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.varying import VaryingProblem

PRIOR = bd.LogNormal(35, 0.3)
SLOPE, SPREAD = -0.004, 0.01


def model(prior=PRIOR):
    return oscillator({"k": prior, "c": bd.LogNormal(0.6, 0.4)}, noise=0.1)


def day(seed, loss=0.0, spread=SPREAD, c=0.5):
    rng = np.random.default_rng(seed)
    temperature = rng.uniform(-10, 30)
    k = 40 * (1 - loss) * np.exp(SLOPE * (temperature - 10) + spread * rng.standard_normal())
    loads = shaking(300, seed=seed, name="u")
    record = bd.simulate(model(), loads, {"k": k, "c": c}, noise=True, seed=seed + 1000)
    return record.assign_attrs(temperature=temperature, k=k)


VARYING = model(bd.Varying(PRIOR, on="temperature"))


@pytest.fixture(scope="module")
def days():
    return [day(seed) for seed in range(20)]


@pytest.fixture(scope="module")
def year(days):
    return bd.infer(VARYING, days)


def test_the_posterior_and_evidence_are_a_dense_gaussians_integrated_over_the_spread():
    """A sensor's bias is linear in the readings, so only the spread needs quadrature."""
    rng, x, count = np.random.default_rng(0), np.array([0.0, 1.0, 3.0, 4.0, 7.0]), 6
    readings = (0.3 + 0.1 * x + rng.normal(0, 0.2, 5))[:, None] + rng.normal(0, 0.5, (5, count))
    records = [
        bd.record(dt=0.1, u=np.zeros(count), a=row).assign_attrs(x=value)
        for row, value in zip(readings, x, strict=True)
    ]
    prior = bd.Varying(bd.Normal(0.0, 2.0), on="x", spread=bd.LogNormal(0.3, 0.8))
    sensors = {"a": bd.Acceleration("f1", noise=0.5, bias="b")}
    fit = bd.infer(
        oscillator({"k": 1, "c": 1, "b": prior}, sensors=sensors), records, initial="rest"
    )
    design = np.c_[np.full(5, 2.0), 2.0 * (x - x.mean()) / x.std()]
    spread_out = np.kron(np.eye(5), np.ones((count, 1)))

    def moments(z):
        own = design @ design.T + (0.3 * np.exp(0.8 * z)) ** 2 * np.eye(5)
        total = spread_out @ own @ spread_out.T + 0.25 * np.eye(5 * count)
        weight = stats.multivariate_normal(cov=total).pdf(readings.ravel()) * stats.norm.pdf(z)
        gain = own @ spread_out.T @ np.linalg.inv(total)
        mean, variance = gain @ readings.ravel(), np.diag(own - gain @ spread_out @ own)
        return weight * np.r_[1.0, z, z**2, mean, variance + mean**2]

    sums = integrate.quad_vec(moments, -7, 7, epsabs=0)[0]
    (z, square), mean, squares = np.split(sums[1:] / sums[0], [2, 7])
    own, at = (
        fit.parameters.loc[[f"b[{i}]" for i in range(5)]],
        fit.parameters.index.get_loc("b.spread"),
    )
    assert fit.log_evidence == pytest.approx(np.log(sums[0]), abs=0.01)
    np.testing.assert_allclose(own["mean"], mean, atol=2e-3)
    np.testing.assert_allclose(own["sd"], np.sqrt(squares - mean**2), rtol=0.01)
    assert fit.posterior.mean[at] == pytest.approx(z, abs=0.02)
    assert fit.posterior.covariance[at, at] == pytest.approx(square - z**2, rel=0.03)


def test_the_gradient_is_its_finite_differences(days):
    priors = {"k": bd.Varying(PRIOR, on="temperature"), "c": bd.Varying(bd.Uniform(0.1, 2.0))}
    problem = VaryingProblem.of(make_problem(oscillator(priors, noise=None), days[:3], "rest"))
    point = np.random.default_rng(0).normal(0, 0.3, len(problem.unknowns))
    density = problem.log_posterior_gradient
    rises = [density(point + s)[0] - density(point - s)[0] for s in 1e-6 * np.eye(len(point))]
    np.testing.assert_allclose(density(point)[1], np.array(rises) / 2e-6, rtol=1e-4, atol=1e-3)


def test_the_slope_the_spread_and_each_record_are_found(days, year):
    own = {f"k[{i}]": record.attrs["k"] for i, record in enumerate(days)}
    assert sds_off(year, {"k.temperature": SLOPE, "k.spread": SPREAD, "c": 0.5, **own}).max() < 3.5
    assert year.parameters.loc["k.spread", "lower"] > 0.004 and not year.checks


def test_nuts_agrees_with_laplace(days):
    fits = [bd.infer(VARYING, days[:8], m) for m in (bd.Laplace(), bd.NUTS(300, 200, 1, seed=0))]
    laplace, nuts = (fit.parameters for fit in fits)
    assert ((nuts["mean"] - laplace["mean"]).abs() / laplace["sd"]).max() < 0.4
    np.testing.assert_allclose(nuts["sd"], laplace["sd"], rtol=0.35)
    assert fits[1].stats["posterior_from"] == "sampler"


def test_records_that_do_not_differ_bound_the_spread_without_collapsing_it():
    fit = bd.infer(VARYING, [day(seed, spread=0.0) for seed in range(12)])
    spread = fit.parameters.loc["k.spread"]
    assert 1e-6 < spread["lower"] < spread["upper"] < 0.003


def test_it_is_an_ordinary_fit(days, year, tmp_path):
    data = year.to_arviz(predictive=True, log_likelihood=True, draws=20)
    assert data["posterior"]["k.record"].sizes["record"] == 20
    assert year.states.mean.sizes["record"] == 20 and len(year.plot_varying().axes) == 1
    year.plot_fit(3), year.plot_history(3), year.plot_parameters(), year.report(tmp_path / "r.html")
    own = year.modes(record=3)["frequency"].sel(statistic="mean").item()
    assert own == pytest.approx(np.sqrt(days[3].attrs["k"]) / (2 * np.pi), rel=2e-3)
    cold = year.modes(record={"temperature": -10})["frequency"]
    assert cold.sel(statistic="lower") < np.sqrt(40 * np.exp(0.08)) / (2 * np.pi)
    assert cold.sel(statistic="lower") > year.modes()["frequency"].sel(statistic="mean")
    later = day(99)
    bands = year.predict(later, noise=True)
    assert (np.abs(later.a - bands.mean["a"]) < 3 * bands.sd["a"]).mean() > 0.95
    year.save(tmp_path / "year.nc")
    again = bd.load(tmp_path / "year.nc")
    assert again.model == VARYING and again.parameters.equals(year.parameters)
    assert again.modes(record=later).equals(year.modes(record=later))
    assert len(bd.compare({"varying": year, "shared": bd.infer(model(), days)})) >= 1


def test_damage_is_judged_at_the_later_records_temperature(year):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        healthy, damaged = (
            np.array(
                [
                    bd.damage_probability(year, bd.infer(model(), day(s, loss)), "k")
                    for s in range(100, 115)
                ]
            )
            for loss in (0.0, 0.05)
        )
    assert np.mean(healthy > 0.95) <= 0.2 and np.mean(damaged > 0.95) >= 0.9


def test_records_that_disagree_on_a_shared_parameter_are_reported():
    fit = bd.infer(VARYING, [day(seed, c=0.4 + 0.05 * seed) for seed in range(6)])
    assert "'c'" in next(f.message for f in fit.checks if f.code == "records_disagree")
    assert "few_records" in codes(bd.infer(VARYING, [day(seed) for seed in range(3)]))


def test_a_wrong_model_widens_each_record(days):
    errors = signal.lfilter([0.1], [1, -0.9], np.random.default_rng(0).standard_normal((8, 300)))
    wrong = [record.assign(a=record.a + row) for record, row in zip(days, errors, strict=False)]
    fits = [bd.infer(VARYING, wrong, robust=r) for r in (False, "auto")]
    assert (fits[0].widening == 1).all() and fits[1].widening["k[0]"] > 2
    own = {f"k[{i}]": record.attrs["k"] for i, record in enumerate(wrong)}
    trusting, widened = (np.sqrt(np.mean(sds_off(fit, own) ** 2)) for fit in fits)
    assert trusting > 4 and widened < 1.7  # the 99.7 % point for eight standard normal errors


def test_bad_input_says_what_to_do(days):
    bare, level = days[1].drop_attrs(), [r.assign_attrs(temperature=5) for r in days[:3]]
    for records, words in [
        (days[0], "list of records"),
        ([days[0], bare], "Record 1 has no 'temperature'.*assign_attrs"),
        (level, "5 in every record.*Add records"),
    ]:
        with pytest.raises(bd.RecordError, match=words):
            bd.infer(VARYING, records)
    for method in (bd.UKF(), bd.SMC(), bd.MultiStart(bd.Laplace(), 2)):
        with pytest.raises(bd.MethodError, match="cannot serve the Varying prior of 'k'"):
            bd.infer(VARYING, days[:2], method)
