"""Signs that a table, though valid, is not what its author meant."""

import datetime
import unicodedata

import numpy as np

from .._errors import listed
from . import double_counting
from .columns import as_option
from .headings import plain
from .spreads import HIGHEST_CV, LOWEST_USUAL_CV, is_plausible
from .table import Table

_EARLIEST_SURVEY = 1850
_PLACEHOLDER = 1e-5  # of its stratum's usual estimate


def find_slips(table: Table, origin: str, is_index: bool = False) -> list[str]:
    checks = [_cv_scale, _similar_names, _odd_years, _placeholders, double_counting.sums_of_others]
    if not is_index:  # whose strata are not added up
        checks += [
            double_counting.surveys_as_areas,
            double_counting.quantities_as_areas,
            double_counting.nested_classes,
            double_counting.redrawn_strata,
        ]
    return [f"{origin}: {message}" for check in checks if (message := check(table))]


def _cv_scale(table: Table) -> str | None:
    rows = np.flatnonzero((table.value > 0) & (table.cv > 0))
    if table.source.spread_heading and not is_plausible(table.cv[rows]):
        return None  # it was said on reading, with what else the column could hold
    high = rows[table.cv[rows] > HIGHEST_CV]
    if high.size:
        first = high[0]
        remedy = (
            'If they are percentages, set `cv_unit` to "percent". If they are standard errors, '
            "end their headings in '(SE)', or name their column as `se` in `columns`."
            if 2 * (table.cv[rows] > 1).sum() >= rows.size
            else "The others are not: correct these rows, as if percentages or standard errors."
        )
        return (
            f"{high.size} of {rows.size} CVs are above {HIGHEST_CV}, such as "
            f"{table.cv[first]:g} for {table.stratum[first]!r} in {table.year[first]}. {remedy}"
        )
    if rows.size and np.median(table.cv[rows]) < LOWEST_USUAL_CV:
        return (
            f"most CVs are below {LOWEST_USUAL_CV}, which few surveys achieve. Check that the "
            "uncertainty column is what its name says, in the estimates' own unit."
        )
    return None


def _similar_names(table: Table) -> str | None:
    spellings: dict[str, list[str]] = {}
    for name in table.strata:
        key = plain(unicodedata.normalize("NFKC", name)).rstrip(".,;")
        spellings.setdefault(key, []).append(name)
    for names in (names for names in spellings.values() if len(names) > 1):
        usual = max(names, key=table.stratum.tolist().count)
        rename = as_option({name: usual for name in names if name != usual})
        years, counts = np.unique(table.year[np.isin(table.stratum, names)], return_counts=True)
        start = f"strata {listed(names)} differ only by case or spacing or a stray mark"
        if not (shared := years[counts > 1].tolist()):
            return f"{start}, and are kept apart. If they are one, set `rename` {rename}."
        return (
            f"{start}, but share {listed(shared, 6)}, so are kept apart. If a row was typed twice, "
            f"remove it. If they are parts of one stratum, add them up with `rename` {rename}."
        )
    return None


def _odd_years(table: Table) -> str | None:
    future = (table.year > datetime.date.today().year + 1) & ~np.isnan(table.value)
    odd = sorted(set(table.year[(table.year < _EARLIEST_SURVEY) | future].tolist()))
    if not odd:
        return None
    return (
        f"years {listed(odd, 6)} look like two-digit or mistyped years, and are used as they "
        "stand. Give every year in four digits."
    )


def is_placeholder(table: Table) -> np.ndarray:
    """VAST, for one, writes a tiny number for a year that had no survey."""
    found = np.zeros(len(table.value), dtype=bool)
    for name in table.strata:
        if (own := (table.stratum == name) & (table.value > 0)).any():
            found |= own & (table.value < _PLACEHOLDER * np.quantile(table.value[own], 0.75))
    return found


def _placeholders(table: Table) -> str | None:
    if not (rows := np.flatnonzero(is_placeholder(table))).size:
        return None
    years = sorted(set(table.year[rows].tolist()))
    rules: object = {"year": years}
    if rows.size < (np.isin(table.year, years) & (table.value > 0)).sum():
        rules = [{"stratum": table.stratum[at], "year": int(table.year[at])} for at in rows]
    where = (f"{table.value[at]:g} for {table.stratum[at]} in {table.year[at]}" for at in rows)
    return (
        f"some estimates are so far below the others that they look like placeholders for no "
        f"survey, but are fitted: {listed(where, 4)}. Leave them out with `exclude` "
        f"{as_option(rules)}."
    )
