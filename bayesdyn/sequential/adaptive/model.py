"""Passes over a declared model, whose state the filter carries from sample to sample."""

from copy import copy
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
from bayesdyn.sequential.adaptive.base import Filtered, VariationalFilter, VariationalPass, allocate


class ModelFilter(VariationalFilter):
    """An unscented filter over the parameters, the state and the error's mean."""

    problem: ModelProblem

    def __init__(self, problem: ModelProblem, tracking: Tracking, drift: np.ndarray) -> None:
        super().__init__(problem, tracking, drift)
        self.size, self.channels = self.count + len(problem.system.states), len(self.levels)
        rule = default_rule(self.size, problem.enlarged_beta if self.count else 0.0)
        rates = dict(zip(problem.unknowns.names, drift, strict=False))
        self.joint = JointFilter(problem, rule, rates)
        self.joint.filter.size += self.channels  # for its smoother: the mean needs no sigma points
        self.p = problem.unknowns.medians
        self._paths: WeakKeyDictionary[VariationalPass, GaussianPath] = WeakKeyDictionary()

    def with_substeps_of(self, problem: ModelProblem) -> "ModelFilter":
        """Return the same filter with other steps, which can follow on from this one's passes."""
        other = copy(self)
        other.problem, other.joint = problem, copy(self.joint)
        other.joint.problem = problem
        return other

    def filter(
        self, index: int, earlier: VariationalPass | None, before: Belief | None, progress: Progress
    ) -> tuple[Belief, Filtered]:
        """Filter one record, linearising about the `earlier` pass's smoothed path if given."""
        path = self.path(earlier) if earlier else None
        nominal = (path.means[index], path.roots[index]) if path else None
        samples, initial = self.joint.prepare(index, self.p)
        belief = self.initial_belief(root_of(initial), before)
        return belief, (*self.advance(samples, belief, True, nominal, progress), None)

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

    def advance(
        self,
        samples: Samples,
        belief: Belief,
        backward: bool = False,
        nominal: tuple[np.ndarray, np.ndarray] | None = None,
        progress: Progress = SILENT,
    ) -> tuple[Trace, NoisePath, int]:
        """Move the belief through samples; return what was kept and the rows completed."""
        rows, size, channels, ukf = len(samples.drive), self.size, self.channels, self.joint.filter
        spread = (size - self.count + channels, 2 * size + channels + 1) if backward else None
        trace, path = allocate(rows, channels, size + channels, spread)
        work = make_workspace(size + channels, channels)
        padded = np.pad(samples.process_noise, [(0, 0), (0, channels), (0, channels)])
        model = (ukf.functions(), ukf.rule, samples._replace(process_noise=padded))
        nominal = nominal or (np.empty((0, size)), np.empty((0, size, size)))
        setup = (*model, ukf.lanes(self.p, samples), nominal, self.tracking, belief, work)
        done, block = 0, max(1, BLOCK_OPERATIONS // (size + channels + 8) ** 3)
        for start in progress.over(range(0, rows, block), "filtering"):
            stop = min(start + block, rows)
            done = track_model(*setup, trace, path, start, stop)
            if done < stop:
                break
        return trace, path, done
