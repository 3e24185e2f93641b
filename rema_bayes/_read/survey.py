"""The one way in for survey tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from .. import _options
from .._errors import InputError, noting_warnings, warn
from . import columns as _columns
from .cells import as_name
from .long import ROLES, index_as_biomass, index_heading, read_long
from .sheet import Sheet, open_sheet
from .slips import find_slips
from .table import Source, Table, build_table
from .wide import is_wide, read_wide

READING_KEYS = ("columns", "where", "sum_over", "strata", "sheet", "encoding", "decimal", "cv_unit")
# The attribute in which a DataFrame from read_survey carries its doubts on to a model.
_DOUBTS = "rema_bayes source"


def read_survey(
    source: str | os.PathLike[str] | pd.DataFrame,
    *,
    columns: Mapping[str, Any] | None = None,
    where: Mapping[str, Any] | None = None,
    sum_over: str | Sequence[str] | None = None,
    strata: Sequence[str] | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    cv_unit: str | None = None,
) -> pd.DataFrame:
    """Read survey estimates from CSV, TSV, xlsx or a DataFrame.

    Returns a table of `stratum`, `year`, `value` and `cv`. No option is needed for an
    ordinary file; an ambiguous one raises an `InputError` that names the option to set.

    Args:
        columns: headings by role: `stratum`, `year`, `value`, and `cv`, `se` or `variance`.
        where: rows to keep, as `{heading: value or list of values}`.
        sum_over: heading(s) over which estimates and their variances are added up.
        strata: names for the strata of a wide table, from left to right.
        sheet: the sheet of a workbook.
        encoding: the code page of a text file that is not Unicode.
        decimal: "." or ",".
        cv_unit: "fraction" or "percent".
    """
    given = (columns, where, sum_over, strata, sheet, encoding, decimal, cv_unit)
    table = read_table(source, dict(zip(READING_KEYS, given, strict=True)), "table")
    frame = table.to_frame()
    if table.source.notices or table.source.index_heading:
        frame.attrs[_DOUBTS] = table.source._asdict()
    return frame


def read_table(source: Any, given: Mapping[str, Any], label: str, need_cv: bool = True) -> Table:
    options = reading_options(given, label, ROLES)
    with noting_warnings() as on_opening:
        sheet = open_dated_sheet(source, options, label)
    table = table_from_sheet(sheet, options, need_cv, on_opening)
    if isinstance(source, pd.DataFrame) and _DOUBTS in source.attrs:
        first, confirmed = Source(**source.attrs[_DOUBTS]), "value" in options["columns"]
        return table.with_source(
            origin=first.origin,
            notices=(*first.notices, *table.source.notices),
            index_heading=table.source.index_heading or ("" if confirmed else first.index_heading),
        )
    return table


def open_dated_sheet(source: Any, options: Mapping[str, Any], label: str) -> Sheet:
    """The chosen rows of a table that has a year column."""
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
    return _columns.select_rows(sheet, options["where"])


def table_from_sheet(
    sheet: Sheet, options: Mapping[str, Any], need_cv: bool, on_opening: Sequence[str]
) -> Table:
    notices: list[str] = []
    year = _columns.require_column(sheet, "year", options["columns"], _columns.YEAR)
    sheet, years = _columns.dated_rows(sheet, year, notices)
    wide = is_wide(sheet, options["columns"])
    if "strata" in options and not wide:
        raise InputError(
            f"{sheet.origin}: `strata` names the columns of a wide table, and this has one row for "
            "each estimate. Name its stratum column in `columns`, or choose strata with `where`."
        )
    records = (read_wide if wide else read_long)(sheet, years, options, need_cv, notices)
    heading = "" if wide else index_heading(sheet, options["columns"])
    table = build_table(records, need_cv).with_source(
        origin=sheet.origin, notices=(*on_opening, *notices), index_heading=heading
    )
    if heading and options["is_biomass"]:
        warn(index_as_biomass(sheet.origin, heading))
    for notice in notices + find_slips(table, sheet.origin):
        warn(notice)
    return table


def reading_options(given: Mapping[str, Any], label: str, roles: Sequence[str]) -> dict[str, Any]:
    options = {key: given[key] for key in READING_KEYS if given.get(key) is not None}
    options["columns"] = _options.section(f"{label}: columns", options.get("columns"), roles)
    options["where"] = _options.section(f"{label}: where", options.get("where"))
    for key in ("sum_over", "strata"):
        if key in options:
            options[key] = list(map(as_name, _options.one_or_more(f"{label}: {key}", options[key])))
    for key in ("sheet", "encoding"):
        _options.text(f"{label}: {key}", options.get(key, ""))
    _options.choice(f"{label}: decimal", options.get("decimal", "."), (".", ","))
    _options.choice(f"{label}: cv_unit", options.get("cv_unit", "percent"), ("fraction", "percent"))
    return {"sum_over": [], "is_biomass": label == "biomass", **options}
