"""The Silverbox, a measured Duffing oscillator (Wigren and Schoukens, ECC 2013)."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy.io import loadmat

import bayesdyn as bd
from bayesdyn import stacks
from inference.common import (
    codes,
    is_default,
    parser,
    require,
)
from inference.tables import write_table

DT = 1 / 610.35
TRAINING = slice(40650, 105712)
TESTS = {"arrow": slice(100, 40575), "multisine": slice(105712, 127400)}
PUBLISHED = [
    {"method": name, "arrow, mV": arrow, "multisine, mV": multisine}
    for name, arrow, multisine in [
        ("subspace-encoder network (Beintema et al., L4DC 2021)", "1.41", "0.36"),
        ("the best known: an NL-LFR model (Floren, 2025)", "0.334", "0.289"),
    ]
]


def silverbox_model():
    """Each prior's median is 20 % from a least-squares fit, high and low by turns."""
    graph = nx.Graph()
    graph.add_node("mass", mass="m")
    graph.add_edge("ground", "mass", element=[bd.Spring("k"), bd.Damper("c"), bd.CubicSpring("k3")])
    medians = {"m": 1.2 * 5.373e-6, "c": 0.8 * 2.252e-4, "k": 0.8 * 0.990, "k3": 1.2 * 3.91}
    priors = {name: bd.LogNormal(median, 0.3) for name, median in medians.items()}
    priors |= {"input_bias": bd.Normal(0, 0.02), "output_bias": bd.Normal(0, 0.02)}
    inputs = {"V1": bd.Force("mass", bias="input_bias")}
    return bd.Model(graph, inputs, {"V2": bd.Displacement("mass", bias="output_bias")}, priors)


def whole_record(folder):
    """Return all the rows."""
    data = loadmat(require(folder / "silverbox" / "SNLS80mV.mat"))
    return bd.record(dt=DT, V1=data["V1"], V2=data["V2"])


def rmse(fit, test):
    """Return the free-run error in mV, leaving out the first 50 samples."""
    return 1e3 * float(np.sqrt(((fit.predict(test).mean.V2 - test.V2)[50:] ** 2).mean()))


def from_row_0(fit, whole):
    """Score one free run on the input alone, which brings each test to its own initial state."""
    errors = bd.simulate(fit.model, whole[["V1"]], fit.median.to_dict()).V2 - whole.V2
    return {
        f"{test}, mV": f"{1e3 * float(np.sqrt((errors[rows][50:] ** 2).mean())):.3f}"
        for test, rows in TESTS.items()
    }


def main():
    options = parser(__doc__)
    options.add_argument("--samples", type=int, default=8192, help="training samples to use")
    args = options.parse_args()
    whole = whole_record(args.data)
    training = whole.isel(time=TRAINING).isel(time=slice(args.samples))
    methods = {"UKF": bd.UKF(), "Laplace": bd.Laplace(), "NUTS": bd.NUTS(seed=0)}
    fits = {name: bd.infer(silverbox_model(), training, method) for name, method in methods.items()}
    print(comparison := bd.compare(fits))
    trace, arviz = fits["NUTS"].to_arviz(), stacks.load("arviz")
    worst = max(float(value) for value in arviz.rhat(trace).data_vars.values())
    print(f"NUTS: R-hat {worst:.4f}, {int(trace.sample_stats['diverging'].sum())} divergences")
    gaps, lines = comparison["disagreement"].groupby(level=1).max(), []
    for name, fit in fits.items():
        errors = {
            f"{t}, mV": f"{rmse(fit, whole.isel(time=rows)):.3f}" for t, rows in TESTS.items()
        }
        checked = {"disagreement, sd": f"{gaps[name]:.2f}", "findings": codes(fit)}
        lines.append({"method": f"`{name}()`"} | errors | checked)
    fit = bd.infer(silverbox_model(), whole.isel(time=TRAINING))
    label = {"method": "`Laplace()` on all the training rows, run from row 0"}
    lines.append(label | from_row_0(fit, whole) | {"findings": codes(fit)})
    write_table("silverbox", pd.DataFrame(lines + PUBLISHED), is_default(options, args, "samples"))


if __name__ == "__main__":
    main()
