"""The modal assurance criterion."""

import numpy as np


def mac(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the MAC of each column of `first` with each of `second`, over the rows both have."""
    has_first, has_second = np.isfinite(first), np.isfinite(second)
    first, second = np.where(has_first, first, 0), np.where(has_second, second, 0)
    norms = (np.abs(first.mT) ** 2 @ has_second) * (has_first.mT @ np.abs(second) ** 2)
    return np.abs(first.mT.conj() @ second) ** 2 / np.where(norms > 0, norms, 1.0)
