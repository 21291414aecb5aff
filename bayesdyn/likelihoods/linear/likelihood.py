"""A linear model's likelihood, by the quickest of its equivalent forms that serves."""

import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from bayesdyn.dynamics.discretization import Discrete, discretize, discretize_nearby
from bayesdyn.dynamics.track import CUBIC
from bayesdyn.kernels.linear.kalman import Matrices
from bayesdyn.likelihoods.kalman import KalmanLikelihood
from bayesdyn.likelihoods.linear.segments import Segments
from bayesdyn.likelihoods.linear.steady_filter import SteadyFilter, of_sensors
from bayesdyn.likelihoods.linear.steady_sensitivities import Changes, steady_changes
from bayesdyn.likelihoods.linear.superposition import Superposition
from bayesdyn.likelihoods.memo import Memo
from bayesdyn.likelihoods.record import Gradient
from bayesdyn.likelihoods.scores import Score, Scored, free_run_score
from bayesdyn.threads import THREADED_STEPS, in_threads

# On fewer samples times states, the recursions cost less than the setting up; unless there are so
# many states that the Riccati recursion is the cost.
WORTHWHILE, MANY_STATES = 50_000, 8
FEWEST_SAMPLES = 256
MOST_MISSING = 3000  # readings, whose precision then takes 72 MB
# The information of a long record is summed over one sample in each stride, which is a prime so
# that few periodic loads share it. It keeps this many samples, which give it to a few per cent.
STRIDES, INFORMATIVE = (1, 3, 7, 13), 5000
SLIGHT_SHARE = 0.05  # of a sensitivity, that the first state or the gaps may absorb
Steady = tuple[SteadyFilter, Discrete]


@dataclass(frozen=True, eq=False)
class LinearLikelihood(KalmanLikelihood):
    """The Kalman filter's likelihood, without its recursions wherever they can be spared.

    The steady-state filter serves an even record with few gaps, and complex modes give a free run's
    sensitivities. Each raises LinAlgError where it would lose digits, and the recursions then run.
    """

    def first_order(self) -> Self:
        """Return a variant that takes a free run's later columns to first order."""
        return replace(self, is_first_order=True) if self._is_free_run else self

    @property
    def suits_threads(self) -> bool:
        """Whether a run is long beside the small matrix algebra, which holds the interpreter."""
        return len(self.track) * len(self.initial) >= 3 * THREADED_STEPS

    @cached_property
    def _is_free_run(self) -> bool:
        return not (self.system.has_process_noise or self.initial.any())

    @cached_property
    def _segments(self) -> Segments | None:
        track, count = self.track, len(self.track)
        size, missing = len(self.initial), np.sum(count - track.counts[self._seen])
        pays = count * size >= WORTHWHILE or (size >= MANY_STATES and not self._is_free_run)
        # The gaps cost the cube of their number, and the recursions that of the size each sample.
        most = min(MOST_MISSING, 2 * size * count ** (1 / 3)) * self.system.has_process_noise
        is_even = len(track.steps) == 1 and count >= FEWEST_SAMPLES
        if not (is_even and pays and missing <= most and track.counts.any()):
            return None
        return Segments(
            track, self.system.at_rest.felt, 1 + CUBIC * len(self.system.equations.measured)
        )

    @cached_property
    def _last_steady(self) -> Memo[Steady | None]:
        """The optimiser scores the point whose density it has just found."""
        return Memo(operator.eq)

    def _steady(self, p: np.ndarray, x: np.ndarray) -> Steady | None:
        return self._last_steady.get(p.tobytes() + x.tobytes(), partial(self._filtered, p, x))

    @np.errstate(all="ignore")
    def _filtered(self, p: np.ndarray, x: np.ndarray) -> Steady | None:
        if self._segments is None:
            return None
        discrete = discretize(self.system, self.track, p)
        whole, first = discrete.matrices, self.initial + discrete.initial
        model = of_sensors(Matrices._make([*(own[0] for own in whole[:3]), *whole[3:]]), self._seen)
        with suppress(np.linalg.LinAlgError):
            return SteadyFilter(model, self._segments, x, first, self.system.carry == 0), discrete
        return None

    @property
    def _seen(self) -> np.ndarray:
        return self.track.counts > 0

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter's innovations and their sds. A free run's filter is always steady."""
        if not (self._is_free_run and (found := self._steady(p, x))):
            return super().innovations(p, x)
        innovations, sds = np.full((2, *self.track.readings.shape), np.nan)
        levels = self.system.noise(p)[self._seen]
        innovations[:, self._seen], sds[:, self._seen] = found[0].run.in_order() * levels, levels
        return innovations, sds

    def value(self, p: np.ndarray, x: np.ndarray) -> float:
        """Return the log-likelihood."""
        return found[0].value if (found := self._steady(p, x)) else super().value(p, x)

    @np.errstate(all="ignore")
    def gradient(self, p: np.ndarray, x: np.ndarray) -> Gradient:
        """Return the log-likelihood and its gradients."""
        if not (found := self._steady(p, x)):
            return super().gradient(p, x)
        (run, discrete), seen = found, self._seen
        own, by_initial, by_x = run.gradient()
        weights = Matrices(*(a[None] for a in own[:3]), *map(np.zeros_like, discrete.matrices[3:]))
        weights.observation[seen], weights.direct[seen] = own.observation, own.direct
        weights.sensor_noise[np.ix_(seen, seen)] = own.sensor_noise
        return run.value, self._by_parameters(p, discrete, weights, by_initial), by_x

    @np.errstate(all="ignore")
    def score(
        self, p: np.ndarray, x: np.ndarray, increment: float, heavy: np.ndarray | None = None
    ) -> Scored:
        """Return the score at the first column, from the nearby others."""
        if modes := self._superposition(p, x):
            levels = self.levels(p)
            return free_run_score(self.track, modes.blocks(), modes.columns, levels, increment)
        return super().score(p, x, increment)

    @property
    def has_rough_score(self) -> bool:
        """Whether the steady-state filter may give the information."""
        return not self._is_free_run and self._segments is not None

    @np.errstate(all="ignore")
    def rough_score(
        self, p: np.ndarray, x: np.ndarray, increment: float, heavy: np.ndarray | None = None
    ) -> Scored:
        """Return the exact gradient, and the steady-state filter's information."""
        count, first = len(self.track), (p[:, 0].copy(), x[:, 0].copy())
        stride = max(n for n in STRIDES if n == 1 or n * INFORMATIVE <= count)
        if not (self.has_rough_score and self._steady(*first)):
            return self.score(p, x, increment)
        jobs: list[Callable[[], Any]] = [
            partial(self._steady_changes, p, x, stride),
            partial(self.gradient, *first),
        ]
        found, (_, by_p, _) = in_threads(operator.call, jobs, self.suits_threads)
        if not found:
            return super().score(p, x, increment)
        run, (innovations, log_sds, _) = found
        by_sd = log_sds / increment
        information = count / (count // stride) * (innovations @ innovations.T) / increment**2
        information += 2 * self.track.counts[self._seen] * by_sd @ by_sd.T
        gradient = by_p @ (p[:, 1:] - p[:, :1]) / increment
        score = Score(gradient, information, np.abs(by_sd).max(1))
        return Scored(score, run.squared, int(self.track.counts.sum()))

    def nearby_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the steady-state filter's changes, if the first state and the gaps hardly matter."""
        lost = 1 - np.min(self.track.counts[self._seen] / len(self.track), initial=1.0)
        found = None if lost > SLIGHT_SHARE else self._steady_changes(p, x, 1)
        if not found or found[1].absorbed > SLIGHT_SHARE:
            return super().nearby_innovations(p, x)
        return self._changed_innovations(p, x, found[1])

    def rough_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Add the steady-state filter's changes wherever it has them."""
        if found := self._steady_changes(p, x, 1):
            return self._changed_innovations(p, x, found[1])
        return super().nearby_innovations(p, x)

    @np.errstate(all="ignore")
    def _changed_innovations(
        self, p: np.ndarray, x: np.ndarray, changes: Changes
    ) -> tuple[np.ndarray, np.ndarray]:
        seen = self._seen
        first = self.innovations(p[:, 0].copy(), x[:, 0].copy())
        innovations, sds = (np.repeat(own[None], p.shape[1], axis=0) for own in first)
        for i, (own, log_sds) in enumerate(zip(*changes[:2], strict=True), start=1):
            innovations[i][:, seen] += own.reshape(len(self.track), -1) * sds[0][:, seen]
            sds[i][:, seen] *= 1 + log_sds
        return innovations, sds

    @np.errstate(all="ignore")
    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return `innovations` for each column."""
        if not (self.is_first_order and (modes := self._superposition(p, x))):
            return super().many_innovations(p, x)
        readings = self.track.readings
        innovations = np.empty((p.shape[1], *readings.shape))
        for rows, block in modes.blocks():
            innovations[:, rows] = readings[rows] - block[..., 0]
            innovations[modes.columns[1:], rows] -= np.moveaxis(block[..., 1:], -1, 0)
        return innovations, self.levels(p)[:, None] + 0 * readings

    def _superposition(self, p: np.ndarray, x: np.ndarray) -> Superposition | None:
        if self._is_free_run and p.shape[1] > 1 and self.system.noise(p[:, 0]).all():
            with suppress(np.linalg.LinAlgError):
                return Superposition(self.system, self.track, p, x)
        return None

    @np.errstate(all="ignore")
    def _steady_changes(
        self, p: np.ndarray, x: np.ndarray, stride: int
    ) -> tuple[SteadyFilter, Changes] | None:
        if self._is_free_run or p.shape[1] == 1 or (x != x[:, :1]).any():
            return None
        if found := self._steady(p[:, 0].copy(), x[:, 0].copy()):
            models = of_sensors(discretize_nearby(self.system, self.track, p), self._seen)
            with suppress(np.linalg.LinAlgError):
                return found[0], steady_changes(found[0], models, stride)
        return None
