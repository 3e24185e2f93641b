"""Reading Stock Synthesis's tables of indices, by the rules in its manual."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from .._base.errors import InputError, listed, warn
from . import columns, headings
from .cells import as_name, as_year
from .hints import blank, row_means, with_sizes
from .sheet import Row, Sheet, place_of_rows


class SynthesisLayout(NamedTuple):
    """The positions of the estimate and fleet columns in a Stock Synthesis table.

    Such a table has the year, month, fleet, estimate, and SD of the estimate's log.
    """

    value: int
    fleet: int  # often headed "index", but it holds the survey's number


def synthesis_layout(sheet: Sheet) -> SynthesisLayout | None:
    """Recognise a Stock Synthesis table by its headings, or return None."""
    value = columns.matching(sheet, ("obs",)) or columns.matching(sheet, ("est",))
    fleet = columns.matching(sheet, ("fleet",)) or columns.matching(sheet, ("index",))
    if len(value) != 1 or len(fleet) != 1:
        return None
    if not columns.matching(sheet, ("seas", "month", "se_log")):
        return None
    return SynthesisLayout(value[0], fleet[0])


def spread_column(sheet: Sheet) -> dict[str, int]:
    """Find the column with the input SD of the log, as {"log_sd": position}, or return {}.

    `SE_input` comes first, since a report's `SE` also has the extra SD that was fitted.
    """
    tiers = ("se_input",), headings.UNCERTAINTY["log_sd"], (*headings.UNCERTAINTY["se"], "err")
    for names in tiers:
        if positions := columns.matching(sheet, names):
            return {"log_sd": positions[0]}
    return {}


def rows_in_use(sheet: Sheet, year: int) -> Sheet:
    """Drop the rows of a Stock Synthesis table that it does not fit as single years.

    As its manual says, a minus sign turns a row off, and a row with the year -9999 only marks the
    end. Any other sheet is returned as it is.
    """
    if (layout := synthesis_layout(sheet)) is None:
        return sheet
    rows = _without_spans(sheet, [row for row in sheet.rows if not _is_end(row[1][year])], year)
    switches = [year, *columns.matching(sheet, ("use",))]
    used = [row for row in rows if not any(_is_negative(row[1][at]) for at in switches)]
    used = [row for row in used if not _is_negative(row[1][layout.fleet])] or used
    if unused := sorted({number for number, _ in rows} - {number for number, _ in used}):
        warn(
            f"{place_of_rows(sheet.origin, unused)}: the year, fleet or `Use` is negative. Stock "
            "Synthesis does not fit such rows, so they are left out here too. To fit such a row, "
            "remove the minus sign."
        )
    return replace(sheet, rows=used)


def warn_of_rows_below_the_end(whole: Sheet, chosen: Sheet, named: Mapping[str, Any]) -> None:
    """Warn if any `chosen` rows of a Stock Synthesis table stand below a row with the year -9999.

    They may have been set aside on purpose, or a spreadsheet may have been sorted, so only the user
    can say whether they belong. `named` is the option `columns`.
    """
    if synthesis_layout(whole) is None:
        return
    year = columns.require_column(whole, "year", named, headings.YEAR)
    is_chosen = {number for number, _ in chosen.rows}
    below, has_begun, has_ended = [], False, False
    for number, cells in whole.rows:
        if _is_end(cells[year]):
            has_ended = has_begun
        elif as_year(cells[year]) is not None:
            has_begun = True
            if has_ended and number in is_chosen:
                below.append(number)
    if below:
        warn(
            f"{place_of_rows(whole.origin, below)}: a row above has the year -9999, where Stock "
            "Synthesis stops reading. Here the rows below it were read too. If they are not meant "
            "to be fitted, delete them. If they are, delete the row with -9999."
        )


def _is_end(year: Any) -> bool:
    return str(year).strip().startswith("-9999")


def _is_negative(cell: Any) -> bool:
    return re.fullmatch(r"-\d+(\.\d*)?", str(cell).strip()) is not None


def _without_spans(sheet: Sheet, rows: list[Row], year: int) -> list[Row]:
    """Drop the rows of super-periods, with a warning.

    A super-period is one observation of several years, with a placeholder in each of its other
    rows.
    """
    marks = columns.matching(sheet, ("month", "seas", "suprper"))
    ends = [
        at
        for at, (_, cells) in enumerate(rows)
        if any(_is_negative(cells[m]) or str(cells[m]).startswith(("beg", "end")) for m in marks)
    ]
    if len(ends) % 2:
        raise InputError(
            f"{sheet.place(rows[ends[-1]][0])}: the negative month in this row starts a "
            "super-period (one observation that covers several years), but no later row ends it. "
            "Keep all the rows of the super-period, or none of them."
        )
    spanned: set[int] = set()
    for first, last in zip(ends[::2], ends[1::2], strict=True):
        spanned.update(range(first, last + 1))
        years = " to ".join(as_name(rows[at][1][year]) for at in (first, last))
        warn(
            f"{sheet.origin}: rows {rows[first][0]} to {rows[last][0]} are a Stock Synthesis "
            "super-period, which a negative month starts and ends. They hold one observation of "
            f"{years} together, and placeholders for the other years. That observation belongs to "
            "no single year, so all these rows were left out. To use the observation, keep only "
            "its row, and give that row the middle year of the period and a positive month."
        )
    return [row for at, row in enumerate(rows) if at not in spanned]


def refuse_misreading(
    sheet: Sheet, table: SynthesisLayout, value: int, accounted_for: list[Any]
) -> None:
    """Refuse to read fleet numbers as estimates, or several fleets as one survey.

    `accounted_for` are the columns that hold the strata or are summed over.
    """
    heading = sheet.header[table.fleet]
    fleets = list(dict.fromkeys(columns.cells_of(sheet, table.fleet)))
    if value == table.fleet and all(re.fullmatch(r"-?\d{1,2}", fleet) for fleet in fleets):
        raise InputError(
            f"{sheet.origin}: column {heading!r} holds the fleet's number, not the estimates. The "
            f"estimates are in {sheet.header[table.value]!r}, which is read if you remove `value` "
            "from `columns`."
        )
    if value == table.value and len(set(map(headings.plain, fleets))) > 1:
        if table.fleet in accounted_for:
            return
        estimates = columns.numbers_in(sheet, value, sheet.likely_decimal or ".")
        sizes = row_means(columns.cells_of(sheet, table.fleet), estimates)
        raise InputError(
            f"{sheet.origin}: column {heading!r} holds fleets {listed(fleets, 6)}, which are "
            f"different surveys. To choose one fleet, set {blank('where', heading)}. You can give "
            f"each of the other fleets as an index. {with_sizes(sizes)}"
        )
