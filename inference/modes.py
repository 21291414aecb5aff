"""Modes of measured structures, and models updated from them.

Heritage Court Tower is from pyOMA2's examples, the F-16 from Noël and Schoukens, and the frame and
the footbridge from Y. Wang's group.
"""

import numpy as np
import pandas as pd
from scipy import linalg

import bayesdyn as bd
from bayesdyn.dynamics.mac import mac
from inference import modal_cases as cases
from inference.common import (
    codes,
    digits,
    joined,
    parser,
    results,
    span,
)
from inference.tables import write_table

F16 = (5.187, 7.321)  # Hz, from a six-mode fit


def left_out(data):
    """Predict each of the footbridge's modes from a fit to the other four."""
    (model, modes), (mass, parts, rows) = cases.footbridge(data), cases.footbridge_matrices(data)
    shapes, table = np.array(list(modes.shape.values())), {}
    for mode, frequency in enumerate(modes.frequency):
        fit = bd.infer(model, modes[np.arange(len(modes)) != mode])
        stiffness = sum(fit.median[name] * part for name, part in parts.items())
        inverses, vectors = linalg.eigh(mass.toarray(), stiffness.toarray())
        macs = mac(shapes[:, [mode]], vectors[rows, :-9:-1])[0]
        best = int(macs.argmax())
        predicted = inverses[-1 - best] ** -0.5 / (2 * np.pi)
        sd = float(fit.modes()["frequency"].sel(statistic="sd")[best])
        table[mode + 1] = (100 * (predicted / frequency - 1), 100 * sd / frequency, macs[best])
    forms = {"error in frequency, %": "+.1f", "its predicted sd, %": ".1f", "MAC": ".2f"}
    rows = [
        [label, *(format(column[i], form) for column in table.values())]
        for i, (label, form) in enumerate(forms.items())
    ]
    return pd.DataFrame(rows, columns=["mode", *table])


def heritage(record):
    """Return the count of the modes, and their errors beside pyOMA2's on the first setup."""
    modes = bd.identify_modes(record, band=cases.HERITAGE_BAND)
    print(modes, end="\n\n")
    errors = 100 * (cases.nearest(modes.frequency[None], cases.HERITAGE)[0] / cases.HERITAGE - 1)
    return f"{len(modes)} modes, off by {joined(errors, '.2f')} %"


def main():
    data, cells = parser(__doc__).parse_args().data, {}
    setups = cases.heritage_court(data)
    for number, record in enumerate(setups, start=1):
        cells[f"Heritage Court, setup {number}"] = heritage(record)
    # Naming the columns alike makes them references, which the checks find that they are not.
    cells["both setups"] = heritage([r.rename({n: n[-1] for n in r}) for r in setups])
    modes = bd.identify_modes(cases.f16(data), "force")
    print(modes, end="\n\n")
    picked = [np.abs(modes.frequency - known).argmin() for known in F16]
    cells["F-16"] = "; ".join(
        f"{modes.frequency[i]:.3f} Hz with {100 * modes.damping[i]:.2f} % damping" for i in picked
    )
    for label, case in ("four-storey frame", cases.four_storeys), ("footbridge", cases.footbridge):
        fit = bd.infer(*case(data))
        print(f"{label}: findings: {codes(fit)}\n{fit.median.round(4).to_dict()}\n{fit.pairing}\n")
        pairs = fit.pairing
        worst = digits(100 * pairs["error"].abs().max())
        cells[label] = f"frequencies within {worst} %; MAC {span(pairs['mac'], '.3f')}"
    write_table("modes", results(cells).rename(columns={"measure": "case"}))
    write_table("footbridge", left_out(data))


if __name__ == "__main__":
    main()
