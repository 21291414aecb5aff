"""RecursiveLaplace on long streams: its intervals, the damage found, and false alarms."""

import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference import calibration, impraimakis
from inference.common import parser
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
    for law, load in calibration.CASES:
        model, test = calibration.declare(law, load)
        dt, covered, gaps, alarms = calibration.DT, [], [], 0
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
        print(
            f"{law}, {load}, {samples} samples: {np.mean(covered):.1%} of {runs} runs covered, "
            f"{alarms} false alarms; every parameter within 0.5 sd of batch Laplace in "
            f"{np.mean(np.less(gaps, 0.5)):.0%} of {len(gaps)}",
            flush=True,
        )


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
    print(f"Found and located, with nothing else, in {rows.pop('located').mean():.0%} of {runs}")
    print(rows.quantile([0.05, 0.5, 0.95]).round(2).to_string(), flush=True)


def false_alarms(hours, is_held, each=5):
    """Watch sound frames, while the load varies tenfold and the noise threefold."""
    alarms, covered, count = 0, [], round(3600 / DT)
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


def halved(runs):
    """Impraimakis's damage case, in which every stiffness and damper halves."""
    case = impraimakis.CASES["3 DOF, sensors 2-3, damage"]
    learnt, truth = dict.fromkeys(case.truth, "auto"), pd.Series(case.after)
    tests = [impraimakis.experiment(case, seed)[:2] for seed in range(runs)]
    for method in (METHOD, bd.UKF(drift=learnt)):
        errors = [impraimakis.error_of(*test, method, truth) for test in tests]
        print(f"{type(method).__name__}: median error {np.median(errors):.1%}", flush=True)


STUDIES = {
    "short": lambda runs: intervals(runs or 200, calibration.SAMPLES, 200),
    "long": lambda runs: intervals(runs or 200, 15_000, 30),
    "damage": lambda runs: damage(runs or 60),
    "alarms": lambda hours: false_alarms(hours or 100, False),
    "wrong": lambda hours: false_alarms(hours or 25, True),
    "halved": lambda runs: halved(runs or 20),
}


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
