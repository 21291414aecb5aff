"""Small structures that several tests share."""

import numpy as np

import bayesdyn as bd
from bayesdyn.demo import ground_motion


def shaking(samples=600, dt=0.02, seed=0, rms=2.0, name="ag"):
    return bd.record(dt=dt, **{name: ground_motion(samples, dt, seed, rms)})


def oscillator(parameters, element=None, noise=0.02, load=None, sensors=None, mass=1.0):
    """One mass on "k" (or `element`) and "c", with a force "u" and an accelerometer "a"."""
    graph = bd.shear_frame(1, mass, element or "k", "c")
    sensors = sensors or {"a": bd.Acceleration("f1", noise=noise)}
    return bd.Model(graph, {"u": load or bd.Force("f1")}, sensors, parameters)


def codes(fit):
    return {finding.code for finding in fit.checks}


def sds_off(fit, truth):
    table = fit.parameters.loc[list(truth)]
    return np.abs(table["mean"] - list(truth.values())) / table["sd"]


def with_gaps(record, names, share=0.2, seed=0):
    rng = np.random.default_rng(seed)
    keep = {name: rng.random(record.sizes["time"]) > share for name in names}
    return record.assign({n: ("time", np.where(keep[n], record[n], np.nan)) for n in names})
