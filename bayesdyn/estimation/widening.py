"""Widen a posterior to the scatter that its innovations imply, keeping its mean."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesdyn.errors import MethodError
from bayesdyn.estimation.paths import GaussianPath, Path
from bayesdyn.estimation.posterior import Gaussian, Posterior, Sampled
from bayesdyn.estimation.whiteness import (
    FEWEST_SAMPLES,
    autocorrelation,
    normalized_innovations,
    power_at_response,
)
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.likelihoods.unknowns import Unknowns


def require_robust(robust: object) -> None:
    """Check the argument ``robust``."""
    if not (isinstance(robust, bool | np.bool_) or robust == "auto"):
        raise MethodError(f"robust is 'auto', True or False, not {robust!r}.")


def spectral_covariance(problem: Problem, posterior: Posterior, innovations: Moments) -> np.ndarray:
    """Scale a posterior's covariance by its innovations' spectrum, where no jackknife applies.

    A parameter's variance grows as their power where the information lies. A resonance's
    sensitivity goes as the square of its response, and a damper's or a gain's as the response.
    A noise level's variance grows as the mean square of their spectrum.
    """
    count, series = problem.unknowns.structural, normalized_innovations(innovations)
    sizes = [np.mean(s**2) for s in series if len(s)]
    power = max(power_at_response(problem, innovations, exponent)[0] for exponent in (1, 2))
    lags = [autocorrelation(s) for s in series if len(s) >= FEWEST_SAMPLES and s.any()]
    ratios = np.full(len(posterior.mean), 1 + 2 * max((r @ r for r in lags), default=0.0))
    ratios[:count] = power * max(sizes, default=1.0)
    return posterior.covariance * np.sqrt(np.outer(ratios, ratios))


def widening_map(
    unknowns: Unknowns, covariance: np.ndarray, scatters: Sequence[np.ndarray]
) -> np.ndarray:
    """Return the linear map that makes a covariance no narrower than some others, in any direction.

    The structure's parameters and the scales are mapped apart, since a few blocks say little of
    their correlation. Any initial states follow the parameters by regression.
    """
    count, matrix = len(unknowns), np.eye(len(covariance))
    for part in (slice(unknowns.structural), slice(unknowns.structural, count)):
        matrix[part, part] = _at_least(covariance[part, part], (s[part, part] for s in scatters))
    slopes = np.linalg.solve(covariance[:count, :count], covariance[:count, count:]).T
    matrix[count:, :count] = slopes @ (matrix[:count, :count] - np.eye(count))
    return matrix


def _at_least(covariance: np.ndarray, others: Iterable[np.ndarray]) -> np.ndarray:
    root = first = np.linalg.cholesky(covariance)
    for other in others:
        values, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, other).T))
        root = root @ axes * np.sqrt(np.maximum(values, 1.0))
    return map_between(first, _within_prior(first, root))


def _within_prior(first: np.ndarray, widened: np.ndarray) -> np.ndarray:
    """Limit a widened covariance's factor: no more is lost than all that the data had told."""
    if not first.size or np.linalg.norm(widened, 2) <= 1:
        return widened
    # In units of the first sd. A drift can leave a posterior wider than the prior to begin with.
    values, axes = np.linalg.eigh(first.T @ first)
    floor = axes * np.sqrt(values.clip(0.0, 1 - 1e-9))
    prior = floor @ floor.T
    told, kept = np.linalg.cholesky(np.eye(len(first)) - prior), np.linalg.solve(widened, first)
    shares, axes = np.linalg.eigh(
        np.linalg.solve(told, np.linalg.solve(told, kept.T @ kept - prior).T)
    )
    left = told @ axes * np.sqrt(shares.clip(0.0, 1.0))
    return first @ np.linalg.inv(np.linalg.qr(np.vstack([floor.T, left.T]), "r"))


def map_between(root: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Return the map from one covariance to another that turns least, given a factor of each."""
    axes, sizes, _ = np.linalg.svd(np.linalg.solve(root, target))
    return root @ (axes * sizes) @ np.linalg.solve(root.T, axes).T


def mapped(posterior: Posterior, matrix: np.ndarray) -> Posterior:
    """Apply a linear map to a posterior, about its mean."""
    mean = posterior.mean
    if isinstance(posterior, Sampled):
        return replace(posterior, draws=mean + (posterior.draws - mean) @ matrix.T)
    return Gaussian(mean, matrix @ posterior.covariance @ matrix.T)


def mapped_path(problem: Problem, path: Path, before: np.ndarray, after: np.ndarray) -> Path:
    """Widen the parameters along a filter's path as their covariance was; the states follow."""
    if not (isinstance(path, GaussianPath) and isinstance(problem, ModelProblem)):
        return path
    count = path.means[0].shape[1] - len(problem.system.states)
    old, new = (linalg.cholesky(covariance[:count, :count]) for covariance in (before, after))
    factor = np.triu(np.linalg.solve(old.T, new.T).T)
    roots = [root.copy() for root in path.roots]
    for root in roots:
        # A root's first rows hold the parameters' uncertainty, and its effect on the states.
        rows, wider = root[:, :count], factor @ root[:, :count]
        own, wide = (np.linalg.norm(a[..., :count], axis=1) for a in (rows, wider))
        # Early in a pass the data have told little, and no more than that can be lost.
        room = np.maximum(1.0, 1.05 * own) - own
        shares = np.min(room / np.maximum(wide - own, room), axis=1, initial=1.0)
        rows += shares[:, None, None] * (wider - rows)
    return GaussianPath(path.means, tuple(roots))
