"""Bouc-Wen hysteresis that degrades and pinches."""

import math
from dataclasses import dataclass
from typing import Any

from bayesdyn.structure.elements import BoucWen
from bayesdyn.structure.quantities import Quantity


@dataclass(frozen=True)
class BaberNoori(BoucWen):
    """A Bouc-Wen law whose loops shrink, soften and pinch as it dissipates energy.

    The state ``e``, the integral of ``z v``, is the hysteretic work over ``(1 - alpha) k``.
    Pinching is a slip in series, which opens as ``z`` passes zero. With the three rates and `play`
    at 0 this is `BoucWen`.

    Parameters
    ----------
    k, beta, gamma, n, alpha : float or str
        See `BoucWen`.
    weakening, softening : float or str
        The loss of strength and of stiffness: `beta` and `gamma` grow by ``1 + weakening e``, and
        the slope is divided by ``1 + softening e``.
    slip : float or str
        The length of the slip is ``play + slip e``.
    width : float or str
        The sd, in ``z``, of the Gaussian over which the slip opens. Set it with `slip` or `play`.
    play : float or str
        The slip that is there from the start: backlash.
    """

    weakening: Quantity = 0
    softening: Quantity = 0
    slip: Quantity = 0
    width: Quantity = 1
    play: Quantity = 0
    states = ("z", "e")  # type: ignore[assignment]
    positive = ("n", "width")  # type: ignore[assignment]

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return the rates of ``z`` and ``e``."""
        import pytensor.tensor as pt

        z, energy = states
        yielding = (self.beta * pt.sign(v * z) + self.gamma) * abs(z) ** self.n
        slope = (1 - (1 + self.weakening * energy) * yielding) / (1 + self.softening * energy)
        bell = pt.exp(-0.5 * (z / self.width) ** 2) / (self.width * math.sqrt(2 * math.pi))
        return [v * slope / (1 + (self.play + self.slip * energy) * bell * slope), z * v]
