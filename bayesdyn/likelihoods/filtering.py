"""Set up the Gaussian kernels for a compiled system."""

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import lru_cache, partial

import numpy as np

from bayesdyn.codegen import expressions
from bayesdyn.codegen.derivatives import pullback
from bayesdyn.codegen.native import Native
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.calls import padded
from bayesdyn.kernels.gaussian.filter import Samples, Trace, observe, run_filter, run_smoother
from bayesdyn.kernels.gaussian.moments import Functions, Lanes, Rule
from bayesdyn.kernels.gaussian.update import predictive_dof
from bayesdyn.kernels.memory import aligned, require_memory
from bayesdyn.likelihoods.student_t import gaussian_equivalent
from bayesdyn.progress import SILENT, Progress
from bayesdyn.structure.priors import Prior

JACOBIAN = Rule(0.0, 0.0)
BLOCK_OPERATIONS = 2**28  # between chances to show progress or be interrupted


class Keep(IntEnum):
    """How much of each sample's Gaussian a run keeps."""

    NOTHING = 0
    FILTERED = 1
    ALL = 2


def default_rule(size: int, beta: float = 0.0) -> Rule:
    """Return the scaled unscented rule whose points lie within sqrt(3) sd.

    That matches a Gaussian's fourth moment along each direction, and keeps the points of a large
    model out of the far tails of its priors. Its beta is 2, or `beta` if that is more.
    """
    reach = math.sqrt(min(3, max(size, 1)))
    return Rule(reach, max(2.0, beta) - reach**2 / max(size, 1))


def make_samples(
    system: System,
    track: Track,
    max_step: float,
    p: np.ndarray,
    process_noise: np.ndarray,
    sensor_noise: np.ndarray,
) -> Samples:
    """Gather what the filter reads."""
    dofs = system.dofs(p)
    return Samples(
        track.drive,
        track.readings,
        max_step,
        system.carry,
        track.kinds,
        process_noise,
        sensor_noise,
        dofs,
    )


@lru_cache(maxsize=16)
def prior_map(priors: tuple[Prior, ...]) -> tuple[Native, Native]:
    """Return the map from standard normal lanes to the first rows of ``p``, and its adjoint."""
    standard = expressions.variables("x", len(priors))
    values = [prior.value(z, expressions) for prior, z in zip(priors, standard, strict=True)]
    weights = expressions.variables("weights", len(priors))
    return Native(values), Native(pullback(values, weights, standard))


def in_blocks(run: Callable[[int, int], int], count: int, size: int, progress: Progress) -> int:
    """Call ``run(start, stop)`` through `count` samples; return the rows that it completed."""
    block = max(1, BLOCK_OPERATIONS // (size + 8) ** 3)
    for start in progress.over(range(0, count, block), "filtering"):
        if (done := run(start, stop := min(start + block, count))) < stop:
            return done
    return count


class Filter:
    """A Gaussian over a system's state and, given their `priors`, its first parameters."""

    def __init__(self, system: System, rule: Rule, priors: Sequence[Prior] = ()) -> None:
        self.system, self.rule, self.unknowns = system, rule, len(priors)
        self.size = self.unknowns + len(system.states)
        self._prior, self._prior_pullback = prior_map(tuple(priors))
        needed = 2 * self.size + 1 if rule.reach else max(len(system.states), len(system.sensors))
        self._width = padded(needed)

    def functions(self, stepping: bool = True, pullbacks: bool = False) -> Functions:
        """Compile what a run needs."""
        system, width = self.system, self._width
        handles = Functions(
            system.step.handle(width) if stepping else 0, system.measure.handle(width)
        )
        if self.unknowns:
            handles = handles._replace(prior=self._prior.handle(width))
        if pullbacks or not self.rule.reach:
            handles = handles._replace(
                step_pullback=system.step_pullback.handle(width),
                measure_pullback=system.measure_pullback.handle(width),
                prior_pullback=self._prior_pullback.handle(width) if self.unknowns else 0,
            )
        return handles

    def lanes(self, p: np.ndarray, samples: Samples | None = None) -> Lanes:
        """Make room for the points. The parameters that are not filtered keep their `p`."""
        states, width = len(self.system.states), self._width
        depth = math.ceil(samples.drive[:, 0].max() / samples.max_step) + 1 if samples else 1
        rows = (self.unknowns, len(p), states, len(self.system.sensors), states, len(p))
        shapes = [*((count, width) for count in rows), (depth, states, width)]
        lanes = Lanes(*aligned(*shapes, fill=0.0))
        lanes.p[:] = p[:, None]
        return lanes

    def footprint(self, count: int, keep: Keep) -> int:
        """Count the numbers that a run over `count` samples keeps."""
        return count * self.size * (0, self.size, 2 * (self.size + len(self.system.states)))[keep]

    def run(
        self,
        samples: Samples,
        p: np.ndarray,
        mean: np.ndarray,
        root: np.ndarray,
        keep: Keep,
        nominal: tuple[np.ndarray, np.ndarray] | None = None,
        progress: Progress = SILENT,
    ) -> tuple[Trace, int]:
        """Move `mean` and `root` through the samples; return the trace and the rows completed.

        After a divergence the trace's innovations are infinite and its means NaN.
        """
        count, size, states = len(samples.drive), self.size, len(self.system.states)
        remedy = "Use smooth=False, a shorter record, or a reduced model."
        require_memory(self.footprint(count, keep), "Keeping every sample's covariance", remedy)
        forward, backward = (count if keep >= level else 0 for level in (Keep.FILTERED, Keep.ALL))
        trace = Trace(
            innovations=np.empty(samples.readings.shape),
            innovation_sds=np.empty(samples.readings.shape),
            means=np.empty((forward, size)),
            roots=np.empty((forward, size, size)),
            predicted_means=np.empty((backward, size)),
            predicted_roots=np.empty((backward, size, size)),
            corrections=np.empty((backward, size)),
            spreads=np.empty((backward, states, 2 * size + 1)),
        )
        nominal = nominal or (np.empty((0, size)), np.empty((0, size, size)))
        setup = (self.functions(), self.rule, samples, self.lanes(p, samples))
        (moving_root,) = aligned(root.shape)
        moving_root[:] = root
        done = in_blocks(
            partial(run_filter, *setup, mean, moving_root, *nominal, trace), count, size, progress
        )
        root[:] = moving_root
        for i in np.flatnonzero(np.isfinite(samples.dofs)):
            innovations, sds = trace.innovations[:done, i], trace.innovation_sds[:done, i]
            dofs = predictive_dof.py_func(samples.dofs[i], samples.sensor_noise[i, i], sds**2)
            innovations[:], sds[:] = gaussian_equivalent(innovations, sds, dofs)
        gaps = 0 * samples.readings[done:]
        trace.innovations[done:], trace.innovation_sds[done:] = gaps + np.inf, gaps + 1
        trace.means[done:] = np.nan
        return trace, done

    def smooth(
        self,
        trace: Trace,
        last: tuple[np.ndarray, np.ndarray] | None = None,
        scores: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> None:
        """Smooth a trace in place; see `run_smoother` for `last` and for the kinds and `scores`."""
        last = last or (np.zeros(self.size), np.eye(self.size))
        scores = scores or (np.empty(0, np.int64), np.empty((0, self.size, self.size)))
        if self.size:
            run_smoother(trace, *last, *scores)

    def observe(
        self, track: Track, p: np.ndarray, means: np.ndarray, roots: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of the system's sensors along a Gaussian path."""
        functions = self.functions(stepping=False)
        return observe(functions, self.rule, track.drive, self.lanes(p), means, roots)
