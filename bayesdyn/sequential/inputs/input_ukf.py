"""The unknown-input unscented Kalman filter of Impraimakis and Smyth."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar, NoReturn

import numpy as np

from bayesdyn.diagnostics.general import integration_findings
from bayesdyn.errors import MethodError
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.retries import for_stepping, with_step_control
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.filtering import Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs import free_loads
from bayesdyn.sequential.kalman.filters import UKF
from bayesdyn.sequential.partial_fits import divergence
from bayesdyn.structure.quantities import is_number

NOISE_ROUNDS = 3  # the noise levels hardly depend on the structure once it is roughly right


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
    polish: ClassVar[bool] = False  # type: ignore[misc]  # no option here
    serves_noise_models = learns_drift = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cutoff is not None and not (is_number(self.cutoff) and self.cutoff > 0):
            raise MethodError(f"cutoff must be a frequency above 0 Hz, not {self.cutoff!r}.")

    @property
    def fits_declared_likelihood(self) -> bool:
        """It does not, since it assumes nothing of the loads."""
        return False

    def online(self, problem: ModelProblem) -> NoReturn:
        """Refuse to stream."""
        raise MethodError(
            "InputUKF integrates the whole record before it starts, so it cannot stream. "
            "Use bd.UKF(), with the load declared as bd.WhiteNoise()."
        )

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Filter; learn the scales and check the substeps at the result; repeat if they matter."""
        free_loads.require_readable_loads("InputUKF", problem)
        rule = self.joint_filter(problem).filter.rule
        problem, log = for_stepping(problem), list[str]()
        count, relearn = problem.unknowns.structural, free_loads.has_unknown_noise(problem)
        scales = Optimum.unfitted(np.zeros(len(problem.unknowns.scales)))
        if relearn:
            scales = free_loads.scales_at(problem, np.zeros(count), progress)
            log.append(f"The filter ran {NOISE_ROUNDS} times, each after learning the noise.")

        def attempt(problem: ModelProblem) -> tuple[tuple[Any, Pass], np.ndarray]:
            nonlocal scales
            joint = free_loads.FreeLoadFilter(problem, rule, self.drift, self.cutoff)
            for _ in range(NOISE_ROUNDS if relearn else 1):
                run = self._filter(joint, np.r_[np.zeros(count), scales.standard], progress)
                if run.failure:
                    raise divergence(self, problem, joint.declared_part(run), scales)
                scales = free_loads.scales_at(problem, run.mean, progress)
            return (joint, run), np.r_[run.mean, scales.standard]

        (joint, run), error = with_step_control(problem, attempt, log)
        problem = joint.declared
        paths = run.parameter_paths()
        if self.smooth:
            joint.smooth(run)
            paths = run.parameter_paths() if joint.drift.any() else paths
        posterior = joined_posterior(run, scales)
        own = integration_findings(error)
        findings = partial(free_loads.load_findings, problem, posterior, any(joint.drift), own)
        errors = joint.declared_part(run).errors
        stats = {"passes": self.passes, "log": log}
        return Fit(problem, self, posterior, run.path, errors, paths, findings, stats=stats)

    def _filter(
        self, joint: free_loads.FreeLoadFilter, standard: np.ndarray, progress: Progress
    ) -> Pass:
        nominal = None
        for left in progress.over(range(self.passes)[::-1], "passes"):
            keep = Keep.ALL if self.smooth or left else Keep.FILTERED
            run = joint.run(standard, keep, nominal, progress=progress)
            if run.failure or not left:
                break
            nominal = joint.smooth(run)
        return run
