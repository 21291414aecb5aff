"""The Bouc-Wen benchmark of Noël and Schoukens (2016)."""

import networkx as nx
import numpy as np
from scipy.io import loadmat

import bayesdyn as bd
from inference.common import parser, require

DT = 1 / 750
TRUTH = {"m": 2.0, "c": 10.0, "k": 5e4, "alpha": 5e4, "beta": 800.0, "gamma": -1100.0}
PUBLISHED = "Best published test RMSE: 7.16e-06 m, by a black-box model (Schoukens, 2021)"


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
    print(PUBLISHED)
    for signs in ([1, -1, -1, -1, 1, -1], [-1, 1, 1, 1, -1, 1]):
        print(
            "\nPriors off by",
            ", ".join(f"{n} {30 * s:+d} %" for n, s in zip(TRUTH, signs, strict=True)),
        )
        for method in (bd.Laplace(), bd.UKF(passes=3)):
            fit = bd.infer(benchmark_model(signs), bd.record(dt=DT, u=u, y=y), method)
            errors = (f"{n} {fit.parameters['mean'][n] / v - 1:+.3%}" for n, v in TRUTH.items())
            rmse = np.sqrt(np.mean((fit.predict(test).mean.y.values[period] - test_y) ** 2))
            print(
                f"{type(method).__name__}, {fit.seconds:.0f} s: test RMSE {rmse:.2e} m;",
                ", ".join(errors),
            )
            print("  findings:", ", ".join(finding.code for finding in fit.checks) or "none")


if __name__ == "__main__":
    main()
