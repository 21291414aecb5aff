"""The likelihood of a nonlinear model whose inputs are all measured: a free run plus noise."""

from collections.abc import Iterable

import numpy as np

from bayesdyn.dynamics.integration import free_run
from bayesdyn.dynamics.system import System
from bayesdyn.kernels.simulation import misfit_gradient
from bayesdyn.likelihoods.base import LOG_ROOT_TWO_PI, ModelLikelihood


class SimulationLikelihood(ModelLikelihood):
    """Independent Gaussian errors about a Runge-Kutta simulation."""

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run all the columns in one vectorised simulation."""
        blocks = free_run(self.system, self.track, p, x, self.max_step, exact=False)
        outputs = np.concatenate(list(blocks))
        outputs[np.isnan(outputs)] = np.inf
        readings = self.track.readings
        levels = np.array([self.system.noise(q) for q in p.T])
        return readings - np.moveaxis(outputs, -1, 0), levels[:, None] + 0 * readings

    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients, by the discrete adjoint."""
        system, track, noise = self.system, self.track, self.system.noise(p)
        functions = (system.step, system.measure, system.step_pullback, system.measure_pullback)
        squares, by_p, by_x = misfit_gradient(
            tuple(function.handle(1) for function in functions),
            track.drive,
            self.max_step,
            track.readings,
            noise**-2,
            x.reshape(-1, 1).copy(),
            p.reshape(-1, 1).copy(),
        )
        scaled, counts = squares / noise**2, track.counts
        value = -0.5 * scaled.sum() - counts @ (np.log(noise) + LOG_ROOT_TWO_PI)
        return value, by_p[:, 0] + system.noise_pullback((scaled - counts) / noise), by_x[:, 0]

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
