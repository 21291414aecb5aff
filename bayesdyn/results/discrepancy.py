"""The model's error in a response, which grows with it: ``sd**2 = a**2 + b**2 envelope**2``."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from bayesdyn.dynamics.scales import noise_floor
from bayesdyn.likelihoods.problem import Problem
from bayesdyn.likelihoods.record import Moments
from bayesdyn.structure.sensors import InputProbe, Sensor
from bayesdyn.structure.simulator import Output

ENVELOPE_PERIODS = 2  # of the slowest motion: enough to bridge its zero crossings


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Each sensor's `steady` variance a², its `growth` b², and the `noise` variance within a².

    The envelope is an RMS over `window` seconds, and `power` is its mean square in the fit.
    """

    problem: Problem
    window: float
    steady: np.ndarray
    growth: np.ndarray
    noise: np.ndarray
    power: np.ndarray

    @classmethod
    def fitted(cls, problem: Problem, standard: np.ndarray, responses: Moments) -> "Discrepancy":
        """Fit a and b by maximum likelihood, to the readings less the fitted `responses`."""
        data = problem.data
        window = ENVELOPE_PERIODS * problem.period(standard) * data.tracks[0].dt
        means = [mean for mean, _ in responses]
        powers = np.vstack([_power(t, m, window) for t, m in zip(data.times, means, strict=True)])
        residuals = data.readings - np.vstack(means)
        steady, growth = np.transpose(list(map(_variance_terms, residuals.T, powers.T)))
        sensors, levels = problem.model.sensors.items(), problem.noise(problem.unknowns.medians)
        estimated = [s.noise_quantity(name) in problem.unknowns.priors for name, s in sensors]
        # An estimated noise level holds the model's error too; only the white part is the sensor's.
        noise = np.where(estimated, np.fmin(noise_floor(residuals) ** 2, steady), levels**2)
        return cls(problem, window, np.maximum(steady, noise), growth, noise, powers.mean(0))

    def variance(
        self, sensors: Mapping[str, Sensor], time: np.ndarray, mean: np.ndarray
    ) -> np.ndarray:
        """Return the variance of the model's error in the responses `mean`, (samples, sensors).

        A virtual sensor takes the real ones' mean error, as a share of its own response.
        """
        powers, own = _power(time, mean, self.window), self.problem.model.sensors
        moving = (self.power > 0) & (self.steady + self.growth > 0)
        excess, count = self.steady - self.noise, max(moving.sum(), 1)
        share, growth = np.sum(excess[moving] / self.power[moving]), self.growth[moving].sum()
        variances = (share * powers.mean(0) + growth * powers) / count
        for column, sensor in enumerate(sensors.values()):
            same = [i for i, other in enumerate(own.values()) if _reads_alike(sensor, other)]
            if isinstance(sensor, Output):  # a simulator's channels differ only by name
                same = [list(own).index(list(sensors)[column])]
            if same:
                variances[:, column] = excess[same[0]] + self.growth[same[0]] * powers[:, column]
            elif (
                isinstance(sensor, InputProbe)
                and not self.problem.model.inputs[sensor.name].unknown
            ):
                variances[:, column] = 0.0
        return variances


def _reads_alike(a: Sensor, b: Sensor) -> bool:
    return not isinstance(a, Output) and (a.formula, a.gain) == (b.formula, b.gain)


def _power(time: np.ndarray, response: np.ndarray, window: float) -> np.ndarray:
    """Return the squared envelope of each column."""
    rows = max(3, round(window * (len(time) - 1) / np.ptp(time))) if len(time) > 1 else 1
    squares = (response - np.median(response, axis=0)) ** 2
    return ndimage.uniform_filter1d(squares, rows, axis=0).clip(0.0)


def _variance_terms(residuals: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """Return a² and b² for one sensor."""
    seen = np.isfinite(residuals + power)
    squares, power = residuals[seen] ** 2, power[seen]
    if not (squares.any() and power.any()):
        return float(squares.sum() / max(len(squares), 1)), 0.0
    unit = power.mean()

    def cost(log_ratio: float) -> float:
        shape = 1 + np.exp(log_ratio) * power / unit
        return np.log(np.mean(squares / shape)) + np.mean(np.log(shape))

    ratio = np.exp(optimize.minimize_scalar(cost, bounds=(-12, 12)).x)
    steady = float(np.mean(squares / (1 + ratio * power / unit)))
    return steady, steady * ratio / unit
