"""KF, EKF and UKF, one chunk at a time.

The opening samples are fitted as `infer` would fit them, which decides the substeps and any noise
levels and load scales that were not stated. From then on those scales follow by recursive Fisher
scoring: each block of samples is filtered at the estimate that the earlier blocks left.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError, MethodError
from bayesdyn.estimation.noise_levels import scale_evidence
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.posterior import Gaussian, leading
from bayesdyn.estimation.retries import INTEGRATION_SDS
from bayesdyn.estimation.scoring import Optimum, scale_step
from bayesdyn.kernels.dense import root_of
from bayesdyn.likelihoods.drift import rate_places
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.record import log_density
from bayesdyn.likelihoods.scores import fisher_score
from bayesdyn.progress import SILENT
from bayesdyn.reports.storage.fits import pack_findings, unpack_findings
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.kalman.base import GaussianFilter
from bayesdyn.sequential.kalman.filters import KF
from bayesdyn.sequential.streaming.handover import shifted
from bayesdyn.sequential.streaming.steps import JointSteps, LinearSteps, Segment, Steps

BLOCK = 500  # samples between changes of the scales
INCREMENT = 1e-4  # in prior sd


@dataclass(frozen=True, eq=False)
class State:
    """All that the filter carries. Its field names are part of the checkpoint's format.

    `means` and `spreads` hold the filter's Gaussian, and then those of the filters that learn the
    scales: see `GaussianOnline._steps`. `score` is the gradient by the scales since they last
    changed, and `leverage` their ``Score.sd_sensitivity``. `findings` and `log` are the opening's.
    """

    substeps: int
    opening: int
    rows: int
    means: np.ndarray
    spreads: np.ndarray
    log_evidence: float
    scales: np.ndarray
    information: np.ndarray
    score: np.ndarray
    leverage: np.ndarray
    findings: np.ndarray
    log: np.ndarray = field(default_factory=lambda: np.empty(0, np.uint8))  # not in format 1

    def rescaled(self) -> "State":
        """Return the state with the score spent on a step of the scales."""
        step = scale_step(np.linalg.solve(self.information, self.score), self.leverage)
        return replace(self, scales=self.scales + step, score=0 * self.score)


class GaussianOnline:
    """The `Online` form of a Gaussian filter.

    `start` is a Gaussian over the structure's standard parameters, in place of their priors.
    """

    def __init__(
        self, method: GaussianFilter, problem: ModelProblem, start: Gaussian | None
    ) -> None:
        if method.passes > 1:
            raise MethodError(
                f"A stream sees each sample once, so it cannot make passes={method.passes}. "
                "Leave passes out, and give a fit of an earlier record as prior=."
            )
        if isinstance(method, KF):
            method.check(problem)
        method.joint_filter(problem)
        count = problem.unknowns.structural
        self._method, self._problem, self._given = method, problem, start is not None
        self._start = start or Gaussian(np.zeros(count), np.eye(count))
        heavy = bool(problem.heavy_tailed.any())
        self._exact = isinstance(method, KF) and not heavy
        # Whether the scales do more than multiply the innovations' sds.
        self._perturbs = problem.has_process_noise or heavy or bool(rate_places(problem.unknowns))
        self._state: State | None = None
        self._filters: tuple[tuple, list[Steps]] = ((), [])
        self._last: list[tuple[State, Track, Segment]] = []

    @property
    def state(self) -> State:
        """The present state. Unless it was restored, the first one comes from the opening."""
        if self._state is None:
            self._state = self._open()
        return self._state

    def advance(self, track: Track) -> None:
        """Consume the next samples."""
        self._last, done = [], 0
        while done < len(track):
            state, room = self.state, len(track)
            if len(state.scales):
                late = state.rows - state.opening
                room = -late if late < 0 else BLOCK - late % BLOCK
            piece = track.rows(done, done + room)
            self._state = self._advanced(state, piece)
            if len(state.scales) and len(piece) == room:
                self._state = self._state.rescaled()
            done += len(piece)

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the present estimate, with its paths over the last `advance`."""
        state, count = self.state.rescaled(), self._problem.unknowns.structural
        parts = [(*run.path(), run.errors, run.sds) for _, _, run in self._last]
        means, roots, errors, sds = map(np.concatenate, zip(*parts, strict=True))
        block = roots[:, :count, :count]
        covariance = block_diag(block[-1].T @ block[-1], np.linalg.inv(state.information))
        return Fit(
            latest.changed(substeps=state.substeps),
            self._method,
            Gaussian(np.r_[means[-1, :count], state.scales], covariance),
            GaussianPath((means,), (roots,)),
            [(errors, sds)],
            [(means[:, :count], np.linalg.norm(block, axis=1))],
            partial(self._findings, state, self._last),
            state.log_evidence,
            stats={"log": state.log.tobytes().decode().splitlines()},
        )

    def parameters(self) -> Gaussian:
        """Return the structure's standard parameters at the end of the last `advance`."""
        means, roots = self._last[-1][2].path()
        return leading(means[-1], roots[-1], self._problem.unknowns.structural)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return the state as arrays."""
        return {name: np.array(value) for name, value in vars(self.state).items()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        self._state = State(**{n: v if v.ndim else v.item() for n, v in checkpoint.items()})  # type: ignore[arg-type]

    def _open(self) -> State:
        method, problem, count = self._method, self._problem, self._problem.unknowns.structural
        if self._given:
            method, problem = shifted(method, problem, self._start)
        opening: Any = method.run(problem, SILENT)
        scales, substeps = opening.posterior.mean[count:], opening.problem.substeps
        information = np.linalg.inv(opening.posterior.covariance[count:, count:])
        known = (self._start.mean, root_of(np.ascontiguousarray(self._start.covariance)))
        starts = [steps.start(*known) for steps in self._steps(substeps, scales)]
        inherited = opening.method_findings()
        if opening.problem.data.initial != problem.data.initial:
            message = (
                "The stream was taken to start at rest, but its opening fits a moving start "
                "better, so its estimates are biased. Start it again with initial='unknown'."
            )
            inherited = [*inherited, Finding("not_at_rest", message)]
        findings = json.dumps(pack_findings(inherited)).encode()
        return State(
            substeps=substeps,
            opening=len(problem.data.tracks[0]),
            rows=0,
            means=np.array([mean for mean, _ in starts]),
            spreads=np.array([spread for _, spread in starts]),
            log_evidence=scale_evidence(Optimum(scales, 0.0, information, True)),
            scales=scales,
            information=information,
            score=0 * scales,
            leverage=0 * scales,
            findings=np.frombuffer(findings, np.uint8),
            log=np.frombuffer("\n".join(opening.stats["log"]).encode(), np.uint8),
        )

    def _values(self, scales: np.ndarray) -> list[np.ndarray]:
        """Return the parameters at some scales, and then with each scale perturbed."""
        perturbed = scales + INCREMENT * np.eye(len(scales) + 1, len(scales), -1)
        return [self._problem.unknowns.values(np.r_[self._start.mean, row]) for row in perturbed]

    def _steps(self, substeps: int, scales: np.ndarray) -> list[Steps]:
        """Return the filter, and then any others that learning the scales needs.

        Those are one with the textbook beta, if the filter's is enlarged, and under process noise
        one more for each scale, perturbed. They are set up again only when their settings change.
        """
        if self._filters[0] != (key := (substeps, *scales)):
            problem = self._problem.changed(substeps=substeps)
            values = self._values(scales)[: None if self._perturbs else 1]
            if self._exact:
                self._filters = key, [LinearSteps(problem, p) for p in values]
                return self._filters[1]
            joint = learner = self._method.joint_filter(problem)
            # A checkpoint of format 1 has no Gaussian for the textbook beta, and goes on without.
            if len(scales) and (self._state is None or len(self._state.means) > len(values)):
                learner = joint.for_learning_scales()
            own = [] if learner is joint else [JointSteps(joint, values[0])]
            self._filters = key, [*own, *(JointSteps(learner, p) for p in values)]
        return self._filters[1]

    def _advanced(self, state: State, track: Track) -> State:
        gaussians = zip(
            self._steps(state.substeps, state.scales), state.means, state.spreads, strict=True
        )
        runs = [steps.run(track, mean, spread) for steps, mean, spread in gaussians]
        with np.errstate(all="ignore"):
            failed = np.any([np.isinf(run.errors**2).any(axis=1) for run in runs], axis=0)
        if failed.any():
            row = int(np.argmax(failed))
            raise DivergenceError(
                f"{type(self._method).__name__} diverged at time step {state.rows + row} "
                f"(t = {track.time[row]:g} s). Check the readings and inputs there.",
                state.rows + row,
            )
        self._last.append((state, track, runs[0]))
        moved = replace(
            state,
            rows=state.rows + len(track),
            means=np.array([run.mean for run in runs]),
            spreads=np.array([run.spread for run in runs]),
            log_evidence=state.log_evidence + log_density([(runs[0].errors, runs[0].sds)]),
        )
        learning = len(state.scales) and state.rows >= state.opening
        return self._scored(moved, runs) if learning else moved

    def _scored(self, state: State, runs: list[Segment]) -> State:
        runs = runs[-1 - len(state.scales) * self._perturbs :]
        seen = runs[0].sds > 0
        errors = np.array([run.errors[seen] for run in runs])
        sds = np.array([run.sds[seen] for run in runs])
        if len(runs) == 1:
            # With no process noise, each innovation's sd scales with its sensor's.
            levels = np.array([self._problem.noise(p) for p in self._values(state.scales)])
            ratios = np.divide(levels, levels[0], out=np.ones_like(levels), where=levels[0] > 0)
            sds, errors = sds * ratios[:, np.nonzero(seen)[1]], errors.repeat(len(levels), axis=0)
        heavy = self._problem.heavy_readings(np.where(seen, 0.0, np.nan))
        added = fisher_score(errors, sds, INCREMENT, heavy)
        return replace(
            state,
            score=state.score + added.gradient,
            information=state.information + added.information,
            leverage=np.maximum(state.leverage, added.sd_sensitivity),
        )

    def _findings(self, state: State, last: list[tuple[State, Track, Segment]]) -> list[Finding]:
        """Repeat what the opening showed, and see whether its substeps still serve."""
        findings = [
            finding if state.rows <= state.opening else of_the_opening(finding)
            for finding in unpack_findings(json.loads(state.findings.tobytes()))
        ]
        if self._exact:
            return findings
        gaussian, squares, sizes = (last[0][0].means[0], last[0][0].spreads[0]), 0.0, []
        for before, track, run in last:
            finer = self._steps(2 * state.substeps, before.scales)[0].run(track, *gaussian)
            gaussian, seen = (finer.mean, finer.spread), run.sds > 0
            squares += np.sum(((finer.errors - run.errors)[seen] / run.sds[seen]) ** 2)
            sizes += list((run.errors[seen] / run.sds[seen]) ** 2)
        # Unless they drift, the parameters have gathered this error over the whole stream.
        repeats = 1 if self._method.drift else state.rows / (state.rows - last[0][0].rows)
        error = math.sqrt(squares * repeats / max(1.0, np.mean(sizes or [1.0])))
        if not error <= 3 * INTEGRATION_SDS:
            message = (
                f"Finer time steps would change the estimates, by up to {error:.2g} posterior sd: "
                "the motion is stronger, or the posterior narrower, than in the opening samples. "
                f"Start a stream with substeps={2 * state.substeps} or more."
            )
            findings.append(Finding("integration_inaccurate", message))
        return findings


def of_the_opening(finding: Finding) -> Finding:
    """Reword a finding about the opening samples, which a stream goes on reporting."""
    remedy = "For a stream, fit a first record with bd.infer and give that fit as prior=."
    return replace(finding, message=f"Over the opening samples: {finding.message} {remedy}")
