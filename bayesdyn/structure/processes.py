"""Random processes, in continuous time, that stand for loads nobody measured."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from bayesdyn.errors import ModelError
from bayesdyn.structure.priors import LogNormal
from bayesdyn.structure.quantities import Quantity, Use

WIDE = 2.5  # sigma of a default prior on an amplitude: a factor of 130 either way at 95 %


class Process(ABC):
    """A load whose highest derivative is driven by white noise.

    Its states are the load and its derivatives. In the methods, `scales` holds a number or a
    symbol for each name in `scale_names`.
    """

    scale_names: ClassVar[tuple[str, ...]] = ("intensity",)

    @property
    def size(self) -> int:
        """The number of states."""
        return 1

    def highest_rate(self, states: list[Any], scales: dict[str, Any]) -> Any:
        """Return the mean rate of the last state."""
        return 0.0

    def density(self, scales: dict[str, Any]) -> Any:
        """Return the spectral density of the driving noise."""
        return scales["intensity"]

    def stationary(self, scales: dict[str, Any]) -> dict[tuple[int, int], Any]:
        """Return the entries of the stationary covariance; none if it has no such state."""
        return {}

    @abstractmethod
    def default_priors(self, white: float, rate: float) -> dict[str, LogNormal]:
        """Return wide priors, about a load like white noise of density `white` at `rate` rad/s."""

    def quantities(self, name: str) -> dict[str, Quantity]:
        """Return each scale, or the name under which it is estimated."""
        given = {scale: getattr(self, scale) for scale in self.scale_names}
        return {s: f"{name}.{s}" if value is None else value for s, value in given.items()}

    def uses(self, name: str) -> list[Use]:
        """Return where this process needs a quantity."""
        return [
            Use(q, f"{s} of input {name!r}", "positive" if s == "length" else "non-negative", True)
            for s, q in self.quantities(name).items()
        ]


@dataclass(frozen=True)
class WhiteNoise(Process):
    """A load with no memory. Sensors see its mean over the step that follows each sample.

    Parameters
    ----------
    intensity : float or str, optional
        The spectral density: the mean over a step ``dt`` has variance ``intensity / dt``.
        Left out, it is the unknown parameter ``"<input>.intensity"``.
    """

    intensity: Quantity = None

    def default_priors(self, white: float, rate: float) -> dict[str, LogNormal]:
        """Return a wide prior for the intensity."""
        return {"intensity": LogNormal(white, 2 * WIDE)}


@dataclass(frozen=True)
class RandomWalk(Process):
    """A load that wanders.

    Parameters
    ----------
    intensity : float or str, optional
        The variance gained in a second, by the load (order 1) or by its rate (order 2).
        Left out, it is the unknown parameter ``"<input>.intensity"``.
    order : {1, 2}
        Order 2 is the integrated random walk, for smooth loads.
    """

    intensity: Quantity = None
    order: int = 1

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise ModelError(f"RandomWalk's order must be 1 or 2, not {self.order!r}.")

    @property
    def size(self) -> int:
        """The number of states."""
        return int(self.order)

    def default_priors(self, white: float, rate: float) -> dict[str, LogNormal]:
        """Return a wide prior for the intensity."""
        return {"intensity": LogNormal(white * rate ** (2 * self.order), 2 * WIDE)}


@dataclass(frozen=True)
class Matern(Process):
    """A stationary load with a Matérn covariance.

    Parameters
    ----------
    sd, length : float or str, optional
        The standard deviation, and the correlation length in seconds. Left out, they are the
        unknown parameters ``"<input>.sd"`` and ``"<input>.length"``.
    order : {0.5, 1.5, 2.5}
        The smoothness.
    """

    sd: Quantity = None
    length: Quantity = None
    order: float = 1.5
    scale_names = ("sd", "length")

    def __post_init__(self) -> None:
        if self.order not in (0.5, 1.5, 2.5):
            raise ModelError(f"Matern's order must be 0.5, 1.5 or 2.5, not {self.order!r}.")

    @property
    def size(self) -> int:
        """The number of states."""
        return int(self.order + 0.5)

    def _decay(self, scales: dict[str, Any]) -> Any:
        return math.sqrt(2 * self.order) / scales["length"]

    def highest_rate(self, states: list[Any], scales: dict[str, Any]) -> Any:
        """Expand ``(d/dt + decay) ** size`` applied to the load."""
        decay, size = self._decay(scales), self.size
        return -sum(math.comb(size, i) * decay ** (size - i) * x for i, x in enumerate(states))

    def density(self, scales: dict[str, Any]) -> Any:
        """Return the density that gives the load its `sd`."""
        factor = (2, 4, 16 / 3)[self.size - 1]
        return factor * scales["sd"] ** 2 * self._decay(scales) ** (2 * self.size - 1)

    def stationary(self, scales: dict[str, Any]) -> dict[tuple[int, int], Any]:
        """Return the covariance of the load and its derivatives."""
        shares: list[dict[tuple[int, int], float]] = [
            {(0, 0): 1},
            {(0, 0): 1, (1, 1): 1},
            {(0, 0): 1, (1, 1): 1 / 3, (2, 2): 1, (0, 2): -1 / 3, (2, 0): -1 / 3},
        ]
        variance, decay = scales["sd"] ** 2, self._decay(scales)
        return {
            (i, j): s * variance * decay ** (i + j) for (i, j), s in shares[self.size - 1].items()
        }

    def default_priors(self, white: float, rate: float) -> dict[str, LogNormal]:
        """Return wide priors for the sd and the length."""
        return {"sd": LogNormal(math.sqrt(white * rate), WIDE), "length": LogNormal(1 / rate, 1.5)}
