"""Making the settings of a model as it would have been in an earlier year."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.cells import as_name
from .parameters import SHARED_GROUP, Parameter
from .settings import Settings
from .spec import Spec
from .surveys import BIOMASS, Survey
from .zeros import HAULS


def settings_as_of(settings: Settings, spec: Spec, year: Any) -> Settings:
    """Remove the surveys' rows after `year`, and any index that had not begun. Catches all stay.

    `spec` describes the whole model. The result ends no later than `year`, unless the settings give
    an `end_year`.
    """
    year = _options.whole("as_of (a year)", year, 0, 9999)
    biomass, *indices = spec.surveys
    seen = _seen_strata(biomass, spec, year)
    if unseen := [name for name in spec.strata if name not in seen]:
        raise InputError(
            f"as_of: {listed(unseen)} has no positive estimate by {year}, so its level cannot be "
            "estimated. Choose a later year, or leave that stratum out of the table."
        )
    kept = {
        survey.name: _survey_as_of(settings["index"][survey.name], survey, spec, year)
        for survey in indices
        if _seen_strata(survey, spec, year)
    }
    earlier = {
        **settings,
        BIOMASS: _survey_as_of(settings[BIOMASS], biomass, spec, year),
        "index": kept,
    }
    return {"end_year": min(year, spec.years[-1]), **earlier}


def _seen_strata(survey: Survey, spec: Spec, year: int) -> list[str]:
    """List the strata of a survey that had begun by `year`: as a rule, with a positive estimate."""
    table = survey.table
    inside = (table.year >= spec.years[0]) & (table.year <= year)
    is_sum = np.isin(table.stratum, list(survey.sums))  # a sum needs no level of its own
    seen = inside & ((table.value > 0) | (is_sum & (table.value == 0)))
    # A stratum with only zeros is kept here, so that it is later left out with a notice.
    if survey.zeros == HAULS and seen.any():
        seen = inside & (table.value >= 0)
    return list(dict.fromkeys(table.stratum[seen]))


def _survey_as_of(options: Settings, survey: Survey, spec: Spec, year: int) -> Settings:
    """Cut a survey's options back to `year`, without later rows or later breaks in q.

    Strata that had not begun are dropped, with the options that name them.
    """
    table, seen = options["data"], _seen_strata(survey, spec, year)
    not_begun = [name for name in survey.covers if name not in seen]
    is_kept = (table.year <= year) & ~np.isin(table.stratum, not_begun)
    options = {**options, "data": table.rows(is_kept)}
    if starts := sorted({p.years.start for p in survey.parameters} - {0}):
        last = survey.year[survey.year <= year].max()
        options["q"] = {**options["q"], "breaks": [at for at in starts if at <= last] or None}
    if len(seen) == len(survey.covers):
        return options
    if options.get("covers"):
        covers = survey.sums or survey.covers
        options["covers"] = {name: list(covers[name]) for name in seen if name in covers} or None
    for kind in {parameter.kind for parameter in survey.parameters}:
        if isinstance(options.get(kind), Mapping):
            groups = {
                _group_without_years(parameter): [name for name in parameter.strata if name in seen]
                for parameter in survey.parameters
                if parameter.kind == kind
            }
            options[kind] = _without_empty_groups(options[kind], groups)
    return options


def _group_without_years(parameter: Parameter) -> str:
    """Give the name of a parameter's group as the settings have it, without any block of years."""
    if len(parameter.years) == len(Parameter.years):
        return parameter.group
    return parameter.group.rpartition(", ")[0] or SHARED_GROUP


def _without_empty_groups(options: Mapping[str, Any], groups: Mapping[str, list[str]]) -> Settings:
    """Remove from a parameter's options the groups that have no strata left in `groups`."""

    def kept(key: str, value: Any) -> Any:
        if not isinstance(value, Mapping):
            return value
        if key == "by":
            return {group: strata for group, strata in groups.items() if strata}
        left = [name for name in value if groups.get(as_name(name)) != []]
        return {name: value[name] for name in left} or None

    return {key: kept(key, value) for key, value in options.items()}
