"""Fit records whose parameters differ: each alone, and then pooled, at a cost linear in them."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.varying import varying_findings
from bayesdyn.estimation.hierarchy import Factors, heterogeneity, pooled
from bayesdyn.estimation.jackknife import jackknife_covariances
from bayesdyn.estimation.map_search import MapEstimate, find_map
from bayesdyn.estimation.optimiser import record_parts
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled, marginal
from bayesdyn.estimation.scoring import Optimum, score
from bayesdyn.estimation.widening import map_between, widening_map
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.likelihoods.varying import VaryingProblem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.results.robust import is_wanted

MOST_ROUNDS = 8  # of Gauss-Newton on the pooled estimate, which takes two or three
CONVERGED_SDS = 0.1  # a move that no longer changes an interval's first two figures


@dataclass(frozen=True, eq=False)
class Pooled:
    """The `trusting` posterior of the model as declared, and the `posterior` to report."""

    problem: VaryingProblem
    trusting: Gaussian
    posterior: Gaussian
    log_evidence: float
    innovations: Moments
    estimates: Sequence[MapEstimate]
    converged: bool
    log: list[str]

    def findings(self) -> list[Finding]:
        """Check each record's own fit, and the pooling."""
        widened = self.posterior is not self.trusting
        return varying_findings(self.problem, self.estimates, self.converged, widened)

    def widened(self, posterior: Posterior) -> tuple[Posterior, np.ndarray | None]:
        """Move a posterior of the model as declared as the Gaussian was; return the factors too."""
        if self.posterior is self.trusting:
            return posterior, None
        before, after = self.trusting.covariance, self.posterior.covariance
        if isinstance(posterior, Sampled):
            matrix = map_between(*map(np.linalg.cholesky, (before, after)))
            draws = self.posterior.mean + (posterior.draws - posterior.mean) @ matrix.T
            posterior = replace(posterior, draws=draws)
        else:
            posterior = self.posterior
        return posterior, np.sqrt(np.diag(after) / np.diag(before)).clip(1.0)


def pool_records(
    problem: VaryingProblem,
    starts: int | None,
    seed: int | None,
    robust: str | bool,
    progress: Progress,
) -> Pooled:
    """Find each record's MAP estimate, and pool their likelihoods."""
    records = progress.over(problem.by_record, "fitting each record")
    estimates = [find_map(record, starts, seed, SILENT) for record in records]
    problem, size = _as_fitted(problem, estimates), problem.spreads[0]
    log = [f"The optimiser fitted {len(estimates)} records alone, and they were pooled."]
    for line, times in Counter(line for estimate in estimates for line in estimate.log).items():
        log.append(f"In {times} of them: {line}")
    innovations = [e.problem.likelihood.innovations(e.optimum.standard)[0] for e in estimates]
    factors = [_factor(e.optimum, 0 * e.optimum.standard, size) for e in estimates]
    trusting, evidence = pooled(problem, _stacked(factors))
    wrong = [
        i for i, e in enumerate(estimates) if is_wanted(robust, e.problem, innovations[i : i + 1])
    ]
    if wrong:
        # Each record then keeps its own noise level, which holds its own share of model error.
        posteriors = [marginal(e.optimum.posterior, np.arange(size)) for e in estimates]
        for i in wrong:
            posteriors[i], factors[i] = _widened(estimates[i], factors[i], size)
        between = heterogeneity(posteriors)[1]
        between[problem.centres] = 0.0
        posterior = pooled(problem, _blurred(_stacked(factors), between))[0]
        log.append(f"The likelihoods of {len(wrong)} records were widened before they were pooled.")
        return Pooled(problem, trusting, posterior, evidence, innovations, estimates, True, log)
    optima, converged = [estimate.optimum for estimate in estimates], False
    slopes = [0 * optimum.standard for optimum in optima]
    for _ in range(MOST_ROUNDS):
        for i, estimate in enumerate(estimates):
            target = trusting.mean[problem.positions(i)]
            optima[i], slopes[i] = _relinearized(estimate.problem, optima[i], slopes[i], target)
        before = trusting.mean
        factors = [_factor(*pair, size) for pair in zip(optima, slopes, strict=True)]
        trusting, evidence = pooled(problem, _stacked(factors))
        moved = np.abs(trusting.mean - before) / np.sqrt(np.diag(trusting.covariance))
        if converged := bool(moved.max() < CONVERGED_SDS):
            break
    pairs = zip(estimates, optima, strict=True)
    innovations = [e.problem.likelihood.innovations(optimum.standard)[0] for e, optimum in pairs]
    return Pooled(problem, trusting, trusting, evidence, innovations, estimates, converged, log)


def pool_alone(problem: VaryingProblem, estimates: Sequence[MapEstimate]) -> tuple[Gaussian, float]:
    """Pool the records' own Gaussians as they are; return the posterior and the log evidence."""
    size = problem.spreads[0]
    return pooled(problem, _stacked([_factor(e.optimum, np.zeros(size), size) for e in estimates]))


def _as_fitted(problem: VaryingProblem, estimates: Sequence[MapEstimate]) -> VaryingProblem:
    """Take over the initial states and the substeps that the records' own fits chose."""
    own = [estimate.problem for estimate in estimates]
    starts = {
        name: tuple(getattr(record.data, name)[0] for record in own)
        for name in ("initial", "initial_covariances")
    }
    substeps = max(
        getattr(record, "substeps", 1) * problem.data.dt / record.data.dt for record in own
    )
    return problem.with_data(**starts, guessed_rest=()).changed(substeps=math.ceil(substeps - 1e-9))


def _factor(point: Optimum, slope: np.ndarray, size: int) -> tuple[float, np.ndarray, np.ndarray]:
    """Return a record's term of `Factors`, from the expansion of its own log posterior.

    Any initial state, after the first `size` variables, is integrated out.
    """
    covariance = np.linalg.inv(point.precision)
    mean = (point.standard + covariance @ slope)[:size]
    precision = np.linalg.inv(covariance[:size, :size])
    evidence = point.log_evidence + 0.5 * slope @ covariance @ slope
    constant = evidence + 0.5 * (np.linalg.slogdet(precision)[1] - mean @ precision @ mean)
    return constant, precision @ mean, _positive(precision - np.eye(size))


def _stacked(factors: Sequence[tuple]) -> Factors:
    return Factors(*map(np.array, zip(*factors, strict=True)))


def _positive(matrix: np.ndarray) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes * values.clip(0.0)) @ axes.T


def _relinearized(
    problem: Problem, last: Optimum, slope: np.ndarray, target: np.ndarray
) -> tuple[Optimum, np.ndarray]:
    """Expand a record's own log posterior at the parameters `target`, unless it diverges."""
    size, likelihood = len(target), problem.likelihood
    pull = slope[size:] - last.precision[size:, :size] @ (target - last.standard[:size])
    point = np.r_[
        target, last.standard[size:] + np.linalg.solve(last.precision[size:, size:], pull)
    ]
    with np.errstate(all="ignore"):
        found = score(record_parts(problem), point, likelihood.increment)
        value = likelihood.log_posterior(point)
    if not np.isfinite(value + found.information.sum()):
        return last, slope
    return Optimum(point, value, found.information, True), found.gradient


def _widened(estimate: MapEstimate, factor: tuple, size: int) -> tuple[Posterior, tuple]:
    """Widen one record's posterior by its jackknife, and its likelihood with it."""
    problem, best = estimate.problem, estimate.optimum
    covariance, mean = best.posterior.covariance, best.standard[:size]
    matrix = widening_map(
        problem.unknowns, covariance, jackknife_covariances(problem, best.standard)
    )
    wide = (matrix @ covariance @ matrix.T)[:size, :size]
    precision = _positive(np.linalg.inv(wide) - np.eye(size))
    # At the MAP estimate the likelihood's slope balances the prior's, and it falls as they widen.
    slope = np.linalg.solve(wide, covariance[:size, :size] @ mean)
    return Gaussian(mean, wide), (factor[0], precision @ mean + slope, precision)


def _blurred(factors: Factors, variances: np.ndarray) -> Factors:
    """Let each record's unknowns differ from the pooled ones, by these variances."""
    shrink = np.linalg.inv(np.eye(len(variances)) + factors.precision * variances)
    precision = shrink @ factors.precision
    linear = (shrink @ factors.linear[..., None])[..., 0]
    return Factors(factors.constant, linear, (precision + precision.mT) / 2)
