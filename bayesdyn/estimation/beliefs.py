"""A Gaussian over the unknowns, with the state given them."""

from typing import NamedTuple

import numpy as np


class JointBelief(NamedTuple):
    """The standard unknowns u, and the state, whose mean is ``state + slopes @ (u - mean)``.

    Attributes
    ----------
    mean, covariance : ndarray, (unknowns,) and (unknowns, unknowns)
    state, slopes : ndarray, (states,) and (states, unknowns)
    spread : ndarray, (states, states)
        The state's covariance, given the unknowns.
    """

    mean: np.ndarray
    covariance: np.ndarray
    state: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray

    def states_at(self, columns: np.ndarray) -> np.ndarray:
        """Return the state's mean for each column of unknowns."""
        return self.state[:, None] + self.slopes @ (columns - self.mean[:, None])

    def released(self, rows: np.ndarray, mean: np.ndarray) -> "JointBelief":
        """Let some unknowns jump to a new `mean`, by as much as their prior allows."""
        return self.drifted(1.0 * rows)._replace(mean=mean)

    def afresh(self, spread: np.ndarray) -> "JointBelief":
        """Forget the state, and start it again about zero."""
        return self._replace(state=0 * self.state, slopes=0 * self.slopes, spread=spread)

    def drifted(self, variances: np.ndarray) -> "JointBelief":
        """Add a step of a random walk to the unknowns. The state still follows their old values."""
        if not variances.any():
            return self
        covariance = self.covariance + np.diag(variances)
        lost = np.linalg.solve(covariance, np.diag(variances))  # so that the kept share is I - lost
        left = self.slopes @ self.covariance @ lost @ self.slopes.T
        slopes = self.slopes - self.slopes @ lost.T
        return JointBelief(
            self.mean, covariance, self.state, slopes, self.spread + (left + left.T) / 2
        )
