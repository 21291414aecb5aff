"""Notice when a cloud of particles no longer stands for the posterior."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import listed
from bayesdyn.kernels.particles.weights import Log
from bayesdyn.sequential.particles.cloud import ParticleSet, has_constants

FEWEST_EFFECTIVE = 3  # and one more for each unknown parameter
FEWEST_FOUNDERS = 30
OUTLIER_SDS = 8.0


class Health(NamedTuple):
    """Counts of trouble so far, each with the time at which it was first met."""

    collapses: float = 0.0
    first_collapse: float = math.inf
    overflows: float = 0.0
    first_overflow: float = math.inf
    outliers: float = 0.0
    first_outlier: float = math.inf

    def after(self, time: np.ndarray, log: Log, particles: ParticleSet) -> "Health":
        """Return the counts with some more samples added."""
        totals = []
        outliers = np.abs(log.innovations) > OUTLIER_SDS * log.innovation_sds
        troubles = (log.ess < FEWEST_EFFECTIVE + particles.unknowns, log.overflows, outliers.sum(1))
        for counts, before, first in zip(troubles, self[::2], self[1::2], strict=True):
            times = time[counts > 0]
            totals += [before + counts.sum(), first if before or not len(times) else times[0]]
        return Health(*totals)

    def findings(self, particles: ParticleSet) -> list[Finding]:
        """Say what went wrong, and what to use instead."""
        return [*self._weight_findings(particles), *_diversity_findings(particles)]

    def _weight_findings(self, particles: ParticleSet) -> Iterator[Finding]:
        if self.collapses:
            yield Finding(
                "weights_collapsed",
                f"Fewer than {FEWEST_EFFECTIVE + particles.unknowns} effective particles were left "
                f"at {self.collapses:.0f} samples, first at t = {self.first_collapse:g} s, so the "
                "estimates and the evidence may be far off, and the intervals too narrow. Use more "
                f"particles, or {better_methods(particles)}.",
            )
        if self.overflows:
            yield Finding(
                "particles_overflowed",
                f"{self.overflows:.0f} particles overflowed and were dropped, the first at "
                f"t = {self.first_overflow:g} s. The priors allow structures that are unstable, or "
                "too stiff for the time step, which the posterior leaves out. Narrow the priors.",
            )
        if self.outliers and not particles.method.student_t:
            yield Finding(
                "outliers",
                f"{self.outliers:.0f} readings lay over {OUTLIER_SDS:g} sd from their prediction, "
                f"the first at t = {self.first_outlier:g} s, and will have dragged the estimates. "
                "If they are faulty, set them to NaN or use student_t=4. If not, the filter has "
                "lost the structure there.",
            )


def better_methods(particles: ParticleSet) -> str:
    """Name the methods that could cope where this one has not."""
    if has_constants(particles.problem):
        names = ["RaoBlackwellPF", "SMC" if particles.unknowns else "UKF", "Laplace"]
    else:
        names = ["SigmaPointPF", "RaoBlackwellPF", "UKF"]
    others = [f"bd.{name}()" for name in names if name != type(particles.method).__name__]
    return " or ".join(others[:2])


def _diversity_findings(particles: ParticleSet) -> Iterator[Finding]:
    problem = particles.problem
    constant = [
        name for name in problem.unknowns.names if not (particles.method.drift or {}).get(name)
    ]
    if (
        particles.spreads
        or not has_constants(problem)
        or (problem.unknowns.priors and not constant)
    ):
        return
    shares = np.bincount(particles.ancestors[: particles.count], particles.weights())
    if (effective := 1 / (shares @ shares)) < FEWEST_FOUNDERS:
        yield Finding(
            "diversity_collapsed",
            f"Only {effective:.2g} effective values of {listed(constant) or 'the initial state'} "
            "are left of those first drawn, because resampling never makes a new one. The "
            "estimates, their intervals and the evidence cannot be trusted. Use bd.MutationPF(), "
            f"{better_methods(particles)}.",
        )
