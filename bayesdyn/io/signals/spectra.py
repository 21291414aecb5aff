"""`spectra`: power spectral densities, frequency responses and coherence, by Welch's method."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy import signal, stats

from bayesdyn.errors import RecordError, listed
from bayesdyn.io.formats.contents import match_name
from bayesdyn.io.records import as_record
from bayesdyn.io.signals.grid import bridged, channels_of, even_grid, spread
from bayesdyn.structure.quantities import is_real

_SHORTEST_SEGMENT = 16  # samples; eight frequencies are the fewest that show a shape
_FEWEST_AVERAGES = 7  # four segments and those between; with fewer, chance looks like coherence
_GROWTH = 32  # times the root of the length: a long record gains both resolution and averages
_DEPENDENT = 1e-10  # an eigenvalue of the inputs' coherence matrix that is only rounding
_FALSE_PEAKS = 0.05  # how many readings of a flat spectrum may pass each limit of its scatter
_DYNAMIC_RANGE = 1e-6  # of the highest density; a peak below this is likelier leakage than a mode


def spectra(
    record: Any, inputs: str | Sequence[str] = (), *, segment: float | None = None
) -> xr.Dataset:
    """Estimate each channel's spectrum, and its frequency response and coherence to any inputs.

    Segments overlap by half, lose their mean, and have a Hann window. Gaps of up to four samples
    are bridged, and a segment with a longer one in any channel is left out.

    Parameters
    ----------
    record : xarray.Dataset or pandas.DataFrame
        An evenly sampled record, from which rows may be missing.
    inputs : str or list of str, optional
        The channels that are measured excitations. The others are then the outputs.
    segment : float, optional
        A segment's length in seconds, whose inverse is the resolution. By default it is a power
        of two in samples, with at least seven segments to average.

    Returns
    -------
    xarray.Dataset
        Over ``frequency`` in Hz, ``psd`` is each ``channel``'s one-sided density, in its units
        squared per Hz. With inputs, ``frf`` is the complex response of each ``output`` to each
        ``input`` (the H1 estimate, solved for all inputs together), ``coherence`` is that of each
        pair, and ``multiple_coherence`` is the share of an output that all the inputs explain.
        The attributes are the ``segment`` in seconds and the number of ``averages``.

    Raises
    ------
    RecordError
        If the record is too short, unevenly sampled or too full of gaps.
    """
    record = as_record(record)
    channels = channels_of(record)
    names = list(channels)
    given = [inputs] if isinstance(inputs, str) else inputs
    sources = list(dict.fromkeys(match_name(name, names, "channel") for name in given))
    step, rows = even_grid(record["time"].values, "A spectrum")
    # Less one of its own readings, a dead channel is exactly zero, and not its mean's rounding.
    levelled = (v - np.fmax.reduce(v) for v in channels.values())
    values = np.array([bridged(spread(v, rows), long_gaps=False) for v in levelled])
    length = _segment_length(values, names, step, segment, len(sources))
    frequency, _, transforms = signal.spectrogram(
        np.nan_to_num(values), 1 / step, "hann", length, length // 2, mode="complex"
    )
    transforms = transforms[..., _whole_segments(values, length)]
    power = np.mean(np.abs(transforms) ** 2, axis=-1)
    # Every frequency but zero and the Nyquist also stands for its negative.
    sides = np.where(2 * np.arange(len(frequency)) % length == 0, 1, 2)
    found = xr.Dataset(
        {"psd": (("channel", "frequency"), sides * power)},
        {"channel": names, "frequency": ("frequency", frequency, {"units": "Hz"})},
        {"segment": length * step, "averages": transforms.shape[-1]},
    )
    return found.merge(_responses(transforms, power, names, sources)) if sources else found


def _whole_segments(values: np.ndarray, length: int) -> np.ndarray:
    """Tell which segments have no gap."""
    missing = np.r_[0, np.cumsum(np.isnan(values).any(axis=0))]
    starts = np.arange(0, values.shape[1] - length + 1, length - length // 2)
    return missing[starts + length] == missing[starts]


def _segment_length(
    values: np.ndarray, names: list[str], step: float, segment: Any, inputs: int
) -> int:
    count = values.shape[1]
    if segment is None:
        needed, least = max(_FEWEST_AVERAGES, 2 * inputs), _SHORTEST_SEGMENT
        longest = int(np.log2(min(count, _GROWTH * np.sqrt(count))))
        lengths = [2**power for power in range(longest, 0, -1) if 2**power >= least]
        remedy = "Give a longer record."
    else:
        if not (is_real(segment) and float(segment) / step + 0.5 >= _SHORTEST_SEGMENT):
            raise RecordError(
                f"segment must be at least {_SHORTEST_SEGMENT * step:g} seconds, not {segment!r}."
            )
        # With no more segments than inputs, the coherence is 1 whatever the data.
        needed, least = inputs + 1, round(min(float(segment) / step, count + 1))
        lengths, remedy = [least], "Give a shorter segment."
    for length in lengths:
        if np.count_nonzero(_whole_segments(values, length)) >= needed:
            return length
    if count < least + (needed - 1) * (least - least // 2):
        raise RecordError(
            f"The record's {count} samples ({count * step:g} s) are too few for a spectrum that "
            f"averages {needed} of {segment or least * step:g} s. {remedy}"
        )
    worst = names[int(np.isnan(values).sum(axis=1).argmax())]
    raise RecordError(
        f"Gaps, most of all in {worst!r}, leave fewer than {needed} whole segments of "
        f"{least * step:g} s for a spectrum. Leave that channel out, or choose a better window."
    )


def _responses(
    transforms: np.ndarray, power: np.ndarray, names: list[str], inputs: list[str]
) -> xr.Dataset:
    outputs = [name for name in names if name not in inputs]
    if not outputs:
        raise RecordError("Every channel is among the inputs. Leave one out, as the output.")
    i, o = ([names.index(name) for name in group] for group in (inputs, outputs))
    # At unit power, the inputs' different units cannot pass for dependence.
    size = np.sqrt(np.where(power > 0, power, np.inf))
    unit = transforms / size[..., None]
    among, across = (
        np.einsum("ifs,jfs->fij", unit[i].conj(), unit[rows]) / unit.shape[-1] for rows in (i, o)
    )
    is_solvable = np.linalg.eigvalsh(among)[:, 0] > _DEPENDENT
    if not is_solvable.any():
        raise RecordError(
            f"No response to {listed(inputs)} can be found: an input is constant, or follows from "
            "the others. Leave it out."
        )
    gains = np.full(across.shape, np.nan, complex)
    gains[is_solvable] = np.linalg.solve(among[is_solvable], across[is_solvable])
    scale = np.sqrt(power[o]).T[:, None, :] / size[i].T[:, :, None]
    pairs = ("frequency", "input", "output")
    found = {
        "frf": (pairs, gains * scale),
        "coherence": (pairs, np.abs(across) ** 2),
        "multiple_coherence": (("frequency", "output"), (across.conj() * gains).real.sum(axis=1)),
    }
    labels = {"input": inputs, "output": outputs}
    return xr.Dataset(found, labels).transpose("output", "input", "frequency")


def spectral_peaks(found: xr.Dataset, name: str, most: int) -> np.ndarray:
    """Return the frequencies of a channel's highest peaks that stand out of its scatter."""
    density, frequency = found["psd"].sel(channel=name).values, found["frequency"].values
    if not density.max() > 0:
        return np.array([])
    level = np.log(np.maximum(density, np.finfo(float).eps * density.max()))
    tail = _FALSE_PEAKS / len(density)
    scatter = np.log(stats.chi2.ppf([tail, 1 - tail], 2 * found.attrs["averages"]))
    # Taking off each segment's mean makes a false peak of the second frequency.
    rows = (
        1
        + signal.find_peaks(
            level[1:], np.log(_DYNAMIC_RANGE * density.max()), prominence=np.ptp(scatter)
        )[0]
    )
    rows = np.sort(rows[np.argsort(-level[rows])[:most]])
    before, at, after = level[rows - 1], level[rows], level[rows + 1]
    # The top of the parabola through three levels.
    offset = 0.5 * (after - before) / np.maximum(2 * at - before - after, np.finfo(float).tiny)
    return frequency[rows] + offset * frequency[1]
