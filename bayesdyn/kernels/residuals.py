"""Second moments of the sensors' errors along a smoothed path, for the M-step."""

import math

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.jit import kernel
from bayesdyn.kernels.moments import (
    Functions,
    Lanes,
    Rule,
    gather,
    place_parameters,
    place_states,
    spread_covariance,
)


@kernel
def residual_moments(
    functions: Functions,
    rule: Rule,
    lanes: Lanes,
    drive: np.ndarray,
    readings: np.ndarray,
    patterns: np.ndarray,
    means: np.ndarray,
    roots: np.ndarray,
) -> np.ndarray:
    """Sum the expected outer product of the errors for each pattern; gaps leave zeros."""
    channels, size = readings.shape[1], means.shape[1]
    sums = np.zeros((patterns.max() + 1, channels, channels))
    expected, spread = np.empty(channels), np.empty((channels, 2 * size + 1))
    covariance = np.empty((channels, channels))
    for k in range(len(drive)):
        place_parameters(functions.prior, means[k], roots[k], rule.reach, lanes)
        place_states(means[k], roots[k], rule.reach, lanes)
        apply(functions.measure, lanes.x, lanes.p, drive[k], lanes.y)
        gather(lanes.y, rule.reach, expected, spread)
        spread_covariance(spread, 0, rule.centre, covariance)
        for i in range(channels):
            for j in range(channels):
                product = (readings[k, i] - expected[i]) * (readings[k, j] - expected[j])
                if not math.isnan(product):
                    sums[patterns[k], i, j] += product + covariance[i, j]
    return sums
