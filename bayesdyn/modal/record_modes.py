"""The modes of a record that is being fitted in time, identified only if they are asked for."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.modal.identify import dataset_of, identified
from bayesdyn.modal.poles import COMPLEX
from bayesdyn.modal.readings import checked_band, readings_of

MOST_SAMPLES = 50_000  # which place a mode far better than a start or a finding needs
CLEAR = 20.0  # the signal-to-noise ratio of a mode that is worth acting on


@dataclass(frozen=True, eq=False)
class RecordModes:
    """Called, it returns the clear modes of a record in a `band`, or None."""

    record: xr.Dataset
    inputs: list[str]
    band: tuple[float, float] | None

    @classmethod
    def of(cls, problem: ModelProblem) -> "RecordModes":
        """Take the record that has the most readings."""
        fullest = int(np.argmax([track.counts.sum() for track in problem.data.tracks]))
        return cls(
            problem.data.records[fullest], problem.system.equations.measured, problem.data.band
        )

    def __call__(self) -> xr.Dataset | None:
        """Identify the modes, once."""
        return self._modes

    @cached_property
    def _modes(self) -> xr.Dataset | None:
        try:
            readings = readings_of(self.record.isel(time=slice(MOST_SAMPLES)), self.inputs)
            found = identified(readings, checked_band(self.band, (), readings.dt), (), None).modes
        except (RecordError, np.linalg.LinAlgError):
            return None
        clear = [m for m in found if m.signal_to_noise > CLEAR and m.collinearity > COMPLEX]
        return dataset_of(clear, readings.channels) if clear else None
