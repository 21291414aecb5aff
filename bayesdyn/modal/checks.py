"""Check the modes that were identified from one record."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from bayesdyn.diagnostics.finding import Finding
from bayesdyn.dynamics.mac import mac
from bayesdyn.errors import listed
from bayesdyn.modal.lines import Lines
from bayesdyn.modal.poles import COMPLEX, SAME_SHAPE, Mode
from bayesdyn.modal.subspace import FEWEST_CYCLES

FEWEST_DECAYS = 5  # decay times in a record: fewer leave the damping open by over half
SLOW_SHARE = 0.1  # of a channel's variance, below the lowest frequency that can be sought
OVERLAP = 4  # half-widths, within which a mode that wanders may pass for two


def in_hertz(frequencies: Sequence[float]) -> str:
    """Join frequencies for a message."""
    more = f" and {len(frequencies) - 8} more" if len(frequencies) > 8 else ""
    return ", ".join(f"{frequency:.4g}" for frequency in frequencies[:8]) + " Hz" + more


def harmonic_findings(frequencies: Sequence[float]) -> Iterator[Finding]:
    """Report the peaks that were taken for machinery."""
    if len(frequencies):
        yield Finding(
            "harmonic",
            f"The record has a harmonic at {in_hertz(frequencies)}, as from machinery. Its "
            "amplitude is steady, where a mode's comes and goes, so it is not among the modes.",
        )


def length_findings(
    lines: Lines, band: tuple[float, float], modes: Sequence[Mode]
) -> Iterator[Finding]:
    """Report an ambient record that is too short for its lowest modes."""
    seconds = 1 / lines.spacing
    if brief := [m for m in modes if 2 * np.pi * m.frequency * m.damping * seconds < FEWEST_DECAYS]:
        needed = max(200 / min(mode.frequency for mode in brief), 4 * seconds)
        yield Finding(
            "record_too_short",
            f"The record is too short for the mode at {in_hertz([m.frequency for m in brief])}. "
            f"Its {seconds:.3g} s span fewer than {FEWEST_DECAYS} decay times, so the damping is "
            f"rough, and a harmonic would look the same. Record for {needed:.0f} s or more.",
        )
    lowest = 3 * FEWEST_CYCLES * lines.spacing
    slow, every = (
        np.abs(lines.values[lines.between(band[0], top)]) ** 2 for top in (lowest, band[1])
    )
    is_strong = slow.size and np.max(slow.sum(0) / every.sum(0)) > max(
        SLOW_SHARE, 3 * len(slow) / len(every)
    )
    if (is_strong or 0 < band[0] < lowest / 3) and not any(m.frequency < lowest for m in modes):
        seen = "it has strong motion" if is_strong else "the band begins"
        yield Finding(
            "record_too_short",
            f"The record is too short to show a mode below {lowest:.3g} Hz, and {seen} there. Its "
            "lowest mode may be missing. Record for 200 periods of that mode; or, if this is only "
            "drift, begin the band above it.",
        )


def shape_findings(modes: Sequence[Mode], channels: Sequence[str]) -> Iterator[Finding]:
    """Report channels with no part in any mode, complex shapes, and neighbours that are alike."""
    shapes = np.array([mode.shape for mode in modes])
    sds = np.sqrt(np.array([np.diag(mode.shape_covariance) for mode in modes]).clip(0.0))
    if idle := [channels[int(i)] for i in np.flatnonzero(np.all(np.abs(shapes) < 3 * sds, axis=0))]:
        yield Finding(
            "dead_channel",
            f"No mode shows in {listed(idle)}. The sensor may be dead, loose or at a node; if it "
            "is a measured excitation, name it in inputs=.",
        )
    if twisted := [mode.frequency for mode in modes if mode.collinearity < COMPLEX]:
        yield Finding(
            "complex_shape",
            f"The channels are far from in phase at {in_hertz(twisted)}, so a real shape describes "
            "that mode poorly. Check that they share a clock and a kind of sensor. Heavy local "
            "damping, or a second mode at that frequency, does the same.",
        )
    for one, other in pairwise(modes):
        gap = other.frequency / one.frequency - 1
        alike = mac(one.shape[:, None], other.shape[:, None])[0, 0] > SAME_SHAPE
        if alike and len(channels) > 1 and gap < OVERLAP * max(one.damping, other.damping):
            yield Finding(
                "modes_alike",
                f"The modes at {in_hertz([one.frequency, other.frequency])} have the same shape at "
                "these sensors. They may be one mode whose frequency changes with time or with "
                "amplitude. Add a sensor that tells them apart, or take a steadier stretch.",
            )
