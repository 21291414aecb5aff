"""Fifteen earthquakes in a six-storey hotel: predict one from another, and its frequency from all.

The records are CESMD's, as prepared by Zhang, Liu and Sun, Eng. Struct. 215 (2020).
"""

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference.common import (
    codes,
    digits,
    parser,
    require,
    results,
    span,
)
from inference.tables import write_table

SENSORS = {"third": "f2", "roof": "f6"}


def events(folder):
    """Return the records, each with the logarithm of its peak ground acceleration."""
    records = []
    for number in range(15):
        data = np.load(require(folder / "hotel" / f"event{number:02d}.npz"))
        record = bd.record(dt=float(data["dt"]), **{n: data[n] for n in ("ag", *SENSORS)})
        records.append(record.assign_attrs(log_pga=float(np.log(np.abs(data["ag"]).max()))))
    return records


def hotel(prior=None):
    """Return six equal storeys of unit mass, with `prior` on their stiffness."""
    sensors = {name: bd.Acceleration(node) for name, node in SENSORS.items()}
    priors = {"k": prior or bd.LogNormal(12_500, 0.3), "c": bd.LogNormal(37.5, 0.7)}
    return bd.Model(bd.shear_frame(6, 1.0, "k", "c"), {"ag": bd.GroundMotion()}, sensors, priors)


def score_band(fit, record):
    """Return the share of the strong motion in the 95 % band, and its sd over the signal's."""
    bands, scores = fit.predict(record, noise=True), []
    for name in SENSORS:
        readings = record[name].values
        energy = np.cumsum(readings**2) / np.sum(readings**2)
        strong = (energy >= 0.05) & (energy <= 0.95)
        errors, sds = (readings - bands.mean[name].values)[strong], bands.sd[name].values[strong]
        held = np.mean(np.abs(errors) <= 1.96 * sds)
        scores.append([held, np.sqrt(np.mean(sds**2)) / readings[strong].std()])
    return np.mean(scores, axis=0)


def first_frequency(modes):
    """Return the statistics of the first frequency."""
    return modes["frequency"].isel(mode=0).to_series()


def predictions(records, robust="auto"):
    """Fit each earthquake, and score its bands on all the others."""
    rows = []
    for record in records:
        fit = bd.infer(hotel(), record, robust=robust, progress=False)
        held, size = np.mean([score_band(fit, r) for r in records if r is not record], axis=0)
        own = first_frequency(fit.modes())
        rows.append([own["mean"], own["sd"], held, size, codes(fit)])
    return pd.DataFrame(rows, columns=["Hz", "sd", "held", "band's sd", "checks"])


def left_out(records):
    """Predict each earthquake's first frequency from the other fourteen."""
    model, rows = hotel(bd.Varying(bd.LogNormal(12_500, 0.3), on="log_pga")), []
    for record in records:
        fit = bd.infer(model, [r for r in records if r is not record], progress=False)
        rows.append(first_frequency(fit.modes(4000, record=record))[["lower", "upper"]])
    return pd.DataFrame(rows).reset_index(drop=True)


def main():
    records = events(parser(__doc__).parse_args().data)
    cells = {}
    for robust in (False, "auto"):
        table = predictions(records, robust)
        held, label = 100 * table["held"], "default" if robust else "`robust=False`"
        cells[f"{label}: strong motion in the 95 % band, %"] = f"{held.mean():.0f}"
    cells["default: the same for single fits"] = span(held, ".0f")
    cells["default: the band's sd, over the signal's"] = digits(table["band's sd"].mean())
    table = table.join(left_out(records))
    print(table.to_string(float_format="{:.3f}".format))
    inside = table["Hz"].between(table["lower"], table["upper"]).sum()
    cells["`Varying`: left-out frequencies in their intervals"] = f"{inside} of {len(table)}"
    write_table("hotel", results(cells))


if __name__ == "__main__":
    main()
