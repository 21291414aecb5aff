"""Turn a particle filter's output into a Fit, and report when the particles have degenerated."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import listed
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.kernels.particles.weights import Log
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.results.bands import over_time
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.particles.cloud import ParticleSet, has_constants

FEWEST_EFFECTIVE = 3  # and one more for each unknown parameter: fewer cannot span a covariance
FEWEST_ANCESTORS = 30  # fewer values cannot place the ends of a 95 % interval
OUTLIER_SDS = 8.0  # which Gaussian noise does not reach in a record of any length


class Segment(NamedTuple):
    """Some samples, their log and, if paths are kept, each one's particles over their weights."""

    track: Track
    log: Log
    clouds: np.ndarray

    def head(self, rows: int) -> "Segment":
        """Return the first samples."""
        log = Log(*(array[:rows] for array in self.log))
        return Segment(self.track.rows(0, rows), log, self.clouds[:rows])


def make_fit(
    problem: ModelProblem,
    particles: ParticleSet,
    segments: Sequence[Segment],
    findings: Sequence[Finding],
    log_evidence: float | None,
) -> Fit:
    """Gather a segment for each record. No `log_evidence` means that the particles were lost."""
    logs, count = [segment.log for segment in segments], particles.unknowns
    if log_evidence is None:
        root = np.zeros((len(particles.problem.unknowns),) * 2)
        root[:count, :count] = logs[-1].roots[-1, :count, :count]
        mean = np.r_[logs[-1].means[-1, :count], particles.fixed]
        posterior: Posterior = Gaussian(mean, root.T @ root)
    else:
        posterior = Sampled(particles.draws()[None])
    blocks = [(log.means[:, :count], log.roots[:, :count, :count]) for log in logs]
    histories = [(means, np.linalg.norm(roots, axis=1)) for means, roots in blocks]
    return Fit(
        problem,
        particles.method,
        posterior,
        GaussianPath(tuple(log.means for log in logs), tuple(log.roots for log in logs)),
        [_innovations(segment, particles.method.student_t) for segment in segments],
        histories,
        findings,
        None if log_evidence is None else particles.evidence(log_evidence),
        extras=_extras(problem, particles, segments),
        stats={"log": particles.notes},
    )


def _innovations(segment: Segment, freedom: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return innovations whose ratio to their sds is standard normal, under either noise."""
    gaps = 0 * segment.track.readings
    innovations, sds = segment.log.innovations + gaps, segment.log.innovation_sds + gaps
    if freedom:
        ratios = np.maximum(np.abs(innovations) / sds, 1e-3)  # avoids 0 / 0 below
        tails = np.maximum(special.stdtr(freedom, -ratios), 1e-300)
        sds = sds * ratios / -special.ndtri(tails)
    return innovations, sds


def _extras(
    problem: ModelProblem, particles: ParticleSet, segments: Sequence[Segment]
) -> dict[str, xr.Dataset]:
    times = [segment.track.time for segment in segments]
    columns = [np.column_stack([s.log.ess, s.log.evidence]) for s in segments]
    extras = {"particles": over_time(["ess", "log_density"], times, columns)}
    if particles.method.paths:
        count, clouds = particles.unknowns, [segment.clouds.copy() for segment in segments]
        for cloud in clouds:
            for i, prior in enumerate(list(problem.unknowns.priors.values())[:count]):
                cloud[:, i] = prior.value(cloud[:, i])
        names = [*problem.unknowns.names[:count], *particles.system.states, "particle.weight"]
        arrays = [np.moveaxis(cloud, -1, 0) for cloud in clouds]
        extras["paths"] = over_time(names, times, arrays, ("particle",))
    return extras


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

    def findings(self, particles: ParticleSet) -> Iterator[Finding]:
        """Say what went wrong, and what to use instead."""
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
        yield from _diversity_findings(particles)


def better_methods(particles: ParticleSet) -> str:
    """Name the methods that could cope where this one has not."""
    if has_constants(particles.problem):
        names = ["RaoBlackwellPF", "SMC" if particles.unknowns else "UKF", "Laplace"]
    else:
        names = ["SigmaPointPF", "RaoBlackwellPF", "UKF"]
    others = [f"bd.{name}()" for name in names if name != type(particles.method).__name__]
    return " or ".join(others[:2])


def _diversity_findings(particles: ParticleSet) -> Iterator[Finding]:
    names, drift = particles.problem.unknowns.names, particles.method.drift or {}
    constant = [name for name in names if not drift.get(name)]
    if particles.jitters or not has_constants(particles.problem) or (names and not constant):
        return
    shares = np.bincount(particles.ancestors[: particles.count], particles.weights())
    if (effective := 1 / (shares @ shares)) < FEWEST_ANCESTORS:
        yield Finding(
            "diversity_collapsed",
            f"Only {effective:.2g} effective values of {listed(constant) or 'the initial state'} "
            "are left of those first drawn, because resampling never makes a new one. The "
            "estimates, their intervals and the evidence cannot be trusted. Use bd.MutationPF(), "
            f"{better_methods(particles)}.",
        )
