"""What a pass over a declared model and a pass over a simulator have in common."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.paths import Path
from bayesdyn.kernels.adaptive.noise import Belief, NoisePath, Tracking
from bayesdyn.kernels.gaussian.filter import Trace
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.adaptive.noise import initial_levels, noise_dataset, overall_levels

DIVERGED_SDS = 30.0  # from the prior's median: further than any readings plausibly move an estimate
# No variance falls below this share of its initial value, so that exact readings stay ordinary.
FLOOR = 1e-12
# One record's trace and noise, the rows completed, and the simulator's error if that stopped it.
Filtered = tuple[Trace, NoisePath, int, DivergenceError | None]


@dataclass(frozen=True, eq=False)
class VariationalPass:
    """A filter's `run`, with each record's noise and the `belief` at the end.

    `history` holds the parameters' filtered paths, and `cause` what stopped a run that failed.
    A pass over a simulator suggests the `nominal` about which the next one linearises.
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


class VariationalFilter(ABC):
    """Runs passes over a problem. The noise sds start at `levels`, with `inflation` added."""

    def __init__(self, problem: Problem, tracking: Tracking, drift: np.ndarray) -> None:
        self.problem, self.tracking, self.drift = problem, tracking, drift
        self.count = problem.unknowns.structural
        self.levels = initial_levels(problem)
        self.inflation = np.zeros(len(self.levels))

    def run(self, earlier: VariationalPass | None, progress: Progress) -> VariationalPass:
        """Filter every record from the prior, linearising about an `earlier` pass if given."""
        traces, noise, belief = [], [], None
        for index, track in enumerate(self.problem.data.tracks):
            belief, (trace, path, done, cause) = self.filter(index, earlier, belief, progress)
            if done < len(track):
                # The estimates may have been thrown far off some samples before any overflow.
                far = np.abs(trace.means[:done, : self.count]).max(1, initial=0.0) > DIVERGED_SDS
                row = int(np.argmax(np.r_[far, True]))
                traces.append(Trace(*(array[:row] for array in trace)))
                noise.append(NoisePath(*(array[:row] for array in path)))
                if row:
                    belief = belief._replace(mean=trace.means[row - 1], root=trace.roots[row - 1])
                totals = np.where(np.isfinite(belief.totals).all(0), belief.totals, 0.0)
                belief = belief._replace(totals=totals)
                return self.gather(traces, noise, belief, (index, row), cause)
            traces.append(trace)
            noise.append(path)
        assert belief is not None
        return self.gather(traces, noise, belief)

    def gather(
        self,
        traces: list[Trace],
        noise: list[NoisePath],
        belief: Belief,
        failure: tuple[int, int] | None = None,
        cause: DivergenceError | None = None,
    ) -> VariationalPass:
        """Return the records' results as a pass."""
        count = self.count
        run = Pass(traces, belief.mean[:count].copy(), belief.root[:count, :count].copy(), failure)
        return VariationalPass(self.tracking, run, noise, belief, run.parameter_paths(), cause)

    def initial_belief(self, state_root: np.ndarray, before: Belief | None = None) -> Belief:
        """Start a record. The parameters and totals carry on from `before`; the noise does not."""
        count, channels = self.count, len(self.levels)
        size = count + len(state_root) + channels
        mean, root = np.zeros(size), np.zeros((size, size))
        root[:count, :count], root[count:-channels, count:-channels] = np.eye(count), state_root
        totals, evidence = np.zeros((2, channels)), np.zeros(1)
        if before is not None:
            mean[:count], root[:count, :count] = before.mean[:count], before.root[:count, :count]
            totals, evidence = before.totals.copy(), before.log_evidence.copy()
        # As light as it can be, while the first few samples cannot yet fill a covariance.
        weight = float(channels)
        return Belief(
            mean=mean,
            root=root,
            scale=weight * np.diag(self.levels**2 + self.inflation**2),
            weight=np.array([weight]),
            counts=np.full(channels, weight),
            confidence=np.full(channels, 1.0 if self.tracking.adaptive else np.inf),
            floor=FLOOR * self.levels**2 + self.inflation**2,
            totals=totals,
            log_evidence=evidence,
        )

    @abstractmethod
    def filter(
        self, index: int, earlier: VariationalPass | None, before: Belief | None, progress: Progress
    ) -> tuple[Belief, Filtered]:
        """Filter one record, given the belief at the end of the record `before`."""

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

        `problem` holds its samples, if not all; `noise` is the pass that gives the noise.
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


def allocate(
    samples: int, channels: int, size: int, spread: tuple[int, int] | None
) -> tuple[Trace, NoisePath]:
    """Allocate a record's results; a smoother's too, given the shape of a step's `spread`."""
    backward, spread = (samples, spread) if spread else (0, (0, 0))
    numbers = samples * (size**2 + channels**2) + backward * (size**2 + spread[0] * spread[1])
    remedy = "Use bd.stream, a shorter record, or a reduced model."
    require_memory(numbers, "Keeping every sample's covariance", remedy)
    shapes = [(channels,), (channels,), (channels, channels), (channels,)]
    trace = Trace(
        innovations=np.empty((samples, channels)),
        innovation_sds=np.empty((samples, channels)),
        means=np.empty((samples, size)),
        roots=np.empty((samples, size, size)),
        predicted_means=np.empty((0, size)),
        predicted_roots=np.empty((backward, size, size)),
        corrections=np.empty((backward, size)),
        spreads=np.empty((backward, *spread)),
    )
    return trace, NoisePath(*(np.empty((samples, *shape)) for shape in shapes))
