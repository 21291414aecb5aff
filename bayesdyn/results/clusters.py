"""Sort a sampler's draws into the separate modes that they come from."""

import numpy as np

FEWEST = 10  # distinct draws in a mode
SMALLEST_SHARE = 0.02


def clusters(columns: np.ndarray) -> list[np.ndarray]:
    """Split draws, (size, count), wherever some axis shows an empty stretch between two groups."""
    if min(columns.shape) < 1 or columns.shape[1] < 2 * FEWEST:
        return [columns]
    principal = np.linalg.eigh(np.atleast_2d(np.cov(columns)))[1].T[::-1]
    for along in np.vstack([principal @ columns, columns]):
        if (cut := _gap(along)) is not None:
            return clusters(columns[:, along <= cut]) + clusters(columns[:, along > cut])
    return [columns]


def _gap(values: np.ndarray) -> float | None:
    """Return the value below a gap that is too wide for a thin tail or a ridge to leave."""
    distinct = np.unique(values)
    fewest = max(FEWEST, int(SMALLEST_SHARE * len(distinct)))
    gaps = np.diff(distinct)
    for below in np.flatnonzero(gaps > 0.5 * values.std()):
        sides = np.split(distinct, [below + 1])
        if min(map(len, sides)) >= fewest and gaps[below] > 2 * min(map(np.std, sides)):
            return float(distinct[below])
    return None
