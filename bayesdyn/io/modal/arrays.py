"""Measured modes as a Dataset, which is the form that files and likelihoods take.

``frequency``, ``damping`` and their sds lie along ``mode``; ``shape`` and ``shape_sd`` along
``sensor`` and ``mode``. NaN marks what was not measured or stated.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn.errors import RecordError, suggest


def modal_dataset(
    frequency: Any,
    shape: Any = None,
    damping: Any = None,
    frequency_sd: Any = None,
    shape_sd: Any = None,
    damping_sd: Any = None,
) -> xr.Dataset:
    """Check the arguments of `ModalData`, and gather them."""
    frequency = np.atleast_1d(_numbers(frequency, "frequency"))
    if frequency.ndim != 1 or not frequency.size or not np.all(frequency > 0):
        raise RecordError(
            f"frequency takes a positive number of Hz for each mode, not {frequency.tolist()}. "
            "Leave out a rigid-body mode, and one that was not measured."
        )
    count, variables = len(frequency), {"frequency": ("mode", frequency)}
    others = {"frequency_sd": frequency_sd, "damping": damping, "damping_sd": damping_sd}
    for name, given in others.items():
        if given is not None:
            variables[name] = ("mode", _by_mode(given, name, count, least=0.0))
    if damping is not None and np.any(variables["damping"][1] >= 1):
        raise RecordError("damping is a ratio to critical, below 1: give 2 % as 0.02.")
    for name, sd, given in ("damping", damping_sd, damping), ("shape", shape_sd, shape):
        if sd is not None and given is None:
            raise RecordError(f"{name}_sd is given without {name}. Give both, or neither.")
    data = xr.Dataset(variables)
    return data if shape is None else data.merge(_shapes(shape, shape_sd, count))


def _shapes(shape: Any, sd: Any, count: int) -> xr.Dataset:
    rows = _by_sensor(shape)
    if not (isinstance(rows, Mapping) and rows and all(isinstance(name, str) for name in rows)):
        raise RecordError(
            "shape takes each sensor's name and its value in each mode, such as "
            f"{{'a1': [0.4, 1.0], 'a2': [1.0, -0.5]}}, not {type(shape).__name__}."
        )
    values = np.array([_by_mode(row, f"shape[{name!r}]", count) for name, row in rows.items()])
    if np.iscomplexobj(values):
        values = np.column_stack([major_axis(column) for column in values.T])
    if (empty := np.isfinite(values).any(0) & ~np.any(np.abs(values) > 0, axis=0)).any():
        raise RecordError(
            f"The shape of mode {empty.argmax() + 1} is zero at every sensor. Make it NaN if it "
            "was not measured."
        )
    variables = {"shape": (("sensor", "mode"), values)}
    if sd is not None:
        sds = _by_sensor(sd)
        sds = sds if isinstance(sds, Mapping) else dict.fromkeys(rows, sds)
        for name in (name for name in sds if name not in rows):
            raise RecordError(f"shape_sd names {name!r}, which shape lacks. {suggest(name, rows)}")
        own = [_by_mode(sds.get(name, np.nan), f"shape_sd[{name!r}]", count, 0.0) for name in rows]
        variables["shape_sd"] = (("sensor", "mode"), np.array(own))
    return xr.Dataset(variables, {"sensor": list(rows)})


def major_axis(shape: np.ndarray) -> np.ndarray:
    """Return the real shape that is nearest to a complex one."""
    return (shape * np.exp(-0.5j * np.angle(np.nansum(shape**2)))).real


def _by_sensor(given: Any) -> Any:
    return dict(given.items()) if isinstance(given, pd.DataFrame) else given


def _numbers(given: Any, name: str) -> np.ndarray:
    try:
        is_complex = np.iscomplexobj(given) and name.startswith("shape[")
        values = np.array(given).astype(complex if is_complex else float, casting="same_kind")
    except (TypeError, ValueError):
        raise RecordError(f"{name} must hold real numbers, not {given!r:.60}.") from None
    if np.isinf(values).any():
        raise RecordError(f"{name} holds infinity. Make it NaN if it was not measured.")
    return values.ravel() if values.ndim == 2 and 1 in values.shape else values


def _by_mode(given: Any, name: str, count: int, least: float | None = None) -> np.ndarray:
    values = _numbers(given, name)
    if values.shape != (count,) and (values.ndim or (least is None and count > 1)):
        raise RecordError(
            f"{name} has {values.size} values for {count} frequencies. Give one for each mode, "
            "with NaN where it was not measured."
        )
    if least is not None and np.any(values < least):
        raise RecordError(f"{name} holds a negative number. Check its sign.")
    return np.broadcast_to(values, (count,)).copy()
