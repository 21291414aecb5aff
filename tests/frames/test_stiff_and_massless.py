"""Stiff links, massless nodes and elements on matrices, against their limits and against scipy."""

import networkx as nx
import numpy as np
import pytest
from frame_cases import misfit, readings, shaking
from scipy import integrate, linalg

import bayesdyn as bd

SHAKEN, TOP = {"ag": bd.GroundMotion()}, {"a": bd.Acceleration("f2"), "d": bd.Displacement("f2")}
LINKS = [1e12, 1e15, 1e18, 1e21]


def chain(*elements, masses=(0, 2.0)):
    graph = nx.DiGraph()
    nodes = ["ground", *(f"m{i}" for i in range(len(masses) - 1)), "f2"]
    for tail, head, element, mass in zip(nodes, nodes[1:], elements, masses, strict=False):
        graph.add_node(head, mass=mass)
        graph.add_edge(tail, head, element=element, name=f"from {tail}")
    return graph


@pytest.mark.parametrize("link", LINKS)
def test_the_modes_beside_a_link(link):
    found = bd.modes(bd.Model(bd.shear_frame(2, 2e5, [3e8, link])))
    high = (3e8 + 2 * link + np.hypot(3e8, 2 * link)) / 4e5
    exact = np.sqrt([3e8 * link / 4e10 / high, high]) / (2 * np.pi)
    assert found.frequency == pytest.approx(exact, rel=1e-7)
    assert np.abs(found.shape) == pytest.approx(4e5**-0.5, rel=1e-3)


def test_a_negligible_mass():
    found = bd.modes(bd.Model(bd.shear_frame(2, [1e-9, 4e5], 6e8)))
    assert found.frequency[0] == pytest.approx(np.sqrt(3e8 / 4e5) / (2 * np.pi), rel=1e-10)


@pytest.mark.parametrize("storey", ["k", bd.BoucWen("k", 60.0, 40.0)], ids=["linear", "yielding"])
def test_a_link_gives_the_rigid_posterior(storey, tmp_path):
    def model(graph, top):
        sensors, inputs = {"a": bd.Acceleration(top, noise=0.2)}, {"f": bd.Force(top), **SHAKEN}
        return bd.Model(graph, inputs, sensors, {"k": bd.LogNormal(2.6e8, 0.2)})

    rigid = model(bd.shear_frame(1, 4e5, storey, 4e5), "f1")
    loads = shaking().assign(f=("time", 1e6 * np.cos(0.3 * np.arange(200))))
    record = bd.simulate(rigid, loads, {"k": 3e8}, noise=True, seed=0)
    expected = bd.infer(rigid, record, initial="rest")
    for link in LINKS:
        graph = bd.shear_frame(2, 2e5, [storey, link], 4e5)
        fit = bd.infer(model(graph, "f2"), record, initial="rest")
        (mean, sd), (own, own_sd) = (f.parameters.loc["k", ["mean", "sd"]] for f in (expected, fit))
        assert abs(own - mean) < 0.02 * sd + mean * 3e8 / link
        assert own_sd == pytest.approx(sd, rel=0.01)
        assert fit.stats["substeps"] == expected.stats["substeps"]
        assert "'storey2' is too fast" in fit.stats["log"][0]
    sensed = fit.sense({"link": bd.ElementForce("storey2"), "a": bd.Acceleration("f2")}).mean
    assert misfit(sensed["link"].values, (record["f"] - 2e5 * sensed["a"]).values) < 1e-6
    fit.save(tmp_path / "fit.nc")
    states = bd.load(tmp_path / "fit.nc").states.mean
    assert misfit(states["f2.velocity"].values, expected.states.mean["f1.velocity"].values) < 1e-3


def test_a_mode_that_the_record_could_show_is_kept():
    graph = bd.shear_frame(2, 1.0, [1.0, 1e6])
    model = bd.Model(graph, {"f": bd.Force("f2", hold="zero")}, {"a": bd.Acceleration("f2")})
    found = readings(model, bd.record(dt=1e-4, f=np.ones(100)))[:, 0]
    assert found == pytest.approx(
        0.5 + 0.5 * np.cos(np.sqrt(2e6) * 1e-4 * np.arange(100)), abs=1e-4
    )


@pytest.mark.parametrize(
    ("graph", "same"),
    [
        (chain(bd.Spring(30), bd.Spring(60)), bd.Spring(20)),
        (chain(bd.Spring(30), bd.Damper(9)), bd.Maxwell(30, 9)),
        (chain(bd.Maxwell(30, 9), bd.Spring(60)), bd.Maxwell(20, 9)),
        (chain(bd.Spring(30), bd.Damper(9), bd.Spring(60), masses=(0, 0, 2)), bd.Maxwell(20, 9)),
        (chain(bd.Damper(9), bd.Damper(18)), bd.Damper(6)),
        (chain(bd.Damper(9), bd.Spring(1e21)), bd.Damper(9)),
        (chain(bd.Spring(20), *[bd.Spring(1e20)] * 2, masses=(1, 0, 1)), bd.Spring(20)),
        (chain(bd.Bilinear(30, 2), bd.Spring(60)), bd.Bilinear(20, 2)),
        (chain(bd.Bilinear(20, 2), bd.Spring(1e21)), bd.Bilinear(20, 2)),
        (chain(bd.Bilinear(30, 2), bd.Bilinear(60, 9)), bd.Bilinear(20, 2)),
        (chain(bd.Spring(30), bd.PowerDamper(9, 1)), bd.Maxwell(30, 9)),
    ],
)
def test_elements_in_series(graph, same):
    record, whole = shaking(), chain(same, masses=[2.0])
    sensors = TOP | {"f": bd.ElementForce("from ground")}
    found, expected = (
        readings(bd.Model(g, SHAKEN, sensors), record, substeps=8) for g in (graph, whole)
    )
    assert misfit(found, expected) < 1e-4


def test_a_massless_node_is_loaded_and_sensed():
    graph, record = chain(bd.Spring(30), bd.Spring(60)), shaking(name="f")
    del graph.nodes["m0"]["mass"]
    sensors = {"d": bd.Displacement("m0"), "v": bd.Velocity("m0"), "top": bd.Displacement("f2")}
    d, v, top = readings(bd.Model(graph, {"f": bd.Force("m0")}, sensors), record).T
    assert d == pytest.approx((record["f"].values + 60 * top) / 90)
    assert misfit((d[:-4] - 8 * d[1:-3] + 8 * d[3:-1] - d[4:]) / 12 / 0.02, v[2:-2]) < 1e-4


def test_a_power_damper_on_a_brace():
    time = np.arange(100) * 0.02

    def rates(t, x):
        force = 30 * (x[0] - x[2])
        return [x[1], np.sin(5 * t) - force / 2, np.sign(force) * abs(force / 0.4) ** (1 / 0.4)]

    exact = integrate.solve_ivp(
        rates, time[[0, -1]], [0, 0, 0], t_eval=time, rtol=1e-10, atol=1e-12
    )
    model = bd.Model(chain(bd.PowerDamper(0.4, 0.4), bd.Spring(30)), SHAKEN, {"d": TOP["d"]})
    found = readings(model, bd.record(time=time, ag=-np.sin(5 * time)), substeps=4)[:, 0]
    assert misfit(found, exact.y[0]) < 1e-4


def test_implicit_steps_are_of_the_fourth_order():
    model = bd.Model(chain([bd.Spring(300), bd.CubicSpring(9e4)], bd.Spring(600)), SHAKEN, TOP)
    coarse, fine, exact = (readings(model, shaking(), substeps=count) for count in (1, 2, 16))
    assert misfit(coarse, exact) / misfit(fine, exact) == pytest.approx(16, rel=0.2)


def test_stiff_friction_takes_implicit_steps():
    graph = chain([bd.Spring(20), bd.Friction(2, 1e-7)], masses=[2.0])
    found = readings(bd.Model(graph, SHAKEN, {"d": TOP["d"]}), shaking(), substeps=8)
    graph = chain([bd.Spring(20), bd.Bilinear(2e4, 2)], masses=[2.0])
    assert misfit(found, readings(bd.Model(graph, SHAKEN, {"d": TOP["d"]}), shaking())) < 0.01


MASS, STIFFNESS = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[90.0, -30], [-30, 30]])


def test_edges_add_to_a_consistent_mass_and_its_stiffness(tmp_path):
    edges = [(1, "ground", bd.Spring(7)), (0, 1, {"element": bd.Bilinear(11, 1), "name": "fuse"})]
    model = bd.Model.from_matrices(MASS, None, STIFFNESS, edges=edges)
    whole = STIFFNESS + np.array([[11, -11], [-11, 18]])
    exact = np.sqrt(linalg.eigvalsh(whole, MASS)) / (2 * np.pi)
    for own in (model, bd.reduce(model, 2)):
        assert bd.modes(own).frequency == pytest.approx(exact)
        bd.write_model(own, tmp_path / "model.toml")
        assert bd.read_model(tmp_path / "model.toml") == own
    damped = bd.modes(model.replace(damping=bd.ModalDamping([0.02, 0.05])))
    assert damped.damping == pytest.approx([0.02, 0.05])


@pytest.mark.parametrize("first", [0.0, 1.0])
def test_matrices_carry_an_isolator(first):
    isolator, masses = bd.Bilinear(400, 3, 0.05), [first, *[1.0] * 5]
    graph = bd.shear_frame(6, masses, [isolator, *[4000] * 5])
    expected = readings(
        bd.Model(graph, SHAKEN, {"d": bd.Displacement("f6")}), shaking(), substeps=8
    )
    stretch = np.diff(np.eye(6), axis=0)
    given = (np.diag(masses), None, 4000 * stretch.T @ stretch, SHAKEN, {"d": bd.Displacement(5)})
    model = bd.Model.from_matrices(*given, edges=[("ground", 0, isolator)])
    assert misfit(readings(model, shaking(), substeps=8), expected) < 1e-8
    assert misfit(readings(bd.reduce(model, 2), shaking(), substeps=8), expected) < 2e-3


MISTAKES = {
    "K at row 0 is too stiff.*edges=": lambda: bd.modes(
        bd.Model.from_matrices(np.eye(2), None, {1: np.diag([1, 0]), 1e18: 2 * np.eye(2) - 1})
    ),
    "link 'storey2' is too stiff.*float64": lambda: bd.modes(
        bd.Model(bd.shear_frame(2, 1.0, [1.0, bd.Bilinear(1e18, 1)]))
    ),
    "link 'storey2' is too stiff.*bd.reduce": lambda: bd.reduce(
        bd.Model(bd.shear_frame(2, 1.0, [1.0, 1e18])), 1
    ),
    "'m0' has no mass, and at rest no spring": lambda: bd.modes(
        bd.Model(chain(bd.Gap(1, 1), bd.Gap(1, 1)))
    ),
    "refers to node 2, which does not exist": lambda: bd.Model.from_matrices(
        MASS, None, STIFFNESS, edges=[(0, 2, bd.Spring(1))]
    ),
    "edges= holds": lambda: bd.Model.from_matrices(MASS, None, STIFFNESS, edges=[(0, 1)]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(bd.ModelError, match=message):
        MISTAKES[message]()
