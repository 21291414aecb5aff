"""The default fit at building size, with its checks read, beside the first release's."""

import argparse
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import pandas as pd

from inference.tables import ROOT, write_table

RELEASE = "ac4ead8"
JOBS = {
    "output only, 12 storeys": ("ambient", 12),
    "output only, 20 storeys": ("ambient", 20),
    "output only, 5 storeys, an hour": ("ambient", 5, 360_000),
    "linear, 30 storeys": ("linear", 30),
    "linear, 50 storeys": ("linear", 50),
    "linear, 100 storeys": ("linear", 100),
    "hysteretic, 30 storeys": ("hysteretic", 30),
    "hysteretic, 50 storeys": ("hysteretic", 50),
}
COLUMNS = ["job", "seconds", "CPU seconds", "GB", "release, seconds", "release, GB", "ratio"]
COLUMNS.append("they agree to")
BEYOND_THE_RELEASE = ["linear, 100 storeys"]  # it would take hours
# Each side repeats a fit up to three times within half a minute, after a short one that compiles.
SCRIPT = """
import json, resource, time, bayesdyn as bd
from buildings import building
assert bd.__file__.startswith({package!r})
model, record, _ = building(*{job!r})
bd.infer(model, record.isel(time=slice(300)), bd.Laplace(starts=1)).checks
runs = []
while len(runs) < 3 and sum(wall for wall, _ in runs) < 30:
    began = time.perf_counter(), time.process_time()
    fit = bd.infer(model, record)
    fit.checks
    runs.append((time.perf_counter() - began[0], time.process_time() - began[1]))
    table = fit.parameters[["mean", "sd"]].to_dict("list")
    del fit
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
print(json.dumps(dict(zip(("wall", "cpu"), min(runs)), peak=peak, **table)))
"""


def measure(package, job):
    """Run a job in a new process, on the package in some folder."""
    paths = os.pathsep.join([str(package), str(Path(__file__).parent)])
    command = [sys.executable, "-c", SCRIPT.format(package=str(package), job=job)]
    printed = subprocess.check_output(command, cwd=package, env=os.environ | {"PYTHONPATH": paths})
    return json.loads(printed.splitlines()[-1])


def unpack(folder):
    archive = Path(folder, "release.tar")
    subprocess.check_call(["git", "archive", "-o", archive, RELEASE, "bayesdyn"], cwd=ROOT)
    with tarfile.open(archive) as files:
        files.extractall(folder, filter="data")


def row(label, released):
    ours = measure(ROOT, JOBS[label])
    cells = [label, f"{ours['wall']:.1f}", f"{ours['cpu']:.1f}", f"{ours['peak']:.2f}"]
    if label in BEYOND_THE_RELEASE:
        return cells + [""] * 4
    peer = measure(released, JOBS[label])
    new, old = (pd.DataFrame(found) for found in (ours, peer))
    gap, change = (new["mean"] - old["mean"]) / old["sd"], new["sd"] / old["sd"] - 1
    assert gap.abs().max() < 0.3, f"{label}: the estimates differ"
    cells += [f"{peer['wall']:.0f}", f"{peer['peak']:.2f}", f"{peer['wall'] / ours['wall']:.3g}"]
    cells.append(f"{gap.abs().max():.2f} sd; sds to {100 * change.abs().max():.1f} %")
    print(cells, flush=True)
    return cells


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--jobs", nargs="*", choices=JOBS, metavar="LABEL")
    jobs = options.parse_args().jobs
    with tempfile.TemporaryDirectory() as folder:
        unpack(folder)
        rows = pd.DataFrame([row(label, folder) for label in jobs or JOBS], columns=COLUMNS)
    write_table("speed-release", rows, some_rows=bool(jobs))


if __name__ == "__main__":
    main()
