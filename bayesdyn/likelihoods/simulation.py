"""The likelihood of a nonlinear model whose inputs are all measured: a free run plus noise."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayesdyn.dynamics.integration import free_run
from bayesdyn.dynamics.system import System
from bayesdyn.kernels.calls import WIDTH
from bayesdyn.kernels.simulation import misfit_gradient
from bayesdyn.likelihoods.base import LOG_ROOT_TWO_PI, Gradient, ModelLikelihood


class SimulationLikelihood(ModelLikelihood):
    """Independent Gaussian errors about a Runge-Kutta simulation."""

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run all the columns in one vectorised simulation."""
        first: Any = slice(None)
        same = first
        if self.system.is_implicit:  # whose lanes are too dear to spend on the noise levels
            moving = np.vstack([p[self.system.moves_readings], x, np.zeros(p.shape[1])])
            _, first, same = np.unique(moving, True, True, axis=1)
            same = same.ravel()
        blocks = free_run(
            self.system, self.track, p[:, first], x[:, first], self.max_step, exact=False
        )
        outputs = np.concatenate(list(blocks))[..., same]
        outputs[np.isnan(outputs)] = np.inf
        readings = self.track.readings
        levels = np.array([self.system.noise(q) for q in p.T])
        return readings - np.moveaxis(outputs, -1, 0), levels[:, None] + 0 * readings

    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients, by the discrete adjoint."""
        return self._gradients(p[:, None], x[:, None])[0]

    def many_gradients(self, p: np.ndarray, x: np.ndarray) -> list[Gradient]:
        """Take implicit steps a pack at a time, since one lane of them costs as much as several."""
        if not self.system.is_implicit:
            return super().many_gradients(p, x)
        packs = [slice(start, start + WIDTH) for start in range(0, p.shape[1], WIDTH)]
        return [found for own in packs for found in self._gradients(p[:, own], x[:, own])]

    def _gradients(self, p: np.ndarray, x: np.ndarray) -> list[Gradient]:
        system, track, count = self.system, self.track, p.shape[1]
        if count > 1:
            lanes = np.minimum(np.arange(WIDTH), count - 1)
            p, x = p[:, lanes], x[:, lanes]
        levels = np.array([system.noise(q) for q in p.T])
        functions = (system.step, system.measure, system.step_pullback, system.measure_pullback)
        squares, by_p, by_x = misfit_gradient(
            tuple(function.handle(p.shape[1]) for function in functions),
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


def run_moments(blocks: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and variance over the draws of `free_run`."""
    with np.errstate(all="ignore"):
        means, variances = zip(*((b.mean(-1), b.var(-1)) for b in blocks), strict=True)
    return np.concatenate(means), np.concatenate(variances)
