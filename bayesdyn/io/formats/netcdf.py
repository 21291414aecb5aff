"""netCDF 3 and 4 through xarray, and plain HDF5."""

from pathlib import Path

import h5py
import numpy as np
import xarray as xr

from bayesdyn.errors import RecordError
from bayesdyn.io.formats.contents import Channel, Contents, Options
from bayesdyn.io.formats.guards import check_channels, check_samples, reporting_damage
from bayesdyn.io.formats.hdf5 import hdf5_variables, plain_attributes
from bayesdyn.io.formats.labels import time_name
from bayesdyn.io.formats.stated_steps import stated_clock
from bayesdyn.io.formats.variables import array_contents


def read_hdf5(path: Path, options: Options) -> Contents:
    """Read netCDF 4, or else the arrays of a plain HDF5 file."""
    with reporting_damage("the HDF5 data"), h5py.File(path, "r") as file:
        links = [key for key in file if isinstance(file.get(key, getlink=True), h5py.HardLink)]
        is_netcdf = any("DIMENSION_LIST" in file[key].attrs for key in links)
        check_samples(sum(getattr(file[key], "size", 0) or 0 for key in links))
    if is_netcdf:
        return _read_dataset(path, "h5netcdf")
    return array_contents("HDF5", hdf5_variables(path))


def read_netcdf3(path: Path, options: Options) -> Contents:
    """Read classic netCDF."""
    with path.open("rb") as file:
        version = file.read(4)[3]
    if version > 2:
        raise RecordError(
            f"The header at byte 3 states netCDF format version {version}; versions 1 and 2 and "
            "netCDF-4 can be read. Convert it with: nccopy -k nc4"
        )
    return _read_dataset(path, "scipy")


def _read_dataset(path: Path, engine: str) -> Contents:
    with (
        reporting_damage("the netCDF file"),
        path.open("rb") as file,
        xr.open_dataset(file, engine=engine, decode_timedelta=False) as dataset,
    ):
        dataset.load()
    timed = [
        variable.dims[0]
        for name, variable in dataset.variables.items()
        if variable.ndim == 1 and (time_name(str(name))[0] or variable.dtype.kind == "M")
    ]
    along = timed[0] if timed else max(dataset.sizes, key=dataset.sizes.__getitem__, default=None)
    channels, skipped = [], {}
    for key, variable in dataset.variables.items():
        name, units = str(key), str(variable.attrs.get("units", "")) or None
        clock = None if timed else stated_clock(plain_attributes(variable.attrs))
        if along not in variable.dims or variable.ndim > 2 or variable.dtype.kind not in "biufMm":
            skipped[name] = f"{variable.dtype} data along {variable.dims}"
        elif variable.ndim == 1:
            # A record's own time coordinate is in seconds, and does not say so.
            units = units or ("s" if name == along == "time" else None)
            channels.append(Channel(name, variable.values, units, clock))
        else:
            (across,) = set(variable.dims) - {along} or {along}
            check_channels(dataset.sizes[across])
            count = np.arange(1, dataset.sizes[across] + 1)
            labels = dataset[across].values if across in dataset.variables else count
            series = variable.values.T if variable.dims[0] == along else variable.values
            channels += [
                Channel(f"{name}_{label}", values, units, clock)
                for label, values in zip(labels, series, strict=True)
            ]
    clock = stated_clock(plain_attributes(dataset.attrs))
    return Contents("netCDF", channels, dict(dataset.attrs), skipped, clock=clock)
