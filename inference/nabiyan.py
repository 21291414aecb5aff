"""Nabiyan, Sharifi, Ebrahimian and Moaveni (2023): model updating under unknown noise.

declared   a hysteretic shear frame declared as a graph, under the first case's kind of noise
noise      the one-bay OpenSees frame, with the wandering noise of Eqs. 26 and 27
steel      the three-bay OpenSees frame, made of Menegotto-Pinto steel and fitted as bilinear
"""

import dataclasses
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import psutil
import xarray as xr

import bayesdyn as bd
from bayesdyn import demo
from inference import nabiyan_frames as frames
from inference.common import (
    codes,
    is_default,
    parser,
)
from inference.nabiyan_frames import GRAVITY, SENSORS
from inference.tables import write_table

VARIANTS = ("variational", "map", "non-adaptive")
DT = 0.02
LOS_GATOS = "ground-motions/RSN779_LOMAP_LGP000.AT2"
# Eqs. 26 and 27, in g.
BIAS, SD = np.array([1.97, 5.41, 7.50]) * 1e-2, np.sqrt([1.66, 2.88, 7.65]) * 1e-2


@dataclass(frozen=True)
class Case:
    model: object
    record: xr.Dataset
    truth: dict
    factors: dict  # the paper's forgetting factors
    bias: np.ndarray | None = None
    sd: np.ndarray | None = None


def los_gatos(data, seconds):
    """Return the ground's acceleration, or a stand-in as strong if the file is absent."""
    path, rows = data / LOS_GATOS, round(seconds / DT)
    if not path.exists():
        print(f"{path} is absent, so the ground motion is band-limited noise.")
        return bd.record(dt=DT, ag=demo.ground_motion(rows, DT, seed=0, rms=1.5))
    times, values = np.loadtxt(path, delimiter=",").T
    return bd.record(dt=DT, ag=GRAVITY * np.interp(DT * np.arange(rows), times, values, left=0))


def wandering(rows, unit):
    """Return the mean and the sd, (samples, sensors), of Eqs. 26 and 27."""
    phase = np.pi * np.arange(1, rows + 1)[:, None] / rows
    return unit * BIAS * np.sin(4 * phase), unit * SD * (np.sin(phase) + 1)


def measured(shaking, clean, bias, sd, seed):
    readings = clean + bias + sd * np.random.default_rng(seed).standard_normal(clean.shape)
    return shaking.assign({name: ("time", y) for name, y in zip(SENSORS, readings.T, strict=True)})


def priors(shares):
    pairs = zip(frames.TRUTH.items(), shares, strict=True)
    return {name: bd.LogNormal(share * value, 0.2) for (name, value), share in pairs}


def declared_case(seed=0, rows=4000):
    """Scale the noise as if the roof's RMS were 0.5 g, about that of the one-bay frame."""
    model, record = demo.frame_workload(rows)
    clean = bd.simulate(model, record, demo.TRUTH)[list(SENSORS)].to_dataarray().values.T
    unit = clean[:, -1].std() / 0.5
    bias, sd = wandering(rows, unit)
    stated = {n: dataclasses.replace(s, noise=1e-5**0.5 * unit) for n, s in model.sensors.items()}
    record = measured(record, clean, bias, sd, seed)
    factors = {"forgetting": 0.95, "mean_forgetting": 0.95}
    return Case(model.replace(sensors=stated), record, demo.TRUTH, factors, bias, sd)


def noise_case(shaking, seed=0, frame=frames.ONE_BAY, workers=None):
    bias, sd = wandering(shaking.sizes["time"], GRAVITY)
    record = measured(shaking, frame(frames.TRUTH, shaking), bias, sd, seed)
    sensors = dict.fromkeys(SENSORS, 1e-5**0.5 * GRAVITY)
    model = bd.Simulator(frame, sensors, priors([0.7, 0.7, 1.2, 0.8, 1.3, 0.8]), workers=workers)
    factors = {"forgetting": 0.95, "mean_forgetting": 0.95}
    return Case(model, record, frames.TRUTH, factors, bias, sd)


def steel_case(shaking, seed=0, workers=None):
    clean = frames.THREE_BAYS(frames.TRUTH, shaking)
    record = measured(shaking, clean, 0.0, 0.01 * clean.std(0), seed)
    bilinear = dataclasses.replace(frames.THREE_BAYS, steel="Steel01")
    sensors = dict.fromkeys(SENSORS, 1e-4**0.5 * GRAVITY)
    model = bd.Simulator(bilinear, sensors, priors([0.8, 1.2, 1.4] * 2), workers=workers)
    return Case(model, record, frames.TRUTH, {"forgetting": 0.9, "mean_forgetting": 0.98})


def errors(case, fit):
    """Return each parameter's error in per cent, and the largest in posterior sd."""
    table, truth = fit.parameters.loc[list(case.truth)], pd.Series(case.truth)
    return 100 * (table["mean"] / truth - 1), (abs(table["mean"] - truth) / table["sd"]).max()


def tracking(case, fit):
    """Return the RMS errors of the noise's mean and sd, in per cent of their RMS."""
    pairs = {"mean": (fit.noise["bias"], case.bias), "sd": (fit.noise["sd"], case.sd)}
    return {k: 100 * np.linalg.norm(a - b) / np.linalg.norm(b) for k, (a, b) in pairs.items()}


def cpu_seconds():
    workers = psutil.Process().children(recursive=True)
    return time.process_time() + sum(sum(worker.cpu_times()[:2]) for worker in workers)


def tabulate(case, tolerance, figures=None):
    """Fit each variant in one pass with the paper's factors, then with no options at all."""
    once = {"passes": 1, "tolerance": tolerance, **case.factors}
    methods = {f"{variant}, one pass": bd.AdaptiveVB(variant, **once) for variant in VARIANTS}
    rows = []
    for label, method in (methods | {"`AdaptiveVB()`": bd.AdaptiveVB()}).items():
        began = cpu_seconds()
        fit = bd.infer(case.model, case.record, method, robust=False)
        seconds, (percent, worst) = cpu_seconds() - began, errors(case, fit)
        noise = {} if case.bias is None else tracking(case, fit)
        shown = percent if isinstance(case.model, bd.Simulator) else percent[["k1", "k2", "k3"]]
        scores = {**shown, "worst": worst, **noise, "CPU s": seconds}
        cells = {name: f"{v:z.{int(abs(v) < 9.95)}f}" for name, v in scores.items()}
        rows.append({"fit": label} | cells | {"findings": "yes" if fit.checks else "no"})
        print(f"{label}: {percent.round(1).to_dict()}; {codes(fit)}", flush=True)
    if figures:
        fit.plot_noise().savefig(f"{figures}-noise.png")
        fit.plot_history().savefig(f"{figures}-history.png")
    return pd.DataFrame(rows)


def main():
    options = parser(__doc__)
    options.add_argument(
        "case", nargs="?", default="declared", choices=["declared", "noise", "steel"]
    )
    options.add_argument("--seconds", type=float, default=16.0, help="of the earthquake")
    options.add_argument("--seed", type=int, default=0, help="of the noise")
    options.add_argument("--tolerance", type=float, default=bd.AdaptiveVB().tolerance)
    options.add_argument("--workers", type=int, default=1, help="processes that run OpenSees")
    options.add_argument("--figures", help="the start of the names of two figures to write")
    args = options.parse_args()
    if args.case == "declared":
        case = declared_case(args.seed)
    else:
        build = noise_case if args.case == "noise" else steel_case
        case = build(los_gatos(args.data, args.seconds), args.seed, workers=args.workers)
    table = tabulate(case, args.tolerance, args.figures)
    is_full = is_default(options, args, "seconds", "seed", "tolerance", "workers")
    has_motion = (args.data / LOS_GATOS).exists()
    if args.case == "declared":
        write_table("nabiyan-declared", table, is_full)
    elif args.case == "noise":
        write_table("nabiyan-noise", table, is_full and has_motion)
    else:
        write_table("nabiyan-steel", table, is_full and has_motion)


if __name__ == "__main__":
    main()
