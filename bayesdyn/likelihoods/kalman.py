"""The exact likelihood of a linear model, with its states integrated out."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesdyn.dynamics.discretization import Discrete, discretize
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.linear.adjoint import Weights, pull_back_gains, pull_back_means
from bayesdyn.kernels.linear.kalman import Matrices, Means, Schedule, plan, smooth, sweep
from bayesdyn.kernels.memory import aligned, require_memory
from bayesdyn.likelihoods.mixture import Mixture
from bayesdyn.likelihoods.record import LOG_ROOT_TWO_PI, ModelLikelihood

BLOCK_ENTRIES = 2**23  # covariance entries held at once, should the gains never converge
BLOCK_SAMPLES = 2**14  # at a time, where no backward pass would have to filter them again
USUAL_ENTRIES = 2000  # most gains converge within this many, and more are slow to allocate


@dataclass(frozen=True, eq=False)
class KalmanPass:
    """The Kalman filter's pass over some samples."""

    track: Track
    schedule: Schedule
    used: int
    predicted: np.ndarray
    filtered: np.ndarray
    standard: np.ndarray

    def precisions(self) -> np.ndarray:
        """Return one over each entry's innovation sds, and 0 for a missing channel."""
        return np.diagonal(self.schedule.whiteners[: self.used], axis1=1, axis2=2)

    @np.errstate(all="ignore")
    def sds(self) -> np.ndarray:
        """Return each sample's innovation sds, and 0 for a missing channel."""
        precisions = self.precisions()
        return np.where(precisions > 0, 1 / precisions, 0.0)[self.schedule.entries]


def kalman_pass(
    model: Matrices, track: Track, mean: np.ndarray, covariance: np.ndarray
) -> KalmanPass:
    """Filter a track from the mean and covariance predicted for its first sample."""
    count, (channels, size) = len(track), model.observation.shape
    room = min(count, USUAL_ENTRIES, max(4, BLOCK_ENTRIES // size**2))
    while True:
        squares = [(room, size, size)] * 2 + [(room, channels, size), (room, channels, channels)]
        *reals, predicted, filtered, standard = aligned(
            *squares, (count, size), (count, size), (count, channels)
        )
        schedule = Schedule(*(np.empty(length, np.int64) for length in (count, room, room)), *reals)
        used = plan(model, track.kinds, track.patterns, track.readings, covariance, schedule)
        if used >= 0:
            means = Means(predicted, filtered, standard)
            predicted[0] = mean
            sweep(model, track.kinds, track.drive, track.readings, schedule, means)
            return KalmanPass(track, schedule, used, *means)
        room = min(count, 8 * room)
        require_memory(3 * room * size**2, "The gradient", "Split the record, or reduce the model.")


class KalmanLikelihood(ModelLikelihood):
    """The Kalman filter on the exact exponential."""

    def innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the filter's innovations and their sds."""
        innovations, sds = np.empty((2, *self.track.readings.shape))
        for rows, _, run in self._blocks(*self._start(p, x), most=BLOCK_SAMPLES):
            with np.errstate(all="ignore"):
                sds[rows] = run.sds()
                innovations[rows] = run.standard * sds[rows]
        if (failed := ~np.isfinite(innovations)).any():
            innovations[failed], sds[failed] = np.inf, 1.0
        if (missing := np.isnan(self.track.readings)).any():
            innovations[missing] = sds[missing] = np.nan
        return innovations, sds

    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients, by the discrete adjoint."""
        system, track = self.system, self.track
        discrete = discretize(system, track, p)
        model = discrete.matrices
        run = kalman_pass(model, track, x, self.initial + discrete.initial)
        precisions = run.precisions()
        logs = np.where(precisions != 0, np.log(precisions.clip(1e-300)) - LOG_ROOT_TWO_PI, 0.0)
        value = np.bincount(run.schedule.entries) @ logs.sum(1) - 0.5 * np.vdot(
            run.standard, run.standard
        )
        (count, channels), size, used = run.standard.shape, len(x), run.used
        squares = [(used, channels, size), (used, channels, channels), (used, size, size)]
        pulled = Weights(*aligned((count, size), (count, channels), *squares))
        pull_back_means(model, track.kinds, run.schedule, run.standard, pulled)
        by_mean, by_reading = pulled.means, pulled.readings
        weights, ones = Matrices(*map(np.zeros_like, model)), model.forcing.shape[2]
        weights.observation[:] = by_reading.T @ run.predicted
        weights.direct[:] = by_reading.T @ track.drive[:, ones:]
        for kind in range(len(track.steps)):
            rows = slice(None) if len(track.steps) == 1 else track.kinds[1:] == kind
            moved = by_mean[1:][rows].T
            weights.transition[kind] = moved @ run.filtered[:-1][rows]
            weights.forcing[kind] = moved @ track.drive[1:, 1 : ones + 1][rows]
        by_initial = pull_back_gains(model, track.kinds, run.schedule, pulled, weights)
        return (
            float(value),
            self._by_parameters(p, discrete, weights, by_initial),
            by_mean[0].copy(),
        )

    def _by_parameters(
        self, p: np.ndarray, discrete: Discrete, weights: Matrices, by_initial: np.ndarray
    ) -> np.ndarray:
        """Turn gradients by the matrices and by the first covariance into one by `p`."""
        system, by_variance = self.system, np.diag(weights.sensor_noise)
        by_p = system.at_rest.pullback(p, discrete.pullback(weights, by_initial))
        return by_p + system.noise_pullback(2 * system.white_noise(p) * by_variance)

    def observe(
        self, observer: System, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the mixture of the draws' smoothers or filters."""
        mixture = Mixture()
        for q, y in zip(p.T, x.T, strict=True):
            mixture.add(*self._observe_one(observer, q.copy(), y.copy(), smooth))
        return mixture.moments()

    def _observe_one(
        self, observer: System, p: np.ndarray, x: np.ndarray, smoothed: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        probes = observer.at_rest(p)
        observation, (model, *first) = probes.observation, self._start(p, x)
        ones, size = model.forcing.shape[2], len(x)
        means, variances = np.empty((2, len(self.track), len(observation)))
        # Only each block's start is kept, and the block is filtered again on the way back.
        starts, run = [], None
        for rows, start, run in self._blocks(model, *first):  # noqa: B007
            starts.append((rows, start))
        pull, information = np.zeros(size), np.zeros((size, size))
        for rows, start in reversed(starts):
            run = run or kalman_pass(model, self.track.rows(rows.start, rows.stop), *start)
            kinds, schedule = run.track.kinds, run.schedule
            if smoothed:
                state = (run.filtered, pull, information, variances[rows])
                smooth(model, kinds, schedule, run.standard, observation, *state)
            else:
                reach = observation @ schedule.filtered[: run.used]
                variances[rows] = (reach * observation).sum(-1)[schedule.entries]
            np.matmul(run.filtered, observation.T, out=means[rows])
            if probes.direct.any():
                means[rows] += run.track.drive[:, ones:] @ probes.direct.T
            run = None
        return means, np.maximum(variances, 0.0, out=variances)

    def _start(self, p: np.ndarray, x: np.ndarray) -> tuple[Matrices, np.ndarray, np.ndarray]:
        discrete = discretize(self.system, self.track, p)
        return discrete.matrices, x, self.initial + discrete.initial

    def _blocks(
        self,
        model: Matrices,
        mean: np.ndarray,
        covariance: np.ndarray,
        *,
        most: int = BLOCK_ENTRIES,
    ) -> Iterator[tuple[slice, tuple, KalmanPass]]:
        track, length = self.track, max(4, min(BLOCK_ENTRIES // len(mean) ** 2, most))
        for start in range(0, len(track), length):
            stop = start + length
            block = track if length >= len(track) else track.rows(start, stop)
            run = kalman_pass(model, block, mean, covariance)
            yield slice(start, stop), (mean, covariance), run
            if stop < len(track):
                kind = track.kinds[stop]
                transition, forcing = model.transition[kind], model.forcing[kind]
                mean = (
                    transition @ run.filtered[-1]
                    + forcing @ track.drive[stop, 1:][: forcing.shape[1]]
                )
                last = run.schedule.filtered[run.schedule.entries[-1]]
                covariance = transition @ last @ transition.T + model.process_noise[kind]
