"""Test whether innovations are white, as they are when the model is right."""

import numpy as np
from scipy import special

from bayesdyn.likelihoods.base import Moments
from bayesdyn.likelihoods.problem import Problem

LAGS = 20  # the usual choice for the Ljung-Box test
FEWEST_SAMPLES = 3 * LAGS  # fewer say nothing of their own correlation
SLIGHT_EXCESS = 1.5  # in power: less would widen an interval by under a quarter
FALSE_ALARM = 1e-4  # the chance that a sound fit fails one statistical check
SLIGHT_CORRELATION = 0.03  # on a long record, far less is significant but harmless


def autocorrelation(series: np.ndarray, lags: int = LAGS) -> np.ndarray:
    """Return the correlation about zero at lags 1, 2, ..., so that an offset shows too."""
    return np.array([series[lag:] @ series[:-lag] for lag in range(1, lags + 1)]) / (
        series @ series
    )


def is_white(series: np.ndarray, channels: int = 1) -> bool:
    """Apply the Ljung-Box test, overlooking correlations too slight to widen an interval."""
    count = len(series)
    if count < FEWEST_SAMPLES or not series.any():
        return True
    correlations = autocorrelation(series)
    statistic = count * (count + 2) * np.sum(correlations**2 / (count - np.arange(1, LAGS + 1)))
    unlikely = special.chdtrc(LAGS, statistic) < FALSE_ALARM / channels
    return not (unlikely and np.sqrt(np.mean(correlations**2)) > SLIGHT_CORRELATION)


def normalized_innovations(innovations: Moments) -> list[np.ndarray]:
    """Return each sensor's innovations in sd, through all the records, without its gaps."""
    with np.errstate(all="ignore"):
        normalized = np.vstack([e / s for e, s in innovations])
    return [column[np.isfinite(column)] for column in normalized.T]


def coloured_sensors(problem: Problem, innovations: Moments) -> list[str]:
    """Name the sensors whose innovations are not white.

    Besides the Ljung-Box test, their power is tested at the frequencies of the response. A narrow
    peak there hardly shows in a short autocorrelation, yet lies where the information does.
    """
    names, series = np.array(list(problem.model.sensors)), normalized_innovations(innovations)
    coloured = np.array([not is_white(s, len(series)) for s in series])
    if not coloured.any() and max(map(len, series)) >= FEWEST_SAMPLES:
        ratio, shape, by_sensor = power_at_response(problem, innovations, 0.5)
        if ratio > SLIGHT_EXCESS and special.gammaincc(shape, shape * ratio) < FALSE_ALARM:
            coloured = by_sensor >= min(SLIGHT_EXCESS, by_sensor.max())
    return names[coloured].tolist()


@np.errstate(all="ignore")
def power_at_response(
    problem: Problem, innovations: Moments, exponent: float
) -> tuple[float, float, np.ndarray]:
    """Return the innovations' power over that of white noise, weighted by the readings' spectrum.

    The weight is that spectrum to the `exponent`, along the readings' own shape. It is taken from
    the neighbouring lines, which are independent of a white innovation's. Also returns the shape
    of the ratio's gamma distribution under white noise, and the ratio for each sensor alone.
    """
    power = mean = variance = 0.0
    own = np.zeros((2, len(problem.model.sensors)))
    for track, (errors, sds) in zip(problem.data.tracks, innovations, strict=True):
        seen = np.isfinite(errors / sds)
        counts = seen.sum(0).clip(1)
        readings, sds = np.where(seen, track.readings, 0.0), np.where(seen, sds, 0.0)
        e = np.where(seen, errors / sds, 0.0)
        y = np.where(seen, (readings - readings.sum(0) / counts) * counts / sds.sum(0), 0.0)
        e = np.nan_to_num(e / np.sqrt(np.mean(e**2, axis=0)))
        e, y = (np.fft.rfft(a, axis=0, norm="ortho")[1:] for a in (e, y))
        y *= np.linalg.norm(y, axis=1, keepdims=True).clip(1e-150) ** (exponent - 1)
        beside = np.stack([np.roll(y, 1, axis=0), np.roll(y, -1, axis=0)], axis=1)
        gram, weights = beside @ beside.conj().mT, np.sum(np.abs(beside) ** 2, axis=1)
        power += np.sum(np.abs(beside.conj() @ e[..., None]) ** 2)
        mean, variance = mean + weights.sum(), variance + np.sum(np.abs(gram) ** 2)
        own += [np.sum(weights * np.abs(e) ** 2, axis=0), weights.sum(0)]
    if not 0 < variance < np.inf:
        return 1.0, 1.0, np.ones(own.shape[1])
    return power / mean, mean**2 / variance, np.nan_to_num(own[0] / own[1])
