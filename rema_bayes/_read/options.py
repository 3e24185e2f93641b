"""The options for reading a table, checked."""

from collections.abc import Mapping, Sequence
from typing import Any

from .. import _options
from .._errors import InputError
from .cells import as_name
from .reshaping import RESHAPING_KEYS

READING_KEYS = (
    "columns", "where", "sum_over", "strata", "sheet", "encoding", "decimal", "cv_unit", "spread",
    *RESHAPING_KEYS,
)  # fmt: skip
_CHOICES = {"decimal": (".", ","), "cv_unit": ("fraction", "percent"), "spread": ("cv", "se")}


def reading_options(given: Mapping[str, Any], label: str, roles: Sequence[str]) -> dict[str, Any]:
    options = {key: given[key] for key in READING_KEYS if given.get(key) is not None}
    options["columns"] = _options.section(f"{label}: columns", options.get("columns"), roles)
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
    if "scale" in options:
        options["scale"] = _options.number(f"{label}: scale", options["scale"], above=0)
    return {"sum_over": [], "cv_unit": None, "label": label, "covariates": (), **options}


def _rules(place: str, given: Any) -> list[dict[str, Any]]:
    rules = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(rule, Mapping) for rule in rules):
        raise InputError(f'{place}: expected headings and values, as in {{"year": [1984, 1987]}}.')
    return [own for rule in rules if (own := _options.section(place, rule))]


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
