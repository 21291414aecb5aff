"""Find a window's optimum where one linear step will not do, and the substeps that it needs."""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.errors import DivergenceError
from bayesdyn.estimation.retries import INTEGRATION_SDS, MOST_RETRY_SUBSTEPS, MOVING_ODDS
from bayesdyn.likelihoods.building import initial_covariance
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.windows import WindowFilter
from bayesdyn.sequential.recursive.state import State
from bayesdyn.sequential.recursive.window import Expansion, Window

STARTS = 3  # drawn from the prior, while the held samples leave correlated innovations


class Search:
    """The search in a problem's windows. `period` is the slowest, in samples."""

    def __init__(self, problem: ModelProblem, period: int, drifts: bool) -> None:
        self.problem, self.period, self.count = problem, period, problem.unknowns.structural
        self._drifts = drifts
        self.filter = cache(lambda substeps: WindowFilter(problem.changed(substeps=substeps)))

    def moving(self, standard: np.ndarray, track: Track) -> np.ndarray:
        """Return the covariance of a state that is not known."""
        if len(track) < 2 or not np.nanstd(np.nan_to_num(track.readings), axis=0).any():
            track = self.problem.data.tracks[0]
        p = self.problem.unknowns.values(standard)
        return initial_covariance(self.problem.system, p, track, "unknown")

    def searched(self, state: State, window: Window) -> tuple[State, Expansion]:
        """Maximise from the last estimate and, unless that leaves only noise, from other starts."""
        covariance = window.prior.covariance.copy()
        if state.is_settled:  # the levels may have changed with whatever made this window telling
            covariance[self.count :, self.count :] += np.eye(len(covariance) - self.count)
        if state.held:
            best = window.maximized(state.mean, covariance)
        else:
            best = self._by_heads(window, state.mean, covariance)
        rng = np.random.default_rng(state.done + len(window.track))
        for _ in range(
            STARTS * bool(self.count) * (not state.is_settled or best.value == -math.inf)
        ):
            if math.isfinite(best.value) and best.is_sound:
                break
            start = window.prior.mean.copy()
            start[: self.count] += (
                np.linalg.cholesky(covariance) @ rng.standard_normal(len(start))
            )[: self.count]
            other, state = self._by_heads(window, start, covariance), state.counted("searches")
            best = max(best, other, key=lambda end: end.log_posterior(covariance))
        if not math.isfinite(best.value):
            row = int(np.argmax(np.isinf(best.run.errors).any(axis=(0, 2))))
            raise DivergenceError(
                f"RecursiveLaplace diverged at time step {state.done + row} (t = "
                f"{window.track.time[row]:g} s). Check the readings and inputs there.",
                state.done + row,
            )
        is_guess = any(self.problem.data.guessed_rest) and not (
            state.done or state.count_of("moving_starts")
        )
        if is_guess and not best.is_sound:
            spreads = np.concatenate([[self.moving(best.point, window.track)], window.spreads[1:]])
            moving = replace(window, spreads=spreads).maximized(best.point, covariance)
            if (
                math.isfinite(moving.value)
                and moving.posterior(covariance)[2] > best.posterior(covariance)[2] + MOVING_ODDS
            ):
                return replace(state, spreads=spreads).counted("moving_starts"), moving
        return state, best

    def _by_heads(self, window: Window, start: np.ndarray, covariance: np.ndarray) -> Expansion:
        """Maximise on a head of the window that doubles, which meets the cycles one at a time."""
        rows = max(self.period // 4, 4 * len(start), 16)
        while 1.5 * rows < len(window.track):
            start, rows = window.head(rows).maximized(start, covariance, 0.3).point, 2 * rows
        return window.maximized(start, covariance)

    def refined(self, state: State, expansion: Expansion) -> State:
        """Double the substeps if that would move the estimate."""
        window = expansion.window
        if window.filter.is_exact or state.substeps >= MOST_RETRY_SUBSTEPS:
            return state
        finer = replace(window, filter=self.filter(2 * state.substeps)).value(expansion.point)[1]
        moved = (finer.errors[0] - expansion.run.errors[0])[expansion.seen] / finer.sds[0][
            expansion.seen
        ]
        misfit = max(1.0, float(np.mean(expansion.normalized**2)))
        # The same error will recur in every window, and add up in the estimate.
        repeats = 1 if self._drifts else 1 + state.since / len(window.track)
        is_fine = moved @ moved * repeats < INTEGRATION_SDS**2 * misfit
        return state if is_fine else replace(state, substeps=2 * state.substeps)
