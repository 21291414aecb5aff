"""The unknown parameters, and their transform from the standard normal space."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bayesdyn.structure.model import Model
from bayesdyn.structure.priors import Prior
from bayesdyn.structure.quantities import Frozen


@dataclass(frozen=True)
class Unknowns:
    """The `priors` of the structure's parameters, and then of the `scales` of noise and loads.

    Every method works on a vector `standard`, in which each of these priors is a standard normal.
    """

    priors: Mapping[str, Prior]
    scales: tuple[str, ...]

    def __len__(self) -> int:
        return len(self.priors)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names."""
        return tuple(self.priors)

    @property
    def structural(self) -> int:
        """The number of parameters that are not scales."""
        return len(self.priors) - len(self.scales)

    @property
    def medians(self) -> np.ndarray:
        """The priors' medians."""
        return self.values(np.zeros(len(self)))

    def values(self, standard: np.ndarray) -> np.ndarray:
        """Map the first axis of standard variables to the parameters in the user's units."""
        rows = [prior.value(z) for prior, z in zip(self.priors.values(), standard, strict=False)]
        return np.array(rows, dtype=float).reshape(len(rows), *standard.shape[1:])

    def standard(self, p: np.ndarray) -> np.ndarray:
        """Invert `values`, for one vector."""
        return np.array(
            [v.standard(value) for v, value in zip(self.priors.values(), p, strict=True)]
        )

    def slopes(self, standard: np.ndarray) -> np.ndarray:
        """Return the derivative of each of `values`."""
        return np.array([v.slope(z) for v, z in zip(self.priors.values(), standard, strict=False)])

    def without(self, names: Collection[str]) -> "Unknowns":
        """Leave some parameters out."""
        priors = Frozen({name: prior for name, prior in self.priors.items() if name not in names})
        return Unknowns(priors, tuple(name for name in self.scales if name in priors))


def order_unknowns(model: Model, free: Collection[str]) -> tuple[Sequence[str], tuple[str, ...]]:
    """Split parameters into those of the structure and the scales, each in declared order."""
    structural = {use.quantity for use in model.uses() if not use.is_scale}
    names = [n for n in dict.fromkeys([*model.parameters, *model.implicit_names()]) if n in free]
    return [n for n in names if n in structural], tuple(n for n in names if n not in structural)
