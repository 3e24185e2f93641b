"""A fit as one netCDF file. docs/saved-fits.md describes the format."""

import contextlib
import functools
import io
import json
import platform
from collections.abc import Iterable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.cautions import EARLIER_RULE, Caution, cautions
from .._errors import InputError
from .._files import FilePath, replacing
from .._inference.diagnostics import Check
from .._inference.draws import Draws
from .._results import tables as result_tables
from .._results.expectations import row_expectations
from .._results.fitted import Fitted, as_fitted
from .._spec.spec import Stock
from .._version import __version__
from . import groups, settings_json
from .writer import Group, to_netcdf

FORMAT_VERSION = 5
_MODEL_KINDS = ("random_walk", "spatial")


@functools.cache
def versions() -> dict[str, str]:
    others = {name: metadata.version(name) for name in ("jax", "numpyro", "numpy", "xarray")}
    return {"rema_bayes": __version__, "python": platform.python_version(), **others}


def result_groups(fit: Fitted) -> dict[str, Group]:
    observations = fit.stock.observations()
    observed = {"observed_data": groups.observation_group(observations)}
    if isinstance(fit.result, Draws):
        return groups.draws_groups(fit.stock, fit.result, observations) | observed
    return {"laplace": groups.estimate_group(fit.stock, fit.result)} | observed


def save(fit: Fitted, path: FilePath) -> None:
    settings, tables = settings_json.to_json(fit.settings)
    tables["diagnostics"] = pd.DataFrame(fit.checks, columns=list(Check._fields))
    tables["cautions"] = pd.DataFrame(cautions(Assessment.of(fit)), columns=list(Caution._fields))
    tables["priors"] = result_tables.priors(fit.stock, fit.prior_method)
    if fit.outline:
        tables["expectations"] = row_expectations(fit)
    attributes = {
        "rema_bayes_format": FORMAT_VERSION,
        "model_kind": fit.stock.KIND,
        "method": fit.method,
        "model": settings,
        "provenance": json.dumps({"versions": versions(), **fit.provenance}),
    }
    datasets = result_groups(fit) | {name: groups.table_group(t) for name, t in tables.items()}
    if isinstance(fit.result, Draws):
        datasets["medians"] = groups.medians_group(fit.stock, fit.result.medians)
    content = to_netcdf(attributes, datasets)
    with replacing(path) as temporary:
        temporary.write_bytes(content)


@contextlib.contextmanager
def opened(path: FilePath) -> Iterator[Any]:
    """A saved fit's tree of groups. Whatever is missing from it is reported as damage."""
    tree = _open(Path(path).expanduser())
    version = tree.attrs.get("rema_bayes_format")
    if version is None:
        raise InputError(
            f"{path}: was not written by fit.save(). Give a saved fit, such as fit.nc."
        )
    known = [str(own) for own in range(1, FORMAT_VERSION + 1)]
    if str(version) not in known or tree.attrs.get("model_kind") not in _MODEL_KINDS:
        raise InputError(
            f"{path}: was saved by a newer rema_bayes (format {version}; this one reads up to "
            f"{FORMAT_VERSION}). Upgrade rema_bayes to open it."
        )
    try:
        yield tree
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


def settings_from(tree: Any, kinds_of_table: Iterable[type]) -> dict[str, Any]:
    tables = {
        name: groups.table_from(tree[name]) for name in tree.children if name.startswith("table_")
    }
    return settings_json.from_json(tree.attrs["model"], tables, kinds_of_table)


def fitted_from(tree: Any, stock: Stock, settings: dict[str, Any]) -> Fitted:
    """`stock` is what the saved settings describe."""
    provenance, sampled = json.loads(tree.attrs["provenance"]), "posterior" in tree.children
    if sampled and "medians" not in tree.children:  # format 1
        provenance[EARLIER_RULE] = True
    stock = as_fitted(stock, provenance)
    result = groups.draws_from(stock, tree) if sampled else groups.estimate_from(tree)
    columns = groups.table_from(tree["diagnostics"])
    checks = [
        Check(*row) for row in zip(*(columns[name].tolist() for name in Check._fields), strict=True)
    ]
    expectations = None
    if "program" in provenance:
        expectations = pd.DataFrame(groups.table_from(tree["expectations"]))
    return Fitted(
        stock, settings, tree.attrs["method"], result, checks, provenance, None, expectations
    )
