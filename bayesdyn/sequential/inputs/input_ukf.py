"""The unknown-input unscented Kalman filter of Impraimakis and Smyth."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import NoReturn

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.errors import MethodError
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs import free_loads
from bayesdyn.sequential.kalman.filters import UKF
from bayesdyn.sequential.partial_fits import divergence
from bayesdyn.structure.quantities import is_number


@dataclass(frozen=True)
class InputUKF(UKF):
    """A UKF that reads each unknown load off the equation of motion at every sample.

    It assumes nothing about a load's size or spectrum, so it follows a pulse as well as ambient
    noise. Each load needs an accelerometer on its node. Where no sensor sees a steady load,
    integrated accelerations keep the displacements from drifting.

    Parameters
    ----------
    smooth : bool
        Whether each state is estimated from the whole record; by default, only from its past.
    passes : int
        As in `UKF`. The paper's filter is a single pass, which is often many sd off.
    drift, points, alpha, beta, kappa
        As in `UKF`.
    cutoff : float, optional
        The frequency in Hz below which the integrated accelerations are filtered out. By default,
        a quarter of the lowest natural frequency at the priors' medians.
    """

    smooth: bool = False
    passes: int = 4
    _: KW_ONLY
    cutoff: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff is not None and not (is_number(self.cutoff) and self.cutoff > 0):
            raise MethodError(f"cutoff must be a frequency above 0 Hz, not {self.cutoff!r}.")

    def online(self, problem: Problem) -> NoReturn:
        """Refuse to stream."""
        raise MethodError(
            "InputUKF integrates the whole record before it starts, so it cannot stream. "
            "Use bd.UKF(), with the load declared as bd.WhiteNoise()."
        )

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Filter; learn the scales and check the substeps at the result; repeat if they matter."""
        free_loads.require_readable_loads("InputUKF", problem)
        rule = self.joint_filter(problem).filter.rule
        problem = problem.changed(substeps=problem.accurate_substeps())
        count, relearn = problem.structural, free_loads.has_unknown_noise(problem)
        scales = Optimum(np.zeros(len(problem.scales)), 0.0, np.eye(len(problem.scales)), True)
        if relearn:
            scales = free_loads.scales_at(problem, np.zeros(count), progress)
        for retries in (2, 1, 0):
            joint = free_loads.FreeLoadFilter(problem, rule, self.drift, self.cutoff)
            run = self._filter(joint, np.r_[np.zeros(count), scales.standard], progress)
            if run.failure and retries and problem.substeps <= 16:
                problem = problem.changed(substeps=4 * problem.substeps)
                continue
            if run.failure:
                raise divergence(self, problem, joint.declared_part(run), scales)
            scales = free_loads.scales_at(problem, run.mean, progress)
            finer, error = problem.refined(np.r_[run.mean, scales.standard], stepped=True)
            if finer.substeps <= problem.substeps and not (relearn and retries):
                break
            problem = max(problem, finer, key=lambda item: item.substeps)
        paths = run.parameter_paths()
        if self.smooth:
            joint.smooth(run)
            paths = run.parameter_paths() if joint.drift.any() else paths
        posterior = joined_posterior(run, scales)
        findings = partial(_findings, problem, posterior, bool(joint.drift.any()), error)
        errors = joint.declared_part(run).errors
        return Fit(problem, self, posterior, run.path, errors, paths, findings)

    def _filter(
        self,
        joint: free_loads.FreeLoadFilter,
        standard: np.ndarray,
        progress: Progress,
    ) -> Pass:
        anchors = None
        for left in progress.over(range(self.passes)[::-1], "passes"):
            keep = Keep.ALL if self.smooth or left else Keep.FILTERED
            run = joint.run(standard, keep, anchors, progress=progress)
            if run.failure or not left:
                break
            anchors = joint.smooth(run)
        return run


def _findings(problem: Problem, posterior: Gaussian, tracking: bool, error: float) -> list[Finding]:
    return [*integration_findings(error), *free_loads.audit(problem, posterior, tracking)]
