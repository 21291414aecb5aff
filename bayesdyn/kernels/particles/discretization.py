"""The exact discrete form of a linear model, for each particle's own parameters."""

from typing import NamedTuple

import numpy as np

from bayesdyn.kernels.calls import apply
from bayesdyn.kernels.dense import cholesky, clear, copy, multiply_add, transpose
from bayesdyn.kernels.jit import inner, kernel

TERMS = 13  # of the Taylor series, enough for a step of half a radian


class Transitions(NamedTuple):
    """One step's `linear.Matrices`, for each particle or once for all; empty if not needed."""

    roots: np.ndarray  # (particles or 1, s, s): of Q
    flow: np.ndarray  # (particles or 1, s, columns): the transition beside the forcing
    readout: np.ndarray  # (particles or 1, m, columns): the observation beside the direct matrix


@inner
def _integrate(
    generator: np.ndarray, density: np.ndarray, dt: float, wide: np.ndarray, square: np.ndarray
) -> None:
    """Write ``exp(A dt)`` to ``wide[0]`` and Q to ``square[0]``, by scaling and squaring."""
    size, flow, noise = len(density), wide[0], square[0]
    matrix, product, transposed = square[1], square[2], square[3]
    # The trace of a square bounds the highest frequency of a structure, whatever the units.
    radius = 0.0
    for i in range(size):
        for j in range(size):
            radius += abs(generator[i, j] * generator[j, i])
            matrix[i, j] = generator[i, j]
    halvings = 0
    # Halve the step to half a radian. The limit of 60 ends the loop after an overflow.
    while radius * dt * dt > 0.25 and halvings < 60:
        halvings, dt = halvings + 1, dt / 2
    clear(flow)
    clear(noise)
    for order in range(TERMS + 1, 0, -1):
        clear(wide[1])
        multiply_add(generator, flow, dt / order, wide[1])
        copy(wide[1], flow)
        for i in range(len(flow)):
            flow[i, i] += 1.0
        clear(product)
        multiply_add(matrix, noise, dt / (order + 1), product)
        for i in range(size):
            for j in range(size):
                noise[i, j] = dt * density[i, j] + product[i, j] + product[j, i]
    for _ in range(halvings):
        for i in range(size):
            for j in range(size):
                matrix[i, j] = flow[i, j]
        clear(product)
        multiply_add(matrix, noise, 1.0, product)
        transpose(product, transposed)
        multiply_add(matrix, transposed, 1.0, noise)
        clear(wide[1])
        multiply_add(flow, flow, 1.0, wide[1])
        copy(wide[1], flow)


@kernel
def discretize_each(
    generators: np.ndarray,  # (particles, order, order): the continuous A, with the inputs appended
    densities: np.ndarray,  # (particles, s, s): the spectral density of the process noise
    whites: np.ndarray,  # (particles, s): that of each state which is itself white noise, else 0
    stationary: np.ndarray,  # (particles, s, s): the initial covariance
    dt: float,  # 0 opens a record, whose noise is then the whole of `stationary`
    following: float,  # the length of the next step
    transitions: Transitions,
) -> None:
    """Fill `transitions` for one step, as `dynamics.discretization.Discrete` does for one model."""
    order, size = generators.shape[1], densities.shape[1]
    wide, square = np.zeros((2, order, order)), np.zeros((4, size, size))
    flow, noise = wide[0], square[0]
    for index in range(len(generators)):
        white = whites[index]
        if dt > 0.0:
            _integrate(generators[index], densities[index], dt, wide, square)
        else:
            copy(stationary[index], noise)
        for m in range(size):
            if white[m] > 0.0:
                clear(flow[m])
                noise[m, m] += white[m] / following
                for i in range(size if dt > 0.0 else 0):
                    for j in range(size):
                        if white[i] == 0.0 and white[j] == 0.0:
                            noise[i, j] -= white[m] / dt * flow[i, m] * flow[j, m]
        cholesky(noise, transitions.roots[index])
        if len(transitions.flow):
            copy(flow[:size], transitions.flow[index])


@kernel
def apply_to_lanes(handle: int, p: np.ndarray, out: np.ndarray) -> None:
    """Run a generated function of the parameters alone on every lane."""
    apply(handle, p, p, out[0], out)
