"""The first result in a new process, imports included, once the generic kernels are cached."""

import shutil
import tempfile
from pathlib import Path

from bayesdyn.kernels.jit import cache_folder
from benchmarks.timing import in_new_process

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
    print("First result in a new process: a new model and its laws, then the same again")
    for storeys, fit in ((8, True), (200, False)):
        script = SCRIPT.format(storeys=storeys, fit=fit)
        in_new_process(script)
        with tempfile.TemporaryDirectory() as folder:
            shutil.copytree(cache_folder() / "kernels", Path(folder) / "kernels")
            new, *again = (in_new_process(script, folder)[0] for _ in range(4))
        job = "simulate and UKF" if fit else "simulate"
        print(f"  {storeys} hysteretic storeys, {job}: {new:.1f} s, then {min(again):.1f} s")


if __name__ == "__main__":
    main()
