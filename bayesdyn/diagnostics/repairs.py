"""The faults that a channel can have, each as the change of the readings that would undo it."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesdyn.diagnostics.resonances import best_resonance
from bayesdyn.dynamics.delays import advanced
from bayesdyn.estimation.regression import Regression

MOST_LAGS = 16  # on each side, over half of the longest period: close enough for a Newton step
MOST_DRIFT_LINES = 24  # which hold 97 % of a random walk
SLOW = 4  # a drift's periods are at least this many of the structure's longest


class Repair(NamedTuple):
    """A fault's `code`, its `sensors` and its `size`, with the `readings` once it is undone.

    `gain` is the log density that a linearised refit would gain, with `terms` more coefficients.
    `again` estimates the same repair afresh, given a refit to these readings.
    """

    code: str
    sensors: tuple[int, ...]
    readings: np.ndarray
    gain: float
    terms: int = 0
    size: float = 0.0
    again: "Callable[[Regression], Repair] | None" = None


def wiring_repairs(fit: Regression) -> Iterator[Repair]:
    """Yield each reversal and each swap."""
    present = [int(i) for i in np.flatnonzero(fit.counts)]
    changes: list[tuple[str, tuple[int, ...]]] = [("sensor_reversed", g) for g in _groups(fit)]
    for code, sensors in changes + [("sensors_swapped", p) for p in combinations(present, 2)]:
        readings, columns = fit.readings.copy(), list(sensors)
        readings[:, columns] = (
            -readings[:, columns] if code == "sensor_reversed" else readings[:, columns[::-1]]
        )
        if np.array_equal(_presence(fit, readings), _presence(fit, fit.readings)):
            yield Repair(code, sensors, readings, _gain(fit, readings))


def _presence(fit: Regression, readings: np.ndarray) -> list[np.ndarray]:
    return [np.isfinite(rows).any(0) for rows in fit.by_record(readings)]


def _groups(fit: Regression) -> list[tuple[int, ...]]:
    """Return each sensor alone; and all together, which is how a measured input's fault shows."""
    present = tuple(int(i) for i in np.flatnonzero(fit.counts))
    driven = bool(fit.problem.system.equations.measured)
    return [(i,) for i in present] + [present] * (driven and len(present) > 1)


def _gain(fit: Regression, readings: np.ndarray) -> float:
    return fit.gain(fit.innovations + fit.unexplained(fit.under(readings) - fit.innovations))


def delay_repairs(fit: Regression) -> Iterator[Repair]:
    """Yield the best delay of each sensor, and of all together."""
    if any(len(track.steps) > 1 for track in fit.problem.data.tracks):
        return
    dt = fit.problem.data.tracks[0].dt
    reach = int(min(fit.problem.period(fit.point) / 2, min(map(len, fit.problem.data.tracks)) / 20))
    lags = np.unique(
        np.geomspace(1, max(reach, 1), MOST_LAGS // (1 if fit.is_free_run else 3)).round()
    )
    for sensors in _groups(fit):
        delays = dt * np.r_[0, lags, -lags]
        gains = [
            _gain(fit, advanced_sensors(fit, fit.readings, sensors, delay)) for delay in delays
        ]
        yield refined_delay(fit.readings, sensors, delays[np.argmax(gains)], fit)


def advanced_sensors(
    fit: Regression, original: np.ndarray, sensors: tuple, delay: float
) -> np.ndarray:
    """Return readings with a delay undone in some sensors."""
    readings = original.copy()
    for track, rows in zip(fit.problem.data.tracks, fit.by_record(readings), strict=True):
        for i in sensors:
            rows[:, i] = advanced(rows[:, i], delay / track.dt)
    return readings


def refined_delay(original: np.ndarray, sensors: tuple, delay: float, fit: Regression) -> Repair:
    """Take Gauss-Newton steps from a delay."""
    dt = fit.problem.data.tracks[0].dt
    for _ in range(2):
        here, beside = (
            advanced_sensors(fit, original, sensors, delay + d) for d in (0.0, 1e-3 * dt)
        )
        target = fit.under(here)
        slope = target - fit.under(np.where(np.isnan(beside), here, beside) + 0 * here)
        step, _ = fit.regress(slope[..., None] / 1e-3, target)
        delay += dt * float(np.clip(step[0], -1, 1))
    readings = advanced_sensors(fit, original, sensors, delay)
    again = partial(refined_delay, original, sensors, delay)
    return Repair("sensor_delayed", sensors, readings, _gain(fit, readings), 1, delay, again)


def slow_repairs(fit: Regression) -> Iterator[Repair]:
    """Yield each sensor's offset and drift, which each record has for itself."""
    tracks, period = fit.problem.data.tracks, fit.problem.period(fit.point)
    for code in ("sensor_offset", "sensor_drift"):
        shapes = []
        for track in tracks:
            span = (track.time - track.time[0]) / np.ptp(track.time)
            most = MOST_DRIFT_LINES // (len(tracks) if fit.is_free_run else 4 * len(tracks))
            lines = np.arange(1 + min(most, int(2 * len(track) / (SLOW * period))))
            waves = np.column_stack([np.cos(np.pi * np.outer(span, lines)), span, span**2])
            shapes.append(waves[:, :1] if code == "sensor_offset" else waves)
        for i in np.flatnonzero(fit.counts):
            columns = np.zeros((*fit.readings.shape, sum(shape.shape[1] for shape in shapes)))
            columns[:, i] = linalg.block_diag(*shapes) * np.sqrt(fit.powers[i])
            yield _subtracted(code, (int(i),), fit.readings, columns, fit)


def _subtracted(
    code: str,
    sensors: tuple,
    original: np.ndarray,
    columns: np.ndarray,
    fit: Regression,
    size: float = 0.0,
) -> Repair:
    """Fit columns, (samples, sensors, terms), in the readings' units, and take them away."""
    target = fit.under(original)
    if fit.is_free_run:
        effects = columns * fit.weights[..., None]
    else:
        effects = np.dstack([fit.under(original + c) - target for c in np.moveaxis(columns, -1, 0)])
    coefficients, left = fit.regress(effects, target)
    error = columns @ coefficients
    again = partial(_subtracted, code, sensors, original, columns, size=size)
    own = error[np.isfinite(original[:, sensors[0]]), sensors[0]]
    size = size or float(own.mean() if code == "sensor_offset" else np.ptp(own))
    return Repair(code, sensors, original - error, fit.gain(left), len(coefficients), size, again)


def mode_repairs(fit: Regression) -> Iterator[Repair]:
    """Yield the response of one more mode to the measured inputs, if there is a clear one."""
    if fit.is_free_run and (found := best_resonance(fit)) and found.is_clear:
        sensors = tuple(int(i) for i in np.flatnonzero(fit.counts))
        yield _subtracted(
            "missing_mode", sensors, fit.readings, found.columns, fit, found.frequency
        )
