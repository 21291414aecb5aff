"""A record's channels, checked and laid out for modal identification."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import RecordError, listed, suggest
from bayesdyn.io.records import as_record, channel
from bayesdyn.io.signals.grid import bridged, even_grid, spread
from bayesdyn.structure.quantities import is_number

MOST_LOST = 0.3  # of a channel's samples: its gaps take the same rows from every other channel
FEWEST_SAMPLES = 100  # which give a few tens of lines
USABLE = 0.8  # of the Nyquist frequency, above which a logger's anti-aliasing filter acts


class Readings(NamedTuple):
    """Responses and inputs, each (samples, channels), with NaN in the responses' long gaps."""

    channels: list[str]
    responses: np.ndarray
    inputs: np.ndarray
    dt: float
    findings: list[Finding]


def readings_of(record: Any, inputs: Sequence[str]) -> Readings:
    """Lay a record on an even grid, without its dead channels."""
    data: xr.Dataset = as_record(record)
    names = [str(name) for name in data.data_vars]
    for name in (name for name in inputs if name not in names):
        raise RecordError(f"inputs names {name!r}, which the record lacks. {suggest(name, names)}")
    dt, rows = even_grid(data["time"].values, "Modal identification")
    if len(rows) < FEWEST_SAMPLES:
        raise RecordError(
            f"The record is too short to identify modes from: it has {len(rows)} samples. Record "
            "for at least 200 periods of the lowest mode, or for the whole of a decay."
        )
    table, kept, dead = np.empty((len(names), rows[-1] + 1)), list[str](), []
    for name in [*inputs, *(name for name in names if name not in inputs)]:
        values = spread(channel(data, name), rows)
        if np.isinf(values).any():
            raise RecordError(f"Channel {name!r} has an infinite reading. Make it NaN.")
        values = bridged(values, long_gaps=False)
        # A hammer is silent between its blows, but a sensor that holds one value has died.
        values = values if name in inputs else _without_stuck_end(values)
        if np.isnan(values).mean() > MOST_LOST or not np.nanstd(values) > 0:
            dead.append(name)
        else:
            table[len(kept)] = values
            kept.append(name)
    for name in (name for name in inputs if name in dead):
        raise RecordError(f"The input {name!r} is constant or mostly missing. Check that channel.")
    if len(kept) == len(inputs):
        why = f"{listed(dead)} is dead: constant or mostly missing" if dead else "all are inputs"
        raise RecordError(f"The record has no response to identify modes from: {why}.")
    message = f"{listed(dead)} is dead: constant or mostly missing. The shapes leave it out."
    parts = (table[len(inputs) : len(kept)].T, table[: len(inputs)].T)
    return Readings(
        kept[len(inputs) :], *parts, dt, [Finding("dead_channel", message)] * bool(dead)
    )


def _without_stuck_end(values: np.ndarray) -> np.ndarray:
    """Blank the end of a channel that stopped at one value while it was still in full motion."""
    moving = np.flatnonzero(values != values[-1])
    if not moving.size or len(values) - moving[-1] < FEWEST_SAMPLES:
        return values
    last = values[max(moving[-1] - FEWEST_SAMPLES, 0) : moving[-1] + 1]
    if np.std(last) > 0.2 * np.nanstd(values):
        values[moving[-1] + 1 :] = np.nan
    return values


def checked_band(band: Any, near: Sequence[float], dt: float) -> tuple[float, float]:
    """Return the band in which modes are sought."""
    nyquist = 0.5 / dt
    if band is None:
        band = (None, min(1.5 * max(near), nyquist)) if len(near) else (None, None)
    if not (isinstance(band, tuple | list | np.ndarray) and len(band) == 2):
        raise RecordError(f"band takes (low, high) in Hz, such as (0.5, 20), not {band!r}.")
    low, high = band[0] or 0.0, USABLE * nyquist if band[1] is None else band[1]
    if not (is_number(low) and is_number(high) and 0 <= low < high):
        raise RecordError(f"band needs 0 <= low < high, in Hz, not {band!r}.")
    if (top := max([high, *near])) > nyquist * (1 + 1e-9):
        raise RecordError(
            f"{top:g} Hz lies beyond the record's Nyquist frequency of {nyquist:g} Hz. Check that "
            "band and near are in Hz and not in rad/s, and that dt is right."
        )
    if outside := [frequency for frequency in near if not low < frequency < high]:
        raise RecordError(f"near has {outside[0]:g} Hz, which is outside the band. Widen the band.")
    return float(low), float(high)
