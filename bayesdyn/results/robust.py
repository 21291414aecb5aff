"""Make a fit's intervals hold when its model is not exactly true."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.general import short_record_findings
from bayesdyn.estimation.jackknife import jackknife_covariances
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.estimation.whiteness import FEWEST_SAMPLES, coloured_sensors
from bayesdyn.estimation.widening import mapped, mapped_path, spectral_covariance, widening_map
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.results.changes import has_constant_parameters
from bayesdyn.results.fit import Fit

CANDIDATE_DRAWS = 16  # of a sampler, among which the best lies within a few sd of an optimum


def is_wanted(robust: str | bool, problem: Problem, innovations: Moments | None) -> bool:
    """Tell whether `robust` asks for a fit with these innovations to be widened."""
    if robust == "auto":
        return innovations is not None and bool(coloured_sensors(problem, innovations))
    return bool(robust)


def widened(fit: Fit, robust: str | bool, scatter: Callable[[Fit], list] | None = None) -> Fit:
    """Return a fit widened as `robust` asks, or else the fit itself.

    `scatter` gives the covariances that it must at least have; by default, the jackknife's.
    """
    problem, posterior = fit.problem, fit.posterior
    if not is_wanted(robust, problem, fit.errors):
        return fit
    if short := short_record_findings(problem):
        fit = replace(fit, findings=partial(_extended, fit.findings, short))
    count, before = len(problem.unknowns), posterior.covariance
    if not count:
        return replace(fit, widened=np.empty(0))
    if problem.data.samples < FEWEST_SAMPLES or _is_degenerate(posterior):
        return fit
    after = mapped(posterior, widening_map(problem.unknowns, before, (scatter or _scatter)(fit)))
    factors = np.sqrt(np.diag(after.covariance) / np.diag(before))[:count].round(9).clip(1.0)
    if isinstance(after, Gaussian):
        sds = (np.sqrt(np.diag(covariance)) for covariance in (before, after.covariance))
        after = replace(after, mean=fit.method.recentred(problem, after.mean, *sds))
    paths = fit.parameter_paths and [_history(fit, *pair, factors) for pair in fit.parameter_paths]
    path = mapped_path(problem, fit.path, before, after.covariance)
    return replace(fit, posterior=after, path=path, parameter_paths=paths, widened=factors)


def _history(fit: Fit, mean: np.ndarray, sd: np.ndarray, factors: np.ndarray) -> tuple:
    """Widen the parameters' sds over time by their final factors, but not beyond the prior's."""
    wider = np.minimum(sd * factors[: sd.shape[1]], np.maximum(sd, 1.0))
    return fit.method.recentred(fit.problem, mean, sd, wider), wider


def by_spectrum(fit: Fit) -> list[np.ndarray]:
    """Return the covariance that the spectrum of a fit's own innovations implies, if it has any."""
    found = [spectral_covariance(fit.problem, fit.posterior, fit.errors)] if fit.errors else []
    # A method that works by windows has also seen how far their scores scatter.
    return found + [fit.stats.get("dispersion", 1.0) * fit.posterior.covariance] * (
        "dispersion" in fit.stats
    )


def _scatter(fit: Fit) -> list[np.ndarray]:
    problem, point = fit.problem, fit.posterior.mean
    has_density = problem.has_process_noise or problem.noise(problem.unknowns.medians).all()
    if fit.method.fits_declared_likelihood and has_constant_parameters(fit) and has_density:
        if isinstance(fit.posterior, Sampled):  # whose mean may lie between two optima
            points = [point, *fit.posterior.representatives(CANDIDATE_DRAWS).T]
            point = max(points, key=problem.likelihood_of(point).log_posterior)
        if found := jackknife_covariances(problem, point):
            return found
    fit.stats["log"].append("No jackknife applied, so the innovations' spectrum set the widening.")
    return by_spectrum(fit)


def _is_degenerate(posterior: Posterior) -> bool:
    """Tell whether a posterior has collapsed in some direction, which no linear map can undo."""
    if isinstance(posterior, Sampled):
        distinct = np.unique(posterior.pooled, axis=1).shape[1]
        if distinct <= 2 * len(posterior.mean):
            return True
    return not np.all(np.diag(root_of(np.ascontiguousarray(posterior.covariance))) > 0)


def _extended(own: Any, added: list[Finding]) -> list[Finding]:
    return [*(own() if callable(own) else own), *added]
