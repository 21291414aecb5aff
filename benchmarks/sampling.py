"""Effective draws a second on the frame workload, beside a plain PyMC model written with scan.

Each sampler runs one chain in a new process, and is timed from the start of that process.
"""

import argparse
import json
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn import stacks
from bayesdyn.demo import TRUTH, frame_workload
from bayesdyn.likelihoods.building import make_problem
from benchmarks import frame_peers as peers
from benchmarks.timing import in_new_process, rounded
from inference.tables import write_table

TUNE, DRAWS, MINUTES = 400, 1000, 20


def summary(trace):
    arviz, draws = stacks.load("arviz"), stacks.group(trace, "posterior")
    sizes = arviz.ess(trace, var_names=list(TRUTH))
    return {
        "ess": min(float(sizes[name]) for name in TRUTH),
        "mean": [float(draws[name].mean()) for name in TRUTH],
        "sd": [float(draws[name].std()) for name in TRUTH],
    }


def by_nuts():
    return summary(bd.infer(*frame_workload(), bd.NUTS(DRAWS, TUNE, 1, seed=0)).to_arviz())


def by_to_pymc():
    with bd.to_pymc(*frame_workload()):
        sample = stacks.load("pymc").sample
        return summary(sample(DRAWS, tune=TUNE, chains=1, random_seed=0, progressbar=False))


def by_scan(minutes):
    """Stop at the cap. With no draws by then, count every tuning step as an effective one."""
    pm, deadline, steps = stacks.load("pymc"), time.monotonic() + 60 * minutes, []
    work = peers.Workload(make_problem(*frame_workload(), "rest"))

    def stop_at_cap(trace, draw):
        steps.append(draw.stats[0]["tree_size"])
        if time.monotonic() > deadline:
            raise KeyboardInterrupt

    with pm.Model():
        priors = zip(TRUTH, np.log(work.medians), work.sigmas, strict=True)
        predicted = peers.scan_readings(work, [pm.LogNormal(*prior) for prior in priors])
        pm.Normal("readings", predicted, work.noise, observed=work.readings[1:])
        options = {"compile_kwargs": {"mode": "NUMBA"}, "callback": stop_at_cap}
        options |= {"random_seed": 0, "progressbar": False, "discard_tuned_samples": False}
        try:
            trace = pm.sample(DRAWS, tune=TUNE, chains=1, **options)
        except (KeyboardInterrupt, ValueError):
            if len(steps) > TUNE + 20 or time.monotonic() < deadline:
                raise
    note = f"{len(steps)} steps of {np.mean(steps):.0f} gradients"
    if len(steps) <= TUNE + 20:
        return {"ess": len(steps), "note": f"at most: it was still tuning, after {note}"}
    return summary(trace) | {"note": note}


def run(call, cache=None):
    code = f"import json, benchmarks.sampling as s; print(json.dumps(s.{call}))"
    seconds, printed = in_new_process(code, cache)
    return json.loads(printed.splitlines()[-1]) | {"seconds": seconds}


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument(
        "--minutes", type=float, default=MINUTES, help="the cap on the plain model"
    )
    minutes = options.parse_args().minutes
    with tempfile.TemporaryDirectory() as folder:
        runs = {"bd.NUTS, nothing cached": run("by_nuts()", folder)}
        shutil.rmtree(Path(folder) / "models")
        runs["bd.NUTS, a new model"] = run("by_nuts()", folder)
        runs["pm.sample on bd.to_pymc"] = run("by_to_pymc()", folder)
        runs["plain PyMC with scan"] = plain = run(f"by_scan({minutes})", folder)
    ours, rows = runs["bd.NUTS, a new model"], []
    for name, result in runs.items():
        rate = result["ess"] / result["seconds"] * plain["seconds"] / plain["ess"]
        rows.append(
            {
                "sampler": name + (f" ({result['note']})" if "note" in result else ""),
                "seconds": f"{result['seconds']:.0f}",
                "least ESS": f"{result['ess']:.0f}",
                "ESS a second, as a multiple of the plain model's": rounded(rate),
            }
        )
        if "mean" in result:
            gap = np.max(np.abs(np.subtract(result["mean"], ours["mean"])) / ours["sd"])
            assert gap < 0.2 + 4 / np.sqrt(result["ess"]), f"{name} is {gap:.1f} sd away"
    write_table("speed-sampling", pd.DataFrame(rows), minutes == MINUTES)


if __name__ == "__main__":
    main()
