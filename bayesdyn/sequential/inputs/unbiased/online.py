"""A fixed-lag estimator that a stream feeds."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from bayesdyn.dynamics.equations import DERIVATIVES
from bayesdyn.dynamics.track import CUBIC, Track
from bayesdyn.errors import DivergenceError, RecordError
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.progress import SILENT
from bayesdyn.results.fit import Fit
from bayesdyn.sequential.inputs.unbiased.base import WindowMethod, first_overflow
from bayesdyn.sequential.inputs.unbiased.runs import Output, Run

_ROWS = ("time", "drive", "readings")


class OnlineWindow:
    """Holds back the samples whose windows are not yet complete. It satisfies `Online`."""

    def __init__(self, method: WindowMethod, problem: ModelProblem) -> None:
        self._method, self._problem = method, problem
        self._setup = method.set_up(problem, SILENT)
        self._run = Run(self._setup.design, problem.data.initial_covariances[0])
        self._held = self._finished = self._arrays(problem.data.tracks[0].rows(0, 0))

    def advance(self, track: Track) -> None:
        """Consume the next samples."""
        self._method.require_complete(self._problem, track)
        self._run.output = output = Output()
        self._run.advance(track)
        rows = {n: np.concatenate([self._held[n], a]) for n, a in self._arrays(track).items()}
        self._finished = {name: array[: len(output.entries)] for name, array in rows.items()}
        self._held = {name: array[len(output.entries) :].copy() for name, array in rows.items()}
        if (row := first_overflow(output)) is not None:
            where = f"t = {self._finished['time'][row]:g} s"
            raise DivergenceError(self._method.overflow_message(where), row)

    def fit(self, latest: ModelProblem) -> Fit:
        """Return the estimates that the last `advance` completed, on their own times."""
        design, output = self._setup.design, self._run.output
        count = len(output.entries)
        if not count:
            raise RecordError(
                f"No window is complete yet: the first takes {design.window.length + 1} samples. "
                "Send more, or use a shorter window."
            )
        kinds = np.zeros(count, dtype=np.int64)
        track = replace(self._problem.data.tracks[0], kinds=kinds, **self._finished)
        trailing = latest.with_data(tracks=[track], records=(self._record(track),))
        # The filter, whose errors these are, runs at the back of the window.
        behind = design.behind if self._run.done > count else 0
        return self._method.make_fit(trailing, self._setup, [output], design.plant.ahead - behind)

    def checkpoint(self) -> dict[str, np.ndarray]:
        """Return the filter's state and the samples held back."""
        return self._run.checkpoint() | {name: a.copy() for name, a in self._held.items()}

    def restore(self, checkpoint: Mapping[str, np.ndarray]) -> None:
        """Carry on from a checkpoint."""
        self._run.restore(checkpoint)
        self._held = {name: np.array(checkpoint[name]) for name in _ROWS}

    @staticmethod
    def _arrays(track: Track) -> dict[str, np.ndarray]:
        return {name: getattr(track, name) for name in _ROWS}

    def _record(self, track: Track) -> xr.Dataset:
        measured = self._problem.system.equations.measured
        first = 2 + CUBIC * len(measured)
        columns = np.hstack([track.readings, track.drive[:, first::DERIVATIVES]]).T
        named = zip([*self._problem.model.sensors, *measured], columns, strict=True)
        return xr.Dataset({name: ("time", values) for name, values in named}, {"time": track.time})
