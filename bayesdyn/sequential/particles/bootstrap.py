"""The bootstrap particle filter."""

from dataclasses import dataclass

from bayesdyn.compiler.problem import Problem
from bayesdyn.sequential.particles.base import ParticleMethod
from bayesdyn.sequential.particles.swarm import Swarm


@dataclass(frozen=True)
class ParticleFilter(ParticleMethod):
    """The bootstrap filter: particles follow the model, and the readings weigh them.

    It never makes a new value of a constant parameter, so an informative record soon leaves it
    only one. `checks` then says so; `MutationPF` and `RaoBlackwellPF` do not have this fault.

    Parameters
    ----------
    particles : int, optional
        By default 500 for each unknown parameter, and at least 1000.
    seed : int, optional
        One seed gives one result, whatever the number of threads.
    threshold : float
        Resample when the effective sample size falls to this share of the particles.
    student_t : float, optional
        Degrees of freedom, such as 4, that make the sensor noise Student-t, for a record with
        outliers. Each sensor's `noise` is then the scale of that distribution.
    drift : mapping, optional
        Parameters that change, as in `UKF`.
    paths : bool
        Whether to keep every sample's particles and weights, in ``extras["paths"]``.
    threads : int, optional
        By default every core, once there are particles enough to repay it.
    """

    def swarm(self, problem: Problem, seed: int) -> Swarm:
        """Draw bare points."""
        return Swarm(self, problem, seed, spreads=False)
