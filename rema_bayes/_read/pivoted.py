"""Tables from tidyr's pivot_wider, with headings such as biomass_West and cv_West."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from .._errors import InputError, listed, warn
from . import columns, headings
from .cells import is_missing
from .finding_units import read_unit
from .sheet import Sheet
from .units import unit_of, without_unit
from .wide import stratum_names

_VALUES = {name for tier in headings.VALUE for name in tier if "_" not in name}
_BARE_SPREADS = {name for names in headings.UNCERTAINTY.values() for name in names}
_SPREADS = {
    *_BARE_SPREADS,
    *headings.NATURAL_SE,
    *(name for v in _VALUES for s in _BARE_SPREADS for name in (f"{v}_{s}", f"{s}_{v}")),
}


class _Column(NamedTuple):
    at: int
    measure: str  # "biomass" of biomass_West
    stratum: str


def _key(stratum: str) -> str:
    """Columns are paired by name alone, whatever its case or R's dots."""
    return re.sub(r"[\s._]+", "", stratum.casefold())


def _splits(at: int, heading: str, named: Mapping[str, Any]) -> list[_Column]:
    """At each measure that starts the heading, the longest first, and then at each that ends it."""
    known = {*_VALUES, *_SPREADS, *headings.LOG_VALUE, "lwr", "upr", "lower", "upper"}
    known |= {without_unit(str(name)) for role, name in named.items() if role != "year"}
    gaps = re.finditer(r"[_ .:]+(?![^(\[]*[)\]])(?![(\[])", heading)
    halves = [(heading[: gap.start()], heading[gap.end() :]) for gap in gaps]
    each = (*reversed(halves), *((after, before) for before, after in halves))
    found = [_Column(at, own, name) for own, name in each if name and without_unit(own) in known]
    return list(map(_with_unit_in_measure, found))


def _with_unit_in_measure(column: _Column) -> _Column:
    """In 'biomass_West (kg)' the stratum is West."""
    match = re.fullmatch(r"(.+?)\s*([(\[].*[)\]])", column.stratum)
    if match and (unit_of(match[2]) or "%" in match[2]):
        return _Column(column.at, f"{column.measure} {match[2]}", match[1])
    return column


def _split_headings(sheet: Sheet, named: Mapping[str, Any]) -> list[_Column]:
    """biomass_SE is the biomass of a stratum called SE, if other headings name that stratum."""
    ways = [_splits(at, heading, named) for at, heading in enumerate(sheet.header)]
    counts = Counter(key for own in ways for key in {_key(column.stratum) for column in own})
    has_plain_value, found = bool(columns.matching(sheet, sorted(_VALUES))), []
    for at, (heading, own) in enumerate(zip(sheet.header, ways, strict=True)):
        best = max(own, key=lambda column: counts[_key(column.stratum)] > 1, default=None)
        if headings.simplified(heading) in _SPREADS and best is not None:
            found += [best] * (counts[_key(best.stratum)] > 1 and not has_plain_value)
        elif best is not None:
            found.append(best)
        elif counts[_key(name := re.sub(r"\s*[(\[].*", "", heading))] and not has_plain_value:
            found.append(
                _Column(at, f"biomass{heading.removeprefix(name)}", name)
            )  # beside West_cv
    return found


def unpivoted(sheet: Sheet, options: Mapping[str, Any], need_cv: bool) -> Sheet | None:
    """The table with a row for each estimate, or None if it is not of this kind."""
    named = options["columns"]
    names = {name.casefold() for name in sheet.header}
    is_named = any(str(name).casefold() in names for role, name in named.items() if role != "year")
    long_headings = [*headings.STRATUM[0], *headings.STRATUM[1]]
    if is_named or "stratum" in named or {*map(headings.simplified, names)} & {*long_headings}:
        return None
    split = _split_headings(sheet, named)
    strata = _by_stratum(sheet, split)
    values = {*_VALUES, *([without_unit(str(named["value"]))] if "value" in named else [])}
    spreads = {
        *_SPREADS,
        *(without_unit(str(named[k])) for k in headings.UNCERTAINTY if k in named),
    }
    estimated = [own for own in strata.values() if values & own.keys()]
    paired = [own for own in estimated if spreads & own.keys() or not need_cv]
    if len(paired) < (2 if columns.matching(sheet, sorted(_VALUES)) else 1):
        return None
    if bare := [name for name in sheet.header if headings.simplified(name) in _BARE_SPREADS]:
        if len(paired) > 1:
            warn(
                f"{sheet.origin}: has columns for each stratum, but only those of the whole, such "
                f"as {bare[0]!r}, were read. To fit the strata, remove the columns of the whole. "
                "To fit the whole, name its estimates as `value` in `columns`."
            )
        return None
    if len(estimated) == 1 and columns.matching(sheet, headings.VALUE[0]):
        return None
    for own in strata.values():
        first = next(iter(own.values()))
        if own not in paired and not headings.is_total_name(first.stratum):
            lacking = "uncertainty" if own in estimated else "estimates"
            raise InputError(
                f"{sheet.origin}: column {sheet.header[first.at]!r} has no column of {lacking} "
                f"for {first.stratum!r} among {listed(sheet.header)}. Spell the stratum the same "
                "in both headings, or remove the column."
            )
    leaders = [own[min(values & own.keys())] for own in estimated]
    read_unit(sheet, [leader.measure for leader in leaders])  # which refuses a mixture
    order = sorted(range(len(leaders)), key=lambda at: leaders[at].at)
    given = stratum_names(sheet, [leaders[at].stratum for at in order], options.get("strata"))
    return _long_sheet(sheet, dict(zip(given, (estimated[at] for at in order), strict=True)), split)


def _by_stratum(sheet: Sheet, split: list[_Column]) -> dict[str, dict[str, _Column]]:
    strata: dict[str, dict[str, _Column]] = {}
    for column in split:
        own = strata.setdefault(_key(column.stratum), {})
        first = own.setdefault(without_unit(column.measure), column)
        if first is not column:
            raise InputError(
                f"{sheet.origin}: columns {sheet.header[first.at]!r} and "
                f"{sheet.header[column.at]!r} seem to hold the same thing. Rename or remove one."
            )
    return strata


def _long_sheet(sheet: Sheet, strata: dict[str, dict[str, _Column]], split: list[_Column]) -> Sheet:
    kept = sorted(set(range(len(sheet.header))) - {column.at for column in split})
    measures: dict[str, str] = {}
    for column in sorted(split, key=lambda column: not unit_of(column.measure)):
        measures.setdefault(without_unit(column.measure), column.measure)
    rows = []
    for number, cells in sheet.rows:
        shared = [cells[at] for at in kept]
        for name, own in strata.items():
            numbers = [cells[own[key].at] if key in own else None for key in measures]
            if not all(map(is_missing, numbers)):
                rows.append((f"{number} (stratum {name!r})", [*shared, name, *numbers]))
    header = [*(sheet.header[at] for at in kept), "stratum", *measures.values()]
    pivoted = [sheet.header[column.at] for found in strata.values() for column in found.values()]
    return replace(sheet, header=header, rows=rows, pivoted_from=pivoted)
