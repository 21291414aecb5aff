"""Choose the order of coloured noise from the innovations of a fit with white noise."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from bayesdyn.estimation.whiteness import autocorrelation, normalized_innovations
from bayesdyn.likelihoods.record import Moments
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Autoregressive

HIGHEST_ORDER = 8  # four resonances; each lag is one more state and one more unknown


def unordered(model: Model) -> list[str]:
    """Name the sensors whose Autoregressive noise has no order yet."""
    noises = {name: sensor.noise for name, sensor in model.sensors.items()}
    return [n for n, v in noises.items() if isinstance(v, Autoregressive) and v.order is None]


def with_orders(model: Model, innovations: Moments) -> tuple[Model, dict[str, int]]:
    """Return the model with each order that was left out filled in, and those orders."""
    series = dict(zip(model.sensors, normalized_innovations(innovations), strict=True))
    orders = {name: best_order(series[name]) for name in unordered(model)}
    sensors = dict(model.sensors)
    for name, order in orders.items():
        sensors[name] = replace(sensors[name], noise=replace(sensors[name].noise, order=order))
    return model.replace(sensors=sensors), orders


def best_order(series: np.ndarray) -> int:
    """Return the order, from 1, whose Yule-Walker fit has the least BIC."""
    count = len(series)
    highest = min(HIGHEST_ORDER, count // 10)  # ten samples to a lag
    if highest < 2 or not series.any():
        return 1
    orders = np.arange(1, highest + 1)
    shares = [unpredictable_share(series, int(order)) for order in orders]
    costs = count * np.log(shares) + orders * np.log(count)
    return 1 + int(np.argmin(costs))


def unpredictable_share(series: np.ndarray, order: int) -> float:
    """Return the share of a series' mean square that its Yule-Walker autoregression leaves."""
    ahead = autocorrelation(series, order)
    return max(1 - ahead @ linalg.solve_toeplitz(np.r_[1.0, ahead[:-1]], ahead), 1e-300)
