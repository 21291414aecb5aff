"""Natural frequencies, damping ratios and mode shapes about rest."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np

from bayesdyn.codegen.expressions import substitute
from bayesdyn.dynamics.mechanics import Mechanics, dense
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
        The node of each row of `shape`.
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
    if layout.basis is not None:
        values = dict(zip(system.p, p.tolist(), strict=True))
        mechanics = Mechanics(layout, lambda q: substitute([system.equations.value(q)], values)[0])
        shapes = mechanics.shapes() @ shapes
    if size:
        shapes = shapes * np.sign(shapes[np.abs(shapes).argmax(0), np.arange(size)])
    order = np.argsort(omegas)
    return Modes(
        omegas[order] / (2 * np.pi), damping[order], shapes[:, order], tuple(layout.free_nodes)
    )


def structure_dynamics(system: System, p: np.ndarray) -> np.ndarray:
    """Return the state matrix at rest, without the unknown loads' states."""
    size = system.structure_size
    return system.at_rest(p).dynamics[:size, :size]


def undamped_modes(system: System, p: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the undamped frequencies in rad/s, their shapes in the coordinates, and the masses."""
    equations, size = system.equations, system.equations.size
    symbols = [equations.value(mass) for mass in system.model.layout.masses.values()]
    masses = np.array(substitute(symbols, dict(zip(system.p, p.tolist(), strict=True))))
    dynamics = structure_dynamics(system, p)
    q, v, z = slice(size), slice(size, 2 * size), slice(2 * size, None)
    # An internal variable follows the deformation at first, and so adds stiffness.
    stiffness = -(dynamics[v, q] + dynamics[v, z] @ dynamics[z, v])
    basis = system.model.layout.basis
    mass = np.diag(masses) if basis is None or basis.mass is None else dense(basis.mass)
    root = np.linalg.cholesky(mass).T
    unscale = np.linalg.inv(root)
    squares, shapes = np.linalg.eigh(root @ stiffness @ unscale)
    squares[squares < 1e-13 * squares.max(initial=0.0)] = 0.0
    return np.sqrt(squares), unscale @ shapes, masses
