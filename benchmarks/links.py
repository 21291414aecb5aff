"""Two floors joined by a stiff link, on a storey of 3e8 N/m, beside the one rigid floor."""

import time

import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference.tables import write_table

STOREYS = {"linear": "k", "Bouc-Wen": bd.BoucWen("k", 60.0, 40.0)}
SAMPLES, DT = 4000, 0.01


def model(graph, top):
    sensors = {"a": bd.Acceleration(top, noise=0.1)}
    return bd.Model(graph, {"ag": bd.GroundMotion()}, sensors, {"k": bd.LogNormal(2.6e8, 0.2)})


def fitted(graph, top, record):
    """Return k's mean and sd, and the least CPU time of three fits, each to a new model."""
    seconds = []
    for _ in range(3):
        began = time.process_time()
        fit = bd.infer(model(graph, top), record, initial="rest")
        seconds.append(time.process_time() - began)
    return *fit.parameters.loc["k", ["mean", "sd"]], min(seconds)


def main():
    shaking = bd.record(dt=DT, ag=ground_motion(SAMPLES, DT, seed=0, rms=2.0))
    rows = []
    for label, storey in STOREYS.items():
        rigid = bd.shear_frame(1, 4e5, storey, 4e5)
        record = bd.simulate(model(rigid, "f1"), shaking, {"k": 3e8}, noise=True, seed=0)
        mean, sd, seconds = fitted(rigid, "f1", record)
        for link in (1e12, 1e15, 1e21):
            own = fitted(bd.shear_frame(2, 2e5, [storey, link], 4e5), "f2", record)
            changes = f"{own[0] / mean - 1:.0e}", f"{own[1] / sd - 1:.0e}"
            rows.append((label, f"{link:.0e}", *changes, f"{own[2] / seconds:.1f}"))
    columns = ["storey", "link, N/m", "relative change in k", "in its sd", "ratio of times"]
    write_table("speed-links", pd.DataFrame(rows, columns=columns))


if __name__ == "__main__":
    main()
