"""Draw whole paths of some sensors from a posterior."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from bayesdyn.dynamics.discretization import discretize
from bayesdyn.dynamics.integration import free_run
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.paths import GaussianPath, WindowedPath
from bayesdyn.estimation.posterior import Posterior
from bayesdyn.estimation.retries import for_stepping, refined
from bayesdyn.kernels.calls import WIDTH, padded
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian.filter import Trace
from bayesdyn.kernels.gaussian.sampling import draw_readings
from bayesdyn.likelihoods.filtering import Filter, Keep, default_rule, make_samples, prior_map
from bayesdyn.likelihoods.problem import ModelProblem

# A batch of draws for each record, as (samples, sensors, draws).
Batch = list[np.ndarray]


def steady_paths(
    problem: ModelProblem,
    posterior: Posterior,
    observer: System,
    count: int,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Yield paths under constant parameters: a few for each draw, if loads are unknown."""
    data = problem.data
    columns = posterior.representatives(count)
    is_complete = len(columns) > len(problem.unknowns) or not np.any(data.initial_covariances)
    if is_complete and not problem.has_process_noise:
        p, starts = problem.unknowns.values(columns), problem.likelihood_of(columns).starts(columns)
        runs = (
            free_run(observer, t, p, x, problem.max_step)
            for t, x in zip(data.tracks, starts, strict=True)
        )
        yield [np.concatenate(list(blocks)) for blocks in runs]
        return
    problem = refined(for_stepping(problem), posterior.median, stepped=True)[0]
    columns = posterior.representatives(count // WIDTH)
    lanes = padded(max(WIDTH, count // columns.shape[1]))
    for p in problem.unknowns.values(columns).T.copy():
        records = zip(data.tracks, data.initial_covariances, strict=True)
        yield [
            _given(problem, observer, [(track, p)], initial, lanes, rng)
            for track, initial in records
        ]


def windowed_paths(
    problem: ModelProblem,
    path: WindowedPath,
    observer: System,
    count: int,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Yield paths under each window's parameters, all off their means by the same draw."""
    windows, size = list(path.windows(problem)), path.beliefs.mean.shape[1]
    problem = refined(
        for_stepping(problem),
        np.pad(path.beliefs.mean[-1], (0, len(problem.unknowns) - size)),
        True,
    )[0]
    for noise in rng.standard_normal((max(1, count // WIDTH), size)):
        stretches: list[list] = [[] for _ in problem.data.tracks]
        for record, _, track, belief in windows:
            point = belief.mean + np.linalg.cholesky(belief.covariance) @ noise
            p = problem.unknowns.values(np.pad(point, (0, len(problem.unknowns) - size)))
            stretches[record].append((track, p))
        records = zip(stretches, problem.data.initial_covariances, strict=True)
        yield [_given(problem, observer, own, initial, WIDTH, rng) for own, initial in records]


def drifting_paths(
    problem: ModelProblem,
    posterior: Posterior,
    nominal: GaussianPath,
    drift: Mapping[str, Any],
    observer: System,
    count: int,
    rng: np.random.Generator,
) -> Iterator[Batch]:
    """Yield paths of the parameters and the states together, linearised about a fit's own."""
    structural = problem.unknowns.structural
    joint = JointFilter(problem, default_rule(structural + len(problem.system.states)), drift)
    start = (nominal.means[0][0, :structural], np.eye(structural))
    run = joint.run(posterior.median, Keep.ALL, nominal, start=start)
    if run.failure:
        raise _diverged(run.failure[1])
    p, lanes = problem.unknowns.values(posterior.median), 4 * WIDTH
    prior = prior_map(tuple(problem.unknowns.priors.values())[:structural])[0].handle(lanes)
    for _ in range(-(-count // lanes)):
        records = zip(problem.data.tracks, run.traces, strict=True)
        yield [
            _backward(observer, prior, [(track, p, trace)], lanes, rng) for track, trace in records
        ]


def _given(
    problem: ModelProblem,
    observer: System,
    stretches: Sequence[tuple[Track, np.ndarray]],
    initial: np.ndarray,
    lanes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Filter the states through one record's stretches, each at its parameters, and draw back."""
    system, traced = problem.system, []
    estimator = Filter(system, default_rule(len(initial), problem.enlarged_beta))
    mean, root = np.zeros(len(initial)), None
    for track, p in stretches:
        discrete = discretize(system, track, p)
        root = root_of(initial + discrete.initial) if root is None else root
        noises = (discrete.matrices.process_noise, discrete.matrices.sensor_noise)
        samples = make_samples(system, track, problem.max_step, p, *noises)
        trace, done = estimator.run(samples, p, mean, root, Keep.ALL)
        if done < len(track):
            raise _diverged(done)
        traced.append((track, p, trace))
    return _backward(observer, 0, traced, lanes, rng)


def _backward(
    observer: System,
    prior: int,
    traced: Sequence[tuple[Track, np.ndarray, Trace]],
    lanes: int,
    rng: np.random.Generator,
) -> np.ndarray:
    standard, parts = rng.standard_normal((traced[0][2].means.shape[1], lanes)), []
    for track, p, trace in reversed(traced):
        parts.append(np.empty((len(track), len(observer.sensors), lanes)))
        given = (trace, track.drive, np.repeat(p[:, None], lanes, axis=1), standard, rng, parts[-1])
        draw_readings(observer.measure.handle(lanes), prior, *given)
    return np.concatenate(parts[::-1])


def _diverged(row: int) -> DivergenceError:
    return DivergenceError(
        f"A posterior draw diverged at time step {row}. Narrow the priors, or fit more data.",
        row,
    )
