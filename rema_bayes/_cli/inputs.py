"""Turning the files and flags on the command line into models and fits."""

import glob
from argparse import Namespace
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._advice.assessment import assessment_of
from .._api.complex import Complex, ComplexModel
from .._api.fit import Fit
from .._api.model import Model
from .._base.errors import InputError, holding_warnings
from .._read.options import READING_KEYS
from .._read.published import refuse_fit_files
from .._read.reshaping import RESHAPING_KEYS
from .._read.sheet import read_bytes
from .._spec.model_file import read_model_file


def expand_wildcards(paths: list[Path]) -> list[Path]:
    """Expand wildcards in these paths, since the shells of Windows leave that to the program."""
    files = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
        files += [Path(name) for name in matches] or [path]
    return files


def given_options(options: Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """Collect the values of those of these flags that were given."""
    return {key: getattr(options, key) for key in keys if getattr(options, key) is not None}


def by_heading(pairs: list[tuple[str, str]]) -> dict[str, list[str]]:
    """Group the pairs of a repeated HEADING=VALUE flag into a list of values for each heading."""
    return {key: [value for heading, value in pairs if heading == key] for key, _ in pairs}


def options_from_flags(options: Namespace) -> dict[str, Any]:
    """Turn the flags that say how to read a table, such as --columns, into a survey's options."""
    given = given_options(options, (key for key in READING_KEYS if key not in RESHAPING_KEYS))
    if "columns" in given:
        given["columns"] = {
            role: False if name == "false" else name for role, name in given["columns"]
        }
    if "where" in given:
        given["where"] = by_heading(given["where"])
    return given


def changes(options: Namespace) -> dict[str, Any]:
    """Turn the flags that change a model, such as --end-year, into arguments of `Model.replace`."""
    settings: dict[str, Any] = {}
    if options.natural_mortality is not None:
        settings["harvest"] = {"natural_mortality": options.natural_mortality}
    settings |= given_options(options, ("end_year", "unit"))
    if options.robust:
        settings["robust"] = True
    survey = given_options(options, ("zeros", "cv", *RESHAPING_KEYS))
    for key, as_option in (("exclude", by_heading), ("rename", dict)):
        if key in survey:
            survey[key] = as_option(survey[key])
    return settings | ({"biomass": survey} if survey else {})


def refuse_idle(path: Path, given: dict[str, Any], remedy: str) -> None:
    """Refuse the first flag behind the options in `given`, as having no effect on this file."""
    if given:
        key = next(iter(given))
        flag = next(iter(given[key])) if key in ("harvest", "biomass") else key
        raise InputError(f"{path}: --{flag.replace('_', '-')} has no effect on this file. {remedy}")


def model_from(path: Path, options: Namespace) -> Model | ComplexModel:
    """Make a model from a model file, an ADMB file or a survey table, with the flags applied."""
    table_options, settings, suffix = (
        options_from_flags(options),
        changes(options),
        path.suffix.lower(),
    )
    if suffix == ".toml":
        refuse_idle(path, table_options, "Set that option under [biomass] in the model file.")
        if _has_members(path):
            for_all: dict[str, Any] = {
                key: settings.pop(key) for key in ("end_year", "robust") if key in settings
            }
            refuse_idle(path, settings, "Set that option in each member's own model file.")
            return ComplexModel.from_toml(path, for_all)
        model = Model.from_toml(path)
        return model.replace(**settings) if settings else model
    if suffix == ".nc":
        raise InputError(
            f"{path.name}: is a saved fit, and this command needs a model file or a survey table. "
            "To use the saved fit, give it to `rema-bayes check` or `rema-bayes compare`."
        )
    if suffix in (".rep", ".dat"):
        from .._api.admb import read_admb

        strata, spread = (table_options.pop(key, None) for key in ("strata", "spread"))
        refuse_idle(path, table_options, "Remove that flag.")
        return read_admb(path, strata, spread=spread, **settings).model
    survey = {"data": path, **table_options, **settings.pop("biomass", {})}
    return Model(survey, name=path.stem, **settings)


def _has_members(path: Path) -> bool:
    with holding_warnings():  # they are given when the file is read again for use
        return "members" in read_model_file(path)


def open_model_or_fit(path: Path, options: Namespace) -> Model | ComplexModel | Fit | Complex:
    """Load a saved fit, or make a model from any other kind of file."""
    if path.suffix.lower() != ".nc":
        return model_from(path, options)
    from .._api.load import load_with

    settings = changes(options)
    harvest = settings.pop("harvest", None)
    refuse_idle(
        path,
        options_from_flags(options) | settings,
        "Only natural mortality can be changed in a saved fit. For any other change, give the "
        "model file instead.",
    )
    return load_with(path, {"harvest": harvest} if harvest else {})


def previous(options: Namespace, folder: Path) -> Fit | Complex | Path | None:
    """Load the earlier fit that --previous names, or give the path of its published figures.

    That fit keeps its own natural mortality if it has one, and otherwise takes --natural-mortality.
    `folder` is where the new results will go.
    """
    if options.previous is None:
        return None
    if options.previous.suffix.lower() != ".nc":
        refuse_fit_files(options.previous)
        read_bytes(options.previous)  # so that a mistyped name does not wait for the fit
        return options.previous
    if options.previous.resolve() == (folder / "fit.nc").resolve():
        raise InputError(
            f"--previous: {options.previous} would be replaced by the new fit. Copy it to another "
            "name, such as last_time.nc, and give the copy to --previous."
        )
    from .._api.load import load_with

    fit = load_with(options.previous, {})
    if (assessment := assessment_of(fit)).has_mortality or assessment.stock.is_relative:
        return fit
    if options.natural_mortality is None:
        raise InputError(
            f"{options.previous}: this earlier fit has no natural mortality, so its OFL and ABC "
            "cannot be calculated. Give --natural-mortality, which will apply to both fits."
        )
    return load_with(options.previous, {"harvest": changes(options)["harvest"]})


def fit_if_needed(source: Model | ComplexModel | Fit | Complex, options: Namespace) -> Any:
    """Fit a model by the method and seed in the flags. A fit is returned as it is."""
    return source if isinstance(source, Fit | Complex) else source.fit(options.method, options.seed)
