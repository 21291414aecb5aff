"""The sizes of things, judged from a record, for the priors that the user left out.

Every size is a ratio of measured amplitudes to the model's sensitivities, so it follows the units.
"""

from dataclasses import replace

import numpy as np

from bayesdyn.dynamics.equations import DERIVATIVES
from bayesdyn.dynamics.integration import run_once, stable_substeps
from bayesdyn.dynamics.modes import displacement_rows, structure_dynamics, undamped_modes
from bayesdyn.dynamics.system import System
from bayesdyn.dynamics.track import CUBIC, Track
from bayesdyn.errors import ModelError
from bayesdyn.structure.sensors import StateProbe


def amplitudes(readings: np.ndarray) -> np.ndarray:
    """Return each channel's sd, or else its level if it is constant, or NaN if it is empty."""
    columns = [column[np.isfinite(column)] for column in readings.T]
    return np.array([c.std() or np.abs(c).max() if len(c) else np.nan for c in columns])


def noise_floor(readings: np.ndarray) -> np.ndarray:
    """Return the white noise that would explain each channel's fourth differences."""
    columns = [np.diff(column[np.isfinite(column)], 4) for column in readings.T]
    return np.array([np.sqrt(np.mean(c**2) / 70) if len(c) else np.nan for c in columns])


def onset(readings: np.ndarray) -> int:
    """Return the row at which the readings have had 2 % of their energy, after any quiet start."""
    energy = np.zeros(len(readings))
    for column, size in zip(readings.T, amplitudes(readings), strict=True):
        if size > 0:
            energy += np.nan_to_num((column - np.nanmedian(column)) / size) ** 2
    return int(np.searchsorted(np.cumsum(energy), 0.02 * energy.sum()))


def lowest_omega(system: System, p: np.ndarray, track: Track) -> float:
    """Return the lowest natural frequency in rad/s, or else a few cycles for the record."""
    omegas, floor = undamped_modes(system, p)[0], 2 * np.pi / np.ptp(track.time)
    return float(max(omegas[omegas > 0].min(), floor) if omegas.any() else 5 * floor)


def input_responses(system: System, p: np.ndarray, omegas: np.ndarray) -> np.ndarray:
    """Return the response about rest, (omegas, sensors, inputs), at complex frequencies."""
    linear, dynamics = system.at_rest(p), structure_dynamics(system, p)
    size, measured = len(dynamics), system.equations.measured
    powers = omegas[:, None] ** np.arange(DERIVATIVES)
    forcing, direct = [], []
    for name in system.model.inputs:
        if name in system.loads:
            column = [system.loads[name].start]
            forcing.append(powers[:, :1] @ linear.dynamics[:size, column].T)
            direct.append(powers[:, :1] @ linear.observation[:, column].T)
        else:
            index = measured.index(name)
            chain = linear.generator[:size, len(system.states) + CUBIC * index :]
            forcing.append(powers @ chain[:, :DERIVATIVES].T)
            direct.append(powers @ linear.direct[:, 1 + DERIVATIVES * index :][:, :DERIVATIVES].T)
    pairs = zip(omegas, np.stack(forcing, -1), strict=True)
    states = np.stack([np.linalg.solve(s * np.eye(size) - dynamics, b) for s, b in pairs])
    return linear.observation[:, :size] @ states + np.stack(direct, -1)


def load_responses(system: System, p: np.ndarray, omegas: np.ndarray) -> np.ndarray:
    """Return the part of `input_responses` for the unknown loads."""
    return input_responses(system, p, omegas)[
        ..., [name in system.loads for name in system.model.inputs]
    ]


def drifting_loads(system: System, p: np.ndarray, track: Track, names: list[str]) -> list[str]:
    """Return those of some unknown loads whose steady part no sensor responds to."""
    omegas = lowest_omega(system, p, track) * np.array([1e-3, 1.0])
    slow, lively = np.abs(load_responses(system, p, omegas))[:, track.counts > 0]
    unseen = np.all(slow <= 1e-2 * lively, axis=0)
    return [name for name, lost in zip(system.loads, unseen, strict=True) if lost and name in names]


def white_densities(system: System, p: np.ndarray, track: Track) -> np.ndarray:
    """Return, for each unknown load, the strongest white noise that the readings allow."""
    omegas = np.geomspace(lowest_omega(system, p, track) / 4, np.pi / track.dt, 48)
    # The real part blunts the resonances, which so coarse a grid would hit or miss.
    power = np.abs(load_responses(system, p, (0.1 + 1j) * omegas)) ** 2
    variances = np.trapezoid(power, omegas, axis=0) / np.pi
    with np.errstate(all="ignore"):
        allowed = amplitudes(track.readings)[:, None] ** 2 / variances
    densities = np.where(allowed > 0, allowed, np.inf).min(0)
    for name, density in zip(system.loads, densities, strict=True):
        if not np.isfinite(density):
            raise ModelError(
                f"No sensor in the record responds to the unknown input {name!r}. "
                "Add a sensor that it moves, or remove the input; or look for an absurd reading."
            )
    return densities


def load_covariance(system: System, p: np.ndarray, track: Track, every: bool = False) -> np.ndarray:
    """Return the initial covariance of the random walks, which have none, or of `every` load."""
    variances = np.zeros(len(system.states))
    if system.loads:
        omega, linear = lowest_omega(system, p, track), system.at_rest(p)
        own = np.diag(linear.stationary) + (system.carry == 0)
        densities = white_densities(system, p, track)
        for block, density in zip(system.loads.values(), densities, strict=True):
            if every or not own[block.start]:
                orders = np.arange(block.stop - block.start)
                variances[block] = 10 * density * omega ** (1 + 2 * orders)
    return np.diag(variances)


def _opening_amplitudes(track: Track, slowest: float) -> np.ndarray:
    """Bound the free vibration in each channel at row 0, before a load has added much to it.

    Within a phase ``a`` of up to half a cycle, a sinusoid shows ``sin(a / 2)`` of its amplitude.
    """
    columns = [np.abs(column[np.isfinite(column)]) for column in track.readings.T]
    bounds = []
    for phase in np.pi / np.array([1, 2, 4, 8]):
        rows = max(8, int(phase / slowest / track.dt))
        bounds.append(np.array([c[:rows].max(initial=0.0) for c in columns]) / np.sin(phase / 2))
    # One channel may be quiet only because a wave has yet to reach it, so all shrink together.
    shares = np.array(bounds)[:, bounds[0] > 0] / bounds[0][bounds[0] > 0]
    return bounds[0] * shares.max(axis=1, initial=0.0).min()


def motion_covariance(system: System, p: np.ndarray, track: Track) -> np.ndarray:
    """Return a covariance for the state of a structure that is already moving at row 0.

    Each mode may be as large as the opening readings allow. Internal variables are as large as
    they get in a free vibration of that size.
    """
    size, states = system.equations.size, len(structure_dynamics(system, p))
    covariance = np.zeros((len(system.states),) * 2)
    slowest = lowest_omega(system, p, track)
    rows = max(20, int(3 * np.pi / slowest / track.dt))
    peaks = _opening_amplitudes(track, slowest)
    start = np.zeros(len(system.states))
    if size:
        omegas, shapes, _ = undamped_modes(system, p)
        omegas = np.maximum(omegas, slowest)
        linear, q, v = system.at_rest(p), slice(size), slice(size, 2 * size)
        by_shape = displacement_rows(system, p, linear)
        seen = np.hypot(by_shape @ shapes / omegas, linear.observation[:, v] @ shapes)
        with np.errstate(all="ignore"):
            speeds = np.where(peaks[:, None] * seen > 0, peaks[:, None] / seen, np.inf).min(0)
        # A mode that the sensors barely see is not thereby large.
        lowest = speeds[np.isfinite(speeds)][:2]
        speeds = np.minimum(
            speeds, 3 * min(lowest.max(), 10 * lowest.min()) if len(lowest) else 0.0
        )
        covariance[q, q] = (shapes * (speeds / omegas) ** 2) @ shapes.T
        covariance[v, v] = (shapes * speeds**2) @ shapes.T
        start[v] = shapes[:, 0] * speeds[0]
    if states > 2 * size:
        internal = np.arange(2 * size, states)
        probes = {str(i): StateProbe(int(i)) for i in internal}
        observer, head = system.with_sensors(probes), track.rows(0, rows)
        if size:
            calm = head.drive * (np.arange(head.drive.shape[1]) == 0)
            head = replace(head, drive=calm)
        step = track.dt / (4 * stable_substeps(system, p, track.dt))
        path = np.nan_to_num(run_once(observer, head, p, start, step), posinf=0.0, neginf=0.0)
        covariance[internal, internal] = np.mean(path**2, axis=0)
    return covariance
