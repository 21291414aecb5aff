"""Time histories with their uncertainty."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

CENTRAL_95 = 1.959963984540054


@dataclass(frozen=True, eq=False)
class Bands:
    """The mean and the standard deviation of some channels over time.

    Attributes
    ----------
    mean, sd : xarray.Dataset
        One variable for each channel. A fit to several records adds a ``record`` dimension,
        with NaN at the times that a record lacks.
    """

    mean: xr.Dataset
    sd: xr.Dataset

    @property
    def lower(self) -> xr.Dataset:
        """The lower edge of the central 95 % band."""
        return self.mean - CENTRAL_95 * self.sd

    @property
    def upper(self) -> xr.Dataset:
        """The upper edge of the central 95 % band."""
        return self.mean + CENTRAL_95 * self.sd

    def __repr__(self) -> str:
        return f"<Bands of {list(self.mean.data_vars)} over {dict(self.mean.sizes)}>"


def over_time(
    names: Sequence[str],
    times: Sequence[np.ndarray],
    arrays: Iterable[np.ndarray],
    leading: tuple[str, ...] = (),
) -> xr.Dataset:
    """Label one array of shape (*leading, samples, channels) for each record."""
    parts = [
        xr.Dataset(
            {n: ((*leading, "time"), a[..., i]) for i, n in enumerate(names)}, {"time": time}
        )
        for time, a in zip(times, arrays, strict=True)
    ]
    return joined(parts).transpose(*leading, ..., missing_dims="ignore")


def joined(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Stack the Datasets of several records; leave a single one as it is."""
    if len(parts) == 1:
        return parts[0]
    return xr.concat(parts, "record", join="outer").assign_coords(record=range(len(parts)))


def make_bands(
    names: Sequence[str],
    times: Sequence[np.ndarray],
    moments: Iterable[tuple[np.ndarray, np.ndarray]],
) -> Bands:
    """Label a mean and a variance, each (samples, channels), for each record."""
    means, variances = zip(*moments, strict=True)
    return Bands(over_time(names, times, means), over_time(names, times, map(np.sqrt, variances)))
