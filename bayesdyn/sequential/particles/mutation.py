"""The particle filter with mutation."""

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from bayesdyn.errors import MethodError
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.sequential.particles.base import ParticleMethod
from bayesdyn.sequential.particles.cloud import ParticleSet


@dataclass(frozen=True)
class MutationPF(ParticleMethod):
    """The bootstrap filter, with resampled particles mutated so that the parameters stay diverse.

    By default parameters and states mutate together, by a kernel that keeps the particles' mean and
    covariance, and a very informative sample is taken in stages.

    Parameters
    ----------
    particles, seed, threshold, student_t, drift, paths, threads
        See `ParticleFilter`.
    bandwidth : float, optional
        The kernel's sd as a share of the particles'. By default it shrinks as their number grows.
    radius : float, optional
        Selects creep mutation instead: a parameter is multiplied by a uniform factor within
        ``1 ± radius / 2``. It is a search, whose intervals mean little, and it has no evidence.
    replace, mutate : float
        With `radius`, the chance that a copy made by resampling is replaced by the predicted mean,
        and that each of its parameters mutates.
    """

    _: KW_ONLY
    bandwidth: float | None = None
    radius: float | None = None
    replace: float = 0.05
    mutate: float = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        for option, low, high in (("bandwidth", 1e-6, 1), ("radius", 0, 2)):
            if getattr(self, option) is not None:
                self.require_between(option, low, high)
        for option in ("replace", "mutate"):
            self.require_between(option, 0, 1)
        if self.radius is None and (self.replace, self.mutate) != (0.05, 0.25):
            raise MethodError("replace and mutate belong to creep mutation. Give a radius too.")
        if self.radius is not None and self.bandwidth is not None:
            raise MethodError("Give MutationPF a bandwidth or a radius, not both.")

    def draw_particles(self, problem: ModelProblem, seed: int) -> ParticleSet:
        """Draw particles that will mutate."""
        if self.radius is None:
            return ParticleSet(self, problem, seed, jitters=True)
        particles = CreepParticles(self, problem, seed, jitters=True)
        particles.tempers = False
        return particles


class CreepParticles(ParticleSet):
    """Particles whose copies, made by resampling, mutate by a small factor."""

    method: MutationPF

    def mutate(
        self, weights: np.ndarray, parents: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Replace and mutate the copies, and weigh each down by how far it has moved."""
        method, old = self.method, self.columns()
        assert method.radius is not None
        new, copies = old[:, parents], np.r_[False, np.diff(parents) == 0]
        earlier = np.where(np.isfinite(self.cloud.gains), self.cloud.earlier, -np.inf)
        predicted = old @ special.softmax(earlier.ravel()[: self.count])
        new[:, copies & (rng.random(self.count) < method.replace)] = predicted[:, None]
        changes = method.radius * (rng.random((self.unknowns, self.count)) - 0.5)
        changes *= copies & (rng.random(changes.shape) < method.mutate)
        priors = self.problem.unknowns.priors.values()
        for prior, row, change in zip(priors, new, changes, strict=False):
            moved = prior.standard(prior.value(row) * (1 + change))
            change[~np.isfinite(moved)] = 0.0  # past a bound of its prior
            row[change != 0] = moved[change != 0]
        self.set_weights(special.log_softmax(-np.log1p(np.linalg.norm(changes, axis=0))))
        return new

    def evidence(self, total: float) -> None:
        """Give none, since these moves do not keep the posterior."""
