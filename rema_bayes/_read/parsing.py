"""Turning a sheet or records into a table, with doubts whose hints `survey.py` then tries."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._base.errors import InputError, holding_warnings, warn
from . import columns as _columns
from .columns import column_for, exclude_rows, select_rows
from .finding_units import with_units_in_header
from .headings import STRATUM, YEAR
from .hints import Options
from .long import read_long
from .overlaps import find_overlaps
from .reshaping import filter_records, records_of, reshape_records
from .sheet import Sheet, open_sheet
from .spread_in_rows import with_spread_in_a_column
from .synthesis import rows_in_use, warn_of_rows_below_the_end
from .table import Record, Source, Table
from .totals import counted_twice
from .units import scaled_unit
from .wide import is_wide, read_wide, unpivot, without_totals

# The attributes in which a DataFrame from read_survey carries its source on to a model, and the
# values to which its unit applies.
SOURCE, VALUES = "rema_bayes source", "rema_bayes values"


def reshaped_again(table: Table, need_cv: bool, options: Options) -> Table:
    """Apply further options, such as `exclude` and `rename`, to a table that is already read."""
    return of_records(*records_of(table, options["label"]), need_cv, options)


def of_records(records: list[Record], source: Source, need_cv: bool, options: Options) -> Table:
    """Make a table from records, applying `where`, `exclude` and the other reshaping options."""
    chosen, _ = filter_records(records, source, (), options["where"])
    kept, source = filter_records(records, source, options["exclude"], options["where"])
    return _finished(kept, chosen, source, options, need_cv)


def open_dated_sheet(source: Any, options: Mapping[str, Any], label: str) -> Sheet:
    """Open a table that has a year column, and move any row of units into its headings."""
    named = options["columns"]
    wanted = f"a column named {named.get('year', 'year')!r} (another name can be set in `columns`)"
    sheet = open_sheet(
        source,
        label,
        lambda header: _columns.has_year(header, named),
        wanted,
        options.get("sheet"),
        options.get("encoding"),
    )
    return with_units_in_header(sheet)


def chosen_rows(sheet: Sheet, options: Options, need_cv: bool) -> Sheet:
    """Apply `where` and `exclude` to a sheet, after giving it a row for each estimate.

    A report's wide table keeps its layout, so rules about its strata are applied later.
    """
    named = options["columns"]
    if not is_wide(sheet, named):
        sheet = unpivot(sheet, options, need_cv) or with_spread_in_a_column(sheet, named)
    where, rules = _deferred_rules(sheet, options)
    kept = select_rows(sheet, {k: v for k, v in options["where"].items() if k not in where}, named)
    kept = exclude_rows(kept, [rule for rule in options["exclude"] if rule not in rules], named)
    warn_of_rows_below_the_end(sheet, kept, named)
    return kept


def _deferred_rules(sheet: Sheet, options: Options) -> tuple[dict[str, Any], list[Any]]:
    """Find the parts of `where` and `exclude` that must wait until a wide table is read."""
    if not (options["where"] or options["exclude"]) or not is_wide(sheet, options["columns"]):
        return {}, []

    def waits(heading: str) -> bool:
        return column_for(sheet, heading, options["columns"]) is None

    where = {heading: wanted for heading, wanted in options["where"].items() if waits(heading)}
    return where, [rule for rule in options["exclude"] if any(map(waits, rule))]


def of_sheet(
    sheet: Sheet,
    options: Options,
    need_cv: bool,
    on_opening: Sequence[str],
    attributes: Mapping[Any, Any],
) -> Table:
    """Make a table from a sheet that `chosen_rows` has prepared.

    `on_opening` holds the warnings that were raised as the file was opened. `attributes` are those
    of the DataFrame that the sheet was made from.
    """
    records, source = _records(sheet, options, need_cv)
    source = source._replace(
        origin=sheet.origin,
        notices=on_opening,
        changes=sheet.changes,
        reading=(*source.reading, *sheet.reading),
    )
    where, rules = _deferred_rules(sheet, options)
    before, _ = filter_records(records, source, (), where)
    if sheet.excluded:
        # They may have been dropped as unreadable.
        with holding_warnings(), contextlib.suppress(InputError):
            before = [*before, *_records(replace(sheet, rows=[*sheet.excluded]), options, False)[0]]
    records, source = filter_records(records, source, rules, where)
    has_columns_of_strata = is_wide(sheet, options["columns"]) or sheet.pivoted_from
    is_chosen = (
        "strata" in options
        or options["sum_over"]
        or {*map(str.casefold, options["where"])} & {*STRATUM[0]}
    )
    if has_columns_of_strata and not is_chosen:
        records = without_totals(records, before, sheet.origin)
    if SOURCE in attributes:
        source = _with_earlier_source(source, attributes, records, "value" in options["columns"])
    return _finished(records, before, source, options, need_cv)


def _records(sheet: Sheet, options: Options, need_cv: bool) -> tuple[list[Record], Source]:
    year = _columns.require_column(sheet, "year", options["columns"], YEAR)
    sheet, years = _columns.dated_rows(rows_in_use(sheet, year), year)
    if is_wide(sheet, options["columns"]):
        return read_wide(sheet, years, options)
    if "strata" in options and not sheet.pivoted_from:
        raise InputError(
            f"{sheet.origin}: `strata` is for a table with a column for each stratum, but this "
            "table has one row for each estimate. Remove `strata`. You can name the stratum "
            "column in `columns`, or choose strata with `where`."
        )
    return read_long(sheet, years, options, need_cv)


def _finished(
    records: list[Record], before: list[Record], source: Source, options: Options, need_cv: bool
) -> Table:
    """Reshape records into a table, and warn if they disagree with a total that was excluded.

    `before` has the records from before `exclude`, since a total that it dropped still tests the
    others.
    """
    is_added_up = not options["label"].startswith("index") and not options["sum_over"]
    cells = [row[:3] for row in records]
    is_tested = is_added_up and len(before) > len(records) and not find_overlaps(cells)
    if is_tested and (
        doubt := counted_twice(
            cells, [row[:3] for row in before], source.stratum_heading, unit=source.unit_in_words
        )
    ):
        warn(doubt.at(source.origin))
    return reshape_records(records, source, options, need_cv, before)


def _with_earlier_source(
    source: Source, attributes: Mapping[Any, Any], records: list[Record], is_confirmed: bool
) -> Source:
    """Merge in the source that a DataFrame from `read_survey` carries in its attributes.

    `is_confirmed` says that the user has named the column of estimates in `columns`.
    """
    first = Source(**attributes[SOURCE])
    # pandas keeps attributes through arithmetic, so the values may now be in another unit.
    then = {(stratum, year): value for stratum, year, value in attributes.get(VALUES, ())}
    ratios = [r.value / then[r[:2]] for r in records if r.value > 0 and then.get(r[:2])]
    unit = scaled_unit(first.unit, float(np.median(ratios))) if ratios else first.unit
    reading = (*(first.reading or source.reading[:1]), *source.reading[1:])
    return source._replace(
        origin=first.origin or source.origin,
        notices=(*first.notices, *source.notices),
        index_heading=source.index_heading or ("" if is_confirmed else first.index_heading),
        unit=source.unit or (unit if then else ""),
        changes=(*first.changes, *source.changes),
        reading=source.reading if is_confirmed else reading,
        assumed_unit=source.assumed_unit if is_confirmed else first.assumed_unit,
        unit_hints=first.unit_hints or source.unit_hints,
    )
