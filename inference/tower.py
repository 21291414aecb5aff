"""Loads on a generated tower of 5,656 nodes, in place of Liu et al.'s Taipei 101.

Fifty modes simulate and forty estimate, from ten sensors with 5 % noise. The error is the paper's
Eq. 84, but as a mean over one node of each floor, since a sum grows with the mesh.
"""

import time

import numpy as np
import pandas as pd
import psutil
from scipy import signal, sparse

import bayesdyn as bd
from inference.common import (
    codes,
    digits,
    joined,
    parser,
)
from inference.tables import write_table

FLOORS, ROWS, COLUMNS, DT, SAMPLES = 101, 7, 8, 0.01, 4500
PLAN = ROWS * COLUMNS
LEVELS = [f"d{floor}" for floor in range(12, 85, 12)]
CASES = {
    "one load, no feedthrough": ([25], [*LEVELS, "v30", "v54", "v78"]),
    "one load, an accelerometer": ([25], [*LEVELS, "v30", "v78", "a54"]),
    "two loads, rank-deficient feedthrough": ([20, 25], [*LEVELS, "v30", "v78", "a54"]),
}


def matrices():
    """A tapering lattice whose nodes move along one axis, on columns and flexible floors."""
    rng, size = np.random.default_rng(0), FLOORS * PLAN
    taper = np.repeat(np.linspace(1.0, 0.4, FLOORS), PLAN)
    mass = sparse.diags_array(3e4 * taper * rng.uniform(0.8, 1.2, size))
    storeys = sparse.eye_array(size) - sparse.eye_array(size, k=-PLAN)
    stiffness = storeys.T @ sparse.diags_array(2e8 * taper * rng.uniform(0.8, 1.2, size)) @ storeys
    along, across = (sparse.csr_array(np.diff(np.eye(n), axis=0)) for n in (COLUMNS, ROWS))
    slab = sparse.kronsum(along.T @ along, across.T @ across)
    return mass, stiffness + sparse.kron(sparse.eye_array(FLOORS), 1e8 * slab)


def node(floor):
    return (floor - 1) * PLAN + 17 * floor % PLAN


def sensor(name, noise=None):
    kind = {"d": bd.Displacement, "v": bd.Velocity, "a": bd.Acceleration}[name[0]]
    return kind(node(int(name[1:])), noise=noise)


def tower(inputs, sensors, modes):
    mass, stiffness = matrices()
    damping = bd.Rayleigh(0.01, 0.01)
    model = bd.Model.from_matrices(mass, None, stiffness, inputs, sensors, damping=damping)
    return bd.reduce(model, modes)


def study(floors, names):
    rng, began = np.random.default_rng(1), time.process_time()
    everywhere = {f"{k}{f}": sensor(f"{k}{f}") for k in "dv" for f in range(1, FLOORS + 1)}
    band = signal.butter(4, 2.0, fs=1 / DT, output="sos")
    loads = {f"p{f}": 1e6 * signal.sosfilt(band, rng.standard_normal(SAMPLES)) for f in floors}
    known = {f"p{f}": bd.Force(node(f), hold="zero") for f in floors}
    real = tower(known, everywhere | {name: sensor(name) for name in names}, 50)
    truth = bd.simulate(real, bd.record(dt=DT, **loads))
    levels = {name: 0.05 * float(np.sqrt((truth[name] ** 2).mean())) for name in names}
    record = truth[names] + bd.record(
        dt=DT, **{name: sd * rng.standard_normal(SAMPLES) for name, sd in levels.items()}
    )
    unknown = {f"p{f}": bd.Force(node(f), unknown=bd.WhiteNoise()) for f in floors}
    model = tower(unknown, {name: sensor(name, sd) for name, sd in levels.items()}, 40)
    shared, runs = time.process_time() - began, {}
    for method in (bd.UniversalSmoother(20), bd.UniversalSmoother(0), bd.MVUSmoother(20)):
        label, began = f"{type(method).__name__}({method.window})", time.process_time()
        try:
            fit = bd.infer(model, record, method, initial="rest", robust=False)
        except bd.MethodError as error:
            print(f"  {label:<23}refused: {error}")
            continue
        found, _ = fit.sense(everywhere).mean.assign(fit.inputs.mean), fit.states
        seconds = shared + time.process_time() - began
        shares = np.sqrt(((found - truth) ** 2).mean()) / abs(truth).max()
        means = [np.mean([shares[n] for n in shares if n[0] == kind]) for kind in "dvp"]
        inside = abs(fit.inputs.mean - truth) < 1.96 * fit.inputs.sd
        runs[label] = (*means, 100 * float(inside.to_dataarray().mean()), seconds)
        print(f"  {label:<23}{joined(runs[label], '.4f')}; {codes(fit)}", flush=True)
    displacement, velocity, load, covered, seconds = runs["UniversalSmoother(20)"]
    return {
        "displacement": digits(displacement),
        "velocity": digits(velocity),
        "load": digits(load),
        "load with window 0": digits(runs["UniversalSmoother(0)"][2]),
        "load in the band, %": f"{covered:.0f}",
        "CPU s": f"{seconds:.1f}",
        "peak GB": f"{peak_memory() / 1e9:.1f}",
    }


def peak_memory():
    """Return the process's peak in bytes."""
    memory = psutil.Process().memory_info()
    if hasattr(memory, "peak_wset"):
        return memory.peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


def main():
    parser(__doc__).parse_args()
    rates = 2 * np.pi * bd.modes(tower({}, {}, 50)).frequency
    print(f"{FLOORS * PLAN} nodes; 50 modes from {rates[0]:.2f} to {rates[-1]:.2f} rad/s")
    print("Seconds are CPU time from the matrices to the bands, the simulation included.")
    rows = [{"case": title} | study(*case) for title, case in CASES.items()]
    write_table("tower", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
