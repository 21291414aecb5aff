"""Start any method at a chosen point, and reweight its result to the declared prior.

A filter begins at its prior's centre, so a start is the prior moved there. For standardised z,
the declared prior is N(0, I) and the moved one N(s, I). Their ratio is ``exp(-s.y - s.s / 2)`` at
``y = z - s``, which turns a posterior and an evidence under one into those under the other.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.estimation.paths import GaussianPath, Path
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.record import log_density
from bayesdyn.results.fit import Fit
from bayesdyn.structure.priors import LogNormal, Normal, Prior, Shifted
from bayesdyn.structure.quantities import Frozen

MAX_SHIFT_SDS = 3.0  # moving a Gaussian posterior further extrapolates its shape
MIN_EFFECTIVE_SHARE = 0.5  # effective sample size over draws; with less, few draws dominate


def centred_at(problem: Problem, start: np.ndarray) -> Problem:
    """Return the problem with its priors centred on a vector of standardised parameters."""
    pairs = zip(problem.unknowns.priors.items(), start.tolist(), strict=True)
    priors = Frozen({name: _shifted_prior(prior, shift) for (name, prior), shift in pairs})
    return problem.changed(unknowns=replace(problem.unknowns, priors=priors))


def _shifted_prior(prior: Prior, shift: float) -> Prior:
    if not shift:
        return prior
    if isinstance(prior, LogNormal):
        return LogNormal(float(prior.value(shift)), prior.sigma)
    if isinstance(prior, Normal):
        return Normal(prior.value(shift), prior.sd)
    return Shifted(prior, shift)


def under_declared_prior(fit: Fit, declared: Problem, start: np.ndarray) -> Fit:
    """Turn a fit of ``centred_at(declared, start)`` into one of `declared`.

    The parameters' history stays the path that the method took from its start.
    """
    if not start.any():
        return fit
    posterior, log_ratio, unreliable = _reweighted(fit.posterior, start)
    added = []
    if unreliable:
        message = (
            "The readings say too little to undo the selected start, so the result under the "
            "declared prior is a rough one. Use starts nearer the priors' medians, or bd.SMC()."
        )
        added.append(Finding("start_shapes_result", message))
    histories = fit.parameter_paths and [
        (mean + start[: mean.shape[1]], sd) for mean, sd in fit.parameter_paths
    ]
    return replace(
        fit,
        problem=fit.problem.changed(unknowns=declared.unknowns),
        posterior=posterior,
        path=_reweighted_path(fit.path, fit.problem, start),
        parameter_paths=histories,
        findings=lambda: [*fit.method_findings(), *added],
        log_evidence=None if fit.log_evidence is None else fit.log_evidence + log_ratio,
    )


def _reweighted(posterior: Posterior, start: np.ndarray) -> tuple[Posterior, float, bool]:
    """Return the posterior, the change in log evidence, and whether they are unreliable."""
    s = np.pad(start, (0, max(len(posterior.mean) - len(start), 0)))
    if isinstance(posterior, Gaussian):
        shift = posterior.covariance @ s
        log_ratio = float(s @ (0.5 * shift - posterior.mean - 0.5 * s))
        moved = Gaussian(posterior.mean + s - shift, posterior.covariance)
        return moved, log_ratio, bool(s @ shift > MAX_SHIFT_SDS**2)
    log_values = -posterior.draws @ s - 0.5 * s @ s
    weights, count = special.softmax(log_values, axis=1), log_values.shape[1]
    # Systematic resampling keeps each chain's order, and under equal weights every draw.
    positions = (np.arange(count) + 0.5) / count
    kept = np.array([np.searchsorted(np.cumsum(w), positions) for w in weights])
    statistics = {n: np.take_along_axis(v, kept, 1) for n, v in posterior.statistics.items()}
    draws = np.take_along_axis(posterior.draws, kept[..., None], 1) + s
    share = float(np.mean(1 / (count * (weights**2).sum(1))))
    log_ratio = float(special.logsumexp(log_values) - np.log(log_values.size))
    return Sampled(draws, statistics), log_ratio, share < MIN_EFFECTIVE_SHARE


def _reweighted_path(path: Path, problem: Problem, start: np.ndarray) -> Path:
    if not isinstance(path, GaussianPath):
        return path
    states = len(problem.system.states) if isinstance(problem, ModelProblem) else 0
    s = start[: path.means[0].shape[1] - states]
    means = []
    for mean, roots in zip(path.means, path.roots, strict=True):
        means.append(mean - np.einsum("kji,kj->ki", roots, roots[:, :, : len(s)] @ s))
        means[-1][:, : len(s)] += s
    return replace(path, means=tuple(means))


def kl_paths(fit: Fit) -> list[np.ndarray]:
    """Return the KL divergence of the structure's parameters from the run's prior, at each sample.

    It is constant for a batch method. If a fit kept no correlations over time, they are left out.
    """
    count, tracks, path = fit.problem.unknowns.structural, fit.problem.data.tracks, fit.path
    if fit.parameter_paths is None:
        final = gaussian_kl(fit.posterior.mean[:count], fit.posterior.covariance[:count, :count])
        return [np.full(len(track), final) for track in tracks]
    paths = []
    for index, (mean, sd) in enumerate(fit.parameter_paths):
        mean, sd = mean[:, :count], sd[:, :count]
        if isinstance(path, GaussianPath) and np.array_equal(path.means[index][:, :count], mean):
            roots = path.roots[index][:, :, :count]
            paths.append(gaussian_kl(mean, roots.mT @ roots))
            continue
        paths.append(gaussian_kl(mean[..., None], sd[..., None, None] ** 2).sum(1))
        if "log_determinant" in fit.extras.get("correlation", ()):
            log_values = fit.extras["correlation"]["log_determinant"].sel(time=tracks[index].time)
            paths[-1] -= 0.5 * log_values.isel(record=index, missing_dims="ignore").values
    return paths


def evidence(fit: Fit) -> float:
    """Return the fit's log evidence, or else Laplace's formula at the posterior's mean."""
    if fit.log_evidence is not None:
        return fit.log_evidence
    problem, mean = fit.problem, fit.posterior.mean
    if fit.errors and fit.method.drifts:
        # No one value of a drifting parameter fits the record, but its predictions can be scored.
        return log_density(fit.errors)
    log_volume = 0.5 * np.linalg.slogdet(fit.posterior.covariance)[1]
    return float(problem.likelihood_of(mean).log_posterior(mean) + log_volume)


def gaussian_kl(offset: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the divergence of N(offset, covariance) from N(0, I), over any leading axes."""
    trace = np.trace(covariance, axis1=-2, axis2=-1)
    squares = np.sum(offset**2, axis=-1)
    return 0.5 * (trace + squares - offset.shape[-1] - np.linalg.slogdet(covariance)[1])
