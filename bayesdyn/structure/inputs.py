"""What drives the structure."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

from bayesdyn.errors import ModelError, suggest
from bayesdyn.structure.frames import directed
from bayesdyn.structure.noise import Noise
from bayesdyn.structure.processes import Process
from bayesdyn.structure.quantities import Quantity, Use

HOLDS = ("cubic", "linear", "zero")


@dataclass(frozen=True)
class Input:
    """A measured or unknown excitation.

    Parameters
    ----------
    bias : float or str
        The offset of a measured input: recorded = true + bias.
    hold : {"cubic", "linear", "zero"}
        How a measured input runs between samples. With "zero", sample k holds until k + 1.
    unknown : WhiteNoise, RandomWalk or Matern, optional
        The process that stands for an input that was not measured.
    noise : float or str
        The sd of white noise in a measured input's record, which the structure never felt.
    direction : {"x", "y", "rotation"}
        In a frame, the way that it acts. The ground rotates about the origin.
    """

    _: KW_ONLY
    bias: Quantity = 0
    hold: str = "cubic"
    unknown: Process | None = None
    noise: Quantity = 0
    direction: str = "x"

    def __post_init__(self) -> None:
        directed(None, self.direction)
        if self.hold not in HOLDS:
            raise ModelError(f"There is no hold {self.hold!r}. {suggest(self.hold, HOLDS)}")
        if self.unknown is not None and not isinstance(self.unknown, Process):
            raise ModelError(
                f"unknown= takes bd.WhiteNoise(), bd.RandomWalk() or bd.Matern(), "
                f"not {self.unknown!r}."
            )
        if self.unknown is not None and self.bias != 0:
            raise ModelError("An unknown input is not recorded, so it has no bias. Drop bias=.")
        if self.unknown is not None and self.noise != 0:
            raise ModelError("An unknown input is not recorded, so it has no noise. Drop noise=.")
        if isinstance(self.noise, Noise):
            raise ModelError(f"An input's noise is white: give its sd, not {self.noise!r}.")

    def uses(self, name: str) -> list[Use]:
        """Return where this input needs a quantity."""
        if self.unknown is not None:
            return self.unknown.uses(name)
        noise = Use(self.noise, f"noise of input {name!r}", "non-negative", True)
        return [Use(self.bias, f"bias of input {name!r}"), noise]


@dataclass(frozen=True)
class Force(Input):
    """A force on a node; in the direction "rotation", an anticlockwise moment.

    Parameters
    ----------
    node : hashable
        The node.
    bias, hold, unknown, noise, direction
        See `Input`.
    """

    node: Hashable


@dataclass(frozen=True)
class GroundMotion(Input):
    """An acceleration of the ground.

    Parameters
    ----------
    bias, hold, unknown, noise, direction
        See `Input`.
    """


@dataclass(frozen=True)
class Motion(Input):
    """A prescribed displacement of a node, which then needs no mass.

    Parameters
    ----------
    node : hashable
        The node.
    bias, hold, direction
        See `Input`. The velocity is the slope of the hold.
    """

    node: Hashable

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.unknown is not None:
            raise ModelError("A Motion must be measured. Use an unknown Force or GroundMotion.")
        if self.noise != 0:
            raise ModelError(
                "Noise on a Motion would have no bounded velocity. Filter the record, or declare "
                "an unknown bd.WhiteNoise() force on the node beside it."
            )
        if self.hold == "zero":
            raise ModelError("A Motion needs a velocity. Use hold='cubic' or hold='linear'.")
