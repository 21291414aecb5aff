"""The shifts that put several records on the first one's time axis."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize, signal

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.timestamps import ORIGIN
from bayesdyn.io.signals.filters import ON_SAMPLE, detrended, resampled
from bayesdyn.io.signals.grid import channels_of, even_grid, spread
from bayesdyn.io.signals.splines import FEWEST_SAMPLES, spline_through

_DAY = 86400.0
_LEAST_CORRELATION = 0.5  # below it, two channels share under a quarter of their power
_LEAST_OVERLAP = 0.25  # of the shorter record; over less, unrelated signals match by chance
_LEAST_ENERGY = 0.05  # the share of a channel's that an overlap holds, so that it is not all quiet
# A second peak is ruled out if it leaves this many times the misfit of the best one.
_RIVAL_MISFIT = 1.2
_MISFIT_FLOOR = 1e-3  # what sampling leaves between two peaks that are truly equal


@dataclass(frozen=True)
class Part:
    """One of the records to merge, and what messages call it."""

    label: str
    record: xr.Dataset

    @property
    def time(self) -> np.ndarray:
        """The record's own times."""
        return self.record["time"].values

    @property
    def origin(self) -> pd.Timestamp | None:
        """The date and time, in UTC, at which its time is zero."""
        if (stated := self.record.attrs.get(ORIGIN)) is None:
            return None
        stamp = pd.to_datetime(str(stated), utc=True, errors="coerce", format="ISO8601")
        if pd.isna(stamp):
            raise RecordError(
                f"{self.label} has {ORIGIN}={stated!r}. Write it as '2024-03-01T12:00:00.25'."
            )
        return stamp.tz_localize(None)

    def grid(self) -> tuple[float, np.ndarray]:
        """Return its step, and its samples' rows on an even grid."""
        if len(self.time) < FEWEST_SAMPLES:
            raise RecordError(
                f"{self.label} has {len(self.time)} samples, too few to resample. "
                f"Give at least {FEWEST_SAMPLES}, or the same times in every record."
            )
        return even_grid(self.time, f"Resampling {self.label}")

    def at(self, time: np.ndarray) -> dict[str, np.ndarray]:
        """Return its channels at other, evenly spaced times."""
        _, rows = self.grid()
        wanted = np.interp(time, self.time, rows)
        return {n: resampled(spread(v, rows), wanted) for n, v in channels_of(self.record).items()}


def same_times(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two time axes differ only by rounding."""
    slack = ON_SAMPLE * np.ptp(first) / len(first)
    return len(first) == len(second) and bool(np.abs(first - second).max() <= slack)


def clock_shifts(parts: list[Part]) -> list[float]:
    """Shift by the records' clocks. Records that have none are taken to share one."""
    origins = [part.origin for part in parts]
    known = [origin for origin in origins if origin is not None]
    if len(known) == len(parts):
        return [_seconds_between(known[0], origin) for origin in known]
    if known and (len(set(known)) > 1 or not all(same_times(parts[0].time, p.time) for p in parts)):
        raise RecordError(
            f"{parts[origins.index(None)].label} does not say when it began, so it cannot be set "
            f"against the clock of {parts[origins.index(known[0])].label}. Give align='start' if "
            "they began together, or align='correlation' if they share a signal."
        )
    return [0.0] * len(parts)


def _seconds_between(first: pd.Timestamp, second: pd.Timestamp) -> float:
    seconds = (second - first) / pd.Timedelta(seconds=1)
    if 1970 in (first.year, second.year):  # a time of day with no date is on the nearest day
        seconds -= _DAY * round(seconds / _DAY)
    return seconds


def correlation_shift(first: Part, second: Part) -> tuple[float, str]:
    """Shift by the pair of channels that correlate best, of either sign, and say which it was."""
    step = max(first.grid()[0], second.grid()[0])
    ours, theirs = (_varying_channels(part, step) for part in (first, second))
    pairs = list(product(ours, theirs))
    heights = [np.abs(_correlation(ours[a], theirs[b])[1]).max() for a, b in pairs]
    a, b = pairs[int(np.argmax(heights))]
    lags, coefficients = _correlation(ours[a], theirs[b])
    pair = f"{a!r} in {first.label} and {b!r} in {second.label}"
    remedy = (
        "Correlation needs one irregular signal that both recorded. Give align='start' or "
        "align='clock', and let the model estimate any delay that remains."
    )
    if max(heights) < _LEAST_CORRELATION:
        raise RecordError(
            f"No channels correlate: the best, {pair}, reach only {max(heights):.2f}. {remedy}"
        )
    (row, best), *rivals = _highest_peaks(coefficients)
    if rivals and 1 - abs(rivals[0][1]) < _RIVAL_MISFIT * (1 - abs(best)) + _MISFIT_FLOOR:
        raise RecordError(
            f"{pair} correlate as well at two shifts {abs(rivals[0][0] - row) * step:.4g} s "
            f"apart, so the signal repeats. {remedy}"
        )
    shift = float(first.time[0] - second.time[0] + (lags[0] + row) * step)
    return shift, f"{b!r} correlates with {a!r} by {best:.3f}"


def _varying_channels(part: Part, step: float) -> dict[str, np.ndarray]:
    """Return the channels at a common step, with no trend, and zero in their gaps."""
    time = part.time[0] + step * np.arange(int(np.ptp(part.time) / step + ON_SAMPLE) + 1)
    channels = part.at(time) if len(time) >= FEWEST_SAMPLES else {}
    found = {}
    for name, values in channels.items():
        rest = np.nan_to_num(detrended(time, values, 1))
        # A constant or a counter leaves only rounding.
        if np.abs(rest).max() > 1e-10 * np.abs(np.nan_to_num(values)).max():
            found[name] = rest
    if not found:
        raise RecordError(
            f"{part.label} is too short or too steady to correlate. Give align='start'."
        )
    return found


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each row of `first` at which `second` may begin, and their correlation there."""
    lags = signal.correlation_lags(len(first), len(second))
    start, stop = np.maximum(lags, 0), np.minimum(lags + len(second), len(first))
    ours, theirs = (np.r_[0, np.cumsum(values**2)] for values in (first, second))
    energy = ours[stop] - ours[start], theirs[stop - lags] - theirs[start - lags]
    shares = energy[0] / ours[-1], energy[1] / theirs[-1]
    least = max(_LEAST_OVERLAP * min(len(first), len(second)), FEWEST_SAMPLES)
    usable = (stop - start >= least) & (np.maximum(*shares) > _LEAST_ENERGY)
    usable &= np.minimum(*shares) > np.finfo(float).eps ** 0.5  # above the FFT's rounding
    scale = np.sqrt(np.where(usable, energy[0] * energy[1], np.inf))
    return lags, signal.correlate(first, second, method="fft") / scale


def _highest_peaks(coefficients: np.ndarray) -> list[tuple[float, float]]:
    """Return the fractional row and the value of the few highest peaks, the highest first."""
    size, curve = np.abs(coefficients), spline_through(coefficients)
    rows = signal.find_peaks(np.r_[0, size, 0])[0] - 1
    peaks = []
    # A peak between two samples may be higher than one that seems to top it.
    for row in rows[np.argsort(-size[rows])[:8]]:
        is_inside = 0 < row < len(size) - 1 and size[row - 1] and size[row + 1]
        if is_inside:
            bounds = (row - 1, row + 1)
            row = optimize.minimize_scalar(lambda x: -abs(curve(x)), bounds=bounds).x
        peaks.append((float(row), float(np.clip(curve(row), -1, 1))))
    return sorted(peaks, key=lambda peak: -abs(peak[1]))
