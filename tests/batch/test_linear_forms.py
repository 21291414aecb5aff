"""The steady-state filter and the complex modes give what the Kalman recursion does."""

from dataclasses import replace

import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from bayesdyn.estimation import curvature
from bayesdyn.estimation.optimiser import informed, local_map, record_parts
from bayesdyn.estimation.scoring import RecordPart, scored
from bayesdyn.likelihoods.building import make_problem
from bayesdyn.likelihoods.kalman import KalmanLikelihood
from bayesdyn.likelihoods.linear import likelihood as forms
from bayesdyn.threads import cores_shared

SAMPLES = 3001
PRIORS = {"k1": 900.0, "k2": 700.0, "k3": 500.0, "c": 1.5, "m": 1.0}
GROUND = {"ag": bd.GroundMotion()}
WHITE = {f"w{i}": bd.Force(f"f{i}", unknown=bd.WhiteNoise("wind")) for i in (1, 2, 3)}
LOADS = {
    "white": WHITE,
    "Matern": {"gust": bd.Force("f3", unknown=bd.Matern(0.5, "length"))},
    "ground and white": GROUND | WHITE,
    "ground": GROUND,
    "two inputs": GROUND | {"push": bd.Force("f2", hold="zero")},
}


@pytest.fixture(autouse=True)
def at_any_size(monkeypatch):
    monkeypatch.setattr(forms, "WORTHWHILE", 0)


def case(loads, noise=None, samples=SAMPLES, skip=300, scale=1.0):
    inputs = LOADS[loads]
    medians = {name: value * scale for name, value in PRIORS.items()}
    medians |= {"wind": 0.002 * scale**2} if "w1" in inputs else {}
    medians |= {"length": 0.1} if "gust" in inputs else {}
    sensors = {"a1": bd.Acceleration("f1", noise=noise), "a3": bd.Acceleration("f3")}
    sensors["x2"] = bd.Displacement("f2", noise=2e-4)
    priors = {name: bd.LogNormal(value, 0.2) for name, value in medians.items()}
    model = bd.Model(bd.shear_frame(3, "m", "k{}", "c"), inputs, sensors, priors)
    total = samples + skip
    drive = bd.record(
        dt=0.01,
        ag=ground_motion(total, 0.01, 0, rms=1.0),
        push=np.sin(0.003 * np.arange(total) ** 1.5),
    )
    quiet = model.replace(sensors=sensors | {"a1": bd.Acceleration("f1")})
    record = bd.simulate(quiet, drive, {"a1.noise": 0.05, "a3.noise": 0.05}, noise=True, seed=1)
    return model, record.isel(time=slice(skip, None))


def by_recursion(likelihood):
    parts = [KalmanLikelihood(p.track, p.system, p.initial, p.max_step) for p in likelihood.parts]
    return replace(likelihood, parts=tuple(parts))


def near(likelihood, size=0.02):
    return size * np.random.default_rng(0).standard_normal(likelihood.size)


def scores(problem, point):
    parts = record_parts(problem, is_rough=True)
    plain = [RecordPart(by_recursion(part.likelihood), *part[1:]) for part in parts]
    return (scored(own, point, 1e-6)[:2] for own in (parts, plain))


def ratios(information, reference):
    return np.linalg.eigvals(np.linalg.solve(reference, information)).real


@pytest.mark.parametrize("initial", ["rest", "unknown"])
@pytest.mark.parametrize("loads", LOADS)
def test_value_and_gradient_are_the_recursions(loads, initial):
    problem = make_problem(*case(loads, skip=300 * (initial == "unknown")), initial)
    for likelihood in (problem.likelihood, problem.marginal_likelihood):
        point = near(likelihood)
        assert likelihood.parts[0]._steady(*likelihood.arguments(0, point))
        value, gradient = likelihood.log_posterior_gradient(point)
        expected, slopes = by_recursion(likelihood).log_posterior_gradient(point)
        assert value == pytest.approx(expected, abs=1e-5)
        assert likelihood.log_posterior(point) == pytest.approx(expected, abs=1e-5)
        np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)


GAPS = {
    "one": {"a3": [1500]},
    "both ends": {"a1": [0, 1, -1], "x2": [0, -2, -1]},
    "a dropout": dict.fromkeys(["a1", "a3", "x2"], slice(1000, 1040)),
    "scattered": {"a1": slice(3, None, 67), "a3": slice(0, None, 129), "x2": slice(64, 200, 8)},
}


def without(record, gaps):
    record = record.copy(deep=True)
    for name, rows in GAPS[gaps].items():
        record[name][rows] = np.nan
    return record


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("initial", ["rest", "unknown"])
@pytest.mark.parametrize("loads", ["white", "Matern", "ground and white"])
def test_value_and_gradient_across_gaps_are_the_recursions(loads, initial, gaps):
    model, record = case(loads, skip=300 * (initial == "unknown"))
    likelihood = make_problem(model, without(record, gaps), initial).likelihood
    point = near(likelihood)
    assert likelihood.parts[0]._steady(*likelihood.arguments(0, point))
    value, gradient = likelihood.log_posterior_gradient(point)
    expected, slopes = by_recursion(likelihood).log_posterior_gradient(point)
    assert value == pytest.approx(expected, abs=1e-5)
    np.testing.assert_allclose(gradient, slopes, rtol=1e-5, atol=1e-4)


def test_gaps_in_a_record_that_is_shorter_than_the_filters_memory():
    model, record = case("white", samples=300)
    faint = {**model.parameters, "wind": bd.LogNormal(1e-6, 0.2), "c": bd.LogNormal(0.1, 0.2)}
    problem = make_problem(model.replace(parameters=faint), without(record, "scattered"), "unknown")
    likelihood, point = problem.likelihood, near(problem.likelihood)
    assert 2 ** len(likelihood.parts[0]._steady(*likelihood.arguments(0, point))[0].squares) > 3000
    found, expected = (
        k.log_posterior_gradient(point) for k in (likelihood, by_recursion(likelihood))
    )
    np.testing.assert_allclose(np.r_[found], np.r_[expected], rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize("gaps", ["a dropout", "scattered"])
def test_a_fit_across_gaps_is_the_recursions(gaps, monkeypatch):
    model, record = case("white", noise=bd.Autoregressive(1))
    found = bd.infer(model, without(record, gaps), robust=True)
    monkeypatch.setattr(forms, "MOST_MISSING", 0)
    expected = bd.infer(model, without(record, gaps), robust=True)
    assert found.problem.likelihood.parts[0].has_rough_score
    assert not expected.problem.likelihood.parts[0].has_rough_score
    ours, theirs = found.parameters, expected.parameters
    np.testing.assert_allclose((ours["mean"] - theirs["mean"]) / theirs["sd"], 0, atol=0.1)
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)
    assert found.log_evidence == pytest.approx(expected.log_evidence, abs=0.05)


def test_sparing_a_differenced_filters_gradients_keeps_its_sds(monkeypatch):
    model, record = case("white")
    late = {"a3": bd.Acceleration("f3", delay=0.002)}
    model = model.replace(sensors={**model.sensors, **late, "x2": bd.Displacement("f2")})
    problem = make_problem(model, record, "unknown")
    optimum = local_map(problem, np.zeros(problem.likelihood.size))
    assert curvature._as_expected(problem, optimum).sum() > 2
    found = curvature.with_curvature(problem, optimum)
    monkeypatch.setattr(curvature, "AGREEMENT", 0.0)
    expected = curvature.with_curvature(problem, optimum)
    assert not np.allclose(expected.precision, optimum.precision)
    sds = (np.sqrt(np.diag(own.posterior.covariance)) for own in (found, expected))
    np.testing.assert_allclose(*sds, rtol=0.03)


def test_coloured_noise_and_an_absent_sensor():
    model, record = case("white", noise=bd.Autoregressive(2))
    likelihood = make_problem(model, [record, record.drop_vars("x2")], "unknown").likelihood
    for point in (near(likelihood, 0.3), near(likelihood, 0.0)):
        assert all(part._steady(*likelihood.arguments(0, point)) for part in likelihood.parts)
        found, expected = (
            k.log_posterior_gradient(point) for k in (likelihood, by_recursion(likelihood))
        )
        assert found[0] == pytest.approx(expected[0], abs=1e-5)
        np.testing.assert_allclose(found[1], expected[1], rtol=1e-5, atol=1e-4)


def test_units_do_not_matter():
    found = []
    for scale in (1.0, 1e7):
        likelihood = make_problem(*case("white", scale=scale), "unknown").likelihood
        assert likelihood.parts[0]._steady(*likelihood.arguments(0, near(likelihood)))
        found.append(np.r_[likelihood.log_posterior_gradient(near(likelihood))])
    np.testing.assert_allclose(*found, rtol=1e-6)


def test_a_drifting_load_has_no_steady_state():
    model, record = case("white")
    sensors = {"a3": bd.Acceleration("f3")}
    model = model.replace(
        inputs=WHITE | {"f": bd.Force("f3", unknown=bd.RandomWalk())}, sensors=sensors
    )
    likelihood = make_problem(model, record, "unknown").likelihood
    point = near(likelihood)
    assert likelihood.value(point) == pytest.approx(by_recursion(likelihood).value(point), abs=1e-5)


@pytest.mark.parametrize("samples", [SAMPLES, 40_000])
@pytest.mark.parametrize("loads", ["white", "Matern", "ground and white"])
def test_steady_information_is_the_recursions(loads, samples):
    problem = make_problem(*case(loads, samples=samples), "unknown")
    (found, misfit), (expected, reference) = scores(problem, near(problem.likelihood, 0.0))
    sds = np.sqrt(np.diag(expected.information))
    np.testing.assert_allclose(found.gradient / sds, expected.gradient / sds, atol=0.01)
    np.testing.assert_allclose(ratios(found.information, expected.information), 1, atol=0.1)
    assert misfit == pytest.approx(reference, rel=0.01)


def test_an_unknown_start_takes_its_share_of_a_free_decay():
    """The phase is free, which leaves a frequency with half the information or less."""
    model, _ = case("ground and white")
    kick = bd.record(dt=0.01, ag=200.0 * (np.arange(1100) == 5))
    levels = {"a1.noise": 0.05, "a3.noise": 0.05, "wind": 1e-7}
    record = bd.simulate(model, kick, levels, noise=True, seed=0).isel(time=slice(100, None))
    problem = make_problem(
        model.replace(parameters={**model.parameters, **levels}), record, "unknown"
    )
    point = near(problem.likelihood, 0.0)
    assert problem.likelihood.parts[0]._steady(*problem.likelihood.arguments(0, point))
    (found, _), (expected, _) = scores(problem, point)
    np.testing.assert_allclose(ratios(found.information, expected.information), 1, atol=0.1)


def test_a_posterior_never_rests_on_the_rough_information():
    problem = make_problem(*case("Matern"), "unknown")
    rough = local_map(problem, near(problem.likelihood, 0.0))
    (_, _), (expected, _) = scores(problem, rough.standard)
    assert not np.allclose(rough.precision, expected.information, rtol=1e-4)
    np.testing.assert_allclose(informed(problem, rough).precision, expected.information, rtol=1e-4)


@pytest.mark.parametrize(("samples", "is_steady"), [(12_000, True), (300, False)])
def test_the_jackknife_has_the_recursions_sensitivities(samples, is_steady):
    likelihood = make_problem(*case("white", samples=samples), "unknown").likelihood
    point = near(likelihood, 0.0)
    columns = point[:, None] + 1e-6 * np.eye(len(point), len(point) + 1, 1)
    part, given = likelihood.parts[0], likelihood.arguments(0, columns)
    found, expected = (run(*given)[0] for run in (part.nearby_innovations, part.many_innovations))
    assert np.array_equal(found, expected) != is_steady
    for ours, plain in zip(found[1:] - found[0], expected[1:] - expected[0], strict=True):
        np.testing.assert_allclose(ours[2000:], plain[2000:], atol=0.01 * np.abs(plain).max())


def with_gaps(record):
    return record.assign(a1=record["a1"].where(np.arange(record.sizes["time"]) % 7 > 0))


def uneven(record):
    return record.isel(time=np.flatnonzero(np.arange(record.sizes["time"]) % 5 != 2))


@pytest.mark.parametrize("change", [lambda record: record, with_gaps, uneven])
@pytest.mark.parametrize("initial", ["rest", "unknown"])
@pytest.mark.parametrize("loads", ["ground", "two inputs"])
def test_complex_modes_give_the_finite_differences(loads, initial, change):
    model, record = case(loads)
    problem = make_problem(model, change(record), initial)
    check_sensitivities(problem)


def check_sensitivities(problem, served=True):
    likelihood, point = problem.likelihood, near(problem.likelihood)
    columns = point[:, None] + 1e-6 * np.eye(len(point), len(point) + 1, 1)
    assert bool(likelihood.parts[0]._superposition(*likelihood.arguments(0, columns))) == served
    found, expected = (k.many_innovations(columns)[0] for k in (likelihood.first_order, likelihood))
    np.testing.assert_allclose(found[0], expected[0], atol=1e-9)
    for ours, plain in zip(found[1:] - found[0], expected[1:] - expected[0], strict=True):
        np.testing.assert_allclose(ours, plain, atol=1e-3 * np.abs(plain).max() + 1e-12)
    (found, _), (expected, _) = scores(problem, point)
    np.testing.assert_allclose(found.gradient, expected.gradient, rtol=2e-3, atol=0.05)
    sizes = np.sqrt(np.diag(expected.information))
    gaps = (found.information - expected.information) / np.outer(sizes, sizes)
    np.testing.assert_allclose(gaps, 0, atol=1e-3)


def twin_towers(damper, ground=True):
    graph = bd.shear_frame(1, 1.0, "k", damper)
    graph.add_node("twin", mass=1.0)
    graph.add_edge(
        "ground" if ground else "loose", "twin", element=[bd.Spring("k"), bd.Damper(damper)]
    )
    if not ground:
        graph.add_node("loose", mass=1.0)
    sensors = {"a": bd.Acceleration("f1", noise=0.05), "b": bd.Acceleration("twin", noise=0.05)}
    model = bd.Model(
        graph,
        {"ag": bd.GroundMotion(), "push": bd.Force("twin")},
        sensors,
        {"k": bd.LogNormal(400, 0.2)},
    )
    drive = bd.record(
        dt=0.01, ag=ground_motion(500, 0.01, 0, rms=1.0), push=np.sin(np.arange(500) / 4)
    )
    return make_problem(model, bd.simulate(model, drive, noise=True, seed=0), "unknown")


@pytest.mark.parametrize("damper", [0.0, 1.0, 300.0])
def test_repeated_undamped_and_overdamped_poles(damper):
    check_sensitivities(twin_towers(damper))


def test_a_rigid_body_is_differenced():
    check_sensitivities(twin_towers(1.0, ground=False), served=False)


def test_threads_change_nothing(monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "3")
    monkeypatch.setattr(forms, "THREADED_STEPS", 0)
    model, record = case("white", samples=1000)
    records = [record, record.isel(time=slice(300, None))]
    threaded = bd.infer(model, records)
    with cores_shared():
        alone = bd.infer(model, records)
    assert threaded.parameters.equals(alone.parameters)
