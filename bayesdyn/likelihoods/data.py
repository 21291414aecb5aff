"""The data of a fit: time records, and what is assumed of each one's initial state."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from bayesdyn.dynamics.track import Track, make_track


@dataclass(frozen=True, eq=False)
class TimeRecords:
    """Records, laid out on demand for the channels of a `model` or a simulator.

    Attributes
    ----------
    initial : tuple of str
        "rest" or "unknown", for each record.
    initial_covariances : tuple of ndarray
        The prior covariance of each record's first state, less that of its stationary loads.
    guessed_rest : tuple of bool
        For each record, whether "rest" was judged from its readings rather than stated.
    """

    model: Any
    records: tuple[xr.Dataset, ...]
    initial: tuple[str, ...]
    initial_covariances: tuple[np.ndarray, ...]
    guessed_rest: tuple[bool, ...] = ()

    @cached_property
    def tracks(self) -> tuple[Track, ...]:
        """The records, as arrays."""
        return tuple(make_track(self.model, r, list(self.model.sensors)) for r in self.records)

    @property
    def times(self) -> list[np.ndarray]:
        """Each record's time axis."""
        return [record["time"].values for record in self.records]

    @property
    def readings(self) -> np.ndarray:
        """The readings of one record after another, (samples, sensors)."""
        return np.vstack([track.readings for track in self.tracks])

    @property
    def samples(self) -> int:
        """The number of samples in all the records."""
        return sum(map(len, self.tracks))

    @property
    def dt(self) -> float:
        """The longest of the records' usual steps."""
        return max(track.dt for track in self.tracks)

    def changed(self, tracks: Sequence[Track] = (), **changes: Any) -> "TimeRecords":
        """Return a variant, with `tracks` if they are already laid out."""
        other = replace(self, **changes)
        if tracks or not changes.keys() & {"model", "records"}:
            vars(other)["tracks"] = tuple(tracks or self.tracks)
        return other

    def head(self, rows: int) -> "TimeRecords":
        """Keep only the first rows of each track."""
        return self.changed([track.rows(0, rows) for track in self.tracks])

    def only(self, index: int) -> "TimeRecords":
        """Keep one record."""
        parts: Any = (self.records, self.initial, self.initial_covariances, self.guessed_rest)
        single = TimeRecords(self.model, *(part[index : index + 1] for part in parts))
        return single.changed(self.tracks[index : index + 1])

    def until(self, index: int, row: int) -> "TimeRecords":
        """Keep the samples before a row of one record. A record left with under two rows goes."""
        records = (*self.records[:index], self.records[index].isel(time=slice(row)))
        parts: Any = (records, self.initial, self.initial_covariances, self.guessed_rest)
        return TimeRecords(self.model, *(part[: index + (row >= 2)] for part in parts))

    def place(self, index: int, row: int) -> str:
        """Name a row of one record."""
        which = f" of record {index}" if len(self.records) > 1 else ""
        return f"time step {row} (t = {self.tracks[index].time[row]:g} s{which})"
