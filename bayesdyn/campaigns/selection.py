"""The two scores by which starts are compared."""

import numpy as np

from bayesdyn.compiler.likelihoods.base import log_densities
from bayesdyn.results.fit import Fit
from bayesdyn.results.paths import GaussianPath


def gaussian_kl(offset: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the divergence of N(offset, covariance) from N(0, I), over any leading axes."""
    trace = np.trace(covariance, axis1=-2, axis2=-1)
    squares = np.sum(offset**2, axis=-1)
    return 0.5 * (trace + squares - offset.shape[-1] - np.linalg.slogdet(covariance)[1])


def kl_paths(fit: Fit) -> list[np.ndarray]:
    """Return the divergence of the structure's parameters from their run's prior, at each sample.

    It is level for a batch method. If a fit kept no correlations over time, they are left out.
    """
    count, tracks, path = fit.problem.structural, fit.problem.tracks, fit.path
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
            logs = fit.extras["correlation"]["log_determinant"].sel(time=tracks[index].time)
            paths[-1] -= 0.5 * logs.isel(record=index, missing_dims="ignore").values
    return paths


def evidence(fit: Fit) -> float:
    """Return the fit's log evidence, or else Laplace's formula at the posterior's mean."""
    if fit.log_evidence is not None:
        return fit.log_evidence
    problem, mean = fit.problem, fit.posterior.mean
    if fit.errors and any((getattr(fit.method, "drift", None) or {}).values()):
        # No one value of a drifting parameter fits the record, but its predictions can be scored.
        return float(sum(log_densities(*errors).sum() for errors in fit.errors))
    if len(mean) == problem.size:
        likelihood = problem.log_likelihood(mean)
    else:  # a filter's posterior leaves out the initial state
        p, rest = problem.values(mean), np.zeros(len(problem.system.states))
        parts = (part.innovations(p, rest) for part in problem.marginal_likelihoods)
        likelihood = sum(log_densities(*errors).sum() for errors in parts)
    return float(likelihood + 0.5 * (np.linalg.slogdet(fit.posterior.covariance)[1] - mean @ mean))
