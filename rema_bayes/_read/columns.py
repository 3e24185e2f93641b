"""Finding which column holds what, and which rows hold the data that were asked for.

Columns are given by position. A role is what a column holds, such as "year" or "cv", and `named` is
the user's option `columns`, which maps roles to headings.
"""

import contextlib
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed, unknown, warn
from . import headings
from .cells import (
    Unreadable,
    as_name,
    as_number,
    as_year,
    decimal_mark,
    is_blank,
    is_missing,
    is_number,
)
from .headings import UNCERTAINTY, VALUE, YEAR, Usual, is_total_name, simplified, words
from .hints import as_option, blank, typical_sizes, with_sizes
from .sheet import Sheet, place_of_rows
from .units import without_unit


def has_year(header: list[str], named: Mapping[str, Any]) -> bool:
    """Say whether a header has a year column. 'Time' counts only beside estimates, as in VAST."""
    if "year" in named:
        return as_name(named["year"]).casefold() in map(str.casefold, header)
    names = set(map(without_unit, header))
    is_vast = bool(names & {*YEAR[1]} and names & {*VALUE[0], *VALUE[1]})
    return is_vast or bool(names & {*YEAR[0]})


def _readable(sheet: Sheet, column: int) -> int:
    """Return the column's position, or raise an error if any of its cells is `Unreadable`."""
    for number, cells in sheet.rows:
        if isinstance(cells[column], Unreadable):
            raise InputError(f"{sheet.place(number, column)}: {cells[column]}")
    return column


def _before_unit(heading: str) -> str:
    return re.sub(r" \[.*\]$", "", heading.casefold())


def columns_called(sheet: Sheet, name: Any) -> list[int]:
    """Find the columns with a heading: as it is spelt, or in any case, or with a unit added."""
    for form in (str, str.casefold, _before_unit):
        wanted = form(as_name(name))
        if positions := [at for at, heading in enumerate(sheet.header) if form(heading) == wanted]:
            return positions
    return []


def named_column(sheet: Sheet, name: Any) -> int:
    """Find the one column with this heading, or raise an error."""
    name, positions = as_name(name), columns_called(sheet, name)
    if len(positions) > 1:
        raise InputError(
            f"{sheet.origin}: {len(positions)} columns are named {name!r}. Rename one."
        )
    if not positions:
        raise unknown(sheet.origin, "column", name, filter(None, sheet.header))
    return _readable(sheet, positions[0])


def matching(sheet: Sheet, names: Sequence[str]) -> list[int]:
    """Find the columns whose simplified heading is in `names`, if need be without its unit."""
    for form in (simplified, without_unit):
        if positions := [at for at, heading in enumerate(sheet.header) if form(heading) in names]:
            return positions
    return []


def cells_of(sheet: Sheet, column: int) -> list[str]:
    return sheet.texts[column]


def holds_text(sheet: Sheet, column: int) -> bool:
    """Say whether any cell of a column is neither a number nor missing."""
    return any(not is_number(row[column]) and not is_missing(row[column]) for _, row in sheet.rows)


def _holds_only_text(sheet: Sheet, column: int) -> bool:
    cells = [row[column] for _, row in sheet.rows]
    has_digits = any(isinstance(c, Unreadable) or re.search(r"\d", str(c)) for c in cells)
    return not has_digits and holds_text(sheet, column)


def decimal_of(sheet: Sheet, numeric: Sequence[int], options: Mapping[str, Any]) -> str:
    """Return the user's decimal mark, or else find the one on which the `numeric` columns agree."""
    texts = (
        (sheet.place(number, at), cells[at])
        for number, cells in sheet.rows
        for at in numeric
        if isinstance(cells[at], str)
    )
    return options.get("decimal") or decimal_mark(texts, sheet.likely_decimal)


def numbers_in(sheet: Sheet, column: int, decimal: str) -> np.ndarray:
    """Read a column whose bad cells are no error, with NaN wherever a cell is not a number."""
    numbers = np.full(len(sheet.rows), np.nan)
    for at, (_, cells) in enumerate(sheet.rows):
        with contextlib.suppress(InputError):
            numbers[at] = as_number(cells[column], "", decimal, coded=False)
    return numbers


def could_be_estimates(sheet: Sheet, column: int) -> bool:
    """Say whether a column holds numbers, and not just one code such as a fleet's number."""
    has_numbers = any(is_number(row[column]) for _, row in sheet.rows)
    return has_numbers and (len(sheet.rows) == 1 or len(set(cells_of(sheet, column))) > 1)


def find_column(sheet: Sheet, role: str, named: Mapping[str, Any], usual: Usual) -> int | None:
    """Find a role's column by the user's heading, or else by the `usual` ones, or return None."""
    if role in named:
        return named_column(sheet, named[role])
    taken = [named_column(sheet, name) for name in named.values() if name is not False]
    for names in usual:
        candidates = [at for at in matching(sheet, names) if at not in taken]
        if role == "year":  # in a wide table, "year (CV)" heads a stratum of that name
            candidates = [at for at in candidates if not sheet.header[at].endswith("(CV)")]
        if role in UNCERTAINTY:  # 'Var' may name a variable
            candidates = [at for at in candidates if not _holds_only_text(sheet, at)]
        if role == "value" and len(candidates) > 1:
            candidates = [at for at in candidates if could_be_estimates(sheet, at)] or candidates
        if len(candidates) > 1:
            headings = [sheet.header[at] for at in candidates]
            if len(set(headings)) < len(headings):
                raise InputError(
                    f"{sheet.origin}: columns {listed(headings)} could each be the {role}. Give "
                    "them different headings in the table."
                )
            raise InputError(
                f"{sheet.origin}: columns {listed(headings)} could each be the {role}. To choose "
                f"one, set {choice_of(sheet, role, candidates)}"
            )
        if candidates:
            return _readable(sheet, candidates[0])
    return None


def require_column(sheet: Sheet, role: str, named: Mapping[str, Any], usual: Usual) -> int:
    """Find a role's column as `find_column` does, but raise an error if there is none."""
    column = find_column(sheet, role, named, usual)
    if column is None:
        free = [at for at, heading in enumerate(sheet.header) if heading]
        raise InputError(
            f"{sheet.origin}: no {role} column was found among "
            f"{listed(filter(None, sheet.header))}. The usual headings for the {role} column are "
            f"{listed(usual[0][:6])}. To use a column with another heading, set "
            f"{choice_of(sheet, role, free)}"
        )
    return column


def choice_of(sheet: Sheet, role: str, candidates: Sequence[int]) -> str:
    """Write `columns` with a blank for a role, and the means of any candidates for estimates."""
    numeric = [at for at in candidates if could_be_estimates(sheet, at) and role == "value"]
    sizes = typical_sizes(
        (sheet.header[at], row, number)
        for at in numeric
        if at not in matching(sheet, YEAR[0]) and not words(sheet.header[at]) & {"cv", "var"}
        for row, number in enumerate(numbers_in(sheet, at, sheet.likely_decimal or "."))
    )
    means = with_sizes(sizes, "that column's own unit", "mean of each column")
    return f"{blank('columns', role)}.{f' {means}' * bool(sizes)}"


def dated_rows(sheet: Sheet, column: int) -> tuple[Sheet, list[int]]:
    """Keep the rows of data and read their years, leaving out notes and totals with a warning."""
    years = [as_year(cells[column]) for _, cells in sheet.rows]
    last = max((at for at, year in enumerate(years) if year is not None), default=len(years))
    undated: dict[str, list[Any]] = {"notes": [], "totals or means": []}
    texts = list(sheet.notes)
    for at, ((number, cells), year) in enumerate(zip(sheet.rows, years, strict=True)):
        if year is not None and year <= 9999:
            continue
        names = [as_name(cell) for cell in cells if not is_blank(cell)]
        is_comment = as_name(cells[0]).startswith("#")
        if year is None and (is_comment or (at > last and not any(map(is_number, cells)))):
            undated["notes"].append(number)
            texts.append(" ".join(names))
        elif year is None and _is_summary(names, sheet, years):
            undated["totals or means"].append(number)
        else:
            typed = as_name(cells[column])
            fault = f"{typed!r} is not a year" if typed else "the year is empty"
            raise InputError(
                f"{sheet.place(number, column)}: {fault}. Give the year in four digits, or remove "
                "the row if it is a total or a note. If the row gives a unit, move the unit to "
                "the heading, as in 'biomass (kg)'."
            )
    for kind, numbers in undated.items():
        if numbers:
            warn(
                f"{place_of_rows(sheet.origin, numbers, 20)}: the table has {kind} here instead "
                "of data, so they were left out."
            )
    rows = [row for row, year in zip(sheet.rows, years, strict=True) if year is not None]
    if not rows:
        raise InputError(
            f"{sheet.origin}: the table has headings but no rows of data. Add the estimates."
        )
    return replace(sheet, rows=rows, notes=texts), [year for year in years if year is not None]


def _is_summary(names: list[str], sheet: Sheet, years: list[int | None]) -> bool:
    """Say whether a row with no year is a total or a mean, by a label such as Total.

    If dated rows have that label too, it is a row of data whose year is missing.
    """
    labels = {name for name in names if is_total_name(name) or words(name) & {"mean", "average"}}
    dated = (cells for (_, cells), year in zip(sheet.rows, years, strict=True) if year is not None)
    return bool(labels - {as_name(cell) for cells in dated for cell in cells})


Rule = Mapping[str, Any]  # a rule picks the rows that have one of its values under every heading


CHOSE_ROWS = "Kept the rows where"


def select_rows(sheet: Sheet, where: Rule, named: Mapping[str, Any]) -> Sheet:
    """Keep the rows that match `where`, and record that in the sheet's `reading`."""
    for heading, wanted in where.items():
        picked = _picked(sheet, heading, wanted, named)
        rows = [row for at, row in enumerate(sheet.rows) if at in picked]
        kept = f"{CHOSE_ROWS} {_described({heading: wanted})}."
        sheet = replace(sheet, rows=rows, reading=(*sheet.reading, kept))
    return sheet


def _described(rule: Rule) -> str:
    return " and ".join(
        f"{heading} is {' or '.join(map(as_name, _options.one_or_more(heading, values)))}"
        for heading, values in rule.items()
    )


def exclude_rows(sheet: Sheet, rules: Sequence[Rule], named: Mapping[str, Any]) -> Sheet:
    """Drop the rows that match any of the rules, and record that in the sheet's `changes`."""
    dropped: set[int] = set()
    changes = []
    for rule in rules:
        picked = set.intersection(*(_picked(sheet, *pair, named) for pair in rule.items()))
        described = _described(rule)
        if not picked:
            raise InputError(
                f"{sheet.origin}: `exclude` finds no row in which {described}. A row must match "
                "every heading of a rule. To leave out the rows that match any one heading, give "
                f"a list of rules: {as_option([{k: v} for k, v in rule.items()])}."
            )
        dropped |= picked
        changes.append(f"Left out {len(picked)} row{'s' * (len(picked) > 1)} where {described}.")
    rows = [row for at, row in enumerate(sheet.rows) if at not in dropped]
    if rules and not rows:
        raise InputError(
            f"{sheet.origin}: `exclude` drops every row, so nothing is left to fit. Exclude fewer "
            "values."
        )
    excluded = [sheet.rows[at] for at in sorted(dropped)]
    return replace(sheet, rows=rows, changes=(*sheet.changes, *changes), excluded=excluded)


def stratum_headings(sheet: Sheet) -> Usual:
    """List the tiers of headings under which this sheet may give its strata.

    Beyond the usual ones, VAST's table for Stock Synthesis calls a stratum a fleet, and Alaska's
    surveys call it an area ID.
    """
    has_ids = any(len(set(cells_of(sheet, at))) > 1 for at in matching(sheet, ("area_id",)))
    is_vast = bool(matching(sheet, ("estimate_metric_tons",)))
    *named, survey = headings.STRATUM
    return [*named, *[("area_id",)] * has_ids, survey, *[("fleet",)] * is_vast]


def column_for(sheet: Sheet, heading: str, named: Mapping[str, Any]) -> int | None:
    """Find a column by its heading, or else by its role, so that "year" finds one called Time."""
    if columns_called(sheet, heading):
        return named_column(sheet, heading)
    for role, usual in (("year", headings.YEAR), ("stratum", stratum_headings(sheet))):
        if heading.casefold() in usual[0] and named.get(role) is not False:
            return find_column(sheet, role, named, usual)
    return None


def _picked(sheet: Sheet, heading: str, wanted: Any, named: Mapping[str, Any]) -> set[int]:
    """Find the positions of the rows that have one of the `wanted` values under a heading."""
    column = column_for(sheet, heading, named)
    if column is None:
        raise unknown(sheet.origin, "column", heading, filter(None, sheet.header))
    place, cells = f"{sheet.origin}, column {heading!r}", cells_of(sheet, column)
    is_year = headings.simplified(sheet.header[column]) in (*headings.YEAR[0], *headings.YEAR[1])
    if is_year:  # a year may carry a footnote mark
        cells = [str(as_year(cell) or cell) for cell in cells]
    present, chosen = list(dict.fromkeys(cells)), set()
    values = list(map(as_name, _options.one_or_more(place, wanted)))
    for value in values:
        value = str(as_year(value) or value) if is_year else value
        spellings = [name for name in present if headings.plain(name) == headings.plain(value)]
        if not spellings:
            raise unknown(place, "value", value, present)
        if len(spellings) > 1 and _stand_side_by_side(sheet, column, spellings):
            if value not in spellings:
                raise InputError(
                    f"{place}: {value!r} could be {listed(spellings)}, which differ only by case "
                    "or spacing. Spell the one that you want exactly as the table does."
                )
            if others := [name for name in spellings if name not in values]:
                warn(
                    f"{place}: {value!r} does not select the rows of {listed(others)}, which the "
                    "table spells differently. To select those rows too, list every spelling."
                )
            spellings = [value]
        chosen.update(spellings)
    return {at for at, cell in enumerate(cells) if cell in chosen}


def _stand_side_by_side(sheet: Sheet, column: int, spellings: list[str]) -> bool:
    """Say whether two spellings share a year and stratum, as those of one name would not."""
    usual = [name for tier in (*headings.YEAR, *headings.STRATUM) for name in tier]
    keys = [at for at in matching(sheet, usual) if at != column]
    first: dict[tuple[str, ...], str] = {}
    return bool(keys) and any(
        first.setdefault(tuple(as_name(cells[at]) for at in keys), name) != name
        for _, cells in sheet.rows
        if (name := as_name(cells[column])) in spellings
    )
