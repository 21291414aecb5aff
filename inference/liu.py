"""The eight-storey frame of Liu, Ebrahimzadeh Hassanabadi and Dias-da-Costa, sections 3.1 and 3.2.

The error is their Eq. 84: RMS error over true peak, summed over every floor's displacement and
velocity and over the load. No method sees the truth, whereas the paper tunes against it.
As in the paper, the load that makes the data is held over each step, unless a row says "smooth".
"""

import dataclasses

import numpy as np
import pandas as pd
from scipy import linalg, signal

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference.common import (
    codes,
    digits,
    parser,
)
from inference.tables import write_table

DT, FLOORS, GRAVITY = 0.01, 8, 9.81
STRETCH = np.eye(FLOORS) - np.eye(FLOORS, k=-1)
MASS, STIFFNESS = 625e3 * np.eye(FLOORS), 1e9 * STRETCH.T @ STRETCH
DAMPING = 0.01 * MASS + 0.01 * STIFFNESS
CONFIGURATIONS = {
    "1.1": "d1 d3 d5 d7 v1",
    "1.2": "d1 d3 d5 d7 a1",
    "2.1": "d3 d5 d7 v1",
    "2.2": "d1 d3 d5 d7",
    "2.3": "d3 d5 d7 a1",
    "2.4": "v4 a1",
}
STATES = [f"{kind}{floor}" for kind in "dv" for floor in range(1, FLOORS + 1)]
WINDOWS = (0, 1, 2, 5, 10, 15, 20, 25, 30)

FILTER, UNTRUNCATED, SMOOTHER = "universal filter", "untruncated smoother", "universal smoother"
SMOOTH, AKF = "universal smoother, smooth load", "augmented Kalman filter"
MOVING = "the same, with the default `initial`"

# What the paper's text gives at 5 % noise. Its other figures are only plotted.
PAPER = {
    "1.1": {UNTRUNCATED: 0.69, SMOOTHER: 0.07},
    "1.2": {UNTRUNCATED: 0.41, SMOOTHER: 0.06},
    "2.3": {SMOOTHER: 0.04, FILTER: 0.12, AKF: 0.35},
}
# For the other configurations it gives only part of the error.
PAPER_PARTS = {
    ("2.1", "states"): {SMOOTHER: 0.05, "MVU filter": 0.06, AKF: 0.15},
    ("2.2", "displacements"): {SMOOTHER: 0.02, "MVU filter": 0.03, AKF: 0.07},
    ("2.4", "velocities"): {SMOOTHER: 0.03, "MVU filter": 0.04, AKF: 0.15},
}
# The runs whose bands the manual discusses: configuration, noise and method.
BANDS = [
    ("1.1", 0.05, UNTRUNCATED),
    ("1.2", 0.05, UNTRUNCATED),
    ("1.2", 0.01, SMOOTH),
    ("2.3", 0.05, SMOOTHER),
]
CHI_CHI = "ground-motions/RSN1528_CHICHI_TCU101-E.AT2"


def sensor(name, noise=None):
    """Accelerations are relative to the ground, as in the paper's Eqs. 82 and 83."""
    kind = {"d": bd.Displacement, "v": bd.Velocity, "a": bd.Acceleration}[name[0]]
    return kind(int(name[1:]) - 1, relative_to="ground", noise=noise)


def respond(load, shaken, backward=False):
    """Return every floor's response to a held load, by SciPy alone."""
    eye, inverse = np.eye(FLOORS), np.linalg.inv(MASS)
    a = np.block([[0 * eye, eye], [-inverse @ STIFFNESS, -inverse @ DAMPING]])
    b = np.r_[np.zeros(FLOORS), -np.ones(FLOORS) if shaken else inverse[:, 1]][:, None]
    step = linalg.expm(np.block([[a, b], [np.zeros((1, 2 * FLOORS + 1))]]) * DT)[:-1]
    system = (step[:, :-1], step[:, -1:], np.eye(2 * FLOORS), 0 * b, DT)
    states = signal.dlsim(system, np.r_[load, 0])[1][slice(1, None) if backward else slice(-1)]
    accelerations = states @ a[FLOORS:].T + load[:, None] * b[FLOORS:, 0]
    names = STATES + [f"a{floor}" for floor in range(1, FLOORS + 1)]
    return {"load": load, **dict(zip(names, np.hstack([states, accelerations]).T, strict=True))}


def respond_smoothly(load, shaken):
    """The same for a load that runs smoothly through its samples, as a real one does."""
    inputs = {"load": bd.GroundMotion() if shaken else bd.Force(1)}
    sensors = {name: sensor(name) for name in [*STATES, "a1"]}
    model = bd.Model.from_matrices(MASS, DAMPING, STIFFNESS, inputs, sensors)
    record = bd.simulate(model, bd.record(dt=DT, load=load))
    return {name: record[name].values for name in record}


def experiment(configuration, truth, share, seed=0):
    """Return the estimator's model, which knows the noise as the paper's does, and a record."""
    rng, names = np.random.default_rng(seed), CONFIGURATIONS[configuration].split()
    levels = {name: share * np.sqrt(np.mean(truth[name] ** 2)) for name in names}
    readings = {n: truth[n] + sd * rng.standard_normal(len(truth[n])) for n, sd in levels.items()}
    shaken, process = configuration[0] == "2", bd.RandomWalk(order=2)
    load = bd.GroundMotion(unknown=process) if shaken else bd.Force(1, unknown=process)
    sensors = {name: sensor(name, sd) for name, sd in levels.items()}
    model = bd.Model.from_matrices(MASS, DAMPING, STIFFNESS, {"load": load}, sensors)
    return bd.reduce(model, modes=3) if shaken else model, bd.record(dt=DT, **readings)


def errors(fit, truth):
    """Return Eq. 84 for the displacements, the velocities and the load, and the band's coverage."""
    found = fit.sense({name: sensor(name) for name in STATES}).mean.assign(fit.inputs.mean)
    misses = {name: found[name].values - truth[name] for name in found}
    shares = [np.sqrt(np.mean(m**2)) / np.abs(truth[name]).max() for name, m in misses.items()]
    covered = np.mean(np.abs(misses["load"]) < 1.96 * fit.inputs.sd["load"].values)
    return sum(shares[:FLOORS]), sum(shares[FLOORS:-1]), shares[-1], covered


def with_load(model, **changes):
    return model.replace(inputs={"load": dataclasses.replace(model.inputs["load"], **changes)})


def compare(configuration, load, share, window):
    """Return each method's errors, coverage and findings."""
    shaken = configuration[0] == "2"
    held, papers = (respond(load, shaken, backward) for backward in (False, True))
    smooth = respond_smoothly(load, shaken)
    runs = {
        FILTER: (bd.UniversalSmoother(0), held),
        UNTRUNCATED: (bd.UniversalSmoother(window, truncation=0), held),
        SMOOTHER: (bd.UniversalSmoother(window), held),
        "the same, with the paper's hold": (bd.UniversalSmoother(window, hold="backward"), papers),
        SMOOTH: (bd.UniversalSmoother(window), smooth),
        "MVU filter": (bd.MVUFilter(), held),
        "MVU smoother": (bd.MVUSmoother(window), held),
        AKF: (bd.KF(smooth=False), held),
        "`KF` smoother": (bd.KF(), held),
        "`KF` smoother, smooth load": (bd.KF(), smooth),
        MOVING: (bd.KF(), smooth),
    }
    rows = {}
    for label, (method, wanted) in runs.items():
        model, record = experiment(configuration, wanted, share)
        model = with_load(model, unknown=bd.RandomWalk()) if label == AKF else model
        if wanted is not smooth and not isinstance(method, bd.KF):
            model = with_load(model, hold="zero")
        initial = "auto" if label == MOVING else "rest"
        fit = bd.infer(model, record, method, initial=initial, robust=False)
        d, v, p, covered = errors(fit, wanted)
        rows[label] = {"overall": d + v + p, "states": d + v, "displacements": d, "velocities": v}
        rows[label] |= {"load": p, "covered": covered, "findings": codes(fit)}
    table = pd.DataFrame.from_dict(rows, orient="index")
    print(f"\nConfiguration {configuration} ({CONFIGURATIONS[configuration]}), {share:.0%} noise")
    print(table.to_string(float_format="{:.3f}".format), flush=True)
    return table


def cell(error, paper=None):
    """Format an error, with any figure of the paper's in brackets."""
    return (f"{error:.3f}" if error < 1 else digits(error, 3)) + (f" ({paper})" if paper else "")


def sweep(load):
    """Return the overall error against the window. The paper's Fig. 8 levels off beyond 20."""
    truth, rows = respond(load, shaken=True), []
    for configuration in list(CONFIGURATIONS)[2:]:
        case = experiment(configuration, truth, 0.05)
        fits = (
            bd.infer(*case, bd.UniversalSmoother(w), initial="rest", robust=False) for w in WINDOWS
        )
        rows.append([configuration, *(cell(sum(errors(fit, truth)[:3])) for fit in fits)])
    return pd.DataFrame(rows, columns=["window", *WINDOWS])


def tabulate(found, is_full):
    """Write the tables. The MVU methods repeat the untruncated errors, so they have no row."""
    labels = [label for label in found["1.1", 0.05].index if "MVU" not in label]
    rows = [
        {"method": label}
        | {
            c: cell(found[c, 0.05]["overall"][label], PAPER.get(c, {}).get(label))
            for c in CONFIGURATIONS
        }
        for label in labels
    ]
    write_table("liu", pd.DataFrame(rows), is_full)
    rows = [
        {"part": f"{c}, {part}"} | {m: cell(found[c, 0.05][part][m], v) for m, v in paper.items()}
        for (c, part), paper in PAPER_PARTS.items()
    ]
    write_table("liu-parts", pd.DataFrame(rows), is_full)
    rows = []
    for configuration, share, label in BANDS:
        run = found[configuration, share].loc[label]
        name = f"{configuration}, {100 * share:.0f} % noise, {label}"
        rows.append([name, f"{100 * run['covered']:.0f}", run["findings"]])
    columns = ["run", "load in the band, %", "findings"]
    write_table("liu-bands", pd.DataFrame(rows, columns=columns), is_full)


def sinusoid(samples=2500):
    return 5e3 * np.sin(8 * DT * np.arange(samples))


def earthquake(folder):
    """Return 45 s of Chi-Chi at 100 Hz, or a synthetic motion if the record is absent."""
    path = folder / CHI_CHI
    if not path.exists():
        print("\nThe Chi-Chi record is absent, so the ground motion is synthetic.")
        return ground_motion(4500, DT, 0, 0.4)
    print("\nGround motion: Chi-Chi 1999, TCU101 east (PEER).")
    (channel,) = bd.read(path).data_vars.values()
    return GRAVITY * signal.decimate(channel.values, 2, ftype="fir")[:4500]


def main():
    folder = parser(__doc__).parse_args().data
    rates = 2 * np.pi * bd.modes(bd.Model.from_matrices(MASS, None, STIFFNESS)).frequency
    print(f"Natural frequencies {rates[0]:.3f} to {rates[-1]:.3f} rad/s (paper: 7.381 to 78.637)")
    found = {
        (configuration, share): compare(configuration, sinusoid(), share, window=25)
        for share in (0.01, 0.05)
        for configuration in ("1.1", "1.2")
    }
    shaking, is_full = earthquake(folder), (folder / CHI_CHI).exists()
    for configuration in list(CONFIGURATIONS)[2:]:
        found[configuration, 0.05] = compare(configuration, shaking, 0.05, window=20)
    tabulate(found, is_full)
    write_table("liu-windows", sweep(shaking), is_full)


if __name__ == "__main__":
    main()
