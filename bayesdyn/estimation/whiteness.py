"""Test whether innovations are white, as they are when the model is right."""

import numpy as np
from scipy import special

from bayesdyn.likelihoods.base import Moments

LAGS = 20  # the usual choice for the Ljung-Box test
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
    if count < 3 * LAGS or not series.any():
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
