"""The bootstrap particle filter, with the options and the driver that the others share."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np

from bayesdyn.diagnostics.convergence import audit
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.errors import DivergenceError, MethodError, listed
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.partial_fits import carrying, cut_short
from bayesdyn.sequential.particles.cloud import Swarm
from bayesdyn.sequential.particles.health import better_methods
from bayesdyn.sequential.particles.loop import ParticleLoop
from bayesdyn.sequential.particles.results import Stretch, make_fit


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
    def is_audited(self) -> bool:
        """Whether the record's own likelihood is also this filter's, and so can check it."""
        return not self.drift

    @abstractmethod
    def swarm(self, problem: Problem, seed: int) -> Swarm:
        """Draw this method's particles from the priors."""

    def online(self, problem: Problem) -> ParticleLoop:
        """Return the filter before its first sample."""
        levels = problem.system.noise(problem.values(np.zeros(len(problem.priors))))
        if exact := [
            n for n, level in zip(problem.model.sensors, levels, strict=True) if not level
        ]:
            raise MethodError(
                f"With noise=0 on {listed(exact)}, every particle would have a weight of zero. "
                "State a small noise, leave it out to have it estimated, or use bd.UKF()."
            )
        self.drift_rates(problem)
        if problem.system.is_linear or problem.system.loads:
            problem = problem.changed(substeps=problem.accurate_substeps())
        seed = int(np.random.default_rng(self.seed).integers(2**62))
        return ParticleLoop(self.swarm(problem, seed))

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Filter, check the substeps at the result, and filter again if they were too few."""
        retries = 2
        while True:
            loop = self.online(problem)
            swarm, problem, retries = loop.swarm, loop.swarm.problem, retries - 1
            try:
                stretches = _through_records(loop, progress)
            except DivergenceError:
                if retries < 0 or problem.substeps > 16 or swarm.exact:
                    raise
                problem = problem.changed(substeps=4 * problem.substeps)
                continue
            standard = np.r_[stretches[-1].log.means[-1, : swarm.unknowns], swarm.fixed]
            finer, error = problem.refined(standard, stepped=not swarm.exact)
            if finer.substeps <= problem.substeps or retries < -1:
                break
            problem = finer
        findings = [*loop.health.findings(swarm), *integration_findings(error)]
        fit = make_fit(problem, swarm, stretches, findings, loop.log_evidence)
        if not self.is_audited or any(
            finding.code == "diversity_collapsed" for finding in findings
        ):
            return fit
        remedy = f"Use more particles, or {better_methods(swarm)}."
        return replace(fit, findings=partial(self._audit, problem, fit.posterior, remedy, findings))

    def _audit(
        self, problem: Problem, posterior: Posterior, remedy: str, findings: list[Finding]
    ) -> list[Finding]:
        return [*findings, *audit(problem, posterior, remedy, self.student_t)]


def _through_records(loop: ParticleLoop, progress: Progress) -> list[Stretch]:
    problem = loop.swarm.problem
    stretches: list[Stretch] = []
    for track, initial in zip(problem.tracks, problem.initial_covariances, strict=True):
        loop.swarm.open_record(initial)
        try:
            loop.advance(track, progress)
        except DivergenceError as error:
            raise _with_partial(error, loop, stretches) from None
        assert loop.latest is not None
        stretches.append(loop.latest)
    return stretches


def _with_partial(
    error: DivergenceError, loop: ParticleLoop, done: list[Stretch]
) -> DivergenceError:
    problem, index, row = loop.swarm.problem, len(done), error.step
    assert row is not None and loop.latest is not None
    message = f"In record {index}, {error}" if len(problem.records) > 1 else str(error)
    error = DivergenceError(message, row)
    done = [*done, loop.latest.head(row)] if row >= 2 else done
    if not done:
        return error
    return carrying(error, make_fit(cut_short(problem, index, row), loop.swarm, done, (), None))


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
