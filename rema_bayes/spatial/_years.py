"""Which hauls a spatial model fits, and which years it estimates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _options
from .._errors import InputError, listed
from .._spec.spec import parse_years
from ._parameters import Forms
from ._records import Hauls


class Years(NamedTuple):
    estimated: Sequence[int]
    surveyed: Hauls  # all from start_year to end_year
    fitted: Hauls  # without a year of zeros that has a level of its own, since that would be -inf
    of_zeros: list[int]


def choose_years(settings: Mapping[str, Any], forms: Forms, notices: list[str]) -> Years:
    given = settings["hauls"]
    span = parse_years(settings, int(given.year.min()), int(given.year.max()))
    hauls = _within(given, span, notices)
    zeros = _zero_years(settings.get("zero_years"), given, hauls)
    if (hauls.catch > 0).all():
        raise InputError(
            "hauls: every catch is positive, so the chance of a catch cannot be estimated. Add the "
            "hauls that caught none, with a catch of 0."
        )
    if not forms.needs_hauls:
        return Years(span, hauls, hauls, zeros)
    if span[-1] > hauls.year.max():
        notices.append(
            f"end_year: with independent years there is no estimate after the last survey, of "
            f"{hauls.year.max()}. To project, give spatial.index(fit) to rb.Model with end_year."
        )
    fitted = hauls.rows(~np.isin(hauls.year, zeros))
    return Years(np.unique(fitted.year).tolist(), hauls, fitted, zeros)


def _within(hauls: Hauls, years: range, notices: list[str]) -> Hauls:
    inside = (hauls.year >= years[0]) & (hauls.year <= years[-1])
    if not inside.any():
        raise InputError(f"hauls: none is from {years[0]} to {years[-1]}. Check the years.")
    if outside := np.unique(hauls.year[~inside]).tolist():
        notices.append(
            f"hauls: those of {listed(outside)} are outside {years[0]} to {years[-1]} and were "
            "left out. Change start_year or end_year to use them."
        )
    return hauls.rows(inside)


def _zero_years(given: Any, every: Hauls, used: Hauls) -> list[int]:
    each = _options.none_or_more("zero_years", given)
    declared = [_options.whole("zero_years", year, 0, 9999) for year in each]
    empty = np.setdiff1d(every.year, every.year[every.catch > 0]).tolist()
    if wrong := [year for year in declared if year not in empty]:
        why = "a haul that caught some" if wrong[0] in every.year else "no hauls"
        raise InputError(f"zero_years: {wrong[0]} has {why}. Remove it from `zero_years`.")
    if not used.catch.any():
        raise InputError("hauls: none caught anything. Check the species and the catch column.")
    zeros = [year for year in empty if year in used.year]
    if undeclared := [year for year in zeros if year not in declared]:
        raise InputError(
            f"hauls: {listed(undeclared)} has no positive haul. If those zeros are real, say so "
            f"with zero_years={zeros} (or --zero-years), and the index will be zero there. Remove "
            "that year's hauls only if the species was not recorded, or a collapse would be hidden."
        )
    return zeros
