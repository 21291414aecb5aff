"""The measured three-storey frame at Cambridge, recorded by Eric Wieser: three sweeps at once.

Seed 0 starts from the nominal model. Every other seed also moves the stiffnesses' prior medians,
by a draw with an sd of 15 %, so that no two searches share a start.
"""

import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference.common import (
    MODELS,
    codes,
    digits,
    is_default,
    joined,
    parser,
    require,
    span,
)
from inference.tables import write_table

PEAKS = np.array([3.17, 9.10, 13.43])
STIFFNESSES = ["k1", "k2", "k3"]
METHODS = {
    "Laplace()": lambda seed: bd.Laplace(seed=seed),
    "UKF(passes=5)": lambda seed: bd.UKF(passes=5),
    "UKF()": lambda seed: bd.UKF(),
}


def sweeps(folder):
    """Return the three records, each with the force and one floor's acceleration."""
    files = [require(folder / "cambridge-3storey" / f"f-floor{i}.mat") for i in range(3)]
    return [
        bd.read(file).rename(data_ch1="force", data_ch2=f"a{floor}")[["force", f"a{floor}"]]
        for floor, file in enumerate(files, 1)
    ]


def nominal(seed=0):
    model = bd.read_model(MODELS / "cambridge-3storey.toml")
    shifts = np.exp(0.15 * np.random.default_rng(seed).standard_normal(3) * bool(seed))
    priors = {name: model.parameters[name] for name in STIFFNESSES}
    moved = {
        name: bd.LogNormal(prior.median * shift, prior.sigma)
        for (name, prior), shift in zip(priors.items(), shifts, strict=True)
    }
    return model.replace(parameters={**model.parameters, **moved})


def score(fit, records):
    """Return the frequencies, their worst error, and each free run's error over its signal's sd."""
    frequencies = fit.modes(50).frequency.sel(statistic="mean").values
    row = {f"f{i}": f for i, f in enumerate(frequencies, 1)}
    row["worst %"] = 100 * np.abs(frequencies / PEAKS - 1).max()
    row |= {name: round(fit.parameters["mean"][name]) for name in STIFFNESSES}
    for floor, record in enumerate(records, 1):
        measured, name = record[f"a{floor}"], f"a{floor}"
        run = bd.simulate(fit.model, record, dict(fit.parameters["mean"]))
        row[name] = float(np.sqrt(((run[name] - measured) ** 2).mean()) / measured.std())
    return row | {"checks": codes(fit)}


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
    args = options.parse_args()
    records = sweeps(args.data)
    lines = [{"method": "spectral peaks", "frequencies of seed 0, Hz": joined(PEAKS, ".2f")}]
    for label in args.methods:
        rows = []
        for seed in range(args.seeds):
            began = time.process_time()
            fit = bd.infer(nominal(seed), records, METHODS[label](seed))
            rows.append({"CPU s": round(time.process_time() - began), **score(fit, records)})
        table = pd.DataFrame(rows).rename_axis("seed")
        print(label, table.to_string(float_format="{:.3f}".format), sep="\n", flush=True)
        lines.append(
            {
                "method": f"`{label}`",
                "frequencies of seed 0, Hz": joined(table.loc[0, ["f1", "f2", "f3"]], ".3f"),
                "seeds within 1 %": f"{(table['worst %'] <= 1).sum()} of {len(table)}",
                "worst error, %": digits(table["worst %"].max()),
                "CPU s": span(table["CPU s"], "d"),
            }
        )
    write_table("cambridge", pd.DataFrame(lines), is_default(options, args, "seeds", "methods"))


if __name__ == "__main__":
    main()
