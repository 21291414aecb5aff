"""The starts from which the MAP estimate is sought, and the search from each."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesdyn.dynamics.scales import amplitudes, onset
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.optimiser import Visited, map_by_windows
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.likelihoods.filtering import Keep, default_rule
from bayesdyn.likelihoods.problem import ModelProblem, Problem

FILTER_SAMPLES = 4000  # or 20 periods, which place a mode within its own bandwidth
LARGEST_FILTER = 60  # states and parameters, past which a filter is too slow a way to start


class Start(NamedTuple):
    """The structure's standard `parameters`, and whether a filter refines them first.

    `rng` is set if they are a draw from the prior.
    """

    parameters: np.ndarray
    filters: bool = False
    rng: np.random.Generator | None = None


def later_starts(count: int, rng: np.random.Generator, is_easy: bool) -> Iterator[Start]:
    """Yield the starts that follow one from the priors' medians.

    Draws come in antithetic pairs, so that both sides of any divide are tried. If the first fit
    `is_easy`, only a rival is sought at first, and that needs no filter.
    """
    if is_easy:
        drawn = rng.standard_normal(count)
        yield from (Start(drawn, False, rng), Start(-drawn, False, rng))
    else:
        yield Start(np.zeros(count), True)
    while True:
        drawn = rng.standard_normal(count)
        yield from (Start(drawn, False, rng), Start(-drawn, True, rng))


def search_from(problem: Problem, start: Start, visited: Visited) -> Optimum:
    """Search by growing windows, perhaps after a filter."""
    count, point = len(start.parameters), np.zeros(problem.likelihood.size)
    point[:count] = start.parameters
    if (
        start.filters
        and isinstance(problem, ModelProblem)
        and count + len(problem.system.states) <= LARGEST_FILTER
    ):
        point[:count] = _filtered(problem, point, start.rng)
    # On the shortest windows the prior would pull every draw to one place.
    return map_by_windows(problem, point, 1 / 8 if start.filters or start.rng else 0.0, visited)


def _filtered(
    problem: ModelProblem, start: np.ndarray, rng: np.random.Generator | None
) -> np.ndarray:
    """Return the end of a filter pass that distrusts its sensors, so as not to lock on early."""
    count, rows = problem.unknowns.structural, int(max(FILTER_SAMPLES, 20 * problem.period(start)))
    if problem.has_unknown_loads and max(map(len, problem.data.tracks)) > rows:
        # The likelihood then forgets the phase, so a start need not be the whole record's best.
        rows += max(onset(track.readings) for track in problem.data.tracks)
        problem = problem.changed(data=problem.data.head(rows))
    joint = JointFilter(problem, default_rule(count + len(problem.system.states)))
    share, prepared = 0.15 if rng is None else 10 ** rng.uniform(-1.5, 0), []
    for index, track in enumerate(problem.data.tracks):
        samples, initial = joint.prepare(index, problem.unknowns.values(start))
        inflation = np.diag(np.nan_to_num(share * amplitudes(track.readings)) ** 2)
        prepared.append((samples._replace(sensor_noise=samples.sensor_noise + inflation), initial))
    run = joint.run(start, Keep.NOTHING, prepared=prepared, start=(start[:count], np.eye(count)))
    return run.mean.clip(-6, 6)
