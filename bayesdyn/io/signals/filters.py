"""Trends, zero-phase filters and resampling, on one channel."""

import numpy as np
from scipy import signal

from bayesdyn.io.formats.resampling import anti_alias_taps
from bayesdyn.io.signals.grid import JITTER, bridged
from bayesdyn.io.signals.splines import spline_through

BUTTERWORTH_ORDER = 4  # the usual one for strong motion; a higher one rings for longer
_SETTLING_CYCLES = 6  # of the edge frequency, in which that filter's transient falls to 1e-6
ON_SAMPLE = 1e-3  # of a step: times this close differ only by their rounding


def detrended(time: np.ndarray, values: np.ndarray, order: int) -> np.ndarray:
    """Take off the least-squares polynomial through the readings that there are."""
    if not (is_read := np.isfinite(values)).any():
        return values
    order = min(order, int(is_read.sum()) - 1)
    domain = [time[0], time[-1] if len(time) > 1 else time[0] + 1]
    trend = np.polynomial.Legendre.fit(time[is_read], values[is_read], order, domain)
    return values - trend(time)


def band_passed(
    values: np.ndarray, step: float, low: float | None, high: float | None
) -> np.ndarray:
    """Run a Butterworth filter forwards and backwards at each edge that is given."""
    if low:  # the filter would remove a line too, but with a transient at each end
        values = detrended(np.arange(len(values)), values, 1)
    # A mirror image keeps the local mean, which a high-pass filter reacts to. A point reflection
    # keeps the slope, which a low-pass filter must follow.
    for edge, kind, padding in ((low, "highpass", "even"), (high, "lowpass", "odd")):
        if edge:
            sections = signal.butter(BUTTERWORTH_ORDER, edge, kind, fs=1 / step, output="sos")
            length = min(len(values) - 1, int(_SETTLING_CYCLES / (edge * step)))
            values = signal.sosfiltfilt(sections, values, padtype=padding, padlen=length)
    return values


def resampled(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return a channel at evenly spaced, fractional rows, without aliasing. Gaps stay gaps."""
    nearest = np.clip(np.round(rows).astype(int), 0, len(values) - 1)
    factor = (rows[-1] - rows[0]) / (len(rows) - 1)
    # Two loggers at one nominal rate differ a little, which is no reason to filter one of them.
    is_slower = factor > 1 + JITTER
    is_on_samples = np.abs(rows - nearest).max() <= ON_SAMPLE
    if (is_on_samples and not is_slower) or np.isnan(values).all():
        return values[nearest]
    whole = bridged(values)
    if is_slower:
        taps = anti_alias_taps(factor)
        padded = np.pad(whole, len(taps) // 2, "reflect", reflect_type="odd")
        whole = signal.oaconvolve(padded, taps, "valid")
    found = whole[nearest] if is_on_samples else spline_through(whole)(rows)
    return np.where(np.isnan(values[nearest]), np.nan, found)
