"""Passes over a simulator, which is rerun only when the estimate has left its last tangent."""

import math
from collections.abc import Mapping
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from bayesdyn.dynamics.scales import amplitudes
from bayesdyn.errors import SimulatorError
from bayesdyn.estimation.paths import ConditionalPath
from bayesdyn.kernels.adaptive.filter import Tangent, track_tangent
from bayesdyn.kernels.adaptive.noise import Belief, NoisePath, Tracking, make_workspace
from bayesdyn.kernels.gaussian.filter import Trace
from bayesdyn.likelihoods.simulator import SimulatorProblem, finite_responses
from bayesdyn.progress import Progress
from bayesdyn.sequential.adaptive.base import VariationalFilter, VariationalPass, empty_trace
from bayesdyn.sequential.adaptive.noise import empty_path, opening_belief

LEAST_AHEAD = 32  # rows that a run covers past the present sample


class SimulatorFilter(VariationalFilter):
    """An extended filter over the parameters and the error's mean."""

    problem: SimulatorProblem

    def __init__(
        self,
        problem: SimulatorProblem,
        tracking: Tracking,
        drift: Mapping[str, float],
        tolerance: float,
    ) -> None:
        super().__init__(problem, tracking, drift)
        self.tolerance = tolerance
        # For each pass, the move that it asked of its anchor, and the share of it to be taken.
        self._moves: WeakKeyDictionary[VariationalPass, tuple[np.ndarray, float]] = (
            WeakKeyDictionary()
        )

    def run(self, earlier: VariationalPass | None, progress: Progress) -> VariationalPass:
        """Filter every record: along the estimate, or on one tangent near the `earlier` result."""
        nominal = None if earlier is None else earlier.nominal
        traces, noise, belief = [], [], None
        for index, track in enumerate(self.problem.data.tracks):
            belief = opening_belief(
                self.tracking, self.levels, self.inflation, self.count, np.eye(0), belief
            )
            traces.append(empty_trace(len(track), len(self.levels), len(belief.mean), None))
            noise.append(empty_path(*track.readings.shape))
            done, cause = self._filter(index, nominal, belief, traces[-1], noise[-1], progress)
            if done < len(track):
                return VariationalPass.stopped(self, traces, noise, belief, done, cause)
        assert belief is not None
        vb_pass = VariationalPass.of(self, traces, noise, belief)
        return (
            replace(vb_pass, nominal=vb_pass.run.mean)
            if earlier is None
            else self._damped(earlier, vb_pass)
        )

    def path(self, vb_pass: VariationalPass) -> ConditionalPath:
        """Leave the response to be run when it is asked for."""
        return ConditionalPath()

    def _damped(self, earlier: VariationalPass, vb_pass: VariationalPass) -> VariationalPass:
        """Move the anchor towards a pass's result, by less where whole moves have overshot."""
        move = vb_pass.run.mean - earlier.nominal
        last, share = self._moves.get(earlier, (0 * move, 1.0))
        now, before = np.linalg.solve(vb_pass.run.root.T, np.transpose([move, last])).T
        share = share / 2 if now @ before < -0.3 * before @ before else min(1.0, 1.5 * share)
        step = move * min(share, 1 / np.abs(move).max(initial=1.0))
        vb_pass = replace(vb_pass, nominal=earlier.nominal + step)
        self._moves[vb_pass] = (move, share)
        return vb_pass

    def _filter(
        self,
        index: int,
        nominal: np.ndarray | None,
        belief: Belief,
        trace: Trace,
        path: NoisePath,
        progress: Progress,
    ) -> tuple[int, SimulatorError | None]:
        """Filter one record; return the rows completed, and the simulator's error if it failed."""
        track, runner = self.problem.data.tracks[index], self.problem.runners[index]
        data = (track.readings, track.drive[:, 0].copy(), self.drift**2, self.tracking, belief)
        room, done, lasted = make_workspace(len(belief.mean), len(self.levels)), 0, 0
        for row in progress.over(range(len(track)), "filtering"):
            if row < done:
                continue
            try:
                if nominal is not None:
                    tangent = self._tangent(index, nominal, len(track), math.inf)
                else:
                    ahead = max(LEAST_AHEAD, 3 * lasted)
                    rows = row + ahead if runner.can_stop_early else len(track)
                    tangent = self._tangent(index, belief.mean[: self.count], rows, self.tolerance)
            except SimulatorError as error:
                return row, error
            done = track_tangent(tangent, *data, room, trace, path, row)
            lasted = done - row
            if not lasted or not np.isfinite(belief.mean.sum() + belief.scale.sum()):
                break
        return done, None

    def _tangent(self, index: int, nominal: np.ndarray, rows: int, tolerance: float) -> Tangent:
        """Run the simulator at an anchor, and a nudge away in each parameter."""
        problem, count = self.problem, self.count
        columns = nominal[:, None] + problem.likelihood.increment * np.eye(count, count + 1, 1)
        runs = finite_responses(problem.runners[index], problem.unknowns.values(columns), rows)
        slopes = np.moveaxis(runs[1:] - runs[0], 0, -1) / problem.likelihood.increment
        # A wave that a tangent moves by s is misplaced by about s**2 / (2 amplitude).
        sizes = amplitudes(problem.data.tracks[index].readings)
        allowance = tolerance * np.where(sizes > 0, 2 * sizes, math.inf if tolerance else 1.0)
        reach = math.sqrt(tolerance)
        return Tangent(nominal.copy(), runs[0], np.ascontiguousarray(slopes), reach, allowance)
