"""The one loop under all the particle filters. It can stop and resume at any sample."""

from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise

import numba
import numpy as np
from scipy import special

from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError
from bayesdyn.kernels.memory import require_memory
from bayesdyn.kernels.particles.bootstrap import run_points
from bayesdyn.kernels.particles.weights import Log, settle
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.particles.cloud import Swarm
from bayesdyn.sequential.particles.health import Health
from bayesdyn.sequential.particles.rejuvenation import largest_power
from bayesdyn.sequential.particles.results import Stretch, make_fit

BLOCK_STEPS = 2**22  # particle steps between chances to show progress or be interrupted
THREADED_STEPS = 8000  # particle steps in a sample, below which waking a thread costs more
MOST_STAGES = 40


@dataclass(eq=False)
class ParticleLoop:
    """Log weights, resampling and the evidence, for any `Swarm`; see `Online`."""

    swarm: Swarm
    tick: int = 0
    log_evidence: float = 0.0
    health: Health = field(default_factory=Health)
    latest: Stretch | None = None

    def __post_init__(self) -> None:
        swarm, tiles = self.swarm, len(self.swarm.cloud.values)
        threads = min(swarm.method.threads or numba.config.NUMBA_NUM_THREADS, tiles)
        if swarm.method.threads is None and swarm.count * swarm.effort < THREADED_STEPS:
            threads = 1
        self._shares = list(pairwise(tiles * i // threads for i in range(threads + 1)))

    def advance(self, track: Track, progress: Progress = SILENT) -> None:
        """Consume the next samples. After a DivergenceError, `latest` holds those before it."""
        self.latest = stretch = self._make_room(track)
        with ThreadPoolExecutor(len(self._shares)) as self._pool:
            for start, stop in progress.over(list(self._blocks(track)), "filtering"):
                while start < stop:
                    start = self._filter(stretch, start, stop)
        # One by one, so that the rounding does not depend on the chunks.
        self.log_evidence = float(np.cumsum(np.r_[self.log_evidence, stretch.log.evidence])[-1])
        self.health = self.health.after(track.time, stretch.log, self.swarm)

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the present estimate, with its paths over the samples of the last `advance`."""
        assert self.latest is not None
        findings = self.health.findings(self.swarm)
        return make_fit(latest, self.swarm, [self.latest], findings, self.log_evidence)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return all that `restore` needs."""
        return {name: array.copy() for name, array in self.swarm.arrays().items()} | {
            "counters": np.array([self.swarm.setup.seed, self.tick]),
            "totals": np.array([self.log_evidence, *self.health]),
        }

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        seed, self.tick = map(int, checkpoint["counters"])
        self.log_evidence, *health = map(float, checkpoint["totals"])
        self.health = Health(*health)
        self.swarm.restore(checkpoint, seed)

    def _make_room(self, track: Track) -> Stretch:
        (count, channels), size = track.readings.shape, self.swarm.size
        kept = self.swarm.count if self.swarm.method.paths else 0
        numbers = count * (size + 1) * (size + 3 * kept)
        remedy = "Use paths=False, or fewer particles." if kept else "Use bd.stream."
        require_memory(numbers, "Keeping every sample's result", remedy)
        shapes = [(), (), (), (channels,), (channels,), (size,), (size, size)]
        log = Log(*(np.empty((count, *shape)) for shape in shapes))
        return Stretch(track, log, np.empty((count, size + 1, kept)))

    def _blocks(self, track: Track) -> Iterator[tuple[int, int]]:
        """Cut the samples wherever the forms of the step change."""
        swarm = self.swarm
        cuts = np.arange(len(track)) % max(1, BLOCK_STEPS // (swarm.count * swarm.effort)) == 0
        cuts[1:] |= track.drive[:-1, 0] == 0
        if swarm.system.has_process_noise:
            cuts[1:] |= np.diff(track.kinds) != 0
        return pairwise([*np.flatnonzero(cuts).tolist(), len(track)])

    def _filter(self, stretch: Stretch, start: int, stop: int) -> int:
        """Filter one sample, or natively up to the next resampling. Return the row after."""
        swarm, method, (track, log, clouds) = self.swarm, self.swarm.method, stretch
        swarm.prepare(track.drive[start, 0], track.steps[track.kinds[start], 1], self.tick)
        least, row = method.threshold * swarm.count, start
        if swarm.is_plain and len(self._shares) == 1 and not (method.drift or method.paths):
            parts = (swarm.setup, swarm.cloud, swarm.tally, swarm.forms.roots)
            samples = (track.drive, track.readings, self.tick)
            row, ess = run_points(*parts, *samples, log, least, start, stop)
            self.tick += row - start
        else:
            ess = self._weigh(stretch, row)
        if swarm.tempers and 0 < ess < least / 2:
            ess = self._weigh_in_stages(stretch, row, least)
        if not ess > 0:
            raise self._divergence(track, row)
        if method.paths:
            clouds[row, :-1], clouds[row, -1] = swarm.columns(), swarm.weights()
        if swarm.needs_renewal(ess):
            swarm.renew(self.tick)
        self.tick += 1
        return row + 1

    def _weigh(self, stretch: Stretch, row: int, power: float = 1.0, again: bool = False) -> float:
        swarm = self.swarm
        sample = (swarm.setup._replace(power=power), stretch.track, row, self.tick, again)
        others = [self._pool.submit(swarm.move, *sample, *tiles) for tiles in self._shares[1:]]
        swarm.move(*sample, *self._shares[0])
        for other in others:
            other.result()
        return settle(swarm.cloud, swarm.tally, stretch.log, row)

    def _weigh_in_stages(self, stretch: Stretch, row: int, least: float) -> float:
        """Take a sample that would leave too few particles a little at a time, renewing between."""
        swarm, log, remaining, evidence = self.swarm, stretch.log, 1.0, 0.0
        first = [
            array[row].copy() for array in (log.innovations, log.innovation_sds, log.overflows)
        ]
        for stage in range(1, MOST_STAGES):
            earlier, gains = swarm.cloud.earlier.ravel(), swarm.cloud.gains.ravel()
            power = largest_power(earlier, gains, remaining, least)
            if power == remaining:
                break
            logs = earlier + power * gains
            total, remaining = special.logsumexp(logs), remaining - power
            evidence += total
            swarm.rewind()
            swarm.set_weights(logs - total)
            swarm.renew(self.tick, stage)
            if not self._weigh(stretch, row, remaining, again=True):
                return 0.0
            if log.ess[row] >= least / 2:
                break
        log.evidence[row] += evidence
        log.innovations[row], log.innovation_sds[row], log.overflows[row] = first
        return float(log.ess[row])

    def _divergence(self, track: Track, row: int) -> DivergenceError:
        return DivergenceError(
            f"{type(self.swarm.method).__name__} lost every particle at time step {row} "
            f"(t = {track.time[row]:g} s): each overflowed, or gave the readings a weight of zero. "
            "Check the readings and inputs there, and that the priors allow a stable structure.",
            row,
        )
