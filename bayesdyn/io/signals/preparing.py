"""`prepare`: detrend, differentiate, integrate, filter and decimate a record."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy import signal

from bayesdyn.errors import RecordError, listed
from bayesdyn.io.formats.contents import match_name
from bayesdyn.io.formats.labels import differentiated_unit
from bayesdyn.io.formats.resampling import resample
from bayesdyn.io.records import as_record
from bayesdyn.io.signals.filters import BUTTERWORTH_ORDER, band_passed, detrended
from bayesdyn.io.signals.grid import bridged, channels_of, even_grid, spread
from bayesdyn.io.signals.history import with_history
from bayesdyn.io.signals.splines import FEWEST_SAMPLES, derivative
from bayesdyn.structure.quantities import is_real

Band = tuple[float | None, float | None]
Chosen = bool | str | Sequence[str] | Mapping[str, int] | None

_TRENDS = {"constant": 0, "linear": 1}
_HIGHEST_TREND = 10  # a polynomial above this follows the vibration, and a filter does better
_MOST_TIMES = 3  # from displacement to jerk; a fourth derivative of readings is all noise
_DRIFT_CYCLES = 5  # in the record: what is slower cannot be told from an integral's drift
_EMPTY_BAND = 1e-9  # of a channel's power: about the rounding of a 16-bit converter
_RATE_ROUNDING = 1e-3  # so that 60 Hz is the Nyquist frequency of a step printed as 0.008333 s


def prepare(
    record: Any,
    *,
    detrend: bool | int | Literal["constant", "linear"] | None = None,
    band: Band | None = None,
    decimate: int = 1,
    differentiate: Chosen = None,
    integrate: Chosen = None,
) -> xr.Dataset:
    """Detrend, differentiate or integrate, filter and decimate a record, in that order.

    Gaps are bridged for the work, and are gaps again in the result. All but detrending needs
    even sampling, from which rows may be missing.

    Parameters
    ----------
    record : xarray.Dataset or pandas.DataFrame
        The record, which is left as it is.
    detrend : bool, "constant", "linear" or int, optional
        The least-squares polynomial to take off each channel, or its order. True is "linear".
    band : (float or None, float or None), optional
        The frequencies to keep, in Hz; None or 0 leaves an end open. The filter is a Butterworth
        of order 4, run forwards and backwards, so it has zero phase and halves each edge.
    decimate : int, optional
        Keep one sample in this many, after the anti-aliasing filter of `read`.
    differentiate, integrate : str, list of str, dict or True, optional
        A channel, several, ``{name: times}``, or all of them. They keep their names, and their
        ``units`` follow; an acceleration in g is integrated to m/s. An integral loses its drift
        below the band's low edge, or else below five cycles in the record's length.

    Returns
    -------
    xarray.Dataset
        A new record, with a line for each step appended to its ``history`` attribute.

    Raises
    ------
    RecordError
        If the band is beyond the Nyquist frequency or holds no signal, or the steps are uneven.
    """
    record = as_record(record)
    time, channels = record["time"].values, channels_of(record)
    attrs = {name: dict(record[name].attrs) for name in channels}
    trend, (low, high) = _trend_order(detrend), _edges(band)
    orders = _derivative_orders(differentiate, integrate, list(channels))
    if not _is_whole(decimate, 1, np.inf):
        raise RecordError(f"decimate must be a whole number from 1, not {decimate!r}.")
    kept, done = np.arange(len(time)), []
    if trend is not None:
        channels = {name: detrended(time, values, trend) for name, values in channels.items()}
        done.append(f"detrended by a polynomial of order {trend}")
    if orders or low or high or decimate > 1:
        step, rows = even_grid(time, "Filtering, differentiating or integrating")
        if len(time) < FEWEST_SAMPLES:
            raise RecordError(
                f"The record has {len(time)} samples, and can only be detrended. "
                f"Give one of at least {FEWEST_SAMPLES}."
            )
        whole = {name: bridged(spread(values, rows)) for name, values in channels.items()}
        if low or high:
            _check_band(whole, step, low, high, decimate)
            high = high if high and 2 * high * step < 1 - _RATE_ROUNDING else None
        for name, order in orders.items():
            whole[name], line = _differentiated(whole[name], attrs[name], step, order, low)
            done.append(f"{name!r} {line}")
        if low or high:
            whole = {name: band_passed(values, step, low, high) for name, values in whole.items()}
            done.append(
                f"filtered to {low or 0:g} to {high or 0.5 / step:g} Hz "
                f"(zero-phase Butterworth of order {BUTTERWORTH_ORDER})"
            )
        if decimate > 1:
            whole = _decimated(whole, decimate)
            done.append(f"decimated by {decimate}, to {1 / (step * decimate):g} Hz")
        kept = np.flatnonzero(rows % decimate == 0)
        channels = {
            name: np.where(np.isnan(values[kept]), np.nan, whole[name][rows[kept] // decimate])
            for name, values in channels.items()
        }
    result = record.isel(time=kept).assign({n: ("time", v, attrs[n]) for n, v in channels.items()})
    return result.assign_attrs(with_history(record.attrs, done))


def _is_whole(value: Any, least: float, most: float) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= most


def _trend_order(detrend: Any) -> int | None:
    if detrend is None or isinstance(detrend, bool | np.bool_):
        return 1 if detrend else None
    if isinstance(detrend, str) and detrend in _TRENDS:
        return _TRENDS[detrend]
    if not _is_whole(detrend, 0, _HIGHEST_TREND):
        raise RecordError(
            "detrend must be 'constant', 'linear' or a polynomial's order up to "
            f"{_HIGHEST_TREND}, not {detrend!r}."
        )
    return int(detrend)


def _edges(band: Any) -> Band:
    if band is None:
        return None, None
    band = band.tolist() if isinstance(band, np.ndarray) else band
    is_pair = isinstance(band, tuple | list) and len(band) == 2
    if not is_pair or not all(e is None or (is_real(e) and float(e) >= 0) for e in band):
        raise RecordError(f"The band must be a low and a high frequency in Hz, not {band!r}.")
    low, high = (float(edge) if edge else None for edge in band)
    if low and high and low >= high:
        raise RecordError(f"The band from {low:g} to {high:g} Hz is empty. Put the low edge first.")
    return low, high


def _derivative_orders(differentiate: Any, integrate: Any, names: list[str]) -> dict[str, int]:
    """Return how often each chosen channel is differentiated; negative for an integral."""
    up, down = _times(differentiate, "differentiate", names), _times(integrate, "integrate", names)
    if both := [name for name in up if name in down]:
        raise RecordError(f"{listed(both)} cannot be both differentiated and integrated. Drop one.")
    return up | {name: -times for name, times in down.items()}


def _times(chosen: Any, verb: str, names: list[str]) -> dict[str, int]:
    if chosen is None or isinstance(chosen, bool):
        return dict.fromkeys(names if chosen else (), 1)
    if isinstance(chosen, str | list | tuple | set):
        chosen = dict.fromkeys([chosen] if isinstance(chosen, str) else map(str, chosen), 1)
    if not isinstance(chosen, Mapping):
        raise RecordError(
            f"{verb} takes a channel's name, a list of names, {{name: times}} or True, "
            f"not {chosen!r}."
        )
    for name, times in chosen.items():
        if not _is_whole(times, 1, _MOST_TIMES):
            raise RecordError(f"Cannot {verb} {name!r} {times!r} times. Give 1 to {_MOST_TIMES}.")
    return {match_name(name, names, "channel"): int(times) for name, times in chosen.items()}


def _check_band(
    channels: dict[str, np.ndarray], step: float, low: float | None, high: float | None, factor: int
) -> None:
    nyquist = 0.5 / (step * factor)
    if (low or 0) >= nyquist or (high or 0) > nyquist * (1 + _RATE_ROUNDING):
        after = f" after decimation by {factor}" if factor > 1 else ""
        raise RecordError(
            f"The band reaches {high or low:g} Hz, but the Nyquist frequency{after} is "
            f"{nyquist:g} Hz. Keep the band below that, or check the record's time step."
        )
    strongest = None
    for values in channels.values():
        if np.ptp(values) > 0:  # neither dead nor all missing
            # This window leaks less than the share that counts as empty.
            frequency, power = signal.periodogram(values, 1 / step, "blackmanharris")
            inside = (frequency >= (low or 0)) & (frequency <= (high or nyquist)) & (frequency > 0)
            if power[inside].sum() > _EMPTY_BAND * power.sum():
                return
            strongest = strongest or (frequency[power.argmax()], frequency[1])
    remedy = "Every channel is constant or missing: check the file."
    if strongest:
        remedy = (
            f"The record is strongest at {strongest[0]:.4g} Hz, and resolves {strongest[1]:.3g} "
            "Hz. Move or widen the band, which is in Hz."
        )
    raise RecordError(f"There is no signal from {low or 0:g} to {high or nyquist:g} Hz. {remedy}")


def _differentiated(
    values: np.ndarray, attrs: dict[Any, Any], step: float, order: int, low: float | None
) -> tuple[np.ndarray, str]:
    """Return a derivative or an integral, and its line of history. Update the units in `attrs`."""
    line = "differentiated" if order > 0 else "integrated"
    line += {1: " once", 2: " twice"}.get(abs(order), f" {abs(order)} times")
    if stated := attrs.get("units"):
        factor, attrs["units"] = differentiated_unit(str(stated), order)
        values, line = factor * values, f"{line}, from {stated} to {attrs['units']}"
    values = derivative(values - values.mean(), step, order)
    if order < 0:
        # An offset and the unknown constants of integration are a polynomial of this order.
        values = detrended(np.arange(len(values)), values, -order)
        if not low:  # or else the band's own filter follows, once for all channels alike
            edge = _DRIFT_CYCLES / (step * len(values))
            values = band_passed(values, step, edge, None)
            line += f", and high-passed at {edge:.4g} Hz against drift"
    return values, line


def _decimated(channels: dict[str, np.ndarray], factor: int) -> dict[str, np.ndarray]:
    rows = np.arange(len(next(iter(channels.values()))), dtype=float)
    even = xr.Dataset({name: ("time", values) for name, values in channels.items()}, {"time": rows})
    return {str(name): values.values for name, values in resample(even, None, factor).items()}
