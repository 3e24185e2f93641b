"""Datasets as the groups of a netCDF-4 file, which is HDF5 with named dimensions.

xarray's own writer takes ten times as long as a Laplace fit, which would dominate a batch.
"""

import io
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np
import xarray as xr

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable."


def to_netcdf(attributes: Mapping[str, Any], groups: Mapping[str, xr.Dataset]) -> memoryview:
    # HDF5 does not recover from a full disk, so it writes to memory and Python to the file.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(attributes)
        for name, dataset in groups.items():
            _write_group(file.create_group(name, track_order=True), dataset)
    return buffer.getbuffer()


def _write_group(group: h5py.Group, dataset: xr.Dataset) -> None:
    written = {name: _write(group, name, own.values) for name, own in dataset.variables.items()}
    for name, size in dataset.sizes.items():
        label = name if name in written else f"{_NO_COORDINATE}{size:10}"
        written[name] = written[name] if name in written else group.create_dataset(name, size, "f4")
        written[name].make_scale(label)
    labels = " ".join(str(name) for name in dataset.coords if name not in dataset.dims)
    for name, variable in dataset.variables.items():
        if name not in dataset.dims:
            for axis, dimension in zip(written[name].dims, variable.dims, strict=False):
                axis.attach_scale(written[dimension])
        if labels and name in dataset.data_vars:
            written[name].attrs["coordinates"] = labels


def _write(group: h5py.Group, name: Any, values: np.ndarray) -> h5py.Dataset:
    if values.dtype == bool:
        array = group.create_dataset(name, data=values.astype("i1"))
        array.attrs["dtype"] = "bool"
        return array
    if values.dtype.kind in "OUT":
        return group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
    return group.create_dataset(name, data=values, fletcher32=values.size > 1)
