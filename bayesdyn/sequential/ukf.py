"""The unscented Kalman filter and smoother."""

import math
from dataclasses import KW_ONLY, dataclass

from bayesdyn.compiler.filtering import default_rule
from bayesdyn.compiler.problem import Problem
from bayesdyn.errors import MethodError, suggest
from bayesdyn.kernels.moments import Rule
from bayesdyn.sequential.gaussian_filter import GaussianFilter
from bayesdyn.structure.quantities import is_number

POINTS = ("unscented", "cubature")


@dataclass(frozen=True)
class UKF(GaussianFilter):
    """The unscented Kalman filter, over states, parameters and unknown loads together.

    Noise levels and load scales that were not stated are learnt by repeating the filter.

    Parameters
    ----------
    smooth : bool
        Whether each state is estimated from the whole record, or only from its past.
    passes : int
        Each pass after the first linearises about the last smoothed path. All start from the
        original prior, so no reading counts twice. One pass cannot be trusted with unknown
        parameters under an unknown load, so a smoother then takes at least three.
    drift : mapping, optional
        Parameters that change, each with the sd of its change over one second, as a share of its
        prior's sd.
    points : {"unscented", "cubature"}
        The sigma-point rule.
    alpha, beta, kappa : float, optional
        The scaled unscented transform's constants. By default kappa is 0, and alpha keeps the
        points within sqrt(3) sd. Beta is 2, unless parameters are unknown and no constant is given:
        it is then the number of samples in a radian of the slowest mode, from 2 to 100.
    """

    _: KW_ONLY
    points: str = "unscented"
    alpha: float | None = None
    beta: float | None = None
    kappa: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.points not in POINTS:
            raise MethodError(f"There is no rule {self.points!r}. {suggest(self.points, POINTS)}")
        given = [value for value in (self.alpha, self.beta) if value is not None]
        if not all(map(is_number, (*given, self.kappa))) or (
            self.alpha is not None and self.alpha <= 0
        ):
            raise MethodError("UKF's alpha, beta and kappa must be numbers, and alpha positive.")
        if self.points == "cubature" and (self.alpha or self.kappa or self.beta not in (None, 2)):
            raise MethodError("The cubature rule has no alpha, beta or kappa. Leave them out.")

    def rule(self, problem: Problem) -> Rule:
        """Return the sigma-point rule."""
        size = max(problem.structural + len(problem.system.states), 1)
        if self.points == "cubature":
            return Rule(math.sqrt(size), -1.0)
        if (self.alpha, self.beta, self.kappa) == (None, None, 0):
            return default_rule(size, problem.persistence if problem.structural else 0.0)
        alpha = default_rule(size).reach / math.sqrt(size) if self.alpha is None else self.alpha
        beta = 2.0 if self.beta is None else self.beta
        if size + self.kappa <= 0 or beta * size + alpha**2 * self.kappa < 0:
            raise MethodError(
                f"With {size} states and parameters, kappa={self.kappa:g} and beta={beta:g} "
                "could give a negative covariance. Raise one of them."
            )
        return Rule(alpha * math.sqrt(size + self.kappa), beta - alpha**2)
