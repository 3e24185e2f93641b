"""Tables with one row for each estimate, Stock Synthesis's among them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import InputError, listed
from . import columns, headings, left_over
from .cells import as_estimate, as_name, as_number, is_missing, is_number
from .finding_units import about_unit, units_column
from .left_over import refuse_repeats
from .sheet import Row, Sheet
from .table import ONLY_STRATUM, Record, Source
from .uncertainty import Uncertainty, cvs_from_bounds, described, read_cvs, uncertainty_columns
from .units import is_count, is_density, unit_of, without_unit

_OF_A_MODEL = (
    *headings.NATURAL_SE,
    *headings.LOG_VALUE,
    "std_error_for_ln_estimate",
    "estimate_metric_tons",
)


class SynthesisLayout(NamedTuple):
    """Stock Synthesis's: year, month, fleet, estimate, and the SD of its log."""

    value: int
    fleet: int  # often headed "index", but it holds the survey's number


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
    synthesis = synthesis_layout(sheet)
    value = _value_column(sheet, options, synthesis)
    stratum = _stratum_column(sheet, named, summed, value, years)
    if synthesis:
        refuse_misreading(sheet, synthesis, value, [stratum, *summed])
    measures = uncertainty_columns(sheet, options, value, spread_column(sheet) if synthesis else {})
    covariates = [columns.named_column(sheet, name) for name in options["covariates"]]
    numeric = [value, *(spread.column for spread in measures), *covariates]
    decimal = columns.decimal_of(sheet, numeric, options)
    estimates = np.array(
        [as_estimate(cells[value], sheet.place(n, value), decimal) for n, cells in sheet.rows]
    )
    keys: list[tuple[Any, ...]] = [
        (_stratum_name(sheet, number, cells, stratum), when, *(as_name(cells[at]) for at in summed))
        for (number, cells), when in zip(sheet.rows, years, strict=True)
    ]
    marked = columns.matching(sheet, headings.CAUTION)
    notices += [notice for at in marked for notice in _cautions_in(sheet, at, keys)]
    counted = _count_columns(sheet, named)
    in_use = {year, stratum, *numeric, *summed, *marked, *counted}
    others = [at for at, name in enumerate(sheet.header) if name and at not in in_use]
    refuse_repeats(
        sheet, keys, estimates.tolist(), others, stratum is not None, options["sum_over"]
    )

    cvs, spread, cvs_from = np.full(len(estimates), np.nan), None, "nothing"
    if measures:
        cvs, spread = read_cvs(sheet, measures, estimates, options, decimal, notices)
        cvs_from = described(sheet, spread)
    elif need_cv:
        cvs, cvs_from = cvs_from_bounds(sheet, value, estimates, decimal)
    heading = sheet.header[value]
    reading = [_columns_used(sheet, value, cvs_from, stratum)]
    if counted:
        names = " and ".join(repr(sheet.header[at]) for at in counted)
        reading.append(f"The counts of hauls, and of those with a catch, are from {names}.")
    if (is_gap := _unsurveyed(sheet, spread, estimates, cvs)).any():
        estimates[is_gap] = np.nan
        gaps = listed(sorted(set(np.array(years)[is_gap].tolist())), 8)
        reading.append(f"A model-based index is 0 only with no survey, so {gaps} are left out.")

    chosen = {at for name in options["where"] for at in columns.called(sheet, name)}
    unused = set(others) - chosen - {units_column(sheet, [heading])}
    no_strata = stratum is None and "stratum" not in named and not summed
    notices += left_over.unused_labels(sheet, unused, no_strata, bool(summed))
    notices += left_over.changing_survey(sheet, unused, [key[0] for key in keys])
    if "value" not in named and not synthesis:
        notices += left_over.other_estimates(sheet, unused, value, estimates, decimal)
    if spread and not named.keys() & headings.UNCERTAINTY.keys() and not synthesis:
        notices += left_over.other_uncertainties(
            sheet, unused, spread, value, estimates, cvs, decimal
        )
        notices += left_over.sd_among_hauls(sheet, unused, spread, cvs)
        notices += left_over.spread_of_another(sheet, value, spread) * (len(measures) == 1)
    if headings.simplified(heading).split("_")[0] in ("log", "ln"):
        notices.append(
            f"{sheet.origin}: column {heading!r} looks like logarithms, but is taken as the "
            "estimates themselves. Give a column that is not logged."
        )

    counts = np.reshape([columns.numbers_in(sheet, at, decimal) for at in counted], (-1, len(keys)))
    records = []
    for (name, when, *parts), estimate, cv, (number, cells), hauls in zip(
        keys, estimates.tolist(), cvs.tolist(), sheet.rows, counts.T.tolist(), strict=True
    ):
        extra = (as_number(cells[at], sheet.place(number, at), decimal, False) for at in covariates)
        place = sheet.place(number)
        records.append(Record(name, when, estimate, cv, place, (*parts,), (*extra,), (*hauls,)))
    errors = [sheet.header[found.column] for found in measures if found.kind == "se"]
    unit = about_unit(sheet, [heading, *filter(unit_of, errors)], {key[0] for key in keys})
    return records, Source(
        index_heading=heading if _suggests_an_index(heading, unit.get("unit", ""), named) else "",
        covariates=options["covariates"],
        year_heading=sheet.header[year],
        stratum_heading="stratum" if stratum is None else sheet.header[stratum],
        spread_heading=sheet.header[spread.column] if spread else "",
        reading=reading,
        **unit,
    )


def _count_columns(sheet: Sheet, named: Mapping[str, Any]) -> list[int]:
    """Both, or none. Few models use them, so a doubtful one is an error only if one is named."""
    if named.keys() & headings.COUNTS.keys():
        return [
            columns.require_column(sheet, role, named, [usual])
            for role, usual in headings.COUNTS.items()
        ]
    found = [columns.matching(sheet, usual) for usual in headings.COUNTS.values()]
    return [each[0] for each in found] if all(len(each) == 1 for each in found) else []


def _columns_used(sheet: Sheet, value: int, cvs_from: str, stratum: int | None) -> str:
    if sheet.pivoted_from:
        return (
            f"strata from the headings {listed(sheet.pivoted_from, 4)}; CVs from each {cvs_from}."
        )
    strata = "" if stratum is None else f"; strata from {sheet.header[stratum]!r}"
    return f"estimates from {sheet.header[value]!r}; CVs from {cvs_from}{strata}."


def _unsurveyed(
    sheet: Sheet, spread: Uncertainty | None, estimates: np.ndarray, cvs: np.ndarray
) -> np.ndarray:
    """A model of log density never gives 0, so VAST writes that for a year with no survey."""
    if columns.matching(sheet, _OF_A_MODEL):
        return estimates == 0
    return (estimates == 0) & (cvs == 0) & (spread is not None and spread.kind == "log_sd")


def _value_column(
    sheet: Sheet, options: Mapping[str, Any], synthesis: SynthesisLayout | None
) -> int:
    named = options["columns"]
    usual = [without_unit(sheet.header[at]) for at in columns.matching(sheet, headings.VALUE[0])]
    if "value" not in named and synthesis and not usual:
        return columns.named_column(sheet, sheet.header[synthesis.value])
    # 'survey' heads either names or estimates. Beside a fishery's CPUE, it is the biomass survey.
    measures = [f"survey_{name}" for names in headings.UNCERTAINTY.values() for name in names]
    is_free = not named.keys() & {"value", "stratum"} and not options["label"].startswith("index")
    if is_free and set(usual) <= {*headings.INDEX} and columns.matching(sheet, measures):
        for at in columns.matching(sheet, ("survey",)):
            if not columns.holds_text(sheet, at):
                return at
    return columns.require_column(sheet, "value", named, headings.VALUE)


def _cautions_in(sheet: Sheet, column: int, keys: Sequence[tuple[Any, ...]]) -> list[str]:
    """So that the doubts about an index stay with it, also through a file."""
    rows: dict[str, list[str]] = {}
    for (name, year, *_), (_, cells) in zip(keys, sheet.rows, strict=True):
        texts = as_name(cells[column]).split(headings.BETWEEN_CAUTIONS)
        for text in () if is_missing(cells[column]) else texts:
            rows.setdefault(text, []).append(year if name == ONLY_STRATUM else f"{name} {year}")
    where = {text: listed(places, 6) for text, places in rows.items() if len(places) < len(keys)}
    return [f"{sheet.origin}: has a caution on {where.get(t, 'every row')}. {t}" for t in rows]


def _suggests_an_index(heading: str, unit: str, named: Mapping[str, Any]) -> bool:
    is_counted = without_unit(heading) == "abundance" and is_count(unit)
    if (without_unit(heading) in headings.INDEX and not is_counted) or is_density(unit):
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
    sheet: Sheet, named: Mapping[str, Any], summed: list[int], value: int, years: Sequence[int]
) -> int | None:
    if named.get("stratum") is False:
        return None
    gone = {headings.simplified(sheet.header[at]) for at in (*summed, value)}
    usual = [
        [name for name in tier if name not in gone] for tier in columns.stratum_headings(sheet)
    ]
    found = columns.find_column(sheet, "stratum", named, usual)
    if found is None or "stratum" in named or not _holds_measurements(sheet, found, years):
        return found
    heading, names = sheet.header[found], dict.fromkeys(columns.cells_of(sheet, found))
    raise InputError(
        f"{sheet.origin}: column {heading!r} would name the strata, but holds {listed(names, 4)}, "
        f"which look like measurements. If the table is of one stratum, set `columns` "
        f'{{"stratum": false}}. If these are {len(names)} strata, to be added up, set '
        f"{columns.example('stratum', heading)}."
    )


def _holds_measurements(sheet: Sheet, column: int, years: Sequence[int]) -> bool:
    """Numbers that are new in most rows, where a stratum's code would come back each survey."""
    counts = Counter(columns.cells_of(sheet, column))
    cells = Counter({cell: count for cell, count in counts.items() if not is_missing(cell)})
    if len(set(years)) < 3 or len(cells) <= max(2, 0.7 * cells.total()):
        return False
    is_coded = all(map(str.isdigit, cells)) and len(set(years)) < len(years)
    return all(map(is_number, cells)) and not is_coded


def _stratum_name(sheet: Sheet, number: Any, cells: list[Any], column: int | None) -> str:
    name = ONLY_STRATUM if column is None else as_name(cells[column])
    if not name:
        raise InputError(
            f"{sheet.place(number, column)}: no stratum name. Fill in every row. (pandas reads the "
            "name NA as missing: pass the file's name instead of a DataFrame.)"
        )
    return name


def synthesis_layout(sheet: Sheet) -> SynthesisLayout | None:
    value = columns.matching(sheet, ("obs",)) or columns.matching(sheet, ("est",))
    fleet = columns.matching(sheet, ("fleet",)) or columns.matching(sheet, ("index",))
    if len(value) != 1 or len(fleet) != 1:
        return None
    if not columns.matching(sheet, ("seas", "month", "se_log")):
        return None
    return SynthesisLayout(value[0], fleet[0])


def spread_column(sheet: Sheet) -> dict[str, int]:
    """The SD of the log as it was put in: a report's `SE` also has the extra SD that was fitted."""
    tiers = ("se_input",), headings.UNCERTAINTY["log_sd"], (*headings.UNCERTAINTY["se"], "err")
    for names in tiers:
        if found := columns.matching(sheet, names):
            return {"log_sd": found[0]}
    return {}


def rows_in_use(sheet: Sheet, year: int, notices: list[str]) -> Sheet:
    """As its manual has it. A minus sign turns a row off, and the year -9999 ends the table."""
    if (found := synthesis_layout(sheet)) is None:
        return sheet
    rows = [row for row in sheet.rows if not str(row[1][year]).strip().startswith("-9999")]
    rows = _without_spans(sheet, rows, year, notices)
    switches = [year, *columns.matching(sheet, ("use",))]
    used = [row for row in rows if not any(_is_negative(row[1][at]) for at in switches)]
    used = [row for row in used if not _is_negative(row[1][found.fleet])] or used
    if unused := sorted({number for number, _ in rows} - {number for number, _ in used}):
        notices.append(
            f"{sheet.origin}: rows {listed(unused, 6)} have a negative year or fleet or `Use`, "
            "which Stock Synthesis does not fit, and were left out. If they are real estimates "
            "that you want, remove the minus sign."
        )
    return replace(sheet, rows=used)


def _is_negative(cell: Any) -> bool:
    return re.fullmatch(r"-\d+(\.\d*)?", str(cell).strip()) is not None


def _without_spans(sheet: Sheet, rows: list[Row], year: int, notices: list[str]) -> list[Row]:
    """A super-period is one observation of several years, with a placeholder for each other."""
    marks = columns.matching(sheet, ("month", "seas", "suprper"))
    ends = [
        at
        for at, (_, cells) in enumerate(rows)
        if any(_is_negative(cells[m]) or str(cells[m]).startswith(("beg", "end")) for m in marks)
    ]
    if len(ends) % 2:
        raise InputError(
            f"{sheet.place(rows[ends[-1]][0])}: its negative month opens a span of years (a "
            "super-period) that no later row closes. Keep all rows of the span, or none."
        )
    spanned: set[int] = set()
    for first, last in zip(ends[::2], ends[1::2], strict=True):
        spanned.update(range(first, last + 1))
        years = " to ".join(as_name(rows[at][1][year]) for at in (first, last))
        notices.append(
            f"{sheet.origin}: rows {rows[first][0]} to {rows[last][0]} are a span of years (a "
            f"super-period, which a negative month opens and closes): one observation of {years} "
            "together, and placeholders. It is of no one year, so all were left out. To use it, "
            "keep only the row that is in use, with the span's middle year and a positive month."
        )
    return [row for at, row in enumerate(rows) if at not in spanned]


def refuse_misreading(
    sheet: Sheet, table: SynthesisLayout, value: int, accounted_for: list[Any]
) -> None:
    """`accounted_for` are the columns that hold the strata or are summed over."""
    heading = sheet.header[table.fleet]
    fleets = list(dict.fromkeys(columns.cells_of(sheet, table.fleet)))
    if value == table.fleet and all(re.fullmatch(r"-?\d{1,2}", fleet) for fleet in fleets):
        raise InputError(
            f"{sheet.origin}: column {heading!r} holds the fleet's number. The estimates are in "
            f"{sheet.header[table.value]!r}: remove `value` from `columns`."
        )
    if value == table.value and len(set(map(headings.plain, fleets))) > 1:
        if table.fleet in accounted_for:
            return
        raise InputError(
            f"{sheet.origin}: column {heading!r} holds fleets {listed(fleets, 6)}, which are "
            f"different surveys. Choose one with `where` {columns.example(heading, fleets[0])}, "
            "and give any other as an index."
        )
