"""Impraimakis's cases: how often each rule selects the start that ends with the least error.

Each case is simulated for several seeds, and fitted from 0.5, 0.75 and 1.5 times the true
parameters. The error is the paper's Eq. 39 over the number of parameters: the mean relative error.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference.common import is_default, parser
from inference.tables import write_table

DT = 0.01
STARTS = (0.5, 0.75, 1.5)
PRIOR_SIGMA = 0.5
DAMAGE_TIME = 50.0
DRIFT = 0.1
ERRORS = {
    "least error": "least error",
    "KL error": "error by KL",
    "evidence error": "error by evidence",
    "4 passes error": "`InputUKF()` alone",
    "EM error": "`EM`",
}


def chain(stiffness, damping):
    named = {f"k{i}": float(k) for i, k in enumerate(stiffness, 1)}
    return named | {f"c{i}": float(c) for i, c in enumerate(damping, 1)}


THREE = chain([9, 11, 13], [0.25, 0.5, 0.75])
SIX = chain(np.repeat([9, 11, 13], 2), np.repeat([0.25, 0.5, 0.75], 2))
# The paper does not list these values; they continue the pattern of its other two chains.
TEN = chain(np.repeat([9, 10, 11, 12, 13], 2), np.repeat([0.25, 0.375, 0.5, 0.625, 0.75], 2))
DUFFING = chain([3, 4.5], [0.5, 0.5]) | {"e1": 15.0, "e2": 27.0}


@dataclass(frozen=True)
class Case:
    method: object
    truth: dict
    measured: tuple
    ambient: float = 2.0
    pulses: int = 0
    noise: float = 0.05
    seconds: float = 30.0
    displacements: bool = False
    harmonic: bool = False
    after: dict = field(default_factory=dict)

    @property
    def floors(self):
        return sum(name[0] == "k" for name in self.truth)


# The paper's filter is a single pass.
UKF, RKF = bd.InputUKF(passes=1), bd.ResidualKF()
CASES = {
    **{
        f"3 DOF, {load}, {noise:.0%}": Case(UKF, THREE, (1, 2, 3), noise=noise, **options)
        for load, options in {"pulse": {"ambient": 0.0, "pulses": 1}, "ambient": {}}.items()
        for noise in (0.05, 0.1, 0.2)
    },
    "3 DOF, sensors 2-3": Case(RKF, THREE, (2, 3)),
    "3 DOF, sensors 2-3, damage": Case(
        bd.ResidualKF(drift=dict.fromkeys(THREE, DRIFT)),
        THREE,
        (2, 3),
        seconds=70.0,
        after={name: value / 2 for name, value in THREE.items()},
    ),
    "6 DOF, sensors 3-6": Case(RKF, SIX, (3, 4, 5, 6), ambient=3.0),
    "6 DOF, sensors 4-6": Case(RKF, SIX, (4, 5, 6), ambient=3.0),
    "6 DOF, sensors 4-6, two loads": Case(RKF, SIX, (4, 5, 6), 0.0, pulses=3, harmonic=True),
    "10 DOF, sensors 5-10": Case(RKF, TEN, (5, 6, 7, 8, 9, 10), ambient=3.0),
    "Duffing, sensors 1-2": Case(UKF, DUFFING, (1, 2), pulses=1, displacements=True),
    "Duffing, sensor 2": Case(UKF, DUFFING, (2,), pulses=1, displacements=True),
}


def declare(case, parameters, noise=None):
    graph = bd.shear_frame(case.floors, 1.0, "k{}", "c{}")
    if "e1" in case.truth:
        graph.add_edge("ground", "f1", element=bd.CubicSpring("e1"))
        graph.add_edge("f1", "f2", element=bd.CubicSpring("e2"))
    inputs = {"u": bd.Force(f"f{case.floors}", unknown=bd.WhiteNoise())}
    if case.harmonic:
        inputs["w"] = bd.Force(f"f{case.floors - 1}", unknown=bd.Matern(order=0.5))
    kinds = {"a": bd.Acceleration} | ({"x": bd.Displacement} if case.displacements else {})
    sensors = {
        f"{letter}{i}": kind(f"f{i}", noise=noise and noise[f"{letter}{i}"])
        for letter, kind in kinds.items()
        for i in case.measured
    }
    return bd.Model(graph, inputs, sensors, parameters)


def damaged_response(case, loads):
    """Step the chain exactly, with its parameters changed midway."""
    from scipy import signal

    size, state, rows = case.floors, np.zeros(2 * case.floors), []
    drifts = np.eye(size) - np.eye(size, k=-1)
    parts = np.split(loads["u"].values, [round(DAMAGE_TIME / DT)])
    for values, force in zip((case.truth, case.after), parts, strict=True):
        k, c = ([values[f"{kind}{i + 1}"] for i in range(size)] for kind in "kc")
        lower = -np.hstack([drifts.T * k @ drifts, drifts.T * c @ drifts])
        a, b = np.vstack([np.eye(size, 2 * size, size), lower]), np.eye(2 * size)[:, -1:]
        stepped = signal.cont2discrete((a, b, lower, b[size:]), DT)
        _, readings, states = signal.dlsim(stepped, np.r_[force, 0.0], x0=state)
        state = states[-1]
        rows.append(readings[:-1])
    return {f"a{i}": np.vstack(rows)[:, i - 1] for i in case.measured}


def experiment(case, seed):
    """Return the model that is fitted, its record, and the true loads."""
    rng, count = np.random.default_rng(seed), round(case.seconds / DT)
    force = case.ambient * rng.standard_normal(count)
    pulses = [500] if case.pulses == 1 else rng.integers(100, 2 * count // 3, case.pulses)
    force[pulses] += 100.0
    harmonic = {"w": np.sin(DT * np.arange(count))} if case.harmonic else {}
    loads, plain = bd.record(dt=DT, u=force, **harmonic), declare(case, case.truth)
    clean = damaged_response(case, loads) if case.after else bd.simulate(plain, loads)
    noise = {n: case.noise * float(np.sqrt(np.mean(clean[n] ** 2))) for n in plain.sensors}
    readings = {
        n: np.asarray(clean[n]) + sd * rng.standard_normal(count) for n, sd in noise.items()
    }
    # The priors are centred off the truth, by a draw of their own for each seed.
    priors = {
        name: bd.LogNormal(value * np.exp(0.3 * rng.standard_normal()), PRIOR_SIGMA)
        for name, value in case.truth.items()
    }
    return declare(case, priors, noise), bd.record(dt=DT, **readings), loads


def step_variances(model):
    """Return the drift that the filter is given, as EM takes it."""
    return [DT * (DRIFT * PRIOR_SIGMA * prior.median) ** 2 for prior in model.parameters.values()]


def error_of(model, record, method, truth):
    """Return the error at the end of one fit from the priors' medians; infinite if it fails."""
    try:
        fit = bd.infer(model, record, method, progress=False, robust=False)
    except bd.DivergenceError:
        return np.inf
    return np.abs(fit.parameters["mean"][truth.index] / truth - 1).mean()


def trial(case, seed):
    model, record, _ = experiment(case, seed)
    truth = pd.Series(case.after or case.truth)
    starts = [{name: share * value for name, value in case.truth.items()} for share in STARTS]
    fit = bd.infer(
        model, record, bd.MultiStart(case.method, starts, executor=1), progress=False, robust=False
    )
    table = fit.extras["starts"].sel(parameter=list(truth.index))
    errors = np.abs(table["estimate"].values / truth.values - 1).mean(1)
    picks = {"KL": np.nanargmin(table["kl"]), "evidence": np.nanargmax(table["log_evidence"])}
    held = fit.parameters.loc[truth.index].eval("lower <= @truth <= upper").mean()
    row = {f"{rule} picks best": pick == np.nanargmin(errors) for rule, pick in picks.items()}
    row |= {"least error": np.nanmin(errors)}
    row |= {f"{rule} error": errors[pick] for rule, pick in picks.items()}
    row |= {"coverage": held, "flagged": bool(fit.checks), "failed starts": np.isnan(errors).sum()}
    others = {"4 passes": bd.InputUKF()} if case.method == UKF else {}
    others["EM"] = bd.EM(Q_parameters=step_variances(model) if case.after else None)
    for label, method in others.items():
        row[f"{label} error"] = error_of(model, record, method, truth)
    return row


def summary(name, rows):
    """Return a case's line of the table. Errors are medians over the seeds."""
    rows = pd.DataFrame(rows)
    counts = rows[["flagged", "failed starts"]].sum().to_dict()
    print(name, counts, flush=True)
    line = {"case": name} | {c: str(rows[c].sum()) for c in rows if c.endswith("best")}
    for column, title in ERRORS.items():
        percent = 100 * rows[column].median() if column in rows else None
        line[title] = "" if percent is None else f"{percent:.{int(percent < 9.95)}f}"
    return line | {"coverage": f"{100 * rows['coverage'].mean():.0f}"}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--seeds", type=int, default=20)
    arguments.add_argument(
        "--only", default="", help="run the cases that hold this text; no totals"
    )
    options, lines, trials = arguments.parse_args(), [], []
    for label, kind in (("InputUKF(passes=1)", bd.InputUKF), ("ResidualKF()", bd.ResidualKF)):
        lines.append({"case": f"**`{label}`**"})
        for name, case in CASES.items():
            if options.only in name and isinstance(case.method, kind):
                rows = [trial(case, seed) for seed in range(options.seeds)]
                lines.append(summary(name, rows))
                trials += rows
    if not options.only:
        totals = pd.DataFrame(trials).filter(like="best").sum().astype(str)
        lines.append({"case": f"**all, of {len(trials)}**", **totals})
    is_full = is_default(arguments, options, "seeds")
    write_table("impraimakis", pd.DataFrame(lines), is_full, some_rows=bool(options.only))


if __name__ == "__main__":
    main()
