"""Track the DROPBEAR cantilever's frequency as its roller moves, with the drift learnt.

The records are from Vereen, Downey, Dodson and Moura (2023). The estimator sees only the
accelerometer. The roller gives the true frequency, and the first strain gauge the true strain.
"""

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.results.fatigue import damage_sum
from inference.common import (
    codes,
    digits,
    joined,
    parser,
    require,
)
from inference.tables import write_table

VOLTS = [1.228, 1.647, 2.081, 2.503, 2.935, 3.367]
HERTZ = [26.01, 28.24, 30.82, 33.90, 37.57, 41.98]
SETTLED, BAND = 1.6, (15, 60)
METHODS = {"UKF": bd.UKF, "RecursiveLaplace": bd.RecursiveLaplace}
MODEL = bd.Model(
    bd.shear_frame(1, 1.0, "k", "c"),
    {"push": bd.Force("f1", unknown=bd.WhiteNoise())},
    {"a": bd.Acceleration("f1")},
    {"k": bd.LogNormal((2 * np.pi * 33) ** 2, 0.4), "c": bd.LogNormal(4.0, 1.0)},
)


def read(path):
    """Return the record at 250 Hz, and the true frequency."""
    whole = bd.read(require(path), decimate=20)
    names = list(whole.data_vars)
    truth = np.polynomial.Polynomial.fit(VOLTS, HERTZ, 3)(whole[names[-1]].values)
    channels = {"a": whole[names[0]]} | ({"gauge": whole[names[1]]} if len(names) > 3 else {})
    return bd.prepare(whole[[]].assign(channels), detrend="constant"), truth


def virtual_strain(fit, record):
    """Calibrate the displacement on the gauge's first half, and score it on the second."""
    half, probe = record.sizes["time"] // 2, {"x": bd.Displacement("f1")}
    both = bd.prepare(record[["gauge"]].assign(x=fit.sense(probe).mean["x"]), band=BAND)
    gauge, x = both["gauge"].values, both["x"].values
    gain = gauge[:half] @ x[:half] / (x[:half] @ x[:half])
    error = np.std(gain * x[half:] - gauge[half:]) / np.std(gauge[half:])
    seconds, drawn = np.ptp(record["time"].values), abs(gain) * fit.fatigue(probe).loc["x"]
    ranges = [
        (damage_sum(path, 3) / seconds) ** (1 / 3) for path in (gauge, record["gauge"].values)
    ]
    mean, lower, upper = 1e3 * drawn[["mean", "lower", "upper"]]
    return {
        "RMS error, %": f"{100 * error:.0f}",
        "damage-equivalent range, mV": f"{mean:.1f} ({lower:.1f} to {upper:.1f})",
        "the gauge's: in the band, unfiltered": joined(1e3 * np.array(ranges), ".1f"),
    }


def main():
    data, rows, strains = parser(__doc__).parse_args().data, [], []
    for name in ("steps0", "steps1", "random0"):
        record, truth = read(data / "dropbear" / f"{name}.txt")
        late = record["time"].values > SETTLED
        rows.append({"record": f"`{name}`"})
        for label, method in METHODS.items():
            fit = bd.infer(MODEL, record[["a"]], method(drift={"k": "auto"}))
            k, sd = fit.history.mean["k"].values[late], fit.history.sd["k"].values[late]
            error = np.sqrt(np.mean((np.sqrt(k) / (2 * np.pi) - truth[late]) ** 2))
            held = np.mean(np.abs(k - (2 * np.pi * truth[late]) ** 2) < 1.96 * sd)
            rows[-1][f"`{label}`"] = f"{digits(error)} Hz, {100 * held:.0f} %"
            print(f"{name}, {label}: rate {fit.median['k.drift']:.3g}; {codes(fit)}", flush=True)
            if "gauge" in record:
                strains.append({"fit": f"`{name}`, `{label}`"} | virtual_strain(fit, record))
    write_table("dropbear", pd.DataFrame(rows))
    write_table("dropbear-strain", pd.DataFrame(strains))


if __name__ == "__main__":
    main()
