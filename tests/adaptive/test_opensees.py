"""Our laws against OpenSees's materials, and a short run of the one-bay frame."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference import nabiyan, nabiyan_frames


@pytest.fixture(scope="module")
def ops():
    try:
        import openseespy.opensees as ops
    except (ImportError, RuntimeError) as error:
        pytest.skip(f"openseespy cannot load; on Debian it needs libblas3 and liblapack3: {error}")
    return ops


def cycles(time):
    return 0.25 * time * np.sin(2 * np.pi * time) * (1 + 0.3 * np.sin(9 * time))


@pytest.mark.parametrize(
    ("element", "material"),
    [
        (bd.Bilinear(k=9, yield_force=2, alpha=0.1), ("Steel01", 1, 2.0, 9.0, 0.1)),
        (bd.Bilinear(k=9, yield_force=2), ("ElasticPP", 1, 9.0, 2 / 9)),
        *(
            (
                bd.BoucWen(k=9, beta=beta, gamma=gamma, n=n, alpha=alpha),
                ("BoucWen", 1, alpha, 9.0, n, gamma, beta, 1.0, 0.0, 0.0, 0.0),
            )
            for beta, gamma, n, alpha in [(2.0, 1.0, 2.0, 0.0), (4.0, -1.5, 1.0, 0.2)]
        ),
    ],
)
def test_a_law_gives_the_force_of_the_opensees_material(ops, element, material):
    graph = nx.MultiDiGraph()
    graph.add_node("m", mass=1.0)
    graph.add_edge("ground", "m", element=bd.Spring(1.0))
    graph.add_edge("ground", "ram", element=element, name="specimen")
    model = bd.Model(graph, {"d": bd.Motion("ram")}, {"f": bd.ElementForce("specimen")})
    # OpenSees integrates Bouc-Wen by backward Euler, so it needs far finer steps.
    fine = np.linspace(0, 4, 80001)
    ours = bd.simulate(model, bd.record(time=fine[::40], d=cycles(fine[::40])))["f"].values
    ops.wipe()
    ops.uniaxialMaterial(*material)
    ops.testUniaxialMaterial(1)
    theirs = np.array([(ops.setStrain(d), ops.getStress())[1] for d in cycles(fine).tolist()])
    assert np.abs(ours - theirs[::40]).max() < 1e-3 * np.abs(theirs).max()


def test_the_one_bay_frame_under_wandering_noise(ops):
    shaking = bd.record(dt=0.02, ag=ground_motion(200, 0.02, seed=0, rms=3.0))
    case = nabiyan.noise_case(shaking, frame=replace(nabiyan_frames.ONE_BAY, points=3), workers=1)
    fit = bd.infer(case.model, case.record, bd.AdaptiveVB())
    percent, worst = nabiyan.errors(case, fit)
    assert abs(percent[["Ec", "Fyc", "Eb", "Fyb"]]).max() < 5 and worst < 3.5
    assert nabiyan.tracking(case, fit)["sd"] < 35
