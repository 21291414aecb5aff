"""The default fit and its checks on records with the flaws that measured ones have."""

import time

import numpy as np
import pandas as pd
from scipy import signal

import bayesdyn as bd
from benchmarks.buildings import building
from benchmarks.timing import rounded
from inference.tables import write_table

FRAMES = {"output only, 12 storeys": ("ambient", 12), "linear, 20 storeys": ("linear", 20)}


def scattered(model, record, rng):
    for name in model.sensors:
        record[name][rng.choice(record.sizes["time"], 4, replace=False)] = np.nan


def dropout(model, record, rng):
    for name in model.sensors:
        record[name][2000:2100] = np.nan


def dead(model, record, rng):
    record[list(model.sensors)[1]][record.sizes["time"] // 2 :] = np.nan


def coloured(model, record, rng):
    for name in model.sensors:
        noise = signal.lfilter([1], [1, -0.9], rng.standard_normal(record.sizes["time"]))
        record[name] += 0.05 * float(record[name].std()) * noise / noise.std()


def reversal(model, record, rng):
    record[list(model.sensors)[2]] *= -1


FLAWS = {
    "none": lambda *given: None,
    "four readings missing from each sensor": scattered,
    "all sensors out for a second": dropout,
    "one sensor dead from half way": dead,
    "coloured noise of 5 %, not declared": coloured,
    "one sensor reversed": reversal,
}


def timed(model, record):
    began = time.perf_counter()
    fit = bd.infer(model, record)
    fitted = time.perf_counter()
    codes = [finding.code for finding in fit.checks]
    return fitted - began, time.perf_counter() - fitted, codes


def main():
    table = {"flaw": list(FLAWS)}
    for label, size in FRAMES.items():
        model, sound, _ = building(*size)
        timed(model, sound.isel(time=slice(600)))  # which compiles
        table[label] = []
        for flaw in FLAWS.values():
            flaw(model, record := sound.copy(deep=True), np.random.default_rng(1))
            fit, checks, codes = timed(model, record)
            assert ("sensor_reversed" in codes) == (flaw is reversal), codes
            table[label].append(f"{rounded(fit)} + {rounded(checks)}")
    write_table("speed-imperfect", pd.DataFrame(table))


if __name__ == "__main__":
    main()
