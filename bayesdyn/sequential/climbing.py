"""Climb a problem's posterior, with the states given by the parameters or integrated out."""

import numpy as np

from bayesdyn.compiler.problem import Problem
from bayesdyn.results.paths import GaussianPath
from bayesdyn.sequential.scoring import Optimum, maximize
from bayesdyn.structure.sensors import StateProbe


def climb(
    problem: Problem, start: np.ndarray, tolerance: float = 1e-3, iterations: int = 80
) -> Optimum:
    """Find the optimum nearest a start."""
    scales = slice(problem.structural, len(problem.priors))
    options = {"tolerance": tolerance, "iterations": iterations, "nudge": problem.nudge}
    return maximize(problem.many_innovations, start, scales, **options)  # type: ignore[arg-type]


def climb_by_windows(problem: Problem, start: np.ndarray, least_share: float = 0.0) -> Optimum:
    """Climb on a window that doubles from one period, or from a share of the record."""
    longest = max(map(len, problem.tracks))
    rows = max(int(problem.period(start)), 4 * problem.size, 32)
    # Where loads are unknown, the likelihood's own filter already forgets the phase.
    least_share, last_share = (1 / 8, 1 / 4) if problem.loads else (least_share, 2 / 3)
    while rows < last_share * longest:
        if rows >= least_share * longest:
            start = climb(problem.head(rows), start, 0.3, 20 if problem.loads else 8).standard
        rows *= 2
    return climb(problem, start, 0.02, 40)


def path_at(problem: Problem, standard: np.ndarray) -> GaussianPath:
    """Return the means of the parameters and the states at one point, as anchors for a Jacobian."""
    p, states = problem.values(standard), range(len(problem.system.states))
    observer, means = problem.observer({str(i): StateProbe(i) for i in states}), []
    for likelihood, x in zip(problem.likelihoods, problem.starts(standard), strict=True):
        path = likelihood.observe(observer, p[:, None], x[:, None])[0]
        means.append(np.hstack([np.tile(standard[: problem.structural], (len(path), 1)), path]))
    return GaussianPath(tuple(means), tuple(np.empty((len(m), 0, 0)) for m in means))
