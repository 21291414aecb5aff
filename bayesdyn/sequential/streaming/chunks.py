"""Check a stream's chunks, and put them on one clock."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import RecordError, suggest
from bayesdyn.io.records import as_record, channel
from bayesdyn.structure.model import Model

JITTER = 0.4  # of a step, by which a stated time may be off
GAP = 0.6  # of a step, beyond the step, for a lost sample
RATE_ERROR = 1e-4  # by which a logger's clock may run fast or slow


@dataclass(frozen=True)
class Clock:
    """Where a stream has got to. Its field names are part of the checkpoint's format.

    `origin` and `latest` are the times of the first and the last sample, and `epoch` is the first
    timestamp in nanoseconds, if there are timestamps. `running` tells that the chunks' own times
    carry on from one to the next.
    """

    dt: float
    count: int = 0
    origin: float = 0.0
    latest: float = 0.0
    epoch: int | None = None
    running: bool = False

    def after(self, time: np.ndarray, stamp: int | None, gaps: bool) -> tuple["Clock", np.ndarray]:
        """Return the clock after a chunk, and the chunk's times on the stream's even grid.

        With `gaps`, the grid and its origin move on by whatever time was skipped.
        """
        if not self.count:
            self = replace(self, origin=float(time[0]), epoch=stamp, running=bool(time[0]))
        elif (stamp is None) != (self.epoch is None):
            raise RecordError("Give every chunk timestamps, or give none of them timestamps.")
        rows = self.count + np.arange(len(time))
        grid = self.origin + self.dt * rows
        restarted = stamp is None and time[0] == 0 and not self.running
        if stamp is not None and self.epoch is not None:
            time = time + (stamp - self.epoch) / 1e9
        elif restarted:
            time = time + grid[0]
        waits = np.diff(time, prepend=self.latest if self.count else time[0]) - self.dt
        skipped = np.cumsum(np.where(gaps & (waits > GAP * self.dt), waits, 0.0))
        self._check(time - skipped, grid)
        self, grid = replace(self, origin=self.origin + float(skipped[-1])), grid + skipped
        running = self.running or not restarted
        clock = replace(self, count=int(rows[-1]) + 1, latest=float(time[-1]), running=running)
        # A time that is on the grid keeps its last digit, so that results align with the record.
        return clock, np.where(np.abs(time - grid) < 1e-8 * self.dt, time, grid)

    def _check(self, time: np.ndarray, grid: np.ndarray) -> None:
        before = self.latest if self.count else time[0] - self.dt
        steps = np.diff(time, prepend=before)
        uneven = np.abs(steps - self.dt) > JITTER * self.dt
        if uneven[0] and steps[0] < self.dt:
            raise RecordError(
                f"This chunk starts at t = {time[0]:.10g} s, but the stream already holds its "
                f"{self.count} samples up to {before:.10g} s. Send only later ones."
            )
        if uneven.any():
            row = int(np.argmax(uneven))
            raise RecordError(
                f"The step to t = {time[row]:.10g} s is {steps[row]:.6g} s, and the stream's dt is "
                f"{self.dt:.6g} s. Fill a gap with rows of NaN readings, start a new stream "
                "with prior=stream.fit(), or use bd.RecursiveLaplace(), which takes gaps. For "
                "uneven steps, use bd.infer."
            )
        astray = np.abs(time - grid) > JITTER * self.dt + RATE_ERROR * (grid - self.origin)
        if astray.any():
            step = (time[-1] - self.origin) / (self.count + len(time) - 1)
            raise RecordError(
                f"The samples are {step:.7g} s apart on average, and the stream's dt is "
                f"{self.dt:.7g} s. Start the stream with the true dt."
            )


def channel_names(model: Model) -> list[str]:
    """Return the sensors, and then the measured inputs."""
    return [*model.sensors, *(n for n, load in model.inputs.items() if load.unknown is None)]


def read_chunk(model: Model, clock: Clock, chunk: Any, gaps: bool) -> tuple[Clock, np.ndarray]:
    """Return the clock after a chunk, and its rows: the time, and then each of `channel_names`."""
    names = channel_names(model)
    if isinstance(chunk, xr.Dataset) and "time" in chunk.coords and not chunk["time"].ndim:
        chunk = chunk.expand_dims("time")  # as record.isel(time=k) leaves it
    elif isinstance(chunk, Mapping) and not isinstance(chunk, xr.Dataset):
        chunk = _from_arrays(chunk, clock)
    if _is_empty(chunk):
        return clock, np.empty((0, 1 + len(names)))
    data = chunk if _is_in_seconds(chunk) else as_record(chunk)
    rows = np.full((data.sizes["time"], 1 + len(names)), np.nan)
    after, rows[:, 0] = clock.after(data["time"].values, _first_stamp(chunk), gaps)
    for column, name in enumerate(names, start=1):
        is_sensor = name in model.sensors
        kind = f"{'Sensor' if is_sensor else 'Input'} {name!r}"
        if name in data:
            rows[:, column] = values = channel(data, name)
            bad = np.isinf(values) if is_sensor else ~np.isfinite(values)
            if bad.any():
                row = int(np.argmax(bad))
                raise RecordError(
                    f"{kind} is {values[row]} at row {row} of this chunk (t = {rows[row, 0]:g} s). "
                    + ("Use NaN for a gap." if is_sensor else "A measured input can have no gaps.")
                )
        elif not (is_sensor and clock.count):
            others = [other for other in data.data_vars if other not in names]
            hint = suggest(name, others) if others else ""
            raise RecordError(f"{kind} is missing from this chunk. Add it. {hint}".strip())
    return after, rows


def _from_arrays(arrays: Mapping[str, Any], clock: Clock) -> xr.Dataset:
    """Make a record of arrays or single numbers. With no times, they follow on."""
    columns = {name: ("time", np.atleast_1d(values)) for name, values in arrays.items()}
    count = max((len(values) for _, values in columns.values()), default=0)
    for name, (_, values) in columns.items():
        if values.shape != (count,):
            raise RecordError(
                f"Channel {name!r} has shape {values.shape}, in a chunk of {count} samples. "
                "Give each channel as a 1-D array of that length."
            )
    start = clock.latest + clock.dt if clock.running else 0.0
    return xr.Dataset({"time": start + clock.dt * np.arange(count), **columns})


def _is_in_seconds(chunk: Any) -> bool:
    """Spot the usual chunk, for which `as_record` would cost more than a sample's filtering."""
    time = chunk.variables.get("time") if isinstance(chunk, xr.Dataset) else None
    return (
        time is not None
        and time.ndim == 1
        and time.dtype == float
        and time.attrs.get("units", "s") == "s"
        and np.isfinite(time.values).all()
    )


def _is_empty(chunk: Any) -> bool:
    if isinstance(chunk, xr.Dataset):
        return chunk.sizes.get("time") == 0
    return isinstance(chunk, pd.DataFrame) and not len(chunk)


def _first_stamp(chunk: xr.Dataset | pd.DataFrame) -> int | None:
    """Return a chunk's first timestamp, since `as_record` counts each chunk's seconds from it."""
    if isinstance(chunk, xr.Dataset):
        time = chunk["time"].values[:1]
    else:
        time = chunk["time"].iloc[:1] if "time" in chunk.columns else chunk.index[:1]
    index = pd.Index(time)
    return int(index[0].value) if isinstance(index, pd.DatetimeIndex) else None
