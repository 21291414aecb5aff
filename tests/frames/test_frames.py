"""Frames against closed forms, in other units, and through files, reduction and reports."""

import networkx as nx
import numpy as np
import pytest
from frame_cases import YIELDING, gable, misfit, portal, readings, shaking
from scipy import signal

import bayesdyn as bd
from bayesdyn import cli
from bayesdyn.likelihoods.building import make_problem

SHAKEN = {"ag": bd.GroundMotion()}
ROOTS = {
    ("fixed", None): [1.875104068711961, 4.694091132974175, 7.854757438237613],
    ("pinned", "roller"): np.pi * np.arange(1, 4),
}


@pytest.mark.parametrize("supports", ROOTS)
def test_a_beams_frequencies_converge_at_the_fourth_order(supports):
    exact = np.square(ROOTS[supports]) * np.sqrt(2e7 / 80) / 10**2 / (2 * np.pi)
    graphs = (bd.beam(10, count, bd.Beam(1e18, 2e7, 80.0), supports) for count in (8, 16))
    coarse, fine = (bd.modes(bd.Model(graph)).frequency[:3] / exact - 1 for graph in graphs)
    assert fine.max() < 1e-4
    assert coarse / fine == pytest.approx(16, rel=0.05)


def settled(graph, inputs, sensors, **steady):
    model = bd.Model(graph, inputs, sensors, damping=bd.ModalDamping(0.7))
    record = bd.record(dt=0.05, **{name: np.full(100, value) for name, value in steady.items()})
    return readings(model, record)[-1]


def test_a_cantilever_under_a_tip_force_and_moment():
    graph = bd.beam(4, 2, bd.Beam(1e9, 1e7))
    graph.nodes["n1"]["mass"] = 500.0  # the loaded tip has none
    inputs = {way: bd.Force("n2", direction=way) for way in ("x", "y", "rotation")}
    sensors = {
        "w": bd.Displacement("n2", direction="y"),
        "turn": bd.Displacement("n2", direction="rotation"),
        "M": bd.BendingMoment("segment1", 0.5),
        "top": bd.BeamStrain("segment1", 0.5, 0.1),
        "N": bd.ElementForce("segment2"),
    }
    found = settled(graph, inputs, sensors, x=7.0, y=2.0, rotation=5.0)
    w, turn, moment = 2 * 64 / 3e7 + 5 * 16 / 2e7, 2 * 16 / 2e7 + 5 * 4 / 1e7, 2 * 3 + 5
    assert found == pytest.approx([w, turn, moment, 7e-9 - 0.1 * moment / 1e7, 7], rel=1e-8)


@pytest.mark.parametrize(
    ("way", "sag"), [("y", 100 * 4**4 / 8), ("rotation", 11 * 100 * 4**5 / 120)]
)
def test_a_cantilever_under_its_own_inertia(way, sag):
    sensors = {"w": bd.Displacement("n2", direction="y"), "a": bd.Acceleration("n2", direction="y")}
    inputs = {"ag": bd.GroundMotion(direction=way)}
    found = settled(bd.beam(4, 2, bd.Beam(1e9, 1e7, 100.0)), inputs, sensors, ag=1.0)
    assert found == pytest.approx([-sag / 1e7, 1 if way == "y" else 4], rel=1e-8)


def test_a_hinge_turns_with_its_moment_at_either_end():
    graph = bd.beam(4, 1, bd.Beam(1e9, 1e7, 0, {"n0": bd.Spring(3e6), "n1": bd.Spring(5e6)}))
    graph.nodes["n1"].update(mass=10.0, inertia=1.0)
    sensors = {str(at): bd.HingeRotation("segment1", at) for at in (0, 1)}
    found = settled(graph, {"m": bd.Force("n1", direction="rotation")}, sensors, m=6.0)
    assert found == pytest.approx([6 / 3e6, 6 / 5e6], rel=1e-8)


def test_a_truss_acts_along_its_bars():
    graph = nx.Graph()
    graph.add_node("top", position=(0, 4), mass=2.0)
    for foot, x in (("left", -3), ("right", 3)):
        graph.add_node(foot, position=(x, 0), support="pinned")
        graph.add_edge(foot, "top", element=bd.Spring(100))
    found = bd.modes(bd.Model(graph))
    assert found.nodes == (("top", "x"), ("top", "y"))
    assert 2 * np.pi * found.frequency == pytest.approx([6, 8])


def test_a_moved_support_is_a_ground_motion():
    time = np.arange(400) * 0.005
    pulse = np.exp(-(((time - 0.5) / 0.08) ** 2))
    curvature = pulse * (4 * (time - 0.5) ** 2 / 0.08**4 - 2 / 0.08**2)
    graph, sensors = bd.beam(6, 2, bd.Beam(1e9, 1e6, 100.0), ("pinned", "roller")), {}
    sensors["M"] = bd.BendingMoment("segment1", 1)
    shaken = bd.Model(graph, {"ag": bd.GroundMotion(direction="y")}, sensors)
    expected = readings(shaken, bd.record(time=time, ag=curvature))
    for end in ("n0", "n2"):
        del graph.nodes[end]["support"]
    inputs = {end: bd.Motion(end, direction="y") for end in ("n0", "n2")} | {"x": bd.Motion("n0")}
    record = bd.record(time=time, n0=pulse, n2=pulse, x=0 * time)
    assert misfit(readings(bd.Model(graph, inputs, sensors), record), expected) < 2e-3


def test_the_state_space_of_a_linear_frame():
    sensors = {"a": bd.Acceleration("B"), "w": bd.Velocity("B", direction="rotation")}
    inputs, damping = {"ag": bd.GroundMotion(hold="linear")}, bd.Rayleigh(0.3, 0.001)
    model, record = bd.Model(portal(bd.Spring(1e9)), inputs, sensors, None, damping), shaking()
    expected = signal.lsim(bd.state_space(model).linearize(), record["ag"], record["time"])[1]
    assert misfit(readings(model, record), expected) < 1e-8


def hinged(length=1.0, force=1.0):
    """Return a portal to identify, and its record, in units of these many m and N."""
    moment = length * force
    graph = portal(bd.Bilinear(1.5e9 / moment, "My", 0.02), "EI", length, force)
    truth = {"EI": 1e8 / moment / length, "My": 3e5 / moment}
    sensors = {
        "a": bd.Acceleration("B", noise=0.05 / length),
        "M": bd.BendingMoment("left", 0, noise=5e3 / moment),
    }
    priors = {name: bd.LogNormal(1.15 * value, 0.2) for name, value in truth.items()}
    model = bd.Model(graph, SHAKEN, sensors, priors, bd.Rayleigh(0.3, 0.001, hinges=False))
    return model, bd.simulate(model, shaking(120) / length, truth, noise=True, seed=0), truth


@pytest.fixture(scope="module")
def fitted():
    model, record, truth = hinged()
    return bd.infer(model, record, initial="rest"), truth


def test_a_fit_finds_the_stiffness_and_the_yield_moment(fitted):
    fit, truth = fitted
    for name, value in truth.items():
        mean, sd = fit.parameters.loc[name, ["mean", "sd"]]
        assert abs(mean - value) < 3 * sd < 0.03 * value
    assert any("implicit" in line for line in fit.stats["log"])


def test_the_posterior_is_the_same_in_mm_and_kn(fitted):
    other = bd.infer(*hinged(1e-3, 1e3)[:2], initial="rest")
    converted = other.parameters.mul([1e-3, 1.0], axis=0)
    assert converted.values == pytest.approx(fitted[0].parameters.values, rel=1e-4)


def test_the_adjoint_of_implicit_steps():
    model, record, _ = hinged()
    likelihood = make_problem(model, record, "unknown").likelihood
    point = np.random.default_rng(0).normal(0, 0.05, likelihood.size)
    steps = 1e-7 * np.eye(len(point))
    slopes = [
        likelihood.log_posterior(point + s) - likelihood.log_posterior(point - s) for s in steps
    ]
    expected = np.array(slopes) / 2e-7
    found = likelihood.log_posterior_gradient(point)[1]
    assert found == pytest.approx(expected, rel=1e-4, abs=1e-6 * np.abs(expected).max())


def test_a_linear_frame_with_unknown_masses_and_loads():
    graph = bd.beam(6, 2, bd.Beam(1e18, "EI", "m", None), ("pinned", "roller"))
    inputs = {"f": bd.Force("n1", direction="y", unknown=bd.WhiteNoise(50.0))}
    sensors = {"w": bd.Displacement("n1", direction="y", noise=1e-5)}
    sensors["e"] = bd.BeamStrain("segment1", 0.5, 0.1, noise=1e-7)
    priors = {"EI": bd.LogNormal(1e6, 0.2), "m": bd.LogNormal(100, 0.2)}
    model = bd.Model(graph, inputs, sensors, priors, bd.ModalDamping(0.03))
    record = bd.simulate(model, bd.record(time=np.arange(200) * 0.01), noise=True, seed=0)
    likelihood, point = make_problem(model, record, "rest").likelihood, np.array([0.2, -0.1])
    steps = 1e-5 * np.eye(2)
    slopes = [
        likelihood.log_posterior(point + s) - likelihood.log_posterior(point - s) for s in steps
    ]
    found = likelihood.log_posterior_gradient(point)[1]
    assert found == pytest.approx(np.array(slopes) / 2e-5, rel=1e-5)


def test_a_frame_is_saved_and_reported(fitted, tmp_path):
    fit = fitted[0]
    fit.save(tmp_path / "fit.nc")
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    assert loaded.problem.system.states == fit.problem.system.states
    loaded.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "mode shapes at the estimates" in page and "<svg" in page and "Hysteresis" in page
    assert "Left out of this report" not in page


class Curvature(bd.Sensor):
    name: str

    def read(self, response):
        return response.beam(self.name, "curvature", 0.5) + response.motion(("C", "y"), 0, "ground")


def test_model_files_hold_a_frame(tmp_path):
    graph, path = gable(50.0), tmp_path / "frame.toml"
    graph.edges["C", "D"]["element"] = [graph.edges["C", "D"]["element"], bd.Damper(9.0)]
    sensors = {"e": bd.BeamStrain("AB", 0.1, 0.2), "own": Curvature("BC")}
    sensors["v"] = bd.Velocity("C", "B", direction="y")
    inputs = {"ag": bd.GroundMotion(direction="y")}
    model = bd.Model(graph, inputs, sensors, damping=bd.Rayleigh(0.1, 0.001, hinges=False))
    for own in (model, bd.reduce(model, 3)):
        bd.write_model(own, path)
        assert bd.read_model(path) == own
    assert bd.modes(bd.Model(model.graph)).frequency == pytest.approx(
        bd.modes(bd.Model(graph)).frequency
    )


def test_a_frame_written_by_hand(tmp_path, capsys):
    path = tmp_path / "beam.toml"
    path.write_text("""
        [beam]
        length = 4
        segments = 1
        [beam.section]
        type = "Beam"
        EA = 1e9
        EI = 1e7
        hinges = { n0 = { type = "Spring", k = 3e6 } }
        [nodes]
        n1 = { mass = 50 }
    """)
    assert cli.main(["modes", str(path), "--shapes"]) == 0
    frequency = np.sqrt(1 / (64 / 3e7 + 16 / 3e6) / 50) / (2 * np.pi)
    printed = capsys.readouterr().out
    assert f"{frequency:.5g}" in printed and "n1.rotation" in printed


def test_a_reduced_frame_still_yields():
    sensors = {"d": bd.Displacement("B"), "M": bd.BendingMoment("left", 0)}
    model, record = bd.Model(portal(), SHAKEN, sensors, damping=bd.Rayleigh(0.5)), shaking(100)
    reduced, whole = (readings(m, record, substeps=4) for m in (bd.reduce(model, 1), model))
    assert misfit(reduced, whole) < 0.01


def changed(node=None, edge=None, **data):
    graph = portal()
    (graph.nodes[node] if node else graph.edges[edge]).update(data)
    return graph


def pinned_all_round():
    graph = portal(bd.Spring(0))
    graph.edges["C", "D"]["element"] = bd.Beam(3e9, 1e8, hinges=dict.fromkeys("CD", bd.Spring(0)))
    return graph


MISTAKES = {
    "mechanism: node 'B' can move in 'x'": lambda: bd.Model(pinned_all_round()),
    "mechanism: node 'n2' can move in 'y'": lambda: bd.Model(
        bd.beam(1, 2, bd.Beam(1, 1, 1), ("pinned", None))
    ),
    "beam from 'A' to 'B' has zero length": lambda: bd.Model(changed("B", position=(0, 0))),
    "Node 'B' has no position": lambda: bd.Model(changed("B", position=None)),
    "position of node 'B' must be two": lambda: bd.Model(changed("B", position=(0, 1, 2))),
    "support 'fixd'.*mean 'fixed'": lambda: bd.Model(changed("A", support="fixd")),
    "hinge at 'C', which is not one of its ends": lambda: bd.Model(
        changed(edge=("A", "B"), element=bd.Beam(1, 1, hinges={"C": YIELDING}))
    ),
    "EI of the Beam on edge 'left' is -1": lambda: bd.Model(portal(EI=-1)),
    "'f' is on node 'A' in the direction 'y'.*fixed": lambda: bd.Model(
        portal(), {"f": bd.Force("A", direction="y")}
    ),
    "'s' is on node 'D' in the direction 'rotation'.*fixed": lambda: bd.Model(
        portal(), sensors={"s": bd.Displacement("D", direction="rotation")}
    ),
    "direction= is one of": lambda: bd.Acceleration("B", direction="z"),
    "direction='y', but this structure is no frame": lambda: bd.Model(
        bd.shear_frame(1, 1, 1), {"ag": bd.GroundMotion(direction="y")}
    ),
    "needs a Beam.*mean 'left'": lambda: bd.Model(
        portal(), None, {"s": bd.BendingMoment("lft", 0)}
    ),
    "at= is a fraction": lambda: bd.BendingMoment("left", 3.5),
    "hinge of 'left' at 1, where it has none": lambda: bd.Model(
        portal(), None, {"s": bd.HingeRotation("left", 1)}
    ),
    "Nothing in the frame that can move has any mass": lambda: bd.Model(
        bd.beam(1, 1, bd.Beam(1, 1))
    ),
    "C.rotation has no mass and follows the nonlinear": lambda: bd.simulate(
        bd.Model(portal(), SHAKEN, {"s": bd.Velocity("C", direction="rotation")}), shaking()
    ),
    "no explicit function of the state": lambda: bd.state_space(bd.Model(portal())).f(None),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(bd.ModelError, match=message):
        MISTAKES[message]()


def test_a_frame_is_updated_from_its_modes():
    column, beam = bd.Beam(1e18, "EI", 80.0), bd.Beam(1e18, 1.5e8, 60.0)
    graph = bd.moment_frame(2, 1, 3.5, 6, column, beam, 2e4, beam_hinge=bd.Spring("k"))
    sensors = {
        "top": bd.Displacement("f2c1"),
        "turn": bd.Displacement("f1c1", direction="rotation"),
    }
    truth = {"EI": 1e8, "k": 2e8}
    model = bd.Model(
        graph, None, sensors, {n: bd.LogNormal(1.2 * v, 0.3) for n, v in truth.items()}
    )
    true = bd.modes(model, truth)
    rows = [true.nodes.index(dof) for dof in (("f2c1", "x"), ("f1c1", "rotation"))]
    shape = dict(zip(sensors, true.shape[rows, :2], strict=True))
    data = bd.ModalData(true.frequency[:2], shape, frequency_sd=1e-5 * true.frequency[:2])
    assert dict(bd.infer(model, data).median[list(truth)]) == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("hinges", [True, False])
def test_damping_leaves_the_undamped_shapes(hinges):
    damped = bd.modes(bd.Model(gable(), damping=bd.Rayleigh(0.3, 0.001, hinges=hinges)))
    assert damped.shape == pytest.approx(bd.modes(bd.Model(gable())).shape, abs=1e-9)


def test_the_force_in_rigid_members_that_yield_at_their_hinges():
    def run(EA):
        graph = gable()
        for *_, data in graph.edges(data=True):
            if isinstance(data["element"], bd.Beam):
                data["element"] = bd.Beam(EA, 6e7, 50.0, data["element"].hinges)
        sensors = {"a": bd.Acceleration("B"), "N": bd.ElementForce("AB")}
        model = bd.Model(graph, SHAKEN, sensors, damping=bd.Rayleigh(0.3, 0.001))
        return readings(model, shaking(60), substeps=4)

    assert misfit(run(1e21), run(1e11)) < 0.03


@pytest.mark.parametrize("method", [bd.UKF(), bd.AdaptiveVB()], ids=["UKF", "AdaptiveVB"])
def test_filters_agree_with_the_batch_fit(fitted, method):
    fit, batch = bd.infer(*hinged()[:2], method, initial="rest"), fitted[0].parameters
    assert any("substeps went" in line for line in fit.stats["log"])
    assert ((fit.parameters["mean"] - batch["mean"]).abs() / batch["sd"]).max() < 1.5
