"""Call a simulator's function once, and check what it returns."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import DivergenceError, ModelError, suggest


class SimulatorError(DivergenceError):
    """A simulator raised, or returned NaN.

    Attributes
    ----------
    parameters : dict
        What the function was given.
    """

    parameters: dict[str, float]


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
