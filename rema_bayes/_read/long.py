"""Tables with one row for each estimate."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from .._errors import InputError, listed
from . import columns
from .cells import Percent, as_name, as_number, decimal_mark, is_missing, is_number
from .sheet import Sheet
from .table import ONLY_STRATUM, Record, sum_records

STRATUM: columns.Usual = (
    ("stratum", "strata", "stratum_name", "strata_name"),
    ("area", "region", "subregion", "subarea", "district", "area_name", "regulatory_area_name",
     "regulatory_area", "management_area", "council_sablefish_management_area"),
    ("survey",),
)  # fmt: skip
VALUE: columns.Usual = (
    ("biomass", "cpue", "value", "rpw", "rpn", "estimate", "area_biomass", "stratum_biomass",
     "total_biomass", "biomass_t", "biomass_mt", "biomass_kg", "biomass_tonnes", "biom"),
    ("index", "est", "abundance"),
)  # fmt: skip
UNCERTAINTY = {
    "cv": ("cv", "c_v", "cv_percent", "cv_pct", "percent_cv", "coefficient_of_variation"),
    "se": ("se", "s_e", "sd", "std_error", "stderr", "standard_error"),
    "variance": ("var", "variance"),
}
ROLES = ("stratum", "year", "value", *UNCERTAINTY)
INDEX_HEADINGS = ("cpue", "rpw", "rpn", "index", "abundance")
_SPECIES_WORDS = ("species", "common_name", "stock", "sex")


def read_long(
    sheet: Sheet,
    years: Sequence[int],
    options: Mapping[str, Any],
    need_cv: bool,
    notices: list[str],
) -> list[Record]:
    named = options["columns"]
    summed = [columns.named_column(sheet, name) for name in options["sum_over"]]
    value = columns.require_column(sheet, "value", named, VALUE)
    spreads = _uncertainty_columns(sheet, named, value, need_cv)
    stratum = _stratum_column(sheet, named, summed)
    strata = [_stratum_name(sheet, number, cells, stratum) for number, cells in sheet.rows]
    used = {columns.require_column(sheet, "year", named, columns.YEAR), value, *spreads.values()}
    others = [
        at for at, name in enumerate(sheet.header) if name and at not in {*used, stratum, *summed}
    ]
    _refuse_repeats(sheet, list(zip(strata, years, strict=True)), summed, others, stratum is None)
    chosen = [columns.named_column(sheet, name) for name in options["where"]]
    wanted_one = "stratum" in named or bool(summed)
    notices += _unused_labels(
        sheet, set(others) - set(chosen), stratum is None and not wanted_one, summed
    )

    decimal = options.get("decimal") or decimal_mark(
        (
            (sheet.place(number, at), cells[at])
            for number, cells in sheet.rows
            for at in (value, *spreads.values())
            if isinstance(cells[at], str)
        ),
        sheet.likely_decimal,
    )
    percent = "cv" in spreads and in_percent(sheet.header[spreads["cv"]], options)
    records, disagreeing = [], []
    for (number, cells), name, year in zip(sheet.rows, strata, years, strict=True):
        estimate = as_estimate(cells[value], sheet.place(number, value), decimal)
        cvs = [
            as_cv(kind, as_number(cells[at], sheet.place(number, at), decimal), estimate, percent)
            for kind, at in spreads.items()
        ]
        cvs = [cv for cv in cvs if not math.isnan(cv)] or [math.nan]
        if estimate > 0 and max(cvs) - min(cvs) > 0.006 + 0.05 * cvs[0]:
            disagreeing.append(number)
        records.append(Record(name, year, estimate, cvs[0], sheet.place(number)))
    if disagreeing:
        headings = [sheet.header[at] for at in spreads.values()]
        raise InputError(
            f"{sheet.place(disagreeing[0])}: columns {listed(headings)} give different CVs. Name "
            "the right one in `columns`, as in "
            f"{columns.example(next(iter(spreads)), headings[0])}."
        )
    return sum_records(records, sheet.origin, need_cv, notices) if summed else records


def index_heading(sheet: Sheet, named: Mapping[str, Any]) -> str:
    """The heading of the values, if it suggests a relative index and the user has not ruled."""
    heading = sheet.header[columns.require_column(sheet, "value", named, VALUE)]
    simple = columns.simplified(heading)
    if simple in INDEX_HEADINGS:
        return "" if "value" in named else heading
    # Any other heading has to be named to be read at all, so naming it confirms nothing.
    return heading if set(simple.split("_")) & {"cpue", "rpw", "rpn"} else ""


def index_as_biomass(origin: str, heading: str) -> str:
    is_usual = columns.simplified(heading) in INDEX_HEADINGS
    how = "naming it as `value` in `columns`" if is_usual else "calling the column 'biomass'"
    return (
        f"{origin}: column {heading!r} looks like a relative index, but is taken as absolute "
        f"biomass, so any catch advice is wrong. Give it as an index, or confirm it by {how}."
    )


def in_percent(heading: str, options: Mapping[str, Any]) -> bool:
    marked = any(mark in heading.casefold() for mark in ("%", "percent", "pct"))
    return options.get("cv_unit", "percent" if marked else "fraction") == "percent"


def as_estimate(cell: Any, place: str, decimal: str) -> float:
    estimate = as_number(cell, place, decimal)
    if isinstance(estimate, Percent):
        raise InputError(f"{place}: an estimate cannot be a percentage. Check the column headings.")
    return estimate


def as_cv(kind: str, spread: float, estimate: float, percent: bool) -> float:
    if kind == "cv" or isinstance(spread, Percent):
        return spread / 100 if percent and not isinstance(spread, Percent) else float(spread)
    if not estimate > 0:
        return math.nan
    return (math.sqrt(spread) if kind == "variance" and spread > 0 else spread) / estimate


def _uncertainty_columns(
    sheet: Sheet, named: Mapping[str, Any], value: int, need_cv: bool
) -> dict[str, int]:
    if chosen := [kind for kind in UNCERTAINTY if kind in named]:
        return {kind: columns.named_column(sheet, named[kind]) for kind in chosen}
    heading = columns.simplified(sheet.header[value])
    stems = [heading, "biomass"] if "biomass" in heading else [heading]
    # Beside two kinds of estimate, a bare 'cv' could belong to either.
    has_rival = set(columns.matching(sheet, VALUE[0])) - {value}
    found = {}
    for kind, words in UNCERTAINTY.items():
        tied = [
            name
            for stem in stems
            for word in words
            for name in (f"{stem}_{word}", f"{word}_{stem}")
        ]
        column = columns.find_column(sheet, kind, named, [tied] if has_rival else [tied, words])
        if column is not None:
            found[kind] = column
    if need_cv and not found:
        raise InputError(
            f"{sheet.origin}: no uncertainty column for {sheet.header[value]!r} among "
            f"{listed(filter(None, sheet.header))}. Call it 'cv', 'se' or 'variance', or name it "
            f"in `columns`, as in {columns.example('cv', 'its name')}."
        )
    return found


def _stratum_column(sheet: Sheet, named: Mapping[str, Any], summed: list[int]) -> int | None:
    if named.get("stratum") is False:
        return None
    gone = {columns.simplified(sheet.header[at]) for at in summed}
    usual = [[name for name in tier if name not in gone] for tier in STRATUM]
    return columns.find_column(sheet, "stratum", named, usual)


def _stratum_name(sheet: Sheet, number: Any, cells: list[Any], column: int | None) -> str:
    name = ONLY_STRATUM if column is None else as_name(cells[column])
    if not name:
        raise InputError(
            f"{sheet.place(number, column)}: no stratum name. Fill in every row. (pandas reads the "
            "name NA as missing: pass the file's name instead of a DataFrame.)"
        )
    return name


def _is_species(heading: str) -> bool:
    return any(word in columns.simplified(heading) for word in _SPECIES_WORDS)


def _is_label(sheet: Sheet, column: int) -> bool:
    return any(not is_number(row[column]) and not is_missing(row[column]) for _, row in sheet.rows)


def _refuse_repeats(
    sheet: Sheet, keys: list[tuple[str, int]], summed: list[int], others: list[int], no_strata: bool
) -> None:
    groups: dict[tuple[Any, ...], list[tuple[Any, list[Any]]]] = {}
    for key, row in zip(keys, sheet.rows, strict=True):
        groups.setdefault((*key, *(as_name(row[1][at]) for at in summed)), []).append(row)
    repeated = {key: rows for key, rows in groups.items() if len(rows) > 1}
    if not repeated:
        return
    (stratum, year, *_), rows = next(iter(repeated.items()))
    start = f"{sheet.origin}, rows {listed((number for number, _ in rows), 6)}: "
    start += f"the year {year} is repeated" if no_strata else f"{stratum!r} in {year} is repeated"
    causes = [
        at
        for at in others
        if len({as_name(cells[at]) for _, cells in rows}) > 1
        and (
            _is_species(sheet.header[at])
            or len({as_name(cells[at]) for _, cells in sheet.rows}) < len(sheet.rows)
        )
    ]
    if not causes:
        raise InputError(
            f"{start}. Keep one row for each stratum and year; they are never averaged."
        )
    cause = max(causes, key=lambda at: (_is_species(sheet.header[at]), _is_label(sheet, at)))
    heading, values = sheet.header[cause], [as_name(cells[cause]) for _, cells in rows]
    as_strata = f", make them the strata with `columns` {columns.example('stratum', heading)}"
    raise InputError(
        f"{start}, because column {heading!r} holds {listed(dict.fromkeys(values), 6)}. Choose one "
        f"with `where` {columns.example(heading, values[0])}{as_strata if no_strata else ''}, or "
        f'add them up with `sum_over` "{heading}".'
    )


def _unused_labels(sheet: Sheet, others: set[int], no_strata: bool, summed: list[int]) -> list[str]:
    """Two areas or species surveyed in different years would pass as one, with no repeat to see."""
    notices = []
    for at in sorted(others):
        values = dict.fromkeys(as_name(cells[at]) for _, cells in sheet.rows)
        suspect = (_is_species(sheet.header[at]) and not summed) or (
            no_strata and _is_label(sheet, at)
        )
        if suspect and 1 < len(values) < len(sheet.rows):
            notices.append(
                f"{sheet.origin}: column {sheet.header[at]!r} holds {listed(values, 4)}, but is "
                "not used. If these are different strata or stocks, name it as `stratum` in "
                "`columns`, or choose one with `where`."
            )
    return notices
