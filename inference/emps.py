"""EMPS, a measured positioning stage with friction (Janot, Gautier and Brunot, 2019)."""

import pandas as pd

import bayesdyn as bd
from inference.common import (
    MODELS,
    parser,
    require,
)
from inference.tables import write_table

PUBLISHED = pd.Series({"mass": 95.11, "viscous": 203.5, "coulomb": 20.39, "offset": -3.16})
COLUMNS = ["posterior median", "mass, kg", "viscous, N s/m", "Coulomb, N", "offset, N"]


def stage(folder):
    """Return the model, and the record with the motor's voltage turned to newtons."""
    record = bd.read(require(folder / "emps" / "DATA_EMPS.mat"))
    return bd.read_model(MODELS / "emps.toml"), record.assign(vir=record.vir * record.gtau)


def main():
    model, record = stage(parser(__doc__).parse_args().data)
    undisturbed = model.replace(inputs={"vir": model.inputs["vir"]})
    runs = {
        "`Laplace()`": (model, bd.Laplace()),
        "`UKF(passes=3)`": (model, bd.UKF(passes=3)),
        "`Laplace()` without the unknown force": (undisturbed, bd.Laplace()),
    }
    rows = [["published", *map(str, PUBLISHED)]]
    for label, (declared, method) in runs.items():
        fit = bd.infer(declared, record, method)
        print(label, fit, sep="\n", flush=True)
        rows.append([label, *map("{:.2f}".format, fit.median[PUBLISHED.index])])
    write_table("emps", pd.DataFrame(rows, columns=COLUMNS))


if __name__ == "__main__":
    main()
