"""The extended Kalman filter and smoother."""

from dataclasses import dataclass

from bayesdyn.compiler.filtering import JACOBIAN
from bayesdyn.compiler.problem import Problem
from bayesdyn.kernels.moments import Rule
from bayesdyn.sequential.gaussian_filter import GaussianFilter


@dataclass(frozen=True)
class EKF(GaussianFilter):
    """The extended Kalman filter, on the exact Jacobians of the Runge-Kutta step.

    With several passes it is the iterated extended smoother, a Gauss-Newton search for the mode.

    Parameters
    ----------
    smooth, passes, drift
        See `UKF`.
    """

    def rule(self, problem: Problem) -> Rule:
        """Return the Jacobian rule."""
        return JACOBIAN
