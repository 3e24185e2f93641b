"""A survey's estimates, validated and in a standard order."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from .._base import limits as _limits
from .._base.errors import InputError
from .hints import OWN_UNIT
from .original import Original
from .units import DEFAULT_UNIT

ONLY_STRATUM = "all"
SCALED, GAVE_CVS = "Multiplied the estimates by", "Gave a CV of"
Covers = Mapping[str, Sequence[str]]  # names in a table, each with the strata that it sums


class Record(NamedTuple):
    """One estimate for a stratum and year, with the `place` in its source for messages."""

    stratum: str
    year: int
    value: float
    cv: float
    place: str
    parts: tuple[str, ...] = ()  # its labels in the columns that are to be summed over
    covariates: tuple[float, ...] = ()
    counts: tuple[float, ...] = ()  # of hauls, and of those with a catch, if the table has both


class Source(NamedTuple):
    """Where a table came from, how it was read, and the warnings raised in reading it.

    The warnings are kept because the table's numbers alone would not raise them again.
    """

    origin: str = ""
    notices: Sequence[str] = ()
    index_heading: str = ""  # the estimates' heading, if it suggests a relative index
    # Each setting that an ADMB file left to be assumed, as "index.longline.q", with its notice.
    assumptions: Sequence[Sequence[str]] = ()
    unit: str = ""  # of the estimates, if the table names one
    changes: Sequence[str] = ()  # what exclude, rename and scale did, in sentences
    year_heading: str = "year"
    stratum_heading: str = "stratum"
    covariates: Sequence[str] = ()  # the names of the table's covariates
    reading: Sequence[str] = ()  # which columns were used, then what was summed or set aside
    spread_heading: str = ""  # of the uncertainty column, if its CVs were checked on reading
    assumed_unit: str = DEFAULT_UNIT  # used if the table names no unit
    unit_hints: Sequence[str] = ()  # signs in the file that the assumed unit is wrong
    # The options of the first reading, then of each later reshaping. None if they were not saved.
    options: Sequence[Mapping[str, Any]] | None = ()

    @property
    def is_scaled(self) -> bool:
        return any(change.startswith(SCALED) for change in self.changes)

    @property
    def unit_in_words(self) -> str:
        """The estimates' unit, worded for a message that quotes them."""
        return self.unit or OWN_UNIT + " times the scale factor" * self.is_scaled

    @property
    def has_given_cvs(self) -> bool:
        """Whether the option `missing_cv` was applied to the table."""
        return any(change.startswith(GAVE_CVS) for change in self.changes)


@dataclass(frozen=True, eq=False)
class Table:
    """A survey's estimates, with one row per stratum and year. A missing value or CV is NaN.

    The rows are sorted by stratum, and then by year.
    """

    SAVED_AS: ClassVar[str] = "Table"

    stratum: np.ndarray
    year: np.ndarray
    value: np.ndarray
    cv: np.ndarray
    source: Source = field(default_factory=Source)
    covariates: tuple[np.ndarray, ...] = ()
    hauls: np.ndarray | None = None
    hauls_with_catch: np.ndarray | None = None
    original: Original | None = None  # what the table was read from, which is never saved

    @property
    def strata(self) -> list[str]:
        return list(dict.fromkeys(self.stratum.tolist()))

    @property
    def counts(self) -> dict[str, np.ndarray]:
        """The counts of hauls and of hauls with a catch, by role. Empty unless both are known."""
        if self.hauls is None or self.hauls_with_catch is None:
            return {}
        return {"hauls": self.hauls, "hauls_with_catch": self.hauls_with_catch}

    def with_source(self, **changes: Any) -> "Table":
        """Copy the table, with these fields of its `Source` changed."""
        return replace(self, source=self.source._replace(**changes))

    def rows(self, chosen: np.ndarray) -> "Table":
        """Select rows, and drop `original`, since rereading it would bring the others back."""
        columns = (self.stratum, self.year, self.value, self.cv)
        stratum, year, value, cv = (column[chosen] for column in columns)
        covariates = tuple(column[chosen] for column in self.covariates)
        counts = (column[chosen] for column in self.counts.values())
        return Table(stratum, year, value, cv, self.source, covariates, *counts)

    def to_frame(self) -> pd.DataFrame:
        columns = {"year": self.year, "value": self.value, "cv": self.cv}
        return pd.DataFrame({"stratum": self.stratum.tolist(), **columns})


def natural_order(name: str) -> tuple[list[Any], str]:
    """Make a sort key that puts '501-700 m' before '1001-2000 m'."""
    parts = re.split(r"([0-9]{1,18})", name.casefold())
    return [int(part) if at % 2 else part for at, part in enumerate(parts)], name


def check_record(record: Record, need_cv: bool) -> None:
    """Refuse a bad stratum name or estimate, or, if `need_cv`, a positive estimate with no CV."""
    stratum, year, value, cv, place, *_ = record
    if re.search(r"[\x00-\x1f\ud800-\udfff]", stratum):
        raise InputError(
            f"{place}: the stratum name {stratum!r} contains a line break or another invisible "
            "character. Retype the name."
        )
    if value < 0 or value == math.inf:
        raise InputError(
            f"{place}: the estimate for {stratum!r} in {year} is {value:g}, but an estimate "
            "cannot be negative or infinite. Correct it, or write NA if there was no survey."
        )
    if value > 0 and need_cv and not 0 < cv < math.inf:
        raise InputError(
            f"{place}: the estimate of {value:g} for {stratum!r} in {year} has no usable CV (the "
            f"CV is {'missing' if math.isnan(cv) else format(cv, 'g')}). Give a CV, SE or "
            "variance above zero, or write NA for the estimate to leave the row out. If only one "
            "haul caught the species, the CV is about 1: set `missing_cv` to 1, beside the "
            "survey's `data` in the model. If the survey has no CVs at all, set `cv` to "
            '"estimated" there instead.'
        )


def build_table(records: Iterable[Record], need_cv: bool = True) -> Table:
    """Check the records, and sort them into a table by stratum and year."""
    seen: dict[tuple[str, int], Record] = {}
    for record in records:
        check_record(record, need_cv)
        first = seen.setdefault((record.stratum, record.year), record)
        if first is not record:
            raise InputError(
                f"{record.place}: {record.stratum!r} in {record.year} is repeated (it is also in "
                f"{first.place}). Keep one row for each stratum and year."
            )
    if not seen:
        raise InputError("table: there are no estimates in the table. Add a row for each survey.")
    keys = {name: natural_order(name) for name in {stratum for stratum, _ in seen}}
    ordered = sorted(seen.values(), key=lambda record: (keys[record.stratum], record.year))
    _check_size(ordered, len(keys))
    strata, years, values, cvs, *_ = zip(*ordered, strict=True)
    cv = np.array(cvs, dtype=float)
    cv[~((cv > 0) & (cv < math.inf))] = math.nan
    columns = np.array(strata, dtype=object), np.array(years), np.array(values, dtype=float), cv
    covariates = tuple(np.array([record.covariates for record in ordered], float).T)
    return Table(*columns, Source(), covariates, *np.array([r.counts for r in ordered], float).T)


def _check_size(records: Sequence[Record], strata: int) -> None:
    if strata > _limits.STRATA:
        raise InputError(
            f"{records[0].place} and others: the table has {strata} strata, which is more than "
            f"the limit of {_limits.STRATA}. Check that the right column was read as the stratum."
        )
    years = [record.year for record in records]
    if max(years) - min(years) >= _limits.YEARS:
        middle = float(np.median(years))
        odd = max(records, key=lambda record: abs(record.year - middle))
        raise InputError(
            f"{odd.place}: the year {odd.year} makes the table run from {min(years)} to "
            f"{max(years)}, which is longer than the limit of {_limits.YEARS} years. Give every "
            "year in four digits."
        )
