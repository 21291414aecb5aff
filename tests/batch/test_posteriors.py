import numpy as np
import pytensor
import pytest
from cases import codes, oscillator, sds_off, shaking
from scipy import integrate, signal, stats

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.demo import TRUTH
from bayesdyn.diagnostics.sampling import sampler_findings
from bayesdyn.estimation.posterior import Sampled

pm = stacks.load("pymc")


@pytest.fixture(scope="module")
def damping_case():
    """One unknown, whose posterior and evidence come from quadrature over scipy's simulation."""
    model = oscillator(
        {"k": 9, "c": bd.LogNormal(0.4, 0.5)}, noise=1.0, load=bd.Force("f1", hold="linear")
    )
    record = bd.simulate(model, shaking(200, 0.05, name="u"), {"c": 0.3}, noise=True, seed=0)

    def log_likelihood(c):
        response = signal.lsim(([1, 0, 0], [1, c, 9]), record.u.values, record.time.values)[1]
        return stats.norm.logpdf(record.a, response).sum()

    grid = np.linspace(0.05, 0.9, 200)
    logs = np.array([log_likelihood(c) for c in grid]) + stats.lognorm.logpdf(grid, 0.5, scale=0.4)
    weights = np.exp(logs - logs.max())
    evidence = np.log(integrate.trapezoid(weights, grid)) + logs.max()
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    return model, record, log_likelihood, mean, sd, evidence


@pytest.mark.parametrize("method", [bd.Laplace(), bd.NUTS(seed=0), bd.UKF(passes=4)], ids=str)
def test_posterior_and_evidence_match_quadrature(damping_case, method):
    model, record, _, mean, sd, evidence = damping_case
    fit = bd.infer(model, record, method, "rest")
    assert fit.parameters.loc["c", "mean"] == pytest.approx(mean, abs=0.15 * sd)
    assert fit.parameters.loc["c", "sd"] == pytest.approx(sd, rel=0.1)
    assert fit.log_evidence is None or fit.log_evidence == pytest.approx(evidence, abs=0.1)
    assert not fit.checks


def test_nuts_repeats_with_its_seed(damping_case):
    fits = [bd.infer(*damping_case[:2], bd.NUTS(30, 30, seed=seed)) for seed in (1, 1, 2)]
    assert fits[0].parameters.equals(fits[1].parameters)
    assert not fits[0].parameters.equals(fits[2].parameters)
    assert "diverging" in fits[0].to_arviz().sample_stats
    assert "few_effective_draws" in codes(fits[0])


def test_sampler_findings_name_disagreement_and_divergences():
    draws = np.random.default_rng(0).standard_normal((2, 1000, 2))
    assert not sampler_findings(("a", "b"), Sampled(draws))
    draws[0, :, 1] += 1
    findings = {
        f.code: f.message
        for f in sampler_findings(("a", "b"), Sampled(draws, {"diverging": np.eye(2, 1000)}))
    }
    assert "'b'" in findings["poor_r_hat"]
    assert "'a'" not in findings["poor_r_hat"]
    assert findings["divergences"].startswith("2 ")


def test_to_pymc_samples_the_same_posterior(damping_case):
    model, record, _, mean, sd, _ = damping_case
    # The default backends are compiled in the next test; here that would take half a minute.
    with bd.to_pymc(model, record), pytensor.config.change_flags(mode="FAST_COMPILE"):
        trace = pm.sample(
            400,
            tune=200,
            chains=1,
            random_seed=0,
            progressbar=False,
            compute_convergence_checks=False,
        )
    assert float(trace.posterior["c"].mean()) == pytest.approx(mean, abs=0.3 * sd)
    assert float(trace.posterior["c"].std()) == pytest.approx(sd, rel=0.25)


@pytest.mark.parametrize("wrapped", [None, "mine", "likelihood"])
def test_likelihood_counts_once_inside_a_users_model(damping_case, wrapped):
    model, record, log_likelihood, *_ = damping_case
    with pm.Model() as own:
        term = bd.likelihood(model, record, {"c": pm.Laplace("c", 0.2, 0.5)}, initial="rest")
        if wrapped:
            pm.Potential(wrapped, term)

    def exact(c):
        return log_likelihood(c) + stats.laplace.logpdf(c, 0.2, 0.5)

    assert own.compile_logp()({"c": 0.35}) == pytest.approx(exact(0.35))
    slope = (exact(0.35 + 1e-6) - exact(0.35 - 1e-6)) / 2e-6
    assert own.compile_dlogp()({"c": 0.35})[0] == pytest.approx(slope, rel=1e-5)


def test_likelihood_frees_fixed_values_and_adds_what_is_left_out(damping_case):
    model = damping_case[0].replace(sensors={"a": bd.Acceleration("f1")})
    with pm.Model() as own:
        bd.likelihood(model, damping_case[1], {"k": pm.Gamma("k", 9, 1)}, initial="unknown")
    assert {v.name for v in own.free_RVs} == {"k", "c", "a.noise", "likelihood.initial"}


def test_both_families_find_the_frame_and_agree(frame_fits):
    for fit in frame_fits.values():
        assert sds_off(fit, TRUTH).max() < 4
        assert fit.initial == "rest"
        assert not fit.checks
    assert bd.compare(frame_fits)["disagreement"].max() < 0.2


@pytest.mark.parametrize("signs", [(1, 1, 1), (-1, -1, -1), (1, -1, 1), (-1, 1, -1)])
def test_the_mode_search_survives_stiffness_30_percent_off(signs):
    truth = {"k1": 900.0, "k2": 700.0, "k3": 500.0}
    priors = {
        n: bd.LogNormal(k * (1 + 0.3 * s), 0.3)
        for (n, k), s in zip(truth.items(), signs, strict=True)
    }
    graph = bd.shear_frame(3, 1.0, "k{}", 0.2)
    model = bd.Model(graph, {"u": bd.Force("f1")}, {"a": bd.Acceleration("f1", noise=0.1)}, priors)
    noise = bd.record(dt=0.01, u=np.random.default_rng(0).standard_normal(3000))
    fit = bd.infer(model, bd.simulate(model, noise, truth, noise=True, seed=1))
    assert sds_off(fit, truth).max() < 4


@pytest.mark.parametrize("method", [bd.UKF(passes=3), bd.Laplace()], ids=["UKF", "Laplace"])
def test_a_moving_start_and_unstated_noise(frame, method):
    model, record = frame
    levels = {f"{name}.noise": sensor.noise for name, sensor in model.sensors.items()}
    unstated = {name: bd.Acceleration(sensor.node) for name, sensor in model.sensors.items()}
    fit = bd.infer(model.replace(sensors=unstated), record.isel(time=slice(400, None)), method)
    assert fit.initial == "unknown"
    assert sds_off(fit, TRUTH | levels).max() < 4
    assert not fit.checks


@pytest.mark.parametrize(
    ("method", "load"),
    [
        (bd.UKF(), None),
        (bd.Laplace(), None),
        (bd.Laplace(), bd.Matern()),
        (bd.EM(), bd.RandomWalk()),
    ],
    ids=["UKF", "Laplace", "Laplace with a load", "EM"],
)
def test_the_posterior_is_the_same_in_mm_and_kn(method, load):
    def model_in(length, force, unknown):
        stiffness = force / length
        priors = {"k": bd.LogNormal(8 * stiffness, 0.2), "c": bd.LogNormal(0.4 * stiffness, 0.3)}
        sensors = {
            "x": bd.Displacement("f1"),
            "a": bd.Acceleration("f1"),
            "f": bd.ElementForce("storey1"),
        }
        element = bd.BoucWen("k", 2 / length**2, 1 / length**2, 2, 0.3)
        return oscillator(
            priors, element, load=bd.Force("f1", unknown=unknown), sensors=sensors, mass=stiffness
        )

    truth = {"k": 9, "c": 0.3, "x.noise": 0.01, "a.noise": 0.1, "f.noise": 0.05}
    record = bd.simulate(model_in(1, 1, None), shaking(name="u"), truth, noise=True, seed=0).isel(
        time=slice(100, 500)
    )
    scaled = record.assign(x=1e3 * record.x, a=1e3 * record.a, f=1e-3 * record.f, u=1e-3 * record.u)
    metres = bd.infer(model_in(1, 1, load), record, method).parameters
    millimetres = bd.infer(model_in(1e3, 1e-3, load), scaled, method).parameters
    for name, factor in {"k": 1e-6, "c": 1e-6, "x.noise": 1e3, "f.noise": 1e-3}.items():
        gaps = (millimetres.loc[name] / factor - metres.loc[name]) / metres.loc[name, "sd"]
        assert gaps.abs().max() < 0.02


def test_substeps_are_checked_again_at_the_fit():
    model = oscillator({"k": bd.LogNormal(20, 1.5), "c": 0.5}, bd.CubicSpring("k"), noise=1e-3)
    record = bd.simulate(model, shaking(150, 0.08, name="u", rms=1), {"k": 30}, noise=True, seed=0)
    for method in (bd.Laplace(), bd.UKF(passes=3)):
        fit = bd.infer(model, record, method)
        assert fit.problem.substeps > 2
        assert sds_off(fit, {"k": 30}).max() < 4
