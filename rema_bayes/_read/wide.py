"""Reading tables with columns for each stratum, as in reports or from tidyr's pivot_wider."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from .._base.errors import InputError, listed, warn
from . import columns, headings
from .cells import as_estimate, as_name, as_number, decimal_mark, is_blank, is_missing, is_number
from .finding_units import about_unit, read_unit, units_column
from .headings import STRATUM, UNCERTAINTY, VALUE, YEAR, in_percent, simplified
from .hints import Doubt, Hint, as_option
from .sheet import Sheet
from .table import ONLY_STRATUM, Record, Source
from .totals import find_sums_and_parts
from .uncertainty import as_cv
from .units import is_unit, unit_of, without_unit

_PAIR = re.compile(r"([\d.][\d.,'’ eE+-]*)\(([^()]*)\)")
_MARKED = re.compile(r"(.*?)\s*\((cv|se)\s*(%?)\)", re.IGNORECASE)


class _Series(NamedTuple):
    """One stratum's estimates and their uncertainties in a report's wide table."""

    name: str
    column: int
    kind: str | None  # of its uncertainty, if it has any
    percent_hint: str  # text from the heading, which may mark the uncertainty as a percentage
    cells: list[tuple[Any, Any]]  # estimate and uncertainty, by row


def is_wide(sheet: Sheet, named: Mapping[str, Any]) -> bool:
    """Say whether a sheet is a report's wide table: two header rows, or cells like '120 (0.3)'."""
    labels = columns.matching(sheet, [*STRATUM[0], *STRATUM[1]])
    if set(named) - {"year"} or any(not _MARKED.fullmatch(sheet.header[at]) for at in labels):
        return False
    return _has_two_header_rows(sheet) or any(
        isinstance(cell, str) and _PAIR.fullmatch(as_name(cell))
        for _, row in sheet.rows
        for cell in row
    )


def _has_two_header_rows(sheet: Sheet) -> bool:
    estimates = columns.matching(sheet, VALUE[0])
    repeated = len({simplified(sheet.header[at]) for at in estimates}) < len(estimates)
    return repeated and any(sheet.above_header[1:])


def read_wide(
    sheet: Sheet, years: Sequence[int], options: Mapping[str, Any]
) -> tuple[list[Record], Source]:
    """Read a record for each stratum and row of a report's wide table, given the rows' years."""
    if options["sum_over"]:
        raise InputError(
            f"{sheet.origin}: `sum_over` needs a table with one row for each estimate, but this "
            "table has a column for each stratum. To add up strata, give them the same name with "
            "`rename`."
        )
    year = columns.require_column(sheet, "year", options["columns"], YEAR)
    all_series = (
        _column_pairs(sheet, year) if _has_two_header_rows(sheet) else _bracketed(sheet, year)
    )
    if bare := [series.name for series in all_series if series.kind is None]:
        warn(
            f"{sheet.origin}: columns {listed(bare)} have no CVs, so they were taken to be totals "
            "or notes, and were left out."
        )
    all_series = [series for series in all_series if series.kind]
    own_names = [series.name for series in all_series]
    names = stratum_names(sheet, own_names, options.get("strata"))
    all_series = [
        series._replace(name=name) for series, name in zip(all_series, names, strict=True)
    ]
    decimal = options.get("decimal") or decimal_mark(
        (
            (sheet.place(number, series.column), cell)
            for series in all_series
            for (number, _), pair in zip(sheet.rows, series.cells, strict=True)
            for cell in pair
        ),
        sheet.likely_decimal,
    )
    records = []
    for series in all_series:
        percent = in_percent(series.percent_hint, options["cv_unit"])
        for (number, _), when, (value, spread) in zip(sheet.rows, years, series.cells, strict=True):
            if is_blank(value) and not is_number(spread):
                continue
            place = f"{sheet.place(number)}, stratum {series.name!r}"
            estimate = as_estimate(value, place, decimal)
            cv = as_cv(str(series.kind), as_number(spread, place, decimal), estimate, percent)
            records.append(Record(series.name, when, estimate, cv, place))
    value_headings = [sheet.header[series.column] for series in all_series]
    kinds = " or ".join(dict.fromkeys(f"{str(series.kind).upper()}s" for series in all_series))
    return records, Source(
        year_heading=sheet.header[year],
        reading=[f"estimates with their {kinds} for {listed(names, 6)}."],
        **about_unit(sheet, value_headings, {*own_names, *names}),
    )


def without_totals(records: list[Record], before: list[Record], origin: str) -> list[Record]:
    """Drop a wide table's totals with a warning, or keep only the total if its parts fall short.

    `before` has the records from before `exclude`, since a part that it dropped is still in the
    total.
    """
    names = list(dict.fromkeys(record.stratum for record in records))
    tally = find_sums_and_parts([record[:3] for record in before])
    if tally and not (set(tally.sums) & set(names) and set(names) - set(tally.sums)):
        return records
    if tally and tally.is_short and len(tally.total) == 1 and set(tally.beyond) <= set(names):
        text = (
            f"{origin}: {tally}. Some strata seem to be missing, so {tally.total[0]!r} is fitted "
            "and the other columns are left out."
        )
        hint = Hint(
            f"If the stock is only {listed(tally.beyond, 8)}, set <>.",
            {"where": {"stratum": tally.beyond}},
        )
        warn(Doubt(text, "short", hint))
        return [record for record in records if record.stratum in tally.total]
    overlaps = tally.overlaps if tally else []
    totals = [overlap.coarse[0] for overlap in overlaps if len(overlap.coarse) == 1]
    totals += [name for name in names if name.casefold() == "total" and len(names) > 1]
    years_of_parts = {record.year for record in records if record.stratum not in totals}
    for name in (name for name in names if name in totals):
        if alone := sorted({r.year for r in records if r.stratum == name} - years_of_parts):
            others = {"stratum": name, "year": sorted(years_of_parts)}
            warn(
                f"{origin}: only {name!r} has an estimate for {listed(alone, 6)}, so leaving "
                f"{name!r} out loses the survey of those years. To keep that survey, set `strata` "
                f"to {as_option(names)} and `exclude` to {as_option(others)}, and list the strata "
                f"that make up {name!r} in the biomass survey's `covers`."
            )
        text = (
            f"{origin}: {name!r} is the total of other strata, so it was left out. If {name!r} is "
            "really a separate stratum, list the names of all the strata in `strata`, from left "
            "to right."
        )
        confirm = Hint("To confirm that it is a total, set <>.", {"exclude": [{"stratum": name}]})
        warn(Doubt(text, f"total {name}", confirm))
    if tally and tally.is_whole and tally.parts and set(tally.beyond) & set(names):
        totals += tally.beyond
        rest = {"where": {"stratum": tally.parts + tally.beyond}}
        text = (
            f"{origin}: {tally}. To avoid counting fish twice, the model leaves out "
            f"{listed(tally.beyond, 8)}."
        )
        warn(
            Doubt(
                text,
                "beyond",
                Hint(f"If the total does not include {listed(tally.beyond, 8)}, set <>.", rest),
            )
        )
    return [record for record in records if record.stratum not in totals]


def _column_pairs(sheet: Sheet, year: int) -> list[_Series]:
    """Read the series of a table whose upper header names the stratum of each pair of columns."""
    estimates = columns.matching(sheet, VALUE[0])
    all_series = []
    for start, stop in zip(estimates, [*estimates[1:], len(sheet.header)], strict=True):
        name = next(filter(None, sheet.above_header[start:stop]), "")
        spreads = (
            (kind, at)
            for kind, words in UNCERTAINTY.items()
            for at in columns.matching(sheet, words)
        )
        kind, spread = next((pair for pair in spreads if start < pair[1] < stop), (None, year))
        cells = [(row[start], row[spread]) for _, row in sheet.rows]
        all_series.append(_Series(name, start, kind, sheet.header[spread], cells))
    return all_series


def _bracketed(sheet: Sheet, year: int) -> list[_Series]:
    """Read the series of a table whose cells give an estimate with its CV or SE in brackets."""
    all_series, notes = [], " ".join(sheet.notes)
    names_ses = re.search(r"(?i)standard errors?|\bSEs?\b", notes)
    usual = "se" if names_ses and not re.search(r"(?i)\bCVs?\b|of variation", notes) else "cv"
    for at, heading in enumerate(sheet.header):
        raw = [row[at] for _, row in sheet.rows]
        if at in (year, units_column(sheet)) or all(map(is_blank, raw)):
            continue
        pairs = [_PAIR.fullmatch(as_name(cell)) for cell in raw]
        if not heading and not any(pairs):
            continue  # R's row names
        cells = [
            (pair[1], pair[2]) if pair else (cell, None)
            for pair, cell in zip(pairs, raw, strict=True)
        ]
        marked = _MARKED.fullmatch(heading)
        name, kind, hint = marked.groups() if marked else (heading, usual, "")
        name = ONLY_STRATUM if marked and without_unit(name) in VALUE[0] else name
        all_series.append(_Series(name, at, kind.lower() if any(pairs) else None, hint, cells))
    return all_series


def stratum_names(sheet: Sheet, names: list[str], strata: Sequence[str] | None) -> list[str]:
    """Check and return the strata's names: the user's `strata`, or else `names` from headings."""
    if not names:
        raise InputError(f"{sheet.origin}: no column of estimates has CVs beside it. Add the CVs.")
    if strata is not None and len(strata) != len(names):
        raise InputError(
            f"{sheet.origin}: `strata` has {len(strata)} names, but the table has {len(names)} "
            f"strata: {listed(names)}. Give one name for each, from left to right."
        )
    names = list(strata or names)
    for name in names:
        if not name or names.count(name) > 1:
            fault = (
                f"{name!r} is the heading of {names.count(name)} strata"
                if name
                else "a stratum has no name"
            )
            raise InputError(
                f"{sheet.origin}: {fault}. From left to right, the headings are {listed(names)}. "
                "Correct the heading, or list the right names in `strata`."
            )
    return names


_VALUES = {name for tier in headings.VALUE for name in tier if "_" not in name}
_BARE_SPREADS = {name for names in headings.UNCERTAINTY.values() for name in names}
_SPREADS = {
    *_BARE_SPREADS,
    *headings.NATURAL_SE,
    *(name for v in _VALUES for s in _BARE_SPREADS for name in (f"{v}_{s}", f"{s}_{v}")),
}


_MEASURE_WORDS = re.compile(r"(?i)^biomass_|_(cv|se|sd|var|[lu]?ci|lwr|upr|lower|upper)$")


class _Column(NamedTuple):
    """A column whose heading joins a measure to a stratum, as biomass_West does."""

    at: int
    measure: str  # "biomass" of biomass_West
    stratum: str


def _key(stratum: str) -> str:
    """Reduce a stratum's name so that its columns pair up, whatever their case or R's dots."""
    return re.sub(r"[\s._]+", "", stratum.casefold())


def _splits(at: int, heading: str, named: Mapping[str, Any]) -> list[_Column]:
    """List the ways to split a heading into a measure and a stratum.

    Measures that start the heading come first, from the longest, and then those that end it.
    """
    measure_names = {*_VALUES, *_SPREADS, *headings.LOG_VALUE, "lwr", "upr", "lower", "upper"}
    measure_names |= {without_unit(str(name)) for role, name in named.items() if role != "year"}
    gaps = re.finditer(r"[_ .:]+(?![^(\[]*[)\]])(?![(\[])", heading)
    halves = [(heading[: gap.start()], heading[gap.end() :]) for gap in gaps]
    each = (*reversed(halves), *((after, before) for before, after in halves))
    splits = [
        _Column(at, measure, name)
        for measure, name in each
        if name and without_unit(measure) in measure_names
    ]
    # In BIOMASS_MT_CV there is no stratum.
    splits = [c for c in splits if not is_unit(re.sub(_MEASURE_WORDS, "", c.stratum))]
    # Nor is cv one in biomass_t_cv, or in SE_cv.
    is_whole = {c: unit_of(c.measure) or simplified(c.measure) in _BARE_SPREADS for c in splits}
    splits = [c for c in splits if not (is_whole[c] and c.stratum.casefold() == "cv")]
    return list(map(_with_unit_in_measure, splits))


def _with_unit_in_measure(column: _Column) -> _Column:
    """Move a bracketed unit to the measure, so that the stratum of 'biomass_West (kg)' is West."""
    match = re.fullmatch(r"(.+?)\s*([(\[].*[)\]])", column.stratum)
    if match and (unit_of(match[2]) or "%" in match[2]):
        return _Column(column.at, f"{column.measure} {match[2]}", match[1])
    return column


def _split_headings(sheet: Sheet, named: Mapping[str, Any]) -> list[_Column]:
    """Split each heading that names a stratum, preferring strata that other headings name too.

    So biomass_SE is the biomass of a stratum called SE only if another heading names that stratum.
    """
    ways = [_splits(at, heading, named) for at, heading in enumerate(sheet.header)]
    counts = Counter(key for way in ways for key in {_key(column.stratum) for column in way})
    has_plain_value, split_columns = bool(columns.matching(sheet, sorted(_VALUES))), []
    for at, (heading, splits) in enumerate(zip(sheet.header, ways, strict=True)):
        best = max(splits, key=lambda column: counts[_key(column.stratum)] > 1, default=None)
        if headings.simplified(heading) in _SPREADS and best is not None:
            split_columns += [best] * (counts[_key(best.stratum)] > 1 and not has_plain_value)
        elif best is not None:
            split_columns.append(best)
        elif counts[_key(name := re.sub(r"\s*[(\[].*", "", heading))] and not has_plain_value:
            # As West is, beside West_cv.
            split_columns.append(_Column(at, f"biomass{heading.removeprefix(name)}", name))
    return split_columns


def unpivot(sheet: Sheet, options: Mapping[str, Any], need_cv: bool) -> Sheet | None:
    """Turn a table with headings like biomass_West and cv_West into one row for each estimate.

    Return None if the table is not of this kind.
    """
    named = options["columns"]
    names = {name.casefold() for name in sheet.header}
    is_named = any(str(name).casefold() in names for role, name in named.items() if role != "year")
    long_headings = [*headings.STRATUM[0], *headings.STRATUM[1]]
    if is_named or "stratum" in named or {*map(headings.simplified, names)} & {*long_headings}:
        return None
    split = _split_headings(sheet, named)
    strata = _by_stratum(split)
    values = {*_VALUES, *([without_unit(str(named["value"]))] if "value" in named else [])}
    uncertainties = {
        *_SPREADS,
        *(without_unit(str(named[k])) for k in headings.UNCERTAINTY if k in named),
    }
    estimated = [measures for measures in strata.values() if values & measures.keys()]
    uncertainties |= {"upr", "upper"}
    paired = [measures for measures in estimated if uncertainties & measures.keys() or not need_cv]
    if len(paired) < (2 if columns.matching(sheet, sorted(_VALUES)) else 1):
        return None
    unsplit = (name for at, name in enumerate(sheet.header) if at not in {c.at for c in split})
    bare = [name for name in unsplit if simplified(name) in _BARE_SPREADS]
    if bare and "strata" not in options:
        if len(paired) > 1:
            text = (
                f"{sheet.origin}: the table has columns for each stratum, but only the columns "
                f"for the whole survey, such as {bare[0]!r}, were read. If you want to fit the "
                "whole survey as one stratum, name its column of estimates as `value` in "
                "`columns`."
            )
            in_order = sorted(measures[min(values & measures.keys())] for measures in estimated)
            change = {"strata": [column.stratum for column in in_order]}
            warn(Doubt(text, "whole", Hint("To fit the strata, set <>.", change)))
        return None
    if len(estimated) == 1 and columns.matching(sheet, headings.VALUE[0]):
        return None
    _refuse_twins(sheet, split)
    for measures in strata.values():
        first = next(iter(measures.values()))
        if measures not in paired and not headings.is_total_name(first.stratum):
            lacking = "uncertainty" if measures in estimated else "estimates"
            raise InputError(
                f"{sheet.origin}: column {sheet.header[first.at]!r} has no column of {lacking} to "
                f"go with it for stratum {first.stratum!r}. The columns are "
                f"{listed(sheet.header)}. Spell the stratum the same way in both headings, or "
                "remove the column."
            )
    leaders = [measures[min(values & measures.keys())] for measures in estimated]
    read_unit(sheet, [leader.measure for leader in leaders])  # to refuse a mixture of units
    order = sorted(range(len(leaders)), key=lambda at: leaders[at].at)
    given = stratum_names(sheet, [leaders[at].stratum for at in order], options.get("strata"))
    return _long_sheet(sheet, dict(zip(given, (estimated[at] for at in order), strict=True)), split)


def _by_stratum(split: list[_Column]) -> dict[str, dict[str, _Column]]:
    """Group the columns by stratum, and then by measure."""
    strata: dict[str, dict[str, _Column]] = {}
    for column in split:
        strata.setdefault(_key(column.stratum), {}).setdefault(without_unit(column.measure), column)
    return strata


def _refuse_twins(sheet: Sheet, split: list[_Column]) -> None:
    """Refuse two columns that give the same measure for the same stratum."""
    strata = _by_stratum(split)
    for column in split:
        if (first := strata[_key(column.stratum)][without_unit(column.measure)]) is not column:
            raise InputError(
                f"{sheet.origin}: columns {sheet.header[first.at]!r} and "
                f"{sheet.header[column.at]!r} seem to hold the same thing. Rename or remove one."
            )


def _long_sheet(sheet: Sheet, strata: dict[str, dict[str, _Column]], split: list[_Column]) -> Sheet:
    """Stack the strata's columns into a sheet with a stratum column and one for each measure."""
    kept = sorted(set(range(len(sheet.header))) - {column.at for column in split})
    if any(
        simplified(sheet.header[at]) in _BARE_SPREADS for at in kept
    ):  # drop the columns for the whole survey
        kept = [at for at in kept if without_unit(sheet.header[at]) not in _VALUES | _SPREADS]
    measures: dict[str, str] = {}
    for column in sorted(split, key=lambda column: not unit_of(column.measure)):
        measures.setdefault(without_unit(column.measure), column.measure)
    rows = []
    for number, cells in sheet.rows:
        shared = [cells[at] for at in kept]
        for name, by_measure in strata.items():
            numbers = [cells[by_measure[key].at] if key in by_measure else None for key in measures]
            if not all(map(is_missing, numbers)):
                rows.append((f"{number} (stratum {name!r})", [*shared, name, *numbers]))
    header = [*(sheet.header[at] for at in kept), "stratum", *measures.values()]
    pivoted = [
        sheet.header[column.at] for of_stratum in strata.values() for column in of_stratum.values()
    ]
    return replace(sheet, header=header, rows=rows, pivoted_from=pivoted)
