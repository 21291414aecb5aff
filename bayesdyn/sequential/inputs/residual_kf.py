"""The residual-based Kalman filter of Impraimakis and Smyth."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import MethodError, listed
from bayesdyn.estimation.joint_filter import JointFilter, Pass, joined_posterior
from bayesdyn.estimation.method import Method
from bayesdyn.estimation.noise_levels import learn_scales
from bayesdyn.estimation.posterior import moments_in_units
from bayesdyn.estimation.retries import for_stepping
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian.filter import Trace
from bayesdyn.kernels.memory import require_memory
from bayesdyn.likelihoods.filtering import JACOBIAN, Keep
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.results.bands import over_time
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs import free_loads
from bayesdyn.sequential.inputs.integrals import corner_omega, find_integrals
from bayesdyn.sequential.inputs.residual_runs import ResidualRun, Tuning
from bayesdyn.sequential.partial_fits import divergence
from bayesdyn.structure.quantities import is_number

# Times the lowest natural frequency. The integrals' noise, which biases the parameters, lies mostly
# below it; the first mode is only weakened, and alike on both sides of the equation.
CORNER_SHARE = 3.0
REPLICAS = 16  # and one more for each parameter; more would steady the sds, at a run each
BLOCK = 16  # samples for which a changing parameter is held; fewer would cost more calls
# With so small an sd the filter leaves the parameters alone, yet tracks the states' slopes by them.
HELD_SD = 1e-8
RUNAWAY = 1.5  # the replicas' scatter over the prior's sd that so few runs do not reach by chance
MOST_SHIFT = 1.0  # sds; any more would leave the estimate near one end of its interval
# For each record: each sample's standard parameters, and the root of their covariance.
Estimates = list[tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ResidualKF(Method):
    """A filter for linear structures with unknown loads and few accelerometers.

    The states follow the integrated accelerations, each load is read off the equation of motion,
    and a damped Gauss-Newton step on the residual of the unloaded equations moves the parameters.
    That estimate is reported as the mean. Its uncertainty is the scatter of replicas, which are
    reruns with other starts and added noise, and is never wider than the prior with its drift.

    Parameters
    ----------
    drift : mapping, optional
        Parameters that change, as in `UKF`.
    regularization : float, optional
        The paper's constant lambda squared, as a multiple of the prior's precision; the estimate
        then never converges. By default it grows with the information gathered so far.
    caution : float
        The paper's mu: a step shrinks by ``exp(-caution * residual)``, with the residual in sd.
    cutoff : float, optional
        The frequency in Hz below which the integrated accelerations are filtered out. By default,
        three times the lowest natural frequency at the priors' medians.
    seed : int, optional
        The seed of the replicas. It changes the sds, intervals and medians. It changes a mean only
        if the interval is too skewed to have the estimate as its mean; the fit's log says so.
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

    @property
    def fits_declared_likelihood(self) -> bool:
        """It does not, since it assumes nothing of the loads."""
        return False

    def recentred(
        self, problem: Any, mean: np.ndarray, sd: np.ndarray, wider: np.ndarray
    ) -> np.ndarray:
        """Keep the mean in the user's units, which is this filter's estimate."""
        count = problem.unknowns.structural
        means, sds, wider = np.atleast_2d(mean.copy(), sd, wider)
        for i, prior in enumerate(list(problem.unknowns.priors.values())[:count]):
            means[:, i] = prior.standard(moments_in_units(prior, means[:, i], sds[:, i])[0])
        means[:, :count] = _centred(problem, means[:, :count], wider[:, :count])
        return means.reshape(mean.shape)

    def run(self, problem: ModelProblem, progress: Progress) -> Fit:
        """Estimate the parameters, and then the states and loads along their path."""
        _check(problem)
        problem = for_stepping(problem)
        drift = self.drift_rates(problem)
        corner = corner_omega(problem, self.cutoff, CORNER_SHARE)
        tuning = Tuning(corner, drift, float(self.regularization or 0), float(self.caution))
        scales, log = _initial_scales(problem, tuning, progress), list[str]()
        if problem.unknowns.scales:
            log.append("A first run of the filter served to learn the noise and load scales.")
        runs = _runs(problem, scales, tuning)
        paths = _paths(runs, np.zeros(len(drift)))
        roots = _scatter(runs, paths, np.random.default_rng(self.seed), progress, log)
        estimates, runaway = _within_prior(problem, drift, list(zip(paths, roots, strict=True)))
        complete = sum(map(len, paths)) == problem.data.samples
        if complete and free_loads.has_unknown_noise(problem):
            scales = _scales_along(problem, paths, tuning, progress)
        used = estimates
        if complete and not drift.any() and self.regularization is None:
            # Constant parameters are best known at the end, so the states are filtered with those.
            last, root = (array[-1] for array in estimates[-1])
            used = [
                (np.broadcast_to(last, m.shape), np.broadcast_to(root, r.shape)) for m, r in used
            ]
        run = _follow(problem, scales.standard, used)
        if run.failure:
            raise divergence(self, problem, run, scales)
        posterior = joined_posterior(run, scales)
        sds = [np.linalg.norm(root, axis=1) for _, root in estimates]
        history = [(_centred(problem, path, sd), sd) for path, sd in zip(paths, sds, strict=True)]
        log += _too_skewed(problem, paths[-1][-1], history[-1][0][-1], sds[-1][-1])
        findings = partial(free_loads.load_findings, problem, posterior, any(drift), runaway)
        # A KL divergence needs the log determinant of the parameters' correlations.
        logs = [
            2 * np.log(np.diagonal(root, axis1=1, axis2=2) / sd).sum(1, keepdims=True)
            for (_, root), sd in zip(estimates, sds, strict=True)
        ]
        extras = {"correlation": over_time(["log_determinant"], problem.data.times, logs)}
        parts = (posterior, run.path, run.errors, history, findings)
        return Fit(problem, self, *parts, extras=extras, stats={"log": log})


def _check(problem: ModelProblem) -> None:
    free_loads.require_readable_loads("ResidualKF", problem)
    model, instead = problem.model, "Use bd.InputUKF() or bd.UKF()."
    if not problem.system.is_linear:
        raise MethodError(f"ResidualKF needs a linear model, and this one is nonlinear. {instead}")
    if any(len(track.steps) > 1 for track in problem.data.tracks):
        raise MethodError(f"ResidualKF's integration needs even time steps. {instead}")
    biased = [name for name, s in model.sensors.items() if s.bias in problem.unknowns.priors]
    if biased := biased + [name for name, load in model.inputs.items() if load.bias != 0]:
        raise MethodError(f"ResidualKF filters out the bias of {listed(biased)}. {instead}")
    if not find_integrals(problem).columns:
        raise MethodError(f"ResidualKF has no accelerometer that it can integrate. {instead}")
    for track in problem.data.tracks:
        gaps = (track.counts > 0) & (track.counts < len(track))
        if names := [name for name, gap in zip(model.sensors, gaps, strict=True) if gap]:
            raise MethodError(
                f"ResidualKF cannot integrate over gaps in {listed(names)}. {instead}"
            )


def _initial_scales(problem: ModelProblem, tuning: Tuning, progress: Progress) -> Optimum:
    """Learn the scales from a first run, since the replicas' noise depends on them."""
    start, count = np.zeros(problem.unknowns.structural), len(problem.unknowns.scales)
    scales = Optimum.unfitted(np.zeros(count))
    if not count:
        return scales
    if free_loads.has_unknown_noise(problem):
        scales = free_loads.scales_at(problem, start, progress)
    paths = _paths(_runs(problem, scales, tuning), start)
    complete = sum(map(len, paths)) == problem.data.samples
    return _scales_along(problem, paths, tuning, progress) if complete else scales


def _scales_along(
    problem: ModelProblem, paths: list[np.ndarray], tuning: Tuning, progress: Progress
) -> Optimum:
    """Learn the scales at the final parameters, or along their path if they drift.

    A damaged structure misfits the samples before the damage. That would pass for a far larger
    load, and replicas disturbed by such a load run away.
    """
    if not tuning.drift.any():
        return free_loads.scales_at(problem, paths[-1][-1], progress)
    joint = JointFilter(problem, JACOBIAN)

    def innovations(scales: np.ndarray) -> list:
        p = problem.unknowns.values(np.r_[paths[-1][-1], scales])
        traces = [_filter(joint, index, p, path)[0] for index, path in enumerate(paths)]
        return [(trace.innovations, trace.innovation_sds) for trace in traces]

    return learn_scales(problem, innovations, np.zeros(len(problem.unknowns.scales)), progress)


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


def _scatter(
    runs: list[ResidualRun],
    paths: list[np.ndarray],
    rng: np.random.Generator,
    progress: Progress,
    log: list[str],
) -> list[np.ndarray]:
    """Return roots of the replicas' mean square distance from the filter's paths.

    Noise in the integrals biases the estimate. A replica has twice the noise, so its distance
    holds that bias once more.
    """
    count, rows = runs[0].count, sum(map(len, paths))
    require_memory(3 * rows * count**2, "Keeping every sample's covariance", "Shorten the record.")
    replicas, diverged = REPLICAS + count, 0
    offsets = [np.zeros((len(path), replicas, count)) for path in paths]
    starts = np.sqrt(replicas) * np.linalg.qr(rng.standard_normal((replicas, count)))[0]
    for number in progress.over(range(replicas if count else 0), "replicas"):
        others = _paths(runs, starts[number], rng)
        diverged += sum(map(len, others)) < rows
        for index, (path, offset) in enumerate(zip(paths, offsets, strict=True)):
            other = others[index][: len(path)] if index < len(others) else path[:0]
            offset[:, number] = starts[number]
            offset[: len(other), number] = other - path[: len(other)]
    if diverged:
        log.append(f"{diverged} of {replicas} replicas diverged, and count as draws of the prior.")
    # Without noise the replicas would coincide; the floor is in prior variances.
    floor = 1e-12 * np.eye(count)
    return [np.linalg.cholesky(o.mT @ o / replicas + floor, upper=True) for o in offsets]


def _within_prior(
    problem: ModelProblem, drift: np.ndarray, estimates: Estimates
) -> tuple[Estimates, list[Finding]]:
    """Limit each sd to the prior's with its drift, and report a final scatter far beyond that."""
    limited, elapsed, excess = [], 0.0, np.zeros(len(drift))
    for track, (path, roots) in zip(problem.data.tracks, estimates, strict=False):
        time = elapsed + (track.time - track.time[0])[: len(path), None]
        ratios = np.linalg.norm(roots, axis=1) / np.sqrt(1 + drift**2 * time)
        limited.append((path, roots / np.maximum(ratios, 1.0)[:, None]))
        elapsed, excess = elapsed + np.ptp(track.time), ratios[-1] if len(path) else excess
    names = [problem.unknowns.names[i] for i in np.flatnonzero(excess > RUNAWAY)]
    message = (
        f"Added noise moves the estimate of {listed(names)} by more than the prior's own width, so "
        "the record's noise may have too, and the truth may lie outside the interval. Add a "
        "sensor, or use bd.EM()."
    )
    return limited, [Finding("filter_not_converged", message)] if names else []


@np.errstate(all="ignore")
def _centred(problem: ModelProblem, path: np.ndarray, sds: np.ndarray) -> np.ndarray:
    """Return the standard means at which the means in the user's units are the filter's path.

    Centred on the path itself, a lognormal's mean would grow with the replicas' scatter.
    """
    means, priors = path.copy(), problem.unknowns.priors.values()
    for prior, mean, estimate, sd in zip(priors, means.T, path.T, sds.T, strict=False):
        for _ in range(30):  # one step is exact for a lognormal; a bounded prior needs several
            step = np.nan_to_num(estimate - prior.standard(moments_in_units(prior, mean, sd)[0]))
            before = mean.copy()
            mean[:] = np.clip(mean + step, estimate - MOST_SHIFT * sd, estimate + MOST_SHIFT * sd)
            if np.allclose(mean, before, rtol=0, atol=1e-12):
                break
    return means


def _too_skewed(
    problem: ModelProblem, estimate: np.ndarray, mean: np.ndarray, sd: np.ndarray
) -> list[str]:
    """Give each estimate that `_centred` could not make the mean."""
    limited = np.isclose(np.abs(mean - estimate) / sd, MOST_SHIFT)
    return [
        f"The interval of {name!r} is too skewed to have the estimate, {prior.value(z):.5g}, "
        "as its mean."
        for (name, prior), z, at_limit in zip(
            problem.unknowns.priors.items(), estimate, limited, strict=False
        )
        if at_limit
    ]


def _follow(problem: ModelProblem, scales: np.ndarray, estimates: Estimates) -> Pass:
    """Filter each record with the parameters held to a path, which ends at any divergence."""
    joint, traces, failure = free_loads.FreeLoadFilter(problem, JACOBIAN, None), [], None
    count = joint.count
    last, known = np.zeros(count), (np.zeros(count), np.eye(count))
    for index, (path, own) in enumerate(estimates):
        last = path[-1] if len(path) else last
        trace, done = _filter(joint, index, problem.unknowns.values(np.r_[last, scales]), path)
        # Put in the parameters' uncertainty, and pass it on to the states by their slopes.
        means, roots, path, own = (a[:done] for a in (trace.means, trace.roots, path, own))
        slopes = roots[:, :count, count:] / HELD_SD
        means[:, count:] += np.einsum("ki,kij->kj", path - means[:, :count], slopes)
        means[:, :count] = _centred(problem, path, np.linalg.norm(own, axis=1))
        roots[:, :count, :count], roots[:, :count, count:] = own, own @ slopes
        known = (means[-1, :count], own[-1]) if done else known
        traces.append(trace)
        if done < len(problem.data.tracks[index]):
            failure = (index, done)
            break
    return joint.declared_part(Pass(traces, *known, failure))


def _filter(joint: JointFilter, index: int, p: np.ndarray, path: np.ndarray) -> tuple[Trace, int]:
    """Filter one record's states along a path of the parameters; count the samples completed."""
    count, size, (samples, initial) = joint.count, joint.filter.size, joint.prepare(index, p)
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
