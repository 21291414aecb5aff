"""RecursiveLaplace on long streams: its intervals, the damage found, and false alarms."""

import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference import calibration, impraimakis
from inference.common import (
    digits,
    parser,
    results,
    span,
)
from inference.tables import write_table
from tests.ambient_frames import WindyFrame, weather

DT, LOSS = 0.02, 0.05
METHOD = bd.RecursiveLaplace()


def streamed(model, record, dt, chunk=2500):
    stream = bd.stream(model, METHOD, dt, robust=False)
    for start in range(0, record.sizes["time"], chunk):
        stream.update(record.isel(time=slice(start, start + chunk)))
    return stream.fit()


def intervals(runs, samples, compared):
    """Stream the calibration table's cases, and compare the first runs with batch Laplace."""
    held, close, alarms = {}, {}, 0
    for law, load in calibration.CASES:
        model, test = calibration.declare(law, load)
        dt, covered, gaps = calibration.DT, [], []
        shaking = {"ag": ground_motion(samples, dt, seed=0)} if "ag" in test else {}
        test = bd.record(time=dt * np.arange(samples), **shaking)
        for run in range(runs):
            rng = np.random.default_rng(run)
            truth = {n: float(p.value(rng.standard_normal())) for n, p in model.parameters.items()}
            record = bd.simulate(model, test, truth, noise=True, seed=rng)
            fit = streamed(model, record[[*shaking, *model.sensors]], dt)
            table, truth = fit.parameters, pd.Series(truth)
            covered.append(((table["lower"] <= truth) & (truth <= table["upper"])).mean())
            alarms += bool(len(fit.changes()))
            if run < compared:
                batch = bd.infer(model, record, robust=False, progress=False).parameters
                gaps.append(((table["mean"] - batch["mean"]).abs() / batch["sd"]).max())
        case = f"{law}, {load}"
        held[case] = f"{100 * np.mean(covered):.1f}"
        close[case] = f"{100 * np.mean(np.less(gaps, 0.5)):.0f}"
        print(f"{case}, {samples} samples: {held[case]} % covered", flush=True)
    rows = [
        {"per cent": "intervals that hold", "samples": str(samples)} | held,
        {"per cent": "runs within 0.5 sd of `Laplace`", "samples": str(samples)} | close,
    ]
    return rows, alarms


def damage(runs):
    """Take 5 % from one storey of five, and read the changes 3 minutes after any alarm."""
    rows, minute = [], round(60 / DT)
    for run in range(runs):
        frame = WindyFrame(5, DT, rng := np.random.default_rng(run))
        before, storey = round(rng.uniform(10, 15) * minute), rng.integers(5)
        level, stream = weather(before + 18 * minute, DT, rng), bd.stream(frame.model(), METHOD, DT)
        stream.update(frame.next(level[:before]))
        frame.k[storey] *= 1 - LOSS
        is_alarmed = False
        for later in np.split(level[before:], 6):
            stream.update(frame.next(later))
            found, when = (fit := stream.fit()).changes(), before * DT
            if is_alarmed:
                break
            is_alarmed = len(found) > 0
        sure, detected = found[found["probability"] > 0.5], fit.extras["changes"]["detected"].values
        row = {"located": list(sure["parameter"]) == [f"k{storey + 1}"] and detected[0] > when}
        if row["located"]:
            row |= {"delay (s)": detected[0] - when, "time error (s)": abs(sure["time"][0] - when)}
            row["size (%)"] = 100 * sure["size"][0]
        else:
            print(f"run {run}, k{storey + 1} at {when:.0f} s:\n{found}", flush=True)
        rows.append(row)
    rows = pd.DataFrame(rows)
    ends = rows.drop(columns="located").quantile([0.05, 0.95])
    delay = (
        f"{round(rows['delay (s)'].median(), -1):.0f}; {span(ends['delay (s)'].round(-1), '.0f')}"
    )
    return {
        "losses located, with nothing else named": f"{rows['located'].sum()} of {runs}",
        "delay, s: the median; nine runs in ten": delay,
        "median error in the time, s": f"{rows['time error (s)'].median():.0f}",
        "size, %: nine runs in ten": span(ends["size (%)"].abs(), ".1f"),
    }


def false_alarms(hours, is_held):
    """Watch sound frames, while the load varies tenfold and the noise threefold."""
    alarms, covered, count, each = 0, [], round(3600 / DT), min(hours, 5)
    for run in range(-(-hours // each)):
        frame = WindyFrame(5, DT, rng := np.random.default_rng(1000 + run), is_held=is_held)
        stream = bd.stream(frame.model(), METHOD, DT)
        for _ in range(each):
            stream.update(
                frame.next(weather(count, DT, rng, 1800), weather(count, DT, rng, 7200) ** 0.5)
            )
        fit, truth = stream.fit(), pd.Series(frame.truth)
        table = fit.parameters.loc[truth.index]
        alarms += fit.extras["changes"].sizes["change"]
        covered.append(((table["lower"] <= truth) & (truth <= table["upper"])).mean())
        if len(found := fit.changes()):
            print(found.to_string())
        print(
            f"{each * (run + 1)} h: {alarms} false alarms, {np.mean(covered):.0%} covered",
            flush=True,
        )
    label = "the model is wrong" if is_held else "the model is right"
    return [f"five storeys, {hours} hours; {label}", str(alarms), f"{100 * np.mean(covered):.0f}"]


def halved(runs):
    """Impraimakis's damage case, in which every stiffness and damper halves."""
    case = impraimakis.CASES["3 DOF, sensors 2-3, damage"]
    learnt, truth = dict.fromkeys(case.truth, "auto"), pd.Series(case.after)
    tests = [impraimakis.experiment(case, seed)[:2] for seed in range(runs)]
    cells = {}
    for label, method in (("`RecursiveLaplace`", METHOD), ("`UKF`", bd.UKF(drift=learnt))):
        errors = [impraimakis.error_of(*test, method, truth) for test in tests]
        cells[f"all halved, {label}: median error, %"] = digits(100 * np.median(errors))
    return cells


def sound_study(runs):
    """Write the tables of the structures that do not change."""
    count = runs or 200
    short, few = intervals(count, calibration.SAMPLES, 200)
    long, more = intervals(count, 15_000, 30)
    write_table("monitoring-intervals", pd.DataFrame([*short, *long]), runs is None)
    rows = [[f"those {2 * len(calibration.CASES) * count} streams", str(few + more), ""]]
    rows += [false_alarms(runs or 100, False), false_alarms(runs or 25, True)]
    table = pd.DataFrame(rows, columns=["case", "false alarms", "intervals that hold, %"])
    write_table("monitoring-alarms", table, runs is None)


def damage_study(runs):
    """Write the table of those that do."""
    cells = damage(runs or 60) | halved(runs or 20)
    write_table("monitoring-damage", results(cells), runs is None)


STUDIES = {"sound": sound_study, "damage": damage_study}


def main():
    options = parser(__doc__)
    options.add_argument("studies", nargs="*", default=list(STUDIES), metavar="|".join(STUDIES))
    options.add_argument("--runs", type=int, help="or hours, for the false alarms")
    arguments = options.parse_args()
    for name in arguments.studies:
        began = time.process_time()
        STUDIES[name](arguments.runs)
        print(f"{name}: {time.process_time() - began:.0f} s of CPU\n")


if __name__ == "__main__":
    main()
