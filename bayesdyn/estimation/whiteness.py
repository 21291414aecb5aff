"""Test whether innovations are white, as they are when the model is right."""

import numpy as np
from scipy import fft, ndimage, special

from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments

LAGS = 20  # the usual choice for the Ljung-Box test
FEWEST_SAMPLES = 3 * LAGS  # fewer say nothing of their own correlation
SLIGHT_EXCESS = 1.5  # in power: less would widen an interval by under a quarter
SPIKE_SDS = 6.0  # which Gaussian noise exceeds once in 500 million readings
BLOCK = 4096  # lines at a time, which stay in the cache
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
        parts = [np.divide(e.T, s.T, order="C") for e, s in innovations]
    normalized = np.hstack(parts) if len(parts) > 1 else parts[0]
    return [row if (seen := np.isfinite(row)).all() else row[seen] for row in normalized]


@np.errstate(all="ignore")
def spikes(innovations: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Flag the innovations of a record that stand far out from all those about them.

    They must also stand out from the record's own scatter, whatever noise was stated or estimated.
    """
    sizes = np.divide(innovations.T, sds.T, order="C")
    np.abs(sizes, out=sizes)
    flags = np.zeros(innovations.shape, bool)
    for i, seen in enumerate(np.isfinite(sizes)):
        own = sizes[i] if seen.all() else sizes[i, seen]
        # Three quarters of a Gaussian's sizes lie within 1.15 sd.
        if len(own) < LAGS or np.mean(own > 1.15 * own.max() / SPIKE_SDS) > 0.25 + 2 / len(own):
            continue  # that quantile need not be found, since even the largest is within the limit
        if own.max() > (limit := SPIKE_SDS * np.quantile(own, 0.75) / 1.15) > 0:
            nearby = ndimage.percentile_filter(own, 75, 2 * LAGS + 1, mode="mirror") / 1.15
            flags[seen, i] = own > np.maximum(limit, SPIKE_SDS * nearby)
    return flags


def coloured_sensors(problem: Problem, innovations: Moments) -> list[str]:
    """Name the sensors whose innovations are not white.

    Besides the Ljung-Box test, their power is tested at the frequencies of the response. A narrow
    peak there hardly shows in a short autocorrelation, yet lies where the information does.
    """
    return list(problem.coloured.get(innovations, lambda: _coloured_sensors(problem, innovations)))


def _coloured_sensors(problem: Problem, innovations: Moments) -> list[str]:
    innovations = [
        (np.where(wild, 0.0, e) if (wild := spikes(e, s)).any() else e, s) for e, s in innovations
    ]
    names = np.array(list(problem.model.sensors))
    tests = [(not is_white(s, len(names)), len(s)) for s in normalized_innovations(innovations)]
    coloured, counts = map(np.array, zip(*tests, strict=True))
    if not (coloured.any() or problem.data.band) and counts.max() >= FEWEST_SAMPLES:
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
        # The readings' lines wrap round, so that each has two neighbours. They are kept in single
        # precision, which serves a test, since they set a long record's peak of memory.
        e, y = (np.empty((errors.shape[1], len(errors) // 2 + n), np.complex64) for n in (0, 2))
        for i, columns in enumerate(zip(errors.T, sds.T, track.readings.T, strict=True)):
            e[i], y[i, 1:-1] = _lines(*columns)
        y[:, [0, -1]] = y[:, [-2, 1]]
        for start in range(0, e.shape[1], BLOCK):
            lines = e[:, start : start + BLOCK].astype(complex)
            near = y[:, start : start + BLOCK + 2].astype(complex).conj()
            near *= _squared(near).sum(0).clip(1e-300) ** ((exponent - 1) / 2)
            below, above, weights = near[:, :-2], near[:, 2:], _squared(near)
            power += sum(_squared(np.sum(side * lines, 0)).sum() for side in (below, above))
            overlap = _squared(np.sum(below * above.conj(), 0)).sum()
            mean += 2 * weights[:, 1:-1].sum()
            variance += 2 * (overlap + np.sum(weights[:, 1:-1].sum(0) ** 2))
            weights = weights[:, :-2] + weights[:, 2:]
            own += [np.sum(weights * _squared(lines), 1), weights.sum(1)]
    if not 0 < variance < np.inf:
        return 1.0, 1.0, np.ones(own.shape[1])
    return power / mean, mean**2 / variance, np.nan_to_num(own[0] / own[1])


def _lines(errors: np.ndarray, sds: np.ndarray, readings: np.ndarray) -> np.ndarray:
    """Transform a sensor's innovations, scaled to unit power, and its readings, in its mean sd."""
    series = np.array([errors / sds, readings])
    missing = ~np.isfinite(series[0])
    series[:, missing], count = 0.0, max(len(missing) - missing.sum(), 1)
    series[1] -= series[1].sum() / count
    scales = [np.mean(series[0] ** 2) ** -0.5, count / np.sum(sds, where=~missing)]
    series *= np.nan_to_num(scales, posinf=0.0)[:, None]
    series[1, missing] = 0.0
    return fft.rfft(series, norm="ortho", overwrite_x=True)[:, 1:]


def _squared(values: np.ndarray) -> np.ndarray:
    return values.real**2 + values.imag**2
