"""Feed a method one chunk at a time, for as long as data keep coming."""

import os
import time
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics.track import Track, make_track
from bayesdyn.errors import BayesdynError, DivergenceError, RecordError
from bayesdyn.estimation.method import Method, Online
from bayesdyn.io.archives import write_archive
from bayesdyn.likelihoods.building import initial_covariance
from bayesdyn.progress import SILENT
from bayesdyn.results.fit import Fit
from bayesdyn.results.robust import by_spectrum, widened
from bayesdyn.sequential.streaming.chunks import Clock, channel_names, read_chunk
from bayesdyn.sequential.streaming.plan import Plan, Position, as_arrays, make_plan
from bayesdyn.structure.model import Model

CONTEXT = 4  # samples before a step that its cubic can depend on


def stream(
    model: Model,
    method: Method,
    dt: float,
    *,
    prior: Fit | None = None,
    initial: str = "auto",
    opening: int = 5000,
    keep: int = 1000,
    substeps: int = 1,
    robust: str | bool = "auto",
) -> "Stream":
    """Start an estimate that is updated as samples arrive, in constant memory.

    Parameters
    ----------
    model : Model
    method : Method
        `RecursiveLaplace`, for monitoring; `KF`, `EKF` or `UKF`, which here never smooth;
        `AdaptiveVB`; a particle filter; or `UniversalSmoother`.
    dt : float
        The sampling step in seconds.
    prior : Fit, optional
        An earlier fit, whose posterior replaces the priors of the parameters that it estimated.
    initial : {"auto", "rest", "unknown"}
        The state at the first sample; see `infer`.
    opening : int
        How many of the first samples decide what `infer` takes from a whole record: the initial
        state, the substeps, and the priors that were left out.
    keep : int
        After the opening, a fit's paths cover between this many latest samples and twice as many.
    substeps : int
        The fewest Runge-Kutta steps for each sample, for an opening milder than what will follow.
    robust : {"auto", True, False}
        See `infer`. "auto" judges by the innovations of the latest samples.

    Returns
    -------
    Stream
        It has ``update(chunk)``, ``fit()`` and ``save(path)``.
    """
    counts = {"opening": opening, "keep": keep, "substeps": substeps}
    plan = make_plan(model, method, dt, prior, initial, robust, counts)
    return Stream(plan, Position(Clock(plan.dt), np.empty((0, 1 + len(channel_names(model))))))


class Stream:
    """A running estimate. `stream` starts one, and `load` resumes one that was saved."""

    def __init__(self, plan: Plan, position: Position, present: Any = None) -> None:
        self._plan, self._at = plan, position
        self._online: Online | None = None
        if position.problem is not None:
            self._online = plan.online(position.problem)
            self._online.restore(present)

    @property
    def samples(self) -> int:
        """How many samples have arrived: after a resume, the row to carry on from."""
        return self._at.clock.count

    @property
    def delay(self) -> int:
        """How many samples are held back: 2 if a measured input has the cubic hold, else 0."""
        loads = self._plan.model.inputs.values()
        return 2 * any(load.unknown is None and load.hold == "cubic" for load in loads)

    def update(self, chunk: Any) -> None:
        """Take in the next samples. A chunk that raises leaves the stream as it was.

        Parameters
        ----------
        chunk : xarray.Dataset, pandas.DataFrame or dict
            Any number of rows of the inputs and readings. Their times either carry on from the
            last chunk's, or start from 0 in every chunk. A dict of arrays needs no times. Only
            `RecursiveLaplace` takes a gap in the times.
        """
        began, before, online = time.perf_counter(), self._at, self._online
        clock, rows = read_chunk(self._plan.model, before.clock, chunk, self._plan.is_recursive)
        present = online and online.checkpoint()
        try:
            self._at = replace(before, clock=clock, rows=np.concatenate([before.rows, rows]))
            if clock.count > self._plan.opening:
                self._catch_up()
        except BaseException as error:
            self._at, self._online = before, online
            if online and present:
                online.restore(present)
            if isinstance(error, DivergenceError):
                raise self._divergence(error) from None
            raise
        self._at = replace(self._at, seconds=before.seconds + time.perf_counter() - began)

    def fit(self) -> Fit:
        """Return the estimate from every sample so far, with paths over the latest ones.

        The held-back samples count provisionally, as if the record ended with them. Calling this
        changes nothing that follows.
        """
        if self.samples < 2:
            raise RecordError("The stream has fewer than two samples. Call update(chunk) first.")
        began = time.perf_counter()
        fit = self._fit_latest(self._online) if self._online else self._fit_opening()
        fit.findings = partial(
            _with_inherited, fit.findings, self._at.findings + self._plan.findings
        )
        fit.stats["log"][:0] = self._at.log
        fit.seconds = self._at.seconds + time.perf_counter() - began
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint that `load` resumes. A crash leaves the previous file whole."""
        write_archive(path, "stream", self._document())

    def __reduce__(self) -> tuple:
        return resume, (self._document(),)

    def __repr__(self) -> str:
        name = type(self._plan.method).__name__
        return f"<Stream: {name}, {self.samples} samples at dt = {self._plan.dt:g} s>"

    def _document(self) -> dict[str, Any]:
        present = self._online and as_arrays(self._online.checkpoint())
        return {"plan": self._plan.packed(), "position": self._at.packed(), "estimator": present}

    def _catch_up(self) -> None:
        """Consume all but the held-back samples, leaving a mark after every `keep` of them."""
        plan, goal = self._plan, self.samples - self.delay
        if self._online is None:
            self._online, opened = plan.open(self._record(0, plan.opening, even=True))
            first = (0, self._online.checkpoint())
            self._at = replace(self._at, marks=(first,), **opened)
        assert self._at.problem is not None
        snapshots = self._at.snapshots or plan.first_snapshots(self._at.problem, self._at.done)
        while (done := self._at.done) < goal:
            stop, marks = min(goal, (done // plan.keep + 1) * plan.keep), self._at.marks
            stop = min(stop, snapshots.next_row(done)) if snapshots else stop
            self._online.advance(self._track(done, stop))
            if snapshots and stop == snapshots.next_row(done):
                snapshots = snapshots.added(stop, self._online.parameters())
            if stop % plan.keep == 0:
                marks = (*marks[-1:], (stop, self._online.checkpoint()))
            self._at = replace(self._at, done=stop, marks=marks, snapshots=snapshots)
        needed = self.samples - self._at.marks[0][0] + CONTEXT
        self._at = replace(self._at, rows=self._at.rows[-needed:].copy())

    def _fit_opening(self) -> Fit:
        plan, record = self._plan, self._record(0, self.samples)
        if plan.is_recursive:
            even = plan.make_problem(self._record(0, self.samples, even=True))
            (online := plan.online(even)).advance(self._track(0, self.samples))
            return widened(online.fit(even.with_data(records=(record,))), plan.robust, by_spectrum)
        problem = plan.make_problem(record)
        if plan.start is None:
            return widened(plan.method.run(problem, SILENT), plan.robust)
        online = plan.online(problem)
        online.advance(problem.data.tracks[0])
        return widened(online.fit(problem), plan.robust)

    def _fit_latest(self, online: Online) -> Fit:
        """Replay from the older mark, so that no update has to keep any path."""
        problem, (start, mark), present = self._at.problem, self._at.marks[0], online.checkpoint()
        assert problem is not None
        latest = problem.with_data(records=(self._record(start, self.samples),))
        if start:
            # Whatever runs the model over these samples alone must not take them to start at rest.
            p = problem.unknowns.medians
            moving = initial_covariance(problem.system, p, latest.data.tracks[0], "unknown")
            latest = latest.with_data(initial_covariances=(moving,), guessed_rest=())
        try:
            online.restore(mark)
            online.advance(self._track(start, self.samples))
            fit = online.fit(latest)
        finally:
            online.restore(present)
        snapshots = self._at.snapshots
        return widened(fit, self._plan.robust, snapshots.scatter if snapshots else by_spectrum)

    def _rows(self, start: int, stop: int) -> np.ndarray:
        first = self.samples - len(self._at.rows)
        return self._at.rows[start - first : stop - first]

    def _record(self, start: int, stop: int, even: bool = False) -> xr.Dataset:
        """Return some samples; if `even`, timed from 0, where a step loses no digits."""
        stated, *columns = self._rows(start, stop).T.copy()
        named = zip(channel_names(self._plan.model), columns, strict=True)
        seconds = self._plan.dt * np.arange(len(stated)) if even else stated
        return xr.Dataset({name: ("time", values) for name, values in named}, {"time": seconds})

    def _track(self, start: int, stop: int) -> Track:
        """Lay out some samples exactly as they would lie in the track of the whole record."""
        model, dt = self._plan.model, self._plan.dt
        first, last = max(0, start - CONTEXT), max(stop + self.delay, CONTEXT + 1)
        track = make_track(model, self._record(first, last, even=True), list(model.sensors))
        track.drive[1:, 0] = track.steps[:] = dt
        return replace(track, time=self._rows(first, last)[:, 0]).rows(start - first, stop - first)

    def _divergence(self, error: DivergenceError) -> DivergenceError:
        earlier = None
        with suppress(BayesdynError):
            earlier = self.fit()
        message = (
            f"{error} The stream is as it was before this chunk. Send the chunk again with NaN "
            "for any wild readings, or else resume from an earlier checkpoint."
        )
        return DivergenceError(message, error.step, earlier)


def resume(document: dict[str, Any]) -> Stream:
    """Make the stream that a checkpoint describes."""
    plan, position = Plan.unpacked(document["plan"]), Position.unpacked(document["position"])
    return Stream(plan, position, document["estimator"])


def _with_inherited(own: Any, inherited: tuple) -> list:
    found = list(own() if callable(own) else own)
    codes = {finding.code for finding in found}
    return found + [finding for finding in inherited if finding.code not in codes]
