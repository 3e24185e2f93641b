"""Writing and opening a fit as one netCDF file. `schema` says what the file holds."""

import contextlib
import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._base.errors import InputError
from .._base.files import FilePath, replacing
from .._results.fitted import Fitted
from .checksum import verify_checksum, with_checksum
from .groups import Group
from .schema import FORMAT_VERSION, MODEL_KINDS, complex_to_saved, fit_to_saved

_FIRST_WITH_CHECKSUM = 7  # the first version of the format that has one
# By this exact text, netCDF knows a dimension that has no labels.
_NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable."


def save(fit: Fitted, path: FilePath) -> None:
    """Write a fit to a file with a checksum. A failure leaves any earlier file whole."""
    _write_file(to_netcdf(*fit_to_saved(fit)), path)


def save_complex(members: Mapping[str, Any], options: Mapping[str, Any], path: FilePath) -> None:
    """Write a complex to a file, from its members by name and the keywords of `Complex`."""
    _write_file(to_netcdf(*complex_to_saved(members, options)), path)


def _write_file(content: memoryview, path: FilePath) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(with_checksum(content))


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[Any]:
    """Open a saved fit as a tree of groups, and refuse a file that is damaged or too new.

    Whatever the caller's block finds missing from the tree is reported as damage too.
    """
    tree, is_verified = _open(Path(path).expanduser())
    version = tree.attrs.get("rema_bayes_format")
    if version is None:
        raise InputError(
            f"{path}: was not written by fit.save(). Give a saved fit, such as fit.nc."
        )
    known = [str(number) for number in range(1, FORMAT_VERSION + 1)]
    if str(version) not in known or tree.attrs.get("model_kind") not in MODEL_KINDS:
        raise InputError(
            f"{path}: was saved by a newer rema_bayes (format {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade rema_bayes to open it."
        )
    if int(version) >= _FIRST_WITH_CHECKSUM and not is_verified:
        raise _damaged(path, "its checksum is gone, as when another program has written to it")
    try:
        yield tree
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise _damaged(path, error) from None


def _damaged(path: FilePath, cause: object) -> InputError:
    return InputError(
        f"{path}: is cut short, damaged or not a saved fit ({str(cause)[:120]}). "
        "Copy it again, or fit the model again."
    )


def _open(path: Path) -> tuple[Any, bool]:
    """Read a file into a tree of groups, and say whether it had a checksum."""
    import xarray as xr

    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be opened ({error.strerror}). Check the name and the folder."
        ) from None
    try:
        is_verified = verify_checksum(content)  # first, since HDF5 can hang on a damaged file
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            return tree.load(), is_verified
    except Exception as error:  # HDF5 and xarray raise many kinds, according to the damage
        raise _damaged(path, error) from None


def to_netcdf(attributes: Mapping[str, Any], groups: Mapping[str, Group]) -> memoryview:
    """Encode attributes and groups as the bytes of a netCDF-4 file.

    This uses h5py, since xarray takes ten times as long to write a file as a Laplace fit takes.
    """
    # HDF5 does not recover from a full disk, so it writes to memory and Python to the file.
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", track_order=True) as file:
        _write_tree(file, attributes, groups)
    return buffer.getbuffer()


def _write_tree(root: h5py.Group, attributes: Mapping[str, Any], groups: Mapping[str, Any]) -> None:
    """Write attributes and groups under an HDF5 group.

    Each of `groups` is a `Group`, or the attributes and groups of another tree.
    """
    root.attrs.update(attributes)
    for name, content in groups.items():
        group = root.create_group(name, track_order=True)
        if isinstance(content, Group):
            _write_group(group, content)
        else:
            _write_tree(group, *content)


def _write_group(group: h5py.Group, dataset: Group) -> None:
    """Write a group's arrays, with the dimension scales by which netCDF names their axes."""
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
    """Write one array, storing booleans and text in forms that xarray reads back."""
    if values.dtype == bool:
        array = group.create_dataset(name, data=values.astype("i1"))
        array.attrs["dtype"] = "bool"
        return array
    if values.dtype.kind in "OUT":
        return group.create_dataset(name, data=values.astype(object), dtype=h5py.string_dtype())
    return group.create_dataset(name, data=values, fletcher32=values.size > 1)
