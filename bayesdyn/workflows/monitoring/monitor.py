"""Feed a stream from the files that a logger writes, each reading once, across restarts."""

import hashlib
import re
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import BayesdynError, MethodError, RecordError
from bayesdyn.io.archives import reading_archive, write_archive
from bayesdyn.io.formats.timestamps import ORIGIN
from bayesdyn.sequential.recursive.method import RecursiveLaplace
from bayesdyn.sequential.streaming.chunks import channel_names
from bayesdyn.sequential.streaming.stream import Stream, resume, stream
from bayesdyn.structure.model import Model

CHECKPOINT, PAGE = "monitor.nc", "index.html"
UNFINISHED = (".tmp", ".part", ".partial", ".crdownload", ".lock", ".tdms_index", "~")
UNKNOWN_GAP = (
    10  # samples, put in place of a lost file that had no clock, to start the state afresh
)


class Monitor:
    """A stream and the ledger of its files, which are saved together in the folder `out`.

    Attributes
    ----------
    files : dict
        By name: the ``stamp`` of its size and time, a ``digest`` of its readings, the ``rows`` that
        were taken, and a ``note`` on anything amiss.
    """

    def __init__(
        self, model: Model, method: RecursiveLaplace, read: Callable[[Path], xr.Dataset], out: Path
    ) -> None:
        self.model, self.method, self._read, self.out = model, method, read, out
        self.stream: Stream | None = None
        self.files: dict[str, dict[str, Any]] = {}
        # The last file that was taken, its last time, the first file's clock, and any lost file.
        self.clock: dict[str, Any] = {"file": "", "latest": None, "origin": None, "lost": False}
        if (out / CHECKPOINT).exists():
            self._resume()

    def _resume(self) -> None:
        with reading_archive(self.out / CHECKPOINT) as (_, document):
            if "monitor" not in document:
                raise RecordError("This is not a monitor's checkpoint. Give another --out folder.")
            self.stream = resume(document)
            self.files, self.clock = document["monitor"]["files"], document["monitor"]["clock"]
        plan = self.stream._plan
        if plan.model != self.model or plan.method != self.method:
            raise MethodError(
                f"{self.out / CHECKPOINT} is the checkpoint of another model or other options. "
                "Give the same again to carry on, or another --out folder to start afresh."
            )

    def save(self) -> None:
        """Write the checkpoint, in one file, so that the ledger and the estimate always agree."""
        if self.stream is not None:
            ledger = {"monitor": {"files": self.files, "clock": self.clock}}
            write_archive(self.out / CHECKPOINT, "stream", self.stream._document() | ledger)

    def pending(self, folder: Path, pattern: str) -> list[tuple[Path, float]]:
        """Return the files that are new or have changed, in order, each with its age in seconds."""
        found = []
        for path in sorted(folder.glob(pattern), key=lambda path: _natural(path.name)):
            is_ours = path.parent.resolve() == self.out.resolve() and path.name in (
                CHECKPOINT,
                PAGE,
            )
            if is_ours or path.name.startswith((".", "~")) or path.name.endswith(UNFINISHED):
                continue
            try:
                if path.is_file() and self.files.get(path.name, {}).get("stamp") != _stamp(path):
                    found.append((path, abs(time.time() - path.stat().st_mtime)))
            except OSError:  # the logger has just renamed it
                continue
        return found

    def take(self, folder: Path, pattern: str, settle: float) -> Iterator[str]:
        """Take each file that has been still for `settle` seconds, and yield its name."""
        for path, age in self.pending(folder, pattern):
            if age < settle:
                return  # and so do the files after it, which must come in order
            entry = {"rows": 0, "digest": "", **self.files.get(path.name, {}), "note": ""}
            try:
                entry["stamp"] = _stamp(path)
                record = self._read(path)
                if _stamp(path) != entry["stamp"]:
                    return
                self._add(path.name, record, entry)
            except (BayesdynError, OSError) as error:
                entry["note"] = "Skipped: " + str(error).removeprefix(f"{path}: ")
                self.clock["lost"] |= not (entry["rows"] or isinstance(error, _Repeated))
            self.files[path.name] = entry
            self.save()
            yield path.name

    def _add(self, name: str, record: xr.Dataset, entry: dict[str, Any]) -> None:
        present = [channel for channel in channel_names(self.model) if channel in record]
        if not set(present) & set(self.model.sensors):
            raise RecordError(f"It has none of the model's sensors, only {list(record.data_vars)}.")
        table = np.column_stack([record[channel].values for channel in present])
        digest, taken = _digest(table), entry["rows"]
        for other in (n for n, own in self.files.items() if own["digest"] == digest and n != name):
            raise _Repeated(f"It repeats {other}.")
        if taken and digest == entry["digest"]:
            return
        if taken and (name != self.clock["file"] or len(table) < taken):
            raise _Repeated("It was changed after it had been taken.")
        if self.stream is None and len(table) < 2:
            raise RecordError("It has only one sample.")
        dt = self.stream._plan.dt if self.stream else _step(record["time"].values)
        origin = self.clock["origin"] if self.stream else record.attrs.get(ORIGIN)
        times, latest = self._times(record, taken, dt, origin), self.clock["latest"]
        first = (
            taken if latest is None else max(taken, int(np.searchsorted(times, latest + dt / 2)))
        )
        if first == len(times) and not taken:
            raise _Repeated("All its times are earlier than the last file's.")
        running = self.stream or stream(self.model, self.method, dt)
        running.update(record[present].assign_coords(time=times).isel(time=slice(first, None)))
        if latest is not None and not taken and (gap := times[first] - latest - dt) > dt / 2:
            known = f"of {gap:.6g} s " * (not self.clock["lost"] or _has_clock(record))
            entry["note"] = f"A gap {known}came before it."
        if first > taken:
            entry["note"] = (
                f"Its first {first - taken} rows overlap the last file, and were left out."
            )
        self.stream = running
        self.clock = {"file": name, "latest": float(times[-1]), "origin": origin, "lost": False}
        entry.update(rows=len(table), digest=digest)

    def _times(self, record: xr.Dataset, taken: int, dt: float, origin: str | None) -> np.ndarray:
        """Return a file's times on the stream's clock. One with no clock follows the last."""
        times, latest = record["time"].values, self.clock["latest"]
        if taken:
            return times - times[taken - 1] + latest
        if origin and ORIGIN in record.attrs:
            ours, first = (pd.to_datetime(at, utc=True) for at in (record.attrs[ORIGIN], origin))
            return times + (ours - first).total_seconds()
        if latest is None or times[0] > 1.5 * dt:
            return times
        return times - times[0] + latest + dt * (1 + UNKNOWN_GAP * self.clock["lost"])


class _Repeated(RecordError):
    """A file holds nothing new, so that skipping it leaves no gap."""


def _has_clock(record: xr.Dataset) -> bool:
    return ORIGIN in record.attrs or bool(record["time"].values[0])


def _step(times: np.ndarray) -> float:
    steps = np.diff(times)
    return float(steps[steps < 1.5 * np.median(steps)].mean())


def _stamp(path: Path) -> list[int]:
    status = path.stat()
    return [status.st_size, status.st_mtime_ns]


def _digest(table: np.ndarray) -> str:
    return hashlib.sha256(table.tobytes()).hexdigest()[:20]


def _natural(name: str) -> list[Any]:
    """Order the numbers in a name by their value, so that file 10 follows file 9."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"(\d+)", name))]
