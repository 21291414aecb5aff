"""The declaration that every method runs on."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np
from scipy import special

from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.damping import ModalDamping, Rayleigh
from bayesdyn.structure.frame_graphs import read_structure
from bayesdyn.structure.frames import Dof, Member, directed
from bayesdyn.structure.inputs import Force, GroundMotion, Input, Motion
from bayesdyn.structure.layout import GROUND, Layout
from bayesdyn.structure.matrices import read_matrices, with_edges
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen, Use, is_number
from bayesdyn.structure.sensors import EdgeProbe, Sensor

NEGLIGIBLE_WEIGHT = 1e-3  # of a prior on impossible values: admits a normal 3.1 sd from zero


@dataclass(frozen=True, init=False, repr=False)
class Model:
    """A structure, with what drives it, what measures it and what is known of it.

    Parameters
    ----------
    graph : networkx.Graph
        Nodes have a ``mass``, and the node ``"ground"`` is fixed. Edges have an ``element``
        or a list of them, and may have a ``name``. In a frame, nodes have a ``position`` and may
        have a ``support`` and an ``inertia``, and an edge may hold a `Beam`. The graph is copied.
    inputs, sensors : mapping, optional
        Inputs and sensors, under the names of their channels in a record.
    parameters : mapping, optional
        A number or a prior for each name that the declaration uses.
    damping : Rayleigh or ModalDamping, optional
        Damping of the whole structure, beside that of its elements.
    """

    layout: Layout
    inputs: Mapping[str, Input]
    sensors: Mapping[str, Sensor]
    parameters: Mapping[str, float | Prior]
    damping: Rayleigh | ModalDamping | None

    def __init__(
        self,
        graph: nx.Graph | Layout,
        inputs: Mapping[str, Input] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        parameters: Mapping[str, float | Prior] | None = None,
        damping: Rayleigh | ModalDamping | None = None,
    ) -> None:
        inputs = _named("inputs", inputs, Input, "bd.Force('f1')")
        if damping is not None and not isinstance(damping, Rayleigh | ModalDamping):
            raise ModelError(
                "damping= takes bd.Rayleigh(mass, stiffness) or bd.ModalDamping(ratio), "
                f"not {damping!r}."
            )
        vars(self).update(
            layout=graph if isinstance(graph, Layout) else read_structure(graph, inputs),
            inputs=inputs,
            sensors=_named("sensors", sensors, Sensor, "bd.Acceleration('f1')"),
            parameters=checked_parameters(parameters),
            damping=damping,
        )
        self._check_inputs()
        self.check_sensors(self.sensors)
        self._check_parameters()
        if isinstance(damping, ModalDamping) and len(damping.ratios) > len(self.layout.masses):
            raise ModelError(
                f"ModalDamping has {len(damping.ratios)} ratios, but the structure has only "
                f"{len(self.layout.masses)} modes. Drop the last ones."
            )

    @classmethod
    def from_matrices(
        cls,
        M: Any,
        C: Any,
        K: Any,
        inputs: Mapping[str, Input] | None = None,
        sensors: Mapping[str, Sensor] | None = None,
        parameters: Mapping[str, float | Prior] | None = None,
        damping: Rayleigh | ModalDamping | None = None,
        *,
        influence: Any = None,
        edges: Any = None,
    ) -> "Model":
        """Declare a structure by its matrices. Its nodes are their rows: 0, 1, ...

        Parameters
        ----------
        M : array or sparse matrix
            The mass, lumped or consistent. It may be singular.
        C, K : array, sparse matrix, {factor: matrix} or [(factor, matrix), ...]
            The damping and the stiffness. A factor is a number or a parameter's name, and the
            products are summed. `C` may be None.
        inputs, sensors, parameters, damping
            As in `Model`. `damping` adds to `C`.
        influence : array, optional
            How far each node moves when the ground moves by one; by default, one. Give it for a
            `GroundMotion` if some rows are rotations or point in another direction.
        edges : list or networkx.Graph, optional
            Elements to add between two rows, or a row and ``"ground"``. Each item is
            ``(a, b, element)``, or ``(a, b, {"element": ..., "name": ...})``.

        Returns
        -------
        Model
            The matrices are copied and kept sparse. Pass a large model to `reduce`.
        """
        if isinstance(C, Rayleigh | ModalDamping) and damping is None:
            C, damping = None, C
        layout = with_edges(read_matrices(M, C, K, influence), edges)
        return cls(layout, inputs, sensors, parameters, damping)

    @property
    def graph(self) -> nx.MultiDiGraph:
        """A fresh copy of the structure's graph."""
        return self.layout.to_graph()

    def replace(self, **changes: Any) -> "Model":
        """Return a model with other `inputs`, `sensors`, `parameters` or `damping`."""
        kept = {key: value for key, value in vars(self).items() if key != "layout"}
        return Model(**{"graph": self.layout, **kept, **changes})

    def uses(self) -> list[Use]:
        """Return every place where the declaration needs a quantity."""
        uses = self.layout.uses() + (self.damping.uses() if self.damping else [])
        for name, load in self.inputs.items():
            uses += load.uses(name)
        for name, sensor in self.sensors.items():
            uses += sensor.uses(name)
        return uses

    def implicit_names(self) -> list[str]:
        """Return the names of the quantities of noise and loads that were left out."""
        names = []
        for name, sensor in self.sensors.items():
            names += [f"{name}.noise"] if sensor._level is None else []
            names += sensor.noise.default_priors(name) if isinstance(sensor.noise, Noise) else []
        for name, load in self.inputs.items():
            if load.unknown is not None:
                scales = load.unknown.scale_names
                names += [f"{name}.{s}" for s in scales if getattr(load.unknown, s) is None]
        return names

    def check_sensors(self, sensors: Mapping[str, Sensor]) -> None:
        """Refuse sensors that refer to something this structure lacks."""
        members = self.layout.frame.members if self.layout.frame else ()
        edges = [edge.name for edge in (*members, *self.layout.edges) if edge.name]  # type: ignore[attr-defined]
        shaken = any(isinstance(load, GroundMotion) for load in self.inputs.values())
        for name, sensor in _named("sensors", sensors, Sensor, "bd.Velocity('f1')").items():
            for node, order, relative_to in sensor.motions():
                self._require_moving(node, f"Sensor {name!r}")
                if relative_to is not None:
                    self.layout.require_node(relative_to, f"Sensor {name!r}")
                elif order < 2 and shaken:
                    raise ModelError(
                        f"Sensor {name!r} is absolute, but only the ground's acceleration is "
                        "known. Use relative_to='ground', or move a base node with bd.Motion."
                    )
            for edge in sensor.asked("force"):
                if edge not in edges and not isinstance(sensor, EdgeProbe):
                    raise ModelError(
                        f"Sensor {name!r} needs an edge with name={edge!r}, and no edge has "
                        f"that name. {suggest(edge, edges)}"
                    )
            for step in (step for step in sensor.formula if step[0] == "beam"):
                _check_beam_reading(members, name, *step[1:])
            for load in sensor.asked("input"):
                if load not in self.inputs:
                    raise ModelError(
                        f"Sensor {name!r} reads the input {load!r}, which is not in inputs=. "
                        f"{suggest(load, self.inputs)}"
                    )

    def _require_moving(self, node: Hashable, user: str) -> None:
        self.layout.require_node(node, user)
        frame, dof = self.layout.frame, self.layout.locate(node)
        if frame and isinstance(dof, Dof) and frame.is_held(dof):
            raise ModelError(
                f"{user} is on node {dof.node!r} in the direction {dof.direction!r}, which its "
                f"{frame.supports[dof.node]} support holds fixed. Choose another node or "
                "direction, or free the support."
            )

    def point_of(self, load: Force | Motion) -> Hashable:
        """Return the node, or a frame's degree of freedom, on which an input acts."""
        return self.layout.locate(directed(load.node, load.direction))

    def _check_inputs(self) -> None:
        layout = self.layout
        moved = [self.point_of(load) for load in self.inputs.values() if isinstance(load, Motion)]
        for name, load in self.inputs.items():
            if name in self.sensors:
                raise ModelError(f"{name!r} names both an input and a sensor. Rename one.")
            if not isinstance(load, Force | Motion):
                layout.require_node(directed(GROUND, load.direction), f"Input {name!r}")
                continue
            point = self.point_of(load)
            self._require_moving(point, f"Input {name!r}")
            if isinstance(load, Force) and point not in layout.free_nodes:
                raise ModelError(
                    f"Input {name!r} pushes on {load.node!r}, which forces do not move. "
                    "Put it on a mass, or use bd.GroundMotion()."
                )
            if isinstance(load, Motion) and (point not in layout.driven or moved.count(point) > 1):
                raise ModelError(
                    f"Input {name!r} cannot move {load.node!r}. Each Motion needs a graph node "
                    "of its own, other than 'ground'."
                )
        for node in set(layout.driven) - set(moved):
            raise ModelError(f"Node {node!r} has no mass and no Motion. Give it one of them.")

    def _check_parameters(self) -> None:
        uses = [use for use in self.uses() if isinstance(use.quantity, str)]
        used, implicit = {use.quantity for use in uses}, self.implicit_names()
        unused = [name for name in self.parameters if name not in used]
        for use in uses:
            if use.quantity in self.parameters:
                _check_sign(use, self.parameters[use.quantity])
            elif use.quantity not in implicit:
                hint = suggest(use.quantity, unused or self.parameters) if self.parameters else ""
                raise ModelError(
                    f"The {use.place} is {use.quantity!r}, which is not in parameters=. "
                    f"Give it a number or a prior there. {hint}".strip()
                )
        if unused:
            raise ModelError(
                f"Parameter {unused[0]!r} is unused: nothing in the model refers to it. "
                f"Remove it, or use its name. {suggest(unused[0], sorted(used)) if used else ''}"
            )

    def _repr_html_(self) -> str:
        from bayesdyn.structure.display import model_html

        return model_html(self)

    def __repr__(self) -> str:
        unknown = [name for name, value in self.parameters.items() if isinstance(value, Prior)]
        return (
            f"<Model: {len(self.layout.masses)} degrees of freedom, inputs {list(self.inputs)}, "
            f"sensors {list(self.sensors)}, priors on {unknown}>"
        )


def _check_beam_reading(
    members: Sequence[Member], sensor: str, name: str, what: str, at: float
) -> None:
    named = {member.name: member for member in members if member.name}
    if name not in named:
        raise ModelError(
            f"Sensor {sensor!r} needs a Beam on an edge with name={name!r}, and there is none. "
            f"{suggest(name, named)}"
        )
    member = named[name]
    if what == "hinge" and not (
        at in (0, 1) and member.beam.hinge((member.tail, member.head)[int(at)])
    ):
        raise ModelError(
            f"Sensor {sensor!r} reads a hinge of {name!r} at {at:g}, where it has none. Its tail "
            f"{member.tail!r} is at 0, and its head {member.head!r} at 1."
        )


def checked_parameters(given: Any) -> Frozen:
    """Return a number or a prior for each name."""
    parameters = _named("parameters", given, object, "bd.LogNormal(9, 0.3)")
    for name, value in parameters.items():
        if not is_number(value) and not isinstance(value, Prior):
            raise ModelError(
                f"Parameter {name!r} must be a finite number or a prior such as "
                f"bd.LogNormal(median, sigma), not {value!r}."
            )
    return parameters


def check_name(name: Any, argument: str) -> None:
    """Refuse what cannot name a channel or a parameter."""
    if not isinstance(name, str) or name in ("", "time"):
        raise ModelError(f"{name!r} cannot be a name in {argument}=. Use text other than 'time'.")


def _named(argument: str, items: Any, kind: type, example: str) -> Frozen:
    if items is not None and not isinstance(items, Mapping):
        raise ModelError(f"{argument}= takes a dict by name, such as {{'name': {example}}}.")
    for name, item in (items or {}).items():
        check_name(name, argument)
        if not isinstance(item, kind):
            raise ModelError(f"{name!r} in {argument}= is {item!r}. Give something like {example}.")
    return Frozen(items)


def _check_sign(use: Use, value: float | Prior) -> None:
    if not isinstance(value, Prior):
        use.check(value)
    elif use.sign == "between -1 and 1":
        if (
            np.abs(value.value(special.ndtri([NEGLIGIBLE_WEIGHT, 1 - NEGLIGIBLE_WEIGHT]))).max()
            >= 1
        ):
            raise ModelError(f"The prior of {use.quantity!r} must lie {use.sign}. Use bd.Uniform.")
    elif use.sign != "any" and value.weight_below_zero() > NEGLIGIBLE_WEIGHT:
        raise ModelError(
            f"The prior of {use.quantity!r} puts {value.weight_below_zero():.1%} of its weight on "
            f"a negative {use.place}. Use bd.LogNormal, or bd.Uniform with positive bounds."
        )
