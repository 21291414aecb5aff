"""Run a simulator, with its output checked: on short records, from memory, and in parallel."""

import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from functools import cached_property, partial
from multiprocessing import parent_process
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import BayesdynError, ModelError, SimulatorError, suggest
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.simulator import Simulator

# Processes pay once runs have taken this many seconds in all, and each takes at least this many.
WORTH_STARTING = 2.0
WORTH_SENDING = 0.01
IDLE_SECONDS = 60  # after which a process ends
AGREEMENT = 1e-7  # two runs are the same if they differ by this share of the response
OVERRUN = 4  # rows run past those wanted, which an interpolated input may look at
REMEMBERED = 2**22  # numbers kept from the latest runs


def failure(
    fault: str, parameters: Mapping[str, float], remedy: str, step: int | None = None
) -> SimulatorError:
    """Describe a failed run, with digits enough to repeat it."""
    error = SimulatorError(f"The simulator {fault}, given {dict(parameters)}. {remedy}", step)
    error.parameters = dict(parameters)
    return error


def respond(
    function: Callable, sensors: Sequence[str], parameters: Mapping[str, float], record: xr.Dataset
) -> np.ndarray:
    """Return the response, (samples, sensors). It may be infinite, but is never NaN."""
    remedy = "Call the function with these values to see why, or narrow the priors."
    try:
        # Copies, so that a function which changes its arguments cannot change the next run's.
        result = function(dict(parameters), record.copy(deep=True))
    except (Exception, SystemExit) as error:
        raise failure(f"raised {error!r}", parameters, remedy) from error
    time = record["time"].values
    response = _as_array(result, sensors, len(time))
    if np.isnan(response).any():
        row, column = map(int, np.argwhere(np.isnan(response))[0])
        fault = f"returned NaN for {sensors[column]!r} at time step {row} (t = {time[row]:g} s)"
        raise failure(fault, parameters, remedy, row)
    return response


def _as_array(result: Any, sensors: Sequence[str], rows: int) -> np.ndarray:
    if isinstance(result, Mapping | pd.DataFrame):
        for name in sensors:
            if name not in result:
                raise ModelError(
                    f"The simulator returned no response for sensor {name!r}. Return one, or drop "
                    f"the sensor. {suggest(name, result)}"
                )
        return np.hstack([_shaped(result[name], [name], rows) for name in sensors])
    return _shaped(result, sensors, rows)


def _shaped(values: Any, sensors: Sequence[str], rows: int) -> np.ndarray:
    try:
        if values is None or np.iscomplexobj(values):
            raise TypeError
        array: np.ndarray = np.ma.array(values, dtype=float, copy=True).filled(np.nan)
    except (TypeError, ValueError):
        raise ModelError(
            f"The simulator returned {values!r:.60} for {list(sensors)}. Return real numbers: "
            "a dict of arrays by sensor, or an array of shape (samples, sensors)."
        ) from None
    if array.shape != (rows, len(sensors)) and (array.shape, len(sensors)) != ((rows,), 1):
        raise ModelError(
            f"The simulator returned shape {array.shape} for {list(sensors)}, where "
            f"{(rows, len(sensors))} is needed. Return a row for each of the record's times, the "
            "first included, and a column for each sensor."
        )
    return np.ascontiguousarray(array.reshape(rows, len(sensors)))


class Runner:
    """The responses of a simulator to one record, for values of the parameters `names`."""

    def __init__(self, simulator: Simulator, names: Sequence[str], record: xr.Dataset) -> None:
        self.simulator, self.names, self.record = simulator, tuple(names), record
        self.rows = record.sizes["time"]
        given = {name: simulator.parameters[name] for name in simulator.arguments()}
        self._medians = {
            name: float(v.value(0.0) if isinstance(v, Prior) else v) for name, v in given.items()
        }
        self._latest: dict[bytes, np.ndarray] = {}
        self._seconds, self._rows_timed = 0.0, 0

    def responses(self, p: np.ndarray, rows: int | None = None) -> np.ndarray:
        """Return the first rows, (columns, rows, sensors), for each column of `p`."""
        rows = self.rows if rows is None else min(rows, self.rows)
        columns = {}
        keys = [column.tobytes() for column in p[: len(self.names)].T]
        for key, column in zip(keys, p[: len(self.names)].T, strict=True):
            if len(self._latest.get(key, ())) < rows:
                columns[key] = self.arguments(column)
        if columns:
            cut = rows + OVERRUN < self.rows and self.can_stop_early
            record = self.record.isel(time=slice(rows + OVERRUN)) if cut else self.record
            for key, run in zip(columns, self._run(list(columns.values()), record), strict=True):
                self._latest.pop(key, None)
                self._latest[key] = run[:rows] if cut else run
        responses = np.stack([self._latest[key][:rows] for key in keys])
        room = min(256, max(len(self.names) + 2, REMEMBERED // self._reference.size))
        self._latest = dict(list(self._latest.items())[-room:])
        return responses

    def arguments(self, values: np.ndarray) -> dict[str, float]:
        """Return what the function is given at some values of the unknown parameters."""
        return self._medians | dict(zip(self.names, map(float, values), strict=False))

    def require_repeatable(self) -> None:
        """Refuse a function whose response is not set by its arguments."""
        if not _agree(self._reference, self._here(self._medians, self.record)):
            raise ModelError(
                f"The simulator gave two different responses to the same values, {self._medians}. "
                "Return the response without noise, seed anything random, and clear any state "
                "that one run leaves for the next."
            )

    @cached_property
    def can_stop_early(self) -> bool:
        """Whether the start of the record gives the start of the response, as in time stepping."""
        for rows in (max(self.rows // 16, 1), max(self.rows // 3, 1)):
            try:
                head = self._here(self._medians, self.record.isel(time=slice(rows + OVERRUN)))
            except BayesdynError:  # it ran on the whole record, so only the length is at fault
                return False
            if not _agree(self._reference[:rows], head[:rows]):
                return False
        return True

    @cached_property
    def _reference(self) -> np.ndarray:
        return self._here(self._medians, self.record)

    def _run(self, points: list[dict[str, float]], record: xr.Dataset) -> list[np.ndarray]:
        done: list[np.ndarray] = []
        for index, point in enumerate(points):
            if len(points) - index > 1 and self._is_slow(record) and self._workers > 1:
                return done + self._elsewhere(points[index:], record, self._workers)
            done.append(self._here(point, record))
        return done

    def _is_slow(self, record: xr.Dataset) -> bool:
        each = self._seconds / max(self._rows_timed, 1) * record.sizes["time"]
        worthwhile = self._seconds > WORTH_STARTING and each > WORTH_SENDING
        return worthwhile or self.simulator.workers is not None

    @cached_property
    def _workers(self) -> int:
        """Count the processes to use, having seen that runs side by side give the same answer."""
        from joblib.externals import loky

        # A worker of some other pool has no cores to spare.
        count = self.simulator.workers or (1 if parent_process() else loky.cpu_count())
        if count == 1:
            return 1
        try:
            cloudpickle.dumps(self.simulator.function)
            # Unlike values: runs that share a scratch file would agree on like ones.
            perturbed = {n: v * 1.001 if n in self.names else v for n, v in self._medians.items()}
            points = [perturbed if i % 2 else self._medians for i in range(count)]
            runs = self._elsewhere(points, self.record, count)
            if all(_agree(self._reference, run) for run in runs[::2]):
                return count
            reason = "its response there is not the same as here"
        except Exception as error:
            reason = f"{error!r:.200}"
        message = f"The simulator cannot run in other processes: {reason}."
        if self.simulator.workers:
            raise ModelError(f"{message} Give each run its own files and handles, or workers=1.")
        warnings.warn(f"{message} It runs in this one; workers=1 says so.", stacklevel=2)
        return 1

    def _here(self, point: dict[str, float], record: xr.Dataset) -> np.ndarray:
        began = time.perf_counter()
        response = respond(self.simulator.function, list(self.simulator.sensors), point, record)
        self._seconds += time.perf_counter() - began
        self._rows_timed += len(response)
        return response

    def _elsewhere(
        self, points: list[dict[str, float]], record: xr.Dataset, workers: int
    ) -> list[np.ndarray]:
        from joblib.externals import loky

        # Never threads: a program such as OpenSees holds one model for the whole process.
        pool = loky.get_reusable_executor(workers, timeout=IDLE_SECONDS)
        call = partial(respond, self.simulator.function, [*self.simulator.sensors], record=record)
        try:
            return list(pool.map(call, points))
        except BrokenExecutor as error:
            if len(points) == 1:
                remedy = "Call the function with these values to see why, or narrow the priors."
                raise failure("ended its process", points[0], remedy) from error
        # The pool cannot say which run killed it, so they go again one at a time.
        return [self._elsewhere([point], record, workers)[0] for point in points]


def _agree(a: np.ndarray, b: np.ndarray) -> bool:
    sizes = np.abs(np.where(np.isfinite(a), a, 0.0)).max(axis=0)
    with np.errstate(invalid="ignore"):
        return bool(np.all((a == b) | (np.abs(a - b) <= AGREEMENT * sizes)))
