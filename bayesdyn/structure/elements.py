"""Force laws between two nodes, written in PyTensor scalars."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

from bayesdyn.structure.quantities import Fields, Quantity, Use


def _tensor() -> Any:
    # Declaring a model should not wait for PyTensor to load; only tracing a law needs it.
    import pytensor.tensor

    return pytensor.tensor


class Element(Fields):
    """A force law between two nodes. Subclass it to add your own.

    Annotate each physical quantity as a field, and write `law`. A law with memory names its
    internal variables in `states`, and writes `rates`. Inside these methods every field and
    argument is a PyTensor scalar. Derivatives and native code are generated.

    Attributes
    ----------
    states : tuple of str
        Names of the internal variables, which are zero at rest.
    positive : tuple of str
        Fields that must be above zero.

    Examples
    --------
    >>> class Dahl(Element):
    ...     k: float | str
    ...     slip: float | str
    ...     states = ("z",)
    ...
    ...     def law(self, d, v, z):
    ...         return self.k * z
    ...
    ...     def rates(self, d, v, z):
    ...         return [v - abs(v) * z / self.slip]
    """

    states: ClassVar[tuple[str, ...]] = ()
    positive: ClassVar[tuple[str, ...]] = ()

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return the force, positive in tension, at deformation `d` and its rate `v`."""
        raise NotImplementedError

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return the time derivative of each internal variable."""
        return []

    def project(self, d: Any, v: Any, *states: Any) -> Any:
        """Return the internal variables moved back within their bounds, after each step."""
        return list(states)

    def quantities(self) -> dict[str, Quantity]:
        """Return the fields by name."""
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def uses(self, edge: str) -> list[Use]:
        """Return where this element needs a quantity."""
        owner = f"{type(self).__name__} on edge {edge}"
        return [
            Use(value, f"{name} of the {owner}", "positive" if name in self.positive else "any")
            for name, value in self.quantities().items()
        ]


@dataclass(frozen=True)
class Spring(Element):
    """A linear spring.

    Parameters
    ----------
    k : float or str
        Stiffness.
    """

    k: Quantity

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``k d``."""
        return self.k * d


@dataclass(frozen=True)
class Damper(Element):
    """A linear viscous damper.

    Parameters
    ----------
    c : float or str
        Force for a unit rate of deformation.
    """

    c: Quantity

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``c v``."""
        return self.c * v


@dataclass(frozen=True)
class PowerDamper(Element):
    """A fluid viscous damper, whose force grows as a power of the rate.

    Parameters
    ----------
    c : float or str
        Force at a unit rate of deformation.
    alpha : float or str
        The exponent, usually between 0.2 and 1.
    """

    c: Quantity
    alpha: Quantity
    positive = ("alpha",)

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``c sign(v) |v|**alpha``."""
        return self.c * _tensor().sign(v) * abs(v) ** self.alpha


@dataclass(frozen=True)
class CubicSpring(Element):
    """The cubic term of a Duffing spring.

    Parameters
    ----------
    k : float or str
        Force for a unit cubed deformation; negative softens.
    """

    k: Quantity

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``k d**3``."""
        return self.k * d**3


@dataclass(frozen=True, kw_only=True)
class Polynomial(Element):
    """Terms of the second and third order in the deformation d and its rate v.

    Parameters
    ----------
    d2, dv, v2, d2v, dv2, v3 : float or str
        The coefficient of ``d**2``, ``d v``, and so on. That of ``d**3`` is a `CubicSpring`.
    """

    d2: Quantity = 0
    dv: Quantity = 0
    v2: Quantity = 0
    d2v: Quantity = 0
    dv2: Quantity = 0
    v3: Quantity = 0

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return the sum of the terms."""
        by_d, by_v = self.d2 + self.d2v * v, self.v2 + self.dv2 * d + self.v3 * v
        return by_d * d * d + self.dv * d * v + by_v * v * v


@dataclass(frozen=True)
class BoucWen(Element):
    """Smooth hysteresis, with an internal displacement ``z``.

    Parameters
    ----------
    k : float or str
        Initial stiffness.
    beta, gamma : float or str
        Shape of the loop, in displacement to the power ``-n``. Where their sum is positive,
        ``z`` saturates at ``(beta + gamma) ** (-1 / n)``.
    n : float or str
        Sharpness of the yield.
    alpha : float or str
        Stiffness after yield, as a share of `k`.
    """

    k: Quantity
    beta: Quantity
    gamma: Quantity
    n: Quantity = 1
    alpha: Quantity = 0
    states = ("z",)
    positive = ("n",)

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``alpha k d + (1 - alpha) k z``."""
        return self.k * (self.alpha * d + (1 - self.alpha) * states[0])

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``v - beta |v| sign(z) |z|**n - gamma v |z|**n``."""
        (z,) = states
        return [v - (self.beta * abs(v) * _tensor().sign(z) + self.gamma * v) * abs(z) ** self.n]


@dataclass(frozen=True)
class Bilinear(Element):
    """Elastic, then plastic with kinematic hardening.

    Parameters
    ----------
    k : float or str
        Initial stiffness.
    yield_force : float or str
        The force at first yield.
    alpha : float or str
        Stiffness after yield, as a share of `k`.
    """

    k: Quantity
    yield_force: Quantity
    alpha: Quantity = 0
    states = ("z",)
    positive = ("k", "yield_force")

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``alpha k d + (1 - alpha) k z``, with ``z`` held within the yield limits."""
        (z,) = self.project(d, v, *states)
        return self.k * (self.alpha * d + (1 - self.alpha) * z)

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return the elastic trial rate ``v``."""
        return [v]

    def project(self, d: Any, v: Any, *states: Any) -> Any:
        """Clip ``z``: unlike a switched rate, this keeps the response continuous in `k`."""
        limit = self.yield_force / self.k
        return [_tensor().clip(states[0], -limit, limit)]


@dataclass(frozen=True)
class Friction(Element):
    """Coulomb friction, smoothed about zero velocity.

    Parameters
    ----------
    force : float or str
        The sliding force.
    velocity : float or str
        The rate at which 76 % of it is reached. A small one needs many substeps.
    """

    force: Quantity
    velocity: Quantity
    positive = ("velocity",)

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``force tanh(v / velocity)``."""
        return self.force * _tensor().tanh(v / self.velocity)


@dataclass(frozen=True)
class Gap(Element):
    """A spring that bears once a clearance has closed, in either direction.

    Parameters
    ----------
    k : float or str
        Stiffness in contact.
    gap : float or str
        The clearance on each side.
    """

    k: Quantity
    gap: Quantity
    positive = ("gap",)

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``k sign(d) max(|d| - gap, 0)``."""
        return self.k * (d - _tensor().clip(d, -self.gap, self.gap))


@dataclass(frozen=True)
class Maxwell(Element):
    """A spring and a viscous damper in series; ``z`` is the spring's stretch.

    Parameters
    ----------
    k, c : float or str
        Stiffness and damping.
    """

    k: Quantity
    c: Quantity
    states = ("z",)
    positive = ("k", "c")

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``k z``."""
        return self.k * states[0]

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``v - k z / c``."""
        return [v - self.k / self.c * states[0]]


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
