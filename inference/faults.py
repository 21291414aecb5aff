"""How often `checks` names a sensor's fault, on linear and hysteretic structures."""

import argparse
import re
import time

import networkx as nx
import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference.common import (
    is_default,
)
from inference.tables import write_table

DT, SAMPLES, NOISE = 0.02, 1000, 0.05
CAUSES = [
    *("sensor_reversed", "sensor_delayed", "sensors_swapped", "sensor_offset", "sensor_drift"),
    *("clipped", "outliers", "missing_mode"),
]
RUNS = dict.fromkeys(CAUSES, 60) | {"missing_mode": 120, "sound": 200}
SHAPES = {
    "chain": [("ground", "a"), ("a", "b"), ("b", "c")],
    "fork": [("ground", "a"), ("a", "b"), ("a", "c")],
    "ring": [("ground", "a"), ("a", "b"), ("b", "c"), ("c", "ground")],
}


def structure(shape, hysteretic, stated):
    """Return three unequal masses, each with an accelerometer, under a force on the last."""
    graph, priors = nx.Graph(), {"c": bd.LogNormal(0.6, 0.4)}
    graph.add_nodes_from((node, {"mass": m}) for node, m in zip("abc", (1.5, 1, 0.6), strict=True))
    for i, ends in enumerate(SHAPES[shape]):
        priors[f"k{i}"] = bd.LogNormal(150 - 25 * i, 0.2)
        yields = hysteretic and i == 0
        law = bd.BoucWen("k0", "beta", 2.0, alpha=0.5) if yields else bd.Spring(f"k{i}")
        graph.add_edge(*ends, element=[law, bd.Damper("c")])
    priors |= {"beta": bd.LogNormal(5.0, 0.4)} if hysteretic else {}
    sensors = {f"y{n}": bd.Acceleration(n, noise=stated.get(f"y{n}")) for n in "abc"}
    return bd.Model(graph, {"u": bd.Force("c")}, sensors, priors)


def faulty(cause, seed):
    """Return a model, a record with one fault or none, its channels, and any mode's frequency."""
    rng = np.random.default_rng([seed, len(str(cause))])
    kind = (list(SHAPES)[seed % 3], bool(seed // 3 % 2))
    model, frequency = structure(*kind, {}), None
    truth = {name: float(v.value(rng.standard_normal())) for name, v in model.parameters.items()}
    graph = model.graph
    if cause == "missing_mode":
        mass, omega = rng.uniform(0.02, 0.06), rng.uniform(5, 22)
        graph.add_node("tank", mass=mass)
        laws = [bd.Spring(mass * omega**2), bd.Damper(0.04 * mass * omega)]
        graph.add_edge(rng.choice(list("abc")).item(), "tank", element=laws)
        frequency = omega / (2 * np.pi)
    names = rng.permutation(list(model.sensors)).tolist()[: 1 + (cause == "sensors_swapped")]
    real = model.replace(graph=graph)
    if cause == "sensor_delayed":
        late = bd.Acceleration(names[0][1], delay=DT * rng.choice([-1, 1]) * rng.uniform(0.3, 4))
        real = real.replace(sensors={**real.sensors, names[0]: late})
    push = bd.record(dt=DT, u=ground_motion(SAMPLES, DT, int(rng.integers(2**31)), 3.0))
    record = bd.simulate(real, push, truth)
    levels = {name: NOISE * float(record[name].std()) for name in model.sensors}
    for name, level in levels.items():
        record[name] = record[name] + level * rng.standard_normal(SAMPLES)
    record = record.assign({n: ("time", v) for n, v in spoil(record, cause, names, rng).items()})
    # Half the users state their noise, which lets a faulty sensor pull on the others.
    model = structure(*kind, levels if seed // 6 % 2 else {})
    return model, record, [] if frequency else names, frequency


def spoil(record, cause, names, rng):
    """Return the channels that a fault changes."""
    y, sign = record[names[0]].values.copy(), rng.choice([-1, 1])
    if cause == "sensors_swapped":
        return {names[0]: record[names[1]].values, names[1]: y}
    if cause == "sensor_drift":
        walk = np.cumsum(rng.standard_normal(SAMPLES))
        path = rng.choice([walk - walk.mean(), np.linspace(0, sign, SAMPLES)])
        y += rng.uniform(0.1, 0.5) * y.std() * path / path.std()
    if cause == "sensor_offset":
        y += sign * rng.uniform(0.05, 0.5) * y.std()
    if cause == "clipped":
        y = y.clip(*np.array([-1, 1]) * np.quantile(np.abs(y), rng.uniform(0.85, 0.98)))
    if cause == "outliers":
        y[rng.choice(SAMPLES, rng.integers(1, 6))] += sign * rng.uniform(1, 20) * y.std()
    return {names[0]: -y if cause == "sensor_reversed" else y}


def score(cause, seed):
    """Fit one record, and see which causes are named."""
    model, record, names, frequency = faulty(cause, seed)
    began = time.process_time()
    fit = bd.infer(model, record, progress=False)
    middle = time.process_time()
    named = [finding for finding in fit.checks if finding.code in CAUSES]

    def is_right(finding):
        if finding.code != cause or frequency is None:
            quoted = {name for name in model.sensors if repr(name) in finding.message}
            return finding.code == cause and quoted == set(names)
        return abs(float(re.search(r"at (\S+) Hz", finding.message)[1]) / frequency - 1) < 0.1

    return {
        "right %": 100.0 * any(map(is_right, named)),
        "another named %": 100.0 * (not all(map(is_right, named))),
        "fit, CPU s": middle - began,
        "checks, CPU s": time.process_time() - middle,
    }


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--runs", type=int, help="by default 60, or more for the last two")
    arguments.add_argument("causes", nargs="*", default=list(RUNS))
    given, rows = arguments.parse_args(), []
    for name in given.causes:
        cause, runs = None if name == "sound" else name, given.runs or RUNS[name]
        row = pd.DataFrame([score(cause, seed) for seed in range(runs)]).mean()
        print(name, row.round(2).to_dict(), flush=True)
        rows.append(
            {
                "fault": f"`{cause}`" if cause else "none",
                "runs": str(runs),
                "cause and channel named, %": f"{row['right %']:.0f}" if cause else "",
                "another cause named, %": f"{row['another named %']:.0f}",
            }
        )
    write_table("faults", pd.DataFrame(rows), is_default(arguments, given, "runs", "causes"))


if __name__ == "__main__":
    main()
