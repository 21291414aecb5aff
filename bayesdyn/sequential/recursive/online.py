"""The recursion as a running estimator, and its result as a fit."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.diagnostics.unknown_loads import load_model_findings
from bayesdyn.dynamics.track import Track
from bayesdyn.errors import listed
from bayesdyn.estimation.beliefs import JointBelief
from bayesdyn.estimation.paths import GaussianPath, Path, WindowedPath, joint_path
from bayesdyn.estimation.posterior import Gaussian, marginal
from bayesdyn.likelihoods.drift import rate_places, with_learnt_rates
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.likelihoods.windows import WindowFilter
from bayesdyn.results.bands import CENTRAL_95
from bayesdyn.results.changes import change_findings, changes_dataset
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.recursive.recursion import Piece, Recursion
from bayesdyn.sequential.recursive.rows import HEAD, as_rows
from bayesdyn.sequential.recursive.state import EVENTS, State

LOG = {
    "searches": "The opening left correlated innovations, so {} more starts were drawn.",
    "unconfirmed": "{} held stretches were too long to wait until a Gaussian fitted them.",
    "splits": "{} windows were halved, since their innovations changed in size.",
    "level_changes": "A noise level or a load's scale moved in {} windows.",
    "gaps": "The state began afresh after {} gaps.",
    "moving_starts": "A moving start fitted better, and replaced rest.",
}


class RecursiveOnline:
    """The `Online` form of `RecursiveLaplace`. `start` replaces the structure's priors."""

    def __init__(self, method: Any, problem: ModelProblem, start: Gaussian | None = None) -> None:
        self._method, self.problem = method, problem
        self.recursion = Recursion(problem, method.window, method.drift_rates(problem))
        self.state = self._before = self.recursion.first_state(start)

    def advance(self, track: Track) -> None:
        """Consume the next samples."""
        self._before = self.state
        self.recursion.pieces, self.recursion.estimates = [], []
        self.append(track, self.problem.data.initial_covariances[0])

    def append(self, track: Track, initial: np.ndarray) -> None:
        """Take in samples. If they open a record, its state has the covariance `initial`."""
        state, rows = self.state, as_rows(track)
        last = state.waiting[-1, 0] if len(state.waiting) else state.time
        # A stream's steps are all even, so a longer wait than the step is a gap.
        is_gap = (np.diff(track.time, prepend=last) > 1.5 * track.drive[:, 0]) & (
            track.drive[:, 0] > 0
        )
        rows[is_gap, HEAD] = 0.0
        fresh = [
            initial + (np.nan if is_gap[row] else 0.0) for row in np.flatnonzero(rows[:, HEAD] == 0)
        ]
        state = replace(
            state,
            waiting=np.concatenate([state.waiting, rows]),
            spreads=np.array([*state.spreads, *fresh]).reshape(-1, *initial.shape),
            counts=state.counts + is_gap.sum() * (np.array(EVENTS) == "gaps"),
        )
        self.state = self.recursion.advanced(state)

    def parameters(self) -> Gaussian:
        """Return the structure's standard parameters after the last whole window."""
        posterior = Gaussian(self.state.mean, self.state.covariance)
        return marginal(posterior, np.arange(self.recursion.count))  # type: ignore[return-value]

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return the state as arrays."""
        return self.state.arrays()

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        self.state = State.of(checkpoint)

    def fit(self, latest: ModelProblem, is_whole: bool = False) -> Fit:
        """Return the estimate, with the waiting samples as a last window.

        Its paths are over `latest`, which holds the last samples, or all if it `is_whole`.
        """
        recursion, problem = self.recursion, self.problem
        kept = list(recursion.pieces), list(recursion.estimates)
        try:
            state = recursion.advanced(self.state, to_the_end=True)
            pieces, estimates = recursion.pieces, recursion.estimates
        finally:
            recursion.pieces, recursion.estimates = kept
        fitted = latest.changed(unknowns=problem.unknowns, substeps=state.substeps)
        fitted = with_learnt_rates(fitted, self._method.drift)
        rates, variances = state.bank.rate_moments(list(rate_places(fitted.unknowns)))
        posterior = Gaussian(
            np.r_[state.mean, rates], linalg.block_diag(state.covariance, np.diag(variances))
        )
        samples, cuts = latest.data.samples, np.cumsum([*map(len, latest.data.tracks)])[:-1]
        stops = np.array([stop for stop, *_ in estimates])
        known = [(self._before.mean, self._before.covariance), *(own for _, *own in estimates)]
        picked = np.searchsorted(stops, np.arange(state.done - samples, state.done) + 1, "right")
        moments = (np.array([m for m, _ in known]), np.sqrt([np.diag(c) for _, c in known]))
        history = zip(*(np.split(array[picked], cuts) for array in moments), strict=True)
        errors = zip(
            *(np.split(np.vstack([p[i] for p in pieces])[-samples:], cuts) for i in (4, 5)),
            strict=True,
        )
        changes = changes_dataset(problem.unknowns, *state.changes)
        counts = dict(zip(EVENTS, state.counts.tolist(), strict=True))
        log = [line.format(counts[event]) for event, line in LOG.items() if counts[event]]
        if state.substeps > problem.substeps:
            log.append(f"The substeps went from {problem.substeps} to {state.substeps}.")
        if self._method.window and self._method.window < recursion.window:
            log.append(
                f"The window was lengthened to the slowest period, {recursion.window} samples."
            )

        def findings() -> list[Finding]:
            found = [*change_findings(changes), *self._findings(state)]
            if not fitted.has_unknown_loads:
                return found
            head = problem.changed(substeps=state.substeps)
            return found + load_model_findings(head, state.mean, state.covariance)

        stats = {"posterior_from": "filter", "log": log, "windows": counts["windows"]}
        stats |= {"dispersion": state.dispersion.factor, "level_changes": counts["level_changes"]}
        path = _windowed(pieces, cuts) if is_whole else self._gaussian(pieces, samples)
        evidence = None if len(state.changes.times) else state.log_evidence
        extras = {"changes": changes, "windows": self._history(state)}
        parts = (posterior, path, list(errors), list(history), findings, evidence)
        return Fit(fitted, self._method, *parts, extras=extras, stats=stats)

    def _gaussian(self, pieces: list[Piece], samples: int) -> Path:
        needed = [piece for piece in pieces if piece.stop > pieces[-1].stop - samples]
        filters = (WindowFilter(self.problem.changed(substeps=piece.substeps)) for piece in needed)
        paths = [joint_path(own, p.track, p.belief) for own, p in zip(filters, needed, strict=True)]
        return GaussianPath(
            *((np.concatenate(a)[-samples:].copy(),) for a in zip(*paths, strict=True))
        )

    def _history(self, state: State) -> xr.Dataset:
        """Return the median and the central 95 % interval after each window, however long ago."""
        times, (means, sds) = state.history.rows[:, 0], np.split(state.history.rows[:, 1:].T, 2)
        unknowns = self.problem.unknowns
        ends = {"lower": -CENTRAL_95, "median": 0.0, "upper": CENTRAL_95}
        table = {
            n: (("parameter", "window"), unknowns.values(means + z * sds)) for n, z in ends.items()
        }
        return xr.Dataset({**table, "time": ("window", times)}, {"parameter": list(unknowns.names)})

    def _findings(self, state: State) -> Iterator[Finding]:
        names, method = list(self.problem.model.sensors), self._method
        if (dead := np.flatnonzero(np.isfinite(state.died) & np.isfinite(state.usual))).size:
            since = state.died[dead].min()
            yield Finding(
                "dead_channel",
                f"{listed([names[i] for i in dead])} has been dead since t = {since:.10g} s: "
                "missing, stuck, or far weaker than the others. The estimate goes on without it.",
            )
        if method.window and method.window < self.recursion.window:
            yield Finding(
                "window_too_short",
                f"window={method.window} samples is shorter than the slowest period, within which "
                f"a stiffness cannot be told from the state. It became {self.recursion.window}.",
                "note",
            )


def _windowed(pieces: list[Piece], cuts: np.ndarray) -> WindowedPath:
    records = np.searchsorted(cuts, [piece.stop for piece in pieces])
    stops = [piece.stop for piece in pieces] - np.r_[0, cuts][records]
    starts = stops - [len(piece.track) for piece in pieces]
    places = np.column_stack([records, starts, stops, [piece.substeps for piece in pieces]])
    return WindowedPath(
        places, JointBelief(*map(np.array, zip(*(p.belief for p in pieces), strict=True)))
    )
