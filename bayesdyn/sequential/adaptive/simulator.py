"""Passes over a simulator, which is rerun only when the estimate has left its linearisation."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import SimulatorError
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.kernels.adaptive.filter import Tangent, track_tangent
from bayesdyn.kernels.adaptive.noise import Belief, Tracking, make_workspace
from bayesdyn.likelihoods.simulator import SimulatorProblem, finite_responses
from bayesdyn.progress import Progress
from bayesdyn.sequential.adaptive.base import Filtered, VariationalFilter, VariationalPass, allocate

LEAST_AHEAD = 32  # rows that a run covers past the present sample; fewer would mean more reruns


class SimulatorFilter(VariationalFilter):
    """An extended filter over the parameters and the error's mean."""

    problem: SimulatorProblem

    def __init__(
        self, problem: SimulatorProblem, tracking: Tracking, drift: np.ndarray, tolerance: float
    ) -> None:
        super().__init__(problem, tracking, drift)
        self.tolerance = tolerance
        # For each pass, its result less its nominal parameters, and the share of that step taken.
        self._steps = WeakKeyDictionary[VariationalPass, tuple[np.ndarray, float]]()

    def run(self, earlier: VariationalPass | None, progress: Progress) -> VariationalPass:
        """Make a pass, and move the nominal parameters towards its result."""
        vb_pass = super().run(earlier, progress)
        if earlier is None or vb_pass.run.failure:
            return replace(vb_pass, nominal=vb_pass.run.mean)
        step = vb_pass.run.mean - earlier.nominal
        last, share = self._steps.get(earlier, (0 * step, 1.0))
        now, before = np.linalg.solve(vb_pass.run.root.T, np.transpose([step, last])).T
        # A step that undoes much of the last has overshot. The share regrows slower than it falls.
        share = share / 2 if now @ before < -0.3 * before @ before else min(1.0, 1.5 * share)
        taken = step * min(share, 1 / np.abs(step).max(initial=1.0))
        vb_pass = replace(vb_pass, nominal=earlier.nominal + taken)
        self._steps[vb_pass] = (step, share)
        return vb_pass

    def path(self, vb_pass: VariationalPass) -> ConditionalPath:
        """Leave the response to be run when it is asked for."""
        return ConditionalPath()

    def filter(
        self, index: int, earlier: VariationalPass | None, before: Belief | None, progress: Progress
    ) -> tuple[Belief, Filtered]:
        """Filter one record, linearised about the running estimate, or once near `earlier`'s."""
        track, runner = self.problem.data.tracks[index], self.problem.runners[index]
        belief = self.initial_belief(np.eye(0), before)
        trace, path = allocate(len(track), len(self.levels), len(belief.mean), None)
        data = (track.readings, track.drive[:, 0].copy(), self.drift**2, self.tracking, belief)
        work, done, lasted = make_workspace(len(belief.mean), len(self.levels)), 0, 0
        for row in progress.over(range(len(track)), "filtering"):
            if row < done:
                continue
            try:
                if earlier is not None and earlier.nominal is not None:
                    tangent = self._tangent(index, earlier.nominal, len(track), math.inf)
                else:
                    ahead = max(LEAST_AHEAD, 3 * lasted)  # in case it outlasts the one before
                    rows = row + ahead if runner.can_stop_early else len(track)
                    tangent = self._tangent(index, belief.mean[: self.count], rows, self.tolerance)
            except SimulatorError as error:
                return belief, (trace, path, row, error)
            done = track_tangent(tangent, *data, work, trace, path, row)
            lasted = done - row
            if not lasted or not np.isfinite(belief.mean.sum() + belief.scale.sum()):
                break
        return belief, (trace, path, done, None)

    def _tangent(self, index: int, nominal: np.ndarray, rows: int, tolerance: float) -> Tangent:
        """Run the simulator at the nominal parameters, and with an increment in each."""
        problem, count = self.problem, self.count
        columns = nominal[:, None] + problem.likelihood.increment * np.eye(count, count + 1, 1)
        runs = finite_responses(problem.runners[index], problem.unknowns.values(columns), rows)
        slopes = np.moveaxis(runs[1:] - runs[0], 0, -1) / problem.likelihood.increment
        # Where linearising changes a sine wave by s, its error is about s**2 / (2 amplitude).
        sizes = amplitudes(problem.data.tracks[index].readings)
        allowance = tolerance * np.where(sizes > 0, 2 * sizes, math.inf if tolerance else 1.0)
        reach = math.sqrt(tolerance)
        return Tangent(nominal.copy(), runs[0], np.ascontiguousarray(slopes), reach, allowance)
