"""Free runs of a compiled system, and the choice of their step."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from bayesdyn.dynamics.discretization import Discrete
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import Track
from bayesdyn.kernels.calls import WIDTH, padded
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.linear.kalman import Matrices, propagate
from bayesdyn.kernels.simulation import simulate
from bayesdyn.threads import THREADED_STEPS, in_threads, thread_count

MOST_SUBSTEPS = 256  # past this, refining a step is no cure
BLOCK_ENTRIES = 2**21  # numbers in a block of samples: 16 MB, however long the record
UNREACHED = 1e-5  # as a share of the largest channel of the same kind


def free_run(
    system: System,
    track: Track,
    p: np.ndarray,
    x: np.ndarray,
    max_step: float,
    rng: np.random.Generator | None = None,
    exact: bool = True,
) -> Iterator[np.ndarray]:
    """Yield the true readings in blocks of (samples, sensors, draws).

    `p` and the initial state `x` have a column for each draw. With `rng`, unknown loads are drawn
    from their processes. A linear system is stepped by its exponential, if `exact`.
    """
    draws, size = p.shape[1], len(x)
    forms, exact = [], exact and system.is_linear
    if exact or (rng and system.has_process_noise):
        forms = [Discrete(system.at_rest(q), track.steps, track.kinds[0], np.eye(0)) for q in p.T]
    if exact:
        matrices: list[Matrices] = [form.matrices for form in forms]
        x = np.array(x.T, order="C")
    else:
        lanes = np.minimum(np.arange(padded(draws)), draws - 1)
        groups = _lane_groups(lanes, len(track) * size)
        ps, xs = ([np.array(a[:, own], order="C") for own in groups] for a in (p, x))
        functions = (system.step, system.measure)  # held here, since a handle lasts only as long
        step, measure = (function.handle(len(lanes)) for function in functions)
    held = 1 + len(system.sensors) + size * bool(rng and system.has_process_noise)
    rows = max(1, BLOCK_ENTRIES // (padded(draws) * held))
    for start in range(0, len(track), rows):
        block = track.rows(start, start + rows)
        shocks = np.empty((draws, 0, size))
        if rng and system.has_process_noise:
            shocks = np.stack([_shocks(form, block, rng) for form in forms])
        if exact:
            runs = zip(matrices, shocks, x, strict=True)
            yield np.stack([propagate(m, block.kinds, block.drive, s, q) for m, s, q in runs], -1)
        else:
            given = (step, measure, block.drive, max_step, system.carry)
            jobs = [
                (np.ascontiguousarray(np.moveaxis(shocks[own], 0, -1)), y, q)
                for own, y, q in zip(groups, xs, ps, strict=True)
            ]
            outputs = in_threads(partial(_simulated, given, len(system.sensors)), jobs)
            yield (np.concatenate(outputs, -1) if len(jobs) > 1 else outputs[0])[..., :draws]


def _lane_groups(lanes: np.ndarray, steps: int) -> list[np.ndarray]:
    """Share whole packs of lanes among the threads, if the run is long enough."""
    count = min(thread_count(), len(lanes) // WIDTH, len(lanes) // WIDTH * steps // THREADED_STEPS)
    if count < 2:
        return [lanes]
    return [own.ravel() for own in np.array_split(lanes.reshape(-1, WIDTH), count)]


def _simulated(given: tuple, sensors: int, job: tuple) -> np.ndarray:
    outputs = np.empty((len(given[2]), sensors, job[1].shape[1]))
    simulate(*given, *job, outputs)
    return outputs


def run_once(
    system: System, track: Track, p: np.ndarray, x: np.ndarray, max_step: float
) -> np.ndarray:
    """Return the true readings, (samples, sensors), of one free run."""
    return np.concatenate(list(free_run(system, track, p[:, None], x[:, None], max_step)))[..., 0]


def _shocks(form: Discrete, block: Track, rng: np.random.Generator) -> np.ndarray:
    standard = rng.standard_normal((len(block), len(form.initial)))
    shocks = np.empty_like(standard)
    for kind in np.unique(block.kinds):
        rows = block.kinds == kind
        shocks[rows] = standard[rows] @ root_of(form.matrices.process_noise[kind])
    if block.drive[0, 0] == 0.0:
        shocks[0] = standard[0] @ root_of(form.initial)
    return shocks


def stable_substeps(system: System, p: np.ndarray, dt: float) -> int:
    """Count the substeps that keep the fastest motion at rest to one radian each.

    An implicit step is stable at any length, and starts from the modes that the samples can show.
    """
    dynamics = np.nan_to_num(system.at_rest(p).dynamics, posinf=0.0, neginf=0.0)
    poles = np.linalg.eigvals(dynamics)
    if system.is_implicit:
        poles = poles.imag[np.abs(poles) * dt < np.pi] / 2
    fastest = np.abs(poles).max(initial=0.0)
    return int(np.clip(math.ceil(fastest * dt), 1, 16 * MOST_SUBSTEPS))


def refine(
    run: Callable[[int], np.ndarray],
    substeps: int,
    error: Callable[[np.ndarray, np.ndarray], float],
) -> tuple[int, float]:
    """Raise the substeps until doubling them gives an `error` of at most 1.

    Returns the count and its error, which is above 1 if refining stopped paying, as it does in
    a chaotic run.
    """
    most, best, stalls = max(MOST_SUBSTEPS, 4 * substeps), (substeps, math.inf), 0
    with np.errstate(all="ignore"):
        coarse = run(substeps)
        while True:
            fine = run(2 * substeps)
            found = error(coarse, fine)
            stalls = 0 if found < 0.7 * best[1] else stalls + 1
            if stalls == 0:
                best = (substeps, found)
            if found <= 1 or substeps >= most or stalls > (2 if best[1] < math.inf else 4):
                return (substeps, found) if found <= 1 else best
            # Fourth order foretells the count; a law with corners converges more slowly.
            growth = min(1.1 * found**0.25, 4.0) if math.isfinite(found) and not stalls else 2.0
            wanted = min(math.ceil(substeps * max(growth, 1.4)), most)
            coarse, substeps = fine if wanted == 2 * substeps else run(wanted), wanted


def relative_error(system: System, tolerance: float) -> Callable[[np.ndarray, np.ndarray], float]:
    """Return a measure for `refine`: the worst channel's RMS difference, as a share of its RMS."""
    kinds = np.array([type(sensor).__name__ for sensor in system.sensors.values()])

    def error(coarse: np.ndarray, fine: np.ndarray) -> float:
        difference, size = (np.linalg.norm(a, axis=0) for a in (coarse - fine, fine))
        # A channel that the wave has yet to reach holds only rounding error.
        size = np.maximum(size, [UNREACHED * size[kinds == kind].max() for kind in kinds])
        if not np.isfinite(difference + size).all():
            return math.inf
        return float(np.max(difference / np.where(size > 0, size, 1.0), initial=0.0)) / tolerance

    return error
