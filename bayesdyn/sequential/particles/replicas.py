"""A particle filter's Monte Carlo error, judged from a second filter with other random numbers.

The two means differ by twice the Monte Carlo variance. That is also what a band lacks: its mean is
off by that variance once, and the particles' own spread falls short by as much again.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.particles.weights import Log
from bayesdyn.likelihoods.drift import slowest_period
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.particles.cloud import ParticleSet
from bayesdyn.sequential.particles.loop import ParticleLoop

PERIODS = 5  # the memory of the running mean, over which an error rings
FARTHEST = 5.0  # sd, at which a gap is clipped, so that a moment's collapse does not linger
NOTICED, WANTED = 0.35, 0.15  # the Monte Carlo error, in posterior sd, to report and to aim at
REPLICA = "replica."  # before the names of its arrays in a checkpoint


class Gaps(NamedTuple):
    """Sums of the gaps' outer products, in sd: a `recent` one with its `weight`, and a total."""

    recent: np.ndarray
    weight: np.ndarray
    total: np.ndarray
    count: np.ndarray

    @classmethod
    def none(cls, size: int) -> "Gaps":
        """Return the sums before any sample."""
        return cls(np.zeros((size, size)), np.array(0.0), np.zeros(size), np.array(0))

    @np.errstate(all="ignore")
    def after(
        self, ours: Log, other: np.ndarray, problem: ModelProblem
    ) -> tuple["Gaps", np.ndarray]:
        """Add the samples of a log, given the other's means; return its roots with the error."""
        from scipy import signal

        sds = np.linalg.norm(ours.roots, axis=1)
        gaps = np.where(sds > 0, np.nan_to_num((ours.means - other) / sds, nan=FARTHEST), 0.0)
        gaps = gaps.clip(-FARTHEST, FARTHEST)
        keep = np.exp(-problem.data.dt / (PERIODS * slowest_period(problem)))
        sums, weights = (
            signal.lfilter([1.0], [1.0, -keep], added, axis=0, zi=keep * before[None])[0]
            for added, before in (
                (gaps[:, :, None] * gaps[:, None], self.recent),
                (np.ones(len(gaps)), self.weight),
            )
        )
        covariances = ours.roots.mT @ ours.roots
        covariances += sums / weights[:, None, None] * sds[:, :, None] * sds[:, None]
        after = Gaps(
            sums[-1].copy(),
            weights[-1],
            self.total + np.sum(gaps**2, axis=0),
            self.count + len(gaps),
        )
        return after, np.array([root_of(covariance) for covariance in covariances])

    def findings(self, particles: ParticleSet) -> Iterator[Finding]:
        """Say when the states need more particles."""
        errors = np.sqrt(self.total[particles.unknowns :] / max(int(self.count), 1) / 2)
        if errors.size and (worst := errors.max()) > NOTICED:
            more = float(f"{particles.count * (worst / WANTED) ** 2:.1g}")
            state = particles.system.states[errors.argmax()]
            yield Finding(
                "monte_carlo_error",
                f"With other random numbers, the mean of {state!r} moves by {worst:.2g} of its sd. "
                "The bands include that error, and are the wider for it. Use about "
                f"particles={more:.0f}, or bd.UKF() if the model is nearly linear.",
            )


def replica_means(replica: ParticleLoop, track: Track) -> np.ndarray:
    """Return the second filter's means over some samples; NaN from where it lost its particles."""
    if not np.isfinite(replica.log_evidence):
        return np.full((len(track), replica.particles.size), np.nan)
    try:
        replica.advance(track)
    except DivergenceError as lost:
        assert replica.latest is not None
        replica.latest.log.means[lost.step :], replica.log_evidence = np.nan, -np.inf
    assert replica.latest is not None
    return replica.latest.log.means


@dataclass(frozen=True, eq=False)
class Replication:
    """The second filter's run through whole records, which waits until it is needed."""

    make_replica: Callable[[], ParticleLoop]
    problem: ModelProblem
    logs: Sequence[Log]

    @cached_property
    def result(self) -> tuple[Gaps, tuple[np.ndarray, ...]]:
        """The gaps, and each record's roots."""
        replica, data, roots = self.make_replica(), self.problem.data, []
        gaps = Gaps.none(replica.particles.size)
        for track, initial, log in zip(
            data.tracks, data.initial_covariances, self.logs, strict=True
        ):
            replica.particles.start_record(initial)
            gaps, own = gaps.after(log, replica_means(replica, track), self.problem)
            roots.append(own)
        return gaps, tuple(roots)


class ReplicatedPath(GaussianPath):
    """A filter's path, whose roots take in the Monte Carlo error when they are first read."""

    _replication: Replication

    def __init__(self, replication: Replication) -> None:
        vars(self).update(
            means=tuple(log.means for log in replication.logs), _replication=replication
        )

    @property
    def roots(self) -> tuple[np.ndarray, ...]:  # type: ignore[override]
        """Each record's roots."""
        return self._replication.result[1]

    def __reduce__(self) -> tuple:
        return GaussianPath, (self.means, self.roots)


class ReplicatedLoop:
    """The `Online` form of a particle filter, with its second filter beside it."""

    def __init__(self, loop: ParticleLoop, replica: ParticleLoop) -> None:
        self._loop, self._replica = loop, replica
        self._gaps = Gaps.none(loop.particles.size)
        self._roots = np.empty(0)

    def advance(self, track: Track) -> None:
        """Consume the next samples."""
        self._loop.advance(track)
        assert self._loop.latest is not None
        other = replica_means(self._replica, track)
        self._gaps, self._roots = self._gaps.after(
            self._loop.latest.log, other, self._loop.particles.problem
        )

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the present estimate, with its paths over the samples of the last `advance`."""
        fit: Any = self._loop.fit(latest)
        findings = [*fit.findings, *self._gaps.findings(self._loop.particles)]
        return replace(fit, path=GaussianPath(fit.path.means, (self._roots,)), findings=findings)

    def parameters(self) -> Gaussian:
        """Return the structure's standard parameters at the end of the last `advance`."""
        return self._loop.parameters()

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return all that `restore` needs."""
        second = self._replica.checkpoint() | self._gaps._asdict()
        return self._loop.checkpoint() | {REPLICA + name: np.array(a) for name, a in second.items()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint. Where it has no second filter, one branches off the first."""
        self._loop.restore(checkpoint)
        second = {
            n.removeprefix(REPLICA): a for n, a in checkpoint.items() if n.startswith(REPLICA)
        }
        if not second:
            counters = checkpoint["counters"] + np.array([1, 0])
            second = {
                **checkpoint,
                "counters": counters,
                **Gaps.none(self._loop.particles.size)._asdict(),
            }
        self._replica.restore(second)
        self._gaps = Gaps(*(second[name] for name in Gaps._fields))
