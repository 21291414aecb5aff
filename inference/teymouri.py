"""The three-storey Bouc-Wen frame of Teymouri et al., under an unmeasured ground motion."""

import argparse

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import frame_graph, ground_motion
from inference.common import (
    codes,
    digits,
)
from inference.tables import write_table

TRUTH = {"k1": 12, "k2": 12, "k3": 12, "c1": 0.3, "c2": 0.3, "c3": 0.3}
TRUTH |= {"beta": 2, "gamma": 0.5, "n": 2}
STARTS = {"k1": 6, "k2": 6, "k3": 6, "c1": 0.5, "c2": 0.5, "c3": 0.5, "beta": 1, "gamma": 2, "n": 3}


def case(relative_to, seed=0, seconds=30, rate=500):
    """Return the model, the record, and the truth that the record leaves out."""
    widths = {"gamma": 1.0, "n": 0.3}
    priors = {name: bd.LogNormal(start, widths.get(name, 0.6)) for name, start in STARTS.items()}
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", relative_to) for i in (1, 2, 3)}
    model = bd.Model(
        frame_graph(), {"ag": bd.GroundMotion(unknown=bd.RandomWalk())}, sensors, priors
    )
    shaking = bd.record(dt=1 / rate, ag=ground_motion(seconds * rate, 1 / rate, seed))
    clean = bd.simulate(
        model.replace(sensors={**sensors, "x3": bd.Displacement("f3")}), shaking, TRUTH
    )
    noise = {f"{name}.noise": 0.02 * float(clean[name].std()) for name in sensors}
    record = bd.simulate(model, shaking, TRUTH | noise, noise=True, seed=seed + 100)
    return model, record.drop_vars("ag"), clean, TRUTH | noise


def rms_error(estimate, truth):
    return float(np.sqrt(((estimate - truth) ** 2).mean() / (truth**2).mean()))


def scores(fit, clean, truth):
    """Return one column of the table."""
    table = fit.parameters.loc[list(truth), ["mean", "sd"]].assign(true=truth)
    errors = table["error %"] = 100 * (table["mean"] / table["true"] - 1).abs()
    print(table.to_string(float_format="{:.4g}".format), *fit.checks, sep="\n", flush=True)
    quarters = np.array_split((fit.inputs.mean.ag - clean.ag).values / float(clean.ag.std()), 4)
    percent = {
        "first storey's stiffness": errors["k1"],
        "upper storeys' stiffness": errors[["k2", "k3"]].max(),
        "damping": errors[["c1", "c2", "c3"]].max(),
        "Bouc-Wen parameters": errors[["beta", "gamma", "n"]].max(),
        "sensor noise": errors.filter(like="noise").max(),
        "ground motion, RMS": 100 * rms_error(fit.inputs.mean.ag, clean.ag),
        "its mean over a quarter of the record": 100 * max(abs(q.mean()) for q in quarters),
        "top displacement, RMS": 100 * rms_error(fit.states.mean["f3.displacement"], clean.x3),
    }
    return {name: digits(value) for name, value in percent.items()} | {"findings": codes(fit)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, columns = parser.parse_args().seed, {}
    for label, relative_to in (("relative", "ground"), ("absolute", None)):
        model, record, clean, truth = case(relative_to, seed)
        print(f"{label} accelerations. Before fitting, identifiability finds weak:", end=" ")
        print(bd.identifiability(model, record).weak)
        columns[label] = scores(bd.infer(model, record, bd.EM()), clean, truth)
    write_table("teymouri", pd.DataFrame(columns).reset_index(names="worst error, %"), seed == 0)


if __name__ == "__main__":
    main()
