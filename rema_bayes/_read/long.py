"""Reading long tables, which have one row for each estimate, as Stock Synthesis's do."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._base import from_r
from .._base.errors import InputError, listed, warn
from . import columns, headings
from .cells import as_estimate, as_name, as_number, is_missing, is_number
from .finding_units import about_unit, units_column
from .hints import Doubt, Hint
from .left_over import Parsed, doubts_of
from .repeats import refuse_repeats
from .sheet import Sheet
from .synthesis import SynthesisLayout, refuse_misreading, spread_column, synthesis_layout
from .table import ONLY_STRATUM, Record, Source
from .uncertainty import Uncertainty, read_cvs, uncertainty_columns
from .units import is_count, is_density, unit_of, without_unit

_OF_A_MODEL = (
    *headings.NATURAL_SE,
    *headings.LOG_VALUE,
    "std_error_for_ln_estimate",
    "estimate_metric_tons",
)


def read_long(
    sheet: Sheet,
    years: Sequence[int],
    options: Mapping[str, Any],
    need_cv: bool,
) -> tuple[list[Record], Source]:
    """Read a record from each row of a long table, and warn of doubts about its columns.

    `years` has each row's year.
    """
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
    _refuse_r_s_missing_name(sheet, stratum, options)
    marked = columns.matching(sheet, headings.CAUTION)
    counted = _count_columns(sheet, named)
    in_use = {year, stratum, *numeric, *summed, *marked, *counted}
    others = [at for at, name in enumerate(sheet.header) if name and at not in in_use]
    heading, has_strata = sheet.header[value], stratum is not None
    refuse_repeats(
        sheet, keys, estimates.tolist(), others, has_strata, options["sum_over"], unit_of(heading)
    )

    cvs, spread, cvs_from = np.full(len(estimates), np.nan), None, "no column"
    strata = [key[0] for key in keys]
    if measures or need_cv:
        cvs, spread, cvs_from = read_cvs(
            sheet, value, measures, estimates, strata, options, decimal
        )
    reading = [_columns_used(sheet, value, cvs_from, stratum)]
    if counted:
        names = " and ".join(repr(sheet.header[at]) for at in counted)
        reading.append(f"The counts of hauls, and of those with a catch, are from {names}.")
    if (is_gap := _unsurveyed(sheet, spread, estimates, cvs)).any():
        estimates[is_gap] = np.nan
        gaps = listed(sorted(set(np.array(years)[is_gap].tolist())), 8)
        reading.append(
            f"In a model-based index, 0 means that there was no survey, so the zeros in {gaps} "
            "are left out."
        )

    chosen = {at for name in options["where"] for at in columns.columns_called(sheet, name)}
    unused = set(others) - chosen - {units_column(sheet, [heading])}
    given = {*named, *("value", "log_sd") * bool(synthesis)}
    parsed = Parsed(
        sheet, given, decimal, bool(summed), value, stratum, spread, len(measures), marked,
        sorted(unused), keys, estimates, cvs,
    )  # fmt: skip
    for doubt in doubts_of(parsed):
        warn(doubt)

    counts = np.reshape([columns.numbers_in(sheet, at, decimal) for at in counted], (-1, len(keys)))
    records = []
    for (name, when, *parts), estimate, cv, (number, cells), hauls in zip(
        keys, estimates.tolist(), cvs.tolist(), sheet.rows, counts.T.tolist(), strict=True
    ):
        extra = (as_number(cells[at], sheet.place(number, at), decimal, False) for at in covariates)
        place = sheet.place(number)
        records.append(Record(name, when, estimate, cv, place, (*parts,), (*extra,), (*hauls,)))
    errors = [sheet.header[measure.column] for measure in measures if measure.kind == "se"]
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
    """Find the columns that count hauls and hauls with a catch: both, or neither.

    Few models use them, so a missing or ambiguous one is an error only if the user named either.
    """
    if named.keys() & headings.COUNTS.keys():
        return [
            columns.require_column(sheet, role, named, [usual])
            for role, usual in headings.COUNTS.items()
        ]
    candidates = [columns.matching(sheet, usual) for usual in headings.COUNTS.values()]
    return [each[0] for each in candidates] if all(len(each) == 1 for each in candidates) else []


def _columns_used(sheet: Sheet, value: int, cvs_from: str, stratum: int | None) -> str:
    """Describe which columns gave the estimates, the CVs and the strata."""
    if sheet.pivoted_from:
        return (
            f"estimates and uncertainties from the columns {listed(sheet.pivoted_from, 4)}, whose "
            f"headings name the strata; CVs from each {cvs_from}."
        )
    strata = "" if stratum is None else f"; strata from {sheet.header[stratum]!r}"
    return f"estimates from {sheet.header[value]!r}; CVs from {cvs_from}{strata}."


def _unsurveyed(
    sheet: Sheet, spread: Uncertainty | None, estimates: np.ndarray, cvs: np.ndarray
) -> np.ndarray:
    """Mark the rows of a model-based index in which 0 means that there was no survey.

    A model of log density never gives 0, so VAST writes that for such a year.
    """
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


def _suggests_an_index(heading: str, unit: str, named: Mapping[str, Any]) -> bool:
    """Say whether the estimates' heading or unit suggests a relative index and not biomass.

    Naming a usual heading as `value` in `columns` confirms that it is biomass.
    """
    is_counted = without_unit(heading) == "abundance" and is_count(unit)
    if (without_unit(heading) in headings.INDEX and not is_counted) or is_density(unit):
        return "value" not in named
    # Any other heading has to be named to be read at all, so naming it confirms nothing.
    return bool(headings.words(headings.simplified(heading)) & {"cpue", "rpw", "rpn"})


def index_as_biomass(origin: str, heading: str) -> str:
    """Write the warning that a column which looks like a relative index is used as biomass."""
    is_usual = not _suggests_an_index(heading, "", {"value": heading})
    how = "naming it as `value` in `columns`" if is_usual else "calling the column 'biomass'"
    return (
        f"{origin}: column {heading!r} looks like a relative index, but is used as absolute "
        "biomass. If it is a relative index, any catch advice from this model is wrong. In that "
        "case give the table as an index beside a biomass survey, or, if you have no biomass "
        'survey, set the model\'s unit = "relative". If the column really is biomass, confirm '
        f"that by {how}."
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
    column = columns.find_column(sheet, "stratum", named, usual)
    if column is None or "stratum" in named or not _holds_measurements(sheet, column, years):
        return column
    heading, names = sheet.header[column], dict.fromkeys(columns.cells_of(sheet, column))
    doubt = Doubt(
        f"{sheet.origin}: the heading of column {heading!r} suggests that it names the strata, "
        f"but the column holds {listed(names, 4)}, which look like measurements.",
        "strata",
        Hint("If the table has only one stratum, set <>.", {"columns": {"stratum": False}}),
        Hint(
            f"If these numbers are the names of {len(names)} strata, set <>.",
            {"columns": {"stratum": heading}},
        ),
    )
    raise InputError(doubt)


def _holds_measurements(sheet: Sheet, column: int, years: Sequence[int]) -> bool:
    """Say whether a column holds numbers that are new in most rows.

    A stratum's code would instead come back in each survey.
    """
    counts = Counter(columns.cells_of(sheet, column))
    cells = Counter({cell: count for cell, count in counts.items() if not is_missing(cell)})
    if len(set(years)) < 3 or len(cells) <= max(2, 0.7 * cells.total()):
        return False
    is_coded = all(map(str.isdigit, cells)) and len(set(years)) < len(years)
    return all(map(is_number, cells)) and not is_coded


def _refuse_r_s_missing_name(sheet: Sheet, column: int | None, options: Mapping[str, Any]) -> None:
    """Refuse a stratum called "NA" when running in R, which passes missing text as that name."""
    if column is None or not from_r.is_in_r() or "NA" in options["rename"]:
        return
    if rows := [number for number, cells in sheet.rows if cells[column] == "NA"]:
        doubt = Doubt(
            f"{sheet.place(rows[0], column)}: the stratum name is NA. Give every row a stratum "
            "name.",
            "no name",
            Hint(
                "Or, to leave out the rows that have no name, set <>.",
                {"exclude": [{sheet.header[column]: "NA"}]},
            ),
            Hint("If a stratum really is called NA, set <>.", {"rename": {"NA": "NA"}}),
        )
        raise InputError(doubt)


def _stratum_name(sheet: Sheet, number: Any, cells: list[Any], column: int | None) -> str:
    name = ONLY_STRATUM if column is None else as_name(cells[column])
    if not name:
        raise InputError(
            f"{sheet.place(number, column)}: there is no stratum name. Give every row one. If a "
            "stratum is called NA, pass the file's name instead of a DataFrame, because pandas "
            "reads that name as missing."
        )
    return name
