"""Reading a survey table from any source, and warning of what is doubtful in it."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from .._base.errors import InputError, holding_warnings, noting_warnings, warn
from .admb import is_admb_input, read_admb_input
from .doubts import find_doubts
from .headings import ROLES
from .hints import Options, Trials, spells_out_a_mapping, with_directions
from .options import reading_options, recorded_options
from .original import Original
from .parsing import (
    SOURCE,
    VALUES,
    chosen_rows,
    of_records,
    of_sheet,
    open_dated_sheet,
    reshaped_again,
)
from .sheet import Sheet
from .table import Covers, Source, Table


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

    No option is needed for an ordinary file. An ambiguous one raises an `InputError` that names the
    option to set. A model takes the same options, beside a survey's `data`.

    Parameters
    ----------
    source : str, Path or DataFrame
        The table, usually with a row for each stratum and year.
    columns : dict, optional
        Headings by role: `stratum`, `year`, `value`, and `cv`, `se`, `variance` or `log_sd`, or
        else `lower` and `upper` for 95% bounds; also `hauls` and `hauls_with_catch`, which are then
        in the result too. By default the usual headings are recognised.
    where : dict, optional
        The rows to keep, as `{heading: value or list of values}`.
    sum_over : str or list of str, optional
        Headings over which estimates and their variances are added up.
    strata : list of str, optional
        Names for the strata of a wide table, from left to right.
    sheet : str, optional
        The sheet of a workbook.
    encoding : str, optional
        The code page of a text file that is not Unicode. The default is cp1252, with a warning.
    decimal : {".", ","}, optional
        The decimal mark. By default it is found from the table.
    cv_unit : {"fraction", "percent"}, optional
        Whether a CV of a quarter is written as 0.25 or as 25.
    spread : {"cv", "se"}, optional
        What an ADMB input file holds.
    exclude : dict or list of dict, optional
        Rows to drop, given as for `where`, or a list of such rules.
    rename : dict, optional
        `{old: new}` for strata. Those that get one name are added up.
    scale : float, optional
        A factor on the estimates, such as 0.001 from kg to tonnes. Nothing else converts units.
    missing_cv : float, optional
        The CV of a positive estimate that has none, as when one haul caught it.

    Returns
    -------
    DataFrame
        `stratum`, `year`, the estimate as `value`, in the table's unit times any `scale`, and its
        `cv` as a fraction. Any counts are in `hauls` and `hauls_with_catch`.

    See Also
    --------
    Model, write_survey, read_admb

    Examples
    --------
    >>> import pandas as pd
    >>> import rema_bayes as rb
    >>> trawl = pd.DataFrame({"year": [2019, 2021], "biomass": [4000, 5000], "se": [1000, 1500]})
    >>> rb.read_survey(trawl)["cv"].round(2).tolist()
    [0.25, 0.3]
    """
    given = {"columns": columns, "where": where, "sum_over": sum_over, "strata": strata}
    given |= {"sheet": sheet, "encoding": encoding, "decimal": decimal, "cv_unit": cv_unit}
    reshaping = {"exclude": exclude, "rename": rename, "scale": scale, "missing_cv": missing_cv}
    table = read_table(source, {**given, "spread": spread, **reshaping}, "table")
    frame = table.to_frame().assign(**table.counts)
    frame.attrs[SOURCE] = table.source._asdict()
    if table.source.unit:
        frame.attrs[VALUES] = frame[["stratum", "year", "value"]].dropna().to_numpy().tolist()
    return frame


def with_doubts(frame: pd.DataFrame, doubts: Sequence[str]) -> pd.DataFrame:
    """Attach doubts to a DataFrame, to become cautions of any model that is given it."""
    if doubts:
        frame.attrs[SOURCE] = Source(notices=tuple(doubts))._asdict()
    return frame


def read_table(
    source: Any,
    given: Mapping[str, Any],
    label: str,
    need_cv: bool = True,
    covariates: Sequence[str] = (),
    covers: Covers | None = None,
) -> Table:
    """Read a survey from a file, DataFrame or `Table`, and warn of any doubts about it.

    `given` holds the user's reading options, and `label` names the survey in messages. A label that
    starts with "index" marks an index, whose strata are not added up. `covariates` are the headings
    of further columns to read.
    """
    options = reading_options(given, label, ROLES)
    options |= {"covariates": covariates, "covers": covers or {}}
    table, step = _table_from(source, options, need_cv), recorded_options(given, label)
    earlier = source.source.options if isinstance(source, Table) else []
    table = table.with_source(options=None if earlier is None else [*earlier, step])
    warn_of_doubts(table, label, options["covers"], source)
    original = source.original if isinstance(source, Table) else Original.of(source)
    return replace(table, original=original)


def warn_of_doubts(table: Table, label: str, covers: Covers, source: Any = None) -> None:
    """Warn of doubts about a table's numbers, unless `source` is a `Table` that had them too."""
    source_doubts = find_doubts(source, label, covers) if isinstance(source, Table) else []
    for message in doubts_of_table(table, label, covers, source_doubts):
        warn(message)


def _table_from(source: Any, options: Options, need_cv: bool) -> Table:
    label = options["label"]
    if isinstance(source, Table):
        return _parse_and_report(partial(reshaped_again, source, need_cv), options)
    if is_admb_input(source, options):
        with noting_warnings() as on_opening:
            records, of_file = read_admb_input(source, options)
        of_file = of_file._replace(notices=on_opening)
        return _parse_and_report(partial(of_records, records, of_file, need_cv), options)
    with noting_warnings() as on_opening:
        sheet = open_dated_sheet(source, options, label)
    earlier = source.attrs if isinstance(source, pd.DataFrame) else {}

    def parse(options: Options) -> Table:
        return of_sheet(chosen_rows(sheet, options, need_cv), options, need_cv, on_opening, earlier)

    return _parse_and_report(parse, options)


def table_of_rows(
    sheet: Sheet, options: Options, need_cv: bool, on_opening: Sequence[str]
) -> Table:
    """Make a table from some of the rows that `chosen_rows` gave for these options.

    `on_opening` holds the warnings that were raised as the file was opened.
    """

    def parse(changed: Options) -> Table:
        rows = (
            sheet
            if changed is options
            else chosen_rows(sheet, _without_applied_rules(changed, options), need_cv)
        )
        return of_sheet(rows, changed, need_cv, on_opening, {})

    return _parse_and_report(parse, options)


def _without_applied_rules(options: Options, earlier: Options) -> Options:
    """Remove the `where` and `exclude` rules that the `earlier` options have already applied."""
    where = {key: v for key, v in options["where"].items() if earlier["where"].get(key) != v}
    rules = [rule for rule in options["exclude"] if rule not in earlier["exclude"]]
    return {**options, "where": where, "exclude": rules}


def _parse_and_report(parse: Callable[[Options], Table], options: Options) -> Table:
    """Parse a table, and raise its warnings or its error with the hints that prove to work."""
    trials = Trials(partial(_doubts_of, parse), options)
    try:
        with holding_warnings() as of_parsing:
            table = parse(options)
    except InputError as error:
        raise InputError(with_directions(trials.write_message(error.args[0]))) from None
    notices = [with_directions(trials.write_message(doubt)) for doubt in of_parsing]
    for message in notices:
        warn(message)
    return table.with_source(notices=(*table.source.notices, *notices))


def _doubts_of(parse: Callable[[Options], Table], options: Options) -> list[str]:
    """List every doubt that parsing with these options would raise, without warning of any."""
    with holding_warnings() as of_parsing:
        table = parse(options)
    return [*of_parsing, *find_doubts(table, options["label"], options["covers"])]


def doubts_of_table(
    table: Table, label: str, covers: Covers, already_said: Sequence[str] = ()
) -> list[str]:
    """List the doubts that a table's numbers raise, each with the hints that work.

    They need no file, so a saved or reshaped table has them too.
    """
    doubts = find_doubts(table, label, covers)
    if not (doubts := [doubt for doubt in doubts if doubt not in already_said]):
        return []
    first = (table.source.options or [{}])[0]
    earlier = reading_options({key: first.get(key) for key in ("where", "exclude")}, label, ())
    earlier["covers"] = covers

    def parse(options: Options) -> Table:
        return reshaped_again(table, False, _without_applied_rules(options, earlier))

    told = map(Trials(partial(_doubts_of, parse), earlier).write_message, doubts)
    is_renamed = any(step.get("rename") for step in table.source.options or ())
    directions = (
        "This message uses the strata's names after `rename`, so give the option in "
        "`model.replace`, under this survey, and not in the original model."
    )
    return [
        with_directions(message, directions * (is_renamed and spells_out_a_mapping(message)))
        for message in told
    ]
