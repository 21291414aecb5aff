"""How often each method's 95 % intervals hold the truth, on four kinds of test.

Each run draws a three-storey frame from its priors and simulates 20 s at 25 Hz. The first storey
is linear or hysteretic, and the frame is shaken by a measured ground motion or by an unknown white
force on the roof. Every method fits the same records.

With --corners the first storey has a law with corners instead, under the unknown force, and the
record starts at rest or in motion.
"""

import argparse
import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference.common import (
    digits,
    is_default,
)
from inference.tables import write_table

DT, SAMPLES = 0.04, 500
RUNS, CORNER_RUNS, WRONG_SDS = 200, 30, 4.0
METHODS = {
    "Laplace()": bd.Laplace(),
    "RecursiveLaplace()": bd.RecursiveLaplace(),
    "NUTS(200, 100, 1)": bd.NUTS(200, 100, 1, seed=0),
    "SMC(200, 1)": bd.SMC(200, 1, seed=0),
    "EM()": bd.EM(),
    "UKF(passes=5)": bd.UKF(passes=5),
    "EKF(passes=5)": bd.EKF(passes=5),
    "UKF()": bd.UKF(),
    "EKF()": bd.EKF(),
    "EM(polish=False)": bd.EM(polish=False),
    "UKF(passes=5, polish=False)": bd.UKF(passes=5, polish=False),
    "EKF(passes=5, polish=False)": bd.EKF(passes=5, polish=False),
    "UKF(polish=False)": bd.UKF(polish=False),
    "UKF(smooth=False)": bd.UKF(smooth=False),
    "EKF(smooth=False)": bd.EKF(smooth=False),
    "AdaptiveVB()": bd.AdaptiveVB(),
    "MultiStart(UKF(), 4)": bd.MultiStart(bd.UKF(), 4),
    "DualUKF()": bd.DualUKF(),
    "DualUKF(polish=False)": bd.DualUKF(polish=False),
    "InputUKF()": bd.InputUKF(),
    "ResidualKF()": bd.ResidualKF(),
    "ParticleFilter()": bd.ParticleFilter(seed=0),
    "MutationPF()": bd.MutationPF(seed=0),
    "SigmaPointPF()": bd.SigmaPointPF(seed=0),
    "MixturePF()": bd.MixturePF(seed=0),
    "RaoBlackwellPF()": bd.RaoBlackwellPF(seed=0),
}
# The most runs of each case, in the order of CASES, for the methods that would take hours.
MOST_RUNS = {
    "MutationPF()": (200, 200, 5, 5),
    "SigmaPointPF()": (200, 200, 15, 15),
    "RaoBlackwellPF()": (200, 200, 25, 25),
    "NUTS(200, 100, 1)": (200, 200, 100, 100),
    "SMC(200, 1)": (50, 200, 20, 10),
}
CASES = [(law, load) for load in ("measured", "unknown") for law in ("linear", "hysteretic")]
CORNERS = [(law, start) for law in ("Bilinear", "Gap", "Friction") for start in ("rest", "unknown")]


def declare(law, load):
    """Return the model and the test. The noise is about 5 % of the response, and is stated."""
    priors = {f"k{i}": bd.LogNormal(9, 0.3) for i in (1, 2, 3)}
    priors |= {f"c{i}": bd.LogNormal(0.25, 0.5) for i in (1, 2, 3)}
    first = "k1"
    if law == "hysteretic":
        first = bd.BoucWen("k1", "beta", "gamma", n=2)
        priors |= {"beta": bd.LogNormal(2, 0.5), "gamma": bd.LogNormal(1, 0.5)}
    if law == "Bilinear":
        first, priors["yield"] = bd.Bilinear("k1", "yield", 0.1), bd.LogNormal(3, 0.3)
    graph = bd.shear_frame(3, 1.0, [first, "k2", "k3"], "c{}")
    if law == "Gap":
        graph.add_edge("ground", "f1", element=bd.Gap(9.0, "gap"))
        priors["gap"] = bd.LogNormal(0.3, 0.3)
    if law == "Friction":
        graph.add_edge("ground", "f1", element=bd.Friction("force", 0.05))
        priors["force"] = bd.LogNormal(0.3, 0.3)
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise=0.08) for i in (1, 2, 3)}
    if load == "measured":
        test = bd.record(dt=DT, ag=ground_motion(SAMPLES, DT, seed=0))
        return bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, priors), test
    inputs = {"wind": bd.Force("f3", unknown=bd.WhiteNoise(0.4))}
    return bd.Model(graph, inputs, sensors, priors), bd.record(time=DT * np.arange(SAMPLES))


def is_polished(model, test, method):
    """Say whether the batch optimiser finishes a filter's posterior in this case."""
    if not isinstance(method, bd.UKF | bd.EKF | bd.EM | bd.DualUKF | bd.MultiStart):
        return False
    record = bd.simulate(model, test, noise=True, seed=0)
    fit = bd.infer(model, record, method, robust=False, progress=False)
    return fit.stats["posterior_from"] == "optimiser"


def method_row(label, args):
    """Calibrate one method in each case. A silent run is far off, and has no finding."""
    row, silent, failed, seconds = {"method": f"`{label}`"}, 0, 0, 0.0
    for (law, load), most in zip(CASES, MOST_RUNS.get(label, [RUNS] * 4), strict=True):
        if args.only not in (case := f"{law}, {load}"):
            continue
        began, count, declared = time.process_time(), args.runs or most, declare(law, load)
        shared = {"seed": args.seed, "executor": args.workers, "folder": args.folder}
        try:
            result = bd.calibrate(*declared, METHODS[label], count, robust=False, **shared)
        except bd.MethodError:
            row[case] = "refused"
            continue
        seconds = max(seconds, (time.process_time() - began) / count)
        runs, quiet = result.runs, result.flags.map(len) == 0
        worst = ((runs["mean"] - runs["truth"]).abs() / runs["sd"]).groupby("run").max()
        silent += int((quiet & (worst > WRONG_SDS)).sum())
        failed += len(result.failures)
        flagged = 100 * (~quiet).mean()
        row[case] = f"{100 * result.pooled:.1f} ({flagged:.{int(0 < flagged < 1)}f})"
        row[case] += f", {count} runs" * (count != RUNS)
        row[case] += " †" * is_polished(*declared, METHODS[label])
    row["silent"] = f"{silent}; {failed} failed" if failed else str(silent)
    if args.workers == 1:
        row["CPU s a run"] = f"{seconds:.2f}" if seconds < 1 else digits(seconds)
    print(row, flush=True)
    return row


def corners(method, law, start, runs, seed):
    """Score a law with corners. A record in motion is what follows 20 s of the same force."""
    model, errors, quiet = declare(law, "unknown")[0], [], []
    skipped = 0 if start == "rest" else SAMPLES
    clock = bd.record(time=DT * np.arange(skipped + SAMPLES))
    for rng in np.random.default_rng(seed).spawn(runs):
        truth = pd.Series({n: float(p.value(rng.normal())) for n, p in model.parameters.items()})
        record = bd.simulate(model, clock, dict(truth), noise=True, seed=rng, substeps=16)
        fit = bd.infer(model, record.isel(time=slice(skipped, None)), method, start, robust=False)
        table = fit.parameters
        held = (table["lower"] <= truth) & (truth <= table["upper"])
        errors.append((held.mean(), ((table["mean"] - truth).abs() / table["sd"]).max()))
        quiet.append(not fit.checks)
    covered, worst = np.transpose(errors)
    wrong = worst > WRONG_SDS
    print(f"{law}, {start}: {np.sum(quiet & wrong)} wrong runs had no finding", flush=True)
    shares = f"{100 * covered.mean():.0f} ({100 - 100 * np.mean(quiet):.0f})"
    return f"{shares}; {wrong.sum()}, {digits(worst.max())} sd"


def corner_table(label, args):
    rows = {}
    for law, start in CORNERS:
        if args.only in f"{law}, {start}":
            cell = corners(METHODS[label], law, start, args.runs or CORNER_RUNS, args.seed)
            row = rows.setdefault(law, {"law": f"`{law}`"})
            row["from rest" if start == "rest" else "in motion"] = cell
    return pd.DataFrame(rows.values())


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--runs", type=int, help="by default 200, or fewer for the slowest")
    options.add_argument("--seed", type=int, default=0)
    options.add_argument("--methods", nargs="*", choices=METHODS, metavar="LABEL")
    options.add_argument("--only", default="", help="run the cases whose name holds this text")
    options.add_argument("--workers", type=int, default=1)
    options.add_argument("--folder", help="keeps the finished runs, so that a rerun resumes")
    options.add_argument("--corners", action="store_true", help="run the laws with corners")
    args = options.parse_args()
    # Other processes, or runs that were kept, would leave the times wrong.
    is_full = is_default(options, args, "runs", "seed", "only", "workers", "folder")
    if args.corners:
        for label in args.methods or ["Laplace()"]:
            write_table("corners", corner_table(label, args), is_full and not args.methods)
    else:
        rows = [method_row(label, args) for label in args.methods or METHODS]
        write_table("calibration", pd.DataFrame(rows), is_full, some_rows=bool(args.methods))


if __name__ == "__main__":
    main()
