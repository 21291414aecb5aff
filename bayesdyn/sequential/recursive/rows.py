"""Samples as one table, so that those of any chunks and records can wait together."""

import numpy as np

from bayesdyn.dynamics.track import Track

HEAD = 3  # columns: the time, and the step into the sample and out of it


def column_count(track: Track) -> int:
    """Return the table's width."""
    return HEAD + track.drive.shape[1] + track.readings.shape[1]


def as_rows(track: Track) -> np.ndarray:
    """Return a track's table."""
    return np.column_stack([track.time, track.steps[track.kinds], track.drive, track.readings])


def as_track(rows: np.ndarray, like: Track) -> Track:
    """Invert `as_rows`, with the columns of another track."""
    steps, kinds = rows[:1, 1:HEAD].copy(), np.zeros(len(rows), np.int64)
    if np.any(rows[:, 1:HEAD] != steps):
        steps, kinds = np.unique(rows[:, 1:HEAD], axis=0, return_inverse=True)
    drive, readings = (a.copy() for a in np.split(rows[:, HEAD:], [like.drive.shape[1]], axis=1))
    return Track(rows[:, 0].copy(), drive, readings, steps, kinds.ravel())
