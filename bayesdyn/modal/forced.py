"""Modes under measured excitation, and of a free decay: add poles while the lines need them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
from scipy import fft, special

from bayesdyn.errors import RecordError
from bayesdyn.modal.poles import HEAVIEST, Mode, Pole, mode_of, without_repeats
from bayesdyn.modal.rational_fit import NOISE_LINES, RationalFit, Transforms, smoothed

EXCITED = 1e-4  # of the inputs' greatest power, below which a band is taken as not excited
IDLE = 1e-3  # of the neighbours' power, below which a line lies between a periodic input's own
MERGED = 1e-3  # the relative width of a bin of lines: a fifth of a mode's half-width at 0.5 %
MOST_POLES, HIGHEST_DEGREE = 40, 8  # which bound the time
TRIALS = 4  # of the poles that promise most, each at another frequency, before a search ends
DAMPINGS = (0.002, 0.006, 0.02, 0.06)  # of the poles that are scanned
OVERFIT = 1.5  # what fitting the noise's level too adds to a chance gain
VISIBLE = 3.0  # the signal-to-noise ratio below which a pole may be only the noise's colour
VAGUE = 1 / 3  # a frequency's sd, in half-widths, above which no peak places it
BUNCHED = 4.0  # the most that errors bunched in time raise the gain that a pole must show
EXPLAINED = 0.9  # of a record's peaks, by poles alone, for it to be a free decay


def transforms_of(
    readings: np.ndarray, inputs: np.ndarray, dt: float, band: tuple[float, float]
) -> Transforms:
    """Transform readings and inputs, each (samples, channels), where the inputs excite a band."""
    frequencies = fft.rfftfreq(len(readings), dt)
    kept = (frequencies >= band[0]) & (frequencies <= band[1])
    kept[:2] = False  # which hold the offsets and most of any drift
    drives = fft.rfft(inputs, axis=0)
    if inputs.size and kept.any():
        power = np.sum(np.abs(drives / np.abs(drives[kept]).max(0)) ** 2, axis=1) * kept
        level = smoothed(power)
        kept &= (level > EXCITED * level.max()) & (power > IDLE * level)
    if kept.sum() < NOISE_LINES:
        raise RecordError(
            f"The record is too short: only {kept.sum()} of its frequency lines are in the band "
            f"and excited, and {NOISE_LINES} are needed. Give a longer record, or a wider band."
        )
    responses = np.column_stack([fft.rfft(channel)[kept] for channel in readings.T])
    lines = (frequencies[kept], np.column_stack([drives[kept], np.ones(kept.sum())]), responses)
    return Transforms(*_merged(*lines), dt, frequencies[1])


def _merged(
    frequencies: np.ndarray, drives: np.ndarray, responses: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Replace each narrow bin of many lines by as few as give the same least squares."""
    bins = np.floor(np.log(frequencies) / MERGED)
    edges = np.flatnonzero(np.diff(bins, prepend=np.nan, append=np.nan))
    crowded = np.flatnonzero(np.diff(edges) > 2 * drives.shape[1])
    if not crowded.size:
        return frequencies, drives, responses
    first = edges[crowded[0]]
    parts = [(frequencies[:first], drives[:first], responses[:first])]
    for start, stop in pairwise(edges[crowded[0] :]):
        q, r = np.linalg.qr(drives[start:stop])
        middle = np.full(len(r), frequencies[start:stop].mean())
        parts.append((middle, r, q.conj().T @ responses[start:stop]))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]


def fitted_poles(data: Transforms, near: Sequence[float] = ()) -> RationalFit:
    """Add the best pole or polynomial term in turn, and then drop the poles that became idle."""
    lines, channels = data.responses.shape
    nothing = (np.empty(0, complex), 0, np.ones(lines), np.diag(1 / np.abs(data.responses).mean(0)))
    fit, scanned = RationalFit(data, *nothing).reweighted().reweighted(), _scanned(data)
    free = channels * data.drives.shape[1]
    needed = OVERFIT * special.gammainccinv(free + 1, 0.01 / lines)
    # The noise's level needs most of the lines to itself.
    most = min(MOST_POLES, lines // (4 * data.drives.shape[1]))

    hints = [np.array([0.02 * frequency - 1j * frequency]) for frequency in near]
    while len(fit.poles) + fit.degree < most:
        gains, trials = fit.gains(scanned), []
        for _ in range(TRIALS):
            best = scanned[[gains.argmax()]]
            gains[np.abs(scanned.imag - best.imag) < 3 * np.maximum(best.real, scanned.real)] = 0
            trials.append(replace(fit, poles=np.r_[fit.poles, best]))
        if fit.degree < HIGHEST_DEGREE:
            trials.insert(1, replace(fit, degree=fit.degree + 1))
        trials += [replace(fit, poles=np.r_[fit.poles, hint]) for hint in hints]
        climbed = (trial.maximized(4) for trial in trials)
        better = next((t for t in climbed if t.log_likelihood > fit.log_likelihood + needed), None)
        if better is None:
            break
        fit = better
    return _pruned(fit.maximized(20), needed)


def _pruned(fit: RationalFit, needed: float) -> RationalFit:
    """Drop each pole that gains too little, or whose work a further polynomial term can do."""
    for pole in fit.poles[np.argsort(fit.signal_to_noise().sum(0))]:
        rest = np.delete(fit.poles, np.abs(fit.poles - pole).argmin())
        for degree in range(fit.degree, min(fit.degree + 1, HIGHEST_DEGREE) + 1):
            fewer = replace(fit, poles=rest, degree=degree).maximized(4)
            if fewer.log_likelihood > fit.log_likelihood - needed * min(
                fit.inflation(pole), BUNCHED
            ):
                fit = fewer
                break
    return fit.maximized(20)


def _scanned(data: Transforms) -> np.ndarray:
    """Return a grid of poles, each within a half-width of the next."""
    (low, high), grids = data.frequencies[[0, -1]], []
    for damping in DAMPINGS:
        frequencies = np.exp(np.arange(np.log(low), np.log(high), damping))
        grids.append(np.maximum(damping * frequencies, data.spacing / 2) - 1j * frequencies)
    return np.concatenate(grids)


def forced_modes(fit: RationalFit) -> tuple[list[Mode], list[float]]:
    """Return the modes among a fit's poles, and the frequencies of those that never decay."""
    if not len(fit.poles):
        return [], []
    (sds, shapes, covariances), powers = fit.posterior(), fit.signal_to_noise()
    frequencies, poles, modes, harmonics = fit.data.frequencies, [], [], []
    for i in np.argsort(-powers.sum(0)):
        pole = Pole(-fit.poles[i].imag, fit.poles[i].real, shapes[i])
        if not (frequencies[0] < pole.frequency < frequencies[-1]):
            continue
        if pole.width > HEAVIEST * pole.frequency:
            continue
        offsets = np.abs(frequencies - pole.frequency)
        if offsets.min() > max(pole.width, np.median(np.diff(frequencies))):
            continue
        # A shaker's force drops out at resonance, so the response may peak beside it.
        ratio = smoothed(powers[:, i], 5)[offsets <= 10 * pole.width + offsets.min()].max()
        if ratio < VISIBLE or sds[i, 0] > VAGUE * (pole.width + fit.data.spacing):
            continue
        if 2 * np.pi * pole.width > 0.05 * fit.data.spacing:
            poles.append(pole)
            modes.append(mode_of(pole, sds[i], covariances[i], np.ones(len(shapes[i])), ratio))
        elif offsets.min() < fit.data.spacing:  # a tone, which keeps its amplitude to the end
            harmonics.append(pole.frequency)
    return without_repeats(poles, modes), harmonics


def decay_start(readings: np.ndarray) -> tuple[int, bool]:
    """Return the row at which a free decay would begin, and whether the motion dies away after."""
    power = np.sum(((readings - np.median(readings, 0)) / readings.std(0)) ** 2, axis=1)
    # A blow is over soon after the largest swing, and a release happens at it.
    onset, peak = int(np.argmax(power > 0.01 * power.max())), int(power.argmax())
    start = min(peak + min(peak - onset + 2, 10), len(power) // 2)
    levels = np.array([part.mean() for part in np.array_split(power[start:], 6)])
    falls = np.all(levels[1:] < np.maximum(1.2 * levels[:-1], 0.02 * levels[0]))
    return start, bool(falls and levels[-1] < 0.7 * levels[0] and len(power) > 8 * NOISE_LINES)


def is_free_decay(fit: RationalFit) -> bool:
    """Tell whether poles alone explain a record's peaks, as they cannot under a random load."""
    offsets = np.abs(fit.data.frequencies[:, None] + fit.poles.imag)
    peaks = (offsets < 3 * fit.poles.real + 3 * fit.data.spacing).any(axis=1)
    left, whole = (np.sum(np.abs(a[peaks]) ** 2, 0) for a in (fit.residuals, fit.data.responses))
    return bool(peaks.any() and np.median(left / whole) < 1 - EXPLAINED)
