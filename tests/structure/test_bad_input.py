"""Each mistake is named, with its remedy, before any long work."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from cases import oscillator

import bayesdyn as bd

KNOWN = {"k": 9.0, "c": 0.3}
ONES = np.ones(50)


def frame(**changes):
    arguments = {"graph": bd.shear_frame(2, 1.0, "stiffness"), "parameters": {"stiffness": 9}}
    return bd.Model(**arguments | changes)


def two_walks(sensors):
    loads = {f"w{i}": bd.Force(f"f{i}", unknown=bd.RandomWalk(1.0)) for i in (1, 2)}
    record = bd.record(dt=0.1, **dict.fromkeys(sensors, np.sin(np.arange(50))))
    return bd.infer(frame(inputs=loads, sensors=sensors), record, bd.KF())


def fit(method=None, **channels):
    return bd.infer(oscillator(KNOWN), bd.record(dt=0.1, **channels), method or bd.UKF())


MISTAKES = {
    "'f1' has no mass": lambda: bd.Model(nx.Graph([("ground", "f1", {"element": bd.Spring(1)})])),
    "mass of node 'f1' is 0.*positive": lambda: oscillator(KNOWN, mass=0),
    "mass of node 'f1'.*'m'.*-2": lambda: oscillator(KNOWN | {"m": -2}, mass="m"),
    "'m'.*weight on a negative mass.*LogNormal": lambda: oscillator(
        KNOWN | {"m": bd.Normal(1, 0.6)}, mass="m"
    ),
    "must be a finite number": lambda: oscillator(KNOWN, mass=np.nan),
    "give it a name": lambda: oscillator({"c": 1}, bd.Spring(bd.LogNormal(1, 1))),
    "'f2' to 'ground' has no element": lambda: frame(
        graph=nx.compose(frame().graph, nx.MultiDiGraph([("f2", "ground")]))
    ),
    "node 'F2'.*Did you mean 'f2'": lambda: frame(sensors={"a": bd.Acceleration("F2")}),
    "node 'f_1'.*Did you mean 'f1'": lambda: frame(inputs={"u": bd.Force("f_1")}),
    "Did you mean 'storey1'": lambda: frame(sensors={"f": bd.ElementForce("story1")}),
    "'stiffness', which is not in.*'stifness'": lambda: frame(parameters={"stifness": 9}),
    "'spare' is unused": lambda: frame(parameters={"stiffness": 9, "spare": 1}),
    "no parameter 'kk'. Did you mean 'k'": lambda: bd.modes(oscillator(KNOWN), {"kk": 1}),
    "positive median": lambda: bd.LogNormal(-1, 0.3),
    "Did you mean 'cubic'": lambda: bd.Force("f1", hold="cubik"),
    "Sensor 'a' is missing.*Did you mean 'A'": lambda: fit(u=ONES, A=ONES),
    "Input 'u' is missing.*unknown=": lambda: fit(a=ONES),
    r"'u' is NaN or infinite at row 7 \(t = 0.7": lambda: fit(
        a=ONES, u=np.where(np.arange(50) == 7, np.nan, 1)
    ),
    "'a' is infinite at row 0": lambda: fit(a=ONES * np.inf, u=ONES),
    "no sensor readings": lambda: fit(a=ONES * np.nan, u=ONES),
    "runs backwards at row 2": lambda: bd.record(time=[0, 2, 1], a=[0, 0, 0]),
    "'b' has 2 samples": lambda: bd.record(dt=1, a=[0, 0, 0], b=[0, 0]),
    "time step is unknown": lambda: bd.simulate(oscillator(KNOWN), pd.DataFrame({"u": ONES})),
    "'a.noise' needs a value": lambda: bd.simulate(
        oscillator(KNOWN, noise=None), bd.record(dt=1, u=ONES), noise=True
    ),
    r"bd.UKF\(\)": lambda: fit(bd.UKF, a=ONES, u=ONES),
    "passes must be a whole number": lambda: bd.UKF(passes=0),
    "drift names 'k'": lambda: fit(bd.UKF(drift={"k": 1}), a=ONES, u=ONES),
    "nonlinear. Use bd.UKF": lambda: bd.infer(
        oscillator(KNOWN, bd.CubicSpring("k")), bd.record(dt=0.01, a=ONES, u=ONES), bd.KF()
    ),
    "separate only 1 of the 2": lambda: two_walks({"a": bd.Acceleration("f1", noise=1)}),
    "only 1 of the 2.*other nodes": lambda: two_walks(
        {"a": bd.Acceleration("f1", noise=1), "x": bd.Displacement("f1", noise=1)}
    ),
    r"Q has shape \(3, 3\).*\(2, 2\)": lambda: fit(bd.EM(Q=np.eye(3)), a=ONES, u=ONES),
    "R is not a covariance": lambda: bd.EM(R=[[1, 2], [2, 1]]),
    "P0 is not a covariance": lambda: bd.EM(P0=[1, -1]),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_the_error_names_the_cause(message):
    with pytest.raises(bd.BayesdynError, match=message):
        MISTAKES[message]()


def test_a_law_that_cannot_be_traced_says_how_to_write_it():
    class Branching(bd.Element):
        k: float

        def law(self, d, v):
            return self.k * d if d > 0 else 0

    with pytest.raises(bd.ModelError, match=r"Branching.*pt\.switch"):
        bd.modes(oscillator({"c": 1}, Branching(1.0)))


def test_a_model_is_immutable_and_owns_its_graph():
    graph = bd.shear_frame(1, 1.0, 4.0)
    model = bd.Model(graph)
    graph.nodes["f1"]["mass"] = 9.0
    assert bd.modes(model).frequency == pytest.approx([1 / np.pi])
    with pytest.raises(AttributeError):
        model.sensors = {}
    with pytest.raises(TypeError):
        model.parameters["k"] = 1
