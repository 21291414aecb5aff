"""Find readings that are no measurement of the structure: spikes, placeholders and clipping."""

from collections.abc import Iterator

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.estimation.whiteness import spikes
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments

FEWEST_TIES = 5  # at a channel's extreme, which even a coarse converter seldom repeats by chance
FAR = 20  # times the range of the other readings, which no response jumps by


@np.errstate(all="ignore")
def bad_readings(problem: Problem, innovations: Moments | None) -> tuple[np.ndarray, list[Finding]]:
    """Flag the faulty readings of one record after another, and report them by sensor."""
    readings, time = problem.data.readings, np.concatenate(problem.data.times)
    normalized, wild = np.zeros(readings.shape), np.zeros(readings.shape, bool)
    if innovations and not problem.data.band:
        stops = np.cumsum([len(e) for e, _ in innovations])
        for rows, pair in zip(np.split(normalized, stops[:-1]), innovations, strict=True):
            np.divide(*pair, out=rows)
        normalized[~np.isfinite(normalized)] = 0.0
        wild = np.vstack([spikes(*pair) for pair in innovations])
    flags, findings = np.zeros_like(wild), list[Finding]()
    for i, name in enumerate(problem.model.sensors):
        own, errors = readings[:, i], normalized[:, i]
        placeholder = _placeholders(own)
        limited = _at_limits(np.where(placeholder, np.nan, own), errors, problem.has_process_noise)
        spiky = (wild[:, i] & ~limited & ~problem.heavy_tailed[i]) | placeholder
        flags[:, i] = spiky | limited
        findings += _outlier_findings(name, time, own, errors, spiky, placeholder)
        findings += _clipped_findings(name, own, limited)
    return flags, findings


def clipped_readings(name: str, readings: np.ndarray) -> Iterator[Finding]:
    """Report a clipped or dead channel from its readings alone, before any fit."""
    ordinary = np.where(_placeholders(readings), np.nan, readings)
    flags = _at_limits(ordinary, np.zeros(len(readings)), filtered=False)
    return _clipped_findings(name, readings, flags)


def _placeholders(readings: np.ndarray) -> np.ndarray:
    """Flag an extreme value that lies far from all the other readings, however often it recurs."""
    levels = np.unique(readings[np.isfinite(readings)])
    for end, rest in ((levels[:1], levels[1:]), (levels[-1:], levels[:-1])):
        if len(rest) > FAR and np.abs(rest - end).min() > FAR * np.ptp(rest):
            return readings == end
    return np.zeros(len(readings), bool)


def _at_limits(readings: np.ndarray, errors: np.ndarray, filtered: bool) -> np.ndarray:
    """Flag the readings that pile up at an extreme, unless a free run stops there too."""
    levels, counts = np.unique(readings[np.isfinite(readings)], return_counts=True)
    flags = np.zeros(len(readings), bool)
    for end, inner, sign in ((0, 1, 1), (-1, -2, -1)) if len(levels) > 1 else ():
        tied = readings == levels[end]
        # A response from rest may well begin at its lowest value, which is zero.
        piled = levels[end] != 0 and counts[end] >= max(FEWEST_TIES, 3 * counts[inner])
        beyond = sign * errors[tied].sum() > 2 * np.sqrt(np.mean(errors**2) * tied.sum())
        if piled and (beyond or filtered or not errors.any()):
            flags |= tied
    return flags


def _outlier_findings(
    name: str,
    time: np.ndarray,
    readings: np.ndarray,
    errors: np.ndarray,
    flags: np.ndarray,
    placeholder: np.ndarray,
) -> Iterator[Finding]:
    if not flags.any():
        return
    row, count = int(np.argmax(np.where(flags, np.abs(errors) + placeholder, -1))), flags.sum()
    if placeholder.any():
        seen = f"{placeholder.sum()} at {readings[placeholder][0]:g}, far from all the others"
        remedy = "That is a spike, or a placeholder for a gap. Set it to NaN, and fit again."
    else:
        size = abs(errors[row]) * 1.15 / np.quantile(np.abs(errors[errors != 0]), 0.75)
        seen = f"{count} far from the fit, the worst by {size:.0f} sd"
        remedy = "If they are faulty, set them to NaN or declare noise=bd.StudentT()."
    # They then weigh more in the fit than all the sensor's other readings together.
    dominant = placeholder.any() or np.sum(errors[flags] ** 2) > np.sum(errors[~flags] ** 2)
    yield Finding(
        "outliers",
        f"Of the readings of {name!r}, there are {seen} (t = {time[row]:g} s). {remedy}",
        "serious" if dominant else "caution",
    )


def _clipped_findings(name: str, readings: np.ndarray, flags: np.ndarray) -> Iterator[Finding]:
    seen = readings[np.isfinite(readings)]
    if len(seen) >= FEWEST_TIES and np.ptp(seen) == 0 and seen[0] != 0:
        message = (
            f"{name!r} stays at {seen[0]:.4g} throughout, so it is dead. Leave the sensor out."
        )
        yield Finding("clipped", message, "serious")
    elif flags.any():
        limits = " and ".join(f"{level:.4g}" for level in np.unique(readings[flags]))
        yield Finding(
            "clipped",
            f"{name!r} is clipped: {flags.sum()} readings stay at {limits}. Set those to NaN, and "
            "fit again.",
        )
