"""What the filters share that read each load off the equation of motion, sample by sample."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bayesdyn.diagnostics.convergence import convergence_findings
from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.dynamics.scales import drifting_loads
from bayesdyn.errors import MethodError, listed
from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.noise_levels import learn_scales
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.estimation.scoring import Optimum, maximize
from bayesdyn.kernels.gaussian.filter import Samples
from bayesdyn.kernels.gaussian.moments import Rule
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import Progress
from bayesdyn.sequential.inputs.integrals import centred_integrals, corner_omega, find_integrals

LOAD_SD = 3.0  # a load's sd in each step, over the largest that the readings show: a vague prior
OFF_SDS = 3.0  # looser than a UKF's, since these filters use less of the data than the MAP estimate
DIVERGED_SDS = 50.0  # from the prior's median: further than any readings plausibly move an estimate
CORNER_SHARE = 0.25  # of the lowest natural frequency; a higher corner would weaken the first mode
# Below the corner, a white load moves a mode of this damping by what the integrals leave out.
TYPICAL_DAMPING = 0.02


def feedthrough(problem: ModelProblem, p: np.ndarray) -> np.ndarray:
    """Return each sensor's instant response to each unknown load."""
    system = problem.system
    return system.at_rest(p).observation[:, [block.start for block in system.loads.values()]]


def require_readable_loads(method: str, problem: ModelProblem) -> None:
    """Refuse a problem in which some load cannot be read from the accelerations."""
    loads = list(problem.system.loads)
    if not loads:
        raise MethodError(
            f"{method} estimates an unknown input, and this model has none. Declare one, such as "
            "bd.Force(node, unknown=bd.WhiteNoise()), or use bd.UKF()."
        )
    direct = feedthrough(problem, problem.unknowns.medians)
    for track in problem.data.tracks:
        if _rank(direct[track.counts > 0]) < len(loads):
            raise MethodError(
                f"{method} reads each load from an accelerometer that it moves at once, and these "
                f"sensors do not give {listed(loads)}. Put one on each loaded node (relative to "
                "the ground, for a ground motion), or use bd.UKF() or bd.EM()."
            )


class FreeLoadFilter(JointFilter):
    """A joint filter that assumes nothing of a load's next value.

    Conditioning on an accelerometer then solves the equation of motion for the load. The declared
    process only says how the load runs between samples. Pseudo-measurements follow the sensors.
    """

    def __init__(
        self,
        problem: ModelProblem,
        rule: Rule,
        drift: Mapping[str, float | str] | None,
        cutoff: float | None = None,
    ) -> None:
        direct = np.abs(feedthrough(problem, problem.unknowns.medians))
        # The sensors that give the loads go first, so that the others' innovations omit them.
        self.order = np.argsort(~direct.any(axis=1), kind="stable")
        widened, self.extra_noise = _with_integrals(problem, self.order, cutoff)
        super().__init__(widened, rule, drift)
        self.declared = problem
        peaks = np.nan_to_num(np.abs(problem.data.readings)).max(0)
        with np.errstate(all="ignore"):
            sizes = np.where(direct * peaks[:, None] > 0, peaks[:, None] / direct, np.inf).min(0)
        self.variances = (LOAD_SD * np.nan_to_num(sizes, posinf=0.0)) ** 2

    def prepare(self, index: int, p: np.ndarray) -> tuple[Samples, np.ndarray]:
        """Return a record's samples and its initial covariance, with a vague prior on each load."""
        samples, initial = super().prepare(index, p)
        noise, initial = samples.process_noise.copy(), initial.copy()
        offset = noise.shape[1] - len(initial)
        for block, variance in zip(self.problem.system.loads.values(), self.variances, strict=True):
            load = offset + block.start
            along = noise[:, load] / noise[:, load, load, None].clip(1e-300)
            along[:, load] = 1.0
            noise += variance * along[:, :, None] * along[:, None, :]
            initial[block.start, block.start] += variance
        sensor_noise = samples.sensor_noise + np.diag(self.extra_noise[index])
        return samples._replace(process_noise=noise, sensor_noise=sensor_noise), initial

    def declared_part(self, run: Pass) -> Pass:
        """Keep only the innovations that test the model: of real sensors that give no load."""
        problem, traces = self.declared, []
        direct = feedthrough(problem, problem.unknowns.medians)
        for trace in run.traces:
            pair = (trace.innovations, trace.innovation_sds)
            innovations, sds = (array[:, np.argsort(self.order)] for array in pair)
            patterns, labels = np.unique(np.isfinite(innovations), axis=0, return_inverse=True)
            for label, seen in enumerate(patterns):
                ranks = [_rank(direct[:stop][seen[:stop]]) for stop in range(len(direct) + 1)]
                used = np.ix_(labels.ravel() == label, np.diff(ranks) > 0)
                innovations[used] = sds[used] = np.nan
            traces.append(trace._replace(innovations=innovations, innovation_sds=sds))
        if run.failure is None:
            return replace(run, traces=traces)
        # The parameters may be thrown far off a step or two before anything overflows.
        index, row = run.failure
        far = np.abs(traces[-1].means[:row, : self.count]).max(axis=1, initial=0.0) > DIVERGED_SDS
        return replace(run, traces=traces, failure=(index, int(np.argmax(np.r_[far, True]))))


def _rank(matrix: np.ndarray) -> int:
    for axis in (1, 0):
        matrix = matrix / np.linalg.norm(matrix, axis=axis, keepdims=True).clip(1e-300)
    return int(np.linalg.matrix_rank(matrix, rtol=1e-9)) if matrix.size else 0


def _with_integrals(
    problem: ModelProblem, order: np.ndarray, cutoff: float | None
) -> tuple[ModelProblem, list[np.ndarray]]:
    """Add the pseudo-measurements as sensors; return each record's extra noise variances too."""
    system, integrals = problem.system, find_integrals(problem)
    p, real = problem.unknowns.medians, np.zeros(len(system.sensors))
    corner = corner_omega(problem, cutoff, CORNER_SHARE)
    records, extra_noise = list(problem.data.records), []
    names = list(problem.model.sensors)
    sensors = {names[i]: problem.model.sensors[names[i]] for i in order}
    model = problem.model.replace(sensors=sensors | integrals.sensors)
    if not integrals.columns:
        return problem.changed(model=model), [real] * len(records)
    for index, track in enumerate(problem.data.tracks):
        values = centred_integrals(track.time, integrals.accelerations(problem, index), corner)
        if not drifting_loads(system, p, track, list(system.loads)):
            values[:] = np.nan  # real sensors see the slow motion, which the integrals lack
        # Their error is slow, so all the samples within 1 / corner count as a single reading.
        variances = TYPICAL_DAMPING * np.mean(values**2, axis=0) / (corner * track.dt)
        extra_noise.append(np.r_[real, np.nan_to_num(variances)])
        channels = zip(integrals.sensors, values.T, strict=True)
        records[index] = records[index].assign({name: ("time", v) for name, v in channels})
    return problem.changed(model=model).with_data(records=tuple(records)), extra_noise


def scales_at(problem: ModelProblem, structure: np.ndarray, progress: Progress) -> Optimum:
    """Learn the noise levels and the loads' scales that suit a given structure."""

    def innovations(scales: np.ndarray) -> list:
        return problem.likelihood.innovations(np.r_[structure, scales])

    return learn_scales(problem, innovations, np.zeros(len(problem.unknowns.scales)), progress)


def has_unknown_noise(problem: ModelProblem) -> bool:
    """Tell whether some sensor's noise level is to be learnt."""
    sensors = problem.model.sensors.items()
    return any(sensor.noise_quantity(name) in problem.unknowns.scales for name, sensor in sensors)


def load_findings(
    problem: ModelProblem, posterior: Gaussian, tracking: bool, own: list[Finding]
) -> list[Finding]:
    """Add to a filter's `own` findings, and report a MAP estimate that is far from its result."""
    count, point = problem.unknowns.structural, posterior.mean
    findings = own + load_model_findings(problem, point, posterior.covariance)
    findings += _gaps(problem, point)
    if tracking or not count:
        return findings
    # A rough MAP estimate is enough to show a gap of several sd.
    best = maximize(
        problem.likelihood.many_innovations, point, slice(count, None), tolerance=0.5, iterations=5
    )
    # The two estimates share their data, so the larger variance bounds that of their difference.
    larger = np.maximum(np.diag(posterior.covariance), np.diag(np.linalg.inv(best.precision)))
    moved = (np.abs(best.standard - point) / np.sqrt(larger))[:count]
    remedy = (
        "Or else the load is unlike its declared process. Try bd.MultiStart, or use bd.EM() or "
        "bd.Laplace()."
    )
    look = "a fit to the whole record"
    return findings + convergence_findings(problem, look, moved, 1.0, remedy, OFF_SDS)


def _gaps(problem: ModelProblem, standard: np.ndarray) -> list[Finding]:
    """Report the samples whose readings leave some load open."""
    direct = feedthrough(problem, problem.unknowns.values(standard))
    seen = np.isfinite(problem.data.readings)
    patterns, counts = np.unique(seen, axis=0, return_counts=True)
    unseen = counts[[_rank(direct[pattern]) < direct.shape[1] for pattern in patterns]].sum()
    loads = listed(list(problem.system.loads))
    message = (
        f"At {unseen} samples an accelerometer that gives {loads} is missing, "
        "so the load there is only a guess, with a very wide band. Use bd.UKF() or bd.EM(), whose "
        "process bridges a gap."
    )
    return [Finding("load_noisy", message)] if unseen else []
