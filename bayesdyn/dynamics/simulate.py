"""Simulate a model from rest."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import lru_cache
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics.delays import with_delays
from bayesdyn.dynamics.integration import (
    free_run,
    refine,
    relative_error,
    run_once,
    stable_substeps,
)
from bayesdyn.dynamics.stiffness import at_step
from bayesdyn.dynamics.system import System, point_values
from bayesdyn.dynamics.track import Track, make_track
from bayesdyn.errors import DivergenceError, ModelError
from bayesdyn.io.records import as_record
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Autoregressive, Noise, StudentT, durbin_levinson
from bayesdyn.structure.processes import WhiteNoise
from bayesdyn.structure.sensors import InputProbe, Sensor

TOLERANCE = 1e-6  # of the readings' RMS: below any sensor's noise
IMPLICIT_TOLERANCE = 1e-4  # hinges converge at the second order, and each step is dear
ROUGH = 1e-2  # an error left above this would show in a plot


def simulate(
    model: Model,
    record: Any,
    parameters: Mapping[str, float] | None = None,
    noise: bool = False,
    seed: int | np.random.Generator | None = None,
    *,
    substeps: int | None = None,
) -> xr.Dataset:
    """Run a model from rest under a record's inputs.

    Parameters
    ----------
    model : Model
    record : xarray.Dataset or pandas.DataFrame
        The time axis and the inputs. An unknown input that it lacks is drawn from its process.
    parameters : mapping, optional
        Values by name. The others take their fixed value or their prior's median.
    noise : bool
        Whether to add each sensor's noise, and any that a measured input declares.
    seed : int or numpy.random.Generator, optional
        The seed of the noise and of drawn inputs.
    substeps : int, optional
        Runge-Kutta steps for each sample. By default they are raised until the readings agree
        to a millionth of their RMS, or to 1e-4 if the steps are implicit.
        A linear model is stepped exactly.

    Returns
    -------
    xarray.Dataset
        The record, with every sensor and every drawn input.
    """
    record, rng = as_record(record), np.random.default_rng(seed)
    if not isinstance(noise, bool | np.bool_):
        raise ModelError("noise= is True or False. Give its level on the sensor, as noise=<sd>.")
    if substeps is not None and not (isinstance(substeps, Integral) and substeps >= 1):
        raise ModelError(f"substeps must be a whole number of at least 1, not {substeps!r}.")
    model, values = with_recorded_loads(model, record, point_values(model, parameters))
    noise_names = [u.quantity for n, s in model.sensors.items() for u in s.uses(n) if u.is_scale]
    if noise:
        require_orders(model, "simulate")
    for name in model.implicit_names():
        if name not in values and (noise or name not in noise_names):
            raise ModelError(
                f"To simulate this, {name!r} needs a value. State it in the declaration, or pass "
                f"parameters={{{name!r}: ...}}."
            )
    drawn = {name: InputProbe(name) for name, i in model.inputs.items() if i.unknown is not None}
    track = make_track(model, record)
    model = at_step(model, track.dt, values)
    system = System(model, fixed=values, sensors={**model.sensors, **drawn}, noisy=False)
    outputs = _run(system, track, substeps, int(rng.integers(2**63)))
    if np.isfinite(outputs).all():
        outputs = with_delays(track.time, outputs, system.delays(np.empty(0)))
    if noise:
        value, sensors = system.equations.value, model.sensors
        outputs[:, : len(sensors)] += _sensor_noise(sensors, value, len(track), rng)
        for name, load in model.inputs.items():
            if load.noise != 0:
                added = rng.normal(0.0, values.get(load.noise, load.noise), len(track))  # type: ignore[arg-type]
                record = record.assign({name: record[name].copy(data=record[name].values + added)})
    result = record.assign({name: ("time", outputs[:, i]) for i, name in enumerate(system.sensors)})
    finite = np.isfinite(outputs).all(axis=1)
    if not finite.all():
        row = int(np.argmin(finite))
        raise DivergenceError(
            f"The simulation diverged at time step {row} (t = {track.time[row]:g} s). The model "
            "is unstable at these values: check signs, units and the size of the input. "
            "The error's `partial` holds the samples before it.",
            row,
            result.isel(time=slice(row)),
        )
    return result


def require_orders(model: Model, user: str) -> None:
    """Refuse coloured noise whose order has yet to be chosen."""
    for name, sensor in model.sensors.items():
        if isinstance(sensor.noise, Autoregressive) and sensor.noise.order is None:
            raise ModelError(
                f"{user} needs the order of the Autoregressive noise of {name!r}. State it; "
                "bd.infer chooses one, which its fit.model then has."
            )


def _sensor_noise(
    sensors: Mapping[str, Sensor], value: Callable, samples: int, rng: np.random.Generator
) -> np.ndarray:
    drawn = rng.standard_normal((samples, len(sensors)))
    for column, (name, sensor) in zip(drawn.T, sensors.items(), strict=True):
        uses = sensor.noise.shape_uses(name) if isinstance(sensor.noise, Noise) else []
        shape = [value(use.quantity) for use in uses]
        if isinstance(sensor.noise, StudentT):
            column[:] = rng.standard_t(shape[0], samples)
        elif shape:
            from scipy import linalg, signal

            coefficients, correlations, variance = durbin_levinson(shape)
            past = rng.multivariate_normal(np.zeros(len(shape)), linalg.toeplitz(correlations[:-1]))
            b, a = [np.sqrt(variance)], [1.0, *np.negative(coefficients)]
            column[:] = signal.lfilter(b, a, column, zi=signal.lfiltic(b, a, past))[0]
        column *= value(sensor.noise_quantity(name))
    return drawn


def with_recorded_loads(
    model: Model, record: xr.Dataset, values: Mapping[str, float]
) -> tuple[Model, dict[str, float]]:
    """Treat as measured each unknown input that the record holds; drop the values it needed."""
    inputs = dict(model.inputs)
    for name, load in model.inputs.items():
        if load.unknown is not None and name in record:
            hold = "zero" if isinstance(load.unknown, WhiteNoise) else load.hold
            inputs[name] = dataclasses.replace(load, unknown=None, hold=hold)
    if inputs == dict(model.inputs):
        return model, dict(values)
    uses = [use.quantity for use in model.uses()]
    for name, load in model.inputs.items():
        for use in load.uses(name) if inputs[name] != load else []:
            uses.remove(use.quantity)
    parameters = {name: value for name, value in model.parameters.items() if name in uses}
    kept = {name: value for name, value in values.items() if name in uses}
    return model.replace(inputs=inputs, parameters=parameters), kept


def _run(system: System, track: Track, substeps: int | None, seed: int) -> np.ndarray:
    p, rest = np.empty((0, 1)), np.zeros((len(system.states), 1))

    @lru_cache(1)  # the last run of the refinement is the result
    def run(count: int) -> np.ndarray:
        if not system.loads:
            return run_once(system, track, p[:, 0], rest[:, 0], track.dt / count)
        blocks = free_run(system, track, p, rest, track.dt / count, np.random.default_rng(seed))
        return np.concatenate(list(blocks))[..., 0]

    if substeps is not None or system.is_linear:
        return run(substeps or 1)
    tolerance = IMPLICIT_TOLERANCE if system.is_implicit else TOLERANCE
    first = stable_substeps(system, p[:, 0], track.dt)
    count, error = refine(run, first, relative_error(system, tolerance))
    outputs = run(2 * count)
    if error * tolerance > ROUGH and np.isfinite(outputs).all():
        warnings.warn(
            "The simulation does not converge as its step is refined, so the model may be chaotic "
            "under this input. Trust only its early part, and its statistics.",
            stacklevel=3,
        )
    return outputs
