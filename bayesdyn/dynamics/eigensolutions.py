"""The lowest modes of an eigenproblem at many parameters, and their analytic sensitivities.

A large eigenproblem is solved by Rayleigh and Ritz's method, in the span of its exact modes at some
anchor points and of the deflections by which those modes follow the parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from bayesdyn.dynamics.eigenproblem import Eigenproblem, Sum
from bayesdyn.dynamics.pencil import ShiftedPencil
from bayesdyn.errors import ModelError

LARGEST_DENSE = 120  # coordinates, past which a subspace is the faster
MOST_DEFLECTIONS = 60  # in a subspace, which bounds the cost of each solution
REPEATED = 1e-7  # the relative gap within which two eigenvalues are one, and share their shapes


class Solutions(NamedTuple):
    """The lowest modes for each column of parameters.

    Attributes
    ----------
    squares, damping : ndarray, (columns, modes)
        Each ω², and ratio to critical damping. They are NaN where the model is unstable.
    readings : ndarray, (columns, sensors, modes)
    shapes : ndarray, (columns, coordinates, modes)
        Of unit modal mass.
    """

    squares: np.ndarray
    damping: np.ndarray
    readings: np.ndarray
    shapes: np.ndarray


def exact_modes(
    eigenproblem: Eigenproblem, p: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lowest ω² and unit-mass shapes, by sparse shift and invert."""
    factors = eigenproblem.factors(p[:, None])[0]
    mass, stiffness = eigenproblem.mass.at(factors), eigenproblem.stiffness.at(factors)
    shapes = ShiftedPencil(mass, stiffness).lowest(
        min(count, eigenproblem.massive), eigenproblem.massive
    )
    return np.sum(shapes * (stiffness @ shapes), axis=0), shapes


class Eigensolver:
    """Finds the `count` lowest modes; those of a large model, exactly at the `anchors`."""

    def __init__(
        self, eigenproblem: Eigenproblem, count: int, anchors: Sequence[np.ndarray]
    ) -> None:
        self.eigenproblem, self.count = eigenproblem, count
        squares, shapes = exact_modes(eigenproblem, anchors[0], count)
        if not squares[-1] > 0:
            raise ModelError("The model has no stiffness at rest, so it has no modes to compare.")
        # It makes the stiffness of a free body definite, at little cost in rounding.
        self._shift = squares[-1] / 100
        is_large = eigenproblem.size > LARGEST_DENSE
        self.basis = (
            self._subspace(shapes, squares, anchors) if is_large else np.eye(eigenproblem.size)
        )
        self._mass, self._stiffness, self._damping = (
            part.projected(self.basis)
            for part in (eigenproblem.mass, eigenproblem.stiffness, eigenproblem.damping)
        )
        self._rows = eigenproblem.gauges.rows @ self.basis
        self._last: tuple[bytes, tuple[np.ndarray, np.ndarray]] | None = None

    def _subspace(
        self, shapes: np.ndarray, squares: np.ndarray, anchors: Sequence[np.ndarray]
    ) -> np.ndarray:
        eigenproblem, rng = self.eigenproblem, np.random.default_rng(0)
        factors = eigenproblem.factors(anchors[0][:, None])[0]
        mass, stiffness = eigenproblem.mass.at(factors), eigenproblem.stiffness.at(factors)
        energy, shapes = stiffness + self._shift * mass, shapes / np.sqrt(squares + self._shift)
        # Random sums of the forces that each parameter leaves unbalanced span the main deflections.
        forces = np.zeros((eigenproblem.size, 2 * MOST_DEFLECTIONS))
        for part, moved in (eigenproblem.stiffness, shapes), (eigenproblem.mass, shapes * squares):
            for place, matrix in zip(*part, strict=True):
                if eigenproblem.is_free(place):
                    mix = rng.standard_normal((shapes.shape[1], forces.shape[1]))
                    forces += (factors[place] or 1.0) * (matrix @ moved) @ mix
        deflections = ShiftedPencil(mass, stiffness).solve(
            forces - energy @ shapes @ (shapes.T @ forces)
        )

        def beyond(basis: np.ndarray, vectors: np.ndarray, most: int | None = None) -> np.ndarray:
            """Add the main directions of some vectors to a basis that is orthonormal in energy."""
            scale = np.max(np.sum(vectors * (energy @ vectors), axis=0))
            vectors = vectors - basis @ (basis.T @ (energy @ vectors))
            sizes, mixes = linalg.eigh(vectors.T @ (energy @ vectors))
            main = np.flatnonzero(sizes > 1e-10 * scale)[::-1][:most]
            return np.hstack([basis, vectors @ (mixes[:, main] / np.sqrt(sizes[main]))])

        basis = beyond(shapes, deflections, MOST_DEFLECTIONS)
        for anchor in anchors[1:]:
            basis = beyond(basis, exact_modes(eigenproblem, anchor, self.count)[1])
        return basis

    def solutions(self, p: np.ndarray) -> Solutions:
        """Solve at each column of `p`."""
        factors = self.eigenproblem.factors(p)
        inverses, shapes = zip(*(self._solved(row, self.count) for row in factors), strict=True)
        return self._read(factors, np.array(inverses), np.array(shapes))

    def linearized(self, p: np.ndarray) -> Solutions:
        """Solve at the first column, and reach the others by the sensitivities there.

        Those are Fox and Kapoor's (1968), with the modes of infinite frequency in the sum.
        """
        factors, count = self.eigenproblem.factors(p), self.count
        if self._last is None or self._last[0] != factors[0].tobytes():
            self._last = factors[0].tobytes(), self._solved(factors[0], len(self.basis.T))
        inverses, every = self._last[1]
        shapes, changes = every[:, :count], factors - factors[0]

        def coupling(part: Sum) -> np.ndarray:
            moving = np.flatnonzero(changes[:, part.places].any(axis=0))
            modal = every.T @ (part.matrices[moving] @ shapes)
            return np.tensordot(changes[:, part.places[moving]], modal, 1)

        mass, own = coupling(self._mass), inverses[:count]
        energy = coupling(self._stiffness) + self._shift * mass
        unbalanced = mass - own * energy
        gaps = own - inverses[:, None]
        mixing = unbalanced * gaps / (gaps**2 + (REPEATED * own) ** 2)
        mixing -= np.eye(*gaps.shape) * energy / 2  # which keeps each shape's energy at one
        moved = own + np.diagonal(unbalanced, axis1=1, axis2=2)
        return self._read(factors, moved, shapes + every @ mixing)

    def _solved(self, factors: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return 1 / (ω² + shift), which a massless coordinate leaves finite, and the shapes."""
        mass, stiffness = (
            np.tensordot(factors[s.places], s.matrices, 1) for s in (self._mass, self._stiffness)
        )
        try:
            inverses, shapes = linalg.eigh(mass, stiffness + self._shift * mass)
        except (linalg.LinAlgError, ValueError):
            return np.full(count, np.nan), np.full((len(mass), count), np.nan)
        return inverses[::-1][:count], shapes[:, ::-1][:, :count]

    def _read(self, factors: np.ndarray, inverses: np.ndarray, shapes: np.ndarray) -> Solutions:
        eigenproblem, gauges = self.eigenproblem, self.eigenproblem.gauges
        squares = (1 / inverses - self._shift).clip(1e-12 * self._shift)
        shapes = shapes / np.sqrt(np.abs(inverses))[:, None]
        terms = factors[:, gauges.places, None] * (self._rows @ shapes)
        if gauges.accelerations.any() and not gauges.accelerations.all():
            terms[:, gauges.accelerations] *= -squares[:, None]
        by_mass, by_stiffness = factors[:, eigenproblem.rayleigh, None].transpose(1, 0, 2)
        decay = by_mass + by_stiffness * squares
        if self._damping.matrices.any():
            viscous = np.tensordot(factors[:, self._damping.places], self._damping.matrices, 1)
            decay += np.sum(shapes * (viscous @ shapes), axis=1)
        ratios = factors[
            :, eigenproblem.ratios[np.arange(self.count).clip(max=len(eigenproblem.ratios) - 1)]
        ]
        return Solutions(
            squares, ratios + decay / (2 * np.sqrt(squares)), gauges.sensors @ terms, shapes
        )
