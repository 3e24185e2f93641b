"""Opening a saved fit."""

from collections.abc import Mapping
from typing import Any

from ._base_model import BaseModel, definition_of
from ._files import FilePath
from ._fit import Fit
from ._model import Model
from ._saving import netcdf
from ._spec.settings import merged


def load(path: FilePath) -> Fit:
    """Read a fit that `Fit.save` wrote, by this version or an earlier one."""
    return load_with(path, {})


def load_with(path: FilePath, changes: Mapping[str, Any]) -> Fit:
    """With changes to settings that the results do not depend on, such as natural mortality."""
    with netcdf.opened(path) as tree:
        kind: type[BaseModel] = Model
        if tree.attrs["model_kind"] == "spatial":
            from . import spatial

            kind = spatial.Model
        model = kind._of_settings(merged(netcdf.settings_from(tree, kind._TABLES), changes))
        definition = definition_of(model)
        found = netcdf.fitted_from(tree, definition.stock, definition.settings)
        outcome = found.method, found.result, found.checks, found.provenance
        return Fit(model, *outcome, _expectations=found.saved_expectations)
