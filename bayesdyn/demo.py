"""A hysteretic frame, simulated and then identified by a filter and by a sampler."""

from pathlib import Path

import networkx as nx
import numpy as np
import xarray as xr

import bayesdyn as bd
from bayesdyn.io.atomic import check_writable, make_folder, replacing
from bayesdyn.structure.model import Model

TRUTH = {"k1": 9.0, "k2": 9.0, "k3": 9.0, "c1": 0.25, "c2": 0.25, "c3": 0.25}
TRUTH |= {"beta": 2.0, "gamma": 1.0, "n": 2.0}


def frame_graph() -> nx.MultiDiGraph:
    """Return three unit masses whose first storey yields."""
    yielding = bd.BoucWen(k="k1", beta="beta", gamma="gamma", n="n")
    return bd.shear_frame(3, mass=1.0, stiffness=[yielding, "k2", "k3"], damping="c{}")


def ground_motion(samples: int, dt: float, seed: int, rms: float = 2.0) -> np.ndarray:
    """Return noise of up to 2 Hz that builds up from rest and then dies away."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(samples))
    frequency = np.fft.rfftfreq(samples, dt)
    noise = np.fft.irfft(
        spectrum * frequency**2 / (frequency**2 + 0.01) / (1 + (frequency / 2) ** 8), samples
    )
    share = np.linspace(0, 1, samples)
    shaped = noise * (1 - np.exp(-((15 * share) ** 2))) * np.exp(-1.5 * share**2)
    return rms * shaped / shaped.std()


def frame_workload(
    samples: int = 4000, seed: int = 0, state_noise: bool = True
) -> tuple[Model, xr.Dataset]:
    """Return the frame with priors 20 to 50 % off, and a record at 100 Hz with 5 % noise."""
    off = {
        "k1": 7.0,
        "k2": 11.0,
        "k3": 7.5,
        "c1": 0.35,
        "c2": 0.18,
        "c3": 0.3,
        "beta": 1.5,
        "gamma": 1.5,
    }
    priors = {name: bd.LogNormal(v, 0.3 if name[0] == "k" else 0.5) for name, v in off.items()}
    priors["n"] = bd.LogNormal(1.6, 0.25)
    sensors = {f"a{i}": bd.Acceleration(f"f{i}") for i in (1, 2, 3)}
    model = bd.Model(frame_graph(), {"ag": bd.GroundMotion()}, sensors, priors)
    shaking = bd.record(dt=0.01, ag=ground_motion(samples, 0.01, seed))
    clean = bd.simulate(model, shaking, TRUTH)
    stated = {
        n: bd.Acceleration(s.node, noise=0.05 * float(clean[n].std())) for n, s in sensors.items()
    }
    record = bd.simulate(model.replace(sensors=stated), shaking, TRUTH, noise=True, seed=seed + 1)
    return (model.replace(sensors=stated) if state_noise else model), record


def run_demo(folder: Path, progress: bool | None = None) -> None:
    """Print the comparison, and write a report and figures to a folder."""
    import matplotlib

    matplotlib.use("Agg")
    make_folder(folder)
    check_writable(folder / "comparison.png")
    print("Simulating a three-storey hysteretic frame. A first run also compiles.", flush=True)
    model, record = frame_workload(state_noise=False)
    fits = {}
    for label, method in {"UKF": bd.UKF(passes=3), "NUTS": bd.NUTS(draws=500, seed=0)}.items():
        print(f"Running {label} on 9 parameters and 3 noise levels.", flush=True)
        fits[label] = bd.infer(model, record, method, progress=progress)
    comparison = bd.compare(fits)
    print(f"\n{comparison}\n\nTrue values:", ", ".join(f"{n} = {v:g}" for n, v in TRUTH.items()))
    for label, fit in fits.items():
        for finding in fit.checks:
            print(f"{label}: {finding}")
    figures = {
        "comparison": comparison.plot(),
        "fit": fits["NUTS"].plot_fit(),
        "history": fits["UKF"].plot_history(),
        "hysteresis": fits["NUTS"].plot_hysteresis(),
    }
    for name, figure in figures.items():
        with replacing(folder / f"{name}.png") as temporary:
            figure.savefig(temporary, format="png", dpi=110)
    fits["NUTS"].report(folder / "report.html", {"UKF": fits["UKF"]})
    print(f"Wrote report.html, {', '.join(f'{name}.png' for name in figures)} to {folder}")
