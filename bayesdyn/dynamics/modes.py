"""Natural frequencies, damping ratios and mode shapes about rest."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from bayesdyn.codegen.expressions import substitute
from bayesdyn.dynamics.condensation import CondensedEquations
from bayesdyn.dynamics.linearization import Continuous
from bayesdyn.dynamics.mechanics import Mechanics
from bayesdyn.dynamics.static_shapes import link_modes, static_states
from bayesdyn.dynamics.stiffness import at_step
from bayesdyn.dynamics.system import System
from bayesdyn.structure.model import Model


@dataclass(frozen=True, eq=False)
class Modes:
    """The modes of small vibration about rest, lowest first.

    Attributes
    ----------
    frequency : ndarray, (modes,)
        Natural frequencies in Hz; 0 for a rigid-body mode.
    damping : ndarray, (modes,)
        Ratios to critical damping.
    shape : ndarray, (nodes, modes)
        The undamped shapes, of unit modal mass.
    nodes : tuple
        The node of each row of `shape`; in a frame, a pair of a node and a direction.
    """

    frequency: np.ndarray
    damping: np.ndarray
    shape: np.ndarray
    nodes: tuple[Hashable, ...]


def modes(model: Model, parameters: Mapping[str, float] | None = None) -> Modes:
    """Find a model's modes, with each element at its initial stiffness.

    Frequency and damping come from the damped system's poles, which is what a modal test
    measures. A mode that does not oscillate keeps its undamped frequency.

    Parameters
    ----------
    model : Model
    parameters : mapping, optional
        Values by name. The others take their fixed value or their prior's median.

    Returns
    -------
    Modes
    """
    model = at_step(model, None, parameters)
    return system_modes(System(model, fixed=parameters, sensors={}, noisy=False), np.empty(0))


def system_modes(system: System, p: np.ndarray) -> Modes:
    """Find the modes of a compiled system at given parameters."""
    from scipy.optimize import linear_sum_assignment

    layout, size = system.model.layout, system.equations.size
    omegas, shapes, _ = undamped_modes(system, p)
    dynamics = structure_dynamics(system, p)
    modal = np.linalg.inv(shapes)
    decay = -np.diag(modal @ dynamics[size : 2 * size, size : 2 * size] @ shapes)
    damping = np.divide(decay, 2 * omegas, out=np.zeros(size), where=omegas > 0)
    poles, vectors = np.linalg.eig(dynamics)
    oscillating = poles.imag > 1e-6 * np.abs(poles).max(initial=0.0)
    correlation = np.abs(modal @ vectors[:size, oscillating]) ** 2
    matched, found = linear_sum_assignment(
        correlation / correlation.sum(0).clip(1e-300), maximize=True
    )
    poles = poles[oscillating][found]
    omegas[matched], damping[matched] = np.abs(poles), -poles.real / np.abs(poles)
    values = dict(zip(system.p, p.tolist(), strict=True))
    if isinstance(system.equations, CondensedEquations):
        shapes = displacement_rows(system, p, system.coordinates_at_rest(p)) @ shapes
        if system.equations.coordinates.links:
            pairs = zip(
                (omegas, damping, shapes), link_modes(system.equations, values), strict=True
            )
            omegas, damping, shapes = map(np.hstack, pairs)
        shapes = shapes if layout.basis is None else layout.basis.shapes @ shapes
    elif layout.basis is not None:
        mechanics = Mechanics(layout, lambda q: substitute([system.equations.value(q)], values)[0])
        shapes = mechanics.shapes() @ shapes
    if size:
        shapes = shapes * np.sign(shapes[np.abs(shapes).argmax(0), np.arange(len(omegas))])
    order = np.argsort(omegas)
    return Modes(
        omegas[order] / (2 * np.pi), damping[order], shapes[:, order], tuple(layout.free_nodes)
    )


def structure_dynamics(system: System, p: np.ndarray) -> np.ndarray:
    """Return the state matrix at rest, without the unknown loads' states."""
    size = system.structure_size
    return system.at_rest(p).dynamics[:size, :size]


def _following(system: System, p: np.ndarray, dynamics: np.ndarray) -> np.ndarray:
    """Return how internal variables and massless coordinates follow a small displacement."""
    equations, size = system.equations, system.equations.size
    if isinstance(equations, CondensedEquations) and equations.coordinates.viscous:
        return static_states(equations, dict(zip(system.p, p.tolist(), strict=True)))
    return dynamics[2 * size : system.structure_size, size : 2 * size]


def displacement_rows(system: System, p: np.ndarray, linear: Continuous) -> np.ndarray:
    """Return what `linear` reads at rest, (sensors, coordinates), for a unit of each coordinate."""
    size, follow = system.equations.size, _following(system, p, linear.dynamics)
    by_state = linear.observation[:, : system.structure_size]
    return by_state[:, :size] + by_state[:, 2 * size :] @ follow


def mass_and_stiffness(system: System, p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return M and K at rest, (coordinates, coordinates), with the massless ones condensed out."""
    size, dynamics = system.equations.size, structure_dynamics(system, p)
    entries = [entry for row in system.equations.mass_matrix() for entry in row]
    values = dict(zip(system.p, p.tolist(), strict=True))
    mass = np.array(substitute(entries, values)).reshape(size, size)
    q, v, z = slice(size), slice(size, 2 * size), slice(2 * size, None)
    return mass, -mass @ (dynamics[v, q] + dynamics[v, z] @ _following(system, p, dynamics))


def undamped_modes(system: System, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the undamped frequencies in rad/s, their shapes in the coordinates, and the masses."""
    mass, stiffness = mass_and_stiffness(system, p)
    unscale = np.linalg.inv(np.linalg.cholesky(mass).T)
    squares, shapes = np.linalg.eigh(unscale.T @ stiffness @ unscale)
    squares[squares < 1e-13 * squares.max(initial=0.0)] = 0.0
    return np.sqrt(squares), unscale @ shapes, np.diag(mass)
