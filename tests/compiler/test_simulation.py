import pickle

import networkx as nx
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from cases import oscillator, shaking
from scipy import linalg, signal, stats
from scipy.integrate import solve_ivp

import bayesdyn as bd


class Backlash(bd.Element):
    """A user's law with a branch that is NaN where it is not taken."""

    k: float | str
    rate: float | str = 2.0
    states = ("z",)

    def law(self, d, v, z):
        return self.k * pt.switch(d > 0, d**1.5, pt.tanh(d)) + pt.exp(z) - 1

    def rates(self, d, v, z):
        return [v - self.rate * z]


def branched_model():
    """A loop and parallel edges, in an undirected graph whose edges are listed top first."""
    graph = nx.MultiGraph()
    graph.add_nodes_from([("a", {"mass": 1.0}), ("b", {"mass": 2.0}), ("c", {"mass": 0.5})])
    graph.add_edge("a", "ground", element=[bd.Spring(20), bd.CubicSpring(50)], name="base")
    graph.add_edge("a", "ground", element=bd.Damper(0.3))
    graph.add_edge("b", "a", element=bd.Maxwell(10, 2))
    graph.add_edge("c", "a", element=[bd.Spring(8), bd.Friction(0.2, 0.5)])
    graph.add_edge("b", "c", element=bd.Spring(5))
    sensors = {
        "acc": bd.Acceleration("b", gain=2, bias=0.5),
        "rel": bd.Acceleration("c", relative_to="a"),
        "vel": bd.Velocity("c"),
        "force": bd.ElementForce("base"),
        "strain": bd.Strain({"a": 2, "b": -1}),
    }
    return bd.Model(graph, {"ag": bd.GroundMotion(bias=0.1), "u": bd.Force("c")}, sensors)


def branched_reference(time, ag, u):
    def rates(t, x):
        a, b, c, va, vb, vc, z = x
        base, branch, tie = (
            20 * a + 50 * a**3,
            8 * (c - a) + 0.2 * np.tanh((vc - va) / 0.5),
            5 * (c - b),
        )
        forces = [
            -base - 0.3 * va + 10 * z + branch,
            (tie - 10 * z) / 2,
            (u(t) - branch - tie) / 0.5,
        ]
        return np.array([va, vb, vc, *(f - ag(t) + 0.1 for f in forces), vb - va - 5 * z])

    x = solve_ivp(rates, time[[0, -1]], np.zeros(7), "DOP853", time, rtol=1e-12, atol=1e-14).y
    r = rates(time, x)
    absolute = r[4] + ag(time) - 0.1
    return np.array(
        [2 * absolute + 0.5, r[5] - r[3], x[5], 20 * x[0] + 50 * x[0] ** 3, 2 * x[0] - x[1]]
    )


def test_simulation_converges_to_scipy_at_fourth_order():
    # Cubic inputs are held exactly, so all the error is the integrator's.
    ag, u = np.polynomial.Polynomial([0, 3, -2, 0.3]), np.polynomial.Polynomial([1, -1, 0.2])
    time = np.cumsum(np.r_[0, np.tile([0.05, 0.08], 30)])
    model, record = branched_model(), bd.record(time=time, ag=ag(time), u=u(time))
    exact = branched_reference(time, ag, u)

    def error(substeps):
        ours = (
            bd.simulate(model, record, substeps=substeps)[list(model.sensors)].to_dataarray().values
        )
        return np.max(np.abs(ours - exact).max(1) / np.abs(exact).max(1))

    orders = np.log2(np.divide([error(4), error(8)], [error(8), error(16)]))
    np.testing.assert_allclose(orders, 4, atol=0.3)
    assert error(None) < 1e-6


@pytest.mark.parametrize(
    ("element", "force", "rate"),
    [
        (
            bd.BoucWen(9, 2, 1, 1.5, 0.1),
            lambda d, z: 0.9 * d + 8.1 * z,
            lambda v, z: v - 2 * abs(v) * np.sign(z) * abs(z) ** 1.5 - v * abs(z) ** 1.5,
        ),
        (
            Backlash(9),
            lambda d, z: 9 * (d**1.5 if d > 0 else np.tanh(d)) + np.expm1(z),
            lambda v, z: v - 2 * z,
        ),
        (bd.Gap(30, 0.2), lambda d, z: 30 * np.sign(d) * max(abs(d) - 0.2, 0), lambda v, z: 0),
    ],
    ids=["bouc-wen", "user", "gap"],
)
def test_laws_match_scipy(element, force, rate):
    time = np.arange(600) * 0.01
    model = oscillator({"c": 0.3}, element, sensors={"x": bd.Displacement("f1")})
    ours = bd.simulate(model, bd.record(time=time, u=5 * np.sin(2.5 * time))).x

    def rates(t, x):
        return [x[1], 5 * np.sin(2.5 * t) - 0.3 * x[1] - force(x[0], x[2]), rate(x[1], x[2])]

    exact = solve_ivp(rates, (0, 6), np.zeros(3), t_eval=time, rtol=1e-10, atol=1e-12).y[0]
    np.testing.assert_allclose(ours, exact, atol=2e-5 * np.abs(exact).max())


def test_a_users_element_gets_every_method():
    model = pickle.loads(
        pickle.dumps(oscillator({"k": bd.LogNormal(7, 0.3), "c": 0.3}, Backlash("k")))
    )
    record = bd.simulate(model, shaking(name="u"), {"k": 9}, noise=True, seed=0)
    for method in (bd.UKF(passes=3), bd.EKF(passes=3), bd.Laplace()):
        row = bd.infer(model, record, method).parameters.loc["k"]
        assert abs(row["mean"] - 9) < 4 * row["sd"] < 0.1


@pytest.mark.parametrize("hold", ["zero", "linear"])
def test_holds_match_scipys_linear_simulation(hold):
    record = bd.record(dt=0.1, u=np.random.default_rng(0).standard_normal(80))
    model = oscillator({"k": 9, "c": 0.3}, load=bd.Force("f1", hold=hold), mass=2.0)
    system = signal.lti([1, 0, 0], [2, 0.3, 9])
    exact = signal.lsim(system, record.u.values, record.time.values, interp=hold == "linear")[1]
    np.testing.assert_allclose(bd.simulate(model, record).a, exact, atol=1e-11)


@pytest.mark.parametrize("element", [None, bd.CubicSpring("k")], ids=["linear", "nonlinear"])
def test_an_impulse_lands_on_its_own_sample(element):
    sensors = {"a": bd.Acceleration("f1"), "v": bd.Velocity("f1")}
    model = oscillator(
        {"k": 1e-9, "c": 0}, element, load=bd.Force("f1", hold="zero"), sensors=sensors
    )
    result = bd.simulate(model, bd.record(dt=0.1, u=np.eye(8)[3]))
    np.testing.assert_allclose(result.a, np.eye(8)[3], atol=1e-8)
    np.testing.assert_allclose(result.v, 0.1 * (np.arange(8) > 3), atol=1e-8)


def test_a_free_body_conserves_momentum():
    graph = nx.path_graph(2)
    nx.set_node_attributes(graph, {0: 1.0, 1: 3.0}, "mass")
    graph.edges[0, 1]["element"] = bd.Spring(12)
    model = bd.Model(graph, {"u": bd.Force(0)}, {f"v{i}": bd.Velocity(i) for i in (0, 1)})
    result = bd.simulate(model, bd.record(dt=0.05, u=np.ones(100)))
    np.testing.assert_allclose(result.v0 + 3 * result.v1, result.time, atol=1e-11)
    np.testing.assert_allclose(bd.modes(model).frequency, [0, 4 / (2 * np.pi)], atol=1e-9)


def test_a_prescribed_motion_drives_a_device():
    graph = nx.DiGraph()
    graph.add_edge(
        "ground", "ram", element=[bd.Bilinear(10, 2, 0.1), bd.Damper(0.5)], name="device"
    )
    model = bd.Model(graph, {"d": bd.Motion("ram")}, {"f": bd.ElementForce("device")})
    time = np.linspace(0, 1, 101)
    force = bd.simulate(model, bd.record(time=time, d=time**2)).f
    np.testing.assert_allclose(force, time**2 + 9 * np.minimum(time**2, 0.2) + time, atol=1e-9)


def test_modes_with_rayleigh_damping_match_the_eigenproblem():
    masses = np.array([1.0, 2.0, 1.5])
    graph = bd.shear_frame(3, masses, [bd.BoucWen(900, 2, 1, 2), "k", 500])
    model = bd.Model(graph, parameters={"k": bd.LogNormal(100, 1)}, damping=bd.Rayleigh(0.2, 0.001))
    stiffness = [[1600, -700, 0], [-700, 1200, -500], [0, -500, 500]]
    squares, shapes = linalg.eigh(stiffness, np.diag(masses))
    found, rates = bd.modes(model, {"k": 700}), np.sqrt(squares)
    np.testing.assert_allclose(found.frequency, rates / (2 * np.pi))
    np.testing.assert_allclose(found.damping, 0.1 / rates + 0.0005 * rates)
    np.testing.assert_allclose(np.abs(found.shape), np.abs(shapes))


def test_state_space_agrees_with_pytensors_own_derivative():
    space = bd.state_space(oscillator({"k": 9, "c": bd.LogNormal(0.3, 1)}, Backlash("k")))
    x, u, symbols = np.array([0.4, -0.2, 0.1]), [1.5], space.symbolic
    assert space.states == ["f1.displacement", "f1.velocity", "storey1.z"]
    expected = 1.5 - 9 * 0.4**1.5 - np.expm1(0.1) + 0.5 * 0.2
    np.testing.assert_allclose(space.f(x, u, {"c": 0.5}), [-0.2, expected, -0.4])
    outputs = [symbols.h, pytensor.grad(symbols.f[1], symbols.x)]
    h, slopes = pytensor.function(list(symbols[:3]), outputs, mode="FAST_COMPILE")(x, u, [9, 0.3])
    np.testing.assert_allclose(space.h(x, u), h)
    np.testing.assert_allclose(space.linearize(x=x).A[1], slopes)
    np.testing.assert_allclose(space.linearize().D, [[1.0]])


@pytest.mark.parametrize(
    ("process", "variance"),
    [(bd.WhiteNoise(0.3), 0.3 / 0.05), (bd.Matern(2.0, 0.2), 4.0), (bd.Matern(2.0, 0.2, 2.5), 4.0)],
)
def test_drawn_loads_have_their_variance(process, variance):
    model = oscillator({"k": 9, "c": 1}, load=bd.Force("f1", unknown=process))
    drawn = bd.simulate(model, bd.record(time=np.arange(40000) * 0.05), seed=0).u
    assert float(drawn.var()) == pytest.approx(variance, rel=0.06)


def test_divergence_names_its_step_and_keeps_the_rest():
    model = oscillator({"k": -50, "c": 0.1}, bd.CubicSpring("k"))
    with pytest.raises(bd.DivergenceError, match=r"time step \d+") as caught:
        bd.simulate(model, bd.record(dt=0.01, u=np.ones(500)))
    assert caught.value.partial.sizes["time"] == caught.value.step > 50
    assert np.isfinite(caught.value.partial.a).all()


def test_baber_noori_matches_its_series_form():
    element = bd.BaberNoori(9, 2, 1, 1.5, 0.1, weakening=0.2, softening=0.1, slip=0.05, width=0.1)
    time = np.arange(1000) * 0.01
    model = oscillator(
        {"c": 0}, element, load=bd.Motion("f1"), sensors={"f": bd.ElementForce("storey1")}
    )
    ours = bd.simulate(model, bd.record(time=time, u=np.sin(2 * time))).f

    def rates(t, x):
        (z, e), v = x, 2 * np.cos(2 * t)
        smooth = (1 + 0.1 * e) / (1 - (1 + 0.2 * e) * (2 * np.sign(v * z) + 1) * abs(z) ** 1.5)
        return [v / (smooth + 0.05 * e * stats.norm.pdf(z, 0, 0.1)), z * v]

    z = solve_ivp(rates, (0, 10), [0, 0], t_eval=time, rtol=1e-8, atol=1e-10).y[0]
    np.testing.assert_allclose(ours, 0.9 * np.sin(2 * time) + 8.1 * z, atol=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_sensor_that_the_wave_has_not_reached_does_not_look_like_chaos():
    graph = bd.shear_frame(40, 1.0, [bd.BoucWen(100, 20, 10, 2), *[100] * 39], 1.0)
    sensors = {name: bd.Acceleration(name) for name in ("f1", "f40")}
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors)
    run = bd.simulate(model, bd.record(dt=0.01, ag=np.sin(0.1 * np.arange(100))))
    assert abs(run.f40).max() < 1e-9 < abs(run.f1).max()
