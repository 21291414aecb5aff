"""The driver that the extended and the unscented filter share."""

import contextlib
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from bayesdyn.compiler.filtering import JACOBIAN, Keep
from bayesdyn.compiler.memory import fits_in_memory
from bayesdyn.compiler.posing import MOVING_ODDS, without_guessed_rest
from bayesdyn.compiler.problem import Problem
from bayesdyn.compiler.runs import stable_substeps
from bayesdyn.errors import DivergenceError, MethodError, suggest
from bayesdyn.kernels.moments import Rule
from bayesdyn.progress import Progress
from bayesdyn.results.checks import Finding, integration_findings, is_white, listed, standard_errors
from bayesdyn.results.fit import Fit
from bayesdyn.results.method import Method
from bayesdyn.results.paths import GaussianPath
from bayesdyn.results.posterior import Gaussian
from bayesdyn.sequential.climbing import climb, climb_by_windows, path_at
from bayesdyn.sequential.identifiability import load_model_findings
from bayesdyn.sequential.joint import JointFilter, Pass
from bayesdyn.sequential.noise_levels import learn_scales
from bayesdyn.sequential.scoring import Optimum
from bayesdyn.structure.quantities import Frozen, is_number

# Another pass may move a parameter this many sd, or widen it this many times, without a finding.
MOVED_SDS = 1.5
WIDENED = 1.6
RESTART_SDS = 1.0


@dataclass(frozen=True)
class GaussianFilter(Method):
    """The options and the passes of a filter over states and parameters together."""

    smooth: bool = True
    passes: int = 1
    drift: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        self.require_count("passes")
        if self.drift is not None:
            rates = self.drift.values() if isinstance(self.drift, Mapping) else [None]
            if not all(is_number(rate) and rate >= 0 for rate in rates):  # type: ignore[operator]
                raise MethodError(
                    f"drift takes {{name: rate}} with rates of 0 or more, not {self.drift!r}."
                )
            object.__setattr__(self, "drift", Frozen(self.drift))

    @abstractmethod
    def rule(self, size: int) -> Rule:
        """Return how a Gaussian of this size is carried through the model."""

    def joint_filter(self, problem: Problem) -> JointFilter:
        """Set up this method's filter on a problem."""
        known = problem.names[: problem.structural]
        for name in set(self.drift or {}) - set(known):
            raise MethodError(
                f"drift names {name!r}, which is not a parameter of the structure with a prior. "
                f"{suggest(name, known)}"
            )
        return JointFilter(problem, self.rule(len(known) + len(problem.system.states)), self.drift)

    def settle(
        self, problem: Problem, progress: Progress
    ) -> tuple[JointFilter, Pass, Optimum, float]:
        """Filter, check the substeps at the result, and filter again if they were too few.

        Returns the filter, its last pass, the learnt scales and the integration error left.
        """
        if problem.system.is_linear or problem.system.loads:
            problem = problem.changed(substeps=accurate_substeps(problem))
        for last in (False, False, False, True):
            joint = self.joint_filter(problem)
            run, scales = self._passes(joint, progress)
            if run.failure and (last or problem.substeps > 8):
                raise divergence(self, problem, run, scales)
            if run.failure:
                problem = problem.changed(substeps=4 * problem.substeps)
                continue
            finer, error = problem.refined(np.r_[run.mean, scales.standard], stepped=True)
            if finer.substeps <= problem.substeps:
                break
            problem, error = finer, np.inf
        return joint, run, scales, error

    def run(self, problem: Problem, progress: Progress) -> Fit:
        """Filter, and smooth if asked."""
        joint, run, scales, error = self.settle(problem, progress)
        if any(problem.guessed_rest) and not _is_white(run):
            freed = without_guessed_rest(
                joint.problem, problem.values(np.r_[run.mean, scales.standard])
            )
            with contextlib.suppress(DivergenceError):
                other = self.settle(freed, progress)
                if other[1].log_likelihood > run.log_likelihood + MOVING_ODDS:
                    joint, run, scales, error = other
        problem, standard = joint.problem, np.r_[run.mean, scales.standard]
        paths = run.parameter_paths()
        if self.smooth:
            joint.smooth(run)
            paths = run.parameter_paths() if joint.drift.any() else paths
        anchors = run.path if self.smooth or self.passes > 1 else None
        summary = Pass([], run.mean, run.root)
        findings = partial(_audit, joint, summary, standard, anchors, integration_findings(error))
        posterior, evidence = (
            joined_posterior(run, scales),
            run.log_likelihood + scale_evidence(scales),
        )
        if self.passes > 1 and joint.count and problem.loads and not joint.drift.any():
            # Relinearising finds the joint mode of parameters and states. Under an unknown load
            # that is biased, most of all in damping, so the states are finally integrated out.
            mode = climb(problem, standard, 0.01)
            posterior, evidence = mode.posterior, mode.log_evidence
        return Fit(
            problem,
            self,
            posterior,
            run.path,
            run.errors,
            paths,
            findings,
            evidence,
        )

    def _passes(self, joint: JointFilter, progress: Progress) -> tuple[Pass, Optimum]:
        problem, count, mode = joint.problem, joint.count, None
        structure, levels = np.zeros(count), np.zeros(len(problem.scales))
        if count and problem.loads and problem.scales and not joint.drift.any():
            # A first pass from wide priors is too erratic to tell a load's size from the noise.
            mode = climb_by_windows(problem, np.zeros(problem.size))
            spread = np.linalg.inv(mode.precision)[count:, count:]
            scales = Optimum(mode.standard[count:], 0.0, np.linalg.inv(spread), mode.converged)
        else:
            scales = learn_scales(
                problem, partial(_innovations, joint, structure, None), levels, progress
            )
        run = joint.run(np.r_[structure, scales.standard], self._keep(1), progress=progress)
        if self.passes == 1:
            return run, scales
        run, scales, moved = self._relinearize(joint, run, scales, progress)
        if moved <= RESTART_SDS or not count:
            return run, scales
        # Relinearising is a local search, and the first pass left it too far away to converge.
        mode = mode or climb_by_windows(problem, np.zeros(problem.size))
        if not np.isfinite(mode.log_density):
            return run, scales
        tangent = JointFilter(problem, JACOBIAN, self.drift)
        restart = tangent.run(mode.standard, Keep.ALL, path_at(problem, mode.standard))
        levels = mode.standard[count : len(problem.priors)]
        other = self._relinearize(joint, restart, replace(scales, standard=levels), progress)
        better = not other[0].failure and (
            run.failure or other[0].log_likelihood > run.log_likelihood - 1
        )
        return other[:2] if better else (run, scales)

    def _relinearize(
        self, joint: JointFilter, run: Pass, scales: Optimum, progress: Progress
    ) -> tuple[Pass, Optimum, float]:
        """Run the passes after the first; also return how many sd the last one moved."""
        for number in progress.over(range(2, self.passes + 1), "passes"):
            if run.failure:
                break
            anchors, before = joint.smooth(run), run.mean
            trial = partial(_innovations, joint, before, anchors)
            scales = learn_scales(joint.problem, trial, scales.standard, progress)
            run = joint.run(
                np.r_[before, scales.standard], self._keep(number), anchors, progress=progress
            )
        if run.failure:
            return run, scales, np.inf
        moved = np.abs(run.mean - before) / np.sqrt(np.diag(run.covariance))
        return run, scales, moved.max(initial=0.0) if _is_white(run) else np.inf

    def _keep(self, number: int) -> Keep:
        return Keep.ALL if self.smooth or number < self.passes else Keep.FILTERED


def accurate_substeps(problem: Problem) -> int:
    """Count substeps that hold the fastest motion at the priors' medians to half a radian."""
    p, dt = problem.values(np.zeros(len(problem.priors))), problem.max_step * problem.substeps
    return max(problem.substeps, stable_substeps(problem.system, p, 2 * dt))


def joined_posterior(run: Pass, scales: Optimum) -> Gaussian:
    """Put the filter's parameters and the learnt scales in one Gaussian."""
    covariance = block_diag(run.covariance, np.linalg.inv(scales.precision))
    return Gaussian(np.r_[run.mean, scales.standard], covariance)


def scale_evidence(scales: Optimum) -> float:
    """Return what integrating over the scales adds to the log-likelihood at their mode."""
    return -0.5 * float(scales.standard @ scales.standard + np.linalg.slogdet(scales.precision)[1])


def divergence(method: Method, problem: Problem, run: Pass, scales: Optimum) -> DivergenceError:
    """Describe a pass that diverged, with a fit of the samples before it."""
    assert run.failure is not None
    index, row = run.failure
    which = f" of record {index}" if len(problem.records) > 1 else ""
    message = (
        f"{type(method).__name__} diverged at time step {row} "
        f"(t = {problem.tracks[index].time[row]:g} s{which}). Check the readings and inputs there, "
        "and that the priors allow no unstable structure; or narrow them, or use bd.Laplace()."
    )
    if row < 2:
        return DivergenceError(message, row)
    last = type(run.traces[-1])(*(array[:row] for array in run.traces[-1]))
    count = len(run.mean)
    kept = Pass([*run.traces[:-1], last], last.means[-1, :count], last.roots[-1, :count, :count])
    shorter = problem.changed(
        records=(*problem.records[:index], problem.records[index].isel(time=slice(row))),
        initial=problem.initial[: index + 1],
        initial_covariances=problem.initial_covariances[: index + 1],
    )
    parts = (joined_posterior(kept, scales), kept.path, kept.errors, kept.parameter_paths())
    fit = Fit(shorter, method, *parts, [Finding("diverged", message)])
    return DivergenceError(f"{message} The error's `partial` is the fit up to that step.", row, fit)


def _is_white(run: Pass) -> bool:
    return all(is_white(series) for series in standard_errors(run.errors))


def _innovations(
    joint: JointFilter, structure: np.ndarray, anchors: GaussianPath | None, scales: np.ndarray
) -> list:
    return joint.run(np.r_[structure, scales], Keep.NOTHING, anchors).errors


def _audit(
    joint: JointFilter,
    run: Pass,
    standard: np.ndarray,
    anchors: GaussianPath | None,
    findings: list[Finding],
) -> list[Finding]:
    """Run one more pass, and report the parameters that it would change."""
    problem = joint.problem
    findings = [*findings, *load_model_findings(problem, standard, run.covariance)]
    if not joint.count:
        return findings
    if not fits_in_memory(joint.filter.footprint(sum(map(len, problem.tracks)), Keep.ALL)):
        message = "The record is too long to check the filter by a second pass. Check a part of it."
        return [*findings, Finding("filter_unchecked", message)]
    if anchors is None:
        first = joint.run(standard, Keep.ALL)
        anchors = None if first.failure else joint.smooth(first)
    again = joint.run(standard, Keep.NOTHING, anchors)
    sd, new_sd = (np.sqrt(np.diag(item.covariance)) for item in (run, again))
    moved = np.abs(again.mean - run.mean) / sd
    doubtful = [
        n
        for n, *x in zip(problem.names, moved, new_sd / sd, strict=False)
        if x[0] > MOVED_SDS or x[1] > WIDENED
    ]
    if doubtful:
        message = (
            f"The filter has not settled on {listed(doubtful)}: one more pass would move an "
            f"estimate by {moved.max():.1f} sd, and widen one {np.max(new_sd / sd):.1f} times. Its "
            "intervals are too narrow. Use more passes, such as passes=5, or bd.Laplace()."
        )
        findings = [*findings, Finding("filter_not_converged", message)]
    return findings
