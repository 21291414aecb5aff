"""Tell the harmonics of machinery from modes.

A mode under random load has a width, and an amplitude that comes and goes. A harmonic lacks one or
the other.
"""

import numpy as np
from scipy import fft, ndimage, optimize

from bayesdyn.modal.lines import TAPER, Lines
from bayesdyn.modal.poles import Pole

CORE, FLANK = 3, 24  # lines each side: those that a steady tone fills, and those it is judged by
SPIKE = 25.0  # times the flanks' power, which noise reaches once in 3e8 lines
LEFT_OVER = 3.0  # times the flanks' power that may remain in the core once a tone is taken out
REACH = 400  # lines each side, past which the taper leaves nothing of a tone
FEWEST_CYCLES = 100  # in fewer, a mode with 0.2 % of damping would also pass for a tone


def remove_tones(lines: Lines, band: tuple[float, float]) -> list[float]:
    """Take each steady sinusoid out of the lines, in place, and return their frequencies."""
    found, count = [], len(lines.values)
    ratios, best = np.zeros(count), np.zeros(count, dtype=int)
    for column, values in enumerate(lines.values.T):
        power = np.abs(values) ** 2
        own = power / _flanks(power)
        best[own > ratios], ratios = column, np.maximum(own, ratios)
    peaks = np.flatnonzero((ratios > SPIKE) & (ratios == ndimage.maximum_filter1d(ratios, 5)))
    for line in peaks[np.argsort(-ratios[peaks])]:
        if not FEWEST_CYCLES <= line < count - FLANK:
            continue
        near = np.arange(line - FLANK, line + FLANK + 1)
        centre = _centre(near, lines.values[near, best[line]])
        tone = _window_transform(near - centre)
        amplitudes = tone.conj() @ lines.values[near] / np.vdot(tone, tone)
        left = np.abs(lines.values[near, best[line]] - tone * amplitudes[best[line]]) ** 2
        is_core = np.abs(near - line) <= CORE
        if left[is_core].mean() < LEFT_OVER * left[~is_core].mean() or left.sum() < 1e-4 * np.sum(
            np.abs(lines.values[near, best[line]]) ** 2
        ):
            far = np.arange(max(line - REACH, 0), min(line + REACH, count))
            lines.values[far] -= np.outer(_window_transform(far - centre), amplitudes)
            found.append(centre * lines.spacing)
    return sorted(f for f in found if band[0] <= f <= band[1])


def _flanks(power: np.ndarray) -> np.ndarray:
    weights = 1.0 * (np.abs(np.arange(-FLANK, FLANK + 1)) > CORE)
    return ndimage.convolve1d(power, weights / weights.sum(), mode="mirror").clip(1e-300)


def _centre(near: np.ndarray, values: np.ndarray) -> float:
    """Return the line, with its fraction, of the sinusoid that fits some lines best."""

    def misfit(offset: float) -> float:
        tone = _window_transform(near - near.mean() - offset)
        return -(abs(np.vdot(tone, values)) ** 2) / np.vdot(tone, tone).real

    first = min(np.arange(-2, 2.1, 0.5), key=misfit)
    bounds, options = (first - 0.5, first + 0.5), {"xatol": 1e-7}
    return near.mean() + optimize.minimize_scalar(misfit, bounds=bounds, options=options).x


def _window_transform(offsets: np.ndarray) -> np.ndarray:
    """Return the transform of the Tukey window, some lines from a tone."""
    cosine = np.sinc((TAPER * offsets + 1) / 2) + np.sinc((TAPER * offsets - 1) / 2)
    return np.sinc((1 - TAPER / 2) * offsets) * cosine * np.exp(-1j * np.pi * offsets)


def has_steady_amplitude(lines: Lines, pole: Pole) -> bool:
    """Tell whether a peak is that of a machine whose speed wanders.

    The mean fourth power of an envelope, over its squared mean square, is 2 for a mode and 1 for a
    harmonic. A mode's falls towards 1 in a record that spans few of its decay times.
    """
    decays = 2 * np.pi * pole.width / lines.spacing
    for reach in (
        4 * pole.width + 4 * lines.spacing,
        0.005 * pole.frequency,
        0.02 * pole.frequency,
    ):
        if reach < 4 * pole.width:
            continue
        values = lines.values[lines.between(pole.frequency - reach, pole.frequency + reach)]
        power = np.abs(fft.ifft(values @ pole.shape.conj(), 4 * len(values))) ** 2
        trim = round(TAPER / 2 * len(power))
        power = power[trim : len(power) - trim]
        if np.mean(power**2) / power.mean() ** 2 < 1 + 0.3 * decays / (decays + 20):
            return bool(pole.frequency > FEWEST_CYCLES * lines.spacing)
    return False
