"""Each hysteretic law on four measured cyclic tests, with the priors that `cyclic_test` scales.

The tests "daniel" and "gill" are from Ortiz, Alvarez and Bedoya-Ruiz; the brace is from
the NHERI SimCenter; the damper is from Coble, Huggins, Cao, Ricles and Downey.
"""

import json
import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.cli.cyclic import LAWS
from inference.common import (
    is_default,
    parser,
    require,
)
from inference.tables import write_table

TESTS = ("daniel", "gill", "brace", "damper")


def loop(data, name):
    """Return a test's displacement and force."""
    folder = data / "cyclic-tests"
    if name == "brace":
        test = json.loads(require(folder / "NCBF1_HSS6x6.json").read_text())["test"]
        return np.array(test["axialDef"]), np.array(test["axialForce"])
    if name == "damper":
        record = bd.read(require(data / "friction-damper" / "1Hz36lbtension1amplitude.json"))
        return record["data_2"].values, record["data_3"].values
    return tuple(np.loadtxt(require(folder / f"{k}_{name}.txt")) for k in ("displ", "load_kN"))


def error(d, f, law):
    """Return the RMS error of the fitted law's free run, over the force's sd."""
    model, record = bd.cyclic_test(d, f, law)
    fit = bd.infer(model, record)
    return float(np.sqrt(np.mean((fit.predict(record).mean["force"].values - f) ** 2)) / f.std())


def main():
    options = parser(__doc__)
    options.add_argument("--tests", nargs="*", default=TESTS, choices=TESTS)
    options.add_argument("--laws", nargs="*", default=LAWS, choices=LAWS)
    args, table = options.parse_args(), pd.DataFrame()
    for name in args.tests:
        d, f = loop(args.data, name)
        for law in args.laws:
            began = time.process_time()
            table.loc[law, name] = found = error(d, f, getattr(bd, law))
            print(f"{name}, {law}: {found:.3f} in {time.process_time() - began:.1f} s", flush=True)
    table = table.map("{:.3f}".format).rename("`{}`".format).reset_index(names="law")
    write_table("cyclic", table, is_default(options, args, "tests", "laws"))


if __name__ == "__main__":
    main()
