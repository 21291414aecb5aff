"""The three studies of Tatsis, Dertimanis and Chatzi's tutorial on sequential inference.

Three masses, the first on a cubic spring, are shaken by a force on the second. The state, then
the cubic stiffness too, and then the force too, are estimated from one displacement and three
accelerations. A fourth study, not the paper's, has both the unknown stiffness and process noise.

`FILTERS` lists what runs. The UKF and DualUKF(polish=False) filter forwards once, with no smoother
and no batch optimiser, as in the paper. The others keep their defaults, except for SigmaPointPF's
200 particles and the paper's own creep mutation with its 400.
"""

import time
from collections import Counter

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference.common import (
    digits,
    is_default,
    parser,
)
from inference.tables import write_table

CUBIC, DT, FORCE_RMS, BAND, NOISE = 1e12, 0.005, 25.0, (0.1, 4.0), 0.03
PRIOR = bd.LogNormal(0.5 * CUBIC, 1.0)
# The paper gives its filters process noise. Here it is a real, unmeasured force on the third
# mass, whose mean over a step has an sd of 1 % of the measured force's.
DISTURBANCE = bd.Force("f3", unknown=bd.WhiteNoise((0.01 * FORCE_RMS) ** 2 * DT))
STATES = [f"f{i}.{what}" for what in ("displacement", "velocity") for i in (1, 2, 3)]
FILTERS = {
    "UKF": lambda seed: bd.UKF(smooth=False, polish=False),
    "DualUKF(polish=False)": lambda seed: bd.DualUKF(polish=False),
    "DualUKF": lambda seed: bd.DualUKF(),
    "ParticleFilter": lambda seed: bd.ParticleFilter(seed=seed),
    "SigmaPointPF": lambda seed: bd.SigmaPointPF(200, seed),
    "MutationPF": lambda seed: bd.MutationPF(seed=seed),
    "creep mutation": lambda seed: bd.MutationPF(400, seed, radius=0.1),
    "RaoBlackwellPF": lambda seed: bd.RaoBlackwellPF(seed=seed),
    "MixturePF": lambda seed: bd.MixturePF(seed=seed),
}
# Without process noise RaoBlackwellPF is MutationPF, so it runs only where there is some.
STUDIES = {
    "state": ["UKF", "ParticleFilter", "SigmaPointPF"],
    "parameter": ["UKF", "ParticleFilter", "MutationPF", "creep mutation", "MixturePF"],
    "input": ["DualUKF(polish=False)", "DualUKF", "UKF"],
    "disturbed": ["UKF", "MutationPF", "RaoBlackwellPF"],
}


def structure(cubic, inputs, noise=None):
    graph = bd.shear_frame(3, 1000.0, 1e4, 250.0)
    graph.add_edge("ground", "f1", element=bd.CubicSpring("kc"))
    levels = noise or {}
    sensors = {"d1": bd.Displacement("f1", noise=levels.get("d1"))}
    sensors |= {f"a{i}": bd.Acceleration(f"f{i}", noise=levels.get(f"a{i}")) for i in (1, 2, 3)}
    return bd.Model(graph, inputs, sensors, {"kc": cubic})


def experiment(study, seed, samples):
    """Return the model that a filter is given, its noisy record, and the truth."""
    rng, frequency = np.random.default_rng(seed), np.fft.rfftfreq(samples, DT)
    inside = (frequency >= BAND[0]) & (frequency <= BAND[1])
    force = np.fft.irfft(np.fft.rfft(rng.standard_normal(samples)) * inside, samples)
    shaking = bd.record(dt=DT, force=FORCE_RMS * force / force.std())
    inputs = {"force": bd.Force("f2")}
    if study in ("state", "disturbed"):
        inputs["disturbance"] = DISTURBANCE
    real = structure(CUBIC, inputs)
    probes = [kind(f"f{i}") for kind in (bd.Displacement, bd.Velocity) for i in (1, 2, 3)]
    watched = real.replace(sensors=dict(real.sensors) | dict(zip(STATES, probes, strict=True)))
    truth = bd.simulate(watched, shaking, seed=seed)
    noise = {name: NOISE * float(truth[name].std()) for name in real.sensors}
    readings = {n: truth[n] + sd * rng.standard_normal(samples) for n, sd in noise.items()}
    record = shaking.assign(readings)
    if study == "input":
        inputs, record = {"force": bd.Force("f2", unknown=bd.RandomWalk())}, record[list(noise)]
    return structure(CUBIC if study == "state" else PRIOR, inputs, noise), record, truth


def score(bands, truth, names):
    """Return the RMS error as a share of the RMS, and the 95 % band's coverage, both in %."""
    errors = (bands.mean[names] - truth[names]).to_dataarray()
    relative = np.sqrt((errors**2).mean("time") / (truth[names].to_dataarray() ** 2).mean("time"))
    covered = abs(errors) <= 1.96 * bands.sd[names].to_dataarray()
    return 100 * float(relative.mean()), 100 * float(covered.mean())


def trial(study, name, seed, samples):
    model, record, truth = experiment(study, seed, samples)
    began = time.process_time()
    fit = bd.infer(model, record, FILTERS[name](seed), initial="rest", progress=False, robust=False)
    row = {"CPU s": time.process_time() - began}
    row["state error %"], row["state cover %"] = score(fit.states, truth, STATES)
    if study != "state":
        cubic = fit.parameters.loc["kc"]
        row["kc error %"] = row["kc worst %"] = 100 * abs(cubic["mean"] / CUBIC - 1)
        row["kc cover %"] = 100.0 * (cubic["lower"] <= CUBIC <= cubic["upper"])
    if study == "input":
        row["force error %"], row["force cover %"] = score(fit.inputs, truth, ["force"])
    return row, [finding.code for finding in fit.checks]


def cells(rows):
    """Sum up one filter's trials. Each error has its coverage in brackets."""
    mean, cubic = rows.mean(), ""
    if "kc error %" in rows:
        errors = digits(mean["kc error %"]), digits(rows["kc worst %"].max())
        cubic = f"{', '.join(errors)} ({mean['kc cover %']:.0f})"
    return {
        "states": f"{digits(mean['state error %'])} ({mean['state cover %']:.0f})",
        "k_c: mean, worst": cubic,
        "CPU s": f"{rows['CPU s'].median():.2f}",
    }


def main():
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, default=10)
    options.add_argument("--samples", type=int, default=2000)
    options.add_argument("--study", choices=list(STUDIES), action="append")
    arguments = options.parse_args()
    lines, forces = [], []
    for study in arguments.study or STUDIES:
        for name in STUDIES[study]:
            trials = [
                trial(study, name, seed, arguments.samples) for seed in range(arguments.seeds)
            ]
            rows = pd.DataFrame([row for row, _ in trials])
            counts = Counter(code for _, found in trials for code in set(found))
            print(study, name, dict(counts), flush=True)
            label = name if " " in name else f"`{name}`"
            flagged = sum(bool(found) for _, found in trials)
            lines.append(
                {"study": study, "filter": label}
                | cells(rows)
                | {"runs with a finding": str(flagged)}
            )
            if study == "input":
                error, cover = rows[["force error %", "force cover %"]].mean()
                forces.append([label, f"{digits(error)} ({cover:.0f})"])
    is_full = is_default(options, arguments, "seeds", "samples", "study")
    write_table("tatsis", pd.DataFrame(lines), is_full)
    write_table("tatsis-force", pd.DataFrame(forces, columns=["filter", "force"]), is_full)


if __name__ == "__main__":
    main()
