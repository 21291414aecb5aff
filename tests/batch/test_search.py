"""The mode search's short cuts change its cost and not its answer."""

import networkx as nx
import numpy as np
import pytest

import bayesdyn as bd
from bayesdyn.estimation import optimiser, scoring
from bayesdyn.estimation.optimiser import map_by_windows
from bayesdyn.estimation.scoring import maximize
from bayesdyn.likelihoods.building import make_problem
from benchmarks.buildings import building


@pytest.fixture(scope="module")
def roving():
    """Two tests that start in motion, each with one sensor. Both sensors share a gain."""
    sensors = {
        f"a{i}": bd.Acceleration(f"f{i}", gain="gain", bias=f"bias{i}", noise=f"noise{i}")
        for i in (1, 2)
    }
    priors = {"k1": bd.LogNormal(90, 0.2), "k2": bd.LogNormal(90, 0.2), "gain": bd.Normal(1, 0.1)}
    for i in (1, 2):
        priors |= {f"bias{i}": bd.Normal(0, 0.1), f"noise{i}": bd.LogNormal(0.05, 0.5)}
    model = bd.Model(bd.shear_frame(2, 1.0, "k{}", 0.3), {"u": bd.Force("f1")}, sensors, priors)
    drive = bd.record(dt=0.02, u=np.random.default_rng(0).standard_normal(2000))
    whole = bd.simulate(model, drive, {"k1": 100, "k2": 80, "bias2": 0.1}, noise=True, seed=1)
    first, second = whole.isel(time=slice(300, 1100)), whole.isel(time=slice(1100, None))
    return make_problem(model, [first.drop_vars("a2"), second.drop_vars("a1")], "unknown")


def test_a_record_is_rerun_only_for_the_variables_that_it_depends_on(roving):
    point = 0.1 * np.random.default_rng(2).standard_normal(roving.likelihood.size)
    columns = point[:, None] + 0.1 * np.eye(roving.likelihood.size, roving.likelihood.size + 1, 1)
    for index in (0, 1):
        both = np.hstack(roving.likelihood.record_innovations(index, columns))
        felt = np.flatnonzero(np.abs(both[1:] - both[0]).max(axis=1) > 1e-9)
        assert optimiser._variables_of(roving, index).tolist() == felt.tolist()
        assert len(felt) == roving.likelihood.size - 6


def test_scoring_by_records_equals_scoring_them_together(roving):
    start = optimiser.map_by_windows(roving, np.zeros(roving.likelihood.size)).standard + 0.01
    scales = slice(roving.unknowns.structural, len(roving.unknowns.priors))
    whole, parts = (
        maximize(roving.likelihood.many_innovations, start, scales),
        optimiser.local_map(roving, start),
    )
    np.testing.assert_allclose(parts.standard, whole.standard, atol=1e-5)
    assert parts.log_evidence == pytest.approx(whole.log_evidence, abs=1e-3)


def test_a_climb_that_meets_a_trail_ends_where_it_would_have_alone(roving):
    visited, start = [], np.zeros(roving.likelihood.size)
    first = optimiser.map_by_windows(roving, start, visited=visited)
    start[:2] = [0.8, -0.8]
    assert optimiser.map_by_windows(roving, start, visited=visited) is first
    alone = optimiser.map_by_windows(roving, start)
    assert alone.log_density == pytest.approx(first.log_density, abs=0.1)


def test_a_climb_in_another_basin_is_not_merged():
    # The sign of the root is free, so there are two equal modes.
    class Squared(bd.Element):
        root: float | str

        def law(self, d, v):
            return self.root**2 * d

    graph = bd.shear_frame(1, 1.0, Squared("root"), 0.3)
    sensors = {"a": bd.Acceleration("f1", noise=0.05)}
    model = bd.Model(graph, {"u": bd.Force("f1")}, sensors, {"root": bd.Normal(0, 10)})
    drive = bd.record(dt=0.02, u=np.random.default_rng(0).standard_normal(800))
    problem = make_problem(
        model, bd.simulate(model, drive, {"root": 9}, noise=True, seed=1), "rest"
    )
    visited = []
    ends = [optimiser.map_by_windows(problem, np.array([z]), visited=visited) for z in (1.0, -1.0)]
    assert [problem.unknowns.values(end.standard)[0] for end in ends] == pytest.approx(
        [9, -9], rel=0.01
    )


def pinched_device(**pinching):
    graph = nx.MultiDiGraph()
    element = bd.BaberNoori("k", 5.0, 0.0, width=0.02, **pinching)
    graph.add_edge("ground", "piston", element=element, name="device")
    priors = {"k": bd.LogNormal(20, 0.3), "length": bd.LogNormal(0.05, 1)}
    sensors = {"force": bd.ElementForce("device", noise=0.05)}
    return bd.Model(graph, {"stroke": bd.Motion("piston")}, sensors, priors)


def test_an_initial_state_that_stands_in_for_the_law_is_reported():
    time = np.arange(1500) / 250
    drive = bd.record(time=time, stroke=(time / 6) ** 2 * np.sin(2 * np.pi * time))
    right, wrong = pinched_device(play="length"), pinched_device(slip="length")
    record = bd.simulate(right, drive, {"length": 0.1}, noise=True, seed=0)
    assert bd.infer(right, record, initial="unknown").checks == []
    messages = [finding.message for finding in bd.infer(wrong, record, initial="unknown").checks]
    assert any("initial value of 'device.e'" in message for message in messages), messages


def test_play_is_the_extra_stroke_that_passes_through_zero_force():
    time = np.linspace(0, 1, 4000)
    drive, strokes = bd.record(time=time, stroke=time), []
    for length in (1e-9, 0.2):
        force = bd.simulate(pinched_device(play="length"), drive, {"length": length}).force
        strokes.append(np.interp(2.0, force[:2000], time[:2000]))
    # From rest, only the half of the play on one side is taken up.
    assert strokes[1] - strokes[0] == pytest.approx(0.1, rel=1e-3)


def test_a_corrected_step_follows_a_curved_valley(monkeypatch):
    """Nine sensors fix the low frequencies of 36 storeys, and leave much to the prior."""
    model, record, _ = building("linear", 36, states_noise=True)
    problem, counts = make_problem(model, record, "rest"), []
    scored = scoring.scored
    monkeypatch.setattr(scoring, "scored", lambda *given: counts.append(1) or scored(*given))
    bent = map_by_windows(problem, np.zeros(36))
    steps = len(counts)
    monkeypatch.setattr(scoring, "CORRECTIONS", 0)
    straight = map_by_windows(problem, np.zeros(36))
    assert bent.converged and bent.log_density > straight.log_density - 0.1
    assert steps < 0.7 * (len(counts) - steps)


@pytest.mark.parametrize("truth", [(280, 80), (240, 110), (180, 94)])
def test_a_twin_is_found_however_near(truth):
    """Without dampers, the roof moves alike under (k1, k2) and (2 k2, k1 / 2)."""
    graph = bd.shear_frame(2, 1.0, ["k1", "k2"], 0.0)
    priors = {"k1": bd.LogNormal(200, 0.4), "k2": bd.LogNormal(100, 0.4)}
    sensors = {"x": bd.Displacement("f2", noise=1e-3)}
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors)
    shaking = bd.record(dt=0.01, ag=np.sin(0.0004 * np.arange(1500) ** 2))
    record = bd.simulate(model, shaking, dict(zip(priors, truth, strict=True)), noise=True, seed=0)
    assert "several_modes" in {finding.code for finding in bd.infer(model, record).checks}
