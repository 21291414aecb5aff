"""Update a posterior with one window after another.

A window's likelihood is replaced by a Gaussian only once it is nearly one over the posterior. Until
then its samples are held, and fitted again together with the next, so that a false optimum of the
first few cycles is not locked in.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bayesdyn.dynamics.track import Track
from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.estimation.posterior import Gaussian
from bayesdyn.likelihoods.drift import rate_prior, slowest_period
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.windows import Run
from bayesdyn.sequential.recursive.channels import STRETCH, dead_readings, log_sizes
from bayesdyn.sequential.recursive.detection import (
    ALARM,
    Dispersion,
    Hypotheses,
    excess_variances,
    tested,
)
from bayesdyn.sequential.recursive.level_effect import LevelEffect
from bayesdyn.sequential.recursive.levels import Levels, is_uneven
from bayesdyn.sequential.recursive.rates import NODES, Bank, observations
from bayesdyn.sequential.recursive.rows import as_track, column_count
from bayesdyn.sequential.recursive.search import Search
from bayesdyn.sequential.recursive.state import EVENTS, Changes, History, State
from bayesdyn.sequential.recursive.window import Expansion, Window

FEWEST, FEWEST_DRIFTING = 50, 8  # samples in a window, however short the period
LONGEST = 3000  # samples, past which a longer window saves little time and delays an alarm
GROWTH = 8  # a window is this share of the samples since the latest change
MOST_HELD = 2000  # samples, or eight shortest windows, after which a Gaussian must serve
SURPRISE = 3.0  # the most that a window may divide a variance by, and still be taken as linear
TRACKED = 0.1  # in prior sd: a drifting parameter is followed this closely, even while it is unseen
NEAR = 0.5  # in log density: from this near its optimum, a window's last step is a linear one


class Piece(NamedTuple):
    """A stretch that ends before the row `stop`: its posterior and first state, and innovations."""

    stop: int
    track: Track
    belief: JointBelief
    substeps: int
    errors: np.ndarray
    sds: np.ndarray


class Recursion:
    """Takes a `State` through the waiting rows, and gathers `pieces` and `estimates` on the way.

    `rates` holds each structural parameter's drift, and NaN where it is learnt.
    """

    def __init__(self, problem: ModelProblem, window: int | None, rates: np.ndarray) -> None:
        self.problem, self.rates, self.count = problem, rates, problem.unknowns.structural
        self.period = math.ceil(slowest_period(problem) / problem.data.dt)
        fewest = FEWEST_DRIFTING if rates.any() else FEWEST
        self.window = window and max(window, self.period)
        self.shortest = max(self.period, min(window or fewest, fewest))
        self._squares = rate_prior(problem).value(NODES) ** 2
        self._search = Search(problem, self.period, bool(rates.any()))
        self._levels = Levels(problem)
        self.pieces: list[Piece] = []
        self.estimates: list[tuple[int, np.ndarray, np.ndarray, np.ndarray]] = []
        self.record_of: Callable[[int], int] = lambda row: 0

    def first_state(self, start: Gaussian | None) -> State:
        """Return the state before any sample; `start` replaces the structure's priors."""
        problem, count = self.problem, self.count
        size = len(problem.unknowns)
        states = len(problem.system.states)
        sensors = len(problem.model.sensors)
        mean, covariance = np.zeros(size), np.eye(size)
        if start is not None:
            mean[:count], covariance[:count, :count] = start.mean, start.covariance
        return State(
            JointBelief(
                mean,
                covariance,
                np.zeros(states),
                np.zeros((states, size)),
                np.zeros((states, states)),
            ),
            mean,
            covariance,
            Bank.started(mean, np.diag(covariance), Bank.of_priors(size, count).weights),
            Hypotheses.none(size, count),
            Dispersion.none(count),
            LevelEffect.none(size, count),
            Changes.none(count),
            History(np.zeros((0, 1 + 2 * size)), np.array(1), np.array(0)),
            np.zeros((0, column_count(problem.data.tracks[0]))),
            np.zeros((0, states, states)),
            np.full(sensors, np.nan),
            np.full(sensors, np.nan),
            np.zeros(len(EVENTS), int),
            problem.substeps,
            start is not None,
        )

    def advanced(self, state: State, to_the_end: bool = False) -> State:
        """Take every whole window that is waiting; and if asked, the rest as a last one."""
        while len(state.waiting) >= (rows := state.held + self._length(state)):
            state = self._update(state, rows, False)
        while to_the_end and len(state.waiting):
            state = self._update(state, len(state.waiting), True)
        return state

    def _length(self, state: State) -> int:
        if self.window:
            return self.window
        length = state.held / 2 if state.held else min(state.since / GROWTH, LONGEST)
        if (drift := self._drift(state, self.problem.data.dt)).any():
            # Over a window, a parameter drifts by at most half of its sd.
            length = min(
                length,
                0.25
                * np.min(
                    np.diag(state.covariance).clip(max=TRACKED**2)[drift > 0] / drift[drift > 0]
                ),
            )
        return int(max(length, self.shortest))

    def _drift(self, state: State, seconds: float) -> np.ndarray:
        """Return the variance that each unknown gains, the scales apart."""
        learnt = state.bank.likely(self._steps(seconds), self.count)[: self.count]
        learnt = np.minimum(learnt, (1 - np.diag(state.covariance)[: self.count]).clip(0.0))
        variances = np.where(np.isnan(self.rates), learnt, self.rates**2 * seconds)
        return np.pad(variances, (0, len(state.mean) - self.count))

    def _changing(self, bank: Bank) -> np.ndarray:
        """Tell which scales are not constant."""
        return bank.likely(self._steps(1.0), self.count) > 0

    def _steps(self, seconds: float) -> np.ndarray:
        return np.minimum(self._squares * seconds, 1.0)

    def _update(self, state: State, rows: int, is_last: bool) -> State:
        state, track = self._screened(state, rows, is_last)
        # Records may each begin at zero, and a gap may come before this window.
        seconds = np.fmax(track.time[-1] - state.time, track.drive[:, 0].sum() + 1e-9 * track.dt)
        prior = state.belief.drifted(
            self._drift(state, seconds) * bool(state.done or state.is_settled)
        )
        window = Window(self._search.filter(state.substeps), track, prior, state.spreads)
        if state.is_settled and not state.held:
            start = prior.mean
            if rows >= 2 * self.shortest and math.isfinite((first := window.value(start))[0]):
                if not self.window and is_uneven(first[1]):
                    half = max(rows // 2, self.shortest)
                    return self._update(state.counted("splits"), half, False)
                start = self._levels.matched(start, first[1], self._changing(state.bank))
            expansion = window.expanded(start)
            if math.isfinite(expansion.value) and (raised := self._levels.raised(expansion)):
                window, expansion = raised, raised.expanded(raised.prior.mean)
                bank = state.bank.restarted(self._levels.loads, raised.prior)
                state = replace(state, bank=bank, mean=raised.prior.mean)
            if math.isfinite(expansion.value) and not self._is_surprising(expansion):
                return self._committed(state, expansion, seconds)
        state, expansion = self._search.searched(state, window)
        if (finer := self._search.refined(state, expansion)) is not state:
            return self._update(finer, rows, is_last)
        mean, covariance, _ = expansion.posterior(self._widened(state, expansion, seconds)[1])
        most = (2 if self.rates.any() else 1) * max(
            MOST_HELD * (not self.rates.any()), 8 * self.shortest
        )
        if is_last or (self.rates.any() and state.is_settled):
            return self._committed(state, expansion, seconds)
        if expansion.is_sound and rows >= 2 * self.shortest and expansion.is_quadratic(covariance):
            return self._committed(state, expansion, seconds)
        if rows >= most:
            return self._committed(state.counted("unconfirmed"), expansion, seconds)
        return self._reported(replace(state, held=rows), track, mean, covariance)

    def _screened(self, state: State, rows: int, is_last: bool) -> tuple[State, Track]:
        """Blank the dead channels of the next rows, and judge the state at any fresh start."""
        track = as_track(state.waiting[:rows], self.problem.data.tracks[0])
        kinds = [type(sensor) for sensor in self.problem.model.sensors.values()]
        dead = dead_readings(track.readings, state.usual, kinds, self.period)
        if is_last and rows < STRETCH:  # too few to show that a channel is alive again
            dead |= np.isfinite(state.died)
        died = np.where(dead[-1], np.fmin(state.died, track.time[dead.argmax(0)]), np.nan)
        died = np.where(np.isnan(track.readings).all(0), np.fmin(state.died, track.time[0]), died)
        track = replace(track, readings=np.where(dead, np.nan, track.readings))
        spreads = state.spreads
        for index, row in enumerate(np.flatnonzero(track.drive[:, 0] == 0)):
            if np.isnan(spreads[index]).any():
                spreads = spreads.copy()
                spreads[index] = self._search.moving(state.mean, track.rows(int(row), rows))
        return replace(state, died=died, spreads=spreads), track

    def _is_surprising(self, expansion: Expansion) -> bool:
        """Tell whether a window narrows the structure's parameters too far to be linear in them."""
        count = self.count
        before = expansion.window.prior.covariance[:count, :count]
        ratios = np.linalg.eigvals(before @ expansion.score.information[:count, :count]).real
        return bool(ratios.max(initial=0.0) > SURPRISE - 1)

    def _widened(
        self, state: State, expansion: Expansion, seconds: float
    ) -> tuple[Bank, np.ndarray]:
        """Return the bank after a window, and the prior covariance with the scales' drift."""
        prior, steps = expansion.window.prior, self._steps(seconds)
        given = (expansion.gradient_at(prior.mean), expansion.score.information, prior.mean)
        variances, bank = np.diag(prior.covariance), state.bank
        for _ in range(
            2
        ):  # a scale that has moved must not be held still while the rest are judged
            added = bank.likely(steps, self.count) * (np.arange(len(variances)) >= self.count)
            bank = state.bank.updated(*observations(*given, variances + added), steps, self.count)
        added = bank.likely(steps, self.count) * (np.arange(len(variances)) >= self.count)
        room = self._levels.room(prior, len(expansion.seen))
        return bank, prior.covariance + np.diag(np.minimum(added, room) * bool(state.done))

    def _committed(self, state: State, expansion: Expansion, seconds: float) -> State:
        """Replace a window by its Gaussian, and look for a change."""
        window, at_mean = expansion.window, None
        for rounds_left in (2, 1, 0):
            bank, widened = self._widened(state, expansion, seconds)
            mean, covariance, evidence = expansion.posterior(widened)
            if (at_mean := expansion.reaches(mean)) or not rounds_left:
                break
            if not math.isfinite((other := window.maximized(expansion, widened, NEAR)).value):
                break
            expansion = other
        if not window.filter.is_exact and _is_checked(state.count_of("windows")):
            state = self._search.refined(state, expansion)
        belief = expansion.carried(mean, covariance, at_mean)
        self._keep(state, window, belief, at_mean or expansion.run)
        rows, fresh = len(window.track), np.count_nonzero(window.track.drive[:, 0] == 0)
        sizes = log_sizes(window.track.readings)
        usual = np.where(
            np.isfinite(sizes + state.usual),
            0.8 * state.usual + 0.2 * sizes,
            np.fmax(state.usual, sizes),
        )
        has_moved = np.any(np.diag(widened) > 2 * np.diag(window.prior.covariance))
        after = replace(
            state.counted("windows").counted("level_changes", int(has_moved)),
            belief=self._levels.kept_up(belief, expansion, self._changing(bank)),
            bank=bank,
            waiting=state.waiting[rows:],
            spreads=state.spreads[fresh:],
            usual=usual,
            is_settled=True,
            held=0,
            done=state.done + rows,
            since=state.since + rows,
            time=float(window.track.time[-1]),
            log_evidence=state.log_evidence + evidence,
        )
        if self.count and expansion.seen.any() and state.is_settled:
            tests = (state.hypotheses, state.dispersion, state.effect)
            hypotheses, dispersion, effect = tested(*tests, expansion, widened, seconds)
            odds = hypotheses.log_odds(state.dispersion.factor, effect)
            if np.logaddexp.reduce(odds) > ALARM:
                return self._restarted(state, after, hypotheses, int(odds.argmax()), window)
            after = replace(after, hypotheses=hypotheses, dispersion=dispersion, effect=effect)
        elif self.count and expansion.seen.any():
            dispersion = state.dispersion
            if not dispersion.windows:
                by_lines = excess_variances(expansion, covariance)[1]
                dispersion = dispersion.updated(by_lines, dispersion.last)
            after = replace(after, dispersion=dispersion, effect=state.effect.moved_to(expansion))
        return self._reported(after, window.track, mean, covariance, state.done + rows)

    def _keep(self, state: State, window: Window, belief: JointBelief, run: Run) -> None:
        row = 0
        for stretch, start in zip(window.stretches, window.starts(), strict=True):
            own = start._replace(
                mean=belief.mean,
                covariance=belief.covariance,
                state=start.states_at(belief.mean[:, None])[:, 0],
            )
            rows, row = slice(row, row + len(stretch)), row + len(stretch)
            errors = (run.errors[0, rows].copy(), run.sds[0, rows].copy())
            self.pieces.append(Piece(state.done + row, stretch, own, state.substeps, *errors))

    def _restarted(
        self, before: State, after: State, hypotheses: Hypotheses, best: int, window: Window
    ) -> State:
        """Declare a change. Each unknown is then as open as its prior, about its old value."""
        count, track, factor = self.count, window.track, before.dispersion.factor
        mean = hypotheses.means[best]
        covariance = hypotheses.covariances[best]
        time = hypotheses.time_of(best)
        uncertain = np.linalg.inv(hypotheses.informations[best] / factor + np.eye(count))
        old = factor * covariance[:count, :count]
        means = [mean[:count], mean[:count] + uncertain @ hypotheses.scores[best] / factor]
        record = self.record_of(after.done - 1)
        changes = after.changes.added([time, track.time[-1]], record, means, [old, old + uncertain])
        covariance = covariance + np.eye(len(mean))
        # This window is fitted again from a little after the change, since its time is not exact.
        margin = hypotheses.times[best, -1] - hypotheses.times[best, -2]
        kept = int(np.sum(track.time <= time + margin)) if time <= track.time[-1] else 0
        again = len(track) - kept
        self._drop(again)
        starts = np.flatnonzero(track.drive[:, 0] == 0)
        state = replace(
            after,
            belief=after.belief._replace(mean=mean, covariance=covariance),
            bank=Bank.started(mean, np.diag(covariance), after.bank.weights),
            hypotheses=Hypotheses.none(len(mean), count),
            dispersion=before.dispersion._replace(last=np.full(count, np.nan)),
            effect=before.effect.restarted(),
            changes=changes,
            waiting=before.waiting[kept:],
            spreads=before.spreads[np.sum(starts < kept) :],
            is_settled=False,
            done=before.done + kept,
            since=0,
            log_evidence=before.log_evidence,
        )
        spread = self._search.moving(
            mean, track.rows(max(0, min(kept, len(track) - self.period)), len(track))
        )
        state = replace(state, belief=state.belief.afresh(spread + after.belief.spread))
        padded = np.pad(uncertain, (0, len(mean) - count)) + after.belief.covariance
        reported = self._reported(state, track, np.r_[means[1], mean[count:]], padded, after.done)
        return replace(reported, history=state.history)  # whose times must not run back

    def _drop(self, rows: int) -> None:
        """Take the last rows off the pieces."""
        while rows:
            stop, track, belief, substeps, errors, sds = self.pieces.pop()
            if (left := len(track) - rows) > 0:
                self.pieces.append(
                    Piece(
                        stop - rows,
                        track.rows(0, left),
                        belief,
                        substeps,
                        errors[:left],
                        sds[:left],
                    )
                )
            rows = max(-left, 0)

    def _reported(
        self, state: State, track: Track, mean: np.ndarray, covariance: np.ndarray, stop: int = 0
    ) -> State:
        """Make an estimate the present one, from the row before `stop` on."""
        stop, count = stop or state.done + state.held, self.count
        # A window gives a drifting parameter's mean, which is half a window old at its end.
        drift = self._drift(state, self.problem.data.dt)
        covariance = covariance + np.diag(drift * len(track) / 2)
        # Rows that are fitted again after a change were already seen.
        self.estimates.append(
            (max(stop, self.estimates[-1][0] if self.estimates else 0), mean, covariance, drift)
        )
        changes, own = state.changes, state.dispersion.factor * covariance[:count, :count]
        is_recent = not self.rates.any() or state.since < 16 * self.shortest
        if len(changes.times) and is_recent and (state.since or state.held):
            is_better = np.linalg.slogdet(own)[1] < np.linalg.slogdet(changes.covariances[-1, 1])[1]
            changes = (
                changes.with_latest(mean[:count], own) if is_better or state.since else changes
            )
        history = state.history.added(float(track.time[-1]), mean, covariance)
        return replace(state, mean=mean, covariance=covariance, changes=changes, history=history)


def _is_checked(windows: int) -> bool:
    """Tell whether the substeps are checked at this window: at first often, then one in eight."""
    return windows < 4 or not windows % 8
