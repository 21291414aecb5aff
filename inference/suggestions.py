"""Whether `suggest` finds a hidden nonlinearity, and stays silent when the model is right."""

import argparse
import time

import numpy as np
import pandas as pd
from scipy import signal

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference import model_error
from inference.common import (
    joined,
    results,
    span,
)
from inference.tables import write_table

DT, SAMPLES, NOISE, STOREYS = 0.02, 1000, 0.05, 5
LAWS = ["CubicSpring", "BoucWen", "Bilinear", "Friction", "Gap"]
RUNS = dict.fromkeys(LAWS, 20) | dict.fromkeys(["white noise", "coloured noise", "mode"], 30)


def hidden(law, k, d, v, rng):
    """Return a storey's elements, with a law sized to its RMS deformation d and rate v."""
    share = rng.uniform(0.1, 0.3)  # of the spring's force
    return {
        "CubicSpring": [bd.Spring(k), bd.CubicSpring(share * k / (2 * d) ** 2)],
        "BoucWen": [bd.BoucWen(k, 0.7 / d, 0.3 / d, alpha=1 - share)],
        "Bilinear": [bd.Bilinear(k, k * d * rng.uniform(0.7, 1.3), 1 - 2 * share)],
        "Friction": [bd.Spring(k), bd.Friction(share * k * d / 2, 0.1 * v)],
        "Gap": [bd.Spring(k), bd.Gap(3 * share * k, d * rng.uniform(1, 1.5))],
    }[law]


def case(kind, seed):
    """Return a linear five-storey model, a record of the real frame, and the edge with the law."""
    rng, floors = np.random.default_rng([seed, len(kind)]), range(1, STOREYS + 1)
    priors = {f"k{i}": bd.LogNormal(300, 0.2) for i in floors} | {"c": bd.LogNormal(1.5, 0.4)}
    sensors = {f"a{i}": bd.Acceleration(f"f{i}") for i in floors}
    graph = bd.shear_frame(STOREYS, 1.0, "k{}", "c")
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors)
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    shaking = bd.record(dt=DT, ag=ground_motion(SAMPLES, DT, int(rng.integers(2**31)), 1.0))
    storey, real = int(rng.integers(1, STOREYS + 1)), model
    edge = ("ground" if storey == 1 else f"f{storey - 1}", f"f{storey}")
    if kind in LAWS:
        drift = {"d": bd.Displacement(edge[1], edge[0]), "v": bd.Velocity(edge[1], edge[0])}
        motion = bd.simulate(model.replace(sensors=drift), shaking, truth).std()
        k, graph = truth.pop(f"k{storey}"), graph.copy()
        laws = hidden(kind, k, float(motion["d"]), float(motion["v"]), rng)
        graph.edges[*edge, 0]["element"] = [*laws, bd.Damper("c")]
        real = model.replace(graph=graph, parameters=truth)
    record = bd.simulate(real, shaking, truth)
    for name in sensors:
        noise = rng.standard_normal(SAMPLES + 200)
        if kind == "coloured noise":
            noise = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise)
        record[name] = record[name] + NOISE * float(record[name].std()) * noise[200:]
    return model, record, edge


def score(kind, seed):
    """Fit one record, and judge its suggestions."""
    from bayesdyn.workflows.suggestions.suggest import regressions, screen

    model, record, edge = case(kind, seed)
    times = [time.process_time()]
    fit = bd.infer(model, record, progress=False)
    times.append(time.process_time())
    screen(regressions(fit)[1])
    times.append(time.process_time())
    table = bd.suggest(fit, progress=False)
    row = dict(
        zip(
            ["fit, s", "screening, s", "suggest, s"],
            np.diff([*times, time.process_time()]),
            strict=True,
        )
    )
    if kind not in LAWS:
        allowed = ["Autoregressive"] * (kind == "coloured noise")
        return row | {"silent %": 100.0 * table["change"].isin(allowed).all()}
    first = table.iloc[0] if len(table) else {"where": None, "change": None}
    return row | {
        "edge %": 100.0 * (first["where"] == edge),
        "law %": 100.0 * (first["change"] == kind),
    }


def missing_mode(seed):
    """Return the share of the intervals that hold the truth, before and after `improve`."""
    model, record, truth = model_error.simulated(list(model_error.CASES)[-1], seed)
    row, values = {}, pd.Series(truth)
    for label, steps in (("before %", 0), ("after %", 5)):
        table = bd.improve(model, record, steps, progress=False).parameters.loc[values.index]
        row[label] = 100 * values.between(table["lower"], table["upper"]).mean()
    return row


def summary(means):
    """Return the table, from the mean scores of each kind."""
    laws, ratios = means.loc[LAWS].mean(), (means["screening, s"] / means["fit, s"]).dropna()
    silent = means["silent %"]
    return results(
        {
            "a hidden law: the first suggestion has the right edge, the right law, %": joined(
                laws[["edge %", "law %"]], ".0f"
            ),
            "the right model: no suggestion, %": f"{silent['white noise']:.0f}",
            "coloured noise: none but `Autoregressive`, %": f"{silent['coloured noise']:.0f}",
            "the unmodelled mode: intervals that hold before `improve`, and after, %": joined(
                means.loc["mode", ["before %", "after %"]], ".0f"
            ),
            "time of the screening, in fits": span(ratios, ".0f"),
        }
    )


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("kinds", nargs="*", default=list(RUNS))
    arguments.add_argument("--runs", type=int, help="by default 20 for a law, and otherwise 30")
    given, means = arguments.parse_args(), {}
    for kind in given.kinds:
        seeds = range(given.runs or RUNS[kind])
        rows = [missing_mode(seed) if kind == "mode" else score(kind, seed) for seed in seeds]
        means[kind] = pd.DataFrame(rows).mean()
        print(kind, means[kind].round(2).to_dict(), flush=True)
    if means.keys() == RUNS.keys():
        write_table("suggestions", summary(pd.DataFrame(means).T), given.runs is None)


if __name__ == "__main__":
    main()
