"""The friction damper of Coble, Huggins, Cao, Ricles and Downey: fit one stroke, predict the other.

Lengths are in inches and forces in kip.
"""

import networkx as nx
import numpy as np
import pandas as pd
import pytensor.tensor as pt

import bayesdyn as bd
from inference.common import (
    codes,
    parser,
    require,
)
from inference.tables import write_table

AMPLITUDES = ("1", "0.5")


class OneSided(bd.BaberNoori):
    """A band brake grips harder one way, so the force is scaled by 1 + skew in compression."""

    skew: float | str = 0

    def law(self, d, v, *states):
        force = super().law(d, v, *states)
        return force + self.skew * pt.minimum(force, 0)


BACKLASH = {"play": "play", "width": "width"}
LAWS = {
    "Coulomb": bd.Friction("force", "velocity"),
    "Bilinear": bd.Bilinear("k", "force"),
    "Bouc-Wen": bd.BoucWen("k", "beta", "gamma"),
    "with backlash": bd.BaberNoori("k", "beta", "gamma", **BACKLASH),
    "with backlash, one-sided": OneSided("k", "beta", "gamma", **BACKLASH, skew="skew"),
}
PRIORS = {
    "force": bd.LogNormal(3, 0.5),
    "velocity": bd.LogNormal(1, 1),
    "k": bd.LogNormal(20, 1),
    "beta": bd.LogNormal(4, 1),
    "gamma": bd.Normal(0, 2),
    "play": bd.LogNormal(0.1, 1),
    "width": bd.LogNormal(0.02, 0.5),
    "skew": bd.Normal(0, 0.5),
}


def device(element):
    graph = nx.MultiDiGraph()
    graph.add_edge("ground", "piston", element=element, name="damper")
    priors = {name: PRIORS[name] for name in element.quantities().values() if name in PRIORS}
    sensors = {"load": bd.ElementForce("damper", bias="offset")}
    priors["offset"] = bd.Normal(0, 1)
    return bd.Model(graph, {"stroke": bd.Motion("piston")}, sensors, priors)


def cycled(folder, amplitude):
    file = require(folder / "friction-damper" / f"1Hz36lbtension{amplitude}amplitude.json")
    return bd.read(file).rename(data_2="stroke", data_3="load")[["stroke", "load"]]


def error(fit, record):
    """Return the RMS error of the predicted force, over the measured force's sd."""
    predicted = fit.predict(record).mean["load"]
    return float(np.sqrt(((predicted - record["load"]) ** 2).mean()) / record["load"].std())


def plot(fits, record, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(fits), sharey=True, figsize=(15, 3.4), layout="constrained")
    for ax, (label, fit) in zip(axes, fits.items(), strict=True):
        ax.plot(record.stroke, record["load"], color="0.7", lw=0.6, label="measured")
        ax.plot(record.stroke, fit.predict(record).mean["load"], lw=0.8, label="predicted")
        ax.set(title=label, xlabel="stroke, in")
    axes[0].set_ylabel("force, kip")
    axes[0].legend()
    figure.savefig(path)


def main():
    options = parser(__doc__)
    options.add_argument("--plot", help="a file for the loops predicted at 0.5 in")
    options, table = options.parse_args(), pd.DataFrame({"law": list(LAWS)})
    for fitted, other in (AMPLITUDES, AMPLITUDES[::-1]):
        seen, unseen = (cycled(options.data, amplitude) for amplitude in (fitted, other))
        fits = {n: bd.infer(device(law), seen, initial="rest") for n, law in LAWS.items()}
        best = max(fit.log_evidence for fit in fits.values())
        table[f"fitted at {fitted} in: log evidence"] = [
            f"{fit.log_evidence - best:.0f}" for fit in fits.values()
        ]
        table[f"error at {other} in"] = [f"{error(fit, unseen):.3f}" for fit in fits.values()]
        for label, fit in fits.items():
            print(f"{label}: {error(fit, seen):.3f} at {fitted} in; {codes(fit)}", flush=True)
        if options.plot and other == "0.5":
            plot(fits, unseen, options.plot)
    write_table("friction-damper", table)


if __name__ == "__main__":
    main()
