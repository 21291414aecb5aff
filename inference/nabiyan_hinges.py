"""Nabiyan's steel moment frames as model files, with a bilinear hinge at each member's ends.

hinges   records that OpenSees makes with the same hinges, fitted by three methods
fibres   records of the fibre frames, where the model is wrong: the paper's Figs. 9 and 10
speed    Laplace on the model, beside Laplace through a Simulator that runs it in OpenSees
"""

import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference import nabiyan_frames as fibres
from inference.common import MODELS, codes, parser
from inference.nabiyan import los_gatos, measured
from inference.opensees_twin import Twin

FRAMES = {"one-bay": fibres.ONE_BAY, "three-bay": fibres.THREE_BAYS}
# The sections' own EI and plastic moments.
TRUTH = {"EIc": 1.4e8, "Myc": 1.48e6, "alphac": 0.02, "EIb": 1.5e8, "Myb": 7.1e5, "alphab": 0.015}
METHODS = {"Laplace": bd.Laplace(), "UKF": bd.UKF(), "AdaptiveVB": bd.AdaptiveVB()}
NOISE = 0.01  # of each channel's RMS, as in the paper's second case
FINE = 40  # Newmark steps a sample, which leave an error well below that noise


def noisy(shaking, clean, seed):
    return measured(shaking, clean, 0.0, NOISE * clean.std(0), seed)


def timed(model, record, method):
    began = time.process_time()
    fit = bd.infer(model, record, method, initial="rest")
    return fit, time.process_time() - began


def row(fit, seconds):
    errors = 100 * (fit.parameters["mean"][list(TRUTH)] / pd.Series(TRUTH) - 1)
    worst = (errors.abs() / 100 * pd.Series(TRUTH) / fit.parameters["sd"]).max()
    return {**errors, "worst sd": worst, "substeps": fit.stats["substeps"], "CPU s": seconds}


def show(rows):
    print("Errors in per cent:")
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(table.to_string(float_format="{:.2f}".format), flush=True)


def hinges(model, shaking, args):
    record, rows = noisy(shaking, Twin(model, FINE)(TRUTH, shaking), args.seed), {}
    for name in args.methods:
        fit, seconds = timed(model, record, METHODS[name])
        rows[name] = row(fit, seconds) | ({"findings": codes(fit)} if args.checks else {})
        print(
            name,
            {k: v if isinstance(v, str) else round(float(v), 2) for k, v in rows[name].items()},
        )
    show(rows)


def speed(model, shaking, args):
    record = noisy(shaking, Twin(model, FINE)(TRUTH, shaking), args.seed)
    outside = bd.Simulator(
        Twin(model, args.newmark), dict.fromkeys(model.sensors), model.parameters, workers=1
    )
    pairs = {"native": model, "Simulator": outside}
    rows = {label: row(*timed(own, record, bd.Laplace())) for label, own in pairs.items()}
    show(rows)
    ratio = rows["Simulator"]["CPU s"] / rows["native"]["CPU s"]
    print(f"The native fit is {ratio:.1f} times faster.")


def fibre(model, shaking, args):
    frame = FRAMES[args.frame]
    clean, loops = frame.with_loops(fibres.TRUTH, shaking)
    fit, seconds = timed(model, noisy(shaking, clean, args.seed), bd.Laplace())
    line = min(frame.bays, 2)
    virtual = {
        "column moment": bd.BendingMoment(f"column1.{line}", 0),
        "column turn": bd.Displacement(f"f1c{line}"),
        "beam moment": bd.BendingMoment("beam1.1", 0),
        "beam turn": bd.Displacement("f1c1", direction="rotation"),
    }
    found = fit.predict(shaking, {**model.sensors, **virtual}).mean
    found["column turn"] = found["column turn"] / fibres.HEIGHT
    true = dict(zip(model.sensors, clean.T, strict=True)) | dict(zip(virtual, loops.T, strict=True))
    errors = {n: np.linalg.norm(found[n] - y) / np.linalg.norm(y) for n, y in true.items()}
    print(fit.parameters, f"\nin {seconds:.0f} CPU s, with the findings {codes(fit)}")
    print("RMS errors in per cent:", {name: round(100 * float(e), 1) for name, e in errors.items()})
    if args.figure:
        plot(shaking["time"], true, found, args.figure)


def plot(times, true, found, path):
    import matplotlib.pyplot as plt

    layout = [["a3", "column"], ["a3", "column"], ["a2", "column"]]
    layout += [["a2", "beam"], ["a1", "beam"], ["a1", "beam"]]
    figure, axes = plt.subplot_mosaic(
        layout, figsize=(10, 6), width_ratios=[2, 1], layout="constrained"
    )
    for label, own, style in (("fibre frame", true, "0.6"), ("fitted hinges", found, "C0")):
        width = 1.6 if own is true else 0.7
        for floor in "123":
            axes[f"a{floor}"].plot(times, own[f"a{floor}"], style, lw=width, label=label)
            axes[f"a{floor}"].set_ylabel(f"floor {floor}, m/s²")
        for part in ("column", "beam"):
            axes[part].plot(
                -1e3 * own[f"{part} turn"], own[f"{part} moment"] / 1e3, style, lw=width
            )
    axes["a1"].set_xlabel("time, s")
    axes["a3"].legend(frameon=False, ncols=2)
    axes["column"].set(xlabel="chord rotation, mrad", ylabel="column's base moment, kN m")
    axes["beam"].set(xlabel="joint rotation, mrad", ylabel="beam's end moment, kN m")
    figure.savefig(path, dpi=90)


def main():
    cases = {"hinges": hinges, "fibres": fibre, "speed": speed}
    options = parser(__doc__)
    options.add_argument("case", nargs="?", default="hinges", choices=cases)
    options.add_argument("--frame", default="one-bay", choices=FRAMES)
    options.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
    options.add_argument("--seconds", type=float, default=16.0, help="of the earthquake")
    options.add_argument("--seed", type=int, default=0, help="of the noise")
    options.add_argument("--newmark", type=int, default=1, help="the Simulator's steps a sample")
    options.add_argument("--checks", action="store_true", help="list each fit's findings too")
    options.add_argument("--figure", help="a file for the fibre case's plot")
    args = options.parse_args()
    model = bd.read_model(MODELS / f"nabiyan-{args.frame}.toml")
    cases[args.case](model, los_gatos(args.data, args.seconds), args)


if __name__ == "__main__":
    main()
