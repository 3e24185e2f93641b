"""The one way in for survey tables, and its options."""

import contextlib
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, noting_warnings, warn
from . import columns as _columns
from . import long
from .admb import is_admb_input, read_admb_input
from .cells import as_name
from .columns import column_for, exclude_rows, select_rows
from .doubts import beyond_excluded_total, find_doubts
from .finding_units import with_units_in_header
from .headings import ROLES, YEAR, is_whole_name
from .long import index_as_biomass, read_long
from .original import Original
from .reshaping import RESHAPING_KEYS, excluded, records_of, reshaped
from .sheet import Sheet, open_sheet
from .table import Record, Source, Table
from .units import scaled_unit
from .wide import is_wide, read_wide, unpivoted, without_totals

READING_KEYS = (
    "columns", "where", "sum_over", "strata", "sheet", "encoding", "decimal", "cv_unit", "spread",
    *RESHAPING_KEYS,
)  # fmt: skip
_CHOICES = {"decimal": (".", ","), "cv_unit": ("fraction", "percent"), "spread": ("cv", "se")}


def reading_options(given: Mapping[str, Any], label: str, roles: Sequence[str]) -> dict[str, Any]:
    options = {key: given[key] for key in READING_KEYS if given.get(key) is not None}
    options["columns"] = _options.section(f"{label}: columns", options.get("columns"), roles)
    options["where"] = _options.section(f"{label}: where", options.get("where"))
    options["exclude"] = _rules(f"{label}: exclude", options.get("exclude", []))
    options["rename"] = _new_names(f"{label}: rename", options.get("rename"))
    for key in ("sum_over", "strata"):
        if key in options:
            options[key] = list(map(as_name, _options.one_or_more(f"{label}: {key}", options[key])))
    for key in ("sheet", "encoding"):
        _options.text(f"{label}: {key}", options.get(key, ""))
    for key in _CHOICES.keys() & options.keys():
        options[key] = _options.choice(f"{label}: {key}", options[key], _CHOICES[key])
    for key in options.keys() & {"scale", "missing_cv"}:
        options[key] = _options.number(f"{label}: {key}", options[key], above=0)
    return {"sum_over": [], "cv_unit": None, "label": label, "covariates": (), **options}


def recorded_options(given: Mapping[str, Any], label: str) -> dict[str, Any]:
    """The reading options that are set, as a saved file can hold them."""

    def plain(value: Any) -> Any:
        if isinstance(value, Mapping):
            return {as_name(key): plain(item) for key, item in value.items()}
        if isinstance(value, Iterable) and not isinstance(value, str):
            return list(map(plain, value))
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, str | int | float) else as_name(value)

    options = reading_options(given, label, ROLES)
    return {key: plain(options[key]) for key in READING_KEYS if options.get(key)}


def _rules(place: str, given: Any) -> list[dict[str, Any]]:
    rules = given if isinstance(given, list | tuple) else [given]
    if not all(isinstance(rule, Mapping) for rule in rules):
        raise InputError(f'{place}: expected headings and values, as in {{"year": [1984, 1987]}}.')
    return [checked for rule in rules if (checked := _options.section(place, rule))]


def _new_names(place: str, given: Any) -> dict[str, str]:
    names = {}
    for old, new in _options.section(place, given).items():
        if not isinstance(new, str | int) or isinstance(new, bool) or not as_name(new):
            raise InputError(
                f"{place}: expected each old name with its new one, as in "
                f'{{"Shelf": "Gulf", "Slope": "Gulf"}}, not {new!r} for {old!r}.'
            )
        names[as_name(old)] = as_name(new)
    return names


# The attributes in which a DataFrame from read_survey carries its source on to a model, and the
# values to which its unit applies.
_SOURCE, _VALUES = "rema_bayes source", "rema_bayes values"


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
    spread: str | None = None,
    exclude: Mapping[str, Any] | Sequence[Mapping[str, Any]] | None = None,
    rename: Mapping[str, str] | None = None,
    scale: float | None = None,
    missing_cv: float | None = None,
) -> pd.DataFrame:
    """Read survey estimates from CSV, TSV, xlsx, R's .rds or a DataFrame.

    Returns a table of `stratum`, `year`, `value` and `cv`. No option is needed for an
    ordinary file; an ambiguous one raises an `InputError` that names the option to set.

    Args:
        columns: headings by role: `stratum`, `year`, `value`, and `cv`, `se`, `variance` or
            `log_sd`; also `hauls` and `hauls_with_catch`, which are then in the result too.
        where: rows to keep, as `{heading: value or list of values}`.
        sum_over: heading(s) over which estimates and their variances are added up.
        strata: names for the strata of a wide table, from left to right.
        sheet: the sheet of a workbook.
        encoding: the code page of a text file that is not Unicode.
        decimal: "." or ",".
        cv_unit: "fraction" or "percent".
        spread: "cv" or "se", for what an ADMB input file holds.
        exclude: rows to drop, given as for `where`, or a list of such rules.
        rename: `{old: new}` for strata. Those that get one name are added up.
        scale: a factor on the estimates, such as 0.001 from kg to tonnes.
        missing_cv: the CV of a positive estimate that has none, as when one haul caught it.
    """
    given = {"columns": columns, "where": where, "sum_over": sum_over, "strata": strata}
    given |= {"sheet": sheet, "encoding": encoding, "decimal": decimal, "cv_unit": cv_unit}
    reshaping = {"exclude": exclude, "rename": rename, "scale": scale, "missing_cv": missing_cv}
    table = read_table(source, {**given, "spread": spread, **reshaping}, "table")
    frame = table.to_frame().assign(**table.counts)
    frame.attrs[_SOURCE] = table.source._asdict()
    if table.source.unit:
        frame.attrs[_VALUES] = frame[["stratum", "year", "value"]].dropna().to_numpy().tolist()
    return frame


def with_doubts(frame: pd.DataFrame, doubts: Sequence[str]) -> pd.DataFrame:
    """They become cautions of any model that is given this table."""
    if doubts:
        frame.attrs[_SOURCE] = Source(notices=tuple(doubts))._asdict()
    return frame


def read_table(
    source: Any,
    given: Mapping[str, Any],
    label: str,
    need_cv: bool = True,
    covariates: Sequence[str] = (),
) -> Table:
    options = reading_options(given, label, ROLES) | {"covariates": covariates}
    table, step = _table_from(source, options, need_cv), recorded_options(given, label)
    if not isinstance(source, Table):
        return replace(table.with_source(options=[step]), original=Original.of(source))
    earlier = source.source.options
    steps = None if earlier is None else [*earlier, step]
    return replace(table.with_source(options=steps), original=source.original)


def _table_from(source: Any, options: Mapping[str, Any], need_cv: bool) -> Table:
    label = options["label"]
    if isinstance(source, Table):
        before = list(zip(source.stratum, source.year.tolist(), source.value, strict=True))
        known = find_doubts(source, source.source.origin or label, label.startswith("index"))
        return _finished(*records_of(source, options, label), options, need_cv, [], before, known)
    if is_admb_input(source, options):
        notices: list[str] = []
        records, of_file = read_admb_input(source, options, notices)
        return _finished(*excluded(records, of_file, options["exclude"]), options, need_cv, notices)
    with noting_warnings() as on_opening:
        sheet = open_survey_sheet(source, options, label, need_cv)
    earlier = source.attrs if isinstance(source, pd.DataFrame) else {}
    return table_from_sheet(sheet, options, need_cv, on_opening, earlier)


def open_dated_sheet(source: Any, options: Mapping[str, Any], label: str) -> Sheet:
    """A table that has a year column."""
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


def open_survey_sheet(source: Any, options: Mapping[str, Any], label: str, need_cv: bool) -> Sheet:
    """The chosen rows of a survey's table."""
    sheet, named = open_dated_sheet(source, options, label), options["columns"]
    if not is_wide(sheet, named):
        sheet = unpivoted(sheet, options, need_cv) or sheet
    sheet = select_rows(sheet, options["where"], named)
    later = _rules_by_stratum(sheet, options)
    return exclude_rows(sheet, [rule for rule in options["exclude"] if rule not in later], named)


def _rules_by_stratum(sheet: Sheet, options: Mapping[str, Any]) -> list[Any]:
    """The rules of `exclude` that must wait until a wide table's strata are read."""
    named = options["columns"]
    return [
        rule
        for rule in options["exclude"]
        if any(column_for(sheet, heading, named) is None for heading in rule)
        and is_wide(sheet, named)
    ]


def table_from_sheet(
    sheet: Sheet,
    options: Mapping[str, Any],
    need_cv: bool,
    on_opening: Sequence[str],
    attributes: Mapping[Any, Any] | None = None,
) -> Table:
    """`attributes` are those of the DataFrame that the sheet was made from."""
    notices: list[str] = []
    records, source = _records(sheet, options, need_cv, notices)
    source = source._replace(
        origin=sheet.origin,
        notices=on_opening,
        changes=sheet.changes,
        reading=(*source.reading, *sheet.reading),
    )
    before = records
    if any(is_whole_name(as_name(cell)) for _, cells in sheet.excluded for cell in cells):
        with contextlib.suppress(InputError):  # they may have been dropped as unreadable
            whole = replace(sheet, rows=[*sheet.rows, *sheet.excluded])
            before, _ = _records(whole, options, False, [])
    records, source = excluded(records, source, _rules_by_stratum(sheet, options))
    has_columns_of_strata = is_wide(sheet, options["columns"]) or sheet.pivoted_from
    if has_columns_of_strata and "strata" not in options and not options["sum_over"]:
        records = without_totals(records, sheet.origin, notices)
    if source.index_heading and options["label"] == "biomass":
        warn(index_as_biomass(sheet.origin, source.index_heading))
    if attributes and _SOURCE in attributes:
        source = _with_earlier(source, attributes, records, "value" in options["columns"])
    return _finished(records, source, options, need_cv, notices, [row[:3] for row in before])


def _records(
    sheet: Sheet, options: Mapping[str, Any], need_cv: bool, notices: list[str]
) -> tuple[list[Record], Source]:
    year = _columns.require_column(sheet, "year", options["columns"], YEAR)
    sheet = long.rows_in_use(sheet, year, notices)
    sheet, years = _columns.dated_rows(sheet, year, notices)
    if is_wide(sheet, options["columns"]):
        return read_wide(sheet, years, options, notices)
    if "strata" in options and not sheet.pivoted_from:
        raise InputError(
            f"{sheet.origin}: `strata` names the columns of a wide table, and this has one row for "
            "each estimate. Name its stratum column in `columns`, or choose strata with `where`."
        )
    return read_long(sheet, years, options, need_cv, notices)


def _finished(
    records: list[Record],
    source: Source,
    options: Mapping[str, Any],
    need_cv: bool,
    notices: list[str],
    before: Sequence[tuple[str, int, float]] = (),
    known: Sequence[str] = (),
) -> Table:
    """`before` has the rows ahead of `exclude`, and `known` what was already warned of."""
    is_index = options["label"].startswith("index")
    is_added_up = not is_index and not options["sum_over"]
    if is_added_up and (doubt := beyond_excluded_total([row[:3] for row in records], before)):
        notices.append(f"{source.origin}: {doubt}")
    table = reshaped(records, source, options, need_cv, notices)
    for notice in notices + find_doubts(table, source.origin, is_index):
        if notice not in known:
            warn(notice)
    return table


def _with_earlier(
    source: Source, attributes: Mapping[Any, Any], records: list[Record], is_confirmed: bool
) -> Source:
    first = Source(**attributes[_SOURCE])
    # pandas keeps attributes through arithmetic, so the values may now be in another unit.
    then = {(stratum, year): value for stratum, year, value in attributes.get(_VALUES, ())}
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
