"""States and loads from the raw readings, given the residual filter's parameters."""

import numpy as np

from bayesdyn.compiler.filtering import JACOBIAN, Keep
from bayesdyn.compiler.problem import Problem
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian import Samples, Trace
from bayesdyn.sequential.joint import Pass
from bayesdyn.sequential.loads.free_loads import FreeLoadFilter

BLOCK = 16  # samples for which a changing parameter is held
# With so small an sd the filter leaves the parameters alone, yet tracks the states' slopes by them.
HELD_SD = 1e-8

# Each sample's standard parameters, and the root of their covariance.
Estimates = tuple[np.ndarray, np.ndarray]


def follow(problem: Problem, scales: np.ndarray, estimates: list[Estimates]) -> Pass:
    """Filter each record with the parameters held to a path, which ends at any divergence."""
    joint, traces, failure = FreeLoadFilter(problem, JACOBIAN, None), [], None
    known = (np.zeros(joint.count), np.eye(joint.count))
    for index, (path, roots) in enumerate(estimates):
        known = (path[-1], roots[-1]) if len(path) else known
        p = problem.values(np.r_[known[0], scales])
        samples, initial = joint.prepare(index, p)
        trace, done = _filter(joint, samples, initial, p, path)
        _impose(trace.means[:done], trace.roots[:done], path[:done], roots[:done])
        traces.append(trace)
        if done < len(samples.drive):
            failure = (index, done)
            break
    return joint.declared_part(Pass(traces, *known, failure))


def _filter(
    joint: FreeLoadFilter, samples: Samples, initial: np.ndarray, p: np.ndarray, path: np.ndarray
) -> tuple[Trace, int]:
    count, size = joint.count, joint.filter.size
    mean, root = np.zeros(size), np.zeros((size, size))
    root[:count, :count], root[count:, count:] = HELD_SD * np.eye(count), root_of(initial)
    length = BLOCK if len(path) and np.ptp(path, axis=0).any() else len(samples.drive)
    pieces, done = [], 0
    for start in range(0, max(len(path), 1), length):
        rows = slice(start, min(start + length, max(len(path), 1)))
        parts = {name: getattr(samples, name)[rows] for name in ("drive", "readings", "kinds")}
        mean[:count] = path[rows.stop - 1] if len(path) else 0.0
        piece, steps = joint.filter.run(samples._replace(**parts), p, mean, root, Keep.FILTERED)
        pieces.append(piece)
        done = min(start + steps, len(path))
        if done < rows.stop:
            break
    return Trace(*map(np.concatenate, zip(*pieces, strict=True))), done


def _impose(means: np.ndarray, roots: np.ndarray, path: np.ndarray, own: np.ndarray) -> None:
    """Replace the parameters' marginals, keeping the states' distribution given them."""
    count = path.shape[1]
    slopes = roots[:, :count, count:] / HELD_SD
    means[:, count:] += np.einsum("ki,kij->kj", path - means[:, :count], slopes)
    means[:, :count], roots[:, :count, :count], roots[:, :count, count:] = path, own, own @ slopes
