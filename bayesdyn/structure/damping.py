"""Damping of the structure as a whole."""

from dataclasses import dataclass

from bayesdyn.structure.quantities import Quantity, Use


@dataclass(frozen=True)
class Rayleigh:
    """Viscous damping ``mass * M + stiffness * K``, where K is the stiffness at rest.

    Parameters
    ----------
    mass, stiffness : float or str
        The two factors, in 1/s and in s.
    """

    mass: Quantity = 0
    stiffness: Quantity = 0

    def uses(self) -> list[Use]:
        """Return where the damping needs a quantity."""
        return [
            Use(self.mass, "Rayleigh mass factor", "non-negative"),
            Use(self.stiffness, "Rayleigh stiffness factor", "non-negative"),
        ]
