"""The expectation and the maximisation steps, on a problem with extra discrete covariances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bayesdyn.estimation.joint_filter import JointFilter, Pass
from bayesdyn.estimation.noise_levels import score_scales
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.estimation.scoring import Optimum
from bayesdyn.kernels.gaussian.filter import Samples
from bayesdyn.kernels.gaussian.moments import residual_moments
from bayesdyn.likelihoods.filtering import Keep, default_rule
from bayesdyn.progress import Progress
from bayesdyn.sequential.em.covariances import Block, complete_moment

Blocks = Mapping[str, Block]


@dataclass(frozen=True, eq=False)
class Steps:
    """A joint filter whose noise is the declared one plus some blocks.

    `rows` places each block: "R" and "R_pseudo" among the sensors, and the others in the joint
    state. `initial`, if given, replaces the leading part of the first state's covariance.
    """

    joint: JointFilter
    rows: Mapping[str, np.ndarray]
    initial: np.ndarray | None = None

    def run(
        self, standard: np.ndarray, blocks: Blocks, nominal: GaussianPath | None, keep: Keep
    ) -> Pass:
        """Filter under some blocks."""
        p = self.joint.problem.unknowns.values(standard)
        prepared = [self._prepare(i, p, blocks) for i in range(len(self.joint.problem.data.tracks))]
        return self.joint.run(standard, keep, nominal, prepared=prepared)

    def expect(self, standard: np.ndarray, blocks: Blocks, run: Pass) -> dict[str, np.ndarray]:
        """Smooth a pass in place, and return the mean second moment of each block's noise."""
        joint, tracks, size = self.joint, self.joint.problem.data.tracks, self.joint.filter.size
        scores = [np.zeros((len(track.steps), size, size)) for track in tracks]
        joint.smooth(run, scores)
        score = np.concatenate(scores).sum(0) / sum(len(track) - 1 for track in tracks)
        errors = (
            self._error_moment(standard, blocks, run) if any(n[0] == "R" for n in blocks) else score
        )
        moments = {}
        for name, block in blocks.items():
            entries = np.ix_(self.rows[name], self.rows[name])
            is_sensor = name[0] == "R"
            moments[name] = (
                errors[entries]
                if is_sensor
                else block.value + block.value @ score[entries] @ block.value
            )
        return moments

    def marginal_map(self, standard: np.ndarray, blocks: Blocks, progress: Progress) -> Optimum:
        """Maximise over the parameters too, with the states integrated out.

        The smoother finds the joint MAP estimate of parameters and states, which is biased.
        """
        problem, count = self.joint.problem, self.joint.count
        given = problem.changed(unknowns=replace(problem.unknowns, scales=problem.unknowns.names))
        rows = {name: at if name[0] == "R" else at - count for name, at in self.rows.items()}
        steps = Steps(
            JointFilter(given, default_rule(len(given.system.states), problem.enlarged_beta)),
            rows,
            self.initial,
        )

        def innovations(point: np.ndarray) -> list:
            return steps.run(point, blocks, None, Keep.NOTHING).errors

        return score_scales(given, innovations, standard, progress, problem.likelihood.increment)

    def _prepare(self, index: int, p: np.ndarray, blocks: Blocks) -> tuple[Samples, np.ndarray]:
        samples, initial = self.joint.prepare(index, p)
        process, sensor, size = samples.process_noise, samples.sensor_noise, self.joint.filter.size
        if "Q_parameters" in blocks:
            process = np.pad(process, [(0, 0), *[(size - process.shape[1], 0)] * 2])
        for name, block in blocks.items():
            rows = self.rows[name]
            if name[0] == "R":
                sensor[np.ix_(rows, rows)] = block.value
            else:
                rows = rows - (size - process.shape[1])
                process[:, rows[:, None], rows] += block.value
        if self.initial is not None:
            initial = initial.copy()
            initial[: len(self.initial), : len(self.initial)] = self.initial
        return samples._replace(process_noise=process, sensor_noise=sensor), initial

    def _error_moment(self, standard: np.ndarray, blocks: Blocks, run: Pass) -> np.ndarray:
        problem, estimator = self.joint.problem, self.joint.filter
        p = problem.unknowns.values(standard)
        noise = self._prepare(0, p, blocks)[0].sensor_noise
        setup = (estimator.functions(stepping=False), estimator.rule, estimator.lanes(p))
        total = np.zeros_like(noise)
        for track, trace in zip(problem.data.tracks, run.traces, strict=True):
            gaps, patterns, counts = np.unique(
                np.isnan(track.readings), axis=0, return_inverse=True, return_counts=True
            )
            sums = residual_moments(
                *setup, track.drive, track.readings, patterns.ravel(), trace.means, trace.roots
            )
            for moment, count, missing in zip(sums, counts, gaps, strict=True):
                total += (
                    complete_moment(moment, count, ~missing, noise) if missing.any() else moment
                )
        return total / problem.data.samples
