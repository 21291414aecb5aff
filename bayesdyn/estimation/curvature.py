"""Measure the posterior's curvature at an optimum."""

from dataclasses import replace

import numpy as np

from bayesdyn.estimation.optimiser import informed
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.problem import Problem

DIRECTIONS = 8  # along which the curvature is measured at a time
AGREEMENT = 0.05  # between an observed curvature and the expected, which is 2.5 % in an sd


def with_curvature(problem: Problem, optimum: Optimum) -> Optimum:
    """Replace the expected information by the observed, from differences of the gradient.

    Differences span one sd, and with it the corners of a hysteretic law. A curved ridge makes them
    meaningless, and the expected information is then safer. The widest directions go first, since
    they show a ridge soonest, and no later ones could mend it.
    """
    root, point = optimum.root, optimum.standard[:, None]
    order, whitened = np.argsort(-np.linalg.norm(root, axis=0)), np.eye(len(root))
    is_spared = _as_expected(problem, optimum)
    order = order[~is_spared[order]]
    for done in range(DIRECTIONS, len(order) + DIRECTIONS, DIRECTIONS):
        own = order[done - DIRECTIONS : done]
        columns = point + np.hstack([root[:, own], -root[:, own]]) / 2
        values, gradients = zip(*problem.likelihood.log_posterior_gradients(columns), strict=True)
        ahead, behind = np.split(np.array(gradients), 2)
        whitened[own] = (behind - ahead) @ root
        known = whitened[np.ix_(order[:done], order[:done])]
        if not np.isfinite(sum(values) + known.sum()) or _is_far_off(known):
            return informed(problem, optimum)
    spared = np.flatnonzero(is_spared)
    whitened[np.ix_(spared, order)] = whitened[np.ix_(order, spared)].T
    if len(spared) and _is_far_off(whitened):
        return informed(problem, optimum)
    inverse = np.linalg.inv(root)
    return replace(optimum, precision=inverse.T @ (whitened + whitened.T) @ inverse / 2)


def _is_far_off(whitened: np.ndarray) -> bool:
    """Tell whether some curvature is over twice the expected one, or under half."""
    ratios = np.linalg.eigvalsh(whitened + whitened.T) / 2
    return not np.all((ratios >= 0.5) & (ratios <= 2))


def _as_expected(problem: Problem, optimum: Optimum) -> np.ndarray:
    """Flag the directions whose gradients can be spared, since their curvature is the expected one.

    It is worth asking only of a filter with no adjoint, whose gradient costs two passes an unknown.
    """
    likelihood, size = problem.likelihood, len(optimum.standard)
    if likelihood.has_adjoint or not problem.has_process_noise or size <= DIRECTIONS:
        return np.zeros(size, dtype=bool)
    steps = np.hstack([np.zeros((size, 1)), optimum.root, -optimum.root]) / 2
    densities = likelihood.log_posteriors(optimum.standard[:, None] + steps)
    falls = (densities[0] - densities[1:]).reshape(2, size).sum(0)
    return np.abs(4 * falls - 1) < AGREEMENT
