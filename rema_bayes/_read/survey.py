"""The one way in for survey tables, and its options."""

import contextlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, holding_warnings, noting_warnings, warn
from . import columns as _columns
from .admb import is_admb_input, read_admb_input
from .cells import as_name
from .columns import column_for, exclude_rows, select_rows
from .doubts import find_doubts
from .finding_units import with_units_in_header
from .headings import ROLES, YEAR
from .hints import NO_COLUMN, Options, Trials
from .long import index_as_biomass, read_long
from .original import Original
from .overlaps import find_overlaps
from .reshaping import RESHAPING_KEYS, excluded, records_of, reshaped
from .sheet import Sheet, open_sheet
from .synthesis import rows_in_use
from .table import Record, Source, Table
from .totals import counted_twice
from .units import scaled_unit
from .wide import is_wide, read_wide, unpivoted, with_spread_in_a_column, without_totals

READING_KEYS = (
    "columns", "where", "sum_over", "strata", "sheet", "encoding", "decimal", "cv_unit", "spread",
    *RESHAPING_KEYS,
)  # fmt: skip
_CHOICES = {"decimal": (".", ","), "cv_unit": ("fraction", "percent"), "spread": ("cv", "se")}


def reading_options(given: Mapping[str, Any], label: str, roles: Sequence[str]) -> dict[str, Any]:
    options = {key: given[key] for key in READING_KEYS if given.get(key) is not None}
    options["columns"] = _options.section(f"{label}: columns", options.get("columns"), roles)
    if options["columns"].get("stratum") == NO_COLUMN:
        options["columns"]["stratum"] = False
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
            `log_sd`, or else `lower` and `upper` for 95% bounds; also `hauls` and
            `hauls_with_catch`, which are then in the result too.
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
    earlier = source.source.options if isinstance(source, Table) else []
    table = table.with_source(options=None if earlier is None else [*earlier, step])
    warn_of_doubts(table, label, source)
    original = source.original if isinstance(source, Table) else Original.of(source)
    return replace(table, original=original)


def warn_of_doubts(table: Table, label: str, source: Any = None) -> None:
    """Warns of what the table's numbers show, unless the table that it came from showed it."""
    origin, heading, known = table.source.origin or label, table.source.index_heading, []
    if isinstance(source, Table):
        known = find_doubts(source, origin, label.startswith("index"))
    elif heading and label == "biomass":
        warn(index_as_biomass(origin, heading))
    for message in doubts_of_table(table, label, known):
        warn(message)


def _table_from(source: Any, options: Options, need_cv: bool) -> Table:
    label = options["label"]
    if isinstance(source, Table):
        return _judged(partial(_reshaped_again, source, need_cv), options)
    if is_admb_input(source, options):
        with noting_warnings() as on_opening:
            records, of_file = read_admb_input(source, options)
        of_file = of_file._replace(notices=on_opening)
        return _judged(partial(_of_records, records, of_file, need_cv), options)
    with noting_warnings() as on_opening:
        sheet = open_dated_sheet(source, options, label)
    earlier = source.attrs if isinstance(source, pd.DataFrame) else {}

    def parse(options: Options) -> Table:
        return _of_sheet(
            chosen_rows(sheet, options, need_cv), options, need_cv, on_opening, earlier
        )

    return _judged(parse, options)


def table_of_rows(
    sheet: Sheet, options: Options, need_cv: bool, on_opening: Sequence[str]
) -> Table:
    """From some of the rows that `chosen_rows` gave for these options."""

    def parse(changed: Options) -> Table:
        where = {key: v for key, v in changed["where"].items() if options["where"].get(key) != v}
        rules = [rule for rule in changed["exclude"] if rule not in options["exclude"]]
        more = {**changed, "where": where, "exclude": rules}
        rows = chosen_rows(sheet, more, need_cv) if where or rules else sheet
        return _of_sheet(rows, changed, need_cv, on_opening, {})

    return _judged(parse, options)


def _judged(parse: Callable[[Options], Table], options: Options) -> Table:
    """All that a parse has to say comes out here, with the hints that work."""
    trials = Trials(partial(_doubts_of, parse), options)
    try:
        with holding_warnings() as of_parsing:
            table = parse(options)
    except InputError as error:
        raise InputError(trials.told(error.args[0])) from None
    notices = list(map(trials.told, of_parsing))
    for message in notices:
        warn(message)
    return table.with_source(notices=(*table.source.notices, *notices))


def _doubts_of(parse: Callable[[Options], Table], options: Options) -> list[str]:
    with holding_warnings() as of_parsing:
        table = parse(options)
    return [*of_parsing, *find_doubts(table, "", options["label"].startswith("index"))]


def doubts_of_table(table: Table, label: str, known: Sequence[str] = ()) -> list[str]:
    """Those that its numbers show, so that a saved or reshaped table has them too."""
    doubts = find_doubts(table, table.source.origin or label, label.startswith("index"))
    if not (doubts := [doubt for doubt in doubts if doubt not in known]):
        return []
    first = (table.source.options or [{}])[0]
    earlier = reading_options({key: first.get(key) for key in ("where", "exclude")}, label, ())

    def parse(options: Options) -> Table:
        where = {key: v for key, v in options["where"].items() if earlier["where"].get(key) != v}
        rules = [rule for rule in options["exclude"] if rule not in earlier["exclude"]]
        return _reshaped_again(table, False, {**options, "where": where, "exclude": rules})

    told = map(Trials(partial(_doubts_of, parse), earlier).told, doubts)
    is_renamed = any(step.get("rename") for step in table.source.options or ())
    further = " These names are those after `rename`, so give the option in `model.replace`."
    return [message + further * (is_renamed and "` {" in message) for message in told]


def _reshaped_again(table: Table, need_cv: bool, options: Options) -> Table:
    return _of_records(*records_of(table, options["label"]), need_cv, options)


def _of_records(records: list[Record], source: Source, need_cv: bool, options: Options) -> Table:
    chosen, _ = excluded(records, source, (), options["where"])
    kept, source = excluded(records, source, options["exclude"], options["where"])
    return _finished(kept, chosen, source, options, need_cv)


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


def chosen_rows(sheet: Sheet, options: Options, need_cv: bool) -> Sheet:
    """With a row for each estimate, unless it is a report's wide table."""
    named = options["columns"]
    if not is_wide(sheet, named):
        sheet = unpivoted(sheet, options, need_cv) or with_spread_in_a_column(sheet, named)
    where, rules = _by_stratum(sheet, options)
    sheet = select_rows(sheet, {k: v for k, v in options["where"].items() if k not in where}, named)
    return exclude_rows(sheet, [rule for rule in options["exclude"] if rule not in rules], named)


def _by_stratum(sheet: Sheet, options: Options) -> tuple[dict[str, Any], list[Any]]:
    """What of `where` and of `exclude` must wait until a wide table's strata are read."""
    if not (options["where"] or options["exclude"]) or not is_wide(sheet, options["columns"]):
        return {}, []

    def waits(heading: str) -> bool:
        return column_for(sheet, heading, options["columns"]) is None

    where = {heading: wanted for heading, wanted in options["where"].items() if waits(heading)}
    return where, [rule for rule in options["exclude"] if any(map(waits, rule))]


def _of_sheet(
    sheet: Sheet,
    options: Options,
    need_cv: bool,
    on_opening: Sequence[str],
    attributes: Mapping[Any, Any],
) -> Table:
    """`attributes` are those of the DataFrame that the sheet was made from."""
    records, source = _records(sheet, options, need_cv)
    source = source._replace(
        origin=sheet.origin,
        notices=on_opening,
        changes=sheet.changes,
        reading=(*source.reading, *sheet.reading),
    )
    where, rules = _by_stratum(sheet, options)
    before, _ = excluded(records, source, (), where)
    if sheet.excluded:
        # They may have been dropped as unreadable.
        with holding_warnings(), contextlib.suppress(InputError):
            before = [*before, *_records(replace(sheet, rows=[*sheet.excluded]), options, False)[0]]
    records, source = excluded(records, source, rules, where)
    has_columns_of_strata = is_wide(sheet, options["columns"]) or sheet.pivoted_from
    is_chosen = "strata" in options or options["sum_over"] or "stratum" in options["where"]
    if has_columns_of_strata and not is_chosen:
        parts = without_totals(records, sheet.origin)
        records, before = parts, before if len(parts) == len(records) else parts
    if _SOURCE in attributes:
        source = _with_earlier(source, attributes, records, "value" in options["columns"])
    return _finished(records, before, source, options, need_cv)


def _records(sheet: Sheet, options: Options, need_cv: bool) -> tuple[list[Record], Source]:
    year = _columns.require_column(sheet, "year", options["columns"], YEAR)
    sheet, years = _columns.dated_rows(rows_in_use(sheet, year), year)
    if is_wide(sheet, options["columns"]):
        return read_wide(sheet, years, options)
    if "strata" in options and not sheet.pivoted_from:
        raise InputError(
            f"{sheet.origin}: `strata` names the columns of a wide table, and this has one row for "
            "each estimate. Name its stratum column in `columns`, or choose strata with `where`."
        )
    return read_long(sheet, years, options, need_cv)


def _finished(
    records: list[Record], before: list[Record], source: Source, options: Options, need_cv: bool
) -> Table:
    """`before` has the rows ahead of `exclude`: a total that it dropped still tests the others."""
    is_added_up = not options["label"].startswith("index") and not options["sum_over"]
    cells = [row[:3] for row in records]
    is_tested = is_added_up and len(before) > len(records) and not find_overlaps(cells)
    if is_tested and (doubt := counted_twice(cells, [row[:3] for row in before], "stratum")):
        warn(doubt.at(source.origin))
    return reshaped(records, source, options, need_cv, before)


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
