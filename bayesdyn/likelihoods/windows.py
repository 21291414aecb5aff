"""Filter a stretch of samples at several sets of parameters, from a state that was carried over."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from bayesdyn.dynamics.discretization import discretize, discretize_nearby
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.calls import padded
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.linear.kalman import Matrices
from bayesdyn.kernels.simulation import simulate
from bayesdyn.likelihoods.filtering import Filter, Keep, default_rule, make_samples
from bayesdyn.likelihoods.kalman import KalmanPass, kalman_pass
from bayesdyn.likelihoods.linear.settled import can_settle, settled_changes, settled_pass
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import picked


class Run(NamedTuple):
    """The result for each column of parameters. The covariance is the first column's.

    Attributes
    ----------
    errors, sds : ndarray, (columns, samples, sensors)
        The innovations: NaN at a gap, and infinite after a divergence.
    ends : ndarray, (states, columns)
    covariance : ndarray, (states, states)
    """

    errors: np.ndarray
    sds: np.ndarray
    ends: np.ndarray
    covariance: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        """Which readings have a density, (samples, sensors)."""
        return self.sds[0] > 0

    @property
    def normalized(self) -> np.ndarray:
        """The first column's innovations in their sd; 0 at a gap."""
        seen = self.seen
        return np.where(seen, self.errors[0] / np.where(seen, self.sds[0], 1.0), 0.0)

    def at(self, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations and the sds of some readings, (columns, readings)."""
        return picked((self.errors, self.sds), seen)


class WindowFilter:
    """The filter of a problem's likelihood: exact if the model is linear, and else unscented.

    A state is that at the sample before the track, unless the track's first step has no length.
    """

    def __init__(self, problem: ModelProblem) -> None:
        self.problem, self.system = problem, problem.system
        self.is_exact = self.system.is_linear and not problem.heavy_tailed.any()

    def run(self, track: Track, p: np.ndarray, x: np.ndarray, covariance: np.ndarray) -> Run:
        """Filter from each column of `x`, with that column of `p`. All are close to the first."""
        is_certain = not (self.system.has_process_noise or covariance.any())
        if is_certain and not (self.is_exact or self.problem.heavy_tailed.any()):
            return self._simulated(track, p, x)
        if p.shape[1] > 1 and self._can_settle(track) and np.isfinite(p.sum() + x.sum()):
            with suppress(np.linalg.LinAlgError):  # from a reading that is certain
                return self._nearby(track, p, x, covariance)
        runs = [
            self._one(track, q.copy(), y.copy(), covariance) for q, y in zip(p.T, x.T, strict=True)
        ]
        errors, sds, ends, covariances = zip(*(run[:4] for run in runs), strict=True)
        return Run(np.array(errors), np.array(sds), np.column_stack(ends), covariances[0])

    def path(
        self, track: Track, p: np.ndarray, x: np.ndarray, covariance: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the filtered means, (samples, states), and roots, for one set of parameters."""
        return self._one(track, p.copy(), x.copy(), covariance, keep=True)[4:]

    @np.errstate(all="ignore")
    def _one(
        self, track: Track, p: np.ndarray, x: np.ndarray, covariance: np.ndarray, keep: bool = False
    ) -> tuple:
        if not np.isfinite(p.sum() + x.sum()):
            return 0 * track.readings + np.inf, 0 * track.readings + 1, x, covariance
        discrete = discretize(self.system, track, p)
        model, is_first = discrete.matrices, track.drive[0, 0] == 0
        covariance = covariance + discrete.initial * is_first
        if not self.is_exact:
            noises = (model.process_noise, model.sensor_noise)
            samples = make_samples(self.system, track, self.problem.max_step, p, *noises)
            estimator = Filter(self.system, default_rule(len(x), self.problem.enlarged_beta))
            root = root_of(covariance)
            trace = estimator.run(samples, p, x, root, Keep(keep))[0]
            return (
                trace.innovations,
                trace.innovation_sds,
                x,
                root.T @ root,
                trace.means,
                trace.roots,
            )
        sweep = self._swept(model, track, x, covariance)
        errors, sds = _innovations(sweep)
        covariances, entries = sweep.schedule.filtered[: sweep.used], sweep.schedule.entries
        roots = np.array([root_of(own) for own in covariances])[entries] if keep else None
        end = sweep.filtered[-1].copy(), covariances[entries[-1]].copy()
        return errors, sds, *end, sweep.filtered, roots

    def _can_settle(self, track: Track) -> bool:
        return self.is_exact and bool(track.drive[0, 0]) and can_settle(track)

    def _swept(
        self, model: Matrices, track: Track, x: np.ndarray, covariance: np.ndarray
    ) -> KalmanPass:
        if track.drive[0, 0]:
            transition, forcing, noise = (matrices[track.kinds[0]] for matrices in model[:3])
            x = transition @ x + forcing @ track.drive[0, 1:][: forcing.shape[1]]
            covariance = transition @ covariance @ transition.T + noise
        run = settled_pass if self._can_settle(track) else kalman_pass
        return run(model, track, x, (covariance + covariance.T) / 2)

    @np.errstate(all="ignore")
    def _nearby(self, track: Track, p: np.ndarray, x: np.ndarray, covariance: np.ndarray) -> Run:
        """Filter the first column, and take the others to first order."""
        models = discretize_nearby(self.system, track, p)
        first = Matrices(*(own[:1] for own in models[:3]), *(own[0] for own in models[3:]))
        sweep = self._swept(first, track, x[:, 0], covariance)
        changes, factors, ends = settled_changes(models, sweep, x)
        errors, sds = np.empty((2, p.shape[1], *track.readings.shape))
        errors[0], sds[0] = _innovations(sweep)
        np.add(errors[0], changes, out=errors[1:])
        np.multiply(sds[0], factors[:, None], out=sds[1:])
        last = sweep.schedule.filtered[sweep.schedule.entries[-1]].copy()
        return Run(errors, sds, sweep.filtered[-1][:, None] + np.insert(ends, 0, 0.0, 1), last)

    def _simulated(self, track: Track, p: np.ndarray, x: np.ndarray) -> Run:
        system, count = self.system, p.shape[1]
        lanes = np.minimum(np.arange(padded(count)), count - 1)
        q, x = np.array(p[:, lanes], order="C"), np.array(x[:, lanes], order="C")
        outputs = np.empty((len(track), len(system.sensors), len(lanes)))
        handles = (system.step.handle(len(lanes)), system.measure.handle(len(lanes)))
        calm = np.empty((0, len(x), len(lanes)))
        simulate(*handles, track.drive, self.problem.max_step, system.carry, calm, x, q, outputs)
        outputs[np.isnan(outputs)] = np.inf
        errors = track.readings - np.moveaxis(outputs[..., :count], -1, 0)
        levels = np.array([system.noise(own) for own in p.T])
        return Run(
            errors, levels[:, None] + 0 * track.readings, x[:, :count], np.zeros((len(x),) * 2)
        )


def _innovations(sweep: KalmanPass) -> tuple[np.ndarray, np.ndarray]:
    readings = sweep.track.readings
    if not np.isfinite(sweep.filtered[-1] @ sweep.filtered[-1]):
        return 0 * readings + np.inf, 0 * readings + 1
    sds = sweep.sds() + 0 * readings
    return sweep.standard * sds, sds
