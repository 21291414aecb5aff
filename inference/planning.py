"""Sensor placement against an exhaustive search and against fits; and the fatigue intervals."""

import itertools

import numpy as np
import pandas as pd
import rainflow

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from bayesdyn.workflows.placement import PlannedTest
from inference.common import (
    parser,
    results,
    span,
)
from inference.tables import write_table

DT, SAMPLES = 0.04, 1000
PRIORS = {"k": bd.LogNormal(30, 0.15), "c": bd.LogNormal(0.5, 0.4)}


def declare(storeys, is_measured, first="k1"):
    """Return a frame with no sensors, its planned test, and the candidates."""
    floors = range(1, storeys + 1)
    graph = bd.shear_frame(storeys, 1.0, [first, *(f"k{i}" for i in floors[1:])], "c")
    priors = {f"k{i}": PRIORS["k"] for i in floors} | {"c": PRIORS["c"]}
    candidates = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.3) for i in floors}
    candidates |= {f"x{i}": bd.Displacement(f"f{i}", noise=0.03) for i in floors}
    inputs = {"wind": bd.Force(f"f{storeys}", unknown=bd.WhiteNoise(0.4))}
    test = bd.record(time=DT * np.arange(SAMPLES))
    if is_measured:
        inputs = {"ag": bd.GroundMotion()}
        test = test.assign(ag=("time", ground_motion(SAMPLES, DT, 0)))
    return bd.Model(graph, inputs, {}, priors), test, candidates


def drawn(model, rng):
    return {name: float(p.value(rng.standard_normal())) for name, p in model.parameters.items()}


def placement(runs, storeys=6, count=4):
    """Score every set by other draws from the prior, and then fit tests with the chosen one."""
    shares, ratios = [], []
    for is_measured, target in itertools.product((True, False), (None, "k2")):
        model, test, candidates = declare(storeys if is_measured else storeys - 1, is_measured)
        chosen = bd.place_sensors(model, test, candidates, count, target)
        other = PlannedTest(model, test, candidates, target, 8, np.random.default_rng(1))
        gains = {
            own: other.information(own) - other.information(frozenset())
            for own in map(frozenset, itertools.combinations(candidates, count))
        }
        model, sds = model.replace(sensors=chosen), []
        for rng in map(np.random.default_rng, range(runs)):
            record = bd.simulate(model, test, drawn(model, rng), noise=True, seed=rng)
            sds.append(bd.infer(model, record, progress=False).parameters["sd"])
        ratios += list((chosen.sd / np.exp(np.log(pd.DataFrame(sds)).mean())).dropna())
        shares.append(gains[frozenset(chosen)] / max(gains.values()))
        print(f"{list(chosen)} gain {shares[-1]:.1%} of the best of {len(gains)} sets", flush=True)
    return results(
        {
            "cases in which the choice was the best set": f"{shares.count(1)} of {len(shares)}",
            "predicted sds, over the fitted": span(ratios, ".2f"),
        }
    )


def fatigue(runs):
    """Count how often the interval holds the true path's range, with one accelerometer."""
    probes = {"drift": bd.Displacement("f1"), "speed": bd.Velocity("f3")}
    cases = {
        "measured load, Laplace": (True, "k1", bd.Laplace()),
        "unknown load, Laplace": (False, "k1", bd.Laplace()),
        "unknown load, RecursiveLaplace": (False, "k1", bd.RecursiveLaplace()),
        "unknown load, hysteretic, Laplace": (False, bd.BoucWen("k1", 2.0, 1.0), bd.Laplace()),
    }
    lines = []
    for name, (is_measured, first, method) in cases.items():
        model, test, _ = declare(3, is_measured, first)
        model, rows = model.replace(sensors={"a2": bd.Acceleration("f2", noise=1.0)}), []
        silent = {n: type(s)(s.node, noise=0.0) for n, s in probes.items()}
        for rng in map(np.random.default_rng, range(runs)):
            watched = model.replace(sensors=dict(model.sensors) | silent)
            truth = bd.simulate(watched, test, drawn(model, rng), noise=True, seed=rng)
            fit = bd.infer(model, truth[[*test.data_vars, "a2"]], method, progress=False)
            table, mean = fit.fatigue(probes, cycles=1, draws=128), fit.sense(probes).mean
            for probe, (lower, upper) in table[["lower", "upper"]].iterrows():
                true, of_mean = (
                    sum(n * size**3 for size, n in rainflow.count_cycles(path[probe].values))
                    ** (1 / 3)
                    for path in (truth, mean)
                )
                rows.append((lower <= true <= upper, of_mean / true - 1))
        covered, bias = np.mean(rows, axis=0)
        lines.append((100 * covered, 100 * bias))
        print(f"{name}: {covered:.1%} covered; the mean path's range is {bias:+.1%} off")
    (measured, _), (held, biases) = lines[0], np.transpose(lines[1:])
    cells = {
        "a measured load: intervals that hold, %": f"{measured:.0f}",
        "unknown loads: intervals that hold, %": f"{held.mean():.0f}",
        "unknown loads: error of the mean path's range, %": span(biases, ".0f"),
    }
    return results(cells)


def main():
    options = parser(__doc__)
    options.add_argument("studies", nargs="*", default=["placement", "fatigue"])
    options.add_argument("--runs", type=int, help="by default 20 fits, and 100 intervals")
    arguments = options.parse_args()
    is_full = arguments.runs is None
    if "placement" in arguments.studies:
        write_table("placement", placement(arguments.runs or 20), is_full)
    if "fatigue" in arguments.studies:
        write_table("fatigue", fatigue(arguments.runs or 100), is_full)


if __name__ == "__main__":
    main()
