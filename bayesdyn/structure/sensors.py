"""What is measured, or is to be sensed virtually."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, Protocol

from bayesdyn.errors import ModelError
from bayesdyn.structure.formulas import Formula, record_formula
from bayesdyn.structure.layout import GROUND
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.quantities import Fields, Frozen, Quantity, Use, is_number


class Response(Protocol):
    """The structure at one instant, as a sensor sees it."""

    def motion(self, node: Hashable, order: int, relative_to: Hashable | None) -> Any:
        """Return a displacement (order 0), a velocity (1) or an acceleration (2)."""

    def force(self, edge: str | int) -> Any:
        """Return the force in an edge, given its name or its position."""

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
    a number or a parameter's name.

    Parameters
    ----------
    noise : float, str, Autoregressive or StudentT, optional
        The standard deviation of white noise, or another noise model. Left out, the sd is the
        unknown parameter ``"<sensor>.noise"``, with a wide prior scaled to the data.
    bias, gain : float or str
        The offset and the scale of the channel.
    """

    _: KW_ONLY
    noise: Quantity = None
    bias: Quantity = 0
    gain: Quantity = 1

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
            self.noise_use(name),
            *(self.noise.shape_uses(name) if isinstance(self.noise, Noise) else ()),
        ]


@dataclass(frozen=True)
class _NodeSensor(Sensor):
    node: Hashable
    relative_to: Hashable | None = GROUND


@dataclass(frozen=True)
class Displacement(_NodeSensor):
    """The displacement of a node.

    Parameters
    ----------
    node, relative_to : hashable
        The node, and the one that it is measured from.
    noise, bias, gain : float or str, optional
        See `Sensor`.
    """

    def read(self, response: Response) -> Any:
        """Return the relative displacement."""
        return response.motion(self.node, 0, self.relative_to)


@dataclass(frozen=True)
class Velocity(_NodeSensor):
    """The velocity of a node.

    Parameters
    ----------
    node, relative_to : hashable
        The node, and the one that it is measured from.
    noise, bias, gain : float or str, optional
        See `Sensor`.
    """

    def read(self, response: Response) -> Any:
        """Return the relative velocity."""
        return response.motion(self.node, 1, self.relative_to)


@dataclass(frozen=True)
class Acceleration(_NodeSensor):
    """The acceleration of a node: absolute, as an accelerometer reads, unless told otherwise.

    Parameters
    ----------
    node : hashable
        The node.
    relative_to : hashable, optional
        A node, or ``"ground"``, whose acceleration is taken off.
    noise, bias, gain : float or str, optional
        See `Sensor`.
    """

    relative_to: Hashable | None = None

    def read(self, response: Response) -> Any:
        """Return the acceleration."""
        return response.motion(self.node, 2, self.relative_to)


@dataclass(frozen=True)
class ElementForce(Sensor):
    """The force in an edge, summed over its elements and positive in tension.

    Parameters
    ----------
    name : str
        The edge's name.
    noise, bias, gain : float or str, optional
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
    noise, bias, gain : float or str, optional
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
