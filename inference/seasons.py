"""Years of 100 daily records, in which stiffness follows temperature and scatters by 1 %."""

import argparse
import time

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import ground_motion
from inference.common import (
    is_default,
    joined,
    results,
)
from inference.tables import write_table

STIFFNESS, SLOPE, SPREAD, DAMPING = 100.0, -0.004, 0.01, 0.5  # the slope is per degree, in log k
PRIOR, LOSS, ALARM = bd.LogNormal(90, 0.3), 0.05, 0.95


def frame(prior):
    """Return three equal storeys, with `prior` on their stiffness."""
    sensors = {f"a{i}": bd.Acceleration(f"f{i}", noise="noise") for i in (1, 3)}
    priors = {"k": prior, "c": bd.LogNormal(0.4, 0.5), "noise": bd.LogNormal(0.2, 1.0)}
    return bd.Model(bd.shear_frame(3, 1.0, "k", "c"), {"ag": bd.GroundMotion()}, sensors, priors)


def day(rng, loss=0.0, samples=1000):
    """Return the record of a day at a random time of year."""
    temperature = 10 + 12 * np.sin(rng.uniform(0, 2 * np.pi)) + 3 * rng.standard_normal()
    k = (1 - loss) * STIFFNESS * np.exp(SLOPE * (temperature - 10) + rng.normal(0, SPREAD))
    first, second = map(int, rng.integers(2**31, size=2))
    shaking = bd.record(dt=0.02, ag=ground_motion(samples, 0.02, first, 1.0))
    truth = {"k": k, "c": DAMPING, "noise": 0.3}
    record = bd.simulate(frame(PRIOR), shaking, truth, noise=True, seed=second)
    return record.assign_attrs(temperature=temperature)


def year(seed, later):
    """Fit a year, and judge `later` healthy days and as many damaged ones against it."""
    rng, plain = np.random.default_rng(seed), frame(PRIOR)
    records = [day(rng) for _ in range(100)]
    began = time.process_time()
    for record in records:
        bd.infer(plain, record, progress=False)
    middle = time.process_time()
    fit = bd.infer(frame(bd.Varying(PRIOR, on="temperature")), records, progress=False)
    row = {"time over separate fits": (time.process_time() - middle) / (middle - began)}
    for name, truth in {"k.temperature": SLOPE, "k.spread": SPREAD}.items():
        estimate = fit.parameters.loc[name]
        row[f"{name} covered"] = estimate["lower"] <= truth <= estimate["upper"]
        row[name] = estimate["mean"]
    for label, loss in {"false alarms": 0.0, "losses caught": LOSS}.items():
        fits = (bd.infer(plain, day(rng, loss), progress=False) for _ in range(later))
        row[label] = np.mean([bd.damage_probability(fit, after, "k") > ALARM for after in fits])
    return row


def main():
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("--years", type=int, default=20)
    given = arguments.parse_args()
    years = pd.DataFrame([year(seed, 50) for seed in range(given.years)]).astype(float)
    mean, covered = years.mean(), years[["k.temperature covered", "k.spread covered"]].sum()
    cells = {
        "years whose interval holds the slope, the spread": joined(covered, ".0f"),
        "mean estimate of the spread, %": f"{100 * mean['k.spread']:.3f}",
        "false alarms, %": f"{100 * mean['false alarms']:.1f}",
        f"{100 * LOSS:.0f} % losses caught, %": f"{100 * mean['losses caught']:.0f}",
        "time, over that of 100 separate fits": f"{mean['time over separate fits']:.2f}",
    }
    write_table("seasons", results(cells), is_default(arguments, given, "years"))


if __name__ == "__main__":
    main()
