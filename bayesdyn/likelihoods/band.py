"""The likelihood of the part of a record that lies in a band of frequencies.

A band holds fewer independent numbers than the record has samples. They are spread evenly over its
rows, and the other rows have an sd of 0, which every sum over innovations skips.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import fft, linalg, ndimage

from bayesdyn.dynamics.delays import with_delays
from bayesdyn.dynamics.discretization import discretize
from bayesdyn.dynamics.integration import run_once
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import MethodError, RecordError
from bayesdyn.likelihoods.record import WrappedLikelihood
from bayesdyn.structure.quantities import is_number

Band = tuple[float, float]
FEWEST_LINES = 16  # of the cosine transform: fewer cannot show a resonance and a noise level
MOST_GAPS = 0.1  # of a sensor's samples, whose bridging overstates the information by that share
TAPER = 0.1  # of a stationary record: it stops leakage, and understates a variance by 6 %
BLUR = 12  # lines on each side, which hold all but a thousandth of that taper's leakage
SMOOTHING = 64  # lines, over which a white spectrum stays within a factor of 3


def checked_band(band: Any, tracks: tuple[Track, ...]) -> Band:
    """Return the edges of a band that each of some records can serve."""
    if not (isinstance(band, tuple | list | np.ndarray) and len(band) == 2):
        raise MethodError(f"band takes (low, high) in Hz, such as (0.5, 20), not {band!r}.")
    nyquist = min(0.5 / track.dt for track in tracks)
    low, high = band[0] or 0.0, nyquist if band[1] is None else band[1]
    if not (is_number(low) and is_number(high) and 0 <= low < high):
        raise MethodError(f"band needs 0 <= low < high, in Hz, not {band!r}.")
    if high > nyquist * (1 + 1e-9):
        raise RecordError(
            f"The band reaches {high:g} Hz, beyond the record's Nyquist frequency of {nyquist:g} "
            "Hz. Lower it, and check that it is in Hz and that dt is right."
        )
    for track in tracks:
        if len(track.steps) > 1:
            raise RecordError("A band needs even time steps. Resample the record, or leave it out.")
        if np.isnan(track.readings[:, track.counts > 0]).mean(0).max() > MOST_GAPS:
            raise RecordError(
                f"A band can bridge gaps in {MOST_GAPS:.0%} of a sensor's samples, and this record "
                "has more. Cut it into records without long gaps, or leave the band out."
            )
        _require_signal(track, (low, high))
    return float(low), float(high)


def _require_signal(track: Track, band: Band) -> None:
    inside, named = lines_in(band, track), f"The band from {band[0]:g} to {band[1]:g} Hz"
    if len(inside) < FEWEST_LINES:
        raise RecordError(
            f"{named} is too narrow for a record of {np.ptp(track.time):g} s. Make it at least "
            f"{FEWEST_LINES / 2 / np.ptp(track.time):.2g} Hz wide, or use a longer record."
        )
    readings = _bridged(track.readings[None])[0][:, track.counts > 0]
    power = fft.dct((readings - readings.mean(0)) * _taper(len(track), 0.5), axis=0) ** 2
    smooth = ndimage.uniform_filter1d(power, SMOOTHING, axis=0)
    own = ndimage.uniform_filter1d(power[inside], SMOOTHING, axis=0).max(0)
    at_floor = own < np.maximum(4 * np.quantile(smooth, 0.1, axis=0), 1e-10 * smooth.max(0))
    if (at_floor & (10 * own < smooth.max(0))).all():
        peak = np.argmax((power / power.sum(0)).sum(1)) / (2 * len(track) * track.dt)
        raise RecordError(
            f"{named} holds no signal, only the sensors' noise floor. The readings are strongest "
            f"near {peak:.3g} Hz. Move the band there."
        )


def lines_in(band: Band, track: Track) -> np.ndarray:
    """Return the lines of a track's cosine transform that lie in a band."""
    frequencies = np.arange(len(track)) / (2 * len(track) * track.dt)
    return np.flatnonzero((frequencies >= band[0]) & (frequencies <= band[1]))


def in_band(band: Band, track: Track, values: np.ndarray) -> np.ndarray:
    """Return the lines in a band of values, (columns, samples, sensors), whose gaps are bridged."""
    return fft.dct(_bridged(values), axis=1, norm="ortho")[:, lines_in(band, track)]


def _bridged(values: np.ndarray) -> np.ndarray:
    filled, rows = values.copy(), np.arange(values.shape[1])
    for i in np.flatnonzero(np.isnan(values[0]).any(0)):
        seen = ~np.isnan(values[0, :, i])
        for column in filled[..., i]:
            column[:] = np.interp(rows, rows[seen], column[seen]) if seen.any() else 0.0
    return filled


def _taper(count: int, share: float) -> np.ndarray:
    """Return Tukey's window as a column, with a mean square of 1."""
    ends = np.minimum(np.arange(count) + 0.5, np.arange(count)[::-1] + 0.5) / (share * count)
    window = np.sin(np.pi * np.minimum(ends, 0.5))[:, None] ** 2
    return window / np.sqrt(np.mean(window**2))


@dataclass(frozen=True, eq=False)
class BandLimited(WrappedLikelihood):
    """White errors about a free run. Their orthonormal transform is white too, so this is exact."""

    band: Band

    @np.errstate(all="ignore")
    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the band's part of the innovations, shifted down to zero frequency."""
        innovations, sds = self.inner.many_innovations(p, x)
        lines = self._without_trend(in_band(self.band, self.track, innovations / sds))
        lines = lines[:, : len(self._complete)]
        rows = self._rows(lines.shape[1])
        normalized = fft.idct(lines, axis=1, norm="ortho") if len(rows) else lines
        return self._spread(normalized * sds[:, rows], sds[:, rows])

    def _without_trend(self, lines: np.ndarray) -> np.ndarray:
        """Project out what a drift leaks into the band through its slopes at the record's ends."""
        if self.band[0] == 0:
            return lines
        span = np.linspace(-1, 1, len(self.track))
        trends = in_band(self.band, self.track, np.column_stack([span, span**2])[None])[0]
        # One lies on the odd lines and one on the even. Each is reflected onto its first line.
        for trend in trends.T if len(trends) > 2 else ():
            first = int(np.argmax(np.abs(trend)))
            mirror = (
                trend / np.linalg.norm(trend)
                + np.sign(trend[first]) * np.eye(1, len(trend), first)[0]
            )
            lines = lines - mirror[:, None] * (2 * mirror @ lines / (mirror @ mirror))[:, None]
        return lines[:, 2:]

    @cached_property
    def _complete(self) -> np.ndarray:
        """The rows at which every sensor of this record has a reading."""
        return np.flatnonzero(np.isfinite(self.track.readings[:, self.track.counts > 0]).all(1))

    def _rows(self, count: int) -> np.ndarray:
        return self._complete[len(self._complete) * np.arange(count) // max(count, 1)]

    def _spread(self, innovations: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, gaps = self._rows(innovations.shape[1]), 0 * self.track.readings
        spread = np.zeros((2, len(innovations), *gaps.shape))
        failed = ~np.isfinite(innovations)
        spread[:, :, rows] = np.where(failed, np.inf, innovations), np.where(failed, 1.0, sds)
        return spread[0] + gaps, spread[1] + gaps


@dataclass(frozen=True, eq=False)
class Whittle(BandLimited):
    """A linear model's stationary response to process noise, whose lines are nearly independent."""

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each line's real and imaginary parts, less what the earlier sensors predict."""
        normalized, sds = map(np.array, zip(*map(self._lines, p.T, x.T), strict=True))
        parts = np.stack([normalized.real, normalized.imag], axis=2)
        sds = sds.repeat(2, axis=1)
        return self._spread(parts.reshape(sds.shape) * sds, sds)

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the same density as a series in time, whose whiteness can be tested."""
        normalized, sds = self._lines(p, x)
        if not len(sds):
            return super().innovations(p, x)
        lines = np.vstack([normalized[:1].real, normalized[1:] / np.sqrt(2), normalized[:1].imag])
        series, level = fft.irfft(lines, axis=0, norm="ortho"), np.exp(np.log(sds).mean(0))
        innovations, sds = self._spread((series * level)[None], (0 * series + level)[None])
        return innovations[0], sds[0]

    @np.errstate(all="ignore")
    def _lines(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the whitened lines, with parts of unit variance, and their conditional sds."""
        track, system, present = self.track, self.inner.system, self.track.counts > 0
        lines, p = lines_in(self.band, track), np.ascontiguousarray(p)
        lines = lines[(lines % 2 == 0) & (lines > 0)][: len(self._complete) // 2] // 2
        angles, delays = 2 * np.pi * lines / len(track), system.delays(p)
        response = run_once(system, track, p, np.ascontiguousarray(x), self.inner.max_step)
        residuals = _bridged((track.readings - with_delays(track.time, response, delays))[None])[0]
        tapered = (residuals - residuals.mean(0)) * _taper(len(track), TAPER)
        found = fft.rfft(tapered, axis=0, norm="ortho")[lines]
        found *= np.sqrt(2) * np.exp(1j * np.outer(angles, delays / track.dt))
        normalized, sds = np.full(found.shape, np.inf, complex), np.ones(found.shape)
        with suppress(np.linalg.LinAlgError, ValueError):
            spectra = _blurred_spectra(discretize(system, track, p).matrices, lines, len(track))
            roots = np.linalg.cholesky(spectra[:, present][:, :, present])
            normalized[:, present] = np.linalg.solve(roots, found[:, present, None])[..., 0]
            sds[:, present] = np.diagonal(roots, axis1=1, axis2=2).real
        return normalized, sds


def _blurred_spectra(model: Any, lines: np.ndarray, count: int) -> np.ndarray:
    """Return the expected periodogram, which a short record blurs; else damping would be biased."""
    offsets = np.arange(-BLUR + 0.25, BLUR, 0.5)  # in lines, and never at the zero frequency
    fine = np.arange(lines[0] + offsets[0], lines[-1] + BLUR, 0.5)
    spectra = _spectra(model, 2 * np.pi * fine / count)
    kernel = np.abs(fft.fft(_taper(256, TAPER)[:, 0], 1024)[np.rint(4 * offsets).astype(int)]) ** 2
    windows = np.lib.stride_tricks.sliding_window_view(spectra, len(kernel), axis=0)[::2]
    return windows @ (kernel / kernel.sum())


def _spectra(model: Any, angles: np.ndarray) -> np.ndarray:
    """Return the readings' spectral matrices, (lines, sensors, sensors), by a Schur form."""
    balanced, scaling = linalg.matrix_balance(model.transition[0], permute=False)
    triangle, axes = linalg.schur(balanced, "complex")
    rows, z = model.observation @ scaling @ axes, np.exp(1j * angles)[:, None]
    gains = np.zeros((len(triangle), len(angles), len(rows)), complex)
    for j, column in enumerate(triangle.T):
        gains[j] = (rows[:, j] + np.tensordot(column[:j], gains[:j], 1)) / (z - column[j])
    back = axes.conj().T / np.diag(scaling)
    driven = np.tensordot(back @ model.process_noise[0] @ back.conj().T, gains, (0, 0))
    return driven.transpose(1, 2, 0) @ gains.conj().transpose(1, 0, 2) + model.sensor_noise
