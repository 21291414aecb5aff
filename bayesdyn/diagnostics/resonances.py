"""Find a mode that the model lacks, in what it leaves unexplained."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage, optimize

from bayesdyn.dynamics.modes import system_modes
from bayesdyn.estimation.regression import Regression

PEAKS = 3  # of the innovations' spectrum, each of which starts a search
SHARPEST, BLUNTEST, BROAD = 0.001, 0.15, 0.7  # damping ratios: those of a mode, and of no mode
SAME_MODE = 0.02  # in frequency: a misfit so near a fitted mode is that mode's own
FAR_MODE = 0.1  # in log frequency: nearer than this, an identified mode is the model's own
CLEAR_PEAK = 6  # times the power beside it, which noise smoothed over nine lines never reaches


class Resonance(NamedTuple):
    """A `frequency` in Hz and a `damping` ratio, with the `columns` of its response.

    It `is_clear` if it explains far more than a broad change at the same frequency does.
    """

    frequency: float
    damping: float
    columns: np.ndarray
    is_clear: bool


def resonator_filter(dt: float, frequency: float, damping: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the numerator and the denominator of the filter that gives a complex mode."""
    step = np.exp(2 * np.pi * frequency * (1j * np.sqrt(1 - damping**2) - damping) * dt)
    return 0.5 * dt * np.array([1, step]), np.array([1, -step])


def resonator(drive: np.ndarray, dt: float, frequency: float, damping: float) -> np.ndarray:
    """Return the complex modal coordinate that each column drives, from rest."""
    from scipy import signal

    return signal.lfilter(*resonator_filter(dt, frequency, damping), drive, axis=0)


def best_resonance(fit: Regression) -> Resonance | None:
    """Search for the resonance whose response best explains a free run's residuals."""
    tracks = fit.problem.data.tracks
    if any(len(track.steps) > 1 for track in tracks):
        return None
    drives, nyquist = _drives(fit), 0.5 / fit.problem.data.dt

    def columns(frequency: float, damping: float) -> np.ndarray:
        pairs = zip(tracks, drives, strict=True)
        own = np.vstack([resonator(d, t.dt, frequency, damping) for t, d in pairs])
        own = np.dstack([own.real, own.imag])
        apart = np.eye(own.shape[1])[:, :, None] * own[:, :, None]
        return apart.reshape(*own.shape[:2], -1)

    def gain(frequency: float, damping: float) -> float:
        return fit.gain(fit.regress(columns(frequency, damping) * fit.weights[..., None])[1])

    frequencies, power = _spectrum(fit)
    peaks = np.flatnonzero(power == ndimage.maximum_filter1d(power, 19))
    starts = frequencies[peaks[np.argsort(-power[peaks])[:PEAKS]]].clip(
        frequencies[1], 0.9 * nyquist
    )
    first = np.log([max(starts, key=lambda frequency: gain(frequency, 0.03)), 0.03])
    simplex, most = first + np.array([[0, 0], [0.02, 0], [0, -0.7]]), np.log([nyquist, BROAD])
    found = optimize.minimize(
        lambda logs: -gain(*np.exp(logs)),
        first,
        method="Nelder-Mead",
        bounds=optimize.Bounds(np.log([frequencies[1] / 2, SHARPEST]), most),
        options={"initial_simplex": simplex, "maxfev": 40},
    )
    frequency, damping = np.exp(found.x)
    sharp = damping < BLUNTEST and -found.fun > 2 * gain(frequency, BROAD)
    is_clear = bool(sharp and not is_modelled(fit, frequency))
    return Resonance(float(frequency), float(damping), columns(frequency, damping), is_clear)


def _drives(fit: Regression) -> list[np.ndarray]:
    """Return what could excite a mode in each sensor, (samples, sensors, drives), by record.

    That is each measured input, or else the initial state; and the sensor's own response, since a
    mode that hangs on the structure also changes the other modes' shapes.
    """
    drives, measured = [], fit.problem.system.equations.measured
    for record, response in zip(
        fit.problem.data.records, fit.by_record(fit.predictions), strict=True
    ):
        inputs = [record[name].values - record[name].values.mean() for name in measured]
        shared = [
            np.broadcast_to(u[:, None], response.shape) for u in inputs or np.eye(1, len(response))
        ]
        drives.append(np.dstack([*shared, np.nan_to_num(response)]))
    return drives


def _spectrum(fit: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies and the smoothed power of the longest record's innovations."""
    pairs = zip(fit.problem.data.tracks, fit.by_record(fit.innovations), strict=True)
    track, innovations = max(pairs, key=lambda pair: len(pair[0]))
    power = np.sum(np.abs(np.fft.rfft(innovations - innovations.mean(0), axis=0)) ** 2, axis=1)
    return np.fft.rfftfreq(len(track), track.dt), ndimage.uniform_filter1d(power, 9)


def is_modelled(fit: Regression, frequency: float, within: float = SAME_MODE) -> bool:
    """Tell whether the fitted model has a mode near a frequency."""
    own = system_modes(fit.problem.system, fit.problem.unknowns.values(fit.point)).frequency
    return bool(np.any(np.abs(np.log(own.clip(1e-300) / frequency)) < within))


def spectral_peak(fit: Regression) -> float | None:
    """Return the frequency of a clear peak in a filter's innovations, where the model has none."""
    if fit.problem.data.band or any(len(track.steps) > 1 for track in fit.problem.data.tracks):
        return None
    frequencies, power = _spectrum(fit)
    beside = ndimage.median_filter(power, max(45, len(power) // 5), mode="mirror")
    line = int(np.argmax(power / beside))
    is_clear = power[line] > CLEAR_PEAK * beside[line] and line >= 9  # and so not a drift
    return (
        float(frequencies[line]) if is_clear and not is_modelled(fit, frequencies[line]) else None
    )


def lacking_mode(fit: Regression, split: float) -> float | None:
    """Return the frequency of a mode, identified from the record, that a linear model has not.

    One within `split` of the model's own, in log frequency, may come from a nonlinearity.
    """
    problem = fit.problem
    if not (
        problem.system.is_linear and problem.record_modes and (modes := problem.record_modes())
    ):
        return None
    own = system_modes(problem.system, problem.unknowns.values(fit.point)).frequency
    measured = modes["frequency"].values
    gaps = np.abs(np.log(np.divide.outer(measured, own.clip(1e-300))))
    rows, columns = optimize.linear_sum_assignment(gaps.clip(max=FAR_MODE))
    paired = gaps[rows, columns] < FAR_MODE
    # A mode of the model that is left over may be this one, misplaced by a false optimum.
    spare, (frequencies, power) = np.delete(own, columns[paired]), _spectrum(fit)
    for index in np.argsort(-modes["signal_to_noise"].values):
        is_far = gaps[index].min(initial=1.0) > split and np.all(spare > 2 * measured[index])
        if is_far and np.interp(measured[index], frequencies, power) > 2 * np.median(power):
            return float(measured[index])
    return None
