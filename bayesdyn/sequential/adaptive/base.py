"""What a pass over a declared model and a pass over a simulator have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import Path
from bayesdyn.kernels.adaptive.noise import Belief, NoisePath, Tracking
from bayesdyn.kernels.gaussian.filter import Trace
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.base import Moments
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.adaptive.noise import noise_dataset, opening_levels, overall_levels

WILD_SDS = 30.0  # from the prior's median


@dataclass(frozen=True, eq=False)
class VariationalPass:
    """A filter's `run`, with each record's noise and the `belief` at the end.

    `history` holds the parameters' filtered paths, and `cause` what stopped a run that failed.
    A pass over a simulator suggests the `nominal` for the next one's tangent.
    """

    tracking: Tracking
    run: Pass
    noise: list[NoisePath]
    belief: Belief
    history: Moments
    cause: DivergenceError | None = None
    nominal: np.ndarray | None = None

    @property
    def log_evidence(self) -> float:
        """The sum of each sample's log density, given those before it."""
        return float(self.belief.log_evidence[0])

    @classmethod
    def of(
        cls,
        estimator: "VariationalFilter",
        traces: list[Trace],
        noise: list[NoisePath],
        belief: Belief,
    ) -> "VariationalPass":
        """Gather a whole pass."""
        count = estimator.count
        run = Pass(traces, belief.mean[:count].copy(), belief.root[:count, :count].copy())
        return cls(estimator.tracking, run, noise, belief, run.parameter_paths())

    @classmethod
    def stopped(
        cls,
        estimator: "VariationalFilter",
        traces: list[Trace],
        noise: list[NoisePath],
        belief: Belief,
        row: int,
        cause: DivergenceError | None = None,
    ) -> "VariationalPass":
        """Gather a pass that failed at a row of its last record, keeping the rows before it."""
        # The estimates may have been thrown far off some samples before anything overflowed.
        wild = np.abs(traces[-1].means[:row, : estimator.count]).max(axis=1, initial=0.0) > WILD_SDS
        row = int(np.argmax(wild)) if wild.any() else row
        traces = [*traces[:-1], Trace(*(array[:row] for array in traces[-1]))]
        noise = [*noise[:-1], NoisePath(*(array[:row] for array in noise[-1]))]
        if row:
            belief = belief._replace(mean=traces[-1].means[-1], root=traces[-1].roots[-1])
        sound = np.isfinite(belief.totals).all(0)
        belief = belief._replace(totals=np.where(sound, belief.totals, 0.0))
        vb_pass = cls.of(estimator, traces, noise, belief)
        return replace(
            vb_pass, run=replace(vb_pass.run, failure=(len(traces) - 1, row)), cause=cause
        )


class VariationalFilter(ABC):
    """Runs passes over a problem. `drift` is in prior sd for each root second."""

    def __init__(self, problem: Problem, tracking: Tracking, drift: Mapping[str, float]) -> None:
        self.problem, self.tracking, self.count = problem, tracking, problem.unknowns.structural
        self.drift = np.array(
            [drift.get(n, 0.0) for n in problem.unknowns.names[: self.count]], dtype=float
        )
        self.levels = opening_levels(problem)
        self.inflation = np.zeros(len(self.levels))

    @abstractmethod
    def run(self, earlier: VariationalPass | None, progress: Progress) -> VariationalPass:
        """Filter every record from the prior, linearising about an `earlier` pass if given."""

    @abstractmethod
    def path(self, vb_pass: VariationalPass) -> Path:
        """Return what a pass knows of the response."""

    def standard(self, vb_pass: VariationalPass) -> np.ndarray:
        """Return a pass's estimate of all the standard parameters."""
        return np.r_[vb_pass.run.mean, overall_levels(self.problem, vb_pass.belief).standard]

    def fit(
        self,
        method: Method,
        vb_pass: VariationalPass,
        problem: Problem | None = None,
        noise: VariationalPass | None = None,
    ) -> Fit:
        """Return a pass as a fit with no findings.

        `problem` holds its samples, if not all; `noise` is a pass that saw the error better.
        """
        problem, noise = problem or self.problem, noise or vb_pass
        return Fit(
            problem,
            method,
            joined_posterior(vb_pass.run, overall_levels(problem, noise.belief)),
            self.path(vb_pass),
            noise.run.errors,
            vb_pass.history,
            log_evidence=None if noise.run.failure else noise.log_evidence,
            extras={"noise": noise_dataset(problem, noise.noise, noise.tracking)},
        )


def empty_trace(samples: int, channels: int, size: int, spread: tuple[int, int] | None) -> Trace:
    """Make room for a pass, and for a backward one too, given the shape of a step's `spread`."""
    backward, spread = (samples, spread) if spread else (0, (0, 0))
    numbers = samples * (size**2 + channels**2) + backward * (size**2 + spread[0] * spread[1])
    remedy = "Use bd.stream, a shorter record, or a reduced model."
    require_memory(numbers, "Keeping every sample's covariance", remedy)
    return Trace(
        innovations=np.empty((samples, channels)),
        innovation_sds=np.empty((samples, channels)),
        means=np.empty((samples, size)),
        roots=np.empty((samples, size, size)),
        predicted_means=np.empty((0, size)),
        predicted_roots=np.empty((backward, size, size)),
        corrections=np.empty((backward, size)),
        spreads=np.empty((backward, *spread)),
    )
