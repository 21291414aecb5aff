"""Refit where a filter carries uncertain states across a law's corners.

Two things then spoil the likelihood. After a moving start the filter may lock on to the wrong side
of a corner, and its errors until it recovers outweigh the whole record. And each sigma point that
crosses a corner leaves a ripple, whose slopes pass for information.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bayesdyn.codegen.laws import law_of
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.base import Likelihood
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import with_innermost
from bayesdyn.likelihoods.scores import fisher_score
from bayesdyn.structure.elements import Element, Friction, PowerDamper

SPAN = 4.0  # posterior sd on either side, over which the innovations are linearised
FORGOTTEN = 0.3  # the change in a normalised innovation below which the start no longer matters
SHRUNK = (0.5, 0.2)  # other sizes of the initial covariance's root, to find how long it matters
MOST_LEFT_OUT = 0.5  # of a record
FIRST_SD = 0.03  # of the prior's, added at first, since the ripples may have left almost none
ROUNDS = 12


def has_corners(problem: Any) -> bool:
    """Tell whether the likelihood is a filter's, through a law that is not smooth."""
    if not (isinstance(problem, ModelProblem) and problem.has_process_noise):
        return False
    edges = problem.model.layout.edges
    return any(_is_cornered(element) for edge in edges for element in edge.elements)


def _is_cornered(element: Element) -> bool:
    switches = {"clip", "switch", "maximum", "minimum"}
    operations = {name for name, _ in law_of(element).operations}
    return isinstance(element, Friction | PowerDamper) or bool(operations & switches)


def across_corners(problem: Any, optimum: Optimum, log: list[str]) -> Optimum:
    """Return the Gaussian that the innovations give, linearised over its own width.

    This is iterated posterior linearisation, in the parameters. It keeps the evidence.
    """
    if not (has_corners(problem) and problem.unknowns.structural):
        return optimum
    likelihood, mean, precision = problem.likelihood, optimum.standard, optimum.precision
    rows = np.concatenate([np.nonzero(np.isfinite(t.readings))[0] for t in problem.data.tracks])
    records = np.repeat(range(len(likelihood.parts)), [t.counts.sum() for t in problem.data.tracks])
    opening, size = np.zeros(len(likelihood.parts), dtype=int), len(mean)
    precision = np.linalg.inv(np.linalg.inv(precision) + FIRST_SD**2 * np.eye(size))
    heavy = problem.heavy_readings(problem.data.readings)
    for number in range(ROUNDS):
        root = np.linalg.cholesky(np.linalg.inv(precision))
        columns = mean[:, None] + SPAN * np.hstack([root, -root])
        if number < ROUNDS // 2:
            opening = np.maximum(opening, _openings(problem, likelihood, mean))
        used = rows >= opening[records]
        with np.errstate(all="ignore"):
            found = [_linearised(a[:, used]) for a in likelihood.many_innovations(columns)]
        if not (np.isfinite(found).all() and (found[1][0] > 0).all()):
            return optimum
        score = fisher_score(found[0], found[1], 1.0, None if heavy is None else heavy[used])
        inverse = np.linalg.inv(root)
        target = inverse.T @ score.information @ inverse + np.eye(size)
        step = np.linalg.solve(target, inverse.T @ score.gradient - mean)
        # Short steps, since the linearisation moves with its own result.
        length = np.sqrt(step @ precision @ step)
        mean = mean + step * min(0.6, 2 * SPAN / max(length, 1e-300))
        precision = np.linalg.inv((root @ root.T + np.linalg.inv(target)) / 2)
    log.append(
        "A law has corners and the states are uncertain, so the innovations were linearised over "
        f"{SPAN:g} sd of the posterior."
    )
    if opening.any():
        log.append(f"The first {opening.max()} samples only settled the states of a moving start.")
    shift = 0.5 * (np.linalg.slogdet(precision)[1] - np.linalg.slogdet(optimum.precision)[1])
    return replace(
        optimum, standard=mean, precision=precision, log_density=optimum.log_density + shift
    )


def _linearised(values: np.ndarray) -> np.ndarray:
    """Turn values on either side of a point into their mean, and that moved by each slope."""
    ahead, behind = np.split(values, 2)
    return values.mean(0) + np.vstack([0 * ahead[0], (ahead - behind) / (2 * SPAN)])


@np.errstate(all="ignore")
def _openings(problem: ModelProblem, likelihood: Likelihood, standard: np.ndarray) -> np.ndarray:
    """Count each record's samples until the filter has forgotten the size of its first state."""
    counts, p = np.zeros(len(likelihood.parts), dtype=int), problem.unknowns.values(standard)
    x = np.zeros(len(problem.system.states))
    for i, part in enumerate(likelihood.parts):
        if problem.data.initial[i] == "rest":
            continue
        usual = np.divide(*part.innovations(p, x))
        for share in SHRUNK:
            other = with_innermost(part, partial(_shrunk, share))
            differs = np.abs(np.divide(*other.innovations(p, x)) - usual) > FORGOTTEN
            counts[i] = max(counts[i], np.flatnonzero(differs.any(1)).max(initial=-1) + 1)
        counts[i] = min(counts[i], MOST_LEFT_OUT * len(usual))
    return counts


def _shrunk(share: float, part: Any) -> Any:
    return replace(part, initial=share**2 * part.initial)
