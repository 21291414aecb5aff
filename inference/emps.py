"""EMPS, a measured positioning stage with friction (Janot, Gautier and Brunot, 2019)."""

import pandas as pd

import bayesdyn as bd
from inference.common import MODELS, codes, parser, require

PUBLISHED = pd.Series({"mass": 95.11, "viscous": 203.5, "coulomb": 20.39, "offset": -3.16})


def stage(folder):
    """Return the model, and the record with the motor's voltage turned to newtons."""
    record = bd.read(require(folder / "emps" / "DATA_EMPS.mat"))
    return bd.read_model(MODELS / "emps.toml"), record.assign(vir=record.vir * record.gtau)


def main():
    model, record = stage(parser(__doc__).parse_args().data)
    undisturbed = model.replace(inputs={"vir": model.inputs["vir"]})
    runs = {
        "Laplace()": (model, bd.Laplace()),
        "UKF(passes=3)": (model, bd.UKF(passes=3)),
        "Laplace(), no disturbance": (undisturbed, bd.Laplace()),
    }
    print("published:", PUBLISHED.to_dict())
    for label, (declared, method) in runs.items():
        fit = bd.infer(declared, record, method)
        table = fit.parameters[["lower", "upper"]].assign(median=fit.median)
        print(f"\n{label}: {fit.seconds:.0f} s; checks: {codes(fit)}")
        print(table.assign(**{"off %": 100 * (table["median"] / PUBLISHED - 1)}), flush=True)


if __name__ == "__main__":
    main()
