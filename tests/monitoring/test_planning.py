"""Sensor placement against finite differences of simulations, and fatigue against closed forms."""

import itertools
import json

import numpy as np
import pytest
import rainflow
from cases import oscillator, shaking

import bayesdyn as bd
from bayesdyn.cli import main
from bayesdyn.results.fatigue import damage_sum

K = {"k1": 30.0, "k2": 25.0, "k3": 20.0}
CANDIDATES = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.3) for i in (1, 2, 3)}
CANDIDATES |= {f"x{i}": bd.Displacement(f"f{i}", noise=0.02) for i in (1, 2, 3)}
SIGMA = 0.01
FRAME = bd.Model(
    bd.shear_frame(3, 1.0, "k{}", 0.5),
    {"ag": bd.GroundMotion()},
    CANDIDATES,
    {name: bd.LogNormal(k, SIGMA) for name, k in K.items()},
)
WINDY = oscillator(
    {"k": 9.0, "c": 0.3}, noise=10.0, load=bd.Force("f1", unknown=bd.WhiteNoise(0.4))
)
PROBE = {"v": bd.Velocity("f1")}


@pytest.mark.parametrize("target", [None, "k2"])
def test_placement_equals_an_exhaustive_search(target):
    test = shaking()
    base = bd.simulate(FRAME, test, K)
    moved = [bd.simulate(FRAME, test, K | {n: k * (1 + 1e-6)}) - base for n, k in K.items()]
    rows, gains, sds = [1] if target else [0, 1, 2], {}, {}
    for pair in itertools.combinations(CANDIDATES, 2):
        slopes = np.array([np.hstack([m[n] / CANDIDATES[n].noise for n in pair]) for m in moved])
        covariance = np.linalg.inv(np.eye(3) + slopes @ slopes.T * (1e6 * SIGMA) ** 2)
        gains[frozenset(pair)] = -np.linalg.slogdet(covariance[np.ix_(rows, rows)])[1] / 2
        sds[frozenset(pair)] = SIGMA * K["k2"] * np.sqrt(covariance[1, 1])
    chosen = bd.place_sensors(FRAME, test, CANDIDATES, 2, target)
    assert gains[frozenset(chosen)] > 0.99 * max(gains.values())
    assert chosen.gain.sum() == pytest.approx(gains[frozenset(chosen)], rel=0.02)
    assert chosen.sd["k2"] == pytest.approx(sds[frozenset(chosen)], rel=0.03)
    assert len(chosen.plot().axes) == 2


def test_a_virtual_sensors_predicted_sd_is_that_of_the_smoother():
    candidates = {"a": WINDY.sensors["a"], "x": bd.Displacement("f1", noise=0.01)}
    test = bd.record(time=0.02 * np.arange(500))
    chosen = bd.place_sensors(WINDY, test, candidates, 1, PROBE, draws=2)
    model = WINDY.replace(sensors=chosen)
    fit = bd.infer(model, bd.simulate(model, test, noise=True, seed=0), bd.KF(), initial="rest")
    assert list(chosen) == ["x"]
    assert chosen.sd["v"] == pytest.approx(
        np.sqrt(np.mean(fit.sense(PROBE).sd["v"].values ** 2)), 0.02
    )


def test_bad_plans_are_named():
    with pytest.raises(bd.ModelError, match="has no noise"):
        bd.place_sensors(FRAME, shaking(), {"a": bd.Acceleration("f1")}, 1)
    with pytest.raises(bd.MethodError, match="only 6 candidates"):
        bd.place_sensors(FRAME, shaking(), CANDIDATES, 7)
    with pytest.raises(bd.MethodError, match="'k4', which has no prior"):
        bd.place_sensors(FRAME, shaking(), CANDIDATES, 1, "k4")


def test_the_damage_sum_of_the_standards_example():
    ranges = {3: 0.5, 4: 1.5, 6: 0.5, 8: 1.0, 9: 0.5}  # ASTM E1049, 5.4.4
    path = np.array([-2.0, 1, -3, 5, -1, 3, -4, 4, -2])
    assert damage_sum(path, 3) == sum(count * size**3 for size, count in ranges.items())


def test_whole_paths_cover_the_true_range_where_the_mean_path_falls_short():
    watched = WINDY.replace(sensors={**WINDY.sensors, "v": bd.Velocity("f1", noise=0.0)})
    scores, short = [], []
    for seed in range(12):
        truth = bd.simulate(watched, bd.record(time=0.05 * np.arange(600)), noise=True, seed=seed)
        fit = bd.infer(WINDY, truth[["a"]], bd.KF(), initial="rest")
        true, of_mean = (
            sum(n * size**3 for size, n in rainflow.count_cycles(path["v"].values)) ** (1 / 3)
            for path in (truth, fit.sense(PROBE).mean)
        )
        drawn = fit.fatigue(PROBE, cycles=1, draws=64).loc["v"]
        scores.append((drawn["mean"] - true) / drawn["sd"])
        short.append((of_mean - true) / drawn["sd"])
    assert abs(np.mean(scores)) < 0.9 and 0.5 < np.std(scores) < 1.6
    assert np.mean(short) < np.mean(scores) - 1


def test_the_commands_agree_with_the_functions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    bd.write_model(FRAME, "model.toml")
    shaking().to_dataframe().to_csv("test.csv")
    assert main(["place", "model.toml", "test.csv", "--count", "2", "--json"]) == 0
    chosen = json.loads(capsys.readouterr().out)["sensors"]
    assert chosen == list(bd.place_sensors(FRAME, shaking(), CANDIDATES, 2))
    fit = bd.infer(FRAME, bd.simulate(FRAME, shaking(), K, noise=True, seed=0))
    fit.save("fit.nc")
    assert main(["fatigue", "fit.nc", "--json"]) == 0
    ranges = json.loads(capsys.readouterr().out)["ranges"]
    assert ranges["x1"]["mean"] == pytest.approx(fit.fatigue(CANDIDATES).loc["x1", "mean"])
