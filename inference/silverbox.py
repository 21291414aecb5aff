"""The Silverbox, a measured Duffing oscillator (Wigren and Schoukens, ECC 2013)."""

import networkx as nx
import numpy as np
from scipy.io import loadmat

import bayesdyn as bd
from bayesdyn import stacks
from inference.common import parser, require

DT = 1 / 610.35
TRAINING, TESTS = (
    slice(40650, 105712),
    {"arrow": slice(100, 40575), "multisine": slice(105712, 127400)},
)
PUBLISHED = "Best known RMSE: arrow 0.334 mV, multisine 0.289 mV, by an NL-LFR model (Floren, 2025)"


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


def main():
    options = parser(__doc__)
    options.add_argument("--samples", type=int, default=8192, help="training samples to use")
    options = options.parse_args()
    whole = whole_record(options.data)
    training = whole.isel(time=TRAINING).isel(time=slice(options.samples))
    methods = {"UKF": bd.UKF(), "Laplace": bd.Laplace(), "NUTS": bd.NUTS(seed=0)}
    fits = {name: bd.infer(silverbox_model(), training, method) for name, method in methods.items()}
    print(bd.compare(fits), PUBLISHED, sep="\n\n")
    for name, fit in fits.items():
        errors = (
            f"{test} {rmse(fit, whole.isel(time=rows)):.3f} mV" for test, rows in TESTS.items()
        )
        print(f"{name:>8}:", ", ".join(errors))
    trace, arviz = fits["NUTS"].to_arviz(), stacks.load("arviz")
    worst = max(float(value) for value in arviz.rhat(trace).data_vars.values())
    print(f"NUTS: R-hat {worst:.4f}, {int(trace.sample_stats['diverging'].sum())} divergences")


if __name__ == "__main__":
    main()
