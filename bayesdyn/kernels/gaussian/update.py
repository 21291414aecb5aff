"""The Kalman update of a Cholesky factor, under Gaussian or Student-t noise."""

import math

import numpy as np

from bayesdyn.kernels.dense import cholesky, clear
from bayesdyn.kernels.jit import inner
from bayesdyn.kernels.vectors import add_scaled, dot, shear_factors, shear_rows, sqrt


@inner
def predictive_dof(dof: float, noise: float, predicted: float) -> float:
    """Return the degrees of freedom of Student-t noise plus a Gaussian prediction error.

    The sum's excess kurtosis falls as the squared share of `noise` in the `predicted` variance.
    """
    return dof * (predicted / noise) ** 2


@inner
def _absorb(
    spread: np.ndarray, i: int, variance: float, root: np.ndarray, scratch: np.ndarray
) -> float:
    """Shrink `root` and the later channels' slopes by channel `i`, whose noise has a `variance`.

    Returns the innovation's variance. The first row of `scratch` gets the innovation's covariance
    with the state, and then with each later channel.
    """
    size, gain, variances = len(root), scratch[0], scratch[1]
    slopes, keeps, takes = spread[i, :size], scratch[2, :size], scratch[3, :size]
    variances[size] = variance
    for j in range(size - 1, -1, -1):
        variance += slopes[j] * slopes[j]
        variances[j] = variance
    shear_factors(keeps, takes, variances[1:], variances, slopes)
    shear_rows(root, gain, keeps, takes, slopes)
    for later in range(i + 1, len(spread)):
        row, total = spread[later], 0.0
        for j in range(size - 1, -1, -1):
            row[j], total = keeps[j] * row[j] - takes[j] * total, total + slopes[j] * row[j]
        gain[size + later] = total
    return variance


@inner
def robust_update(
    spread: np.ndarray,  # (m, n or more): of the predicted readings; overwritten
    noise: np.ndarray,  # (m, m): R, plus the covariance that the slopes leave out; overwritten
    innovations: np.ndarray,  # (m,), NaN if missing; each leaves conditional on those before it
    sds: np.ndarray,  # (m,), written: the sd of each conditional innovation
    root: np.ndarray,  # (n, n): enters predicted, and leaves filtered
    correction: np.ndarray,  # (n,), written: the gain times the innovations
    work: np.ndarray,  # (m, m)
    scratch: np.ndarray,  # (4, n + m)
    dofs: np.ndarray,  # (m,) as in `Samples`, or empty if all noise is Gaussian
    sensor_noise: np.ndarray,  # (m, m) as in `Samples`
) -> None:
    """Do the Kalman update (Tatsis et al., Eqs. 22-23) in Carlson's triangular square-root form.

    It takes one channel at a time, after decorrelating their noise. A Student-t channel gets
    Masreliez's update: the mean moves by the score of a Student-t predictive density, and the
    covariance shrinks by its Fisher information. See `predictive_dof`.
    """
    size, channels, gain = len(root), len(innovations), scratch[0]
    for i in range(channels):
        if math.isnan(innovations[i]):
            clear(spread[i])
            for j in range(channels):
                noise[i, j] = noise[j, i] = 0.0
    cholesky(noise, work)
    for i in range(channels):
        for later in range(i + 1, channels):
            if work[i, later] != 0.0:
                share = work[i, later] / work[i, i]
                add_scaled(spread[later], -share, spread[i, :size])
                innovations[later] -= share * innovations[i]
    clear(correction)
    for i in range(channels):
        if math.isnan(innovations[i]):
            sds[i] = math.nan
            continue
        variance, innovation, predicted = work[i, i] ** 2, innovations[i], 0.0
        if len(dofs) and dofs[i] < math.inf:
            predicted = variance + dot(spread[i, :size], spread[i, :size])
            dof = predictive_dof(dofs[i], sensor_noise[i, i], predicted)
            # A Gaussian update has that score and information, given these two.
            variance += 2 * predicted / (dof + 1)
            innovation *= (dof + 3) / (dof + innovation**2 / predicted)
            for later in range(i + 1, channels):  # an outlier says nothing of the others' noise
                innovations[later] += work[i, later] / work[i, i] * (innovations[i] - innovation)
        variance = _absorb(spread, i, variance, root, scratch)
        sds[i] = sqrt(predicted if predicted else variance)
        if variance != 0.0:
            add_scaled(correction, innovation / variance, gain[:size])
            for later in range(i + 1, channels):
                innovations[later] -= gain[size + later] * innovation / variance


@inner
def update(
    spread: np.ndarray,
    noise: np.ndarray,
    innovations: np.ndarray,
    sds: np.ndarray,
    root: np.ndarray,
    correction: np.ndarray,
    work: np.ndarray,
    scratch: np.ndarray,
) -> None:
    """Do `robust_update` with Gaussian noise on every channel."""
    robust_update(spread, noise, innovations, sds, root, correction, work, scratch, sds[:0], noise)
