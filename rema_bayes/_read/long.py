"""Tables with one row for each estimate."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._errors import InputError, listed
from . import columns, headings, stock_synthesis
from .cells import as_estimate, as_name, as_number, decimal_mark, is_missing
from .repeats import changing_survey, refuse_repeats, unused_labels
from .sheet import Sheet
from .spreads import Spread, find_spreads, read_cvs
from .table import ONLY_STRATUM, Record, Source
from .units import is_density, unit_named, unit_of, without_unit


def read_long(
    sheet: Sheet,
    years: Sequence[int],
    options: Mapping[str, Any],
    need_cv: bool,
    notices: list[str],
) -> tuple[list[Record], Source]:
    named = options["columns"]
    summed = [columns.named_column(sheet, name) for name in options["sum_over"]]
    year = columns.require_column(sheet, "year", named, headings.YEAR)
    synthesis = stock_synthesis.layout(sheet)
    if synthesis and "value" not in named and not columns.matching(sheet, headings.VALUE[0]):
        value = columns.named_column(sheet, sheet.header[synthesis.value])
    else:
        value = columns.require_column(sheet, "value", named, headings.VALUE)
    stratum = _stratum_column(sheet, named, summed, value)
    if synthesis:
        stock_synthesis.refuse_misreading(sheet, synthesis, value, [stratum, *summed])
    spreads = find_spreads(sheet, options, value, synthesis is not None, need_cv)
    covariates = [columns.named_column(sheet, name) for name in options["covariates"]]
    numeric = [value, *(spread.column for spread in spreads), *covariates]
    decimal = options.get("decimal") or decimal_mark(
        (
            (sheet.place(number, at), cells[at])
            for number, cells in sheet.rows
            for at in numeric
            if isinstance(cells[at], str)
        ),
        sheet.likely_decimal,
    )
    estimates = [
        as_estimate(cells[value], sheet.place(n, value), decimal) for n, cells in sheet.rows
    ]
    keys: list[tuple[Any, ...]] = [
        (_stratum_name(sheet, number, cells, stratum), own, *(as_name(cells[at]) for at in summed))
        for (number, cells), own in zip(sheet.rows, years, strict=True)
    ]
    marked = columns.matching(sheet, headings.CAUTION)
    notices += [notice for at in marked for notice in _cautions_in(sheet, at, keys)]
    used = {year, stratum, *numeric, *summed, *marked}
    others = [at for at, name in enumerate(sheet.header) if name and at not in used]
    refuse_repeats(sheet, keys, estimates, others, stratum is not None, options["sum_over"])
    chosen = [
        at for at in others if sheet.header[at].casefold() in map(str.casefold, options["where"])
    ]
    no_strata = stratum is None and "stratum" not in named and not summed
    notices += unused_labels(sheet, set(others) - set(chosen), no_strata, bool(summed))
    notices += changing_survey(sheet, set(others) - set(chosen), [key[0] for key in keys])
    notices += _spread_of_another(sheet, value, spreads, named)
    if (
        (summed or options["rename"])
        and 0 in estimates
        and any(s.kind == "log_sd" for s in spreads)
    ):
        notices.append(
            f"{sheet.origin}: its zeros are added up as true zeros, but a model-based index has "
            "them where there was no survey. If so, drop those rows with `exclude`."
        )
    cvs = read_cvs(sheet, spreads, np.array(estimates), options, decimal, notices)
    records = []
    for (name, when, *parts), estimate, cv, (number, cells) in zip(
        keys, estimates, cvs.tolist(), sheet.rows, strict=True
    ):
        own = (as_number(cells[at], sheet.place(number, at), decimal, False) for at in covariates)
        records.append(Record(name, when, estimate, cv, sheet.place(number), (*parts,), (*own,)))
    heading, unit = sheet.header[value], read_unit(sheet, [sheet.header[value]])
    if headings.simplified(heading).split("_")[0] in ("log", "ln"):
        notices.append(
            f"{sheet.origin}: column {heading!r} looks like logarithms, but is taken as the "
            "estimates themselves. Give a column that is not logged."
        )
    return records, Source(
        index_heading=heading if _suggests_an_index(heading, unit, named) else "",
        unit=unit,
        covariates=options["covariates"],
        year_heading=sheet.header[year],
        stratum_heading="stratum" if stratum is None else sheet.header[stratum],
    )


def _cautions_in(sheet: Sheet, column: int, keys: Sequence[tuple[Any, ...]]) -> list[str]:
    """So that the doubts about an index stay with it, also through a file."""
    rows: dict[str, list[str]] = {}
    for (name, year, *_), (_, cells) in zip(keys, sheet.rows, strict=True):
        texts = (
            []
            if is_missing(cells[column])
            else as_name(cells[column]).split(headings.BETWEEN_CAUTIONS)
        )
        for text in texts:
            rows.setdefault(text, []).append(year if name == ONLY_STRATUM else f"{name} {year}")
    where = {text: listed(own, 6) for text, own in rows.items() if len(own) < len(keys)}
    return [f"{sheet.origin}: has a caution on {where.get(t, 'every row')}. {t}" for t in rows]


def _spread_of_another(
    sheet: Sheet, value: int, spreads: list[Spread], named: Mapping[str, Any]
) -> list[str]:
    """As in Biomass, Abundance, CV."""
    if len(spreads) != 1 or named.keys() & headings.UNCERTAINTY.keys():
        return []
    at, kind, _ = spreads[0]
    is_bare = headings.simplified(sheet.header[at]) in headings.UNCERTAINTY[kind]
    before = sheet.header[at - 1]
    if not (
        is_bare
        and value < at - 1
        and without_unit(before) in ("abundance", "population", "numbers")
    ):
        return []
    return [
        f"{sheet.origin}: column {sheet.header[at]!r} follows {before!r}, but is taken as that of "
        f"{sheet.header[value]!r}. If it is, confirm that by naming it as `{kind}` in `columns`."
    ]


def units_column(sheet: Sheet) -> int | None:
    found = [at for at, name in enumerate(sheet.header) if name.casefold() in headings.UNITS]
    return next((at for at in found if any(map(unit_named, columns.cells_of(sheet, at)))), None)


def read_unit(sheet: Sheet, value_headings: Sequence[str]) -> str:
    """The one unit that the estimates' headings and any units column give, or nothing."""
    found = {unit_of(heading): f"column {heading!r}" for heading in value_headings}
    if (column := units_column(sheet)) is not None:
        for number, cells in reversed(sheet.rows):
            name = as_name(cells[column])
            found[unit_named(name) or name] = f"row {number}"
    found.pop("", None)
    if len(found) > 1:
        each = listed(f"{unit} in {place}" for unit, place in found.items())
        raise InputError(
            f"{sheet.origin}: the estimates are in different units: {each}. Convert them to one, "
            "or choose one unit's rows with `where`."
        )
    return next(iter(found), "") or next(filter(None, map(_unit_in_title, sheet.above_header)), "")


def _unit_in_title(title: str) -> str:
    return unit_of(title) if title.rstrip(".: ").endswith((")", "]")) else ""


def _suggests_an_index(heading: str, unit: str, named: Mapping[str, Any]) -> bool:
    if without_unit(heading) in headings.INDEX or is_density(unit):
        return "value" not in named
    # Any other heading has to be named to be read at all, so naming it confirms nothing.
    return bool(headings.words(headings.simplified(heading)) & {"cpue", "rpw", "rpn"})


def index_as_biomass(origin: str, heading: str) -> str:
    is_usual = not _suggests_an_index(heading, "", {"value": heading})
    how = "naming it as `value` in `columns`" if is_usual else "calling the column 'biomass'"
    return (
        f"{origin}: column {heading!r} looks like a relative index, but is taken as absolute "
        f"biomass, so any catch advice is wrong. Give it as an index, or confirm it by {how}."
    )


def _stratum_column(
    sheet: Sheet, named: Mapping[str, Any], summed: list[int], value: int
) -> int | None:
    if named.get("stratum") is False:
        return None
    is_vast = headings.simplified(sheet.header[value]) == "estimate_metric_tons"
    tiers = [*headings.STRATUM, *[("fleet",)] * is_vast]  # as its table for SS3 calls a stratum
    gone = {headings.simplified(sheet.header[at]) for at in summed}
    usual = [[name for name in tier if name not in gone] for tier in tiers]
    return columns.find_column(sheet, "stratum", named, usual)


def _stratum_name(sheet: Sheet, number: Any, cells: list[Any], column: int | None) -> str:
    name = ONLY_STRATUM if column is None else as_name(cells[column])
    if not name:
        raise InputError(
            f"{sheet.place(number, column)}: no stratum name. Fill in every row. (pandas reads the "
            "name NA as missing: pass the file's name instead of a DataFrame.)"
        )
    return name
