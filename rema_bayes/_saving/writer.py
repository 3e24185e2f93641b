"""Datasets as the groups of a netCDF-4 file, which is HDF5 with named dimensions.

xarray takes ten times as long to write one as a Laplace fit takes, which would dominate a batch.
"""

import io
from collections.abc import Mapping
from typing import Any, NamedTuple

import h5py
import numpy as np

_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable."


class Group(NamedTuple):
    """The arguments of an `xarray.Dataset`: arrays as (dimensions, values), or an axis's labels."""

    variables: Mapping[str, Any]
    coordinates: Mapping[str, Any]


def to_netcdf(attributes: Mapping[str, Any], groups: Mapping[str, Group]) -> memoryview:
    # HDF5 does not recover from a full disk, so it writes to memory and Python to the file.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        file.attrs.update(attributes)
        for name, dataset in groups.items():
            _write_group(file.create_group(name, track_order=True), dataset)
    return buffer.getbuffer()


def _write_group(group: h5py.Group, dataset: Group) -> None:
    arrays = {**dataset.variables, **dataset.coordinates}
    axes = {name: _write(group, name, a) for name, a in arrays.items() if not isinstance(a, tuple)}
    for name, axis in axes.items():
        axis.make_scale(name)
    labels = " ".join(name for name in dataset.coordinates if name not in axes)
    for name in [name for name in arrays if name not in axes]:
        array = _write(group, name, np.asarray(arrays[name][1]))
        for at, (dimension, size) in enumerate(zip(arrays[name][0], array.shape, strict=True)):
            if dimension not in axes:
                axes[dimension] = group.create_dataset(dimension, size, "f4")
                axes[dimension].make_scale(f"{_NO_COORDINATE}{size:10}")
            array.dims[at].attach_scale(axes[dimension])
        if labels and name in dataset.variables:
            array.attrs["coordinates"] = labels


def _write(group: h5py.Group, name: Any, values: np.ndarray) -> h5py.Dataset:
    if values.dtype == bool:
        array = group.create_dataset(name, data=values.astype("i1"))
        array.attrs["dtype"] = "bool"
        return array
    if values.dtype.kind in "OUT":
        return group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
    return group.create_dataset(name, data=values, fletcher32=values.size > 1)
