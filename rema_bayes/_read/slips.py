"""Signs that a table, though valid, is not what its author meant."""

import datetime
import unicodedata

import numpy as np

from .._errors import listed
from .table import Table

# A design-based CV of catches, which cannot be negative, is at most about 1.
_IMPLAUSIBLY_HIGH_CV = 5
_IMPLAUSIBLY_LOW_CV = 0.01
_EARLIEST_SURVEY = 1850


def find_slips(table: Table, origin: str) -> list[str]:
    found = (_cv_scale(table), _similar_names(table), _odd_years(table), _total_as_stratum(table))
    return [f"{origin}: {message}" for message in found if message]


def _cv_scale(table: Table) -> str | None:
    rows = np.flatnonzero((table.value > 0) & (table.cv > 0))
    high = rows[table.cv[rows] > _IMPLAUSIBLY_HIGH_CV]
    if high.size:
        first = high[0]
        return (
            f"{high.size} of {rows.size} CVs are above {_IMPLAUSIBLY_HIGH_CV}, such as "
            f"{table.cv[first]:g} for {table.stratum[first]!r} in {table.year[first]}. If they are "
            'percentages, set `cv_unit` to "percent". If they are standard errors, name their '
            "column as `se` in `columns`."
        )
    if rows.size and np.median(table.cv[rows]) < _IMPLAUSIBLY_LOW_CV:
        return (
            f"most CVs are below {_IMPLAUSIBLY_LOW_CV}. Check that the uncertainty column is what "
            "its name says (CV, percent, SE or variance), in the estimates' own unit."
        )
    return None


def _similar_names(table: Table) -> str | None:
    spellings: dict[str, list[str]] = {}
    for name in table.strata:
        plain = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".,;")
        spellings.setdefault(plain, []).append(name)
    alike = [name for names in spellings.values() if len(names) > 1 for name in names]
    if not alike:
        return None
    return (
        f"strata {listed(alike)} differ only by case or spacing or a stray mark, and are kept "
        "apart. If they are one stratum, spell them the same."
    )


def _odd_years(table: Table) -> str | None:
    future = (table.year > datetime.date.today().year + 1) & ~np.isnan(table.value)
    odd = sorted(set(table.year[(table.year < _EARLIEST_SURVEY) | future].tolist()))
    if not odd:
        return None
    return (
        f"years {listed(odd, 6)} look like two-digit or mistyped years, and are used as they "
        "stand. Give every year in four digits."
    )


def _total_as_stratum(table: Table) -> str | None:
    name = total_among_strata(table)
    if name is None:
        return None
    return (
        f"stratum {name!r} equals the sum of the others, so the stock would be counted twice. "
        "If it is their total, remove it, or choose the strata with `where`."
    )


def total_among_strata(table: Table) -> str | None:
    """The stratum that, up to rounding, is the sum of all the others in every year."""
    strata = table.strata
    if len(strata) < 3:
        return None
    value = np.nan_to_num(table.value)
    sums = np.bincount(table.year - table.year.min(), value)[table.year - table.year.min()]
    is_half = np.abs(sums / 2 - value) <= 0.002 * value
    for name in dict.fromkeys(table.stratum[is_half & (value > 0)].tolist()):
        rows = (table.stratum == name) & (value > 0)
        if rows.sum() >= 3 and is_half[rows].all():
            return str(name)
    return None
