"""The lowest modes of a sparse mass and stiffness, and the static shapes that they leave out."""

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, splu

from bayesdyn.dynamics.mechanics import dense
from bayesdyn.errors import ModelError
from bayesdyn.structure.matrices import MOST_COORDINATES

CORRECTIONS = 12  # massless shapes through which the modes follow unknown stiffness factors


class ShiftedPencil:
    """A mass and a stiffness, shifted so that a free body or a singular mass is no obstacle."""

    def __init__(self, mass: Any, stiffness: Any) -> None:
        heavy = mass.diagonal() > 0
        ratios = stiffness.diagonal()[heavy] / mass.diagonal()[heavy]
        self._shift = 1e-9 * np.median(ratios[ratios > 0]) if (ratios > 0).any() else 1.0
        self._mass, self._stiffness = mass, stiffness
        self._shifted = sparse.csc_array(stiffness + self._shift * mass)
        try:
            # With pivots on the diagonal, their signs are those of the eigenvalues.
            self._factors = splu(
                self._shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}
            )
        except RuntimeError:
            raise ModelError(
                "Some degrees of freedom have neither mass nor stiffness. Remove their rows and "
                "columns from the matrices."
            ) from None
        if (self._factors.U.diagonal() <= 0).any():
            raise ModelError(
                "The stiffness at rest is not positive semidefinite, so the structure has no modes "
                "to keep. Check the signs in K, or fit the model without reducing it."
            )

    def solve(self, forces: np.ndarray) -> np.ndarray:
        """Return the deflections of the shifted stiffness."""
        return self._factors.solve(forces)

    def lowest(self, count: int, most: int) -> np.ndarray:
        """Return the lowest shapes, of unit modal mass; `most` coordinates have mass."""
        size = self._mass.shape[0]
        try:
            if size <= MOST_COORDINATES or 2 * count + 2 > most:
                found = linalg.eigh(dense(self._mass), dense(self._shifted))[1][:, -count:]
            else:
                inverse = LinearOperator((size, size), self._factors.solve, dtype=float)
                start = np.random.default_rng(0).standard_normal(size)
                options = {"v0": start, "ncv": min(most, max(2 * count + 1, 20)), "OPinv": inverse}
                found = eigsh(self._stiffness, count, self._mass, -self._shift, **options)[1]
                # A singular mass leaves the massless entries unchecked; one more solve sets them.
                found = self._factors.solve(self._mass @ found)
            found = found / np.sqrt(np.sum(found * (self._mass @ found), axis=0))
            small = (found.T @ (matrix @ found) for matrix in (self._stiffness, self._mass))
            shapes = found @ linalg.eigh(*small)[1]
        except (ArpackError, ValueError) as error:
            raise ModelError(
                f"The lowest {count} modes could not be found. Check that M is positive "
                "semidefinite and has at least that rank, or keep fewer modes."
            ) from error
        return shapes * np.sign(shapes[np.abs(shapes).argmax(0), np.arange(count)])

    def corrections(self, shapes: np.ndarray, parts: list) -> np.ndarray:
        """Return the main deflections, outside the modes, under a change in some stiffnesses."""
        energies = np.sum(shapes * (self._shifted @ shapes), axis=0)
        inertia, columns = self._mass @ shapes, []
        for part in parts:
            forces = part @ shapes
            weight = np.max(np.sum(shapes * forces, axis=0) / energies)
            moved = self._factors.solve(forces - inertia @ (shapes.T @ forces))
            columns.append(
                (moved - shapes @ (inertia.T @ moved)) / np.sqrt(energies) / (weight or 1)
            )
        return self._main(np.hstack(columns))[:, :CORRECTIONS]

    def residuals(self, shapes: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Return the static deflections, outside the modes, under some columns of loads."""
        inertia, whole = self._mass @ shapes, self._factors.solve(loads)
        moved = self._factors.solve(loads - inertia @ (shapes.T @ loads))
        moved -= shapes @ (inertia.T @ moved)
        return self._main(moved / np.sqrt(np.sum(whole * loads, axis=0)).clip(1e-150))

    def _main(self, moved: np.ndarray) -> np.ndarray:
        """Return the independent combinations of some shapes, each of unit stiffness."""
        sizes, mixes = np.linalg.eigh(moved.T @ (self._stiffness @ moved))
        main = np.flatnonzero(sizes > 1e-8)[::-1]
        return moved @ (mixes[:, main] / np.sqrt(sizes[main]))
