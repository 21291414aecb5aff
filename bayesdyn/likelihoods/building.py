"""Check records against a model, and fill in the priors that the user left out."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics import scales
from bayesdyn.dynamics.integration import (
    free_run,
    refine,
    relative_error,
    run_once,
    stable_substeps,
)
from bayesdyn.dynamics.stiffness import at_step
from bayesdyn.dynamics.system import System, compiled, point_values
from bayesdyn.dynamics.track import Track, make_track, require_inputs
from bayesdyn.errors import MethodError, ModelError, RecordError, suggest
from bayesdyn.io.records import as_record, channel
from bayesdyn.likelihoods.band import checked_band
from bayesdyn.likelihoods.data import TimeRecords
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.unknowns import Unknowns, order_unknowns
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.priors import LogNormal, Prior
from bayesdyn.structure.processes import WIDE, WhiteNoise
from bayesdyn.structure.quantities import Frozen

INITIAL = ("auto", "rest", "unknown")
AT_REST = "at_rest_at"  # a record's attribute: a time at which the structure is known to rest
REST_DRAWS = 32  # prior draws: enough for the spread of the opening readings to within 15 %


def make_problem(model: Model, records: Any, initial: str | Sequence[str] = "auto") -> ModelProblem:
    """Make the `Problem` of a model and one record, or a list of them."""
    if not isinstance(model, Model):
        raise ModelError(
            f"Expected a bd.Model, not {type(model).__name__}. Wrap a graph in bd.Model."
        )
    records = _checked_records(model, records)
    choices = [initial] * len(records) if isinstance(initial, str) else list(initial)
    if len(choices) != len(records) or not set(choices) <= set(INITIAL):
        raise MethodError(f"initial={initial!r} must be one of {INITIAL}, or one for each record.")
    tracks = tuple(make_track(model, record, list(model.sensors)) for record in records)
    for i, record in enumerate(records):
        if choices[i] == "auto" and record.attrs.get(AT_REST) == tracks[i].time[0]:
            choices[i] = "rest"
    model = at_step(model, min(track.dt for track in tracks))
    given = {name: value for name, value in model.parameters.items() if isinstance(value, Prior)}
    implicit = [name for name in model.implicit_names() if name not in model.parameters]
    structural, scale_names = order_unknowns(model, {*given, *implicit})
    system = compiled(model, [*structural, *scale_names])
    nominal = dict.fromkeys(implicit, 1.0) | point_values(model)
    p = np.array([nominal[name] for name in system.names])
    fullest = max(tracks, key=lambda track: (np.count_nonzero(track.counts), len(track)))
    _check_loads(system, p, fullest)
    defaults = _default_priors(system, p, tracks, fullest, implicit)
    priors = Frozen({name: given.get(name) or defaults[name] for name in system.names})
    p = np.array([prior.value(0.0) for prior in priors.values()])
    substeps = _opening_substeps(system, p, tracks)
    covariances, automatic = [], [choice == "auto" for choice in choices]
    for i, track in enumerate(tracks):
        if choices[i] == "auto":
            resting = _starts_at_rest(system, priors, track, track.dt / substeps)
            choices[i] = "rest" if resting else "unknown"
        covariances.append(initial_covariance(system, p, track, choices[i]))
    guessed = tuple(a and choice == "rest" for a, choice in zip(automatic, choices, strict=True))
    data = TimeRecords(model, records, tuple(choices), tuple(covariances), guessed).changed(tracks)
    return ModelProblem(model, Unknowns(priors, scale_names), data, substeps)


def with_band(problem: Problem, band: Any) -> Problem:
    """Return the problem of fitting only a band of frequencies."""
    if not isinstance(problem, ModelProblem):
        raise MethodError("band= needs a bd.Model. Filter inside the Simulator's function instead.")
    if problem.heavy_tailed.any():
        raise MethodError(
            "A band spreads each outlier over the record, so it cannot serve StudentT noise. Set "
            "the outliers to NaN, and use Gaussian noise."
        )
    if problem.has_process_noise and not problem.system.is_linear:
        raise MethodError(
            "Under an unknown load or noise with states, band= needs a linear model. Leave it "
            "out, and take the drift from the record with bd.prepare."
        )
    return problem.with_data(band=checked_band(band, problem.data.tracks))


def with_delays_served(problem: Problem, in_likelihood: bool) -> Problem:
    """Undo the known delays in the readings, unless the method has them `in_likelihood`."""
    if not problem.data.has_delays:
        return problem
    advances = not in_likelihood or problem.has_process_noise or problem.heavy_tailed.any()
    if advances and any(len(track.steps) > 1 for track in problem.data.tracks):
        raise RecordError(
            "With uneven time steps, a delay needs bd.Laplace(), bd.NUTS() or bd.SMC(), measured "
            "loads and white Gaussian noise. Otherwise, resample the record."
        )
    return problem if in_likelihood else problem.with_data(aligned=True)


def initial_covariance(system: System, p: np.ndarray, track: Track, initial: str) -> np.ndarray:
    """Return the prior covariance of a track's first state, from "rest" or "unknown"."""
    covariance = scales.load_covariance(system, p, track)
    return (
        covariance if initial == "rest" else covariance + scales.motion_covariance(system, p, track)
    )


def records_with_readings(model: Any, given: Any) -> list[xr.Dataset]:
    """Return one record or several as a list, checked against a Model or a Simulator."""
    records = [as_record(r) for r in (given if isinstance(given, list | tuple) else [given])]
    if not records:
        raise RecordError("The list of records is empty. Give at least one.")
    if not model.sensors:
        raise ModelError(
            "The model has no sensors, so there is nothing to infer from. Add sensors=."
        )
    present = {name for record in records for name in record.data_vars}
    for name in model.sensors:
        if name not in present:
            others = sorted(present - set(model.sensors) - set(model.inputs), key=str)
            raise RecordError(
                f"Sensor {name!r} is missing from the record. Add that channel, or drop the "
                f"sensor from the model. {suggest(name, others) if others else ''}".strip()
            )
    for record in records:
        require_inputs(model, record)
        if all(np.isnan(channel(record, name)).all() for name in model.sensors if name in record):
            raise RecordError("A record has no sensor readings, only NaN. Check its channels.")
    return records


def _checked_records(model: Model, given: Any) -> tuple[xr.Dataset, ...]:
    # An unknown input's channel, if present, is the truth: no estimator may see it.
    wanted = [*model.sensors, *(n for n, load in model.inputs.items() if load.unknown is None)]
    records = records_with_readings(model, given)
    return tuple(r[[name for name in wanted if name in r]].copy(deep=True) for r in records)


def default_noise_priors(
    sensors: Sequence[str], tracks: Sequence[Track], implicit: Sequence[str]
) -> dict[str, Prior]:
    """Return a wide prior, scaled to the readings, for each noise level among `implicit`."""
    priors: dict[str, Prior] = {}
    sizes = scales.amplitudes(np.vstack([track.readings for track in tracks]))
    for name, size in zip(sensors, sizes, strict=True):
        if f"{name}.noise" in implicit:
            if not size > 0:
                raise RecordError(
                    f"Sensor {name!r} holds only zeros or NaN, so its noise cannot be estimated. "
                    "Drop the sensor, or state its noise=."
                )
            priors[f"{name}.noise"] = LogNormal(0.1 * float(size), WIDE)
    return priors


def _default_priors(
    system: System, p: np.ndarray, tracks: Sequence[Track], fullest: Track, implicit: list[str]
) -> dict[str, Prior]:
    priors = default_noise_priors(list(system.sensors), tracks, implicit)
    for name, sensor in system.sensors.items():
        priors |= sensor.noise.default_priors(name) if isinstance(sensor.noise, Noise) else {}
    if system.loads:
        omega = scales.lowest_omega(system, p, fullest)
        for name, density in zip(
            system.loads, scales.white_densities(system, p, fullest), strict=True
        ):
            process = system.model.inputs[name].unknown
            assert process is not None
            priors |= {
                f"{name}.{s}": v for s, v in process.default_priors(float(density), omega).items()
            }
    return priors


def separable_loads(system: System, p: np.ndarray, track: Track, names: Sequence[str]) -> int:
    """Count how many of some unknown loads the sensors can tell apart."""
    omega = scales.lowest_omega(system, p, track)
    columns = [list(system.loads).index(name) for name in names]
    response = scales.load_responses(system, p, np.array([(1 + 3j) * omega]))[0]
    response = response[track.counts > 0][:, columns]
    for axis in (0, 1, 0, 1):
        response = response / np.linalg.norm(response, axis=axis, keepdims=True).clip(1e-300)
    return int(np.linalg.matrix_rank(response, rtol=1e-11))


def _check_loads(system: System, p: np.ndarray, track: Track) -> None:
    inputs = system.model.inputs
    shaped = [name for name in system.loads if not isinstance(inputs[name].unknown, WhiteNoise)]
    if len(shaped) > 1 and (rank := separable_loads(system, p, track, shaped)) < len(shaped):
        raise ModelError(
            f"The sensors can separate only {rank} of the {len(shaped)} unknown loads {shaped}. "
            "Add sensors at other nodes, or declare fewer unknown inputs. A load that is only "
            "a disturbance can be bd.WhiteNoise()."
        )


def _opening_substeps(system: System, p: np.ndarray, tracks: Sequence[Track]) -> int:
    """Count substeps that are stable and roughly right; each method checks them at its fit."""
    dt = max(track.dt for track in tracks)
    substeps = stable_substeps(system, p, dt)
    if system.is_linear or system.loads:
        return substeps
    rest = np.zeros(len(system.states))

    def run(count: int) -> np.ndarray:
        return np.vstack([run_once(system, track, p, rest, dt / count) for track in tracks])

    return refine(run, substeps, relative_error(system, 0.02))[0]


def _starts_at_rest(system: System, priors: Mapping[str, Prior], track: Track, step: float) -> bool:
    """Tell whether the opening readings lie among those that the priors predict from rest."""
    median = np.array([prior.value(0.0) for prior in priors.values()])
    phase = np.pi / (16 if system.loads else 2)  # an unknown load is taken as zero, briefly
    rows = max(8, int(phase / scales.lowest_omega(system, median, track) / track.dt))
    head = track.rows(0, rows)
    draws = np.random.default_rng(0).standard_normal((len(priors), REST_DRAWS))
    p = np.reshape([v.value(z) for v, z in zip(priors.values(), draws, strict=True)], draws.shape)
    rest = np.zeros((len(system.states), REST_DRAWS))
    runs = np.concatenate(list(free_run(system, head, p, rest, step, exact=False)))
    levels = [sensor.noise_quantity(name) in priors for name, sensor in system.sensors.items()]
    # Fourth differences overstate the noise of a coarsely sampled signal, hence the cap.
    guessed = np.fmin(scales.noise_floor(track.readings), 0.2 * scales.amplitudes(track.readings))
    noise = np.where(levels, guessed, system.noise(median))
    if np.any(runs[0].std(-1) > noise):
        return False  # an unknown bias or mass could pass off any opening as rest
    with np.errstate(all="ignore"):
        squares = (head.readings - runs.mean(-1)) ** 2 / (noise**2 + 2 * runs.var(-1))
    seen = np.isfinite(head.readings)
    counts = np.cumsum(seen, axis=0)
    totals = np.cumsum(np.where(seen & (head.readings != runs[..., 0]), squares, 0.0), axis=0)
    return bool(seen.any() and np.all(totals <= counts + 4 * np.sqrt(2 * counts) + 6))
