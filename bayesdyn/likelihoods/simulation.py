"""The likelihood of a nonlinear model whose inputs are all measured: a free run plus noise."""

from collections.abc import Iterable, Iterator

import numpy as np

from bayesdyn.dynamics.integration import free_run
from bayesdyn.dynamics.system import System
from bayesdyn.kernels.calls import WIDTH
from bayesdyn.kernels.memory import fits_in_memory
from bayesdyn.kernels.simulation import misfit_gradient
from bayesdyn.likelihoods.record import LOG_ROOT_TWO_PI, Gradient, ModelLikelihood
from bayesdyn.likelihoods.scores import Scored, free_run_score
from bayesdyn.threads import THREADED_STEPS, in_threads, thread_count


class SimulationLikelihood(ModelLikelihood):
    """Independent Gaussian errors about a Runge-Kutta simulation."""

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run all the columns in one vectorised simulation."""
        moved, readings = np.r_[0, *self.system.moving_columns(p, x)], self.track.readings
        runs = np.concatenate([block for _, block in self._runs(p[:, moved], x[:, moved])])
        runs[np.isnan(runs)] = np.inf
        innovations = np.empty((p.shape[1], *readings.shape))
        innovations[:] = readings - runs[..., 0]
        innovations[moved[1:]] = readings - np.moveaxis(runs[..., 1:], -1, 0)
        return innovations, self.levels(p)[:, None] + 0 * readings

    def many_values(self, p: np.ndarray, x: np.ndarray) -> list[float]:
        """Sum the squares of each pack's errors as it runs."""
        readings, counts = self.track.readings, self.track.counts

        def values(own: slice) -> np.ndarray:
            levels = self.levels(p[:, own])
            squares = np.zeros(levels.T.shape)
            for rows, block in self._runs(p[:, own], x[:, own]):
                block -= readings[rows, :, None]
                if counts.min() < len(readings):
                    block[np.isnan(readings[rows])] = 0.0
                squares += np.einsum("kij,kij->ij", block, block)
            terms = squares.T / (2 * levels**2) + counts * (np.log(levels) + LOG_ROOT_TWO_PI)
            return np.fmax(-np.sum(terms, axis=1, where=levels > 0), -np.inf)

        return np.concatenate(in_threads(values, _packs(p, 2 * WIDTH), self.suits_threads)).tolist()

    def value(self, p: np.ndarray, x: np.ndarray) -> float:
        """Return the log-likelihood."""
        return self.many_values(p[:, None], x[:, None])[0]

    def score(
        self, p: np.ndarray, x: np.ndarray, increment: float, heavy: np.ndarray | None = None
    ) -> Scored:
        """Return the score at the first column, from the nearby others."""
        moved, levels = np.r_[0, *self.system.moving_columns(p, x)], self.levels(p)
        if not levels.all():
            return super().score(p, x, increment)
        runs = self._runs(p[:, moved], x[:, moved])
        return free_run_score(self.track, runs, moved, levels, increment, are_changes=False)

    def _runs(self, p: np.ndarray, x: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some rows and their free runs, which are not finite after a divergence."""
        start = 0
        for block in free_run(self.system, self.track, p, x, self.max_step, exact=False):
            yield slice(start, start := start + len(block)), block

    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients, by the discrete adjoint."""
        return self._gradients(p[:, None], x[:, None])[0]

    def many_gradients(self, p: np.ndarray, x: np.ndarray) -> list[Gradient]:
        """Run the columns a pack at a time, since one lane costs nearly as much as a pack."""
        kept = len(self.track) * (2 * len(x) + self.system.taped(WIDTH * len(self.track)).rows)
        if not fits_in_memory(thread_count() * WIDTH * kept):
            return [self.gradient(q, y) for q, y in zip(p.T, x.T, strict=True)]
        pays = WIDTH * len(self.track) * len(x) >= THREADED_STEPS
        found = in_threads(
            lambda own: self._gradients(p[:, own], x[:, own]), _packs(p, WIDTH), pays
        )
        return [gradient for pack in found for gradient in pack]

    def _gradients(self, p: np.ndarray, x: np.ndarray) -> list[Gradient]:
        system, track, count = self.system, self.track, p.shape[1]
        if count > 1:
            lanes = np.minimum(np.arange(WIDTH), count - 1)
            p, x = p[:, lanes], x[:, lanes]
        levels = self.levels(p)
        step, step_pullback, taped = system.taped(p.shape[1] * len(track))
        functions = (step, system.measure, step_pullback, system.measure_pullback)
        squares, by_p, by_x = misfit_gradient(
            tuple(function.handle(p.shape[1]) for function in functions),
            taped,
            track.drive,
            self.max_step,
            track.readings,
            np.array(levels.T**-2, order="C"),
            np.array(x, order="C"),
            np.array(p, order="C"),
        )
        found = []
        for i, noise in enumerate(levels[:count]):
            scaled, counts = squares[:, i] / noise**2, track.counts
            value = -0.5 * scaled.sum() - counts @ (np.log(noise) + LOG_ROOT_TWO_PI)
            by_noise = system.noise_pullback((scaled - counts) / noise)
            found.append((value, by_p[:, i] + by_noise, by_x[:, i]))
        return found

    def observe(
        self, observer: System, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the draws' free runs."""
        return run_moments(free_run(observer, self.track, p, x, self.max_step))


def _packs(p: np.ndarray, width: int) -> list[slice]:
    return [slice(start, start + width) for start in range(0, p.shape[1], width)]


def run_moments(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance over the draws of `free_run`."""
    with np.errstate(all="ignore"):
        means, variances = zip(*((b.mean(-1), b.var(-1)) for b in blocks), strict=True)
    return np.concatenate(means), np.concatenate(variances)
