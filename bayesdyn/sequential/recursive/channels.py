"""Notice a sensor that has died, so that its silence is not taken for a change in the structure."""

from collections.abc import Sequence

import numpy as np

STUCK = 32  # equal readings in a row, which no live sensor gives beside one that is moving
FADED = 0.1  # of a channel's usual size, relative to the others of its kind
STRETCH = 100  # the fewest samples over which a size is judged


def dead_readings(
    readings: np.ndarray, usual: np.ndarray, kinds: Sequence[type], period: int
) -> np.ndarray:
    """Flag the readings, (samples, sensors), of channels that are stuck or have faded to noise.

    `usual` is each channel's log size so far, relative to the others', and NaN before it is known.
    """
    flags = np.zeros(readings.shape, bool)
    for column in np.flatnonzero(np.isfinite(usual)):
        runs = np.cumsum(np.diff(readings[:, column], prepend=np.nan) != 0)
        flags[:, column] = np.bincount(runs)[runs] >= STUCK
    alike = np.equal.outer(*[np.array([hash(kind) for kind in kinds])] * 2)
    others = alike & ~np.eye(len(kinds), dtype=bool)
    count = max(1, len(readings) // max(period, STRETCH))
    for rows in np.array_split(np.arange(len(readings)), count):
        changes = log_sizes(readings[rows]) - usual
        known = np.isfinite(changes)
        if len(rows) < STRETCH / 2 or not known.any():
            continue
        for column in np.flatnonzero(changes < changes[known].max() + np.log(FADED)):
            rest = changes[others[column] & known]
            flags[rows, column] |= rest.size > 0 and changes[column] < np.median(rest) + np.log(
                FADED
            )
    return flags


def log_sizes(readings: np.ndarray) -> np.ndarray:
    """Return the log of each channel's sd, less their mean; NaN for one that is silent."""
    seen = np.isfinite(readings)
    counts = seen.sum(0).clip(1)
    centred = np.where(seen, readings - np.where(seen, readings, 0).sum(0) / counts, 0.0)
    variances = np.sum(centred**2, axis=0) / counts
    if not (is_live := variances > 0).any():
        return np.full(len(counts), np.nan)
    logs = np.log(np.where(is_live, variances, np.nan)) / 2
    return logs - logs[is_live].mean()
