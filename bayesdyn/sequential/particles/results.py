"""Turn a particle filter's log into a Fit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.track import Track
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.kernels.particles.weights import Log
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.results.bands import over_time
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.particles.cloud import ParticleSet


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
    findings: Sequence[Finding] | Callable[[], Sequence[Finding]],
    log_evidence: float | None,
) -> Fit:
    """Gather a stretch for each record. No `log_evidence` means that the particles were lost."""
    logs, count = [segment.log for segment in segments], particles.unknowns
    posterior: Posterior = (
        Sampled(particles.draws()[None]) if log_evidence is not None else _last(particles, logs[-1])
    )
    histories = [
        (log.means[:, :count], np.linalg.norm(log.roots[:, :count, :count], axis=1)) for log in logs
    ]
    return Fit(
        problem,
        particles.method,
        posterior,
        GaussianPath(tuple(log.means for log in logs), tuple(log.roots for log in logs)),
        [_errors(segment, particles.method.student_t) for segment in segments],
        histories,
        findings,
        None if log_evidence is None else particles.evidence(log_evidence),
        extras=_extras(problem, particles, segments),
        stats={
            "log": ["An unscented filter learnt the scales first."] * bool(len(particles.fixed))
        },
    )


def _last(particles: ParticleSet, log: Log) -> Gaussian:
    count = particles.unknowns
    root = np.zeros((len(particles.problem.unknowns),) * 2)
    root[:count, :count] = log.roots[-1, :count, :count]
    return Gaussian(np.r_[log.means[-1, :count], particles.fixed], root.T @ root)


def _errors(segment: Segment, freedom: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Return innovations whose ratio to their sds is standard normal, under either noise."""
    gaps = 0 * segment.track.readings
    errors, sds = segment.log.innovations + gaps, segment.log.innovation_sds + gaps
    if freedom:
        ratios = np.maximum(np.abs(errors) / sds, 1e-3)
        tails = np.maximum(special.stdtr(freedom, -ratios), 1e-300)
        sds = sds * ratios / -special.ndtri(tails)
    return errors, sds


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
