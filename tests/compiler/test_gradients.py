"""Every adjoint against central differences."""

import numpy as np
import pytest
from cases import with_gaps

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem

PRIORS = {
    "m": bd.LogNormal(1.2, 0.2),
    "k": bd.LogNormal(20, 0.3),
    "k2": bd.Uniform(10, 30),
    "c": bd.LogNormal(0.4, 0.3),
    "gain": bd.Normal(1, 0.1),
    "offset": bd.Normal(0, 0.1),
    "rayleigh": bd.LogNormal(0.002, 0.3),
}
LAWS = {
    "linear": (bd.Spring("k"), {}),
    "bouc-wen": (
        bd.BoucWen("k", "beta", 1.0, "n", 0.1),
        {"beta": bd.LogNormal(3, 0.3), "n": bd.LogNormal(1.5, 0.05)},
    ),
}
LOADS = {
    "measured": None,
    "white": bd.WhiteNoise(),
    "walk": bd.RandomWalk(order=2),
    "matern": bd.Matern(order=2.5),
}


def problem_of(law, load, initial, time, at_rest=False):
    element, extra = LAWS[law]
    inputs = {"ag": bd.GroundMotion(bias=0 if at_rest else "offset")}
    if LOADS[load]:
        inputs["w"] = bd.Force("f2", unknown=LOADS[load])
    sensors = {
        "a": bd.Acceleration("f2", gain="gain", bias="offset"),
        "f": bd.ElementForce("storey1", noise=0.05),
    }
    graph = bd.shear_frame(2, ["m", 1.0], [element, "k2"], "c")
    model = bd.Model(graph, inputs, sensors, PRIORS | extra, bd.Rayleigh(0.01, "rayleigh"))
    ag = 3 * np.sin(4 * time) * (time > time[10] if at_rest else 1)
    scales = {"a.noise": 0.05, "w.intensity": 0.05, "w.sd": 0.3, "w.length": 0.5}
    scales = {name: scales[name] for name in model.implicit_names()}
    record = bd.simulate(model, bd.record(time=time, ag=ag), scales, noise=True, seed=0, substeps=4)
    return make_problem(model, with_gaps(record, ["a", "f"], 0.1), initial).changed(substeps=2)


def assert_gradient(problem, point, step=1e-5):
    def density(z):
        return problem.likelihood.value(z) - 0.5 * z @ z

    value, gradient = problem.likelihood.log_posterior_gradient(point)
    differences = [
        (density(point + e) - density(point - e)) / 2 / step for e in step * np.eye(len(point))
    ]
    assert value == pytest.approx(density(point), rel=1e-10)
    np.testing.assert_allclose(gradient, differences, rtol=2e-4, atol=1e-7 * np.abs(gradient).max())


@pytest.mark.parametrize("initial", ["rest", "unknown"])
@pytest.mark.parametrize("load", LOADS)
@pytest.mark.parametrize("law", LAWS)
def test_gradient_on_uneven_steps_with_gaps(law, load, initial):
    rng = np.random.default_rng(0)
    problem = problem_of(law, load, initial, np.cumsum(rng.choice([0.02, 0.03, 0.05], 80)))
    assert_gradient(problem, 0.2 * rng.standard_normal(problem.likelihood.size))


def test_gradient_is_finite_at_rest_with_a_fractional_exponent():
    problem = problem_of("bouc-wen", "measured", "rest", np.arange(80) * 0.03, at_rest=True)
    assert problem.unknowns.medians[problem.unknowns.names.index("n")] == 1.5
    assert_gradient(problem, np.zeros(problem.likelihood.size))


def test_a_long_runs_shorter_tape_gives_the_same_gradient(monkeypatch):
    problem = problem_of("bouc-wen", "measured", "rest", np.arange(80) * 0.03)
    point, whole = np.full(problem.likelihood.size, 0.1), problem.system.taped(80).rows
    wanted = problem.likelihood.log_posterior_gradient(point)[1]
    monkeypatch.setattr("bayesdyn.dynamics.system.CACHED_TAPE", 0)
    assert 0 < problem.system.taped(80).rows < whole
    np.testing.assert_allclose(problem.likelihood.log_posterior_gradient(point)[1], wanted, 1e-10)


def test_gradient_through_settled_gains():
    problem = problem_of("linear", "white", "unknown", np.arange(1500) * 0.1)
    assert_gradient(problem, np.full(problem.likelihood.size, 0.1))


@pytest.mark.parametrize(
    "element",
    [
        bd.CubicSpring("x"),
        bd.Friction("x", 0.3),
        bd.Gap(5.0, "x"),
        bd.Maxwell("x", 0.5),
        bd.Bilinear(10.0, "x", 0.1),
    ],
    ids=lambda element: type(element).__name__,
)
def test_gradient_of_each_law(element):
    graph = bd.shear_frame(1, 1.0, 10.0, element)
    sensors = {"a": bd.Acceleration("f1", noise=0.1)}
    model = bd.Model(graph, {"u": bd.Force("f1")}, sensors, {"x": bd.LogNormal(0.3, 0.3)})
    time = np.arange(150) * 0.03
    record = bd.simulate(model, bd.record(time=time, u=5 * np.sin(3 * time)), noise=True, seed=0)
    assert_gradient(make_problem(model, record, "rest"), np.array([0.4]), 1e-7)
