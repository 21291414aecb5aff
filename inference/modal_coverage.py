"""The coverage of identified modes, and of the stiffnesses that are updated from them.

"modes" has five modes at six sensors for ten minutes, of which two are 2 % apart. "frames" has
eight storeys under ambient forces for ten minutes, and again after a loss of 10 % in one storey.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import bayesdyn as bd
from inference.common import (
    is_default,
    joined,
    results,
)
from inference.modal_cases import nearest, pyoma
from inference.tables import write_table
from tests.ambient_records import ambient, five_modes

RATE, SECONDS = 40, 600
NAMES = [f"k{i}" for i in range(1, 9)]


def identified(seed, with_peer):
    """Return the truth, (2, modes), each method's estimates, (4, modes), and our extra modes."""
    rng = np.random.default_rng(seed)
    frequency, damping, shapes = five_modes(rng)
    readings = ambient(frequency, damping, shapes, SECONDS, RATE, rng)
    record = bd.record(dt=1 / RATE, **{f"a{i}": column for i, column in enumerate(readings.T)})
    table = bd.identify_modes(record).table
    found = [nearest(table.values.T[:4], frequency)]
    found += [pyoma(readings, RATE, frequency, order=10, most=10)] if with_peer else []
    return np.array([frequency, damping]), found, len(table) - np.isfinite(found[0][0]).sum()


def modes_study(runs, with_peer):
    truth, found, extra = map(np.array, zip(*(identified(s, with_peer) for s in runs), strict=True))
    cases = [("bayesdyn", 0, slice(None)), ("the close pair alone", 0, slice(2))]
    rows = []
    for label, method, part in cases + [("pyOMA2", 1, slice(None))] * with_peer:
        own = found[:, method]
        errors, sds = own[:, ::2, part] - truth[..., part], own[:, 1::2, part]
        seen = np.isfinite(errors[:, 0])
        covered = 100 * np.sum(np.abs(errors) < 1.96 * sds, axis=(0, 2)) / seen.sum()
        rms = 100 * np.sqrt(np.nanmean((errors / truth[..., part]) ** 2, axis=(0, 2)))
        rows.append(
            {
                "method": label,
                "modes found, %": f"{100 * seen.mean():.1f}",
                "false modes": str(extra.sum()) if label == "bayesdyn" else "",
                "intervals that hold, %": joined(covered, ".1f"),
                "RMS error, %": f"{rms[0]:.3f}, {rms[1]:.1f}",
            }
        )
    return pd.DataFrame(rows)


def frames_study(runs):
    model = bd.Model(
        bd.shear_frame(8, 1.0, NAMES),
        {f"w{i}": bd.Force(f"f{i}", unknown=bd.WhiteNoise(1.0)) for i in range(1, 9)},
        {f"a{i}": bd.Acceleration(f"f{i}", noise=1.0) for i in range(1, 9)},
        dict.fromkeys(NAMES, bd.LogNormal(1500, 0.2)),
        bd.ModalDamping(0.01),
    )
    quiet, covered, located, alarms = bd.record(time=np.arange(SECONDS * RATE) / RATE), [], [], []
    for seed in runs:
        rng, fits = np.random.default_rng(seed), []
        healthy, storey = 1500 * np.exp(0.2 * rng.standard_normal(8)), rng.integers(8)
        for truth in healthy, healthy * np.where(np.arange(8) == storey, 0.9, 1.0):
            values = dict(zip(NAMES, truth, strict=True))
            record = bd.simulate(model, quiet, values, noise=True, seed=int(rng.integers(2**32)))
            fits.append(bd.infer(model, bd.identify_modes(record[list(model.sensors)])))
            table = fits[-1].parameters.loc[NAMES]
            covered.append((table["lower"] < truth) & (truth < table["upper"]))
        with warnings.catch_warnings(action="ignore"):
            chances = np.array([bd.damage_probability(*fits, name, 0.05) for name in NAMES])
        located.append(chances.argmax() == storey and chances[storey] > 0.95)
        alarms.append(np.delete(chances, storey).max() > 0.95)
    return results(
        {
            "stiffnesses' intervals that hold, %": f"{100 * np.mean(covered):.1f}",
            "runs that located the loss": f"{sum(located)} of {len(runs)}",
            "runs that blamed a sound storey": str(sum(alarms)),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["modes", "frames"])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--peer", action="store_true", help="also run pyOMA2")
    given = parser.parse_args()
    runs, is_full = range(given.runs), is_default(parser, given, "runs")
    if given.study == "modes":
        write_table("modal-coverage", modes_study(runs, given.peer), is_full and given.peer)
    else:
        write_table("modal-frames", frames_study(runs), is_full)


if __name__ == "__main__":
    main()
