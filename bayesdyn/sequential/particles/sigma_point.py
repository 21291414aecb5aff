"""The sigma-point particle filter."""

from dataclasses import dataclass

from bayesdyn.dynamics.track import Track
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
        """Draw particles with a sigma-point proposal."""
        return SigmaPointParticles(self, problem, seed)


class SigmaPointParticles(ParticleSet):
    """Particles with a sigma-point proposal, in every step that has noise to propose."""

    def __init__(self, method: SigmaPointPF, problem: ModelProblem, seed: int) -> None:
        self.effort = 15 if problem.system.has_process_noise else 1
        super().__init__(method, problem, seed, jitters=has_constants(problem))
        if not problem.system.has_process_noise:
            self.notes = ("Without process noise the proposal is the bootstrap filter's.",)

    @property
    def is_bootstrap(self) -> bool:
        """Whether the coming step has no noise."""
        return not len(self.transitions.roots)

    def prepare(self, dt: float, following: float, tick: int) -> None:
        """Discretize. A weight that also corrects for a proposal cannot be taken in stages."""
        super().prepare(dt, following, tick)
        self.tempers = self.jitters and self.is_bootstrap

    def move(
        self, setup: Setup, track: Track, row: int, tick: int, again: bool, *tiles: int
    ) -> None:
        """Take some tiles through a sample."""
        if self.is_bootstrap:
            return super().move(setup, track, row, tick, again, *tiles)
        sample = (track.drive[row], track.readings[row], tick, self.workspaces[tiles[0]])
        return move_guided(setup, self.cloud, self.sums, self.transitions, *sample, *tiles)
