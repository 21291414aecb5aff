"""Join the modes of several setups, whose shapes meet at reference channels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.mac import mac
from bayesdyn.errors import RecordError, listed
from bayesdyn.modal.poles import Mode, normalized

SHIFT = 0.01  # in frequency: what a day's weather or the level of the load moves a mode by
FARTHEST = 4.0  # such shifts, beyond which two setups' modes are not the same one
AGREEING = 0.8  # the least MAC at the reference channels


class Setup(NamedTuple):
    """The `modes` of one record, at its `channels`."""

    channels: list[str]
    modes: list[Mode]


def require_references(channels: Sequence[Sequence[str]]) -> None:
    """Refuse setups that no chain of shared channels links."""
    linked, rest = set(channels[0]), dict(enumerate(channels))
    while reached := [index for index, own in rest.items() if linked & set(own)]:
        linked = linked.union(*(rest.pop(index) for index in reached))
    for index in rest:
        raise RecordError(
            f"Setup {index} shares no channel with setup 0, so their shapes have no common scale. "
            "Give each reference channel the same name in every record, and each roving one a "
            "name of its own."
        )


def paired(setups: Sequence[Setup]) -> list[dict[int, Mode]]:
    """Match the setups' modes by frequency and shape; return each mode's version by setup."""
    found: list[dict[int, Mode]] = []
    for index, (_, modes) in enumerate(setups):
        costs = np.array(
            [[_distance(setups, versions, index, mode) for versions in found] for mode in modes]
        ).reshape(len(modes), len(found))
        rows, columns = optimize.linear_sum_assignment(costs.clip(max=FARTHEST**2))
        taken = {r: c for r, c in zip(rows, columns, strict=True) if costs[r, c] < FARTHEST**2}
        for row, mode in enumerate(modes):
            if row in taken:
                found[taken[row]][index] = mode
            else:
                found.append({index: mode})
    return sorted(found, key=lambda versions: np.mean([m.frequency for m in versions.values()]))


def _distance(setups: Sequence[Setup], versions: dict[int, Mode], index: int, mode: Mode) -> float:
    def to(other: int, own: Mode) -> float:
        variance = (SHIFT * own.frequency) ** 2 + own.frequency_sd**2 + mode.frequency_sd**2
        unlike = 1 - _agreement(setups[index], mode, setups[other], own)
        return (own.frequency - mode.frequency) ** 2 / variance + FARTHEST**2 / 2 * unlike

    return float(np.mean([to(*item) for item in versions.items()]))


def _agreement(first: Setup, one: Mode, second: Setup, other: Mode) -> float:
    shared = [name for name in first.channels if name in second.channels]
    pairs = ((first, one), (second, other))
    columns = (mode.shape[[*map(setup.channels.index, shared)], None] for setup, mode in pairs)
    return float(mac(*columns)[0, 0]) if shared else 1.0


def joined(setups: Sequence[Setup], versions: dict[int, Mode], channels: list[str]) -> Mode:
    """Pool one mode's versions. Channels of the setups that missed it are NaN."""
    modes = list(versions.values())
    frequency = _pooled(*np.array([(m.frequency, m.frequency_sd) for m in modes]).T)
    # A damping's sd grows with its estimate, so that the weights would favour the low ones.
    dampings, sds = np.array([(m.damping, m.damping_sd) for m in modes]).T
    damping = _pooled(dampings, sds / dampings * dampings.mean())
    rows = [[*map(channels.index, setups[index].channels)] for index in versions]
    qualities = np.array([(m.signal_to_noise, m.collinearity) for m in modes]).mean(0)
    return Mode(*frequency, *damping, *_assembled(modes, rows, len(channels)), *qualities)


def _pooled(values: np.ndarray, sds: np.ndarray) -> tuple[float, float]:
    """Return a random-effects mean and its sd (DerSimonian and Laird, 1986)."""
    weights = 1 / sds**2
    excess = weights @ (values - np.average(values, weights=weights)) ** 2 - (len(values) - 1)
    between = excess / (weights.sum() - weights @ weights / weights.sum()) if excess > 1e-9 else 0.0
    weights = 1 / (sds**2 + between)
    return float(np.average(values, weights=weights)), float(weights.sum() ** -0.5)


def _assembled(
    modes: Sequence[Mode], rows: Sequence[list[int]], size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Find the shape whose parts lie nearest in direction to the setups' own, by least squares.

    That is the least eigenvector of the sum of the projections off each one (Au, 2011).
    """
    shape, whole = np.full(size, np.nan), np.full((size, size), np.nan)
    if len(modes) == 1:  # an eigenvector would round away a channel in much smaller units
        shape[rows[0]], whole[np.ix_(rows[0], rows[0])] = modes[0].shape, modes[0].shape_covariance
        return shape, whole
    seen = np.unique(np.concatenate(rows))
    picks = [np.eye(size)[own][:, seen] for own in rows]
    offs = [np.eye(len(mode.shape)) - np.outer(mode.shape, mode.shape) for mode in modes]
    variances = np.array([np.trace(m.shape_covariance) / len(m.shape) for m in modes]).clip(1e-12)
    lengths = np.ones(len(modes))
    for _ in range(3):  # each part's error grows with its length in the whole
        sides = [
            p.T @ off / (v * n**2)
            for p, off, v, n in zip(picks, offs, variances, lengths, strict=True)
        ]
        values, axes = np.linalg.eigh(sum(side @ p for side, p in zip(sides, picks, strict=True)))
        lengths = np.array([np.linalg.norm(pick @ axes[:, 0]) for pick in picks]).clip(1e-3)
    inverse = axes[:, 1:] / values[1:].clip(1e-12 * values[-1]) @ axes[:, 1:].T
    gains = [length * inverse @ side for length, side in zip(lengths, sides, strict=True)]
    covariance = np.sum(
        [g @ m.shape_covariance @ g.T for g, m in zip(gains, modes, strict=True)], 0
    )
    shape[seen], whole[np.ix_(seen, seen)] = normalized(axes[:, 0], covariance)
    return shape, whole


def setup_findings(setups: Sequence[Setup], found: Sequence[dict[int, Mode]]) -> list[Finding]:
    """Report modes that some setups missed, or whose shapes differ at the reference channels."""
    partial, unlike, findings = [], [], []
    for versions in found:
        (first, one), *others = versions.items()
        label = f"{one.frequency:.4g} Hz"
        partial += [label] * (len(versions) < len(setups))
        agreements = [_agreement(setups[first], one, setups[i], mode) for i, mode in others]
        unlike += [label] * (min(agreements, default=1.0) < AGREEING)
    if partial:
        message = (
            f"Not every setup shows a mode at {', '.join(partial)}. Its shape is NaN at the "
            "channels of those that do not. Record for longer, or give its frequency in near=."
        )
        findings.append(Finding("mode_not_found", message))
    if unlike:
        names = [name for name in setups[0].channels if any(name in s.channels for s in setups[1:])]
        message = (
            f"The setups' shapes at {', '.join(unlike)} differ at the channels {listed(names)}, "
            "which their names make references, so the joined shapes may be wrong. Give a sensor "
            "that was moved a new name."
        )
        findings.append(Finding("setups_disagree", message))
    return findings
