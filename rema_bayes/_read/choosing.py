"""The rows that `where` keeps and `exclude` drops."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from .. import _options
from .._errors import InputError, listed, unknown, warn
from . import columns, headings
from .cells import as_name, as_year
from .sheet import Sheet

Rule = Mapping[str, Any]  # it picks the rows that have one of its values under every heading


def select_rows(sheet: Sheet, where: Rule, named: Mapping[str, Any]) -> Sheet:
    for heading, wanted in where.items():
        picked = _picked(sheet, heading, wanted, named)
        rows = [row for at, row in enumerate(sheet.rows) if at in picked]
        kept = f"Kept the rows where {_described({heading: wanted})}."
        sheet = replace(sheet, rows=rows, reading=(*sheet.reading, kept))
    return sheet


def _described(rule: Rule) -> str:
    return " and ".join(
        f"{heading} is {' or '.join(map(as_name, _options.one_or_more(heading, values)))}"
        for heading, values in rule.items()
    )


def exclude_rows(sheet: Sheet, rules: Sequence[Rule], named: Mapping[str, Any]) -> Sheet:
    dropped: set[int] = set()
    changes = []
    for rule in rules:
        picked = set.intersection(*(_picked(sheet, *pair, named) for pair in rule.items()))
        described = _described(rule)
        if not picked:
            raise InputError(
                f"{sheet.origin}: `exclude` finds no row in which {described}. To drop the rows of "
                f"each, give a list: {columns.as_option([{k: v} for k, v in rule.items()])}."
            )
        dropped |= picked
        changes.append(f"Left out {len(picked)} row{'s' * (len(picked) > 1)} where {described}.")
    rows = [row for at, row in enumerate(sheet.rows) if at not in dropped]
    if rules and not rows:
        raise InputError(f"{sheet.origin}: `exclude` drops every row. Give it fewer values.")
    excluded = [sheet.rows[at] for at in sorted(dropped)]
    return replace(sheet, rows=rows, changes=(*sheet.changes, *changes), excluded=excluded)


def column_for(sheet: Sheet, heading: str, named: Mapping[str, Any]) -> int | None:
    """By its heading, or else by its role, so that "year" finds a column called Time."""
    if columns.called(sheet, heading):
        return columns.named_column(sheet, heading)
    for role, usual in (("year", headings.YEAR), ("stratum", headings.STRATUM)):
        if heading.casefold() in usual[0] and named.get(role) is not False:
            return columns.find_column(sheet, role, named, usual)
    return None


def _picked(sheet: Sheet, heading: str, wanted: Any, named: Mapping[str, Any]) -> set[int]:
    column = column_for(sheet, heading, named)
    if column is None:
        raise unknown(sheet.origin, "column", heading, filter(None, sheet.header))
    place, cells = f"{sheet.origin}, column {heading!r}", columns.cells_of(sheet, column)
    is_year = headings.simplified(sheet.header[column]) in (*headings.YEAR[0], *headings.YEAR[1])
    if is_year:  # which may carry a footnote mark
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
                raise InputError(f"{place}: {value!r} could be {listed(spellings)}. Give one.")
            if others := [name for name in spellings if name not in values]:
                warn(f"{place}: {value!r} does not pick {listed(others)}. To pick both, list both.")
            spellings = [value]
        chosen.update(spellings)
    return {at for at, cell in enumerate(cells) if cell in chosen}


def _stand_side_by_side(sheet: Sheet, column: int, spellings: list[str]) -> bool:
    """Whether they share a year and stratum, which two spellings of one name would not."""
    usual = [name for tier in (*headings.YEAR, *headings.STRATUM) for name in tier]
    keys = [at for at in columns.matching(sheet, usual) if at != column]
    first: dict[tuple[str, ...], str] = {}
    return bool(keys) and any(
        first.setdefault(tuple(as_name(cells[at]) for at in keys), name) != name
        for _, cells in sheet.rows
        if (name := as_name(cells[column])) in spellings
    )
