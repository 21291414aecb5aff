"""The lines of a record's Fourier transform, for a stationary response."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr
from scipy import fft, ndimage, signal

TAPER = 0.1  # of the record, in a cosine at both ends: it keeps a strong peak from far lines
AVERAGED, RESOLUTION = 6, 0.004  # a plotted point's least lines, and least relative width
TAPER_LOSS = 1.055  # the variance that this taper adds to an estimate


@dataclass(frozen=True, eq=False)
class Lines:
    """Scaled Fourier transforms, whose expected outer product is the spectral density.

    Attributes
    ----------
    values : ndarray, (lines, channels)
        Each channel is divided by its entry of `scales`.
    spacing : float
        In Hz. Line k lies at k times this.
    leakage : float
        What the record's finite length adds to the half-width of every peak, in Hz.
    """

    values: np.ndarray
    scales: np.ndarray
    spacing: float
    leakage: float

    def between(self, low: float, high: float) -> slice:
        """Return the lines from one frequency to another, without the mean."""
        start = int(np.clip(np.ceil(low / self.spacing), 1, len(self.values)))
        return slice(start, int(np.clip(high / self.spacing + 1, start, len(self.values))))


def lines_of(readings: np.ndarray, dt: float, band: tuple[float, float]) -> Lines:
    """Transform readings, (samples, channels), leaving out the rows that have a gap."""
    present = np.isfinite(readings).all(axis=1)
    window = signal.get_window(("tukey", TAPER), len(readings))
    if not present.all():
        fade = max(len(readings) // 1000, 1)
        inside = ndimage.minimum_filter1d(present, 2 * fade + 1).astype(float)
        window = window * ndimage.uniform_filter1d(inside, 2 * fade + 1)
    time = np.flatnonzero(present) - np.flatnonzero(present).mean()
    values = np.empty((len(readings) // 2 + 1, readings.shape[1]), complex)
    for column, channel in enumerate(readings.T):
        own, level = channel[present] - channel[present].mean(), np.zeros(len(readings))
        level[present] = own - time * (time @ own) / (time @ time)
        values[:, column] = fft.rfft(level * window)
    values *= np.sqrt(2 * dt / (window @ window))
    stretches = np.count_nonzero(np.diff(present, prepend=False) & present)
    # A stretch of length T multiplies the correlation by 1 - t/T, or nearly exp(-t/T).
    leakage = stretches / (2 * np.pi * dt * present.sum())
    lines = Lines(values, np.ones(values.shape[1]), 1 / (dt * len(readings)), leakage)
    if (inside := values[lines.between(*band)]).size:
        lines.scales[:] = [np.median(np.abs(own)) or 1.0 for own in inside.T]
    values /= lines.scales
    return lines


def periodograms(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Average the lines' outer products between some edges: (bins, channels, channels)."""
    blocks = (values[start:stop] for start, stop in pairwise(edges))
    return np.array([block.T @ block.conj() / len(block) for block in blocks])


def mean_direction(matrices: np.ndarray) -> np.ndarray:
    """Average spectral matrices at unit trace, so that a peak counts no more than a valley."""
    return np.mean(matrices / np.trace(matrices, axis1=1, axis2=2).real[:, None, None], axis=0)


def unsteadiness(white: np.ndarray) -> float:
    """Return the factor by which a changing level raises the variance of any spectral estimate.

    It is the fourth moment in time of whitened lines, (lines, directions), over a Gaussian's.
    """
    power = np.abs(fft.ifft(white, fft.next_fast_len(len(white)), axis=0)) ** 2
    return max(1.0, float(np.mean(np.mean(power**2, axis=0) / power.mean(0) ** 2)) / 2)


def singular_values(lines: Lines, band: tuple[float, float]) -> xr.Dataset:
    """Return the largest singular values of the spectral density matrix, for a plot."""
    rows = lines.between(*band)
    edges = [rows.start]
    while edges[-1] < rows.stop:
        edges.append(min(edges[-1] + max(AVERAGED, int(RESOLUTION * edges[-1])), rows.stop))
    bins = np.array(edges if len(edges) > 1 else [1, len(lines.values)])
    spectra = periodograms(lines.values, bins) * np.outer(lines.scales, lines.scales)
    values = np.linalg.eigvalsh(spectra)[:, ::-1][:, :3]
    middles = lines.spacing * (bins[:-1] + bins[1:] - 1) / 2
    return xr.Dataset({"singular_values": (("line", "rank"), values)}, {"line": middles})
