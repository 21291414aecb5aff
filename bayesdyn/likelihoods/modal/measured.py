"""One test's measured modes, set against a model's.

A frequency's error is that of its logarithm. A shape's is the part of the model's unit shape that
lies across the measured one, which no scale or sign changes. To the stated variances are added the
model's own errors: in frequency, in damping, and in shape.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import linalg, optimize

from bayesdyn.dynamics.eigensolutions import REPEATED, Solutions
from bayesdyn.dynamics.mac import mac

SKIP = 1.0  # the log odds, in pairing alone, against each lower mode having gone unmeasured
# A model's error in a shape is smooth, so neighbouring sensors repeat it. It spans about this many
# directions: those of the nearest modes.
SMOOTH_DIRECTIONS = 3
LEAST_VARIANCE = 1e-6  # of a shape's mean variance, for an entry that was stated to be exact


class Errors(NamedTuple):
    """The sds of the model's errors, each (columns,). A shape's is a share of its length."""

    frequency: np.ndarray
    shape: np.ndarray
    damping: np.ndarray


def shape_covariances(data: xr.Dataset) -> np.ndarray:
    """Return each shape's stated covariance, (modes, sensors, sensors), or else zeros."""
    if "shape_covariance" in data:
        return np.nan_to_num(data["shape_covariance"].values)
    sds = np.nan_to_num(data["shape_sd"] if "shape_sd" in data else 0 * data["shape"])
    return sds.T[:, :, None] ** 2 * np.eye(len(sds))


class Measured:
    """The modes of one test, at some `sensors` whose readings are divided by `scales`.

    If errors are `smooth`, a shape's density is raised to the power at which it counts for
    `SMOOTH_DIRECTIONS` numbers.

    Attributes
    ----------
    kinds, modes : ndarray, (residuals,)
        Each residual's field of `Errors`, and its measured mode.
    """

    def __init__(
        self,
        data: xr.Dataset,
        sensors: Sequence[str],
        scales: np.ndarray,
        with_damping: bool,
        smooth: bool,
    ) -> None:
        self.frequency, count = data["frequency"].values, data.sizes["mode"]
        self._frequency_variance = _relative_variance(data, "frequency")
        damping = data["damping"].values if with_damping and "damping" in data else np.zeros(count)
        self._damped = np.flatnonzero(damping > 0)
        self._damping = damping[self._damped]
        self._damping_variance = _relative_variance(data, "damping")[self._damped]
        self.shapes, self._scales = np.full((len(sensors), count), np.nan), scales[:, None]
        covariances = np.zeros((count, len(sensors), len(sensors)))
        if "shape" in data:
            rows = np.array([sensors.index(name) for name in data["sensor"].values.tolist()], int)
            self.shapes[rows] = data["shape"]
            covariances[:, rows[:, None], rows] = shape_covariances(data)
        self.shapes /= self._scales
        self._sizes = np.isfinite(self.shapes).sum(0)
        # For each mode, the directions across its shape in which the stated errors are independent.
        self._across = np.zeros((count, max(self._sizes.max() - 1, 0), len(sensors)))
        self._stated = np.zeros(self._across.shape[:2])
        for mode in np.flatnonzero(self._sizes > 1):
            seen = np.isfinite(shape := self.shapes[:, mode])
            across = np.eye(len(shape))[:, seen] @ linalg.null_space(shape[None, seen])
            covariance = covariances[mode] / np.outer(scales, scales) / np.sum(shape[seen] ** 2)
            variances, turn = linalg.eigh(across.T @ covariance @ across)
            self._across[mode, : len(turn)] = (across @ turn).T
            self._stated[mode, : len(turn)] = variances.clip(LEAST_VARIANCE * variances.mean())
        self._used = np.arange(self._across.shape[1]) < self._sizes[:, None] - 1
        parts = (np.arange(count), np.nonzero(self._used)[0], self._damped)
        self.modes, self.kinds = np.concatenate(parts), np.repeat([0, 1, 2], [*map(len, parts)])
        self._powers = np.minimum(SMOOTH_DIRECTIONS / (self._sizes - 1).clip(1), 1.0) ** smooth
        self._ranks = np.argsort(np.argsort(self.frequency))

    @property
    def stated(self) -> np.ndarray:
        """The variance that was stated for each residual."""
        return np.r_[self._frequency_variance, self._stated[self._used], self._damping_variance]

    def mac(self, found: Solutions) -> np.ndarray:
        """Return the MAC, (columns, measured modes, model's modes); 1 where there is no shape."""
        return np.where(
            self._sizes[:, None] > 1, mac(self.shapes, found.readings / self._scales), 1.0
        )

    def costs(self, found: Solutions, errors: Errors) -> np.ndarray:
        """Return minus the log density of each pair, (columns, measured modes, model's modes)."""
        gaps = 0.5 * np.log(found.squares[:, None]) - np.log(2 * np.pi * self.frequency[:, None])
        in_frequency = self._frequency_variance + errors.frequency[:, None] ** 2
        sizes = self._sizes.clip(2)
        in_shape = self._stated.sum(1) / (sizes - 1) + errors.shape[:, None] ** 2 / sizes
        skipped = np.arange(gaps.shape[2]) - self._ranks[:, None]
        unlike = (1 - self.mac(found)) / np.where(in_shape > 0, in_shape, 1.0)[..., None]
        return (
            gaps**2 / in_frequency[..., None] + self._powers[:, None] * unlike
        ) / 2 + SKIP * skipped

    def pairs(self, found: Solutions, errors: Errors) -> np.ndarray:
        """Return the model's mode that goes with each measured one, (columns, measured modes)."""
        costs = np.nan_to_num(self.costs(found, errors), nan=0.0)
        return np.array([optimize.linear_sum_assignment(cost)[1] for cost in costs])

    def residuals(
        self, found: Solutions, pairs: np.ndarray, errors: Errors
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return independent residuals and their sds, each (columns, residuals)."""
        squares = np.take_along_axis(found.squares, pairs, 1)
        damping = np.take_along_axis(found.damping, pairs, 1)[:, self._damped].clip(1e-9)
        in_shape, shape_sds = self._shape_residuals(found, pairs, squares, errors.shape)
        residuals = [
            np.log(2 * np.pi * self.frequency) - 0.5 * np.log(squares),
            in_shape,
            np.log(self._damping / damping),
        ]
        sds = [
            np.sqrt(self._frequency_variance + errors.frequency[:, None] ** 2),
            shape_sds,
            np.sqrt(self._damping_variance + errors.damping[:, None] ** 2),
        ]
        return np.hstack(residuals), np.hstack(sds)

    def _shape_residuals(
        self, found: Solutions, pairs: np.ndarray, squares: np.ndarray, error: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Whiten the shapes' errors, of which a part is the mixing of the model's own modes.

        An error e in the stiffness mixes two modes by about e ω_i ω_j / (ω_i² - ω_j²). So at a
        repeated frequency, any shape in the modes' span fits.
        """
        if not self._used.any():
            return np.empty((len(pairs), 0)), np.empty((len(pairs), 0))
        readings, error = found.readings / self._scales, error[:, None, None]
        lengths = np.sqrt(np.isfinite(self.shapes).T @ readings**2)  # (columns, modes, model's)
        own = np.take_along_axis(lengths, pairs[..., None], 2)
        # A mode that these sensors cannot see is as far as can be from the measured one.
        own = own + 1e-12 * lengths.max(2, keepdims=True) + 1e-300
        across = self._across @ readings[:, None] / own[..., None]
        variances = np.where(
            self._used, self._stated + error**2 / self._sizes.clip(1)[:, None], 1.0
        )
        white = (
            np.take_along_axis(across, pairs[..., None, None], 3) / np.sqrt(variances)[..., None]
        )
        coupling = (error**2 + (10 * REPEATED) ** 2) * squares[..., None] * found.squares[:, None]
        shares = np.sqrt(coupling / (coupling + (squares[..., None] - found.squares[:, None]) ** 2))
        np.put_along_axis(shares, pairs[..., None], 0.0, 2)
        shares *= np.minimum(1.0, 3 * own / lengths.clip(1e-300))
        mixed = np.nan_to_num(across * shares[:, :, None] / np.sqrt(variances)[..., None])
        # Andrews' square root (1968) of the inverse of I + mixed mixed'.
        identity = np.eye(mixed.shape[3])
        root = np.linalg.cholesky(identity + mixed.mT @ mixed)
        white -= mixed @ np.linalg.solve(root @ (root + identity).mT, mixed.mT @ white)
        volume = np.log(np.diagonal(root, axis1=2, axis2=3)).sum(2) / (self._sizes - 1).clip(1)
        powers = self._powers[:, None]
        sds = (np.sqrt(variances) * np.exp(volume)[..., None]) ** powers
        return (white[..., 0] * np.sqrt(powers) * sds)[:, self._used], sds[:, self._used]


def _relative_variance(data: xr.Dataset, name: str) -> np.ndarray:
    if f"{name}_sd" not in data:
        return np.zeros(data.sizes["mode"])
    with np.errstate(all="ignore"):
        return np.nan_to_num((data[f"{name}_sd"].values / data[name].values) ** 2)
