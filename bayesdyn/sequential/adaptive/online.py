"""`AdaptiveVB` on a stream."""

from collections.abc import Mapping
from copy import copy

import numpy as np

from bayesdyn.compiler.problem import Problem
from bayesdyn.compiler.track import Track
from bayesdyn.errors import DivergenceError, MethodError
from bayesdyn.kernels.gaussian import Samples
from bayesdyn.kernels.noise_tracking import Belief
from bayesdyn.results.fit import Fit
from bayesdyn.results.method import Method
from bayesdyn.sequential.adaptive.stepped import ModelSweeper
from bayesdyn.sequential.adaptive.sweeps import Sweep


class OnlineVB:
    """One forward pass that keeps only its belief and its latest samples; see `Online`."""

    def __init__(self, method: Method, sweeper: ModelSweeper) -> None:
        self.method, self.sweeper = method, sweeper
        self.belief = sweeper.opening(sweeper.joint.prepare(0, sweeper.p)[1])
        self._latest: Sweep | None = None

    def advance(self, track: Track) -> None:
        """Consume the next samples. If they diverge, the belief stays as it was before them."""
        belief = Belief(*map(np.copy, self.belief))
        trace, noise, done = self.sweeper.advance(self._samples(track), belief)
        if done < len(track):
            raise DivergenceError(
                f"AdaptiveVB diverged at t = {track.time[done]:g} s. Check the readings and inputs "
                "there, and that the priors allow no unstable structure.",
                done,
            )
        self.belief, self._latest = belief, Sweep.of(self.sweeper, [trace], [noise], belief)

    def fit(self, latest: Problem) -> Fit:
        """Return the present estimate, with its paths over the samples of the last `advance`."""
        if self._latest is None:
            raise MethodError("The stream has had no samples yet. Call update first.")
        return self.sweeper.fit(self.method, self._latest, latest)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return a copy of the belief."""
        return {name: array.copy() for name, array in self.belief._asdict().items()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        self.belief = Belief(*(np.array(checkpoint[n], float, order="C") for n in Belief._fields))

    def _samples(self, track: Track) -> Samples:
        joint, problem = copy(self.sweeper.joint), self.sweeper.problem
        joint.problem = problem.changed()
        vars(joint.problem).update(tracks=(track,), max_step=problem.max_step)
        return joint.prepare(0, self.sweeper.p)[0]
