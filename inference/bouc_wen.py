"""The Bouc-Wen benchmark of Noël and Schoukens (2016)."""

import networkx as nx
import numpy as np
import pandas as pd
from scipy.io import loadmat

import bayesdyn as bd
from inference.common import (
    codes,
    digits,
    parser,
    require,
)
from inference.tables import write_table

DT = 1 / 750
TRUTH = {"m": 2.0, "c": 10.0, "k": 5e4, "alpha": 5e4, "beta": 800.0, "gamma": -1100.0}
PUBLISHED = {
    "method": "best published black-box model (Schoukens, 2021)",
    "test RMSE, m": "7.16e-06",
}
METHODS = {"`Laplace()`": bd.Laplace(), "`UKF(passes=3)`": bd.UKF(passes=3)}
SIGNS = ([1, -1, -1, -1, 1, -1], [-1, 1, 1, 1, -1, 1])


def benchmark_model(signs):
    """Each prior is centred 30 % above or below the truth, as `signs` says."""
    graph = nx.Graph()
    graph.add_node("mass", mass="m")
    elements = [bd.Damper("c"), bd.Spring("k"), bd.BoucWen("alpha", "beta", "gamma")]
    graph.add_edge("ground", "mass", element=elements)
    guess = {
        n: value * (1 + 0.3 * sign) for (n, value), sign in zip(TRUTH.items(), signs, strict=True)
    }
    priors = {
        n: bd.LogNormal(v, 0.3) if v > 0 else bd.Normal(v, -0.3 * v) for n, v in guess.items()
    }
    return bd.Model(graph, {"u": bd.Force("mass")}, {"y": bd.Displacement("mass")}, priors)


def load(folder, part):
    files = (loadmat(require(folder / f"{c}{part}_multisine.mat")) for c in "uy")
    return [
        next(v for key, v in file.items() if not key.startswith("__")).ravel() for file in files
    ]


def main():
    folder = parser(__doc__).parse_args().data / "boucwen"
    (u, y), (test_u, test_y) = load(folder, "est"), load(folder, "val")
    # The test is one period of a steady state, so the middle of three is scored.
    test, period = bd.record(dt=DT, u=np.tile(test_u, 3)), slice(len(test_u), 2 * len(test_u))
    record, truth, rows = bd.record(dt=DT, u=u, y=y), pd.Series(TRUTH), []
    for label, method in METHODS.items():
        fits = [bd.infer(benchmark_model(signs), record, method) for signs in SIGNS]
        means = pd.DataFrame([fit.parameters["mean"][truth.index] for fit in fits])
        errors = 100 * (means / truth - 1).abs().max()
        misses = [fit.predict(test).mean.y.values[period] - test_y for fit in fits]
        rows.append(
            {
                "method": label,
                "damping error, %": digits(errors.pop("c")),
                "worst other error, %": digits(errors.max()),
                "test RMSE, m": f"{np.sqrt(np.mean(np.square(misses), axis=1)).max():.2e}",
                "findings": max(map(codes, fits), key=len),
            }
        )
    write_table("bouc-wen", pd.DataFrame([*rows, PUBLISHED]))


if __name__ == "__main__":
    main()
