"""The tables of assessment reports: a row for each year, one or two columns for each stratum."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._errors import InputError, listed
from . import columns
from .cells import as_estimate, as_name, as_number, decimal_mark, is_blank, is_number
from .finding_units import about_unit, units_column
from .headings import STRATUM, UNCERTAINTY, VALUE, YEAR, in_percent, simplified
from .overlaps import excess, find_overlaps
from .sheet import Sheet
from .spreads import as_cv
from .table import ONLY_STRATUM, Record, Source
from .units import without_unit

_PAIR = re.compile(r"([\d.][\d.,'’ eE+-]*)\(([^()]*)\)")
_MARKED = re.compile(r"(.*?)\s*\((cv|se)\s*(%?)\)", re.IGNORECASE)


class _Series(NamedTuple):
    name: str
    column: int
    kind: str | None  # of its uncertainty, if it has any
    percent_hint: str
    cells: list[tuple[Any, Any]]  # estimate and uncertainty, by row


def is_wide(sheet: Sheet, named: Mapping[str, Any]) -> bool:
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
    sheet: Sheet, years: Sequence[int], options: Mapping[str, Any], notices: list[str]
) -> tuple[list[Record], Source]:
    if options["sum_over"]:
        raise InputError(
            f"{sheet.origin}: `sum_over` needs a table with one row for each estimate."
        )
    year = columns.require_column(sheet, "year", options["columns"], YEAR)
    found = _column_pairs(sheet, year) if _has_two_header_rows(sheet) else _bracketed(sheet, year)
    if bare := [series.name for series in found if series.kind is None]:
        notices.append(
            f"{sheet.origin}: columns {listed(bare)} have no CVs, so were taken as totals or notes "
            "and left out."
        )
    found = [series for series in found if series.kind]
    names = stratum_names(sheet, [series.name for series in found], options.get("strata"))
    found = [series._replace(name=name) for series, name in zip(found, names, strict=True)]
    decimal = options.get("decimal") or decimal_mark(
        (
            (sheet.place(number, series.column), cell)
            for series in found
            for (number, _), pair in zip(sheet.rows, series.cells, strict=True)
            for cell in pair
        ),
        sheet.likely_decimal,
    )
    records = []
    for series in found:
        percent = in_percent(series.percent_hint, options["cv_unit"])
        for (number, _), when, (value, spread) in zip(sheet.rows, years, series.cells, strict=True):
            if is_blank(value) and not is_number(spread):
                continue
            place = f"{sheet.place(number)}, stratum {series.name!r}"
            estimate = as_estimate(value, place, decimal)
            cv = as_cv(str(series.kind), as_number(spread, place, decimal), estimate, percent)
            records.append(Record(series.name, when, estimate, cv, place))
    value_headings = [sheet.header[series.column] for series in found]
    kinds = " or ".join(dict.fromkeys(f"{str(series.kind).upper()}s" for series in found))
    return records, Source(
        year_heading=sheet.header[year],
        reading=[f"estimates with their {kinds} for {listed(names, 6)}."],
        **about_unit(sheet, value_headings, set(names)),
    )


def without_totals(records: list[Record], origin: str, notices: list[str]) -> list[Record]:
    """A wide table often ends in its total."""
    cells = [record[:3] for record in records]
    overlaps = find_overlaps(cells)
    totals = [found.coarse[0] for found in overlaps if len(found.coarse) == 1 and not found.whole]
    names = dict.fromkeys(record.stratum for record in records)
    totals += [name for name in names if name.casefold() == "total" and len(names) > 1]
    remark = excess(cells, overlaps) if overlaps else ""
    notices += [
        f"{origin}: {name!r} is the total of other strata, and was left out. If it is a stratum, "
        f"list all the columns' names in `strata`.{remark}"
        for name in dict.fromkeys(totals)
    ]
    for overlap in (found for found in overlaps if found.whole):
        totals += overlap.coarse
        notices.append(
            f"{origin}: {overlap}, so that was left out as overlapping them. If it lies outside "
            f"{overlap.whole!r}, give the total a name such as 'Subtotal'."
        )
    return [record for record in records if record.stratum not in totals]


def _column_pairs(sheet: Sheet, year: int) -> list[_Series]:
    estimates = columns.matching(sheet, VALUE[0])
    found = []
    for start, stop in zip(estimates, [*estimates[1:], len(sheet.header)], strict=True):
        name = next(filter(None, sheet.above_header[start:stop]), "")
        kind, spread = next(
            (
                (kind, at)
                for kind, words in UNCERTAINTY.items()
                for at in columns.matching(sheet, words)
                if start < at < stop
            ),
            (None, year),
        )
        cells = [(row[start], row[spread]) for _, row in sheet.rows]
        found.append(_Series(name, start, kind, sheet.header[spread], cells))
    return found


def _bracketed(sheet: Sheet, year: int) -> list[_Series]:
    found = []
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
        name, kind, hint = marked.groups() if marked else (heading, "cv", "")
        name = ONLY_STRATUM if marked and without_unit(name) in VALUE[0] else name
        found.append(_Series(name, at, kind.lower() if any(pairs) else None, hint, cells))
    return found


def stratum_names(sheet: Sheet, names: list[str], strata: Sequence[str] | None) -> list[str]:
    """Those in the headings, or the user's own."""
    if not names:
        raise InputError(f"{sheet.origin}: no column of estimates has CVs beside it. Add them.")
    if strata is not None and len(strata) != len(names):
        raise InputError(
            f"{sheet.origin}: `strata` has {len(strata)} names, but the table has {len(names)} "
            f"strata: {listed(names)}. Give one name for each, from left to right."
        )
    names = list(strata or names)
    for name in names:
        if not name or names.count(name) > 1:
            fault = (
                f"{name!r} heads {names.count(name)} strata" if name else "a stratum has no name"
            )
            raise InputError(
                f"{sheet.origin}: {fault}; from left to right they are {listed(names)}. Correct "
                "the heading, or list the right names in `strata`."
            )
    return names
