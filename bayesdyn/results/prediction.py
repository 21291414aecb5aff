"""Run a fitted model: its response to new inputs, and its modes."""

from collections.abc import Collection, Mapping
from functools import singledispatch
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics.integration import (
    free_run,
    refine,
    relative_error,
    run_once,
    stable_substeps,
)
from bayesdyn.dynamics.modes import system_modes
from bayesdyn.dynamics.simulate import with_recorded_loads
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import make_track
from bayesdyn.errors import DivergenceError, MethodError, ModelError
from bayesdyn.estimation.paths import SIMULATED_DRAWS, SMOOTHED_DRAWS
from bayesdyn.estimation.posterior import TAILS, Posterior
from bayesdyn.io.records import as_record
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.simulation import run_moments
from bayesdyn.likelihoods.simulator import SimulatorProblem, finite_responses
from bayesdyn.likelihoods.simulator_runs import Runner
from bayesdyn.results.bands import Bands, make_bands
from bayesdyn.structure.model import Model
from bayesdyn.structure.quantities import is_number
from bayesdyn.structure.sensors import Sensor

TOLERANCE = 1e-5  # of the response's RMS: far below any band's width
STATISTICS = ["mean", "sd", "lower", "upper"]


def require_load_scales(model: Model, estimated: Collection[str], remedy: str) -> None:
    """Refuse to run a load's process whose scales were neither stated nor estimated."""
    for name, load in model.inputs.items():
        for scale in load.unknown.quantities(name).values() if load.unknown else ():
            stated = is_number(model.parameters.get(scale, scale))
            if not (stated or scale in estimated):
                raise MethodError(
                    f"This needs the process of {name!r}, and the fit has no estimate of "
                    f"{scale!r}. {remedy}, or fit with bd.KF()."
                )


@singledispatch
def predict(
    problem: Any,
    posterior: Posterior,
    record: Any,
    sensors: Mapping[str, Sensor] | None,
    noise: bool,
) -> Bands:
    """Return bands of the free runs, from rest, of the posterior's draws."""
    record = as_record(record)
    model = with_recorded_loads(problem.model, record, {})[0]
    model.check_sensors(sensors or {})
    require_load_scales(model, problem.unknowns.names, "Give the load in the record")
    system, track = (
        System(model, problem.unknowns.names, sensors=sensors),
        make_track(model, record),
    )
    p = problem.unknowns.values(posterior.representatives(SIMULATED_DRAWS))
    if system.loads and p.shape[1] == 1:
        p = np.repeat(p, SIMULATED_DRAWS, axis=1)
    centre, rest = p.mean(1), np.zeros((len(system.states), p.shape[1]))
    substeps = stable_substeps(system, centre, track.dt)
    if system.loads:
        substeps = max(substeps, int(np.ceil(track.dt / problem.max_step)))
    elif not system.is_linear:
        substeps = refine(
            lambda count: run_once(system, track, centre, rest[:, 0], track.dt / count),
            substeps,
            relative_error(system, TOLERANCE),
        )[0]
    runs = free_run(system, track, p, rest, track.dt / substeps, np.random.default_rng(0))
    mean, variance = run_moments(runs)
    if noise:
        for name in set(system.sensors) - set(model.sensors):
            if system.sensors[name].noise is None:
                raise ModelError(f"Sensor {name!r} has no noise to include. State its noise=.")
        variance = variance + np.mean([system.noise(q) ** 2 for q in p.T], axis=0)
    finite = np.isfinite(variance).all(axis=1)
    row = len(finite) if finite.all() else int(np.argmin(finite))
    bands = make_bands(list(system.sensors), [track.time[:row]], [(mean[:row], variance[:row])])
    if row < len(finite):
        raise DivergenceError(
            f"The prediction diverged at time step {row} (t = {track.time[row]:g} s): some of the "
            "posterior's models are unstable under this input. Fit a test as strong as it, or "
            "narrow the priors. The error's `partial` holds the bands before it.",
            row,
            bands,
        )
    return bands


@predict.register
def _(
    problem: SimulatorProblem, posterior: Posterior, record: Any, sensors: Any, noise: bool
) -> Bands:
    sensors, unknowns = problem.model.sensors if sensors is None else sensors, problem.unknowns
    chosen, record = problem.observer(sensors), as_record(record)
    p = unknowns.values(posterior.representatives(SMOOTHED_DRAWS))
    runs = finite_responses(Runner(problem.model, unknowns.names[: unknowns.structural], record), p)
    variance = runs.var(0) + noise * np.mean([problem.noise(q) ** 2 for q in p.T], axis=0)
    moments = (runs.mean(0)[:, chosen], variance[:, chosen])
    return make_bands(list(sensors), [record["time"].values], [moments])


def posterior_modes(problem: Problem, posterior: Posterior, draws: int) -> xr.Dataset:
    """Summarise the modes of draws from a fit; see `Fit.modes`."""
    system = problem.observer({})
    found = [
        system_modes(system, p) for p in problem.unknowns.values(posterior.representatives(draws)).T
    ]
    shapes = np.array([modes.shape for modes in found])
    # A shape's sign is arbitrary, so each draw's is made to agree with the first's.
    shapes *= np.where((shapes * shapes[0]).sum(1, keepdims=True) < 0, -1, 1)
    samples = {
        "frequency": (("mode",), np.array([modes.frequency for modes in found])),
        "damping": (("mode",), np.array([modes.damping for modes in found])),
        "shape": (("node", "mode"), shapes),
    }
    return xr.Dataset(
        {
            name: (("statistic", *dims), [v.mean(0), v.std(0), *np.quantile(v, TAILS, axis=0)])
            for name, (dims, v) in samples.items()
        },
        {
            "statistic": STATISTICS,
            "node": [str(node) for node in found[0].nodes],
            "mode": np.arange(shapes.shape[2]) + 1,
        },
    )
