"""A pole with its complex shape, and the mode that is reported from it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayesdyn.dynamics.mac import mac
from bayesdyn.io.modal.arrays import major_axis

HEAVIEST = 0.2  # damping ratio: a broader peak cannot be told from the colour of a load
COMPLEX = 0.5  # the collinearity below which a real shape describes a mode poorly
FAINT = 0.1  # of a neighbour's signal-to-noise ratio: under its peak, only its distortion
SAME_SHAPE = 0.9  # the MAC above which two poles within a half-power band are one mode


@dataclass(frozen=True, eq=False)
class Pole:
    """A resonance at the damped `frequency`, with the half-power half-`width`, both in Hz."""

    frequency: float
    width: float
    shape: np.ndarray


class Mode(NamedTuple):
    """The posterior of one mode. The shape is real, and of unit length."""

    frequency: float
    frequency_sd: float
    damping: float
    damping_sd: float
    shape: np.ndarray  # (channels,)
    shape_covariance: np.ndarray  # (channels, channels)
    signal_to_noise: float
    collinearity: float  # of the complex shape's phases: 1 if it is real


def mode_of(
    pole: Pole, sds: np.ndarray, covariance: np.ndarray, scales: np.ndarray, signal_to_noise: float
) -> Mode:
    """Report a pole, given the `sds` of its frequency and width.

    `covariance` is that of its complex shape, whose channels were divided by `scales`.
    """
    natural = float(np.hypot(pole.frequency, pole.width))
    shape = major_axis(pole.shape) * scales
    collinearity = abs(pole.shape @ pole.shape / np.vdot(pole.shape, pole.shape)) ** 2
    unit = normalized(shape, covariance.real / 2 * np.outer(scales, scales))
    damping = (pole.width / natural, sds[1] / natural)
    return Mode(natural, float(sds[0]), *damping, *unit, signal_to_noise, collinearity)


def normalized(shape: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale a shape to unit length, with its largest entry positive, and its covariance too."""
    length = np.linalg.norm(shape) * np.sign(shape[np.abs(shape).argmax()])
    across = np.eye(len(shape)) - np.outer(shape, shape) / length**2
    return shape / length, across @ covariance @ across / length**2


def without_repeats(poles: Sequence[Pole], modes: Sequence[Mode]) -> list[Mode]:
    """Make one mode of a peak that took several poles, as a drifting or nonlinear one does.

    The poles come strongest first. Their distance is added to the first one's uncertainty.
    """
    kept: dict[int, Mode] = {}
    for index, (pole, mode) in enumerate(zip(poles, modes, strict=True)):
        for first, other in kept.items():
            gap = abs(mode.frequency - other.frequency)
            alike = mac(pole.shape[:, None], poles[first].shape[:, None])[0, 0] > SAME_SHAPE
            is_faint = mode.signal_to_noise < FAINT * other.signal_to_noise
            widths = (pole.width, poles[first].width)
            if is_faint and mode.collinearity < COMPLEX and gap < sum(widths):
                break
            if alike and gap < (sum(widths) if is_faint else max(widths)):
                share = min(mode.signal_to_noise / other.signal_to_noise, 1.0) / 2
                kept[first] = other._replace(
                    frequency_sd=np.hypot(other.frequency_sd, share * gap),
                    damping_sd=np.hypot(other.damping_sd, share * max(mode.damping, other.damping)),
                )
                break
        else:
            kept[index] = mode
    return sorted(kept.values(), key=lambda mode: mode.frequency)
