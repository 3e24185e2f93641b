"""What is done to estimates once they are read: `sum_over`, `exclude`, `rename` and `scale`."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from .._base.errors import InputError, listed, unknown, warn
from .columns import Rule, exclude_rows, select_rows
from .doubts import of_the_same_fish
from .headings import plain
from .hints import COUNTED_TWICE, Doubt, Hint
from .overlaps import find_overlaps
from .sheet import Sheet
from .table import GAVE_CVS, SCALED, Record, Source, Table, build_table, check_record
from .totals import Cell, counted_twice
from .units import DEFAULT_UNIT, scaled_unit

RESHAPING_KEYS = ("exclude", "rename", "scale", "missing_cv")


def reshape_records(
    records: list[Record],
    source: Source,
    options: Mapping[str, Any],
    need_cv: bool,
    dropped: Sequence[Record] = (),
) -> Table:
    """Apply `missing_cv`, `sum_over`, `rename` and `scale`, and build the table.

    What was done is recorded in its source. `dropped` may hold records that `exclude` took out,
    since a total among them still tests the sums.
    """
    origin, changes = source.origin, list(source.changes)
    records = _one_spelling(records, options["rename"], origin)
    if "missing_cv" in options:
        lacks = [record.value > 0 and not 0 < record.cv < math.inf for record in records]
        records = [
            record._replace(cv=options["missing_cv"]) if is_lacking else record
            for record, is_lacking in zip(records, lacks, strict=True)
        ]
        changes.append(
            f"{GAVE_CVS} {options['missing_cv']:g} to the estimates that had none ({sum(lacks)} "
            "in all)."
        )
    if options["sum_over"]:
        records = summed_over(records, dropped, options["sum_over"], source, need_cv)
        summed = f"Added up the estimates, and their variances, over {listed(options['sum_over'])}."
        source = source._replace(reading=(*source.reading, summed))
    if names := _new_names(records, options["rename"], origin):
        for record in records:
            check_record(record, need_cv)
        records = merge_strata(records, names, origin)
        for new in dict.fromkeys(names.values()):
            old = [name for name in names if names[name] == new]
            added = ", adding estimates and their variances" if len(old) > 1 else ""
            changes.append(f"Renamed {listed(old)} to {new!r}{added}.")
    unit = source.unit
    if (scale := options.get("scale", 1)) != 1:
        records = [record._replace(value=record.value * scale) for record in records]
        unit = scaled_unit(unit, scale)
        if source.assumed_unit != DEFAULT_UNIT:
            source = source._replace(assumed_unit=scaled_unit(source.assumed_unit, scale))
        between = f", from {source.unit} to {unit}" if unit != source.unit else ""
        changes.append(f"{SCALED} {scale:g}{between}.")
    source = source._replace(unit=unit, changes=changes)
    return build_table(records, need_cv).with_source(**source._asdict())


def records_of(table: Table, place: str) -> tuple[list[Record], Source]:
    """Turn a table back into records and their source, so that it can be reshaped again."""
    source = table.source._replace(origin=table.source.origin or place)
    rows = zip(table.stratum, table.year.tolist(), table.value, table.cv, strict=True)
    records = [
        Record(
            *row,
            source.origin,
            covariates=tuple(column[at] for column in table.covariates),
            counts=tuple(column[at] for column in table.counts.values()),
        )
        for at, row in enumerate(rows)
    ]
    return records, source


def filter_records(
    records: list[Record], source: Source, rules: Sequence[Rule], where: Rule
) -> tuple[list[Record], Source]:
    """Apply `where` and the `exclude` rules to records, by their stratum and year.

    This serves when no column of a file holds those, as for the strata of a wide table.
    """
    named = {"stratum": source.stratum_heading, "year": source.year_heading}
    rows = [(at, [record.stratum, record.year]) for at, record in enumerate(records)]
    sheet = Sheet(source.origin, [named["stratum"], named["year"]], rows, changes=source.changes)
    sheet = exclude_rows(select_rows(sheet, where, named), rules, named)
    source = source._replace(changes=sheet.changes, reading=(*source.reading, *sheet.reading))
    return [records[at] for at, _ in sheet.rows], source


def _one_spelling(records: list[Record], renamed: Mapping[str, str], origin: str) -> list[Record]:
    """Give one name to strata that differ only by case or spacing and share no year."""
    spellings: dict[str, list[Record]] = {}
    for record in records:
        spellings.setdefault(plain(record.stratum), []).append(record)
    usual: dict[str, str] = {}
    for spelling in spellings.values():
        name, *others = (name for name, _ in Counter(r.stratum for r in spelling).most_common())
        is_settled = any(other in renamed for other in others) or renamed.get(name) in others
        share_no_year = len({(record.year, record.parts) for record in spelling}) == len(spelling)
        if others and share_no_year and not is_settled:
            usual |= dict.fromkeys(others, name)
            warn(
                f"{origin}: {listed([name, *others])} differ only by case or spacing and never "
                f"appear in the same year, so they were read as one stratum, {name!r}. If they "
                "are one stratum, spell them the same way. If they are not, give each its own "
                "name with `rename`."
            )
    return [r._replace(stratum=usual[r.stratum]) if r.stratum in usual else r for r in records]


def _new_names(records: list[Record], given: Mapping[str, str], origin: str) -> dict[str, str]:
    """Map each stratum that is renamed, or that another joins, to its new name."""
    present = list(dict.fromkeys(record.stratum for record in records))
    names = {}
    for old, new in given.items():
        alike = [old] if old in present else [n for n in present if plain(n) == plain(old)]
        if len(alike) != 1:
            raise unknown(f"{origin}: rename", "stratum", old, present)
        names[alike[0]] = new
    return names | {name: name for name in present if name in names.values() and name not in names}


_EQUAL_WITHIN = 0.02


def _added(stratum: str, group: Sequence[Record]) -> Record:
    """Add records into one, summing their estimates, their variances and their counts of hauls."""
    if len(group) == 1:
        return group[0]._replace(stratum=stratum, parts=())
    total = sum(record.value for record in group)
    se = math.hypot(*(record.value * record.cv for record in group if record.value > 0))
    # A sum has a covariate only where its parts agree on it.
    by_name = zip(*(record.covariates for record in group), strict=True)
    covariates = tuple(values[0] if len(set(values)) == 1 else math.nan for values in by_name)
    cv = se / total if total else math.nan
    counts = tuple(map(sum, zip(*(record.counts for record in group), strict=True)))
    return Record(stratum, group[0].year, total, cv, group[0].place, (), covariates, counts)


def summed_over(
    records: Sequence[Record],
    dropped: Sequence[Record],
    over: Sequence[str],
    source: Source,
    need_cv: bool,
) -> list[Record]:
    """Add up the records of each stratum and year, and warn of sums that lack a part.

    `over` has the headings in `sum_over`, and `dropped` is as for `reshape_records`.
    """
    origin = source.origin
    for at, heading in enumerate(over):
        _refuse_totals_among_parts(records, dropped, at, heading, source)
    parts: dict[tuple[str, int], list[Record]] = {}
    for record in records:
        check_record(record, need_cv)
        parts.setdefault((record.stratum, record.year), []).append(record)
    most: dict[str, int] = {}
    for (stratum, _), group in parts.items():
        most[stratum] = max(most.get(stratum, 0), len(group))
    sums, incomplete, fewer = [], [], []
    for (stratum, year), group in parts.items():
        sums.append(_added(stratum, group))
        if math.isnan(sums[-1].value) and not all(math.isnan(record.value) for record in group):
            incomplete.append(f"{stratum} {year}")
        elif len(group) < most[stratum]:
            fewer.append(f"{stratum} {year}")
    if incomplete:
        warn(
            f"{origin}: the sums for {listed(incomplete, 6)} are NA, because one of the rows that "
            "`sum_over` adds up is NA. If that part was surveyed and nothing was caught, write 0 "
            "instead."
        )
    if fewer:
        warn(
            f"{origin}: the sums for {listed(fewer, 6)} have fewer parts than in other years. "
            "`sum_over` counts a missing row as zero. If the missing parts were not surveyed, "
            "these sums are too low."
        )
    return sums


def _refuse_totals_among_parts(
    records: Sequence[Record], dropped: Sequence[Record], column: int, heading: str, source: Source
) -> None:
    """Refuse to sum over a column in which one label is already the total of others.

    All strata are tested together, and then each alone, since each may have parts of its own.
    `column` is a position in each record's `parts`.
    """
    origin, unit = source.origin, source.unit_in_words

    def cells(rows: Sequence[Record], stratum: str | None) -> list[Cell]:
        return [
            (r.parts[column], (r[:2], r.parts[:column], r.parts[column + 1 :]), r.value)
            for r in rows
            if stratum in (None, r.stratum)
        ]

    for stratum in (None, *dict.fromkeys(record.stratum for record in records)):
        if doubt := counted_twice(
            cells(records, stratum), cells(dropped, stratum), heading, unit=unit
        ):
            sums = [name for o in find_overlaps(cells(records, stratum)) for name in o.coarse]
            if not sums:  # the only evidence is an excluded total, so a warning is enough
                return warn(doubt.at(f"{origin}, column {heading!r}"))
            rows = [r.place.rpartition("row ")[2] for r in records if r.parts[column] in sums]
            raise InputError(doubt.at(f"{origin}, rows {', '.join(rows[:6])}, column {heading!r}"))
    rows = pd.DataFrame(cells(records, None), columns=["stratum", "year", "value"])
    rows = rows.assign(year=pd.factorize(rows["year"])[0], cv=[record.cv for record in records])
    is_split_evenly = (rows.groupby("year")["value"].nunique() <= 1).all()  # as between sexes
    if not is_split_evenly and (doubt := of_the_same_fish(rows, heading, unit)):
        warn(doubt.at(f"{origin}, column {heading!r}"))
    return None


def merge_strata(records: Iterable[Record], names: Mapping[str, str], origin: str) -> list[Record]:
    """Rename the records' strata, and add up those that get the same name."""
    strata: dict[str, list[Record]] = {}
    for record in records:
        strata.setdefault(names.get(record.stratum, record.stratum), []).append(record)
    return [row for name, rows in strata.items() for row in _one_stratum(name, rows, origin)]


def _one_stratum(name: str, records: list[Record], origin: str) -> list[Record]:
    """Add up by year the strata that share a new name.

    A year gets NaN if it lacks a part that was at some time surveyed beside each of those it has.
    """
    years: dict[int, list[Record]] = {record.year: [] for record in records}
    for record in records:
        years[record.year] += [] if math.isnan(record.value) else [record]
    members = list(dict.fromkeys(record.stratum for record in records))
    _refuse_whole_with_parts(name, records, years, origin)
    # A stratum that was never surveyed beside another took its place, so is not missed there.
    beside = {
        (one.stratum, other.stratum)
        for group in years.values()
        for one, other in itertools.permutations(group, 2)
    }
    sums, partial = [], {}
    for year, group in sorted(years.items()):
        absent = [m for m in members if group and all((m, r.stratum) in beside for r in group)]
        if absent:
            partial[year] = absent
        blank = records[0]._replace(stratum=name, year=year, value=math.nan, cv=math.nan)
        sums.append(_added(name, group) if group and not absent else blank)
    if partial:
        where = (f"{year} without {', '.join(absent)}" for year, absent in partial.items())
        warn(
            f"{origin}: {name!r} has no estimate in years when only some of its parts were "
            f"surveyed: {listed(where, 6)}. To use those years, do not join the strata with "
            "`rename`, but group them in the model's `areas`. If a part was surveyed and nothing "
            "was caught, write 0 for it."
        )
    elif not beside and _take_turns(years):
        warn(
            f"{origin}: {listed(members)} were never surveyed in the same year, so in each year "
            f"one of them is used as the estimate for all of {name!r}. If they cover different "
            "ground, do not join them with `rename`."
        )
    return sums


def _take_turns(years: Mapping[int, list[Record]]) -> bool:
    """Say whether strata alternate more often than one mistyped row or change of name explains."""
    strata = [group[0].stratum for _, group in sorted(years.items()) if group]
    return sum(one != other for one, other in itertools.pairwise(strata)) > 2


def _refuse_whole_with_parts(
    name: str, records: list[Record], years: Mapping[int, list[Record]], origin: str
) -> None:
    """Refuse a `rename` that would add a total to its own parts."""
    overlaps = find_overlaps(record[:3] for record in records)
    coarse = [stratum for overlap in overlaps for stratum in overlap.coarse]
    # Old and new strata are often both reported in the year of the change.
    shared = [g for g in years.values() if len(g) > 2 and any(r.stratum == name for r in g)]
    if shared and not coarse and all(_is_half(name, group) for group in shared):
        coarse = [name]
    if coarse:
        both = [year for year, group in sorted(years.items()) if len(group) > len(coarse)]
        both = [year for year in both if any(record.stratum in coarse for record in years[year])]
        doubt = Doubt(
            f"{listed(coarse)} is already the total of the other strata that `rename` would add "
            "to it, so fish would be counted twice.",
            COUNTED_TWICE,
            Hint(
                "To leave out the total, set <>.", {"exclude": [{"stratum": coarse, "year": both}]}
            ),
            otherwise="Remove the total from `rename`, and leave its rows out with `exclude`.",
        )
        raise InputError(doubt.at(origin))


def _is_half(name: str, group: list[Record]) -> bool:
    """Say whether the named stratum is half of the group's sum, and so equals all the others."""
    whole = sum(record.value for record in group if record.stratum == name)
    return math.isclose(2 * whole, sum(record.value for record in group), rel_tol=_EQUAL_WITHIN)
