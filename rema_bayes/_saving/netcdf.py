"""A fit as one netCDF file. docs/saved-fits.md describes the format."""

import functools
import importlib
import io
import json
import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from .. import __version__
from .._advice.cautions import EARLIER_RULE
from .._errors import InputError
from .._files import FilePath, replacing
from .._fit import Fit
from .._results.diagnostics import Check
from .._results.draws import Draws
from . import groups, settings_json
from .writer import Group, to_netcdf

FORMAT_VERSION = 2
_MODELS = {"random_walk": ("_model", "Model"), "spatial": ("spatial", "Model")}


@functools.cache
def versions() -> dict[str, str]:
    others = {name: metadata.version(name) for name in ("jax", "numpyro", "numpy", "xarray")}
    return {"rema_bayes": __version__, "python": platform.python_version(), **others}


def result_groups(fit: Fit) -> dict[str, Group]:
    observations = fit.model._observations()
    observed = {"observed_data": groups.observation_group(observations)}
    if isinstance(fit._result, Draws):
        return groups.draws_groups(fit._stock, fit._result, observations) | observed
    return {"laplace": groups.estimate_group(fit._stock, fit._result)} | observed


def save(fit: Fit, path: FilePath) -> None:
    settings, tables = settings_json.to_json(fit.model._settings)
    tables["diagnostics"] = fit.diagnostics()
    tables["cautions"] = fit.cautions()
    tables["priors"] = fit._priors()
    attributes = {
        "rema_bayes_format": FORMAT_VERSION,
        "model_kind": fit.model._KIND,
        "method": fit.method,
        "model": settings,
        "provenance": json.dumps({"versions": versions(), **fit._provenance}),
    }
    datasets = result_groups(fit) | {name: groups.table_group(t) for name, t in tables.items()}
    if isinstance(fit._result, Draws):
        datasets["medians"] = groups.medians_group(fit._stock, fit._result.medians)
    content = to_netcdf(attributes, datasets)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def load(path: FilePath) -> Fit:
    """Read a fit that `Fit.save` wrote, by this version or an earlier one."""
    tree = _open(Path(path).expanduser())
    version = tree.attrs.get("rema_bayes_format")
    if version is None:
        raise InputError(
            f"{path}: was not written by fit.save(). Give a saved fit, such as fit.nc."
        )
    known = [str(own) for own in range(1, FORMAT_VERSION + 1)]
    if str(version) not in known or tree.attrs.get("model_kind") not in _MODELS:
        raise InputError(
            f"{path}: was saved by a newer rema_bayes (format {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade rema_bayes to open it."
        )
    try:
        return _fit_from(tree)
    except (KeyError, ValueError, TypeError, IndexError) as error:
        raise _damaged(path, error) from None


def _damaged(path: FilePath, error: Exception) -> InputError:
    return InputError(
        f"{path}: is cut short, damaged or not a saved fit ({str(error)[:120]}). "
        "Copy it again, or fit the model again."
    )


def _open(path: Path) -> Any:
    import xarray as xr

    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be opened ({error.strerror}). Check the name and the folder."
        ) from None
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            return tree.load()
    except Exception as error:  # HDF5 and xarray raise many kinds, according to the damage
        raise _damaged(path, error) from None


def _fit_from(tree: Any) -> Fit:
    module, name = _MODELS[tree.attrs["model_kind"]]
    kind = getattr(importlib.import_module(f"..{module}", __package__), name)
    tables = {
        name: groups.table_from(tree[name]) for name in tree.children if name.startswith("table_")
    }
    model = kind._of_settings(settings_json.from_json(tree.attrs["model"], tables, kind._TABLES))
    sampled = "posterior" in tree.children
    result = groups.draws_from(model._stock, tree) if sampled else groups.estimate_from(tree)
    columns = groups.table_from(tree["diagnostics"])
    checks = [
        Check(*row) for row in zip(*(columns[name].tolist() for name in Check._fields), strict=True)
    ]
    provenance = json.loads(tree.attrs["provenance"])
    if sampled and "medians" not in tree.children:  # format 1
        provenance[EARLIER_RULE] = True
    return Fit(model, tree.attrs["method"], result, checks, provenance)
