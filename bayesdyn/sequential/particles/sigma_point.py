"""The sigma-point particle filter."""

from collections import defaultdict
from dataclasses import dataclass

from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.particles.gaussians import Workspace
from bayesdyn.kernels.particles.proposals import move_guided
from bayesdyn.kernels.particles.weights import Setup
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.particles.base import ParticleMethod
from bayesdyn.sequential.particles.cloud import ParticleSet, has_constants


@dataclass(frozen=True)
class SigmaPointPF(ParticleMethod):
    """A particle filter that draws each particle's process noise with the new readings in view.

    An unscented update makes the proposal, and the weight corrects for it in full. It suits
    sensors that are precise beside the unknown loads. Parameters mutate as in `MutationPF`.

    Parameters
    ----------
    particles, seed, threshold, student_t, drift, paths, threads
        See `ParticleFilter`.
    """

    def draw_particles(self, problem: ModelProblem, seed: int) -> ParticleSet:
        """Draw points that will be guided."""
        return GuidedParticles(self, problem, seed)


class GuidedParticles(ParticleSet):
    """Points with a sigma-point proposal. A step that has no noise leaves nothing to guide."""

    def __init__(self, method: SigmaPointPF, problem: ModelProblem, seed: int) -> None:
        self.effort = 15 if problem.system.has_process_noise else 1
        super().__init__(method, problem, seed, spreads=has_constants(problem))
        self._workspaces: dict[int, Workspace] = defaultdict(self.make_workspace)

    @property
    def is_plain(self) -> bool:
        """Whether the coming step has no noise."""
        return not len(self.transitions.roots)

    def prepare(self, dt: float, following: float, tick: int) -> None:
        """Make the forms. A guided weight holds more than the likelihood, so has no stages."""
        super().prepare(dt, following, tick)
        self.tempers = self.spreads and self.is_plain

    def move(
        self, setup: Setup, track: Track, row: int, tick: int, again: bool, *tiles: int
    ) -> None:
        """Take some tiles through a sample."""
        if self.is_plain:
            return super().move(setup, track, row, tick, again, *tiles)
        sample = (track.drive[row], track.readings[row], tick, self._workspaces[tiles[0]])
        return move_guided(setup, self.cloud, self.sums, self.transitions, *sample, *tiles)
