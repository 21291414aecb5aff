"""The particle filters against answers that are known exactly."""

import numpy as np
import pytest
from cases import codes, oscillator, shaking, with_gaps
from scipy import special, stats

import bayesdyn as bd
from bayesdyn.dynamics.discretization import discretize
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.sequential.particles.cloud import Discretizer
from bayesdyn.sequential.particles.gaussian_mixture import GaussianMixture, refit, split

FILTERS = [bd.ParticleFilter, bd.MutationPF, bd.SigmaPointPF, bd.MixturePF, bd.RaoBlackwellPF]
SAMPLING = FILTERS[:3]
SENSORS = {"a": bd.Acceleration("f1", noise=0.3), "d": bd.Displacement("f1", noise=0.05)}


def linear_case(process, time=None, parameters=None):
    """An oscillator under a measured and an unknown force, with gaps in each channel."""
    time = 0.05 * np.arange(40) if time is None else time
    inputs = {"u": bd.Force("f1"), "w": bd.Force("f1", unknown=process)}
    model = oscillator(parameters or {"k": 9.0, "c": 0.5}, sensors=SENSORS).replace(inputs=inputs)
    record = bd.simulate(model, bd.record(time=time, u=np.sin(2 * time)), noise=True, seed=1)
    return model, with_gaps(record, SENSORS)


def distances(fit, exact):
    """The RMS errors of the means, in sd, and of the sds, and the error of the evidence."""
    known = exact.states.sd.where(exact.states.sd > 0)
    parts = ((fit.states.mean - exact.states.mean) / known, fit.states.sd / known - 1)
    errors = [float(np.sqrt((part.to_dataarray() ** 2).mean())) for part in parts]
    return np.array([*errors, abs(fit.log_evidence - exact.log_evidence)])


@pytest.mark.parametrize("process", [bd.WhiteNoise(0.02), bd.Matern(1.0, 0.3)], ids=str)
@pytest.mark.parametrize("method", SAMPLING)
def test_converges_to_the_kalman_filter(method, process):
    case = linear_case(process)
    exact = bd.infer(*case, bd.KF(smooth=False), "rest")
    few = np.mean([distances(bd.infer(*case, method(200, s), "rest"), exact) for s in range(4)], 0)
    many = 80_000 if method is bd.ParticleFilter else 20_000
    fit = bd.infer(*case, method(many, 0), "rest")
    assert np.all(distances(fit, exact) < np.minimum([0.03, 0.02, 0.1], few / 3))
    assert not fit.checks


@pytest.mark.parametrize("method", [bd.MixturePF, bd.RaoBlackwellPF])
def test_gaussian_particles_are_the_kalman_filter(method):
    case = linear_case(bd.RandomWalk(1.0))
    assert distances(bd.infer(*case, method(seed=0)), bd.infer(*case, bd.KF(False))).max() < 1e-8


@pytest.mark.parametrize("method", FILTERS)
def test_uneven_steps_several_records_and_an_unknown_start(method):
    time = np.cumsum(np.random.default_rng(0).uniform(0.02, 0.08, 24))
    model, record = linear_case(bd.WhiteNoise(0.05), time)
    records = [record.isel(time=slice(12)), record.isel(time=slice(12, None))]
    exact = bd.infer(model, records, bd.KF(smooth=False), ["rest", "unknown"])
    fit = bd.infer(model, records, method(20_000, 0), ["rest", "unknown"])
    assert np.all(distances(fit, exact) < [0.06, 0.04, 0.15])


@pytest.mark.parametrize("process", [bd.WhiteNoise(), bd.Matern(order=2.5)], ids=str)
def test_each_particle_has_the_exact_discrete_form(process):
    model, record = linear_case(bd.WhiteNoise(1.0), 0.3 * np.arange(20))
    inputs = {"u": bd.Force("f1"), "w": bd.Force("f1", unknown=process)}
    problem = make_problem(
        model.replace(inputs=inputs, parameters={"k": bd.LogNormal(90, 1), "c": 1}), record
    )
    p = problem.unknowns.values(
        0.5 * np.random.default_rng(0).standard_normal((len(problem.unknowns), 3))
    )
    transitions = Discretizer(problem.system, True).transitions(p, np.zeros(()), 0.3, 0.3)
    for q, root, flow in zip(p.T, transitions.roots, transitions.flow, strict=True):
        exact = discretize(problem.system, problem.data.tracks[0], q).matrices
        sds = np.sqrt(np.diag(exact.process_noise[0]))
        assert np.abs((root.T @ root - exact.process_noise[0]) / np.outer(sds, sds)).max() < 1e-9
        assert np.allclose(flow, np.hstack([exact.transition[0], exact.forcing[0]]), 1e-8, 1e-10)


@pytest.mark.parametrize("method", FILTERS)
def test_a_parameter_matches_quadrature(method):
    model, record = linear_case(bd.WhiteNoise(0.02), None, {"k": bd.LogNormal(9, 0.4), "c": 0.5})
    problem, grid = make_problem(model, record, "rest"), np.linspace(-5, 5, 201)
    logs = [problem.likelihood.value(z[None]) + stats.norm.logpdf(z) for z in grid]
    weights, k = special.softmax(logs), problem.unknowns.values(grid[None])[0]
    sd = np.sqrt(weights @ (k - weights @ k) ** 2)
    fit = bd.infer(model, record, method(6000, 0), "rest")
    assert abs(fit.parameters.loc["k", "mean"] - weights @ k) < 0.2 * sd
    assert fit.parameters.loc["k", "sd"] == pytest.approx(sd, rel=0.15)
    assert fit.log_evidence == pytest.approx(special.logsumexp(logs, b=0.05), abs=0.25)
    assert fit.history.mean["k"][-1] == pytest.approx(fit.parameters.loc["k", "mean"], abs=0.1 * sd)


@pytest.mark.parametrize("method", FILTERS[1:])
def test_constant_parameters_and_unknown_noise_cover_laplace(method):
    priors = {"k": bd.LogNormal(7, 0.3), "c": bd.LogNormal(0.4, 0.5), "kc": bd.LogNormal(2, 0.5)}
    graph = bd.shear_frame(1, 1.0, "k", "c")
    graph.add_edge("ground", "f1", element=bd.CubicSpring("kc"))
    model = bd.Model(graph, {"u": bd.Force("f1")}, {"a": bd.Acceleration("f1", noise=0.1)}, priors)
    truth = {"k": 9, "c": 0.3, "kc": 3}
    record = bd.simulate(model, shaking(400, name="u"), truth, noise=True, seed=0)
    model = model.replace(sensors={"a": bd.Acceleration("f1")})
    exact, fit = bd.infer(model, record).parameters, bd.infer(model, record, method(seed=0))
    # Like one pass of the UKF, a Gaussian kernel loses some of what a nonlinear law has shown.
    assert exact["mean"].between(fit.parameters["lower"], fit.parameters["upper"]).all()
    assert (fit.parameters["sd"] / exact["sd"]).between(0.7, 2).all()


def grid_filter(readings, start, step_density, noise_density, grid):
    """Filter a scalar random walk by quadrature."""
    gaps, width = grid[:, None] - grid, grid[1] - grid[0]
    density, evidence, moments = start(grid), 0.0, []
    for k, reading in enumerate(readings):
        density = (step_density(gaps) @ density * width if k else density) * noise_density(
            reading - grid
        )
        evidence, density = (
            evidence + np.log(density.sum() * width),
            density / density.sum() / width,
        )
        mean = density @ grid * width
        moments.append((mean, np.sqrt(density @ (grid - mean) ** 2 * width)))
    return evidence, *np.transpose(moments)


def watched_load(outlier):
    """A nearly free mass, whose accelerometer reads only a wandering force."""
    load = bd.Force("f1", unknown=bd.RandomWalk(1.0))
    model = oscillator({"k": 1e-6, "c": 1e-6}, noise=0.3, load=load)
    rng = np.random.default_rng(0)
    readings = np.cumsum(0.2 * rng.standard_normal(25)) + 0.3 * rng.standard_normal(25)
    readings[12] += outlier
    record = bd.record(dt=0.04, a=readings)
    sd = np.sqrt(make_problem(model, record, "rest").data.initial_covariances[0][-1, -1])
    return model, record, (readings, stats.norm(0, sd).pdf)


def assert_matches_grid(fit, exact):
    evidence, mean, sd = exact
    assert fit.log_evidence == pytest.approx(evidence, abs=0.15)
    assert np.sqrt(np.mean(((fit.inputs.mean["u"] - mean) / sd) ** 2)) < 0.06
    assert np.sqrt(np.mean((fit.inputs.sd["u"] / sd - 1) ** 2)) < 0.08


GRID = np.linspace(-12, 12, 601)


@pytest.mark.parametrize("method", FILTERS)
def test_student_t_noise_matches_a_grid_filter(method):
    model, record, readings = watched_load(outlier=6.0)
    exact = grid_filter(*readings, stats.norm(0, 0.2).pdf, stats.t(4, 0, 0.3).pdf, GRID)
    fit = bd.infer(model, record, method(12_000, 0, student_t=4), "rest")
    if method is bd.MixturePF:  # Gaussians cannot hold the first posterior's long tails
        assert fit.log_evidence == pytest.approx(exact[0], abs=0.15)
        assert np.abs((fit.inputs.mean["u"] - exact[1]) / exact[2]).max() < 0.15
    else:
        assert_matches_grid(fit, exact)
    assert "outliers" not in codes(fit)


def test_mixture_noise_matches_a_grid_filter():
    model, record, readings = watched_load(outlier=3.0)
    sensor, process = [(0.8, -0.5, 0.6), (0.2, 2.0, 4.0)], [(0.7, 0.5), (0.3, 2.0)]
    exact = grid_filter(
        *readings,
        lambda x: sum(w * stats.norm.pdf(x, 0, 0.2 * s) for w, s in process),
        lambda x: sum(w * stats.norm.pdf(x, 0.3 * m, 0.3 * s) for w, m, s in sensor),
        GRID,
    )
    method = bd.MixturePF(6000, 0, sensor_mixture=sensor, process_mixture=process)
    assert_matches_grid(bd.infer(model, record, method, "rest"), exact)


def test_weighted_em_recovers_a_mixture_from_a_flat_sample():
    columns = np.random.default_rng(0).uniform(-4, 4, (2, 20_000))
    weights = sum(
        share * stats.multivariate_normal(mean, 0.2).pdf(columns.T)
        for share, mean in [(0.3, [-1.5, 1]), (0.7, [1, 0])]
    )
    weights /= weights.sum()
    found = GaussianMixture.of(
        columns, refit(columns, weights, split(columns, weights[None], 0), 10)
    )
    order = np.argsort(found.shares)
    assert np.allclose(found.shares[order], [0.3, 0.7], atol=0.03)
    assert np.allclose(found.means[order], [[-1.5, 1], [1, 0]], atol=0.06)
    assert np.allclose(found.covariances, 0.2 * np.eye(2), atol=0.03)


def test_arviz_keeps_both_signs_of_a_gain():
    """Noise-driven motion says how large a gain is, but nothing of its sign."""
    sensors = {"d": bd.Displacement("f1", noise=0.02, gain="g")}
    load = bd.Force("f1", unknown=bd.WhiteNoise(1.0))
    model = oscillator({"k": 9, "c": 1, "g": bd.Normal(0.01, 1)}, load=load, sensors=sensors)
    record = bd.simulate(model, bd.record(dt=0.1, x=np.zeros(60)), {"g": 1}, noise=True, seed=0)
    fit = bd.infer(model, record, bd.RaoBlackwellPF(2000, 0, threshold=0.0), "rest")
    gains = fit.to_arviz()["posterior"]["g"].values
    assert np.mean(gains > 0) == pytest.approx(0.5, abs=0.1)
    assert np.mean(np.abs(gains) < 0.5) < 0.01


@pytest.mark.parametrize("method", FILTERS[1:])
def test_an_unknown_load_scale_matches_the_kalman_filter(method):
    model, record = linear_case(bd.WhiteNoise(0.05))
    unknown = {"u": bd.Force("f1"), "w": bd.Force("f1", unknown=bd.WhiteNoise())}
    case = (model.replace(inputs=unknown), record)
    exact, fit = (bd.infer(*case, m, "rest") for m in (bd.KF(), method(2000, 0)))
    assert abs(fit.posterior.mean - exact.posterior.mean) < 0.5 * exact.posterior.covariance**0.5
    assert fit.posterior.covariance == pytest.approx(exact.posterior.covariance, rel=0.4)
    if method is not bd.MutationPF:  # a known limit, which its manual page measures
        assert fit.log_evidence == pytest.approx(exact.log_evidence, abs=0.7)
