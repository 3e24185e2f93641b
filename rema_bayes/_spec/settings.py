"""Reading and changing settings: a model's options as nested dicts, with its tables read."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from .._base import options as _options
from .._base.errors import InputError, unknown
from .._read.options import READING_KEYS
from .._read.rereading import Rereader
from .._read.survey import read_table
from .._read.table import Covers, Table
from .harvest_rule import (
    refuse_stray_harvest_keys,
    warn_of_dropped_catch_options,
    with_catches_read,
)
from .joined import names_by_group
from .surveys import BIOMASS, BIOMASS_KEYS, INDEX_KEYS, covariate_names, survey_place

MODEL_KEYS = (
    "name", "start_year", "end_year", "extra_cv_form", "unit", "areas",
    "process_error", "reversion", "robust", "biomass", "index", "harvest", "program",
)  # fmt: skip
# A change to one of these replaces it whole; other tables of options are merged key by key.
_REPLACED_WHOLE = {
    "areas",
    "by",
    "prior",
    "fixed",
    "covers",
    "natural_mortality",
    "basis",
    "split",
    "catch",
}
Settings = dict[str, Any]


def _check_model_keys(given: Mapping[str, Any]) -> Settings:
    """Refuse unknown or misplaced keys of a model, and return its options that are not None."""
    if "members" in given:
        raise InputError(
            "model: these settings have `members`, so they describe a complex and not a single "
            "stock. Give the file to `rema-bayes fit`, or in Python fit each member and give the "
            "fits to rb.Complex."
        )
    for key, value in _options.section("model", given).items():
        if key in BIOMASS_KEYS and key not in (*MODEL_KEYS, "data"):
            raise InputError(
                f"model: unknown key {key!r}, which belongs to a survey. Write "
                f'biomass={{"data": ..., "{key}": {value!r:.80}}}, or put it under [biomass] in a '
                "model file."
            )
    refuse_stray_harvest_keys("model", given)
    for section in ("harvest", "process_error", "reversion"):
        _refuse_misplaced(section, given.get(section))
    return _options.section("model", given, MODEL_KEYS)


def _refuse_misplaced(place: str, options: Any) -> None:
    """Refuse a setting of the whole model that is found inside a section.

    This is an easy slip, since a line that is added at the end of a model file falls into its last
    section.
    """
    if not isinstance(options, Mapping):
        return
    if misplaced := [key for key in MODEL_KEYS if key in options and key != BIOMASS]:
        raise InputError(
            f"{place}.{misplaced[0]}: this setting belongs to the whole model, and not to "
            f"[{place}]. In a model file, move it above the first [section]. In a call to Model, "
            "give it as an argument of its own."
        )


def read_settings(given: Mapping[str, Any], folder: Path | None = None) -> Settings:
    """Check the keys of a model's options, and read its tables of surveys and catches.

    File names are relative to `folder`, if that is given.
    """
    settings = _check_model_keys(given)
    if BIOMASS not in settings:
        raise InputError(
            "model: there is no biomass survey. In a model file, add a [biomass] section with data "
            '= "file.csv". In a call to Model, give the survey\'s table as `biomass`.'
        )
    settings[BIOMASS] = _read_survey(BIOMASS, settings[BIOMASS], folder)
    indices = _options.section("index", _named_indices(settings.get("index")))
    for name in indices:
        if name in (BIOMASS, ""):
            raise InputError(f"index: {name!r} cannot name an index. Choose another name.")
    settings["index"] = {name: _read_survey(name, index, folder) for name, index in indices.items()}
    return copy_nested(with_catches_read(settings, folder))


def copy_nested(value: Any) -> Any:
    """Copy nested dicts, and their lists and sets, to keep a caller's later edits from a model.

    The items of a list are not copied.
    """
    if isinstance(value, Mapping):
        return {key: copy_nested(item) for key, item in value.items()}
    return copy.copy(value) if isinstance(value, list | set) else value


def _named_indices(given: Any) -> Any:
    """Put an index that was given alone, with no name, under the name "index"."""
    is_lone = given is not None and (not isinstance(given, Mapping) or "data" in given)
    return {"index": given} if is_lone else given


def _as_options(given: Any) -> Any:
    """Turn a survey that was given as only a table or file into options with that as `data`."""
    return given if given is None or isinstance(given, Mapping) else {"data": given}


def _read_survey(name: str, given: Any, folder: Path | None) -> Settings:
    """Check a survey's keys, and replace its `data` and reading options with the table as read."""
    place = survey_place(name)
    _refuse_misplaced(place, _as_options(given))
    keys = BIOMASS_KEYS if name == BIOMASS else INDEX_KEYS
    options = _options.section(place, _as_options(given), keys)
    reading = {key: options.pop(key) for key in READING_KEYS if key in options}
    data = options.get("data")
    if data is None:
        raise InputError(
            f'{place}: this survey has no table. Under [{place}], add data = "file.csv".'
        )
    if isinstance(data, Table) and not reading:
        return options
    if folder is not None and isinstance(data, str):
        data = folder / Path(data.replace("\\", "/")).expanduser()
    table = read_table(data, reading, place, *_reader_needs(name, options))
    return {**options, "data": table}


def needs_cv(options: Mapping[str, Any]) -> bool:
    """Say whether a survey's table must hold CVs, because no option takes their place."""
    return options.get("cv") is None and str(options.get("dispersion")).casefold() != "estimated"


def _reader_needs(name: str, options: Mapping[str, Any]) -> tuple[bool, list[str], Covers]:
    """Tell the reader whether a survey needs CVs, which covariates it has, and its `covers`."""
    place = survey_place(name)
    covers = names_by_group(f"{place}.covers", options.get("covers"))
    return needs_cv(options), covariate_names(place, options), covers


def merge_settings(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Apply the arguments of `Model.replace` to settings, reading tables again where needed.

    An assumption that was made about an ADMB file is dropped once a change gives that setting.
    """
    _check_model_keys(changes)
    changes = dict(changes)
    warn_of_dropped_catch_options(settings.get("harvest"), changes.get("harvest"))
    if BIOMASS in changes:
        changes[BIOMASS] = _as_options(changes[BIOMASS])
    if changes.get("index") is not None:
        named = _named_indices(changes["index"])
        if named is not changes["index"] and len(settings["index"]) == 1:
            named = dict.fromkeys(settings["index"], changes["index"])
        changes["index"] = {name: _as_options(index) for name, index in named.items()}
        for name, index in named.items():
            if index is None and name not in settings["index"]:
                raise unknown("index", "value", name, settings["index"])
    result = merge_nested(settings, changes)
    result[BIOMASS] = _with_table_varied(BIOMASS, settings[BIOMASS], result[BIOMASS])
    if result["index"] is not None:
        result["index"] = {
            name: _with_table_varied(name, settings["index"].get(name), options)
            for name, options in result["index"].items()
        }
    if isinstance(table := (result[BIOMASS] or {}).get("data"), Table):
        unsettled = [
            pair for pair in table.source.assumptions if not _gives_or_removes(changes, pair[0])
        ]
        result[BIOMASS] = {**result[BIOMASS], "data": table.with_source(assumptions=unsettled)}
    return result


def _with_table_varied(name: str, before: Settings | None, options: Settings | None) -> Any:
    """Apply any new data or reading options to a survey's table.

    `before` is the survey's options before the change, and `options` is those merged with the
    change.
    """
    if before is None or options is None or options["data"] is None:
        return options
    place, table, data = survey_place(name), before["data"], options["data"]
    changes = {key: options[key] for key in READING_KEYS if key in options}
    options = {key: value for key, value in options.items() if key not in changes}
    reader = (place, *_reader_needs(name, options))
    if isinstance(data, Table):
        return {**options, "data": Rereader(data, *reader).with_options(changes)}
    return {**options, "data": Rereader(table, *reader).of_new_data(data, changes)}


def _gives_or_removes(changes: Any, setting: str) -> bool:
    """Say whether the changes give or remove a setting such as "index.longline.q"."""
    for key in setting.split("."):
        if not isinstance(changes, Mapping) or key not in changes:
            return changes is None
        changes = changes[key]
    return True


def with_notices(settings: Settings, notices: Sequence[str]) -> Settings:
    """Add doubts about a whole model file to the settings, where the biomass table keeps them."""
    table = settings[BIOMASS]["data"]
    table = table.with_source(notices=(*table.source.notices, *notices))
    return {**settings, BIOMASS: {**settings[BIOMASS], "data": table}}


def merge_nested(old: Mapping[str, Any], changes: Mapping[str, Any]) -> Settings:
    """Merge changes into nested options key by key, except for those that are replaced whole."""
    result = dict(old)
    for key, value in changes.items():
        nested = isinstance(value, Mapping) and isinstance(old.get(key), Mapping)
        result[key] = (
            merge_nested(old[key], value) if nested and key not in _REPLACED_WHOLE else value
        )
    return result
