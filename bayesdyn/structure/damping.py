"""Damping of the structure as a whole."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from bayesdyn.errors import ModelError
from bayesdyn.structure.quantities import Quantity, Use


@dataclass(frozen=True)
class Rayleigh:
    """Viscous damping ``mass * M + stiffness * K``, where K is the stiffness at rest.

    Parameters
    ----------
    mass, stiffness : float or str
        The two factors, in 1/s and in s.
    hinges : bool
        Whether K includes a frame's hinges. A stiff hinge that has yielded would otherwise keep a
        large viscous moment, so False suits frames that yield.
    """

    mass: Quantity = 0
    stiffness: Quantity = 0
    _: KW_ONLY
    hinges: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.hinges, bool):
            raise ModelError(f"Rayleigh's hinges= is True or False, not {self.hinges!r}.")

    def uses(self) -> list[Use]:
        """Return where the damping needs a quantity."""
        return [
            Use(self.mass, "Rayleigh mass factor", "non-negative"),
            Use(self.stiffness, "Rayleigh stiffness factor", "non-negative"),
        ]


@dataclass(frozen=True)
class ModalDamping:
    """Viscous damping that gives each undamped mode a ratio to critical damping.

    Parameters
    ----------
    ratio : float, str or a sequence of them
        One for all modes, or one for each from the lowest up; the last serves all higher modes.
        0.02 is 2 %.
    """

    ratio: Quantity | Sequence[Quantity]

    def __post_init__(self) -> None:
        if isinstance(self.ratio, list | tuple) or np.ndim(self.ratio):
            object.__setattr__(self, "ratio", tuple(self.ratio))
            if not self.ratio:
                raise ModelError("ModalDamping needs at least one ratio, such as 0.02.")

    @property
    def ratios(self) -> tuple[Quantity, ...]:
        """The ratios that were given."""
        return self.ratio if isinstance(self.ratio, tuple) else (self.ratio,)

    def uses(self) -> list[Use]:
        """Return where the damping needs a quantity."""
        return [Use(ratio, "modal damping ratio", "non-negative") for ratio in self.ratios]
