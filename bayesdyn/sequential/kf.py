"""The Kalman filter and the Rauch-Tung-Striebel smoother."""

from dataclasses import dataclass

import numpy as np

from bayesdyn.compiler.likelihoods.base import log_densities
from bayesdyn.compiler.problem import Problem
from bayesdyn.errors import MethodError
from bayesdyn.progress import Progress
from bayesdyn.results.checks import listed
from bayesdyn.results.fit import Fit
from bayesdyn.results.paths import ConditionalPath, Moments
from bayesdyn.sequential.ekf import EKF
from bayesdyn.sequential.identifiability import load_model_findings
from bayesdyn.sequential.noise_levels import learn_scales, scale_evidence
from bayesdyn.sequential.partial_fits import place, refitted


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

    def check(self, problem: Problem) -> None:
        """Refuse a problem that is not linear and Gaussian."""
        if not problem.system.is_linear:
            raise MethodError(
                "KF needs a linear model, and this one is nonlinear. Use bd.UKF() or bd.EKF()."
            )
        if problem.structural or self.drift:
            names = listed(problem.names[: problem.structural] or list(self.drift or ()))
            raise MethodError(
                f"KF cannot estimate or track {names}, since a parameter times a state is not "
                "linear. Fix the values, or use bd.UKF(), bd.EKF() or bd.Laplace()."
            )

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Learn the scales, and filter."""
        self.check(problem)
        rest = np.zeros(len(problem.system.states))

        def innovations(standard: np.ndarray) -> Moments:
            p = problem.values(standard)
            return [likelihood.innovations(p, rest) for likelihood in problem.marginal_likelihoods]

        scales = learn_scales(problem, innovations, np.zeros(len(problem.scales)), progress, 1e-5)
        errors = innovations(scales.standard)
        for index, (values, sds) in enumerate(errors):
            with np.errstate(all="ignore"):
                failed = np.isinf(values**2).any(axis=1) | np.isinf(sds).any(axis=1)
            if failed.any():
                row = int(np.argmax(failed))
                message = (
                    f"KF diverged at {place(problem, index, row)}. Check the readings and inputs "
                    "there, and the signs of the structure's stiffness and damping."
                )
                raise refitted(self, problem, index, row, message)
        posterior = scales.posterior
        evidence = sum(log_densities(*part).sum() for part in errors) + scale_evidence(scales)
        findings = load_model_findings(problem, posterior.mean, posterior.covariance)
        path = ConditionalPath(self.smooth)
        return Fit(problem, self, posterior, path, errors, None, findings, float(evidence))
