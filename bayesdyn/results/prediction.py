"""Run a fitted model: its response to new inputs, and its modes."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.dynamics.delays import with_delays
from bayesdyn.dynamics.integration import (
    free_run,
    refine,
    relative_error,
    run_once,
    stable_substeps,
)
from bayesdyn.dynamics.modes import system_modes
from bayesdyn.dynamics.simulate import IMPLICIT_TOLERANCE, with_recorded_loads
from bayesdyn.dynamics.system import System, point_values
from bayesdyn.dynamics.track import make_track
from bayesdyn.errors import DivergenceError, MethodError, ModelError
from bayesdyn.estimation.hierarchy import at_centre, by_record, for_new_record
from bayesdyn.estimation.paths import SIMULATED_DRAWS, SMOOTHED_DRAWS
from bayesdyn.estimation.posterior import TAILS, Posterior
from bayesdyn.io.records import as_record
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.simulation import run_moments
from bayesdyn.likelihoods.simulator import SimulatorProblem, finite_responses
from bayesdyn.likelihoods.simulator_runs import Runner
from bayesdyn.results.bands import CENTRAL_95, Bands, make_bands
from bayesdyn.results.discrepancy import Discrepancy
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import StudentT
from bayesdyn.structure.quantities import is_count, is_number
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


def predict(
    problem: Problem,
    posterior: Posterior,
    record: Any,
    sensors: Mapping[str, Sensor] | None,
    noise: bool,
    discrepancy: Discrepancy | None,
) -> Bands:
    """Return bands of the free runs, from rest, of the posterior's draws."""
    record, own = as_record(record), list(problem.model.sensors)
    problem, posterior = for_new_record(problem, posterior, record.attrs)
    sensors, time = problem.model.sensors if sensors is None else sensors, record["time"].values
    run: Any = _simulator_runs if isinstance(problem, SimulatorProblem) else _model_runs
    mean, variance, noises = run(problem, posterior, record, sensors)
    finite = np.isfinite(variance).all(axis=1)
    row = len(finite) if finite.all() else int(np.argmin(finite))
    mean, variance = mean[:row], variance[:row]
    if discrepancy and row:
        variance = variance + discrepancy.variance(sensors, time[:row], mean)
    for column, (name, sensor) in enumerate(sensors.items() if noise else ()):
        if np.isnan(noises[column]):
            raise ModelError(f"Sensor {name!r} has no noise to include. State its noise=.")
        # The fitted noise level would count the model's error a second time.
        if discrepancy and name in own and sensor.noise == problem.model.sensors[name].noise:
            noises[column] = discrepancy.noise[own.index(name)]
        variance[:, column] += noises[column]
    bands = make_bands(list(sensors), [time[:row]], [(mean, variance)])
    if row < len(finite):
        raise DivergenceError(
            f"The prediction diverged at time step {row} (t = {time[row]:g} s): some of the "
            "posterior's models are unstable under this input. Fit a test as strong as it, or "
            "narrow the priors. The error's `partial` holds the bands before it.",
            row,
            bands,
        )
    return bands


def _model_runs(
    problem: Problem, posterior: Posterior, record: xr.Dataset, sensors: Mapping[str, Sensor]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the mean and the variance of the responses, and each sensor's noise variance."""
    model, names = with_recorded_loads(problem.model, record, {})[0], problem.unknowns.names
    model.check_sensors(sensors)
    require_load_scales(model, names, "Give the load in the record")
    system, track = System(model, names, sensors=sensors), make_track(model, record)
    p = problem.unknowns.values(posterior.representatives(SIMULATED_DRAWS))
    if system.has_process_noise and p.shape[1] == 1:
        p = np.repeat(p, SIMULATED_DRAWS, axis=1)
    centre, rest = p.mean(1), np.zeros((len(system.states), p.shape[1]))
    substeps = stable_substeps(system, centre, track.dt)
    if system.has_process_noise and isinstance(problem, ModelProblem):
        substeps = max(substeps, int(np.ceil(track.dt / problem.max_step)))
    elif not (system.is_linear or system.has_process_noise):
        substeps = refine(
            lambda count: run_once(system, track, centre, rest[:, 0], track.dt / count),
            substeps,
            relative_error(system, max(TOLERANCE, IMPLICIT_TOLERANCE * system.is_implicit)),
        )[0]
    runs = free_run(system, track, p, rest, track.dt / substeps, np.random.default_rng(0))
    values = point_values(model) | dict(zip(names, p, strict=True))
    noises = [_noise_variance(name, sensor, values) for name, sensor in sensors.items()]
    mean, variance = (with_delays(track.time, m, system.delays(centre)) for m in run_moments(runs))
    return mean, variance.clip(0.0), np.array(noises)


def _noise_variance(name: str, sensor: Sensor, values: Mapping[str, Any]) -> float:
    level = sensor.noise_quantity(name)
    sd = values.get(level, np.nan) if isinstance(level, str) else level
    if isinstance(sensor.noise, StudentT):  # the sd of a Gaussian with the same 95 % interval
        dof = sensor.noise.shape_uses(name)[0].quantity
        sd = (
            sd
            * special.stdtrit(values.get(dof, np.nan) if isinstance(dof, str) else dof, TAILS[1])
            / CENTRAL_95
        )
    return float(np.mean(np.square(sd)))


def _simulator_runs(
    problem: SimulatorProblem, posterior: Posterior, record: xr.Dataset, sensors: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    chosen, unknowns = problem.observer(sensors), problem.unknowns
    p = unknowns.values(posterior.representatives(SMOOTHED_DRAWS))
    runner = Runner(problem.model, unknowns.names[: unknowns.structural], record)
    runs, noises = finite_responses(runner, p), [problem.noise(q) ** 2 for q in p.T]
    return runs.mean(0)[:, chosen], runs.var(0)[:, chosen], np.mean(noises, axis=0)[chosen]


def of_record(problem: Problem, posterior: Posterior, record: Any) -> tuple[Problem, Posterior]:
    """Return the problem and the posterior at the centres, of a fitted record, or of a new one."""
    if record is None:
        return at_centre(problem, posterior)
    if hasattr(record, "attrs") or isinstance(record, Mapping):
        return for_new_record(problem, posterior, getattr(record, "attrs", record))
    count = len(problem.data.records)
    if not (is_count(record, 0) and record < count):
        raise MethodError(
            f"record= takes a number from 0 to {count - 1}, a new record or a dict of its "
            f"covariates, not {record!r}."
        )
    parts = by_record(problem, posterior)
    return parts[record if parts[1:] else 0]


def posterior_modes(problem: Problem, posterior: Posterior, draws: int) -> xr.Dataset:
    """Summarise the modes of draws from a fit; see `Fit.modes`."""
    system = problem.observer({})
    found = [
        system_modes(system, p) for p in problem.unknowns.values(posterior.representatives(draws)).T
    ]
    names = ("frequency", "damping", "shape")
    frequency, damping, shapes = (np.array([getattr(modes, n) for modes in found]) for n in names)
    return mode_statistics(frequency, damping, shapes, found[0].nodes)


def mode_statistics(
    frequency: np.ndarray, damping: np.ndarray, shapes: np.ndarray, nodes: Sequence[Any]
) -> xr.Dataset:
    """Summarise modes whose first axis is the draws."""
    # A shape's sign is arbitrary, so each draw's is made to agree with the first's.
    shapes = shapes * np.where((shapes * shapes[0]).sum(1, keepdims=True) < 0, -1, 1)
    samples = {
        "frequency": (("mode",), frequency),
        "damping": (("mode",), damping),
        "shape": (("node", "mode"), shapes),
    }
    return xr.Dataset(
        {
            name: (("statistic", *dims), [v.mean(0), v.std(0), *np.quantile(v, TAILS, axis=0)])
            for name, (dims, v) in samples.items()
        },
        {
            "statistic": STATISTICS,
            "node": [str(node) for node in nodes],
            "mode": np.arange(shapes.shape[2]) + 1,
        },
    )
