"""The residual-based Kalman filter of Impraimakis and Smyth."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial

import numpy as np
import xarray as xr

from bayesdyn.errors import MethodError, listed
from bayesdyn.estimation.joint_filter import Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.retries import for_stepping
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.filtering import JACOBIAN, Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.bands import over_time
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs import free_loads
from bayesdyn.sequential.inputs.free_loads import FreeLoadFilter
from bayesdyn.sequential.inputs.integrals import corner_omega, find_integrals
from bayesdyn.sequential.inputs.residual_runs import ResidualRun, Tuning
from bayesdyn.sequential.partial_fits import divergence
from bayesdyn.structure.quantities import is_number

# Times the lowest natural frequency. The integrals' noise, which biases the parameters, lies mostly
# below it; the first mode is only weakened, and alike on both sides of the equation.
CORNER_SHARE = 3.0
REPLICAS = 16  # and one more for each parameter
BLOCK = 16  # samples for which a changing parameter is held
# With so small an sd the filter leaves the parameters alone, yet tracks the states' slopes by them.
HELD_SD = 1e-8
# Each sample's standard parameters, and the root of their covariance.
Estimates = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class ResidualKF(Method):
    """A filter for linear structures with unknown loads and few accelerometers.

    The states follow the integrated accelerations, each load is read off the equation of motion,
    and a damped Gauss-Newton step on the residual of the unloaded equations moves the parameters.
    Their uncertainty is the scatter of replicas with other starts and added noise.

    Parameters
    ----------
    drift : mapping, optional
        Parameters that change, as in `UKF`.
    regularization : float, optional
        The paper's constant lambda squared, as a multiple of the prior's precision; the estimate
        then never settles. By default it grows with the information gathered so far.
    caution : float
        The paper's mu: a step shrinks by ``exp(-caution * residual)``, with the residual in sd.
    cutoff : float, optional
        The frequency in Hz below which the integrated accelerations are filtered out. By default,
        three times the lowest natural frequency at the priors' medians.
    seed : int, optional
        The seed of the replicas. It does not change the estimates.
    """

    drift: Mapping[str, float] | None = None
    _: KW_ONLY
    regularization: float | None = None
    caution: float = 5e-3
    cutoff: float | None = None
    seed: int | None = 0

    def __post_init__(self) -> None:
        self.freeze_drift()
        for option in ("regularization", "cutoff"):
            value = getattr(self, option)
            if value is not None and not (is_number(value) and value > 0):
                raise MethodError(f"ResidualKF's {option} must be above 0, not {value!r}.")
        if not (is_number(self.caution) and self.caution >= 0):
            raise MethodError(f"ResidualKF's caution must be 0 or more, not {self.caution!r}.")
        if self.seed is not None:
            self.require_count("seed", 0)

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Estimate the parameters, and then the states and loads along their path."""
        _check(problem)
        problem = for_stepping(problem)
        drift = self.drift_rates(problem)
        corner = corner_omega(problem, self.cutoff, CORNER_SHARE)
        tuning = Tuning(corner, drift, float(self.regularization or 0), float(self.caution))
        scales = _opening_scales(problem, tuning, progress)
        runs = _runs(problem, scales, tuning)
        estimates = _estimates(runs, np.random.default_rng(self.seed), progress)
        complete = sum(len(path) for path, _ in estimates) == problem.data.samples
        steady = complete and not drift.any() and self.regularization is None
        if complete and free_loads.has_unknown_noise(problem):
            scales = free_loads.scales_at(problem, estimates[-1][0][-1], progress)
        run = follow(problem, scales.standard, _at_the_end(estimates) if steady else estimates)
        if run.failure:
            raise divergence(self, problem, run, scales)
        posterior = joined_posterior(run, scales)
        findings = partial(free_loads.load_filter_findings, problem, posterior, bool(drift.any()))
        sds = [np.linalg.norm(roots, axis=1) for _, roots in estimates]
        paths = [(path, sd) for (path, _), sd in zip(estimates, sds, strict=True)]
        extras = {"correlation": _correlation(problem, estimates, sds)}
        return Fit(problem, self, posterior, run.path, run.errors, paths, findings, extras=extras)


def _check(problem: ModelProblem) -> None:
    free_loads.require_readable_loads("ResidualKF", problem)
    model, instead = problem.model, "Use bd.InputUKF() or bd.UKF()."
    if not problem.system.is_linear:
        raise MethodError(f"ResidualKF needs a linear model, and this one is nonlinear. {instead}")
    if any(len(track.steps) > 1 for track in problem.data.tracks):
        raise MethodError(f"ResidualKF's integration needs even time steps. {instead}")
    biased = [
        name for name, sensor in model.sensors.items() if sensor.bias in problem.unknowns.priors
    ]
    if biased := biased + [name for name, load in model.inputs.items() if load.bias != 0]:
        raise MethodError(f"ResidualKF filters out the bias of {listed(biased)}. {instead}")
    columns = find_integrals(problem).columns
    if not columns:
        raise MethodError(f"ResidualKF has no accelerometer that it can integrate. {instead}")
    for track in problem.data.tracks:
        gaps = (track.counts > 0) & (track.counts < len(track))
        if names := [name for name, gap in zip(model.sensors, gaps, strict=True) if gap]:
            raise MethodError(
                f"ResidualKF cannot integrate over gaps in {listed(names)}. {instead}"
            )


def _opening_scales(problem: ModelProblem, tuning: Tuning, progress: Progress) -> Optimum:
    """Learn the scales where a first run ends, since the replicas' noise depends on them."""
    start, count = np.zeros(problem.unknowns.structural), len(problem.unknowns.scales)
    scales = Optimum.unfitted(np.zeros(count))
    if not count:
        return scales
    if free_loads.has_unknown_noise(problem):
        scales = free_loads.scales_at(problem, start, progress)
    path = _paths(_runs(problem, scales, tuning), start)[-1]
    return free_loads.scales_at(problem, path[-1], progress) if len(path) else scales


def _runs(problem: ModelProblem, scales: Optimum, tuning: Tuning) -> list[ResidualRun]:
    p = problem.unknowns.values(np.r_[np.zeros(problem.unknowns.structural), scales.standard])
    return [ResidualRun(problem, index, p, tuning) for index in range(len(problem.data.tracks))]


def _paths(
    runs: list[ResidualRun], start: np.ndarray, rng: np.random.Generator | None = None
) -> list[np.ndarray]:
    """Hand the parameters from record to record; a path ends where its run diverged."""
    standard, inverse, paths = start.copy(), np.eye(len(start)), []
    for run in runs:
        paths.append(run.run(standard, inverse, rng))
        if len(paths[-1]) < len(run.track):
            break
    return paths


def _estimates(
    runs: list[ResidualRun], rng: np.random.Generator, progress: Progress
) -> list[Estimates]:
    """Return the filter's path, with the replicas' mean square distance from it as covariance.

    Noise in the integrals biases the estimate. A replica has twice the noise, so its distance
    holds that bias once more.
    """
    count = runs[0].count
    rows = sum(len(run.track) for run in runs)
    require_memory(3 * rows * count**2, "Keeping every sample's covariance", "Shorten the record.")
    paths, replicas = _paths(runs, np.zeros(count)), REPLICAS + count
    offsets = [np.zeros((len(path), replicas, count)) for path in paths]
    starts = np.sqrt(replicas) * np.linalg.qr(rng.standard_normal((replicas, count)))[0]
    for number in progress.over(range(replicas if count else 0), "replicas"):
        others = _paths(runs, starts[number], rng)
        for index, (path, offset) in enumerate(zip(paths, offsets, strict=True)):
            other = others[index][: len(path)] if index < len(others) else path[:0]
            offset[:, number] = starts[number]  # one that diverged has learnt nothing
            offset[: len(other), number] = other - path[: len(other)]
    # Without noise the replicas would coincide; the floor is in prior variances.
    floor = 1e-12 * np.eye(count)
    roots = [np.linalg.cholesky(o.mT @ o / replicas + floor, upper=True) for o in offsets]
    return list(zip(paths, roots, strict=True))


def _at_the_end(estimates: list[Estimates]) -> list[Estimates]:
    """Use the final estimate at every sample, as suits parameters that do not change."""
    mean, root = (array[-1] for array in estimates[-1])
    return [(np.broadcast_to(mean, m.shape), np.broadcast_to(root, r.shape)) for m, r in estimates]


def _correlation(
    problem: ModelProblem, estimates: list[Estimates], sds: list[np.ndarray]
) -> xr.Dataset:
    """Return the log determinant of the parameters' correlations, which a KL divergence needs."""
    logs = [
        2 * np.log(np.diagonal(roots, axis1=1, axis2=2) / sd).sum(1, keepdims=True)
        for (_, roots), sd in zip(estimates, sds, strict=True)
    ]
    return over_time(["log_determinant"], [track.time for track in problem.data.tracks], logs)


def follow(problem: ModelProblem, scales: np.ndarray, estimates: list[Estimates]) -> Pass:
    """Filter each record with the parameters held to a path, which ends at any divergence."""
    joint, traces, failure = FreeLoadFilter(problem, JACOBIAN, None), [], None
    known = (np.zeros(joint.count), np.eye(joint.count))
    for index, (path, roots) in enumerate(estimates):
        known = (path[-1], roots[-1]) if len(path) else known
        p = problem.unknowns.values(np.r_[known[0], scales])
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
