"""A record as the arrays that kernels read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr

from bayesdyn.dynamics.equations import DERIVATIVES
from bayesdyn.errors import RecordError, suggest
from bayesdyn.io.records import channel
from bayesdyn.structure.model import Model

CUBIC = 4  # coefficients of an input over one step


@dataclass(frozen=True, eq=False)
class Track:
    """One record, laid out for one model.

    Attributes
    ----------
    time : ndarray, (samples,)
    drive : ndarray, (samples, 2 + 7 inputs)
        The step that leads to the sample; each measured input's value and three derivatives at
        the start of that step; a one; each input's value and two derivatives at the sample.
    readings : ndarray, (samples, sensors)
        NaN where missing.
    steps : ndarray, (kinds, 2)
        The distinct pairs of a step's length and the next step's.
    kinds : ndarray, (samples,)
        The row of `steps` that leads to each sample.
    """

    time: np.ndarray
    drive: np.ndarray
    readings: np.ndarray
    steps: np.ndarray
    kinds: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    @property
    def dt(self) -> float:
        """The usual step."""
        return float(self.steps[0, 0] if len(self.steps) == 1 else np.median(self.drive[1:, 0]))

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of readings of each sensor."""
        return np.isfinite(self.readings).sum(0)

    @cached_property
    def patterns(self) -> np.ndarray:
        """A number for each sample, shared by those with the same kind of step and gaps."""
        labels = self.kinds
        for missing in np.isnan(self.readings).T:
            if missing.any():
                labels = np.unique(2 * labels + missing, return_inverse=True)[1]
        return labels

    def rows(self, start: int, stop: int) -> "Track":
        """Return some of the samples. The first keeps the step that leads to it."""
        names = ("time", "drive", "readings", "kinds")
        return replace(self, **{name: getattr(self, name)[start:stop] for name in names})


def make_track(model: Model, record: xr.Dataset, sensors: Sequence[str] = ()) -> Track:
    """Check a record against a model and lay it out. A sensor that it lacks is all NaN."""
    require_inputs(model, record)
    time = record["time"].values
    if len(time) < 2:
        raise RecordError("The record has only one sample. Give at least two.")
    steps, kinds = _steps(time)
    measured = {name: load for name, load in model.inputs.items() if load.unknown is None}
    ones = 1 + CUBIC * len(measured)
    drive = np.zeros((len(time), ones + 1 + DERIVATIVES * len(measured)))
    drive[1:, 0], drive[:, ones] = steps[kinds[1:], 0], 1.0
    for i, (name, load) in enumerate(measured.items()):
        over_steps, at_samples = interpolate(_input(record, name), drive[1:, 0], load.hold)
        drive[1:, 1 + CUBIC * i :][:, :CUBIC] = over_steps
        drive[:, ones + 1 + DERIVATIVES * i :][:, :DERIVATIVES] = at_samples
    readings = np.full((len(time), len(sensors)), np.nan)
    for i, name in enumerate(sensors):
        if name in record:
            readings[:, i] = values = channel(record, name)
            _refuse(np.isinf(values), time, f"Sensor {name!r} is infinite", "Use NaN for a gap.")
    return Track(time, drive, readings, steps, kinds)


def interpolate(values: np.ndarray, dt: np.ndarray, hold: str) -> tuple[np.ndarray, np.ndarray]:
    """Return an input's derivatives at the start of each step, and at each sample.

    The cubic hold takes each slope from the five nearest samples. It is as accurate as a
    spline, yet looks only two samples ahead, so a stream can use it.
    """
    over_steps, at_samples = np.zeros((len(dt), CUBIC)), np.zeros((len(values), DERIVATIVES))
    over_steps[:, 0], at_samples[:, 0] = values[:-1], values
    chords = np.diff(values) / dt
    if hold == "linear":
        over_steps[:, 1], at_samples[1:, 1], at_samples[0, 1] = chords, chords, chords[0]
    elif hold == "cubic":
        slopes, at_samples[:, 2] = _local_derivatives(chords, dt)
        over_steps[:, 1], at_samples[:, 1] = slopes[:-1], slopes
        over_steps[:, 2] = (6 * chords - 4 * slopes[:-1] - 2 * slopes[1:]) / dt
        over_steps[:, 3] = 6 * (slopes[:-1] + slopes[1:] - 2 * chords) / dt**2
    return over_steps, at_samples


def _local_derivatives(chords: np.ndarray, dt: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Differentiate Newton's polynomial through the five nearest samples, once and twice."""
    count = len(dt) + 1
    degree = min(4, count - 1)
    first = np.clip(np.arange(count) - 2, 0, count - 1 - degree)
    differences, spans = [chords], [dt]
    for order in range(1, degree):
        spans.append(spans[-1][:-1] + dt[order:])
        differences.append(np.diff(differences[-1]) / spans[-1])
    offsets = np.stack([np.zeros(count), *(span[first] for span in spans)])
    here = offsets[np.arange(count) - first, np.arange(count)]
    value, slope, curvature = differences[-1][first], np.zeros(count), np.zeros(count)
    for order in range(degree - 1, -1, -1):
        lever = here - offsets[order]
        curvature, slope = curvature * lever + 2 * slope, slope * lever + value
        if order:
            value = value * lever + differences[order - 1][first]
    return slope, curvature


def _steps(time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    dt = (time[-1] - time[0]) / (len(time) - 1)
    rounding = max(1e-7 * dt, 4 * np.spacing(np.abs(time[[0, -1]]).max()))
    if np.abs(time - time[0] - dt * np.arange(len(time))).max() <= rounding:
        return np.array([[dt, dt]]), np.zeros(len(time), dtype=np.int64)
    lengths = np.diff(time)
    labels = np.unique(np.round(lengths / rounding), return_inverse=True)[1]
    lengths = (np.bincount(labels, lengths) / np.bincount(labels))[labels]
    # Row 0 has no step into it, but a white load needs the length of the one that follows.
    pairs = np.r_[lengths[0], lengths] + 1j * np.r_[lengths, lengths[-1]]
    distinct, kinds = np.unique(pairs, return_inverse=True)
    return np.column_stack([distinct.real, distinct.imag]), kinds


def require_inputs(model: Model, record: xr.Dataset) -> None:
    """Refuse a record that lacks a measured input."""
    for name, load in model.inputs.items():
        if load.unknown is None and name not in record:
            others = [other for other in record.data_vars if other not in model.sensors]
            raise RecordError(
                f"Input {name!r} is missing from the record. Add that channel or, if it was not "
                "measured, declare it with unknown=bd.RandomWalk(), bd.Matern() or "
                f"bd.WhiteNoise(). {suggest(name, others) if others else ''}".strip()
            )


def _input(record: xr.Dataset, name: str) -> np.ndarray:
    values = channel(record, name)
    remedy = "A measured input can have no gaps: fill them, cut the record, or declare it unknown."
    _refuse(
        ~np.isfinite(values), record["time"].values, f"Input {name!r} is NaN or infinite", remedy
    )
    return values


def _refuse(bad: np.ndarray, time: np.ndarray, fault: str, remedy: str) -> None:
    if bad.any():
        row = int(np.argmax(bad))
        raise RecordError(f"{fault} at row {row} (t = {time[row]:g} s). {remedy}")
