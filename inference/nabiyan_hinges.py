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
from inference.common import (
    MODELS,
    codes,
    is_default,
    parser,
    results,
    span,
)
from inference.nabiyan import LOS_GATOS, los_gatos, measured
from inference.opensees_twin import Twin
from inference.tables import write_table

FRAMES = {"one-bay": fibres.ONE_BAY, "three-bay": fibres.THREE_BAYS}
SECONDS = {"hinges": 12.0, "speed": 12.0, "fibres": 16.0}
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


def declared(frame):
    return bd.read_model(MODELS / f"nabiyan-{frame}.toml")


def hinges(shaking, args, is_full):
    lines, everything = [], []
    for frame in args.frames:
        model, rows = declared(frame), {}
        record = noisy(shaking, Twin(model, FINE)(TRUTH, shaking), args.seed)
        lines.append({"frame": frame})
        for name in args.methods:
            fit, seconds = timed(model, record, METHODS[name])
            rows[name] = row(fit, seconds) | ({"findings": codes(fit)} if args.checks else {})
            worst = max(abs(rows[name][key]) for key in TRUTH if "alpha" not in key)
            lines[-1][f"`{name}()`"] = f"{worst:.2f} %, {seconds:.0f} s"
        show(rows)
        everything += rows.values()
    write_table("nabiyan-hinges", pd.DataFrame(lines), is_full)
    fits = pd.DataFrame(everything)
    cells = {
        "worst error in the hardening, %": f"{fits[['alphac', 'alphab']].abs().max(axis=None):.1f}",
        "each fit's worst error, sd": span(fits["worst sd"], ".1f"),
    }
    write_table("nabiyan-hinges-worst", results(cells), is_full)


def speed(shaking, args, is_full):
    model = declared(args.frames[0])
    record = noisy(shaking, Twin(model, FINE)(TRUTH, shaking), args.seed)
    outside = bd.Simulator(
        Twin(model, args.newmark), dict.fromkeys(model.sensors), model.parameters, workers=1
    )
    pairs = {"native": model, "Simulator": outside}
    rows = {label: row(*timed(own, record, bd.Laplace())) for label, own in pairs.items()}
    show(rows)
    slow = rows["Simulator"]
    worst = max(abs(slow["EIc"]), abs(slow["EIb"]))
    cells = {
        "as a `Model`, CPU s": f"{rows['native']['CPU s']:.0f}",
        "as a `Simulator`, CPU s": f"{slow['CPU s']:.0f}",
        "the `Simulator`'s worst error in `EI`, %": f"{worst:.0f}",
    }
    write_table("nabiyan-simulator", results(cells), is_full)


def fibre_frames(shaking, args, is_full):
    rows = [fibre(name, shaking, args) for name in args.frames]
    write_table("nabiyan-fibres", pd.DataFrame(rows), is_full)


def fibre(name, shaking, args):
    model, frame = declared(name), FRAMES[name]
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
    errors = {n: 100 * np.linalg.norm(found[n] - y) / np.linalg.norm(y) for n, y in true.items()}
    print(fit.parameters, f"\nin {seconds:.0f} CPU s, with the findings {codes(fit)}")
    if args.figure and name == args.frames[-1]:
        plot(shaking["time"], true, found, args.figure)
    return {
        "frame": name,
        "floor accelerations": span([errors[sensor] for sensor in model.sensors], ".0f"),
        "a column's base moment": f"{errors['column moment']:.0f}",
        "a beam's end moment": f"{errors['beam moment']:.0f}",
        "their rotations": span([errors["column turn"], errors["beam turn"]], ".0f"),
    }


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
    cases = {"hinges": hinges, "fibres": fibre_frames, "speed": speed}
    options = parser(__doc__)
    options.add_argument("case", nargs="?", default="hinges", choices=cases)
    options.add_argument("--frames", nargs="+", default=list(FRAMES), choices=FRAMES)
    options.add_argument("--methods", nargs="*", default=METHODS, choices=METHODS)
    options.add_argument("--seconds", type=float, help="of the earthquake; by default 12 or 16")
    options.add_argument("--seed", type=int, default=0, help="of the noise")
    options.add_argument("--newmark", type=int, default=1, help="the Simulator's steps a sample")
    options.add_argument("--checks", action="store_true", help="list each fit's findings too")
    options.add_argument("--figure", help="a file for the last fibre frame's plot")
    args = options.parse_args()
    is_full = is_default(options, args, "frames", "methods", "seconds", "seed", "newmark")
    shaking = los_gatos(args.data, args.seconds or SECONDS[args.case])
    cases[args.case](shaking, args, is_full and (args.data / LOS_GATOS).exists())


if __name__ == "__main__":
    main()
