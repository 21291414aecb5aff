"""Ambient vibration of a linear frame, from its accelerations alone: EM beside NUTS."""

import argparse

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference.common import (
    codes,
    is_default,
    joined,
    results,
)
from inference.tables import write_table


def case(seed, samples=2000, storeys=5):
    """Draw a frame from the priors and shake every floor with white noise of one intensity."""
    floors = range(1, storeys + 1)
    priors = {f"k{i}": bd.LogNormal(1000, 0.2) for i in floors} | {"c": bd.LogNormal(2, 0.4)}
    priors |= {"wind": bd.LogNormal(0.01, 1), "noise": bd.LogNormal(0.3, 0.5)}
    inputs = {f"w{i}": bd.Force(f"f{i}", unknown=bd.WhiteNoise("wind")) for i in floors}
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise="noise") for i in floors}
    model = bd.Model(bd.shear_frame(storeys, 1.0, "k{}", "c"), inputs, sensors, priors)
    rng = np.random.default_rng(seed)
    truth = {name: float(prior.value(rng.standard_normal())) for name, prior in priors.items()}
    time = bd.record(time=0.02 * np.arange(samples + 500))
    record = bd.simulate(model, time, truth, noise=True, seed=rng)
    return model, record[list(sensors)].isel(time=slice(500, None)), truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    args, rows, unmixed = parser.parse_args(), [], 0
    for seed in range(args.runs):
        model, record, truth = case(seed)
        methods = {"NUTS": bd.NUTS(300, 150, seed=seed), "EM": bd.EM()}
        fits = {label: bd.infer(model, record, method) for label, method in methods.items()}
        for (name, label), row in bd.compare(fits).iterrows():
            covered = row["lower"] <= truth[name] <= row["upper"]
            rows.append({"fit": label, "covered": covered, **row[["disagreement"]]})
        unmixed += "poor_r_hat" in codes(fits["NUTS"])
        print(f"run {seed}:", {label: codes(fit) for label, fit in fits.items()}, flush=True)
    rows, cells = pd.DataFrame(rows), {}
    for label, own in rows.groupby("fit"):
        cells[f"`{label}`: intervals that hold"] = f"{own['covered'].sum()} of {len(own)}"
    gaps = rows["disagreement"].agg(["median", "max"])
    cells["gap between their means, sd: median, greatest"] = joined(gaps, ".2f")
    cells["runs with `poor_r_hat`"] = str(unmixed)
    write_table("ambient", results(cells), is_default(parser, args, "runs"))


if __name__ == "__main__":
    main()
