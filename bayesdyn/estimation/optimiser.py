"""The batch optimiser: find the MAP estimate from one start."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.scoring import Optimum, Part, Parts, RecordPart, maximize, score
from bayesdyn.likelihoods.modal.problem import ModalProblem
from bayesdyn.likelihoods.problem import ModelProblem, Problem
from bayesdyn.structure.model import Model
from bayesdyn.structure.sensors import StateProbe

# For each earlier search, its optimum on each long window, by rows, and where it ended.
Visited = list[tuple[dict[int, Optimum], Optimum]]


def local_map(
    problem: Problem, start: np.ndarray, tolerance: float = 1e-3, iterations: int = 80
) -> Optimum:
    """Find the local MAP estimate nearest a start. Its information may be rough; see `informed`."""
    scales = slice(problem.unknowns.structural, len(problem.unknowns))
    parts = record_parts(problem, True)
    return maximize(parts, start, scales, tolerance, iterations, problem.likelihood.increment)


@np.errstate(all="ignore")
def informed(problem: Problem, optimum: Optimum) -> Optimum:
    """Give an optimum its exact Fisher information, as it needs to serve as a posterior."""
    likelihood = problem.likelihood
    if isinstance(problem, ModalProblem) or not any(p.has_rough_score for p in likelihood.parts):
        return optimum
    information = score(record_parts(problem), optimum.standard, likelihood.increment).information
    return replace(optimum, precision=information) if np.isfinite(information).all() else optimum


def record_parts(problem: Problem, is_rough: bool = False) -> Parts:
    """Return each record's innovations, with the variables that they depend on."""
    if isinstance(problem, ModalProblem):
        return [Part(problem.likelihood.linearized, np.arange(len(problem.unknowns)))]
    return [
        RecordPart(
            problem.likelihood,
            i,
            _variables_of(problem, i),
            problem.heavy_readings(track.readings),
            is_rough,
        )
        for i, track in enumerate(problem.data.tracks)
    ]


def map_by_windows(
    problem: Problem, start: np.ndarray, least_share: float = 0.0, visited: Visited | None = None
) -> Optimum:
    """Maximise on a window that doubles from one period, or from a share of the record.

    Searches that share `visited` add to it. One that reaches another's optimum on a long window
    would only repeat its steps from there, so it returns the same result.
    """
    visited, passed = [] if visited is None else visited, {}
    for rows, is_long in _windows(problem, start, least_share):
        here = local_map(
            problem.changed(data=problem.data.head(rows)),
            start,
            0.3,
            20 if problem.has_unknown_loads else 8,
        )
        start = here.standard
        if is_long:
            for optima, end in visited:
                if rows in optima and optima[rows].is_same(here) and here.is_same(optima[rows]):
                    return end
            passed[rows] = here
    end = local_map(problem, start, 0.02, 40)
    if end.converged:
        visited.append((passed, end))
    return end


def _windows(problem: Problem, start: np.ndarray, least_share: float) -> Iterator[tuple[int, bool]]:
    """Yield each window's rows, and whether it is one of the long ones that all starts share."""
    longest = max(map(len, problem.data.tracks))
    rows = first = max(int(problem.period(start)), 4 * problem.likelihood.size, 32)
    if problem.has_unknown_loads:  # the likelihood's own filter then forgets the phase
        if first < longest / 4:
            yield max(first, longest // 6), first <= longest // 6
        return
    while rows < longest / 4:
        if rows >= least_share * longest:
            yield rows, False
        rows *= 2
    if longest / 4 <= first < 2 / 3 * longest:
        yield first, False
    yield from ((rows, True) for rows in (longest // 4, longest // 2) if rows > first)


def _variables_of(problem: Problem, index: int) -> np.ndarray:
    """Leave out other records' initial states, and what only the sensors that it lacks use."""
    model, counts = problem.model, problem.data.tracks[index].counts
    absent = [name for name, count in zip(model.sensors, counts, strict=True) if not count]
    matters = np.count_nonzero(problem.likelihood.initial_maps[index], axis=0) > 0
    matters[: len(problem.unknowns.names)] = True
    if absent and isinstance(model, Model):
        idle = Counter(use.quantity for name in absent for use in model.sensors[name].uses(name))
        every = Counter(use.quantity for use in model.uses())
        matters[: len(problem.unknowns.names)] = [
            every[name] > idle[name] for name in problem.unknowns.names
        ]
    return np.flatnonzero(matters)


def path_at(problem: ModelProblem, standard: np.ndarray) -> GaussianPath:
    """Return the means of the parameters and the states at one point, as a nominal path."""
    p, states = problem.unknowns.values(standard), range(len(problem.system.states))
    observer, means = problem.observer({str(i): StateProbe(i) for i in states}), []
    for likelihood, x in zip(
        problem.likelihood.parts, problem.likelihood.starts(standard), strict=True
    ):
        path = likelihood.observe(observer, p[:, None], x[:, None])[0]
        means.append(
            np.hstack([np.tile(standard[: problem.unknowns.structural], (len(path), 1)), path])
        )
    return GaussianPath(tuple(means), tuple(np.empty((len(m), 0, 0)) for m in means))
