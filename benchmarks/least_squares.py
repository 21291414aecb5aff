"""The default fit beside what an expert writes: scipy's least_squares on a numba simulation."""

import argparse
import time

import numba
import numpy as np
import pandas as pd
from scipy import optimize
from threadpoolctl import threadpool_limits

import bayesdyn as bd
from bayesdyn.likelihoods.building import make_problem
from benchmarks.buildings import DT, building
from inference.tables import write_table

RUNS, SPREAD = 10, 0.3
FRAMES = [(kind, storeys) for kind in ("linear", "hysteretic") for storeys in (5, 20)]
RIGHT = 5.0  # posterior sd, within which each stiffness must lie of the truth


@numba.njit(fastmath=True, inline="always")
def rates(x, k, ground, yields, out):
    """Rows of x are the storeys' drifts or Bouc-Wen states, and the floors' velocities."""
    above = 0.0
    for i in range(len(k) - 1, -1, -1):
        z, speed = x[0, i], x[1, i] - (x[1, i - 1] if i else 0.0)
        shear = k[i] * z + 2.0 * speed
        out[0, i] = speed - (20.0 * abs(speed * z) + 10.0 * speed * z) * z if yields else speed
        out[1, i], above = above - shear - ground, shear


@numba.njit(fastmath=True)
def simulate(k, ground, yields, floors):
    """One Runge-Kutta step a sample; `ground` holds its start, middle and end."""
    size = len(k)
    x, trial, slopes = np.zeros((2, size)), np.zeros((2, size)), np.zeros((4, 2, size))
    readings = np.zeros((len(ground), len(floors)))
    for t in range(1, len(ground)):
        for i in range(size):
            slopes[0, 1, i] -= ground[t, 0]  # the last readings' rates serve again
        for stage in range(1, 4):
            reach = DT if stage == 3 else DT / 2
            for row in range(2):
                for i in range(size):
                    trial[row, i] = x[row, i] + reach * slopes[stage - 1, row, i]
            rates(trial, k, ground[t, 1 + stage // 3], yields, slopes[stage])
        for row in range(2):
            for i in range(size):
                middle = slopes[1, row, i] + slopes[2, row, i]
                x[row, i] += DT / 6 * (slopes[0, row, i] + 2 * middle + slopes[3, row, i])
        rates(x, k, 0.0, yields, slopes[0])
        for j in range(len(floors)):
            readings[t, j] = slopes[0, 1, floors[j]]
    return readings


def expert(model, record, yields):
    """Return a fit from a given start, with the same priors, noise and hold as ours."""
    track = make_problem(model, record, "rest").data.tracks[0]
    ground = track.drive[:, 1:5] @ np.transpose(
        [[1, t, t**2 / 2, t**3 / 6] for t in (0, DT / 2, DT)]
    )
    floors = np.array([int(sensor.node[1:]) - 1 for sensor in model.sensors.values()])
    noise = np.array([sensor.noise for sensor in model.sensors.values()])

    @np.errstate(all="ignore")
    def residuals(shifted):
        z = shifted - 10  # since the finite differences are relative
        errors = (
            track.readings - simulate(1000 * np.exp(SPREAD * z), ground, yields, floors)
        ) / noise
        return np.r_[np.nan_to_num(errors.ravel()).clip(-1e6, 1e6), z]

    def fit(start):
        found = optimize.least_squares(residuals, start + 10, ftol=1e-6)
        return found.x - 10, np.sqrt(np.diag(np.linalg.inv(found.jac.T @ found.jac)))

    return fit


def timed(job):
    began = time.perf_counter()
    result = job()
    return time.perf_counter() - began, result


def ours(model, record):
    fit = bd.infer(model, record)
    return np.log(fit.median.to_numpy() / 1000) / SPREAD, fit.checks


def trial(kind, storeys, seed):
    model, record, truth = building(kind, storeys, seed=seed, spread=SPREAD, states_noise=True)
    true = np.log(np.array(list(truth.values())) / 1000) / SPREAD
    fit = expert(model, record, kind == "hysteretic")
    sds = fit(true)[1]  # only to judge them by
    ours(model, record)  # which compiles
    seconds, (estimate, _) = timed(lambda: ours(model, record))
    peer_seconds, (peer, _) = timed(lambda: fit(np.zeros(storeys)))
    rights = (np.all(np.abs(found - true) < RIGHT * sds) for found in (estimate, peer))
    return seconds, peer_seconds, *rights


def main():
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("--runs", type=int, default=RUNS)
    runs, rows = options.parse_args().runs, []
    threadpool_limits(1, "blas")
    for kind, storeys in FRAMES:
        found = np.array([trial(kind, storeys, seed) for seed in range(runs)])
        (own, peer), rights = np.median(found[:, :2], axis=0), found[:, 2:].sum(0)
        rows.append(
            {
                "frame": f"{kind}, {storeys} storeys",
                "bayesdyn": f"{own:.2g} s",
                "least_squares": f"{peer:.2g} s",
                "ratio": f"{peer / own:.2g}",
                "right optimum: bayesdyn": f"{rights[0]:.0f} of {runs}",
                "right optimum: least_squares": f"{rights[1]:.0f} of {runs}",
            }
        )
    write_table("speed-least-squares", pd.DataFrame(rows), runs == RUNS)


if __name__ == "__main__":
    main()
