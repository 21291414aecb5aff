"""What a method offers so that a stream can feed it one chunk at a time."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from bayesdyn.compiler.problem import Problem
from bayesdyn.compiler.track import Track
from bayesdyn.results.fit import Fit


class Online(Protocol):
    """A running estimator of constant size. A method's ``online(problem)`` makes one.

    The problem holds the stream's opening samples, which set the default priors; none of them has
    been consumed yet. The result must not depend on how the samples are cut into chunks.
    """

    def advance(self, track: Track) -> None:
        """Consume the next samples. Only the stream's very first has a step of length 0."""

    def fit(self, latest: Problem) -> Fit:
        """Return the present estimate, with its paths over the samples of the last `advance`.

        `latest` is the problem with those samples as its record. A fixed-lag method's paths
        trail them by its lag.
        """

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return all that `restore` needs, random state included, as numeric arrays."""

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint of an estimator made from the same method and problem."""
