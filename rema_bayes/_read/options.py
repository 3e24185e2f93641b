"""The options with which a table is read."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError
from .cells import as_name
from .headings import ROLES
from .hints import NO_COLUMN
from .reshaping import RESHAPING_KEYS

READING_KEYS = (
    "columns", "where", "sum_over", "strata", "sheet", "encoding", "decimal", "cv_unit", "spread",
    *RESHAPING_KEYS,
)  # fmt: skip
_CHOICES = {"decimal": (".", ","), "cv_unit": ("fraction", "percent"), "spread": ("cv", "se")}


def reading_options(given: Mapping[str, Any], label: str, roles: Sequence[str]) -> dict[str, Any]:
    """Check the reading options in `given`, and put them in a standard form with defaults.

    `roles` are the keys that `columns` may have, and `label` names the table in messages.
    """
    options = {key: given[key] for key in READING_KEYS if given.get(key) is not None}
    options["columns"] = _options.section(f"{label}: columns", options.get("columns"), roles)
    if options["columns"].get("stratum") == NO_COLUMN:
        options["columns"]["stratum"] = False
    options["where"] = _options.section(f"{label}: where", options.get("where"))
    options["exclude"] = _rules(f"{label}: exclude", options.get("exclude", []))
    options["rename"] = _new_names(f"{label}: rename", options.get("rename"))
    for key in ("sum_over", "strata"):
        if key in options:
            options[key] = list(map(as_name, _options.one_or_more(f"{label}: {key}", options[key])))
    for key in ("sheet", "encoding"):
        _options.text(f"{label}: {key}", options.get(key, ""))
    for key in _CHOICES.keys() & options.keys():
        options[key] = _options.choice(f"{label}: {key}", options[key], _CHOICES[key])
    for key in options.keys() & {"scale", "missing_cv"}:
        options[key] = _options.number(f"{label}: {key}", options[key], above=0)
    return {
        "sum_over": [],
        "cv_unit": None,
        "label": label,
        "covariates": (),
        "covers": {},
        **options,
    }


def recorded_options(given: Mapping[str, Any], label: str) -> dict[str, Any]:
    """Collect the reading options that are set, as plain values that a saved file can hold."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {as_name(key): plain(item) for key, item in value.items()}
        if isinstance(value, Iterable) and not isinstance(value, str):
            return list(map(plain, value))
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, str | int | float) else as_name(value)

    options = reading_options(given, label, ROLES)
    return {key: plain(options[key]) for key in READING_KEYS if options.get(key)}


def _rules(place: str, given: Any) -> list[dict[str, Any]]:
    rules = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(rule, Mapping) for rule in rules):
        raise InputError(f'{place}: expected headings and values, as in {{"year": [1984, 1987]}}.')
    return [checked for rule in rules if (checked := _options.section(place, rule))]


def _new_names(place: str, given: Any) -> dict[str, str]:
    names = {}
    for old, new in _options.section(place, given).items():
        if not isinstance(new, str | int) or isinstance(new, bool) or not as_name(new):
            raise InputError(
                f"{place}: expected each old name with its new one, as in "
                f'{{"Shelf": "Gulf", "Slope": "Gulf"}}, not {new!r} for {old!r}.'
            )
        names[as_name(old)] = as_name(new)
    return names
