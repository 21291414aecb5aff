"""A window's Kalman filter, which keeps its gain once that has settled, and its sensitivities.

They are those of `steady_sensitivities`, but for a filter that carries its state from window to
window. Being made from past readings alone, they give a score of mean zero even while it settles.
"""

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.linear.kalman import Matrices, Means, sweep
from bayesdyn.kernels.linear.tangents import tangents
from bayesdyn.likelihoods.kalman import KalmanPass, kalman_pass
from bayesdyn.likelihoods.linear.riccati import lyapunov, riccati_step
from bayesdyn.likelihoods.linear.steady_filter import of_sensors

FEWEST = 40  # samples, below which the transient is most of the track
FIRST_HEAD = 32  # samples that are filtered exactly before the gain is first judged
SETTLED = 1e-3  # the change in an innovation's sd over the later half of them


def can_settle(track: Track) -> bool:
    """Tell whether a track is long and even enough for one gain to serve most of it."""
    return len(track) >= FEWEST and len(track.steps) == 1 and not np.ptp(track.patterns)


def settled_pass(
    model: Matrices, track: Track, mean: np.ndarray, covariance: np.ndarray
) -> KalmanPass:
    """Filter exactly until the innovations' sds have settled, and keep the gain from there on."""
    rows = FIRST_HEAD
    while 2 * rows < len(track):
        head = kalman_pass(model, track.rows(0, rows), mean, covariance)
        middle, last = head.precisions()[head.schedule.entries[[rows // 2, -1]]]
        if np.all(np.abs(middle - last) <= SETTLED * last):
            entries = np.pad(head.schedule.entries, (0, len(track) - rows), "edge")
            schedule, shape = head.schedule._replace(entries=entries), (len(track), len(mean))
            means = Means(np.empty(shape), np.empty(shape), np.empty(track.readings.shape))
            means.predicted[0] = mean
            sweep(model, track.kinds, track.drive, track.readings, schedule, means)
            return KalmanPass(track, schedule, head.used, *means)
        rows *= 3
    return kalman_pass(model, track, mean, covariance)


def settled_changes(
    models: Matrices, run: KalmanPass, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return how a run would differ under the later of some nearby `models`.

    `x`, (states, models), is the state before the track. The results are the changes in the
    innovations, (models - 1, samples, sensors), the factors on their sds, and the changes in the
    last state.
    """
    track, size = run.track, len(x)
    seen = np.isfinite(track.readings[0])
    models = of_sensors(models, seen)
    transition, forcing, _, observation, direct, sensors = models
    entry = run.schedule.entries[-1]
    covariance, gain = run.schedule.predicted[entry], transition @ run.schedule.gains[entry][seen].T
    stepped = riccati_step(models, covariance, gain)
    squares = [transition[0] - gain[0] @ observation[0]]
    while 2 ** len(squares) < len(track):
        squares.append(squares[-1] @ squares[-1])
    cross = observation @ (covariance + lyapunov(squares, stepped - stepped[0]))
    root = np.linalg.cholesky(cross @ observation.mT + sensors)
    sds, whitener = np.diagonal(root, axis1=1, axis2=2), np.linalg.inv(root)
    ones, count = forcing.shape[2], len(sds)
    # Each of these maps the last state, the drive and the readings.
    width = size + track.drive.shape[1] + seen.sum()
    predicted = np.zeros((count, size, width))
    predicted[..., :size], predicted[..., size + 1 : size + ones + 1] = transition, forcing
    errors = -observation @ predicted
    errors[..., size + ones : size + track.drive.shape[1]] -= direct
    errors[..., size + track.drive.shape[1] :] = np.eye(seen.sum())
    normalized = whitener @ errors
    filtered = predicted + (whitener @ cross).mT @ normalized
    maps = np.concatenate([filtered, sds[..., None] * normalized], axis=1)

    inputs = np.hstack(
        [np.vstack([x[:, 0], run.filtered[:-1]]), track.drive, track.readings[:, seen]]
    )
    states, outputs = (x[:, 1:] - x[:, :1]).T.copy(), np.empty((count - 1, len(track), seen.sum()))
    changes = (maps[1:] - maps[0]).reshape(-1, width).T.copy()
    tangents(maps[0, :, :size].T.copy(), changes, inputs, states, outputs)
    if seen.all():
        return outputs, sds[1:] / sds[0], states.T
    every, factors = np.zeros((count - 1, *track.readings.shape)), np.ones((count - 1, len(seen)))
    every[..., seen], factors[:, seen] = outputs, sds[1:] / sds[0]
    return every, factors, states.T
