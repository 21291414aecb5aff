"""Records of known modes, made with scipy alone."""

import numpy as np
from scipy import signal


def modal_accelerations(frequency, damping, forces, dt):
    """Return each mode's acceleration under its column of held forces."""
    columns = []
    for f, z, force in zip(frequency, damping, forces.T, strict=True):
        w = 2 * np.pi * f
        top, bottom, _ = signal.cont2discrete(([1, 0, 0], [1, 2 * z * w, w * w]), dt)
        columns.append(signal.lfilter(top[0], bottom, force))
    return np.column_stack(columns)


def ambient(frequency, damping, shapes, seconds, rate, rng, noise=0.1, level=None):
    """Return stationary readings under partly coherent forces, with unequal sensor noise."""
    count, lead = len(frequency), int(6 * rate / np.min(2 * np.pi * frequency * damping))
    forces = rng.standard_normal((lead + int(seconds * rate), count))
    forces = forces @ (np.eye(count) + 0.3 * rng.standard_normal((count, count)))
    if level is not None:
        forces[lead:] *= level[:, None]
    true = modal_accelerations(frequency, damping, forces, 1 / rate)[lead:] @ shapes.T
    sds = noise * true.std() * rng.uniform(0.5, 2, len(shapes))
    return true + sds * rng.standard_normal(true.shape)


def five_modes(rng, channels=6):
    """Draw five modes, of which the first two are 2 % apart."""
    frequency = rng.uniform(0.95, 1.05) * np.array([2.0, 2.04, 3.1, 5.5, 8.0])
    return frequency, rng.uniform(0.007, 0.02, 5), rng.standard_normal((channels, 5))
