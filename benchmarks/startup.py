"""The first result in a new process, imports included, once the generic kernels are cached."""

import shutil
import tempfile
from pathlib import Path

import pandas as pd

from bayesdyn.kernels.jit import cache_folder
from benchmarks.timing import in_new_process
from inference.tables import write_table

SCRIPT = """
import numpy as np, bayesdyn as bd
graph = bd.shear_frame({storeys}, 1.0, bd.BoucWen("k", 2, 1, 1.5), 0.25)
sensors = {{"a": bd.Acceleration("f{storeys}", noise=0.01)}}
model = bd.Model(graph, {{"ag": bd.GroundMotion()}}, sensors, {{"k": bd.LogNormal(900, 0.1)}})
time = 0.01 * np.arange(1000)
record = bd.simulate(model, bd.record(time=time, ag=np.sin(0.5 * time**2)), noise=True, seed=0)
if {fit}:
    bd.infer(model, record, bd.UKF()).parameters
"""


def main():
    rows = []
    for storeys, fit in ((8, True), (200, False)):
        script = SCRIPT.format(storeys=storeys, fit=fit)
        in_new_process(script)
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(cache_folder() / "kernels", Path(folder) / "kernels")
            new, *again = (in_new_process(script, folder)[0] for _ in range(4))
        job = "simulate, then `UKF`" if fit else "simulate"
        times = {"new": f"{new:.1f} s", "seen before": f"{min(again):.1f} s"}
        rows.append({"model": f"{storeys} hysteretic storeys: {job}"} | times)
    write_table("speed-startup", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
