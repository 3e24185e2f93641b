"""Opening a saved fit."""

from collections.abc import Mapping
from typing import Any

from .._base.files import FilePath
from .._saving import netcdf, schema
from .._spec.settings import merged
from .base_model import BaseModel
from .fit import Fit, as_fit
from .model import Model


def load(path: FilePath) -> Fit:
    """Read a fit that `Fit.save` wrote, by this version or an earlier one."""
    return load_with(path, {})


def load_with(path: FilePath, changes: Mapping[str, Any]) -> Fit:
    """With changes to settings that the results do not depend on, such as natural mortality."""
    with netcdf.opened(path) as tree:
        kind: type[BaseModel] = Model
        if tree.attrs["model_kind"] == "spatial":
            from .. import spatial

            kind = spatial.Model
        model = kind._of_settings(merged(schema.settings_from_saved(tree, kind._TABLES), changes))
        return as_fit(model, schema.fit_from_saved(tree, model._stock))
