"""Assemble a model's equations of motion.

The state holds the displacements, the velocities, the elements' internal variables, each unknown
load with its derivatives, and then the states of any noise that needs them.
"""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayesdyn.codegen.expressions import Expr, Scalar, apply, substitute, variables
from bayesdyn.codegen.laws import Outcome, law_of
from bayesdyn.dynamics.mechanics import Mechanics, dense, initial_stiffness, modal_damping
from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.damping import ModalDamping, Rayleigh
from bayesdyn.structure.elements import Element
from bayesdyn.structure.inputs import Force, GroundMotion, Motion
from bayesdyn.structure.layout import GROUND, Edge
from bayesdyn.structure.model import Model
from bayesdyn.structure.noise import Autoregressive, durbin_levinson
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Quantity
from bayesdyn.structure.sensors import Sensor, StateProbe

DERIVATIVES = 3  # of each measured input that the equations may read, counting its value


class NoiseStates(NamedTuple):
    """An autoregression of unit variance, newest value first, that moves on at each sample."""

    block: slice
    coefficients: list[Scalar]
    correlations: list[Scalar]
    variance: Scalar


def noise_lags(model: Model) -> dict[str, list[Quantity]]:
    """Return the partial autocorrelations of each channel whose noise has states.

    An input's white noise acts over a step, so a hold that slopes needs it at both of the ends.
    """
    lags: dict[str, list[Quantity]] = {
        name: [0.0] * (1 if load.hold == "zero" else 2)
        for name, load in model.inputs.items()
        if load.noise != 0
    }
    for name, sensor in model.sensors.items():
        if isinstance(sensor.noise, Autoregressive) and sensor.noise.order:
            lags[name] = [use.quantity for use in sensor.noise.shape_uses(name)]
    return lags


def state_names(model: Model, lags: Mapping[str, list], structure: Sequence[str]) -> list[str]:
    """Name each entry of the state, given the names of the `structure`'s."""
    names = list(structure)
    for name, load in model.inputs.items():
        if load.unknown is not None:
            names += [name, f"{name}.rate", f"{name}.curvature"][: load.unknown.size]
    names += [f"{name}.noise" for name, pacf in lags.items() for _ in pacf]
    seen: dict[str, int] = {}
    for index, name in enumerate(names):
        seen[name] = seen.get(name, 0) + 1
        names[index] = name if seen[name] == 1 else f"{name}#{seen[name]}"
    return names


class Equations:
    """The rates of a model's state, and its response, as scalar expressions.

    Attributes
    ----------
    x : list of Expr
        The state.
    now : list of Expr
        Each measured input's recorded value, rate and second derivative.
    rates, projected : list of Scalar
        The state's time derivative, and the state moved back within its bounds.
    loads : dict
        The slice of the state that each unknown input occupies.
    noises : dict
        The `NoiseStates` of each channel that has them. There are none unless `noisy`.
    structure_size : int
        The number of states before the loads' and the noises'.
    """

    def __init__(self, model: Model, values: Mapping[str, Scalar], noisy: bool = True) -> None:
        self.model, self._values = model, values
        self._rayleigh = model.damping if isinstance(model.damping, Rayleigh) else Rayleigh()
        self.measured = [name for name, load in model.inputs.items() if load.unknown is None]
        lags = noise_lags(model) if noisy else {}
        self.states = state_names(model, lags, self._name_structure())
        self.x = variables("x", len(self.states))
        self.now = variables("drive", DERIVATIVES * len(self.measured))
        self.rates: list[Scalar] = [0.0] * len(self.x)
        self.projected: list[Scalar] = list(self.x)
        self.loads: dict[str, slice] = {}
        self.noises: dict[str, NoiseStates] = {}
        self._add_random_states(lags)
        self._add_mechanics()

    def _name_structure(self) -> list[str]:
        layout = self.model.layout
        self.size = len(layout.masses)
        names = [f"{n}.{what}" for what in ("displacement", "velocity") for n in layout.masses]
        return names + [
            f"{e.label}.{s}" for e in layout.edges for x in e.elements for s in x.states
        ]

    def _add_mechanics(self) -> None:
        model = self.model
        self._mechanics = self._nominal = None
        if model.layout.basis is not None or isinstance(model.damping, ModalDamping):
            self._nominal = Mechanics(model.layout, self._median)
            self._nominal.require_no_creep()
            self._mechanics = Mechanics(model.layout, self.value)
        self._index = {node: index for index, node in enumerate(model.layout.masses)}
        self._driven = {i.node: name for name, i in model.inputs.items() if isinstance(i, Motion)}
        self._motions: dict[tuple[Hashable, int], Scalar] = {}
        self._edge_forces: dict[str | int, Scalar] = {}
        self._node_forces: dict[Hashable, Scalar] = {}
        self._ground = sum(
            (self.input(n) for n, load in model.inputs.items() if isinstance(load, GroundMotion)),
            0.0,
        )
        self._add_edges()
        self._add_accelerations()

    def value(self, quantity: Quantity) -> Scalar:
        """Return a quantity's number or variable."""
        if not isinstance(quantity, str):
            return float(quantity)
        if quantity not in self._values:
            raise ModelError(
                f"There is no parameter {quantity!r}. {suggest(quantity, self._values)}"
            )
        return self._values[quantity]

    def _median(self, quantity: Quantity) -> Scalar:
        given = self.model.parameters.get(quantity)
        if isinstance(given, Prior):
            return float(given.value(0.0))
        value = self.value(quantity)
        return float(given) if given is not None and isinstance(value, Expr) else value

    def scales(self, name: str) -> dict[str, Scalar]:
        """Return the scales of an unknown input."""
        process = self.model.inputs[name].unknown
        assert process is not None
        return {scale: self.value(q) for scale, q in process.quantities(name).items()}

    def reading(self, sensor: Sensor) -> Scalar:
        """Return what a sensor records, less its noise."""
        reading = self.value(sensor.gain) * sensor.read(self) + self.value(sensor.bias)
        # A sample sees an input's noise at that instant, and not its mean over the coming step.
        ends = [self.x[self.noises[name].block] for name in self.measured if name in self.noises]
        coming = {noise[0]: noise[1] for noise in ends if len(noise) == 2}
        return (
            substitute([reading], coming)[0]
            if coming and not isinstance(sensor, StateProbe)
            else reading
        )

    def state(self, index: int) -> Scalar:
        """Return one entry of the state."""
        return self.x[index]

    def force(self, edge: str | int) -> Scalar:
        """Return the force in an edge, given its name or its position."""
        if edge not in self._edge_forces:  # it acts through the matrices, and has no states
            edges = self.model.layout.edges
            found = (
                edges[edge] if isinstance(edge, int) else next(e for e in edges if e.name == edge)
            )
            d, v = self._deformation(found)
            return sum((self.outcome(e, d, v, []).force for e in found.elements), 0.0)
        return self._edge_forces[edge]

    def deformation(self, edge: int) -> Scalar:
        """Return the deformation of an edge, given its position."""
        return self._deformation(self.model.layout.edges[edge])[0]

    def beam(self, name: str, what: str, at: float) -> Scalar:
        """Return something of a beam, which only a frame has."""
        raise ModelError(f"There is no beam {name!r}.")

    def mass_matrix(self) -> Sequence[Sequence[Scalar]]:
        """Return the mass matrix of the state's coordinates."""
        basis, masses = self.model.layout.basis, self.model.layout.masses.values()
        if basis is not None and basis.mass is not None:
            return dense(basis.mass).tolist()
        return np.diag(np.array([self.value(mass) for mass in masses])).tolist()

    def input(self, name: str, order: int = 0) -> Scalar:
        """Return the true value of an input, or a derivative of a measured one."""
        if name in self.loads:
            return self.x[self.loads[name].start]
        recorded = self.now[DERIVATIVES * self.measured.index(name) + order]
        if order:
            return recorded
        load, true = self.model.inputs[name], recorded - self.value(self.model.inputs[name].bias)
        if name in self.noises:
            ends = self.x[self.noises[name].block]
            true = true - self.value(load.noise) * (0.5 * (ends[0] + ends[-1]))
        return true

    def motion(self, node: Hashable, order: int, relative_to: Hashable | None) -> Scalar:
        """Return a displacement (order 0), a velocity (1) or an acceleration (2)."""
        other = 0.0 if relative_to is None else self._motion(relative_to, order)
        moved = self._motion(node, order) - other
        if order == 2 and relative_to is None:
            return moved + self.model.layout.influence(node, "x") * self._ground
        return moved

    def _motion(self, node: Hashable, order: int) -> Scalar:
        if node == GROUND:
            return 0.0
        if node in self._driven:
            return self.input(self._driven[node], order)
        if (node, order) not in self._motions:
            source = self.rates if order == 2 else self.x
            start = self.size if order else 0
            terms = (weight * source[start + i] for i, weight in self._shape(node).items())
            self._motions[node, order] = sum(terms, self._deflection(node, order))
        return self._motions[node, order]

    def _deflection(self, node: Hashable, order: int) -> Scalar:
        """Return the part of a massless node's motion that follows the forces on such nodes."""
        basis, total = self.model.layout.basis, 0.0
        if self._mechanics is None or basis is None or basis.mass is None:
            return total
        for name, load in self.model.inputs.items():
            give = self._mechanics.flexibility(node, load.node) if isinstance(load, Force) else 0.0
            if give != 0.0 and order and name in self.loads:
                raise ModelError(
                    f"Node {node!r} has no mass and follows the unknown force {name!r} at once, so "
                    "only its displacement can be sensed. Give it a mass, or use bd.reduce."
                )
            total += give * self.input(name, order)  # type: ignore[assignment]
        return total

    def _shape(self, node: Hashable) -> dict[int, Scalar]:
        if node not in self.model.layout.free_nodes:
            return {}
        if self._mechanics is None:
            return {self._index[node]: 1.0}
        return {i: w for i, w in enumerate(self._mechanics.shape(node).tolist()) if w != 0.0}

    def _deformation(self, edge: Edge) -> tuple[Scalar, Scalar]:
        return self.motion(edge.head, 0, edge.tail), self.motion(edge.head, 1, edge.tail)

    def _push(self, node: Hashable, force: Scalar) -> None:
        self._node_forces[node] = self._node_forces.get(node, 0.0) + force

    def _add_random_states(self, lags: Mapping[str, list[Quantity]]) -> None:
        unknown = {n: i.unknown for n, i in self.model.inputs.items() if i.unknown is not None}
        random = sum(process.size for process in unknown.values()) + sum(map(len, lags.values()))
        self.structure_size = start = len(self.x) - random
        for name, process in unknown.items():
            self.loads[name] = block = slice(start, start + process.size)
            states = self.x[block]
            self.rates[block] = [*states[1:], process.highest_rate(states, self.scales(name))]
            start = block.stop
        for name, pacf in lags.items():
            block, start = slice(start, start + len(pacf)), start + len(pacf)
            self.noises[name] = NoiseStates(block, *durbin_levinson([*map(self.value, pacf)]))

    def shifted(self, x: Sequence[Scalar]) -> list[Scalar]:
        """Return a state with its noises moved on by one sample, before their driving noise."""
        moved = list(x)
        for block, coefficients, *_ in self.noises.values():
            newest = sum((c * lag for c, lag in zip(coefficients, x[block], strict=True)), 0.0)
            moved[block] = [newest, *x[block][:-1]]
        return moved

    def _add_edges(self) -> None:
        start = 2 * self.size
        for position, edge in enumerate(self.model.layout.edges):
            if self.model.layout.is_assembled(edge):
                continue
            d, v = self._deformation(edge)
            force: Scalar = 0.0
            for element in edge.elements:
                block = slice(start, start + len(element.states))
                outcome = self.outcome(element, d, v, self.x[block])
                self.rates[block], self.projected[block] = outcome.rates, outcome.projected
                force += outcome.force
                start = block.stop
            self._edge_forces[position] = self._edge_forces[edge.name or position] = force
            if self._rayleigh.stiffness != 0:
                force += (
                    self.value(self._rayleigh.stiffness) * initial_stiffness(edge, self.value) * v
                )
            self._push(edge.head, -force)
            self._push(edge.tail, force)

    def outcome(self, element: Element, d: Scalar, v: Scalar, states: Sequence[Any]) -> Outcome:
        """Evaluate an element's law."""
        quantities = [self.value(quantity) for quantity in element.quantities().values()]
        return law_of(element)(quantities, d, v, states)

    def _add_accelerations(self) -> None:
        layout, size = self.model.layout, self.size
        for name, load in self.model.inputs.items():
            if isinstance(load, Force):
                self._push(load.node, self.input(name))
        forces: list[Scalar] = [0.0] * size
        for node, force in self._node_forces.items():
            for index, weight in self._shape(node).items():
                forces[index] += weight * force
        q, v = self.x[:size], self.x[size : 2 * size]
        if self._mechanics is None:
            masses = map(self.value, layout.masses.values())
            pushed = [f * apply("div", 1.0, m) for f, m in zip(forces, masses, strict=True)]
        else:
            pushed = self._through_matrices(forces, q, v)
        by_mass = self.value(self._rayleigh.mass)
        shares = layout.basis.participation.tolist() if layout.basis else [1.0] * size
        self.rates[:size] = v
        for i in range(size):
            self.rates[size + i] = pushed[i] - by_mass * v[i] - shares[i] * self._ground

    def _through_matrices(self, forces: list[Scalar], q: list[Expr], v: list[Expr]) -> list[Scalar]:
        """Return the accelerations under some forces and those of the matrices."""
        mechanics, damping = self._mechanics, self.model.damping
        assert mechanics is not None and self._nominal is not None
        viscous, lag = mechanics.damping, self.value(self._rayleigh.stiffness)
        if isinstance(damping, ModalDamping):
            ratios = [self.value(ratio) for ratio in damping.ratios]
            viscous = viscous + modal_damping(mechanics, self._nominal, ratios)
        stretch = [qi + lag * vi for qi, vi in zip(q, v, strict=True)]
        resisted = mechanics.stiffness @ np.array(stretch) + viscous @ np.array(v)
        return (mechanics.inverse_mass @ np.array(forces) - resisted).tolist()
