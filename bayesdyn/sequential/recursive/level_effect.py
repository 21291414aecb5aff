"""How the parameters seem to follow the size of the motion and of the noise.

A real structure's damping does, and so does the bias of any wrong model. The change test treats
that as a regression, which may be absent, and whose slopes are integrated out.
"""

from typing import NamedTuple

import numpy as np

from bayesdyn.sequential.recursive.window import Expansion

TERMS = 3  # the log of the motion, the log of the noise, and the square of their difference
SLOPE = 0.1  # the prior sd of each slope, in the parameter's prior sd


class LevelEffect(NamedTuple):
    """The regression so far.

    Attributes
    ----------
    origin, last : ndarray, (2,) and (TERMS,)
        The first window's two logarithms, and the last window's terms.
    signature : ndarray, (unknowns, TERMS parameters)
        What is left in the estimate's error, for each unit slope.
    score, information : ndarray
        Those of the slopes.
    """

    origin: np.ndarray
    last: np.ndarray
    signature: np.ndarray
    score: np.ndarray
    information: np.ndarray

    @classmethod
    def none(cls, size: int, count: int) -> "LevelEffect":
        """Return it before any window, for `size` unknowns of which `count` are the structure's."""
        slopes = TERMS * count
        shapes = [(size, slopes), (slopes,), (slopes, slopes)]
        return cls(np.full(2, np.nan), np.full(TERMS, np.nan), *map(np.zeros, shapes))

    def restarted(self) -> "LevelEffect":
        """Keep the slopes, after a change that has freed the parameters."""
        return self._replace(last=np.full(TERMS, np.nan), signature=0 * self.signature)

    @np.errstate(all="ignore")
    def moved_to(self, expansion: Expansion) -> "LevelEffect":
        """Move on to a window's levels."""
        problem, readings = expansion.window.filter.problem, expansion.window.track.readings
        motion = np.ma.masked_invalid(readings).std(0).mean()
        noise = problem.system.noise(problem.unknowns.values(expansion.point)).mean()
        if not np.isfinite(logs := np.log(np.array([float(motion), noise or 1.0]))).all():
            return self
        origin = np.where(np.isnan(self.origin), logs, self.origin)
        terms = np.r_[logs - origin, np.diff(logs - origin) ** 2 / 2]
        units = np.eye(len(self.signature), len(self.score) // TERMS)
        step = np.kron(SLOPE * np.nan_to_num(terms - self.last), units)
        return self._replace(origin=origin, last=terms, signature=self.signature + step)
