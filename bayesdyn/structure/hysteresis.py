"""Laws that remember their loading history, and are exact over a step in which it does not turn.

Each has a state that grows with the deformation, and a `project` that brings the rest up to date.
So none of them is stiff, however sharp its yield.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

from bayesdyn.structure.elements import Bilinear, Element
from bayesdyn.structure.quantities import Quantity

STICKING = 4.0  # the stiffness of a `Pinching` law's friction before it slips, in units of k
SATURATED = 1 - 1e-12  # keeps a branch's inverse finite on its asymptote


@dataclass(frozen=True)
class MenegottoPinto(Element):
    """Steel: a curve from each reversal to the other yield line, rounder after a long excursion.

    Parameters
    ----------
    k, yield_force, alpha : float or str
        The two asymptotes, which are those of `Bilinear`.
    R0, cR1, cR2 : float or str
        The curve's sharpness is ``R0 (1 - cR1 ξ / (cR2 + ξ))`` after a plastic excursion of ξ
        yield deformations. `cR1` must be below 1.
    memory : float or str
        The travel, in yield deformations, over which a reversal takes effect. It keeps the response
        continuous in the parameters. As it vanishes, the law becomes OpenSees' Steel02.
    """

    k: Quantity
    yield_force: Quantity
    alpha: Quantity = 0
    R0: Quantity = 20
    cR1: Quantity = 0.925
    cR2: Quantity = 0.15
    _: KW_ONLY
    memory: Quantity = 0.1
    # `risen` and `fallen` are the changes in z since the last reversals, upwards and downwards.
    states = ("step", "z", "risen", "fallen", "xi_up", "xi_down", "most", "least")
    positive = ("k", "yield_force", "R0", "cR2", "memory")

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``alpha k d + (1 - alpha) k z``."""
        return self.k * (self.alpha * d + (1 - self.alpha) * self.project(d, v, *states)[1])

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``v`` for the deformation since the last step, and nothing else."""
        return [v, *[0.0] * 7]

    def project(self, d: Any, v: Any, *states: Any) -> Any:
        """Move along ``s = e / (1 + e**R) ** (1 / R)``, in units of the present branch."""
        import pytensor.tensor as pt

        step, z, risen, fallen, xi_up, xi_down, most, least = states
        limit, up = self.yield_force / self.k, step >= 0
        sign = pt.switch(up, 1.0, -1.0)
        # What is forgotten decays, and must stop short of numbers whose reciprocal overflows.
        risen, fallen = (pt.maximum(change, 1e-30 * limit) for change in (risen, fallen))
        travel, done = sign * step, pt.switch(up, risen, fallen)
        xi = abs(pt.switch(up, xi_up, xi_down))
        sharpness = self.R0 * (1 - self.cR1 * xi / (self.cR2 + xi))
        left = limit - sign * z
        span = done + pt.maximum(left, (1 - SATURATED) * limit)
        before = done / span
        strain = before / (1 - before**sharpness) ** (1 / sharpness) + travel / span
        # Written about the lesser of e and 1 / e, so that no power can overflow.
        lesser = pt.switch(strain > 1, 1 / pt.maximum(strain, 1.0), strain)
        after = pt.minimum(strain, 1.0) / (1 + lesser**sharpness) ** (1 / sharpness)
        gain = pt.minimum(left, 0.0) + span * (after - before)
        # The other branch starts afresh from here, but a slight reversal leaves it as it was.
        kept = pt.exp(-travel / (self.memory * limit))
        moved, farthest = z + sign * gain, pt.maximum(pt.switch(up, -least, most), limit)
        old, new = (
            (farthest + sign * plastic) / limit - 1 for plastic in (d - step - z, d - moved)
        )
        other = new + (pt.switch(up, xi_down, xi_up) - old) * kept
        return [
            0.0,
            moved,
            pt.switch(up, done + gain, risen * kept),
            pt.switch(up, fallen * kept, done + gain),
            pt.switch(up, xi_up, other),
            pt.switch(up, other, xi_down),
            pt.maximum(most, d),
            pt.minimum(least, d),
        ]


@dataclass(frozen=True)
class FlagShaped(Bilinear):
    """A self-centring law, whose loop is a flag on each side of the origin.

    Parameters
    ----------
    k : float or str
        Initial stiffness.
    yield_force : float or str
        The force at which it is activated.
    alpha : float or str
        Stiffness after that, as a share of `k`.
    beta : float or str
        The height of the flag, as a share of `yield_force`. With 0 it dissipates nothing, and
        up to 1 it returns to the origin.
    """

    beta: Quantity = 0.5

    def project(self, d: Any, v: Any, *states: Any) -> Any:
        """Clip ``z`` between the flag's two sides, which meet on the elastic line."""
        import pytensor.tensor as pt

        outer = self.yield_force / self.k
        inner = (1 - self.beta) * outer
        return [pt.clip(states[0], pt.clip(d, -outer, inner), pt.clip(d, -inner, outer))]


@dataclass(frozen=True)
class Pinching(Element):
    """A law that reloads towards its earlier peak through a pinch, and degrades.

    Parameters
    ----------
    k, yield_force, alpha : float or str
        The asymptotes of the envelope, as in `Bilinear`.
    n : float or str
        The sharpness of the envelope's corner.
    pinch, pinch_at : float or str
        Reloading runs from where unloading would end to the earlier peak. At the share `pinch_at`
        of the way, its force is below the straight line's by the share `pinch`.
    rounding : float or str
        The share of the last peak's force over which unloading bends into reloading.
    friction : float or str
        The share of the peak force that reverses at once, as between the faces of a crack.
    softening : float or str
        The unloading stiffness is ``k / ductility**softening``.
    weakening : float or str
        The strength is divided by ``1 + weakening e``, where e is the plastic work over
        ``yield_force**2 / k``.
    strength_ratio : float or str
        The yield force in the negative direction, over that in the positive.
    decay, negative_decay : float or str
        In each direction, the strength is divided by ``1 + decay (ductility - 1)``, as after
        buckling.
    """

    k: Quantity
    yield_force: Quantity
    alpha: Quantity = 0
    _: KW_ONLY
    n: Quantity = 2
    pinch: Quantity = 0.5
    pinch_at: Quantity = 0.5
    rounding: Quantity = 0
    friction: Quantity = 0
    softening: Quantity = 0
    weakening: Quantity = 0
    strength_ratio: Quantity = 1
    decay: Quantity = 0
    negative_decay: Quantity = 0
    states = ("step", "z", "w", "most", "least", "e")  # w is the friction's share of z
    positive = ("k", "yield_force", "n", "pinch_at", "strength_ratio")

    def law(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``alpha k d + (1 - alpha) k ((1 - friction) z + w)``."""
        _, z, w, *_ = self.project(d, v, *states)
        return self.k * (self.alpha * d + (1 - self.alpha) * ((1 - self.friction) * z + w))

    def rates(self, d: Any, v: Any, *states: Any) -> Any:
        """Return ``v`` for the deformation since the last step, and nothing else."""
        return [v, *[0.0] * 5]

    def project(self, d: Any, v: Any, *states: Any) -> Any:
        """Unload elastically, until ``z`` meets the reloading line or the envelope."""
        import pytensor.tensor as pt

        step, z, w, most, least, work = states
        unit, up = self.yield_force / self.k, step >= 0
        sign, least_length = pt.switch(up, 1.0, -1.0), 1e-9 * unit

        def either(a: Any, b: Any) -> tuple[Any, Any]:
            return pt.switch(up, a, b), pt.switch(up, b, a)

        # From here on, positive is the way that it is moving, and side 0 is the one ahead.
        limits, x, travel = either(unit, self.strength_ratio * unit), sign * d, sign * step
        decays = either(self.decay, self.negative_decay)
        front, back = either(pt.maximum(most, 0.0), pt.maximum(-least, 0.0))

        def envelope(x: Any, side: int = 0) -> Any:
            limit = limits[side] / (1 + decays[side] * pt.maximum(x / limits[side] - 1, 0.0))
            limit = limit / (1 + self.weakening * pt.maximum(work, 0.0))
            lesser = pt.minimum(x, limit)
            return lesser / (1 + (lesser / pt.maximum(x, limit)) ** self.n) ** (1 / self.n)

        # A side that has yet to yield is approached as if it had gone as far as the other.
        end = pt.maximum(front, pt.minimum(back, limits[0]))
        ahead, behind = envelope(end), envelope(back, 1)
        ductility = pt.maximum(pt.maximum(end / limits[0], back / limits[1]), 1.0)
        # Unloading is no softer than the secant to the farther peak, to end short of the origin.
        secants = ahead / pt.maximum(end, least_length), behind / pt.maximum(back, least_length)
        slope = pt.maximum(ductility**-self.softening, pt.minimum(*secants))
        start, lowered = behind / slope - back, 1 - self.pinch

        def bound(x: Any) -> Any:
            share = (x - start) / pt.maximum(end - start, least_length)
            later = 1 - (1 - lowered * self.pinch_at) * (1 - share) / (1 - self.pinch_at)
            line = ahead * pt.switch(share < self.pinch_at, lowered * pt.maximum(share, 0.0), later)
            inside = pt.maximum(line, ahead - pt.maximum(slope, secants[0]) * (end - x))
            return pt.switch(x >= end, envelope(pt.maximum(x, 0.0)), inside)

        before, after = bound(x - travel), bound(x)
        width = pt.maximum(self.rounding * behind, least_length)
        gap = _closed(before - sign * z, slope * travel - (after - before), width)
        moved = sign * (after - gap)
        grip = self.friction * pt.maximum(envelope(pt.maximum(x, front)), behind)
        slid = sign * pt.minimum(grip, pt.maximum(-grip, sign * w + STICKING * travel))
        plastic = 0.5 * (z + moved) * (step - (moved - z) / slope) / unit**2
        return [0.0, moved, slid, pt.maximum(most, d), pt.minimum(least, d), work + plastic]


def _closed(gap: Any, closing: Any, width: Any) -> Any:
    """Return ``max(gap - closing, 0)``, rounded so that two steps give the same as their sum.

    That is ``width log(1 + (exp(gap / width) - 1) exp(-closing / width))``, without overflow.
    """
    import pytensor.tensor as pt

    room = pt.maximum(gap, 0.0)
    left, share = room - closing, 1 - pt.exp(-room / width)
    small = pt.exp(-abs(left) / width)
    wide = left + width * pt.log(pt.maximum(share + small, 1e-300))
    rounded = pt.switch(left > 0, wide, width * pt.log(1 + share * small))
    return pt.switch(gap > 0, rounded, pt.maximum(0.0, gap - closing))
