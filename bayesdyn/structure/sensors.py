"""What is measured, or is to be sensed virtually."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Protocol

from bayesdyn.errors import ModelError
from bayesdyn.structure.formulas import Formula, record_formula
from bayesdyn.structure.frames import directed
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.quantities import Fields, Frozen, Quantity, Use, is_number


class Response(Protocol):
    """The structure at one instant, as a sensor sees it."""

    def motion(self, node: Hashable, order: int, relative_to: Hashable | None) -> Any:
        """Return a displacement (order 0), a velocity (1) or an acceleration (2)."""

    def force(self, edge: str | int) -> Any:
        """Return the force in an edge, given its name or its position."""

    def beam(self, name: str, what: str, at: float) -> Any:
        """Return a beam's "moment", axial "strain", "curvature" or "hinge" rotation somewhere."""

    def deformation(self, edge: int) -> Any:
        """Return the deformation of an edge, given its position."""

    def state(self, index: int) -> Any:
        """Return one entry of the state."""

    def input(self, name: str) -> Any:
        """Return the true value of an input."""

    def value(self, quantity: Quantity) -> Any:
        """Return a number, or the parameter that it names."""


@dataclass(frozen=True)
class Sensor(Fields, ABC):
    """A channel that records ``gain * true + bias + noise``. Subclass it to add your own.

    Annotate the fields, and write ``read(self, response)``. It does arithmetic
    (``+ - * / **``) on ``response.motion(node, order, relative_to)``, whose order is 0, 1 or 2;
    ``response.force(edge_name)``; ``response.input(name)``; and ``response.value(quantity)``, for
    a number or a parameter's name. In a frame, a node may be a pair such as ``("B", "y")``.

    Parameters
    ----------
    noise : float, str, Autoregressive or StudentT, optional
        The standard deviation of white noise, or another noise model. Left out, the sd is the
        unknown parameter ``"<sensor>.noise"``, with a wide prior scaled to the data.
    bias, gain : float or str
        The offset and the scale of the channel.
    delay : float or str
        The seconds by which the channel is late; negative if it is early.
    """

    _: KW_ONLY
    noise: Quantity = None
    bias: Quantity = 0
    gain: Quantity = 1
    delay: Quantity = 0

    @abstractmethod
    def read(self, response: Response) -> Any:
        """Return the true value."""

    @cached_property
    def formula(self) -> Formula:
        """The steps that `read` takes."""
        try:
            return record_formula(self.read)
        except (TypeError, AttributeError) as error:
            raise ModelError(
                f"The read method of {type(self).__name__} could not be followed: {error}. Combine "
                "response.motion, .force, .input and .value by + - * / and ** alone."
            ) from error

    def asked(self, kind: str) -> list[Any]:
        """Return the edges (kind "force"), inputs ("input") or quantities ("value") it reads."""
        return [step[1] for step in self.formula if step[0] == kind]

    def motions(self) -> list[tuple[Hashable, int, Hashable | None]]:
        """Return the node, the order and the reference of each motion that it reads."""
        return [step[1:] for step in self.formula if step[0] == "motion"]

    def noise_quantity(self, name: str) -> Quantity:
        """Return the noise level, or the name under which it is estimated."""
        return f"{name}.noise" if self._level is None else self._level

    @property
    def _level(self) -> Quantity:
        return self.noise.level if isinstance(self.noise, Noise) else self.noise

    @property
    def channel_delay(self) -> Quantity:
        """The `delay`, unless a subclass has a field of that name for its own `read`."""
        below = type(self).__mro__[: type(self).__mro__.index(Sensor)]
        return 0 if any("delay" in inspect.get_annotations(kind) for kind in below) else self.delay

    def noise_use(self, name: str) -> Use:
        """Return where this sensor needs its noise level."""
        return Use(self.noise_quantity(name), f"noise of sensor {name!r}", "non-negative", True)

    def uses(self, name: str) -> list[Use]:
        """Return where this sensor needs a quantity."""
        named = [quantity for quantity in self.asked("value") if isinstance(quantity, str)]
        return [
            *(Use(quantity, f"quantity in sensor {name!r}") for quantity in named),
            Use(self.gain, f"gain of sensor {name!r}"),
            Use(self.bias, f"bias of sensor {name!r}"),
            Use(self.channel_delay, f"delay of sensor {name!r}"),
            self.noise_use(name),
            *(self.noise.shape_uses(name) if isinstance(self.noise, Noise) else ()),
        ]


@dataclass(frozen=True)
class _NodeSensor(Sensor):
    node: Hashable
    relative_to: Hashable | None = GROUND
    _: KW_ONLY
    direction: str = "x"

    def __post_init__(self) -> None:
        directed(self.node, self.direction)

    def _motion(self, response: Response, order: int) -> Any:
        base = self.relative_to
        base = base if base in (None, GROUND) else directed(base, self.direction)
        return response.motion(directed(self.node, self.direction), order, base)


@dataclass(frozen=True)
class Displacement(_NodeSensor):
    """The displacement of a node.

    Parameters
    ----------
    node, relative_to : hashable
        The node, and the one that it is measured from.
    direction : {"x", "y", "rotation"}
        In a frame, the way that it measures.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    def read(self, response: Response) -> Any:
        """Return the relative displacement."""
        return self._motion(response, 0)


@dataclass(frozen=True)
class Velocity(_NodeSensor):
    """The velocity of a node.

    Parameters
    ----------
    node, relative_to : hashable
        The node, and the one that it is measured from.
    direction : {"x", "y", "rotation"}
        In a frame, the way that it measures.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    def read(self, response: Response) -> Any:
        """Return the relative velocity."""
        return self._motion(response, 1)


@dataclass(frozen=True)
class Acceleration(_NodeSensor):
    """The acceleration of a node: absolute, as an accelerometer reads, unless told otherwise.

    Parameters
    ----------
    node : hashable
        The node.
    relative_to : hashable, optional
        A node, or ``"ground"``, whose acceleration is taken off.
    direction : {"x", "y", "rotation"}
        In a frame, the way that it measures.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    relative_to: Hashable | None = None

    def read(self, response: Response) -> Any:
        """Return the acceleration."""
        return self._motion(response, 2)


@dataclass(frozen=True)
class ElementForce(Sensor):
    """The force in an edge, summed over its elements and positive in tension.

    Of a beam it is the axial force. The hinge of beam ``"b"`` at node ``"A"`` is named ``"b.A"``.

    Parameters
    ----------
    name : str
        The edge's name.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    name: str

    def read(self, response: Response) -> Any:
        """Return the force."""
        return response.force(self.name)


@dataclass(frozen=True)
class Strain(Sensor):
    """A linear combination of displacements.

    Parameters
    ----------
    weights : mapping
        The weight of each node's displacement.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    weights: Mapping[Hashable, float]

    def __post_init__(self) -> None:
        weights = self.weights
        if not (isinstance(weights, Mapping) and weights and all(map(is_number, weights.values()))):
            raise ModelError(f"Strain takes {{node: weight}} with finite numbers, not {weights!r}.")
        object.__setattr__(self, "weights", Frozen(weights))

    def read(self, response: Response) -> Any:
        """Return the weighted sum."""
        return sum(float(w) * response.motion(node, 0, GROUND) for node, w in self.weights.items())


@dataclass(frozen=True)
class _BeamSensor(Sensor):
    name: str
    at: float

    def __post_init__(self) -> None:
        if not (is_number(self.at) and 0 <= self.at <= 1):
            raise ModelError(
                f"at= is a fraction of the beam's length, from 0 to 1, not {self.at!r}."
            )


@dataclass(frozen=True)
class BendingMoment(_BeamSensor):
    """The moment in a beam: positive if it sags, as seen with the tail on the left.

    Parameters
    ----------
    name : str
        The name of the beam's edge.
    at : float
        The fraction of its length from its tail.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    def read(self, response: Response) -> Any:
        """Return the moment."""
        return response.beam(self.name, "moment", self.at)


@dataclass(frozen=True)
class BeamStrain(_BeamSensor):
    """A strain gauge along a beam, positive in tension.

    Parameters
    ----------
    name, at
        See `BendingMoment`.
    offset : float or str
        The distance from the neutral axis: positive on top, as seen with the tail on the left.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    offset: Quantity

    def read(self, response: Response) -> Any:
        """Return the axial strain, less the offset times the curvature."""
        axial, curvature = (response.beam(self.name, w, self.at) for w in ("strain", "curvature"))
        return axial - response.value(self.offset) * curvature


@dataclass(frozen=True)
class HingeRotation(_BeamSensor):
    """The rotation across a beam's hinge, with the sign of the `BendingMoment` there.

    Parameters
    ----------
    name : str
        The name of the beam's edge.
    at : {0, 1}
        Its tail or its head.
    noise, bias, gain, delay : float or str, optional
        See `Sensor`.
    """

    def read(self, response: Response) -> Any:
        """Return the rotation."""
        return response.beam(self.name, "hinge", self.at)


@dataclass(frozen=True)
class StateProbe(Sensor):
    """One entry of the state, so that states get bands the way sensors do."""

    index: int

    def read(self, response: Response) -> Any:
        """Return the entry."""
        return response.state(self.index)


@dataclass(frozen=True)
class InputProbe(Sensor):
    """The true value of an input."""

    name: str

    def read(self, response: Response) -> Any:
        """Return the input."""
        return response.input(self.name)


@dataclass(frozen=True)
class EdgeProbe(Sensor):
    """The force in an edge that may have no name, by its position in the layout."""

    index: int

    def read(self, response: Response) -> Any:
        """Return the force."""
        return response.force(self.index)


@dataclass(frozen=True)
class DeformationProbe(Sensor):
    """The deformation of an edge, by its position in the layout."""

    index: int

    def read(self, response: Response) -> Any:
        """Return the deformation."""
        return response.deformation(self.index)
