"""Passes over a declared model, whose state the filter carries from sample to sample."""

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import numpy as np

from bayesdyn.estimation.joint_filter import JointFilter
from bayesdyn.estimation.paths import GaussianPath
from bayesdyn.kernels.adaptive.filter import track_model
from bayesdyn.kernels.adaptive.noise import Belief, NoisePath, Tracking, make_workspace
from bayesdyn.kernels.dense import root_of
from bayesdyn.kernels.gaussian.filter import Samples, Trace
from bayesdyn.likelihoods.filtering import BLOCK_OPERATIONS, default_rule
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT, Progress
from bayesdyn.sequential.adaptive.base import VariationalFilter, VariationalPass, empty_trace
from bayesdyn.sequential.adaptive.noise import empty_path, opening_belief


class ModelFilter(VariationalFilter):
    """An unscented filter over the parameters, the state and the error's mean."""

    problem: ModelProblem

    def __init__(
        self, problem: ModelProblem, tracking: Tracking, drift: Mapping[str, float]
    ) -> None:
        super().__init__(problem, tracking, drift)
        self.size, self.channels = self.count + len(problem.system.states), len(self.levels)
        rule = default_rule(self.size, problem.enlarged_beta if self.count else 0.0)
        self.joint = JointFilter(problem, rule, drift)
        self.joint.filter.size += self.channels  # for its smoother: the mean needs no sigma points
        self.p = problem.unknowns.medians
        self._paths: WeakKeyDictionary[VariationalPass, GaussianPath] = WeakKeyDictionary()

    def run(self, earlier: VariationalPass | None, progress: Progress) -> VariationalPass:
        """Filter every record, linearising about the `earlier` pass's smoothed path if given."""
        nominal = self.path(earlier) if earlier else None
        traces, noise, belief = [], [], None
        for index, track in enumerate(self.problem.data.tracks):
            samples, initial = self.joint.prepare(index, self.p)
            belief = self.opening(initial, belief)
            about = (nominal.means[index], nominal.roots[index]) if nominal else None
            trace, path, done = self.advance(samples, belief, True, about, progress)
            traces.append(trace)
            noise.append(path)
            if done < len(track):
                return VariationalPass.stopped(self, traces, noise, belief, done)
        assert belief is not None
        return VariationalPass.of(self, traces, noise, belief)

    def path(self, vb_pass: VariationalPass) -> GaussianPath:
        """Return the parameters and the state: smoothed, if the pass kept what that needs."""
        if vb_pass not in self._paths:
            run, size = vb_pass.run, self.size
            if len(run.traces[0].spreads) and not run.failure:
                self.joint.smooth(run)
            means = tuple(trace.means[:, :size].copy() for trace in run.traces)
            roots = tuple(trace.roots[:, :size, :size].copy() for trace in run.traces)
            self._paths[vb_pass] = GaussianPath(means, roots)
        return self._paths[vb_pass]

    def opening(self, initial: np.ndarray, before: Belief | None = None) -> Belief:
        """Return the belief at the start of a record whose state has the covariance `initial`."""
        noise = (self.tracking, self.levels, self.inflation)
        return opening_belief(*noise, self.count, root_of(initial), before)

    def advance(
        self,
        samples: Samples,
        belief: Belief,
        backward: bool = False,
        nominal: tuple[np.ndarray, np.ndarray] | None = None,
        progress: Progress = SILENT,
    ) -> tuple[Trace, NoisePath, int]:
        """Move the belief through samples; return what was kept and the rows completed."""
        rows, size, channels, plain = (
            len(samples.drive),
            self.size,
            self.channels,
            self.joint.filter,
        )
        spread = (size - self.count + channels, 2 * size + channels + 1) if backward else None
        trace = empty_trace(rows, channels, size + channels, spread)
        path, room = empty_path(rows, channels), make_workspace(size + channels, channels)
        padded = np.pad(samples.process_noise, [(0, 0), (0, channels), (0, channels)])
        model = (plain.functions(), plain.rule, samples._replace(process_noise=padded))
        nominal = nominal or (np.empty((0, size)), np.empty((0, size, size)))
        setup = (*model, plain.lanes(self.p, samples), nominal, self.tracking, belief, room)
        done, block = 0, max(1, BLOCK_OPERATIONS // (size + channels + 8) ** 3)
        for start in progress.over(range(0, rows, block), "filtering"):
            stop = min(start + block, rows)
            done = track_model(*setup, trace, path, start, stop)
            if done < stop:
                break
        return trace, path, done
