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
from inference.common import codes, parser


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
    return pd.DataFrame(table, ["error (%)", "predicted sd (%)", "MAC"]).T


def main():
    data = parser(__doc__).parse_args().data
    for number, record in enumerate(cases.heritage_court(data), start=1):
        modes = bd.identify_modes(record, band=cases.HERITAGE_BAND)
        errors = 100 * (
            cases.nearest(modes.frequency[None], cases.HERITAGE)[0] / cases.HERITAGE - 1
        )
        print(f"Heritage Court, setup {number}: {modes}\nFrom the table, in %: {errors.round(2)}\n")
    # Naming the columns alike makes them references, which the checks find that they are not.
    alike = [r.rename({n: n[-1] for n in r}) for r in cases.heritage_court(data)]
    modes = bd.identify_modes(alike, band=cases.HERITAGE_BAND)
    errors = 100 * (cases.nearest(modes.frequency[None], cases.HERITAGE)[0] / cases.HERITAGE - 1)
    print(f"Both setups: {modes}\nFrom the table, in %: {errors.round(2)}\n")
    print(f"F-16: {bd.identify_modes(cases.f16(data), 'force')}\n")
    for label, case in ("Four storeys", cases.four_storeys), ("Footbridge", cases.footbridge):
        fit = bd.infer(*case(data))
        print(f"{label}: findings: {codes(fit)}\n{fit.median.round(4).to_dict()}\n{fit.pairing}\n")
    print(f"The footbridge's modes, each left out:\n{left_out(data).round(2)}")


if __name__ == "__main__":
    main()
