"""Pseudo-measurements: the velocities and displacements that accelerometers imply.

Twice integrated, a sensor's noise grows without bound, so each is also high-pass filtered.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from bayesdyn.dynamics.scales import lowest_omega
from bayesdyn.errors import MethodError
from bayesdyn.likelihoods.problem import ModelProblem
from bayesdyn.structure.frames import directed
from bayesdyn.structure.inputs import GroundMotion
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.sensors import Acceleration, Displacement, Sensor, Velocity

ORDER = 3  # one more than the integrations, so that an offset in the readings dies away


@dataclass(frozen=True, eq=False)
class Integrals:
    """Which accelerometers can be integrated, and the sensors that they then stand for.

    Attributes
    ----------
    columns : list of int
        The accelerometers' places among the model's sensors.
    sensors : dict
        A velocity sensor for each, and then a displacement sensor for each.
    ground : dict
        For each measured ground motion, how much of it each one reads.
    """

    columns: list[int]
    sensors: dict[str, Sensor]
    ground: dict[str, list[float]]

    def accelerations(self, problem: ModelProblem, index: int) -> np.ndarray:
        """Return a record's accelerations less the ground's, interpolated over any gaps."""
        track = problem.data.tracks[index]
        readings = track.readings[:, self.columns].copy()
        for column in readings.T:
            if (seen := np.isfinite(column)).any():
                column[~seen] = np.interp(track.time[~seen], track.time[seen], column[seen])
        for name, shares in self.ground.items():
            readings -= np.outer(problem.data.records[index][name].values, shares)
        return readings


def find_integrals(problem: ModelProblem) -> Integrals:
    """Choose the accelerometers that give a motion relative to the ground or to a node."""
    model, chosen = problem.model, {}
    shaking = {name: i for name, i in model.inputs.items() if isinstance(i, GroundMotion)}
    ground: dict[str, list[float]] = {name: [] for name, i in shaking.items() if not i.unknown}
    for column, (name, sensor) in enumerate(model.sensors.items()):
        if not isinstance(sensor, Acceleration):
            continue
        shaken = bool(shaking) and sensor.relative_to is None
        if shaken and (isinstance(sensor.gain, str) or len(ground) < len(shaking)):
            continue
        chosen[column] = (name, sensor)
        for load, shares in ground.items():
            point = directed(sensor.node, sensor.direction)
            share = model.layout.influence(point, shaking[load].direction)
            shares.append(share * sensor.gain if shaken else 0.0)
    sensors: dict[str, Sensor] = {
        f"{name} as {kind.__name__}": kind(
            s.node,
            GROUND if s.relative_to is None else s.relative_to,
            gain=s.gain,
            noise=0.0,
            direction=s.direction,
        )
        for kind in (Velocity, Displacement)
        for name, s in chosen.values()
    }
    return Integrals(list(chosen), sensors, ground)


def corner_omega(problem: ModelProblem, cutoff: float | None, share: float) -> float:
    """Return the filter's corner in rad/s: `cutoff` Hz, or a `share` of the lowest frequency."""
    nyquist = 0.5 / problem.data.dt
    if cutoff is None:
        p = problem.unknowns.medians
        longest = max(problem.data.tracks, key=lambda track: np.ptp(track.time))
        return min(share * lowest_omega(problem.system, p, longest), np.pi * nyquist)
    if cutoff >= nyquist:
        raise MethodError(
            f"cutoff={cutoff:g} Hz is not below the record's Nyquist frequency, {nyquist:g} Hz. "
            "Leave it out, or put it below the lowest natural frequency."
        )
    return 2 * np.pi * cutoff


def high_passed(values: np.ndarray, dt: float, corner: float, integrations: int = 0) -> np.ndarray:
    """Filter columns causally by Butterworth's high pass, and integrate them to fourth order."""
    poles = signal.butter(ORDER, corner, "highpass", analog=True, output="zpk")[1]

    def trapezoids(count: int) -> np.ndarray:
        digital = signal.bilinear_zpk(np.zeros(ORDER - count), poles, 1.0, 1 / dt)
        return signal.sosfilt(signal.zpk2sos(*digital), values, axis=0)

    plain = trapezoids(0)
    if not integrations:
        return plain
    # Euler and Maclaurin's correction; without it every stiffness would come out too high.
    error = np.gradient(plain, dt, axis=0) / 12 if integrations == 1 else plain / 6
    return trapezoids(integrations) - dt**2 * error


def centred_integrals(time: np.ndarray, accelerations: np.ndarray, corner: float) -> np.ndarray:
    """Return velocities and then displacements, filtered forward and back to keep their phase."""
    even = np.linspace(time[0], time[-1], len(time))
    dt = even[1] - even[0]

    def resampled(columns: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        return np.column_stack([np.interp(new, old, column) for column in columns.T])

    regular = resampled(accelerations - accelerations.mean(0), time, even)
    forward = np.hstack([high_passed(regular, dt, corner, count) for count in (1, 2)])
    return resampled(high_passed(forward[::-1], dt, corner)[::-1], even, time)
