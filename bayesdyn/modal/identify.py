"""`identify_modes`: modes from records, with no model."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import optimize

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.errors import RecordError
from bayesdyn.io.modal.arrays import modal_dataset
from bayesdyn.io.signals.grid import bridged
from bayesdyn.modal.ambient import ambient_modes
from bayesdyn.modal.checks import harmonic_findings, in_hertz, length_findings, shape_findings
from bayesdyn.modal.data import ModalData
from bayesdyn.modal.forced import (
    decay_start,
    fitted_poles,
    forced_modes,
    is_free_decay,
    transforms_of,
)
from bayesdyn.modal.harmonics import remove_tones
from bayesdyn.modal.lines import lines_of, singular_values
from bayesdyn.modal.poles import Mode
from bayesdyn.modal.readings import Readings, checked_band, readings_of
from bayesdyn.modal.setups import Setup, joined, paired, require_references, setup_findings
from bayesdyn.threads import single_threaded

FEW_LINES = 500  # in a band, among which a clear mode may still fail its test
ROUGH = 0.2  # in log frequency: how far a mode may lie from its entry in `near`


class Identified(NamedTuple):
    """What one record showed, and the kind of `excitation` that it was taken to have."""

    modes: list[Mode]
    harmonics: list[float]
    findings: list[Finding]
    excitation: str
    spectrum: xr.Dataset


def identify_modes(
    record: Any,
    inputs: str | Sequence[str] = (),
    band: tuple[float | None, float | None] | None = None,
    near: Sequence[float] | None = None,
    *,
    free_decay: bool | None = None,
) -> ModalData:
    """Identify frequencies, damping and shapes from a record, each with its uncertainty.

    The number of modes, and the lines that each is fitted on, are chosen from the data.

    Parameters
    ----------
    record : xarray.Dataset, pandas.DataFrame or a list of them
        Every channel but the inputs is a response. A list is several setups: the channels whose
        names they share are the references.
    inputs : str or sequence of str
        The channels of a measured excitation: a shaker, a hammer or the base's motion. With none,
        the record is ambient vibration or a free decay.
    band : (float, float), optional
        Where to seek modes, in Hz. By default, up to 80 % of the Nyquist frequency.
    near : sequence of float, optional
        Rough frequencies in Hz. Only the mode nearest to each is returned.
    free_decay : bool, optional
        Whether a record with no inputs is a free decay. By default that is judged from it.

    Returns
    -------
    ModalData
        Lowest mode first, with shapes of unit length. Read its ``checks``.

    Raises
    ------
    RecordError
        If no mode stands out from the noise.
    """
    records = list(record) if isinstance(record, list | tuple) else [record]
    inputs, rough = [inputs] if isinstance(inputs, str) else list(inputs or ()), _rough(near)
    if not records:
        raise RecordError("The list of records is empty. Give at least one.")
    if free_decay and inputs:
        raise RecordError("A free decay has no excitation. Leave out inputs= or free_decay=.")
    setups, results = [], []
    with single_threaded():
        for own in records:
            readings = readings_of(own, inputs)
            limits = checked_band(band, rough, readings.dt)
            results.append(identified(readings, limits, rough, free_decay))
            setups.append(Setup(readings.channels, results[-1].modes))
    require_references([setup.channels for setup in setups])
    channels = list(dict.fromkeys(name for setup in setups for name in setup.channels))
    versions, findings = paired(setups), _gathered(results)
    modes = [joined(setups, own, channels) for own in versions]
    if rough and modes:
        kept = _nearest(modes, rough, findings)
        versions, modes = [versions[i] for i in kept], [modes[i] for i in kept]
    if not modes:
        is_short = np.ptp(limits) * readings.dt * len(readings.responses) < FEW_LINES
        raise RecordError(
            f"No mode stands out from the noise between {limits[0]:g} and {limits[1]:.4g} Hz. "
            + (
                "The record may be too short: take 200 periods of the lowest mode. "
                if is_short
                else "Check that the sensors were on and that dt is right, or record for longer. "
            )
            + " ".join(finding.message for finding in findings)
        )
    findings += setup_findings(setups, versions) if len(setups) > 1 else []
    harmonics = np.sort([frequency for result in results for frequency in result.harmonics])
    data = dataset_of(modes, channels).merge(results[0].spectrum)
    data = data.assign(harmonics=("harmonic", harmonics))
    attrs = {**getattr(records[0], "attrs", {}), "excitation": results[0].excitation}
    return ModalData._of(data.assign_attrs(attrs), findings)


def _rough(near: Any) -> list[float]:
    try:
        rough = np.array([] if near is None else near, dtype=float).ravel()
    except (TypeError, ValueError):
        rough = np.array([np.nan])
    if not np.all((rough > 0) & (rough < np.inf)):
        raise RecordError(f"near takes rough frequencies in Hz, such as [1.2, 3.8], not {near!r}.")
    return sorted(rough.tolist())


def identified(
    readings: Readings, band: tuple[float, float], near: Sequence[float], free_decay: bool | None
) -> Identified:
    """Identify one record's modes, by the method that suits its excitation."""
    channels, responses, inputs, dt, findings = readings
    lines = lines_of(responses, dt, band)
    spectrum, excitation, fit = singular_values(lines, band), "ambient", None
    if inputs.size:
        whole = (_without_gaps(responses), _without_gaps(inputs))
        excitation, fit = "measured", fitted_poles(transforms_of(*whole, dt, band), near)
    elif free_decay is not False and (free_decay or np.isfinite(responses).all()):
        whole_responses = _without_gaps(responses)
        start, is_falling = decay_start(whole_responses)
        if free_decay or is_falling:
            decay = transforms_of(whole_responses[start:], inputs[start:], dt, band)
            if is_free_decay(trial := fitted_poles(decay, near)) or free_decay:
                excitation, fit = "free decay", trial
    if fit is None:
        tones = remove_tones(lines, band)
        modes, harmonics = ambient_modes(lines, band, near, tones)
        harmonics, findings = tones + harmonics, [*findings, *length_findings(lines, band, modes)]
    else:
        modes, harmonics = forced_modes(fit)
    harmonics = sorted(harmonics)
    findings = [
        *findings,
        *harmonic_findings(harmonics),
        *(shape_findings(modes, channels) if modes else ()),
    ]
    return Identified(modes, harmonics, findings, excitation, spectrum)


def _without_gaps(table: np.ndarray) -> np.ndarray:
    if np.isfinite(table).all():
        return table
    if (lost := np.isnan(table).mean(0).max()) > 0.01:
        raise RecordError(
            f"A channel has long gaps in {lost:.0%} of its samples, and a forced response or a "
            "decay must be whole. Cut the record to a stretch without them."
        )
    return np.column_stack([bridged(column) for column in table.T])


def _gathered(results: Sequence[Identified]) -> list[Finding]:
    if len(results) == 1:
        return results[0].findings
    return [
        replace(finding, message=f"Setup {index}: {finding.message}")
        for index, result in enumerate(results)
        for finding in result.findings
    ]


def _nearest(modes: Sequence[Mode], near: Sequence[float], findings: list[Finding]) -> list[int]:
    """Return the positions of the modes that go with rough frequencies, and report the rest."""
    gaps = np.abs(np.log(np.divide.outer([mode.frequency for mode in modes], near)))
    rows, columns = optimize.linear_sum_assignment(gaps.clip(max=ROUGH) ** 2)
    close = gaps[rows, columns] < ROUGH
    if missed := [frequency for i, frequency in enumerate(near) if i not in columns[close]]:
        others = in_hertz([mode.frequency for mode in modes])
        in_radians = any(np.abs(np.log(2 * np.pi * m.frequency / missed[0])) < 0.1 for m in modes)
        message = f"No mode was found near {in_hertz(missed)}. The record has modes at {others}."
        findings.append(Finding("mode_not_found", message + " Is near in rad/s?" * in_radians))
    return rows[close].tolist()


def dataset_of(modes: Sequence[Mode], channels: Sequence[str]) -> xr.Dataset:
    """Gather identified modes in the form of measured ones."""
    found = dict(zip(Mode._fields, map(np.array, zip(*modes, strict=True)), strict=True))
    sds = np.sqrt(np.diagonal(found["shape_covariance"], axis1=1, axis2=2).clip(0.0))
    shape, shape_sd = (dict(zip(channels, rows.T, strict=True)) for rows in (found["shape"], sds))
    given = (found["frequency"], shape, found["damping"], found["frequency_sd"], shape_sd)
    return modal_dataset(*given, found["damping_sd"]).assign(
        shape_covariance=(("mode", "sensor", "other_sensor"), found["shape_covariance"]),
        signal_to_noise=("mode", found["signal_to_noise"]),
    )
