"""Three measured structures, each mended by what `checks`, `suggest` and `improve` say."""

from dataclasses import replace

import networkx as nx
import numpy as np
import pandas as pd

import bayesdyn as bd
from inference import cambridge, silverbox
from inference.common import (
    joined,
    parser,
    require,
)
from inference.tables import write_table

PEAKS = np.array([3.7, 11.25, 16.8])


def errors(fit, records):
    """Return each sensor's RMS residual, over its signal's sd."""
    found = {}
    for record in records:
        run = bd.simulate(fit.model, record, fit.median.to_dict())
        present = [name for name in fit.model.sensors if name in record]
        shares = np.sqrt(((run[present] - record[present]) ** 2).mean()) / record[present].std()
        found |= {name: round(float(share), 3) for name, share in shares.items()}
    return found


def show(fit):
    """Print the steps that were taken, and the findings that are left."""
    if "improvements" in fit.extras:
        print(fit.extras["improvements"].to_dataframe().round(0))
    print(fit.parameters.assign(median=fit.median).to_string(float_format="{:.4g}".format))
    print(*fit.checks, sep="\n", flush=True)


def steps_taken(fit):
    """Return the changes that `improve` made, as a table's cell."""
    steps = fit.extras.get("improvements")
    changes = [] if steps is None else steps["change"].values
    return ", ".join(f"`{change}`" for change in changes) or "none"


def delays(fit):
    """Return each sensor's delay in seconds."""
    given = [sensor.delay for sensor in fit.model.sensors.values()]
    return np.array([fit.median[delay] if isinstance(delay, str) else delay for delay in given])


def shake_table(folder):
    """Start from the four files as they are labelled, and from three equal storeys."""
    names = {"ground": "ag", "floor1": "a1", "floor2": "a2", "floor3": "a3"}
    files = [require(folder / "shake-table" / f"flex3_{name}.csv") for name in names]
    record = bd.merge(files, channels="Acc_X", rename=[{"Acc_X": n} for n in names.values()])
    record = bd.prepare(record.isel(time=slice(1, None)), detrend="constant")  # row 0 is zeros
    k = (2 * np.pi * PEAKS[0] / 0.445) ** 2  # of equal storeys with the first peak
    priors = {f"k{i}": bd.LogNormal(k, 0.3) for i in (1, 2, 3)}
    priors |= {f"zeta{i}": bd.LogNormal(0.01, 1.0) for i in (1, 2, 3)}
    model = bd.Model(
        bd.shear_frame(3, 1.0, "k{}"),
        {"ag": bd.GroundMotion()},
        {f"a{i}": bd.Acceleration(f"f{i}") for i in (1, 2, 3)},
        priors,
        bd.ModalDamping(["zeta1", "zeta2", "zeta3"]),
    )
    rows = [{"changes": "spectral peaks", "frequencies, Hz": joined(PEAKS, "g")}]
    for steps in (0, 1, 5):
        fit = bd.improve(model, record, steps, progress=False)
        show(fit)
        rows.append(
            {
                "changes": steps_taken(fit),
                "frequencies, Hz": joined(
                    bd.modes(fit.model, fit.median.to_dict()).frequency, ".2f"
                ),
                "delays, samples": joined(delays(fit) / np.diff(record["time"]).mean(), ".1f"),
                "errors": joined(errors(fit, [record]).values(), ".2f"),
            }
        )
    write_table("shake-table", pd.DataFrame(rows))


def linear_silverbox(folder):
    """Start from a mass, a spring and a damper, and see only the official training rows."""
    whole, graph = silverbox.whole_record(folder), nx.Graph()
    graph.add_node("mass", mass="m")
    graph.add_edge("ground", "mass", element=[bd.Spring("k"), bd.Damper("c")])
    priors = {name: silverbox.silverbox_model().parameters[name] for name in "mck"}
    model = bd.Model(graph, {"V1": bd.Force("mass")}, {"V2": bd.Displacement("mass")}, priors)
    fit = bd.improve(model, whole.isel(time=silverbox.TRAINING), progress=False)
    show(fit)
    alone = {
        f"{test}, mV": f"{silverbox.rmse(fit, whole.isel(time=rows)):.3f}"
        for test, rows in silverbox.TESTS.items()
    }
    rows = [
        {"changes": steps_taken(fit), "run": "from row 0"} | silverbox.from_row_0(fit, whole),
        {"changes": "the same", "run": "each test from rest"} | alone,
    ]
    write_table("silverbox-improved", pd.DataFrame(rows))


def late_cambridge(folder):
    """Give each floor's accelerometer a delay."""
    model, records = cambridge.nominal(), cambridge.sweeps(folder)
    sensors = {n: replace(s, delay=f"delay{n[1]}") for n, s in model.sensors.items()}
    priors = {sensor.delay: bd.Normal(0, 0.004) for sensor in sensors.values()}
    late = model.replace(sensors=sensors, parameters={**model.parameters, **priors})
    fits, rows = [bd.infer(declared, records, progress=False) for declared in (model, late)], []
    for fit in fits:
        show(fit)
        damping = bd.modes(fit.model, fit.median.to_dict()).damping[0]
        rows.append(
            {
                "delays, ms": joined(1e3 * delays(fit), ".2f"),
                "stiffnesses, N/m": joined(fit.median[cambridge.STIFFNESSES], ".0f"),
                "first mode's damping, %": f"{100 * damping:.2f}",
                "errors": joined(errors(fit, records).values(), ".2f"),
                "gain in log evidence": f"{fit.log_evidence - fits[0].log_evidence:.0f}",
            }
        )
    write_table("cambridge-delays", pd.DataFrame(rows))


def main():
    studies = {
        "shake-table": shake_table,
        "silverbox": linear_silverbox,
        "cambridge": late_cambridge,
    }
    arguments = parser(__doc__)
    arguments.add_argument("study", choices=studies)
    given = arguments.parse_args()
    studies[given.study](given.data)


if __name__ == "__main__":
    main()
