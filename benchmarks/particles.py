"""The bootstrap filter on the frame workload, against NumPy."""

import numpy as np
import pandas as pd

import bayesdyn as bd
from bayesdyn.demo import TRUTH, frame_workload
from bayesdyn.likelihoods.building import make_problem
from benchmarks.timing import best_of, row
from inference.tables import write_table


def rates(x, p, ground):
    """The frame's equations of motion, each row over all the particles."""
    drift, speed = x[:3].copy(), x[3:6].copy()
    drift[1:] -= x[:2]
    speed[1:] -= x[3:5]
    drift[0] = z = x[6]
    shear = p[:3] * drift + p[3:6] * speed
    out = np.empty_like(x)
    out[:3], out[3:6] = x[3:6], -ground - shear
    out[3:5] += shear[1:]
    out[6] = x[3] - np.abs(z) ** p[8] * (p[6] * np.abs(x[3]) * np.sign(z) + p[7] * x[3])
    return out


def numpy_filter(model, track, count, seed=0):
    """Return the log evidence and each sample's mean and covariance, as bayesdyn's filter does."""
    rng, dt = np.random.default_rng(seed), track.dt
    priors = [model.parameters[name] for name in TRUTH]
    p = np.array([prior.value(rng.standard_normal(count)) for prior in priors])
    cloud, logs = np.vstack([p, np.zeros((7, count))]), np.full(count, -np.log(count))
    noise = np.array([sensor.noise for sensor in model.sensors.values()])[:, None]
    evidence = -len(track) * np.log(np.sqrt(2 * np.pi) * noise).sum()
    taylor = [[1, t, t**2 / 2, t**3 / 6] for t in (0, dt / 2, dt)]
    means, covariances = np.empty((len(track), 16)), np.empty((len(track), 16, 16))
    k1 = rates(cloud[9:], p, 0.0)
    for k, (begin, middle, end) in enumerate(track.drive[:, 1:5] @ np.transpose(taylor)):
        p, x = cloud[:9], cloud[9:]
        if k:
            k1[3:6] -= begin  # the rates that gave the last readings serve again
            k2 = rates(x + dt / 2 * k1, p, middle)
            k3 = rates(x + dt / 2 * k2, p, middle)
            x += dt / 6 * (k1 + 2 * (k2 + k3) + rates(x + dt * k3, p, end))
        k1 = rates(x, p, 0.0)
        errors = (track.readings[k, :, None] - k1[3:6]) / noise
        logs -= 0.5 * np.einsum("ij,ij->j", errors, errors)
        peak = logs.max()
        weights = np.exp(np.maximum(logs - peak, -200))
        total = weights.sum()
        weights /= total
        evidence, logs = evidence + peak + np.log(total), logs - (peak + np.log(total))
        means[k] = cloud @ weights
        centred = cloud - means[k, :, None]
        covariances[k] = (centred * weights) @ centred.T
        if weights @ weights > 2 / count:
            strides = (rng.random() + np.arange(count)) / count
            parents = np.searchsorted(np.cumsum(weights), strides).clip(max=count - 1)
            cloud, k1 = cloud.take(parents, 1), k1.take(parents, 1)
            logs = np.full(count, -np.log(count))
    return evidence, means, covariances


def check_agreement(model, record):
    """Both filters collapse on the whole record, so compare them where they have not yet."""
    head, count = record.isel(time=slice(60)), 20_000
    fit = bd.infer(model, head, bd.ParticleFilter(count, seed=0), initial="rest")
    evidence, means, _ = numpy_filter(
        model, make_problem(model, head, "rest").data.tracks[0], count
    )
    table = fit.parameters.loc[list(TRUTH)]
    gap = np.max(np.abs(table["mean"] - means[-1, :9]) / table["sd"])
    print(f"Agreement: {gap:.2f} sd, and {abs(evidence - fit.log_evidence):.2f} in log evidence")
    if gap > 0.3 or abs(evidence - fit.log_evidence) > 0.3:
        raise SystemExit("The two filters disagree.")


def native(problem, count):
    method = bd.ParticleFilter(count, seed=0)
    return lambda: method.loop(problem).advance(problem.data.tracks[0])


def main():
    model, record = frame_workload()
    check_agreement(model, record)
    problem = make_problem(model, record, "rest")
    assert problem.substeps == 1
    seconds = best_of(
        7,
        **{
            "bayesdyn": native(problem, 1000),
            "bayesdyn, all of infer": lambda: bd.infer(model, record, bd.ParticleFilter(1000, 0)),
            "vectorised NumPy": lambda: numpy_filter(model, problem.data.tracks[0], 1000),
        },
    )
    samples, whole = record.sizes["time"], "bayesdyn, all of infer"
    rows = [row("`bd.infer` with `ParticleFilter(1000)`", seconds, samples, whole)]
    write_table("speed-particles", pd.DataFrame([*rows, row("the filter alone", seconds, samples)]))


if __name__ == "__main__":
    main()
