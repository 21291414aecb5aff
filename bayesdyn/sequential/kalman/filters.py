"""The linear, extended and unscented Kalman filters, with their smoothers."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.errors import MethodError, listed, suggest
from bayesdyn.estimation.noise_levels import learn_scales, scale_evidence
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.likelihoods.filtering import JACOBIAN, default_rule
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import log_density
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.kalman.base import GaussianFilter
from bayesdyn.sequential.partial_fits import refitted
from bayesdyn.structure.quantities import is_number

POINTS = ("unscented", "cubature")


@dataclass(frozen=True)
class EKF(GaussianFilter):
    """The extended Kalman filter, on the exact Jacobians of the Runge-Kutta step.

    With several passes it is the iterated extended smoother, a Gauss-Newton MAP search.

    Parameters
    ----------
    smooth, passes, drift, polish
        See `UKF`.
    """

    def rule(self, problem: ModelProblem) -> Rule:
        """Return the Jacobian rule."""
        return JACOBIAN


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
        parameters under an unknown load, so a polished smoother takes at least three.
    drift : mapping, optional
        Parameters that change, each with the sd of its change over one second, as a share of its
        prior's sd. A rate of "auto" is learnt, as the parameter ``"<name>.drift"``.
    polish : {"auto", False}
        "auto" lets the batch optimiser start the filter, restart passes that do not converge and,
        under an unknown load, give the final posterior; ``fit.stats`` says which it did. False
        never calls it, and makes exactly `passes` passes.
    points : {"unscented", "cubature"}
        The sigma-point rule.
    alpha, beta, kappa : float, optional
        The scaled unscented transform's constants. By default kappa is 0, and alpha keeps the
        points within sqrt(3) sd. Beta is 2, unless parameters are unknown and no constant is given:
        it is then 1 / (ω₁ Δt), from 2 to 100, where ω₁ is the lowest natural frequency.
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

    def rule(self, problem: ModelProblem) -> Rule:
        """Return the sigma-point rule."""
        size = max(problem.unknowns.structural + len(problem.system.states), 1)
        if self.points == "cubature":
            return Rule(math.sqrt(size), -1.0)
        if (self.alpha, self.beta, self.kappa) == (None, None, 0):
            return default_rule(size, problem.enlarged_beta if problem.unknowns.structural else 0.0)
        alpha = default_rule(size).reach / math.sqrt(size) if self.alpha is None else self.alpha
        beta = 2.0 if self.beta is None else self.beta
        if size + self.kappa <= 0 or beta * size + alpha**2 * self.kappa < 0:
            raise MethodError(
                f"With {size} states and parameters, kappa={self.kappa:g} and beta={beta:g} "
                "could give a negative covariance. Raise one of them."
            )
        return Rule(alpha * math.sqrt(size + self.kappa), beta - alpha**2)


@dataclass(frozen=True)
class KF(EKF):
    """The exact filter of a linear structure whose parameters are known.

    With an unknown input, this is the augmented Kalman filter. Noise levels and load scales that
    were not stated are learnt from the exact likelihood.

    Parameters
    ----------
    smooth : bool
        Whether each state is estimated from the whole record, or only from its past.
    passes, drift
        As in `UKF`. One pass is already exact, and a drifting parameter needs `EKF` or `UKF`.
    """

    polish: ClassVar[bool] = False  # type: ignore[misc]  # no option here

    def check(self, problem: ModelProblem) -> None:
        """Refuse a problem that is not linear and Gaussian."""
        if not problem.system.is_linear:
            raise MethodError(
                "KF needs a linear model, and this one is nonlinear. Use bd.UKF() or bd.EKF()."
            )
        if problem.unknowns.structural or self.drift:
            names = listed(
                problem.unknowns.names[: problem.unknowns.structural] or list(self.drift or ())
            )
            raise MethodError(
                f"KF cannot estimate or track {names}, since a parameter times a state is not "
                "linear. Fix the values, or use bd.UKF(), bd.EKF() or bd.Laplace()."
            )

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Learn the scales, and filter."""
        self.check(problem)
        if problem.heavy_tailed.any():  # no filter is exact then
            return super().run(problem, progress)
        innovations = problem.marginal_likelihood.innovations
        scales = learn_scales(
            problem, innovations, np.zeros(len(problem.unknowns.scales)), progress, 1e-5
        )
        errors = innovations(scales.standard)
        for index, (values, sds) in enumerate(errors):
            with np.errstate(all="ignore"):
                failed = np.isinf(values**2).any(axis=1) | np.isinf(sds).any(axis=1)
            if failed.any():
                row = int(np.argmax(failed))
                message = (
                    f"KF diverged at {problem.data.place(index, row)}. Check the readings and "
                    "inputs there, and the signs of the structure's stiffness and damping."
                )
                raise refitted(self, problem, index, row, message)
        posterior = scales.posterior
        evidence = log_density(errors) + scale_evidence(scales)
        findings = load_model_findings(problem, posterior.mean, posterior.covariance)
        path = ConditionalPath(self.smooth)
        return Fit(
            problem, self, posterior, path, errors, None, findings, evidence, stats={"substeps": 1}
        )
