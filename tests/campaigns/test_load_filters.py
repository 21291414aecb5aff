"""InputUKF and ResidualKF."""

import dataclasses

import numba
import numpy as np
import pytest
from cases import codes, oscillator, sds_off, shaking, with_gaps
from scipy import signal

import bayesdyn as bd
from bayesdyn.sequential.inputs.integrals import centred_integrals, high_passed

TRUTH = {"k1": 40.0, "k2": 30.0, "c1": 0.6, "c2": 0.5}
METHODS = [bd.InputUKF(), bd.ResidualKF()]
both = pytest.mark.parametrize("method", METHODS, ids=["InputUKF", "ResidualKF"])


def two_storeys(length=1.0, mass=1.0, noise=0.03, fixed=False, load=None):
    """A chain with an unknown force on top, in units of `length` and `mass`."""
    priors = {
        n: mass * v if fixed else bd.LogNormal(1.25 * mass * v, 0.3) for n, v in TRUTH.items()
    }
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=noise and noise * length) for i in (1, 2)}
    inputs = {"u": bd.Force("f2", unknown=load or bd.WhiteNoise())}
    return bd.Model(bd.shear_frame(2, mass, "k{}", "c{}"), inputs, sensors, priors)


def ambient(seed=0, samples=1500, time=None, force=None):
    rng = np.random.default_rng(seed)
    force = 2 * rng.standard_normal(samples) if force is None else force
    loads = bd.record(dt=0.01, u=force) if time is None else bd.record(time=time, u=force)
    return bd.simulate(two_storeys(), loads, TRUTH, noise=True, seed=rng)


@pytest.fixture(scope="module")
def record():
    return ambient()


def load_error(fit, record):
    return float((fit.inputs.mean["u"] - record["u"]).std() / record["u"].std())


def test_integrals_of_a_sine_match_the_closed_forms():
    time, rate, corner = np.arange(6000) * 0.01, 5.0, 1.0
    wave, middle = np.sin(rate * time)[:, None], slice(2000, 4000)
    velocity, displacement = centred_integrals(time, wave + 0.3, corner)[middle].T
    np.testing.assert_allclose(velocity * rate, -np.cos(rate * time[middle]), atol=3e-3)
    np.testing.assert_allclose(displacement * rate**2, -wave[middle, 0], atol=3e-3)
    response = signal.freqs(*signal.butter(3, 4.0, "high", analog=True), [rate])[1][0]
    expected = np.imag(-response * np.exp(1j * rate * time[middle]))
    np.testing.assert_allclose(
        high_passed(wave, 0.01, 4.0, 2)[middle, 0] * rate**2, expected, atol=2e-3
    )


@both
def test_parameters_and_load_are_recovered(method, record):
    fit = bd.infer(two_storeys(), record, method)
    assert sds_off(fit, TRUTH).max() < 3.5
    np.testing.assert_allclose(fit.parameters["mean"][["k1", "k2"]], [40, 30], rtol=0.03)
    assert load_error(fit, record) < 0.1
    assert not fit.checks


@both
def test_the_load_satisfies_the_equation_of_motion(method, record):
    fit = bd.infer(two_storeys(fixed=True), record, method)
    x = fit.states.mean
    drift, rate = (x[f"f2.{what}"] - x[f"f1.{what}"] for what in ("displacement", "velocity"))
    expected = record["a2"] + TRUTH["k2"] * drift + TRUTH["c2"] * rate
    np.testing.assert_allclose(fit.inputs.mean["u"], expected, atol=1e-3)


@both
def test_a_pulse_lands_on_its_own_sample(method):
    record = ambient(force=100.0 * (np.arange(1200) == 300))
    load = bd.infer(two_storeys(), record, method).inputs.mean["u"].values
    assert load[300] == pytest.approx(100, rel=0.01)
    assert np.abs(np.delete(load, 300)).max() < 3


@both
def test_units_do_not_matter(method, record):
    plain = bd.infer(two_storeys(), record, method).parameters.loc[list(TRUTH)]
    scaled = bd.infer(two_storeys(1e3, 1e-6), record * 1e3, method).parameters.loc[list(TRUTH)]
    np.testing.assert_allclose(scaled * 1e6, plain, rtol=1e-4)


@both
def test_several_records_with_unknown_noise(method, record):
    fit = bd.infer(two_storeys(noise=None), [record, ambient(1, 900)], method)
    assert sds_off(fit, TRUTH | {"a1.noise": 0.03}).max() < 4
    assert fit.inputs.mean.sizes["record"] == 2


@both
def test_a_floor_may_lack_a_sensor(method):
    truth = {"k1": 50.0, "k2": 40.0, "k3": 30.0}
    model = bd.Model(
        bd.shear_frame(3, 1.0, "k{}", 0.6),
        {"u": bd.Force("f3", unknown=bd.WhiteNoise(0.04))},
        {f"a{i}": bd.Acceleration(f"f{i}", noise=0.02) for i in (2, 3)},
        {name: bd.LogNormal(0.8 * value, 0.3) for name, value in truth.items()},
    )
    record = bd.simulate(model, bd.record(time=np.arange(2000) * 0.01), truth, True, seed=0)
    fit = bd.infer(model, record, method)
    np.testing.assert_allclose(fit.parameters["mean"], list(truth.values()), rtol=0.05)
    assert sds_off(fit, truth).max() < 4


@both
def test_a_smooth_load_beside_a_measured_ground_motion(method):
    model = two_storeys(load=bd.Matern(1.0, 0.2))
    model = model.replace(inputs={**model.inputs, "ag": bd.GroundMotion()})
    record = bd.simulate(model, shaking(1500, 0.01, rms=0.5), TRUTH, noise=True, seed=0)
    fit = bd.infer(model, record, method)
    np.testing.assert_allclose(fit.parameters["mean"][["k1", "k2"]], [40, 30], rtol=0.04)
    assert sds_off(fit, TRUTH).max() < 4
    assert "noise_below_stated" not in codes(fit)


@both
def test_drift_follows_damage(method):
    from inference.impraimakis import THREE, Case, experiment

    after = THREE | {"k2": 5.5}
    model, record, _ = experiment(Case(None, THREE, (1, 2, 3), seconds=65, after=after), 0)
    path = bd.infer(model, record, dataclasses.replace(method, drift={"k2": 0.2})).history.mean[
        "k2"
    ]
    np.testing.assert_allclose(path.sel(time=[45, 64], method="nearest"), [11, 5.5], rtol=0.1)


def test_input_ukf_takes_gaps_and_uneven_steps():
    time = np.cumsum(np.random.default_rng(0).choice([0.008, 0.012], 1500))
    record = with_gaps(ambient(time=time), ["a1", "a2"], 0.05)
    assert sds_off(bd.infer(two_storeys(), record, bd.InputUKF()), TRUTH).max() < 4


def test_input_ukf_on_the_duffing_system():
    from inference.impraimakis import CASES, DUFFING, experiment

    model, record, _ = experiment(CASES["Duffing, sensors 1-2"], 0)
    fit = bd.infer(model, record, bd.InputUKF())
    np.testing.assert_allclose(fit.parameters["mean"][list(DUFFING)], list(DUFFING.values()), 0.08)


def test_a_single_pass_that_is_off_says_so():
    priors = {name: bd.LogNormal(0.3 * value, 0.7) for name, value in TRUTH.items()}
    record = ambient(force=100.0 * (np.arange(1200) == 300))
    fit = bd.infer(two_storeys().replace(parameters=priors), record, bd.InputUKF(passes=1, beta=2))
    assert sds_off(fit, TRUTH).max() > 4
    assert "filter_not_converged" in codes(fit)


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (bd.InputUKF, [{"passes": 1}, {"smooth": True}, {"cutoff": 0.4}, {"alpha": 0.1}]),
        (bd.ResidualKF, [{"regularization": 50}, {"caution": 0.2}, {"cutoff": 1}, {"seed": 1}]),
    ],
)
def test_every_option_changes_the_result(kind, options, record):
    model, short = two_storeys(), record.isel(time=slice(500))
    plain = bd.infer(model, short, kind()).inputs.sd["u"]
    for option in options:
        assert not np.allclose(bd.infer(model, short, kind(**option)).inputs.sd["u"], plain), option


def test_the_constant_regularization_takes_the_papers_step():
    """With exact states the kernel's step is Eq. 33, solved here directly."""
    from bayesdyn.kernels.linear.residual_filter import INCREMENT, _gauss_newton

    rng = np.random.default_rng(0)
    slopes, residual, weights = rng.normal(size=(3, 4)), rng.normal(size=3), rng.uniform(1, 2, 3)
    lanes, step = np.c_[np.zeros(3), INCREMENT * slopes], np.empty(4)
    norm = numba.njit(lambda *arguments: _gauss_newton(*arguments))(
        weights, residual, lanes, np.eye(4) / 0.05, np.empty((2, 4)), step
    )
    expected = np.linalg.solve(
        slopes.T * weights @ slopes + 0.05 * np.eye(4), slopes.T * weights @ residual
    )
    np.testing.assert_allclose(step, expected)
    assert norm == pytest.approx(np.sqrt(weights @ residual**2))


@both
def test_a_divergence_carries_the_fit_so_far(method, record):
    wild = record.copy(deep=True)
    wild["a1"][700] = 1e150
    with pytest.raises(bd.DivergenceError, match="time step 70") as caught:
        bd.infer(two_storeys(load=bd.WhiteNoise(0.04)), wild, method, initial="rest")
    assert np.isfinite(caught.value.partial.parameters.values).all()


@both
def test_a_fit_is_saved_and_loaded(method, record, tmp_path):
    fit = bd.infer(two_storeys(), record.isel(time=slice(300)), method)
    fit.save(tmp_path / "fit.nc")
    again = bd.load(tmp_path / "fit.nc")
    assert again.method == method
    np.testing.assert_array_equal(again.inputs.mean["u"], fit.inputs.mean["u"])


@both
def test_loads_that_cannot_be_read_are_refused(method, record):
    model = two_storeys()
    with pytest.raises(bd.MethodError, match=r"has none.*UKF"):
        bd.infer(model.replace(inputs={"u": bd.Force("f2")}), record, method)
    with pytest.raises(bd.MethodError, match=r"each loaded node.*EM"):
        bd.infer(model.replace(sensors={"a1": model.sensors["a1"]}), record, method)
    with pytest.raises(bd.MethodError, match="Nyquist"):
        bd.infer(model, record, dataclasses.replace(method, cutoff=60))
    with pytest.raises(bd.MethodError, match="cutoff"):
        dataclasses.replace(method, cutoff=-1)


def test_residual_kf_names_what_it_cannot_do(record):
    force = bd.Force("f1", unknown=bd.WhiteNoise())
    cubic = oscillator({"c": 0.1}, bd.BoucWen(9, 2, 1), load=force)
    refused = {
        "nonlinear": (cubic, record.rename(a1="a")),
        "gaps": (two_storeys(), with_gaps(record, ["a1"])),
        "even": (two_storeys(), record.drop_isel(time=5)),
    }
    for reason, (model, data) in refused.items():
        with pytest.raises(bd.MethodError, match=f"{reason}.*InputUKF"):
            bd.infer(model, data, bd.ResidualKF())


@pytest.fixture(scope="module")
def damage():
    """Impraimakis's damage case at 0.5 % noise, fitted with two seeds."""
    from inference.impraimakis import CASES, experiment

    case = dataclasses.replace(CASES["3 DOF, sensors 2-3, damage"], noise=0.005)
    model, record, _ = experiment(case, 0)
    methods = [dataclasses.replace(case.method, seed=seed) for seed in (0, 1)]
    return case.after, [bd.infer(model, record, method) for method in methods]


def test_the_mean_is_the_residual_filters_estimate_whatever_the_seed(damage):
    truth, (fit, other) = damage
    table, names = fit.parameters, list(truth)
    np.testing.assert_allclose(table["mean"], other.parameters["mean"], rtol=1e-9)
    assert not np.allclose(table["sd"], other.parameters["sd"])
    assert ((table["lower"] < table["mean"]) & (table["mean"] < table["upper"])).all()
    history, again = (f.history.mean[names].to_dataarray().values for f in (fit, other))
    np.testing.assert_allclose(history, again, rtol=1e-9)
    np.testing.assert_allclose(history[:, -1], table["mean"][names], rtol=1e-9)
    np.testing.assert_allclose(table["mean"][:3], [4.5, 5.5, 6.5], rtol=0.1)


def test_the_residual_filters_draws_agree_with_its_table(damage):
    truth, (fit, _) = damage
    draws = fit.to_arviz(draws=10_000)["posterior"]
    for name in truth:
        values = draws[name].values.ravel()
        found = [values.mean(), values.std(), *np.quantile(values, [0.025, 0.975])]
        np.testing.assert_allclose(found, fit.parameters.loc[name], rtol=0.03)


def test_damage_does_not_make_the_replicas_run_away(damage):
    truth, fits = damage
    for fit in fits:
        table = fit.parameters.loc[list(truth)]
        replicas = (table["upper"] / table["lower"]) ** (1 / fit.widening[list(truth)])
        assert (replicas < np.exp(2 * 1.96 * 0.5) / 2).all()
        assert sds_off(fit, truth).max() < 4


def test_the_loads_intensity_is_learnt_along_the_damage():
    from inference.impraimakis import CASES, DT, experiment

    case = CASES["3 DOF, sensors 2-3, damage"]
    fit = bd.infer(*experiment(case, 0)[:2], case.method)
    assert fit.parameters["mean"]["u.intensity"] == pytest.approx(case.ambient**2 * DT, rel=0.15)


def test_replicas_wider_than_the_prior_are_limited_and_reported(record):
    fit = bd.infer(two_storeys(), record, bd.ResidualKF(regularization=0.05), robust=False)
    assert np.diag(fit.posterior.covariance)[:4].max() == pytest.approx(1)
    assert any("prior's own width" in finding.message for finding in fit.checks)


@pytest.mark.parametrize("prior", [bd.Uniform(0.5, 3.0), bd.LogNormal(0.6, 1.5)])
def test_the_mean_does_not_depend_on_the_seed_under_a_wide_prior(prior, record):
    model = two_storeys()
    model = model.replace(parameters={**model.parameters, "c1": prior})
    fits = [bd.infer(model, record.isel(time=slice(80)), bd.ResidualKF(seed=s)) for s in (0, 1)]
    np.testing.assert_allclose(*(fit.parameters["mean"] for fit in fits), rtol=1e-8)


def test_an_estimate_that_cannot_be_the_mean_is_in_the_log(record):
    model = two_storeys()
    model = model.replace(parameters={**model.parameters, "c1": bd.LogNormal(1e-8, 4.0)})
    fit = bd.infer(model, record.isel(time=slice(200)), bd.ResidualKF())
    assert any("'c1' is too skewed" in line and "e-08" in line for line in fit.stats["log"])
    assert fit.parameters["lower"]["c1"] < 1e-8 < fit.parameters["upper"]["c1"]
