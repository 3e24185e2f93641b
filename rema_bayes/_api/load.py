"""Opening a saved fit."""

from collections.abc import Mapping
from typing import Any

from .._base.errors import InputError, holding_warnings
from .._base.files import FilePath
from .._saving import netcdf, schema
from .._spec.settings import merge_nested
from .base_model import BaseModel, from_settings, kind_of, stock_of_model
from .complex import Complex, Tier6
from .fit import Fit, as_fit
from .model import Model


def load(path: FilePath) -> Any:
    """Read a `Fit` or `Complex` that `save` wrote, by this version or an earlier one.

    Parameters
    ----------
    path : str or Path
        The saved file, such as "fit.nc".

    Returns
    -------
    Fit or Complex
        Whichever was saved, with its model and data. Nothing is fitted again.

    See Also
    --------
    Fit.save, Complex.save

    Examples
    --------
    >>> import rema_bayes as rb
    >>> rb.example().fit("mle").save("last_time.nc")
    >>> round(rb.load("last_time.nc").harvest()["ofl"].iloc[-1])
    2148
    """
    return load_with(path, {})


def load_with(path: FilePath, changes: Mapping[str, Any]) -> Fit | Complex:
    """Load a saved fit, with changes to settings that its results do not depend on.

    Natural mortality is such a setting. A complex takes no changes.
    """
    with netcdf.opened(path) as tree:
        if tree.attrs["model_kind"] != "complex":
            return _fit_from(tree, changes)
        if not changes:
            return _complex_from(tree)
    raise InputError(
        f"{path}: this file holds a complex, whose members each have their own natural mortality. "
        "Leave natural mortality out."
    )


def _fit_from(tree: Any, changes: Mapping[str, Any]) -> Fit:
    model_class: type[BaseModel] = Model
    if tree.attrs["model_kind"] == "spatial":
        from .. import spatial

        model_class = spatial.Model
    settings = schema.settings_from_saved(tree, kind_of(model_class).TABLES)
    model = from_settings(model_class, merge_nested(settings, changes))
    return as_fit(model, schema.fit_from_saved(tree, stock_of_model(model)))


def _complex_from(tree: Any) -> Complex:
    options = schema.settings_from_saved(tree, ())
    with holding_warnings():  # they were given when it was made, and are among its cautions
        members: dict[str, Any] = {
            member["name"]: _fit_from(tree[member["group"]], {})
            if "group" in member
            else Tier6(member["catch"], member["years"], member["statistic"])
            for member in options.pop("members")
        }
        return Complex(members, **options)
