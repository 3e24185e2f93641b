"""Which column holds what, and which rows the user asked for."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .. import _options
from .._errors import InputError, listed, unknown
from .cells import as_name, as_year, is_blank, is_number
from .sheet import Sheet

# For each role, tiers of usual names. A later tier counts only when no earlier name is present.
Usual = Sequence[Sequence[str]]
YEAR: Usual = (("year", "survey_year", "yr", "years", "yrs"),)


def simplified(name: str) -> str:
    """'Biomass (t)', 'BIOMASS' and R's 'Biomass.' are one name."""
    name = re.sub(r"\(.*?\)|\[.*?\]", "", name.casefold())
    return re.sub(r"[\W_]+", "_", name).strip("_")


def has_year(header: list[str], named: Mapping[str, Any]) -> bool:
    if "year" in named:
        return as_name(named["year"]).casefold() in map(str.casefold, header)
    return any(simplified(name) in YEAR[0] for name in header)


def named_column(sheet: Sheet, name: Any) -> int:
    name = as_name(name)
    for form in (str, str.casefold):
        found = [at for at, heading in enumerate(sheet.header) if form(heading) == form(name)]
        if len(found) > 1:
            raise InputError(
                f"{sheet.origin}: {len(found)} columns are named {name!r}. Rename one."
            )
        if found:
            return found[0]
    raise unknown(sheet.origin, "column", name, filter(None, sheet.header))


def matching(sheet: Sheet, names: Sequence[str]) -> list[int]:
    return [at for at, heading in enumerate(sheet.header) if simplified(heading) in names]


def find_column(sheet: Sheet, role: str, named: Mapping[str, Any], usual: Usual) -> int | None:
    if role in named:
        return named_column(sheet, named[role])
    taken = [named_column(sheet, name) for name in named.values() if name is not False]
    for names in usual:
        found = [at for at in matching(sheet, names) if at not in taken]
        if role == "year":  # in a wide table, "year (CV)" heads a stratum of that name
            found = [at for at in found if not sheet.header[at].endswith("(CV)")]
        if len(found) > 1:
            headings = [sheet.header[at] for at in found]
            raise InputError(
                f"{sheet.origin}: columns {listed(headings)} could each be the {role}. "
                f"Name one in `columns`, as in {example(role, headings[-1])}."
            )
        if found:
            return found[0]
    return None


def require_column(sheet: Sheet, role: str, named: Mapping[str, Any], usual: Usual) -> int:
    found = find_column(sheet, role, named, usual)
    if found is None:
        raise InputError(
            f"{sheet.origin}: no {role} column among {listed(filter(None, sheet.header))}. Call it "
            f"one of {listed(usual[0][:6])}, or name it in `columns`, as in "
            f"{example(role, 'its name')}."
        )
    return found


def example(key: str, value: str) -> str:
    return f'{{"{key}": "{value}"}}'


def select_rows(sheet: Sheet, where: Mapping[str, Any]) -> Sheet:
    rows = sheet.rows
    for name, wanted in where.items():
        column = named_column(sheet, name)
        present = dict.fromkeys(as_name(cells[column]) for _, cells in rows)
        folded = {
            as_name(value).casefold(): value for value in _options.one_or_more("where", wanted)
        }
        for key, value in folded.items():
            if key not in map(str.casefold, present):
                raise unknown(f"{sheet.origin}, column {name!r}", "value", value, present)
        rows = [row for row in rows if as_name(row[1][column]).casefold() in folded]
    return replace(sheet, rows=rows)


def dated_rows(sheet: Sheet, column: int, notices: list[str]) -> tuple[Sheet, list[int]]:
    """The rows of data and their years. Comments and footnotes are left out, with a notice."""
    years = [as_year(cells[column]) for _, cells in sheet.rows]
    last = max((at for at, year in enumerate(years) if year is not None), default=len(years))
    notes = []
    for at, ((number, cells), year) in enumerate(zip(sheet.rows, years, strict=True)):
        if year is not None and year <= 9999:
            continue
        is_comment = as_name(cells[0]).startswith("#")
        if year is None and (is_comment or (at > last and not any(map(is_number, cells)))):
            notes.append(number)
            continue
        found = (
            "is empty" if is_blank(cells[column]) else f"{as_name(cells[column])!r} is not a year"
        )
        raise InputError(
            f"{sheet.place(number, column)}: {found}. Give the year in four digits, or remove the "
            "row if it is a total or a note."
        )
    if notes:
        notices.append(
            f"{sheet.origin}: rows {listed(notes)} hold notes, not data, and were left out."
        )
    rows = [row for row, year in zip(sheet.rows, years, strict=True) if year is not None]
    if not rows:
        raise InputError(f"{sheet.origin}: has a header but no rows of data. Add the estimates.")
    return replace(sheet, rows=rows), [year for year in years if year is not None]
