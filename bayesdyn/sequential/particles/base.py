"""The bootstrap particle filter, with the options and the driver that the others share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np

from bayesdyn.diagnostics.convergence import likelihood_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.method import Method, require_noise
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.estimation.retries import for_stepping, with_step_control
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.partial_fits import carrying
from bayesdyn.sequential.particles.cloud import ParticleSet
from bayesdyn.sequential.particles.loop import ParticleLoop
from bayesdyn.sequential.particles.replicas import ReplicatedLoop, ReplicatedPath, Replication
from bayesdyn.sequential.particles.results import Segment, better_methods, make_fit


@dataclass(frozen=True)
class ParticleMethod(Method):
    """A particle filter; `ParticleFilter` describes the options."""

    particles: int | None = None
    seed: int | None = None
    _: KW_ONLY
    threshold: float = 0.5
    student_t: float | None = None
    drift: Mapping[str, float] | None = None
    paths: bool = False
    threads: int | None = None

    def __post_init__(self) -> None:
        for option, least in (("particles", 2), ("seed", 0), ("threads", 1)):
            if getattr(self, option) is not None:
                self.require_count(option, least)
        self.require_between("threshold", 0, 1)
        if self.student_t is not None:
            self.require_between("student_t", 1, 1e6)
        self.freeze_drift()

    @property
    def has_batch_likelihood(self) -> bool:
        """Whether the batch likelihood is also this filter's, and so can check its result."""
        return not self.drift

    @property
    def fits_declared_likelihood(self) -> bool:
        """Whether it does so, and with Gaussian noise."""
        return self.has_batch_likelihood and self.student_t is None

    @abstractmethod
    def draw_particles(self, problem: ModelProblem, seed: int) -> ParticleSet:
        """Draw this method's particles from the priors."""

    def loop(self, problem: ModelProblem, is_replica: bool = False) -> ParticleLoop:
        """Return the filter before its first sample, or one with other random numbers."""
        require_noise(problem, "every particle would have a weight of zero")
        self.drift_rates(problem)
        seed = int(np.random.default_rng(self.seed).integers(2**62, size=2)[int(is_replica)])
        method = replace(self, paths=False) if is_replica else self
        return ParticleLoop(method.draw_particles(for_stepping(problem), seed))

    def online(self, problem: ModelProblem) -> ReplicatedLoop:
        """Return the running estimator."""
        return ReplicatedLoop(self.loop(problem), self.loop(problem, is_replica=True))

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Filter, and repeat with more substeps if they were too few."""
        loop, log = self.loop(problem), list[str]()

        def attempt(problem: ModelProblem) -> tuple[list[Segment], np.ndarray]:
            nonlocal loop
            loop = loop if problem is loop.particles.problem else self.loop(problem)
            segments, particles = _through_records(loop, progress), loop.particles
            estimate = segments[-1].log.means[-1, : particles.unknowns]
            return segments, np.r_[estimate, particles.fixed]

        stepped = not loop.particles.exact
        segments, error = with_step_control(loop.particles.problem, attempt, log, stepped)
        if loop.tempered:
            log.append(f"The filter retook {loop.tempered} of the samples in stages.")
        particles, problem = loop.particles, loop.particles.problem
        findings = [*loop.health.findings(particles), *integration_findings(error)]
        fit = make_fit(problem, particles, segments, findings, loop.log_evidence)
        fit.stats["log"] += log
        replication = Replication(
            partial(self.loop, problem, True), problem, [s.log for s in segments]
        )
        fit.path = ReplicatedPath(replication)
        fit.findings = partial(self._findings, fit.posterior, replication, particles, findings)
        return fit

    def _findings(
        self,
        posterior: Posterior,
        replication: Replication,
        particles: ParticleSet,
        own: list[Finding],
    ) -> list[Finding]:
        problem = particles.problem
        if any(finding.code == "diversity_collapsed" for finding in own):
            return own
        found = [*own, *replication.result[0].findings(particles)]
        if self.has_batch_likelihood:
            remedy = f"Use more particles, or {better_methods(particles)}."
            found += likelihood_findings(problem, posterior, remedy, True, self.student_t)
            if problem.unknowns:
                found += load_model_findings(problem, posterior.mean, posterior.covariance)
        return found


def _through_records(loop: ParticleLoop, progress: Progress) -> list[Segment]:
    problem, segments = loop.particles.problem, list[Segment]()
    for index, track in enumerate(problem.data.tracks):
        loop.particles.start_record(problem.data.initial_covariances[index])
        try:
            loop.advance(track, progress)
        except DivergenceError as lost:
            assert lost.step is not None and loop.latest is not None
            where = f"In record {index}, " if len(problem.data.records) > 1 else ""
            error = DivergenceError(f"{where}{lost}", lost.step)
            if lost.step >= 2:
                segments.append(loop.latest.head(lost.step))
            if not segments:
                raise error from None
            before = problem.changed(data=problem.data.until(index, lost.step))
            raise carrying(error, make_fit(before, loop.particles, segments, (), None)) from None
        assert loop.latest is not None
        segments.append(loop.latest)
    return segments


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
        By default one for each core, up to 8, once there are particles enough to repay it.
    """

    def draw_particles(self, problem: ModelProblem, seed: int) -> ParticleSet:
        """Draw particles that are never jittered."""
        return ParticleSet(self, problem, seed, jitters=False)
