"""Whether the default intervals hold when the model is wrong, on measured and simulated records."""

import time
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import signal

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference import emps, silverbox
from inference.common import (
    is_default,
    joined,
    parser,
)
from inference.tables import write_table

DT, NOISE = 0.02, 0.05
# Each case's samples, dampers, hysteresis, and faults.
CASES = {
    "the model is right": (2000, 0.5, False, ()),
    "coloured sensor noise": (2000, 0.5, False, ("coloured",)),
    "5 % noise on the measured input": (2000, 0.5, False, ("input",)),
    "both, on a short record of a hysteretic frame": (600, 0.1, True, ("coloured", "input")),
    "an unmodelled mode with 2 % of a floor's mass": (2000, 0.5, False, ("mode",)),
}


def simulated(case, seed):
    """Return a three-storey frame's model, a record with the case's faults, and the truth."""
    samples, damping, hysteretic, faults = CASES[case]
    priors = {f"k{i}": bd.LogNormal(100, 0.2) for i in (1, 2, 3)}
    priors |= {f"c{i}": bd.LogNormal(damping, 0.4) for i in (1, 2, 3)}
    priors |= {"beta": bd.LogNormal(1.0, 0.4)} if hysteretic else {}
    first = bd.BoucWen("k1", "beta", 0.5, n=1, alpha=0.5) if hysteretic else "k1"
    graph = bd.shear_frame(3, 1.0, [first, "k2", "k3"], "c{}")
    sensors = {f"a{i}": bd.Acceleration(f"f{i}") for i in (1, 2, 3)}
    model = bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors)
    rng = np.random.default_rng([seed, samples])
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    if "mode" in faults:
        graph.add_node("tank", mass=0.02)
        graph.add_edge("f3", "tank", element=[bd.Spring(0.02 * 8**2), bd.Damper(0.02 * 0.8)])
    shaking = bd.record(dt=DT, ag=ground_motion(samples, DT, seed, 1.0))
    record = bd.simulate(model.replace(graph=graph), shaking, truth)
    for name in [*sensors, *["ag"] * ("input" in faults)]:
        noise = rng.standard_normal(samples + 200)
        if "coloured" in faults and name != "ag":
            noise = signal.lfilter([np.sqrt(1 - 0.9**2)], [1, -0.9], noise)
        record[name] = record[name] + NOISE * float(record[name].std()) * noise[200:]
    return model, record, truth


def measured(folder):
    """Yield each measured case's name, model, windows and scored parameters."""
    whole = silverbox.whole_record(folder)
    windows = [whole.isel(time=slice(a, a + 7000)) for a in 40650 + 7000 * np.arange(12)]
    yield "Silverbox", silverbox.silverbox_model(), windows, ["m", "c", "k", "k3"]
    model, whole = emps.stage(folder)
    windows = [whole.isel(time=slice(a, a + 4100)) for a in 4100 * np.arange(6)]
    yield "EMPS, with the unknown force", model, windows, list(emps.PUBLISHED.index)
    undisturbed = model.replace(inputs={"vir": model.inputs["vir"]})
    yield "EMPS, without it", undisturbed, windows, list(emps.PUBLISHED.index)


def score_windows(folder):
    """Score each window against the others, trusting the model and by the default call."""
    rows = {}
    for name, model, windows, scored in measured(folder):
        row = rows[name] = {}
        for label, robust in (("trusting", False), ("default", "auto")):
            result = bd.repeatability(model, windows, robust=robust, progress=False)
            runs = result.runs[result.runs.index.isin(scored, level="parameter")]
            row[f"{label} %"] = 100 * runs["covered"].mean()
            row[f"{label} rms gap"] = np.sqrt(np.mean(runs["gap"] ** 2))
            if name == "Silverbox":
                row[f"{label} changes in k"] = changes(result.fits.values(), "k")
    return pd.DataFrame(rows).T


def changes(fits, name):
    """Count the pairs of fits whose probability of a change lies beyond 0.025 or 0.975."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        chances = [bd.damage_probability(*pair, name) for pair in combinations(fits, 2)]
    return sum(not 0.025 <= chance <= 0.975 for chance in chances)


def score_run(case, seed):
    """Fit one simulated record, trusting the model and by the default call."""
    model, record, truth = simulated(case, seed)
    row, values = {}, pd.Series(truth)
    for label, robust in (("trusting", False), ("default", "auto")):
        began = time.process_time()
        fit = bd.infer(model, record, robust=robust, progress=False)
        row[f"{label} CPU s"] = time.process_time() - began
        table = fit.parameters.loc[values.index]
        row[f"{label} %"] = 100 * values.between(table["lower"], table["upper"]).mean()
    gaps = (table["mean"] - values) / table["sd"]
    return row | {
        "squared gap": np.mean(gaps**2),
        "untouched %": 100.0 * (fit.widening == 1).all(),
        "flagged %": 100.0 * bool(fit.checks),
    }


def score_simulated(runs, cases):
    """Average `score_run` over seeds."""
    rows = {}
    for case in cases:
        score_run(case, runs)  # compiles, so that the times are of the fits alone
        rows[case] = pd.DataFrame([score_run(case, seed) for seed in range(runs)]).mean()
    table = pd.DataFrame(rows).T
    return table.assign(**{"rms gap": table.pop("squared gap") ** 0.5})


def gap(value):
    """Format an RMS gap."""
    return f"{value:.{2 if value < 2 else 1}f}"


def main():
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["measured", "simulated"])
    arguments.add_argument("--runs", type=int, default=200)
    given = arguments.parse_args()
    simulate = given.part == "simulated"
    table = score_simulated(given.runs, CASES) if simulate else score_windows(given.data)
    print(table.to_string(float_format="{:.3g}".format))
    cells = pd.DataFrame(
        {
            "`robust=False`, %": table["trusting %"].map("{:.0f}".format),
            "default, %": table["default %"].map("{:.0f}".format),
            "RMS gap, sd": table["rms gap" if simulate else "default rms gap"].map(gap),
        }
    )
    if simulate:
        cells["fits untouched, %"] = table["untouched %"].map("{:g}".format)
        is_full = is_default(arguments, given, "runs")
        write_table("model-error-simulated", cells.reset_index(names="case"), is_full)
    else:
        counts = table.loc["Silverbox", ["trusting changes in k", "default changes in k"]]
        cells.loc["Silverbox", "false changes in k"] = joined(counts, ".0f")
        write_table("model-error-measured", cells.reset_index(names="case"))


if __name__ == "__main__":
    main()
