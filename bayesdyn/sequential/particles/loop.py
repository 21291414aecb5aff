"""The loop that all the particle filters share. It can stop and resume at any sample."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import special

from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.posterior import Gaussian, leading
from bayesdyn.kernels.memory import require_memory
from bayesdyn.kernels.particles.bootstrap import run_points
from bayesdyn.kernels.particles.weights import Log, settle
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.particles.cloud import ParticleSet
from bayesdyn.sequential.particles.rejuvenation import largest_power
from bayesdyn.sequential.particles.results import Health, Segment, make_fit
from bayesdyn.threads import thread_count

BLOCK_STEPS = 2**22  # particle steps between chances to show progress or be interrupted
THREADED_PARTICLES = 8000  # particle steps in a sample, below which waking a thread costs more
MOST_STAGES = 40  # bounds the cost of one sample, such as an outlier


@dataclass(eq=False)
class ParticleLoop:
    """Log weights, resampling and the evidence, for any `ParticleSet`; see `Online`."""

    particles: ParticleSet
    tick: int = 0
    log_evidence: float = 0.0
    health: Health = field(default_factory=Health)
    latest: Segment | None = None
    tempered: int = 0  # samples taken in stages

    def __post_init__(self) -> None:
        particles, tiles = self.particles, len(self.particles.cloud.values)
        threads = min(particles.method.threads or thread_count(), tiles)
        if (
            particles.method.threads is None
            and particles.count * particles.effort < THREADED_PARTICLES
        ):
            threads = 1
        self._ranges = list(pairwise(tiles * i // threads for i in range(threads + 1)))

    def advance(self, track: Track, progress: Progress = SILENT) -> None:
        """Consume the next samples. After a DivergenceError, `latest` holds those before it."""
        self.latest = segment = self._allocate(track)
        with ThreadPoolExecutor(len(self._ranges)) as self._pool:
            for start, stop in progress.over(list(self._blocks(track)), "filtering"):
                while start < stop:
                    start = self._filter(segment, start, stop)
        # One by one, so that the rounding does not depend on the chunks.
        self.log_evidence = float(np.cumsum(np.r_[self.log_evidence, segment.log.evidence])[-1])
        self.health = self.health.after(track.time, segment.log, self.particles)

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the present estimate, with its paths over the samples of the last `advance`."""
        assert self.latest is not None
        findings = list(self.health.findings(self.particles))
        return make_fit(latest, self.particles, [self.latest], findings, self.log_evidence)

    def parameters(self) -> Gaussian:
        """Return the structure's standard parameters at the end of the last `advance`."""
        assert self.latest is not None
        log = self.latest.log
        return leading(log.means[-1], log.roots[-1], self.particles.problem.unknowns.structural)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return all that `restore` needs."""
        return {name: array.copy() for name, array in self.particles.arrays().items()} | {
            "counters": np.array([self.particles.setup.seed, self.tick]),
            "totals": np.array([self.log_evidence, *self.health]),
        }

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        seed, self.tick = map(int, checkpoint["counters"])
        self.log_evidence, *health = map(float, checkpoint["totals"])
        self.health = Health(*health)
        self.particles.restore(checkpoint, seed)

    def _allocate(self, track: Track) -> Segment:
        (count, channels), size = track.readings.shape, self.particles.size
        kept = self.particles.count if self.particles.method.paths else 0
        numbers = count * (size + 1) * (size + 3 * kept)
        remedy = "Use paths=False, or fewer particles." if kept else "Use bd.stream."
        require_memory(numbers, "Keeping every sample's result", remedy)
        shapes = [(), (), (), (channels,), (channels,), (size,), (size, size)]
        log = Log(*(np.empty((count, *shape)) for shape in shapes))
        return Segment(track, log, np.empty((count, size + 1, kept)))

    def _blocks(self, track: Track) -> Iterator[tuple[int, int]]:
        """Cut the samples wherever the step's matrices change."""
        particles = self.particles
        block = max(1, BLOCK_STEPS // (particles.count * particles.effort))
        cuts = np.arange(len(track)) % block == 0
        cuts[1:] |= track.drive[:-1, 0] == 0
        if particles.system.has_process_noise:
            cuts[1:] |= np.diff(track.kinds) != 0
        return pairwise([*np.flatnonzero(cuts).tolist(), len(track)])

    def _filter(self, segment: Segment, start: int, stop: int) -> int:
        """Filter one sample, or all up to the next resampling; return the next row."""
        particles, method, (track, log, clouds) = self.particles, self.particles.method, segment
        particles.prepare(track.drive[start, 0], track.steps[track.kinds[start], 1], self.tick)
        least, row = method.threshold * particles.count, start
        if particles.is_bootstrap and len(self._ranges) == 1 and not (method.drift or method.paths):
            parts = (particles.setup, particles.cloud, particles.sums, particles.transitions.roots)
            samples = (track.drive, track.readings, self.tick)
            row, ess = run_points(*parts, *samples, log, least, start, stop)
            self.tick += row - start
        else:
            ess = self._weigh(segment, row)
        if particles.tempers and 0 < ess < least / 2:
            self.tempered += 1
            ess = self._weigh_in_stages(segment, row, least)
        if not ess > 0:
            raise DivergenceError(
                f"{type(method).__name__} lost every particle at time step {row} (t = "
                f"{track.time[row]:g} s): each overflowed, or gave the readings a weight of zero. "
                "Check the readings and inputs there, and that the priors allow a stable "
                "structure.",
                row,
            )
        if method.paths:
            clouds[row, :-1], clouds[row, -1] = particles.columns(), particles.weights()
        if particles.needs_resampling(ess):
            particles.resample(self.tick)
        self.tick += 1
        return row + 1

    def _weigh(self, segment: Segment, row: int, power: float = 1.0, again: bool = False) -> float:
        particles = self.particles
        sample = (particles.setup._replace(power=power), segment.track, row, self.tick, again)
        others = [self._pool.submit(particles.move, *sample, *tiles) for tiles in self._ranges[1:]]
        particles.move(*sample, *self._ranges[0])
        for other in others:
            other.result()
        return settle(particles.cloud, particles.sums, segment.log, row)

    def _weigh_in_stages(self, segment: Segment, row: int, least: float) -> float:
        """Temper the likelihood of a sample that would leave too few particles, and resample."""
        particles, log, remaining, evidence = self.particles, segment.log, 1.0, 0.0
        first = [a[row].copy() for a in (log.innovations, log.innovation_sds, log.overflows)]
        for stage in range(1, MOST_STAGES):
            earlier, gains = particles.cloud.earlier.ravel(), particles.cloud.gains.ravel()
            power = largest_power(earlier, gains, remaining, least)
            if power == remaining:
                break
            logs = earlier + power * gains
            total, remaining = special.logsumexp(logs), remaining - power
            evidence += total
            particles.rewind()
            particles.set_weights(logs - total)
            particles.resample(self.tick, stage)
            if not self._weigh(segment, row, remaining, again=True):
                return 0.0
            if log.ess[row] >= least / 2:
                break
        log.evidence[row] += evidence
        log.innovations[row], log.innovation_sds[row], log.overflows[row] = first
        return float(log.ess[row])
