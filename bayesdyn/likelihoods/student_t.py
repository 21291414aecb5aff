"""Student-t sensor noise, in the form that code written for Gaussian innovations can use."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import special

from bayesdyn.dynamics.system import System
from bayesdyn.likelihoods.linear.likelihood import LinearLikelihood
from bayesdyn.likelihoods.record import LOG_ROOT_TWO_PI, ModelLikelihood, log_density
from bayesdyn.likelihoods.simulation import SimulationLikelihood

LARGEST_DOF = 1e7  # a Gaussian to seven figures, past which the log-gamma terms lose them


@np.errstate(all="ignore")
def gaussian_equivalent(
    residuals: np.ndarray, scales: np.ndarray, dofs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return innovations and sds whose Gaussian density is the residuals' Student-t density.

    Their ratio is Wallace's approximation of the normal deviate with the same tail probability, so
    it is standard normal when the model is right.
    """
    dofs = np.minimum(dofs, LARGEST_DOF)
    logs = np.log1p((residuals / scales) ** 2 / dofs)
    deviates = np.sign(residuals) * (8 * dofs + 1) / (8 * dofs + 3) * np.sqrt(dofs * logs)
    log_density = -special.betaln(dofs / 2, 0.5) - np.log(dofs) / 2 - (dofs + 1) / 2 * logs
    sds = scales * np.exp(-(deviates**2) / 2 - LOG_ROOT_TWO_PI - log_density)
    diverged = np.isinf(logs)
    return np.where(diverged, np.inf, deviates * sds), np.where(diverged, 1.0, sds)


@dataclass(frozen=True, eq=False)
class StudentTLikelihood(ModelLikelihood):
    """Independent errors, some of them Student-t, about a response that has no process noise.

    A linear model is stepped exactly, unless it is to be `stepped` by Runge-Kutta.
    """

    stepped: bool = False

    @cached_property
    def gaussian(self) -> ModelLikelihood:
        """The likelihood that takes each scale for the sd of Gaussian noise."""
        exact = self.system.is_linear and not self.stepped
        kind = LinearLikelihood if exact else SimulationLikelihood
        gaussian = kind(self.track, self.system, self.initial, self.max_step)
        return gaussian.first_order() if self.is_first_order else gaussian

    def first_order(self) -> Self:
        """Return a variant that has the Gaussian likelihood's."""
        return replace(self, is_first_order=True)

    def many_innovations(self, p: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each residual's `gaussian_equivalent`."""
        innovations, sds = self.gaussian.many_innovations(p, x)
        dofs = np.array([self.system.dofs(q) for q in p.T])[:, None]
        for i in np.flatnonzero(np.isfinite(dofs[0, 0])):
            pair = gaussian_equivalent(innovations[..., i], sds[..., i], dofs[..., i])
            innovations[..., i], sds[..., i] = pair
        return innovations, sds

    def gradient(self, p: np.ndarray, x: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the log-likelihood and its gradients, by the Gaussian adjoint.

        A residual's Student-t score is the Gaussian score of that residual times a weight.
        """
        residuals, scales = self.gaussian.innovations(p, x)
        heavy = np.isfinite(self.system.dofs(p))
        dofs, squares = np.minimum(self.system.dofs(p), LARGEST_DOF), (residuals / scales) ** 2
        weights = np.where(heavy, (dofs + 1) / (dofs + squares), 1.0)
        track = replace(self.track, readings=self.track.readings - (1 - weights) * residuals)
        _, by_p, by_x = replace(self.gaussian, track=track).gradient(p, x)
        by_scale = np.nansum(weights * (1 - weights) * squares / scales, axis=0)
        steady = special.digamma((dofs + 1) / 2) - special.digamma(dofs / 2) - 1 / dofs
        by_dof = np.nansum(steady - np.log1p(squares / dofs) + weights * squares / dofs, axis=0) / 2
        pairs = zip(gaussian_equivalent(residuals, scales, dofs), (residuals, scales), strict=True)
        innovations, sds = (np.where(heavy, ours, plain) for ours, plain in pairs)
        value = log_density([(innovations, sds)])
        return value, by_p + self.system.noise_pullback(by_scale, by_dof), by_x

    def observe(
        self, observer: System, p: np.ndarray, x: np.ndarray, smooth: bool = True
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the draws' responses, which do not depend on the noise."""
        return self.gaussian.observe(observer, p, x, smooth)
