"""Stock Synthesis's index table: year, month, fleet, estimate, and the SD of its log."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

from .._errors import InputError, listed
from . import columns, headings
from .sheet import Sheet


class Layout(NamedTuple):
    value: int
    fleet: int  # often headed "index", but it holds the survey's number


def layout(sheet: Sheet) -> Layout | None:
    value = columns.matching(sheet, ("obs",)) or columns.matching(sheet, ("est",))
    fleet = columns.matching(sheet, ("fleet",)) or columns.matching(sheet, ("index",))
    if len(value) != 1 or len(fleet) != 1:
        return None
    if not columns.matching(sheet, ("seas", "month", "se_log")):
        return None
    return Layout(value[0], fleet[0])


def rows_in_use(sheet: Sheet, year: int, notices: list[str]) -> Sheet:
    """A negative year or fleet turns a row off, and the year -9999 ends the table."""
    if (own := layout(sheet)) is None:
        return sheet

    def is_negative(cell: Any) -> bool:
        return re.fullmatch(r"-\d+(\.0)?", str(cell).strip()) is not None

    rows = [row for row in sheet.rows if not str(row[1][year]).strip().startswith("-9999")]
    used = [row for row in rows if not is_negative(row[1][year])]
    used = [row for row in used if not is_negative(row[1][own.fleet])] or used
    if unused := sorted({number for number, _ in rows} - {number for number, _ in used}):
        notices.append(
            f"{sheet.origin}: rows {listed(unused, 6)} have a negative year or fleet, which Stock "
            "Synthesis does not fit, and were left out. To use them, remove the minus sign."
        )
    return replace(sheet, rows=used)


def refuse_misreading(sheet: Sheet, own: Layout, value: int, accounted_for: list[Any]) -> None:
    """`accounted_for` are the columns that hold the strata or are summed over."""
    heading, fleets = (
        sheet.header[own.fleet],
        list(dict.fromkeys(columns.cells_of(sheet, own.fleet))),
    )
    if value == own.fleet and all(re.fullmatch(r"-?\d{1,2}", fleet) for fleet in fleets):
        raise InputError(
            f"{sheet.origin}: column {heading!r} holds the fleet's number. The estimates are in "
            f"{sheet.header[own.value]!r}: remove `value` from `columns`."
        )
    if value == own.value and len(set(map(headings.plain, fleets))) > 1:
        if own.fleet in accounted_for:
            return
        raise InputError(
            f"{sheet.origin}: column {heading!r} holds fleets {listed(fleets, 6)}, which are "
            f"different surveys. Choose one with `where` {columns.example(heading, fleets[0])}, "
            "and give any other as an index."
        )
