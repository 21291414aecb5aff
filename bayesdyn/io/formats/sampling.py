"""The true sampling step behind times that were rounded when they were printed."""

import math
from collections.abc import Iterator

import numpy as np

# Jitter below this share of a step is taken as numerical noise.
_JITTER = 2e-3
# Too few samples fit some even grid by chance.
_MIN_SAMPLES = 8
# When the last digit is as large as the step, a few odd steps are likelier lost or doubled rows.
_MIN_ODD_STEPS = 5
# A stated step and a true one differ by at most this share if the first is only rounded.
AGREEMENT = 5e-3
_SHORTEST_STEP = 1e-30  # no clock is so fast, or as slow as its inverse; the sums would overflow
_HALF_DIGIT = 0.5001  # the rounding of a printed number, with room for the float's own
# A last digit above this share of the step is too coarse to tell rounding from lost rows.
_COARSEST_DIGIT = 1 / 0.6
# Of a ramp's steps, this share lie within that of the usual one; the rest may be gaps.
_RAMP_SHARE, _RAMP_TOLERANCE = 0.8, 0.01


def unrounded_step(step: float, resolution: float) -> float:
    """Return the step of a usual sampling rate within 0.5 % that prints as `step`, if any."""
    if not _SHORTEST_STEP < step < 1 / _SHORTEST_STEP:
        return step
    for rate in (_significant(1 / step, 1), *_binary_rates(1 / step), _significant(1 / step, 2)):
        if abs(1 / rate - step) <= _HALF_DIGIT * resolution and abs(rate * step - 1) < AGREEMENT:
            return 1 / rate
    return step


def is_even(time: np.ndarray, tolerance: float = 1e-6) -> bool:
    """Whether all steps are equal, to within that share of a step; by default, float error."""
    steps = np.diff(time)
    return len(time) < 3 or bool(steps[0] > 0 and np.ptp(steps) <= tolerance * steps[0])


@np.errstate(all="ignore")
def is_ramp(series: np.ndarray) -> bool:
    """Whether a series rises in near-equal steps, as time does. Faults in it are found later."""
    values = series.astype(float)
    steps = np.diff(values)
    steps = steps[np.isfinite(steps)]
    if not steps.size or (usual := np.median(steps)) <= 0:
        return False
    if np.mean(np.abs(steps - usual) < _RAMP_TOLERANCE * usual) > _RAMP_SHARE:
        return True
    return bool(np.isfinite(values).all()) and is_even(snap_to_grid(values, rounding_error(values)))


def rounding_error(time: np.ndarray) -> np.ndarray:
    """Return how far each time may be from the truth, judging by the digits in use."""
    slack = 4 * np.spacing(np.abs(time).max())  # the error of parsing, scaling and subtracting
    # Programs print a fixed number of decimals, or of significant digits, or a float32.
    probe = np.r_[time[:50], time[:: len(time) // 50 + 1], time[-50:]]
    error = np.full(len(time), slack)
    for scale in (lambda _: np.float64(1), _decade):
        for digits in range(10):
            unit = scale(probe) / 10.0**digits
            if unit.max() < 10 * slack:  # every float is a multiple of so small a digit
                break
            if not _are_multiples(probe, unit, slack):
                continue
            if unit.max() / 2 <= error[0]:  # no coarser than what is known
                break
            unit = scale(time) / 10.0**digits
            if _are_multiples(time, unit, slack):
                error = np.maximum(error, unit / 2 + slack)
                break
    if slack < 1 and all(np.array_equal(t, t.astype(np.float32)) for t in (probe, time)):
        error = np.maximum(error, np.spacing(np.abs(time).astype(np.float32)))
    return error


def fits_step(time: np.ndarray, error: np.ndarray, step: float) -> bool:
    """Whether some even grid of that step passes within `error` of every time."""
    residual = time - time[0]
    residual -= np.linspace(0, step * (len(time) - 1), len(time))
    margin = np.maximum(error, _JITTER * step)
    return bool((residual - margin).max() <= (residual + margin).min())


def snap_to_grid(time: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the even grid that `time` is a rounding of, or else `time` as it is."""
    count = len(time)
    if count < _MIN_SAMPLES or time[-1] <= time[0]:
        return time
    # A least-squares slope; a few thousand points fix it well enough.
    rows = np.arange(0, count, count // 5000 | 1)
    centred = rows - rows.mean()
    slope = float((centred * (time[rows] - time[0])).sum() / (centred**2).sum())
    digit = 2 * error.max()
    if not _SHORTEST_STEP < slope < 1 / _SHORTEST_STEP or digit > _COARSEST_DIGIT * slope:
        return time
    if digit > slope / 2:
        steps = np.diff(time)
        if np.count_nonzero(np.abs(steps - np.median(steps)) > digit / 2) < _MIN_ODD_STEPS:
            return time
    for step in _roundest_first(slope):
        # The two ends rule out most candidates without a pass over the record.
        drift = abs(time[-1] - time[0] - step * (count - 1))
        if drift <= 2 * max(digit, 2 * _JITTER * step) and fits_step(time, error, step):
            start = round(time[0] / step) * step
            if abs(start - time[0]) > error[0]:
                start = time[0]
            return start + step * np.arange(count)
    return time


def _decade(values: np.ndarray) -> np.ndarray:
    return 10 ** np.floor(np.log10(np.maximum(np.abs(values), 1e-30)))  # zero has no logarithm


def _are_multiples(values: np.ndarray, unit: np.ndarray | float, slack: float) -> bool:
    return bool((np.abs(values - np.round(values / unit) * unit) <= slack).all())


def _significant(value: float, digits: int) -> float:
    return float(f"{value:.{digits - 1}e}")


def _binary_rates(rate: float) -> list[float]:
    """Return the nearest rates of the kind that analysers use, such as 1024 and 25600 Hz."""
    return [scale * 2.0 ** round(math.log2(rate / scale)) for scale in (1, 10, 100, 1000)]


def _roundest_first(step: float) -> Iterator[float]:
    for digits in range(1, 13):
        yield 1 / _significant(1 / step, digits)
        yield _significant(step, digits)
        if digits == 1:
            yield from (1 / rate for rate in _binary_rates(1 / step))
