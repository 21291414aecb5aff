"""`ModalData`: measured modes."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from bayesdyn import stacks
from bayesdyn.diagnostics.finding import Finding, worst_first
from bayesdyn.dynamics.mac import mac
from bayesdyn.errors import RecordError, suggest
from bayesdyn.io.modal.arrays import modal_dataset
from bayesdyn.likelihoods.modal.measured import shape_covariances
from bayesdyn.modal.files import write_modes

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class ModalData:
    """Measured modes. `identify_modes` makes them, and `infer` updates a model from them.

    The arguments are also attributes. NaN marks what was not measured. ``modes[[0, 2]]`` picks
    some of the modes.

    Parameters
    ----------
    frequency : array_like
        The natural frequencies in Hz. They need not be the lowest, nor in order.
    shape : mapping, optional
        Each sensor's name, and its value in each mode, at any scale and sign. A complex shape is
        replaced by the nearest real one.
    damping : array_like, optional
        Ratios to critical damping: 0.02 is 2 %.
    frequency_sd, damping_sd : float or array_like, optional
        The measurement's standard deviations, in the same units.
    shape_sd : float, array_like or mapping, optional
        The same, for all the entries, for each mode, or laid out as `shape`.
    attrs : mapping, optional
        Any facts about the test, such as the covariates of a `Varying` prior.

    Attributes
    ----------
    signal_to_noise : ndarray or None
        Each identified mode's spectral density at resonance, over that of the noise.
    harmonics : ndarray
        The frequencies of machinery that were found, and left out.
    checks : list of Finding
        Reasons not to trust the identification, worst first.
    """

    def __init__(
        self,
        frequency: Any,
        shape: Any = None,
        damping: Any = None,
        frequency_sd: Any = None,
        shape_sd: Any = None,
        damping_sd: Any = None,
        *,
        attrs: Mapping[str, Any] | None = None,
    ) -> None:
        given = (frequency, shape, damping, frequency_sd, shape_sd, damping_sd)
        self._data = modal_dataset(*given).assign_attrs(attrs or {})
        self.checks: list[Finding] = []

    @classmethod
    def _of(cls, data: xr.Dataset, checks: Sequence[Finding] = ()) -> Self:
        made = cls.__new__(cls)
        made._data, made.checks = data, worst_first(checks)
        return made

    def _by_mode(self, name: str) -> Any:
        return self._data[name].values.copy() if name in self._data else None

    def _by_sensor(self, name: str) -> dict[str, np.ndarray] | None:
        if name not in self._data:
            return None
        return dict(zip(self._data["sensor"].values.tolist(), self._by_mode(name), strict=True))

    frequency = property(lambda self: self._by_mode("frequency"))
    frequency_sd = property(lambda self: self._by_mode("frequency_sd"))
    damping = property(lambda self: self._by_mode("damping"))
    damping_sd = property(lambda self: self._by_mode("damping_sd"))
    signal_to_noise = property(lambda self: self._by_mode("signal_to_noise"))
    shape = property(lambda self: self._by_sensor("shape"))
    shape_sd = property(lambda self: self._by_sensor("shape_sd"))
    harmonics = property(lambda self: np.array(self._data.get("harmonics", [])))
    attrs = property(lambda self: self._data.attrs)

    @property
    def table(self) -> pd.DataFrame:
        """The frequencies and the damping with their sds, a row for each mode."""
        names = ("frequency", "frequency_sd", "damping", "damping_sd", "signal_to_noise")
        columns = {name: self._by_mode(name) for name in names if name in self._data}
        return pd.DataFrame(columns, pd.RangeIndex(1, len(self) + 1, name="mode"))

    def assign_attrs(self, *args: Mapping[str, Any], **attrs: Any) -> Self:
        """Return the same modes with further attributes, as a record's method of this name does."""
        return self._of(self._data.assign_attrs(*args, **attrs), self.checks)

    def rename(self, names: Mapping[str, str]) -> Self:
        """Return the same modes with new names for some sensors, as ``{old: new}``."""
        sensors = list(self.shape or ())
        for name in (name for name in names if name not in sensors):
            raise RecordError(f"The shapes have no sensor {name!r}. {suggest(name, sensors)}")
        renamed = [names.get(name, name) for name in sensors]
        if len(set(renamed)) < len(renamed):
            raise RecordError("Two sensors would have the same name. Give each its own.")
        return self._of(self._data.assign_coords(sensor=renamed), self.checks) if names else self

    def mac(self, other: "ModalData | None" = None) -> np.ndarray:
        """Return the MAC of each shape with each of another's, or its own, by sensor name."""
        other = self if other is None else other
        if not isinstance(other, ModalData):
            raise RecordError(f"A MAC is between ModalData, not with {type(other).__name__}.")
        first, second = self.shape or {}, other.shape or {}
        if not (shared := [name for name in first if name in second]):
            raise RecordError("A MAC needs shapes with sensors of the same names on both sides.")
        return mac(*(np.array([rows[name] for name in shared]) for rows in (first, second)))

    def plot(self, model: Any = None) -> "Figure":
        """Plot the singular values with the modes marked, and the shapes, on any `model`."""
        from bayesdyn.reports.modes import plot_modes

        return plot_modes(self._data, model)

    def plot_shapes(self, model: Any = None) -> "Figure":
        """Plot each shape by sensor, or on the drawing of a `model` that has those sensors."""
        from bayesdyn.reports.modes import plot_shapes

        return plot_shapes(self._data, model)

    def plot_mac(self, other: "ModalData | None" = None) -> "Figure":
        """Plot the matrix of `mac`."""
        from bayesdyn.reports.modes import plot_mac

        matrix, other = self.mac(other), self if other is None else other
        return plot_mac(matrix, self.frequency, other.frequency)

    def to_arviz(self, *, draws: int = 1000, seed: int = 0) -> Any:
        """Return draws of the modes, in the container that the installed ArviZ takes.

        Frequency and damping are log-normal, and the shapes normal. What has no sd is constant.

        Parameters
        ----------
        draws : int
            The draws in each of two chains.
        seed : int
            Their seed.
        """
        data, rng, drawn = self._data, np.random.default_rng(seed), dict[str, Any]()
        size, sample = (2, draws, len(self)), ("chain", "draw", "mode")
        for name in (name for name in ("frequency", "damping") if name in data):
            mean = data[name].values
            with np.errstate(all="ignore"):
                variance = np.log1p(np.nan_to_num(data.get(f"{name}_sd", 0.0) / mean) ** 2)
            drawn[name] = (sample, mean * rng.lognormal(-variance / 2, np.sqrt(variance), size))
        coords: dict[str, Any] = {"chain": [0, 1], "draw": range(draws), "mode": self.table.index}
        if "shape" in data:
            variances, axes = np.linalg.eigh(shape_covariances(data))
            noise = np.sqrt(variances.clip(0.0)) * rng.standard_normal((2, draws, *variances.shape))
            shapes = data["shape"].values.T + np.einsum("mij,cdmj->cdmi", axes, noise)
            drawn["shape"], coords["sensor"] = ((*sample, "sensor"), shapes), data["sensor"].values
        return stacks.inference_data({"posterior": xr.Dataset(drawn, coords)})

    def save(self, path: str | os.PathLike) -> None:
        """Write the modes to a file that `load` opens.

        A name that ends in ``.csv`` gives a table, and ``.uff`` or ``.unv`` a universal file. Any
        other gives netCDF, which alone keeps the spectrum, the findings and the attributes.
        """
        write_modes(self._data, self.checks, path)

    def __len__(self) -> int:
        return self._data.sizes["mode"]

    def __getitem__(self, modes: Any) -> Self:
        chosen = np.atleast_1d(np.arange(len(self))[modes])
        if not chosen.size:
            raise RecordError("That picks none of the modes.")
        return self._of(self._data.isel(mode=chosen), self.checks)

    def __repr__(self) -> str:
        sensors = self._data.sizes.get("sensor", 0)
        head = f"{len(self)} mode{'s' * (len(self) > 1)}" + f" at {sensors} sensors" * (sensors > 1)
        table = self.table.to_string(float_format="{:.5g}".format, na_rep="-")
        return "\n".join([head, table, *map(str, self.checks)])
