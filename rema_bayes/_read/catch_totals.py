"""Finding the whole stock's catch and limits from rows for areas, or NaN where ambiguous."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed, unknown, warn
from . import headings
from .hints import as_option
from .overlaps import Overlap, find_overlaps

LIMITS = ("ofl", "abc", "tac")
AMOUNTS = ("catch", *LIMITS)
WHOLE_STOCK = ""  # in place of an area's name
ANY_AREA = "not by area"
_CLOSE = 0.02  # relative gap allowed between a total and the sum of its rounded parts
_MISSED_SHARE = 0.05  # of the catch, above which an area with no row in the next year is doubted
_MOST_SEARCHED = 12  # areas, for sums in a table of one or two years


def one_limit(limits: pd.Series) -> float:
    """Combine several rows' limits: the one that they share, or the sum of their own, or NaN."""
    if _is_shared(limits):
        return float(limits.iloc[0])
    are_own = limits.notna().all() and limits[limits > 0].is_unique
    return float(limits.sum()) if are_own else np.nan


def _is_shared(limits: pd.Series) -> bool:
    """Say whether one limit is in every row, or only in the first as a merged cell is."""
    is_repeated = (limits == limits.iloc[0]).all()
    return bool(is_repeated or limits.iloc[1:].isna().all())


def added_up(origin: str, rows: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """Add up the rows that share their `keys`. A sum of catches is NaN if any of them is."""
    groups = rows.groupby(keys, sort=False)
    how = {"catch": lambda catches: catches.sum(skipna=False)} | dict.fromkeys(LIMITS, one_limit)
    summed = groups.agg(how)
    for limit in LIMITS:
        is_unclear = summed[limit].isna() & (groups[limit].count() > 0)
        if years := sorted(set(summed.index.get_level_values("year")[is_unclear])):
            warn(
                f"{origin}: in {listed(years, 6)} the total {limit.upper()} is not known. Some "
                f"rows have their own {limit.upper()} while others have none or repeat one, so it "
                "is not clear which rows share a limit. Give areas that share a limit one name "
                "with `rename`, or add a row for the total."
            )
    return summed.reset_index()


def with_whole_stock(
    origin: str, rows: pd.DataFrame, rename: Mapping[str, str], heading: str
) -> tuple[pd.DataFrame, list[str]]:
    """Add a row for the whole stock in each year, from the table's total or the areas' sum.

    Also return sentences on what was taken to be the whole stock's. `heading` is that of the areas'
    column.
    """
    for old in rename.keys() - set(rows["area"]):
        raise unknown(f"{origin}: rename", "area", old, rows["area"])
    largest = rows.groupby("year")["catch"].transform("max")
    rows = rows.assign(
        area=rows["area"].mask((rows["area"] == WHOLE_STOCK) & (rows["catch"] < largest), ANY_AREA)
    )
    total = _total_among(rows)
    areas = rows[~rows["area"].isin([total, WHOLE_STOCK])]
    given = rows.drop(index=areas.index).groupby("year")[list(AMOUNTS)].first()
    is_doubtful = _check_for_subtotals(origin, areas, heading)
    areas = added_up(origin, areas.replace({"area": dict(rename)}), ["year", "area"])
    summed = _sum_of_areas(origin, areas, given).assign(**{"catch": np.nan} if is_doubtful else {})
    whole = given.combine_first(summed).rename_axis("year").sort_index()
    for doubt in _doubts(whole, summed, areas, given):
        warn(f"{origin}: {doubt}")
    said = [f"{total!r} is the whole stock."] * bool(total)
    for limit in LIMITS:
        by_year = areas.groupby("year")[limit]
        is_of_stock = by_year.transform(_is_shared).astype(bool) & (by_year.transform("size") > 1)
        if len(years := areas["year"][is_of_stock & areas[limit].notna()].unique()):
            said.append(
                f"The single {limit.upper()} given for {listed(years, 4)} is taken to be the "
                "whole stock's."
            )
        areas[limit] = areas[limit].mask(is_of_stock)
    whole["ofl"] = whole["ofl"].mask(_is_below_abc(whole))
    return pd.concat([whole.reset_index().assign(area=WHOLE_STOCK), areas], ignore_index=True), said


def _sum_of_areas(origin: str, areas: pd.DataFrame, given: pd.DataFrame) -> pd.DataFrame:
    """Add up the areas' catches and limits by year.

    Limits that are `given` for the whole stock need no sum, so they raise no doubt.
    """
    is_given = given.reindex(areas["year"]).notna().set_axis(areas.index)
    limits = {limit: areas[limit].mask(is_given[limit]) for limit in LIMITS}
    # A row of catch from no area has no limit, and says nothing of how the others' are meant.
    is_placed = areas["area"] != ANY_AREA
    summed = added_up(origin, areas.assign(**limits)[is_placed], ["year"]).set_index("year")
    return summed.assign(catch=areas.groupby("year")["catch"].agg(lambda c: c.sum(skipna=False)))


def is_apart(total: pd.Series, summed: pd.Series) -> pd.Series:
    """Mark the years in which a total and a sum differ by more than rounding explains."""
    return (total - summed.reindex(total.index)).abs() > _CLOSE * total + 2 * (total % 1 == 0)


def _is_below_abc(whole: pd.DataFrame) -> pd.Series:
    return whole["ofl"] < whole["abc"] * (1 - _CLOSE)


def _doubts(
    whole: pd.DataFrame, summed: pd.DataFrame, areas: pd.DataFrame, given: pd.DataFrame
) -> Iterator[str]:
    if len(years := whole.index[is_apart(whole["catch"], summed["catch"])]):
        yield (
            f"in {listed(years, 6)} the areas' catches do not add up to the total in the table. "
            "The table's total is used for the whole stock. Check the catches in those years."
        )
    catches = areas.groupby("year")["catch"]
    has_gap = (catches.count() > 0) & (catches.count() < catches.size())
    if len(years := whole.index[whole["catch"].isna() & has_gap.reindex(whole.index).eq(True)]):
        yield (
            f"in {listed(years, 6)} an area's catch is missing, so the catch of the whole stock "
            "is not known. Write 0 if nothing was caught, or add a row for the total."
        )
    by_year = {year: rows.set_index("area")["catch"] for year, rows in areas.groupby("year")}
    for (_, before), (year, now) in itertools.pairwise(sorted(by_year.items())):
        gone = before[before > _MISSED_SHARE * before.sum()].index.difference(now.index)
        has_total = year in given["catch"].dropna().index
        if len(gone) and now.index.isin(before.index).all() and not has_total:
            yield (
                f"{listed(gone)} has no row for {year}, so its catch in that year is taken to be "
                "zero. Add a row with the catch, or with 0 if nothing was caught."
            )
    if len(years := whole.index[_is_below_abc(whole)]):
        yield (
            f"in {listed(years, 6)} the ABC is above the OFL. An ABC cannot exceed the OFL, so "
            "the OFL of those years is not used. Check both columns, and check that the OFL is "
            "for the whole stock."
        )


def _by_area(rows: pd.DataFrame, amount: str = "catch") -> pd.DataFrame:
    """Arrange one amount as a table of (year, area), without the whole stock."""
    return rows[rows["area"] != WHOLE_STOCK].pivot(index="year", columns="area", values=amount)


def _is_sum(wide: pd.DataFrame, name: str, parts: list[str]) -> pd.Series:
    """Say, for each year in which area `name` has a figure, whether it is the sum of `parts`."""
    are_rounded = (wide.fillna(0) % 1 == 0).all(axis=None)
    total = wide[name].dropna()
    gaps = (total - wide[parts].sum(axis=1).reindex(total.index)).abs()
    return gaps <= 0.002 * total + (len(parts) + 1) / 2 * are_rounded


def _total_among(rows: pd.DataFrame) -> str:
    """Find the name of the area that stands for the whole stock, or "" if there is none."""
    catches = _by_area(rows)

    def is_total(name: str) -> bool:
        others = list(catches.columns.drop(name))
        agrees = _is_sum(catches, name, others)
        in_limits = sum(_is_sum(_by_area(rows, limit), name, others).sum() for limit in LIMITS)
        # Chance can make a sum of a year or two, but would not give that row alone the OFL.
        has_the_ofl = set(rows["area"][rows["ofl"].notna()]) == {name}
        is_enough = has_the_ofl or headings.is_total_name(name) or len(agrees) > 2 or in_limits > 0
        is_sum = len(others) > 1 and agrees.all() and is_enough
        return headings.is_whole_name(name) or (has_the_ofl and agrees.empty) or is_sum

    return next(filter(is_total, catches.columns), WHOLE_STOCK)


def _check_for_subtotals(origin: str, areas: pd.DataFrame, heading: str) -> bool:
    """Refuse an area that is surely a sum of others. Warn and return True if one only may be."""

    def remedy(overlap: Overlap) -> str:
        limits = [areas[areas["area"].isin(side)][list(LIMITS)] for side in overlap[:2]]
        of_sum, of_parts = (each.notna().any() for each in limits)
        names = overlap.fine if (of_sum & ~of_parts).any() else overlap.coarse
        return f"`exclude` to {as_option({heading: list(names)})} beside the catch table's `data`"

    cells = zip(areas["area"], areas["year"], areas["catch"], strict=True)
    for overlap in find_overlaps(cells):
        raise InputError(
            f"{origin}: {overlap}, so catches would be counted twice. Set {remedy(overlap)}."
        )
    for overlap in _sums_in_short_table(_by_area(areas)):
        warn(
            f"{origin}: it may be that {overlap}, but there are too few years to tell, so the "
            f"areas' catches are not added up. If that area is a total, set {remedy(overlap)}. If "
            "it is a separate area, add a row for the total of all areas."
        )
        return True
    return False


def _sums_in_short_table(catches: pd.DataFrame) -> Iterator[Overlap]:
    """Yield the areas that equal a sum of others, in a table of only one or two years.

    Only areas whose catches are large beside rounding are compared.
    """
    if not 0 < len(catches) <= 2 or catches.shape[1] > _MOST_SEARCHED:
        return
    names = list(catches.columns[(catches > 0.02 * catches.max(axis=None)).all()])
    for name in names:
        others = [other for other in names if (catches[other] < catches[name]).all()]
        for size in range(len(others), 1, -1):
            for parts in itertools.combinations(others, size):
                if _is_sum(catches, name, list(parts)).all():
                    yield Overlap([name], list(parts))
