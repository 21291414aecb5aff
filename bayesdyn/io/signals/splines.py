"""Derivatives, integrals and values between samples, from a spline of high degree.

Finite differences lose 10 % by a quarter of the Nyquist frequency, and a Fourier series rings
through the record from its ends. A spline does neither.
"""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

_DEGREE = 13  # the lowest whose derivative is within 1 % up to 0.8 of the Nyquist frequency
_PADDING = 60  # samples, over which the spline's own end conditions die away
_END_CURVATURE = np.array([2.0, -5.0, 4.0, -1.0])  # the one-sided second difference
FEWEST_SAMPLES = 16  # above the degree, and above what a filter's sections need to start


def spline_through(values: np.ndarray) -> BSpline:
    """Return the spline through evenly spaced values, as a function of the row."""
    count = min(_PADDING, len(values) - 1)
    reach = np.arange(1, count + 1)

    def beyond(inward: np.ndarray) -> np.ndarray:
        # A point reflection alone would force the curvature at the end to zero.
        return 2 * inward[0] - inward[reach] + (_END_CURVATURE @ inward[:4]) * reach**2

    padded = np.r_[beyond(values)[::-1], values, beyond(values[::-1])]
    rows = np.arange(-count, len(values) + count)
    return make_interp_spline(rows, padded, _DEGREE, check_finite=False)


def derivative(values: np.ndarray, step: float, order: int) -> np.ndarray:
    """Differentiate `order` times, or integrate if that is negative."""
    spline = spline_through(values)
    result = spline.derivative(order) if order > 0 else spline.antiderivative(-order)
    return result(np.arange(len(values))) / step**order
