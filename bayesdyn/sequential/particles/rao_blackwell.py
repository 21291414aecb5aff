"""The Rao-Blackwellised particle filter."""

from dataclasses import dataclass

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.particles.discretization import Transitions
from bayesdyn.kernels.particles.rao_blackwell import move_filters
from bayesdyn.kernels.particles.weights import Setup
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.particles.base import ParticleMethod
from bayesdyn.sequential.particles.cloud import ParticleSet, untiled


@dataclass(frozen=True)
class RaoBlackwellPF(ParticleMethod):
    """Particles over the parameters and noise levels, each with a Gaussian filter for the state.

    That filter is the exact Kalman filter if the model is linear given its parameters, and
    otherwise the unscented one. Parameters mutate as in `MutationPF`, each with its mean state.

    Parameters
    ----------
    particles, seed, threshold, student_t, drift, paths, threads
        See `ParticleFilter`.
    """

    def draw_particles(self, problem: ModelProblem, seed: int) -> ParticleSet:
        """Draw filters; from rest under measured inputs, each has no variance and is a point."""
        if problem.system.has_process_noise or any(map(np.any, problem.data.initial_covariances)):
            return FilterParticles(self, problem, seed)
        particles = ParticleSet(self, problem, seed, jitters=True)
        particles.notes = ("From rest under measured inputs this method is MutationPF.",)
        return particles


class FilterParticles(ParticleSet):
    """Particles whose states are the means of their own filters, with covariance `roots`."""

    widest = 32  # each particle carries a covariance, so fewer fit in the cache
    per_unknown = 250  # fewer, since the states are not sampled
    effort = 30
    is_bootstrap = False

    def __init__(self, method: RaoBlackwellPF, problem: ModelProblem, seed: int) -> None:
        self.exact = problem.system.is_linear
        super().__init__(method, problem, seed, jitters=bool(problem.unknowns.priors))
        states = len(self.system.states)
        self.roots = np.zeros((self.cloud.weights.size, states, states))
        self._before = (self.cloud.values.copy(), self.roots.copy())

    def _lay_out(self) -> tuple[int, int, int]:
        # With nothing to sample, every particle would run the very same filter.
        alike = not (self.problem.unknowns.priors or self.method.student_t)
        return (8, 1, 8) if alike else super()._lay_out()

    def footprint(self) -> int:
        """Count a particle's numbers, with its covariance."""
        return super().footprint() + 3 * len(self.system.states) ** 2

    def make_transitions(self, dt: float, following: float) -> Transitions:
        """Return each particle's matrices; remember the step, in case it is taken in stages."""
        self._span = (dt, following)
        if self.system.has_process_noise or self.exact or not dt:
            return self.discretizer.transitions(untiled(self.cloud.p), self.initial, dt, following)
        return self.transitions._replace(roots=np.zeros((1, *self.initial.shape)))

    def move(
        self, setup: Setup, track: Track, row: int, tick: int, again: bool, *tiles: int
    ) -> None:
        """Take some tiles through a sample."""
        if self.tempers:
            (first, last), lanes = tiles, self.cloud.weights.shape[1]
            rows = slice(first * lanes, last * lanes)
            self._before[0][first:last] = self.cloud.values[first:last]
            self._before[1][rows] = self.roots[rows]
        sample = (track.drive[row], track.readings[row], tick, self.workspaces[tiles[0]])
        move_filters(setup, self.cloud, self.sums, self.transitions, *sample, self.roots, *tiles)

    def rewind(self) -> None:
        """Put the filters back where they were before the latest sample."""
        self.cloud.values[:], self.roots[:] = self._before

    def resample(self, tick: int, stage: int = 0) -> np.ndarray:
        """Resample the filters, covariances and all."""
        parents = super().resample(tick, stage)
        self.roots[: self.count] = self.roots[parents]
        if stage:
            self.transitions = self.make_transitions(*self._span)
        return parents

    def arrays(self) -> dict[str, np.ndarray]:
        """Return its arrays, with the covariances."""
        return super().arrays() | {"roots": self.roots}
