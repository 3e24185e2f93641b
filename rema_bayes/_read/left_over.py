"""What the unused columns show: another reading of the table, or why its rows repeat."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._base.errors import InputError, listed
from . import columns, headings
from .doubts import views_of_one_stock
from .overlaps import find_overlaps
from .sheet import Sheet
from .uncertainty import Uncertainty, cvs_by_meaning, names_a_spread
from .units import is_unit, without_unit

_ESTIMATE_WORDS = {"biomass", "biom", "estimate", "est", "index", "rpw", "rpn", "cpue"}
_HAUL_COUNT, _USUAL_CV_OF_A_HAUL = r"n|n_?(tows|hauls|sets|stations)|tows|hauls|haul_count", 0.7
_DERIVED_WORDS = {"log", "ln", "min", "max", "lower", "upper", "lci", "uci", "ci", "cl", "mean"}
# A spread with one of these in its heading is not that of the estimates, unless theirs has it too.
_OTHER_QUANTITIES = {
    "pop", "population", "abundance", "num", "numbers", "cpue", "depth", "temp", "length", "catch",
}  # fmt: skip


def other_estimates(
    sheet: Sheet, others: set[int], value: int, estimates: np.ndarray, decimal: str
) -> list[str]:
    """Columns whose headings say as much as the chosen one's, and whose numbers differ."""
    heading, rivals = sheet.header[value], []
    wanted = _ESTIMATE_WORDS - ({*headings.INDEX} if "biomass" in heading.casefold() else set())
    for at in sorted(others):
        words = headings.words(sheet.header[at])
        if not words & wanted or words & _DERIVED_WORDS or names_a_spread(sheet.header[at]):
            continue
        if headings.bound(sheet.header[at]) or not columns.could_be_estimates(sheet, at):
            continue
        numbers = columns.numbers_in(sheet, at, decimal)
        both = (numbers > 0) & (estimates > 0) & np.isfinite(numbers) & np.isfinite(estimates)
        ratios = np.log(numbers[both]) - np.log(estimates[both])
        if both.any() and np.ptp(ratios) > 0.02:  # and so not the same in another unit
            rivals.append((sheet.header[at], np.exp(np.median(ratios))))
    if not rivals:
        return []
    each = ", and ".join(
        f"{name!r} is about {ratio:.2g} times as large" for name, ratio in rivals[:3]
    )
    return [
        f"{sheet.origin}: the estimates were taken from {heading!r}, but other columns look like "
        f"estimates too: {each}. Name the right one, as with `columns` "
        f"{columns.example('value', heading)}."
    ]


def other_uncertainties(
    sheet: Sheet,
    others: set[int],
    used: Uncertainty,
    value: int,
    estimates: np.ndarray,
    cvs: np.ndarray,
    decimal: str,
) -> list[str]:
    """Columns such as cv_total, which belong to no other column and give other CVs."""
    of_others = _OTHER_QUANTITIES.union(
        *(headings.words(name) for name in sheet.header if not names_a_spread(name))
    )
    of_others -= headings.words(sheet.header[value])
    usual, notices = np.median(cvs[cvs > 0]) if (cvs > 0).any() else np.nan, []
    for at in sorted(others):
        heading = sheet.header[at]
        if not names_a_spread(heading) or headings.words(heading) & of_others:
            continue
        implied = cvs_by_meaning(sheet, at, estimates, decimal)
        found = {meaning: np.median(each) for meaning, each in implied.items()}
        words = headings.words(heading)
        kind = next((k for k, names in headings.UNCERTAINTY.items() if words & {*names}), "se")
        meaning = Uncertainty(at, "log_sd" if headings.is_log_sd(heading) else kind)
        if found and not any(abs(cv - usual) < 0.05 * usual for cv in found.values()):
            notices.append(
                f"{sheet.origin}: the CVs, of about {usual:.2g}, are from "
                f"{sheet.header[used.column]!r}, but {heading!r} looks like their uncertainty too. "
                "Name the right one: `columns` "
                f"{columns.example(used.kind, sheet.header[used.column])} keeps them, and "
                f"{columns.example(meaning.kind, heading)} gives about {found[meaning]:.2g}."
            )
    return notices


def sd_among_hauls(sheet: Sheet, others: set[int], used: Uncertainty, cvs: np.ndarray) -> list[str]:
    """An SD beside a count of tows may not yet be divided by its root."""
    counts = [
        at for at in others if re.fullmatch(_HAUL_COUNT, headings.simplified(sheet.header[at]))
    ]
    is_sd = headings.simplified(sheet.header[used.column]) == "sd" and used.kind == "se"
    if not (is_sd and counts and np.sum(cvs > _USUAL_CV_OF_A_HAUL) > np.sum(cvs > 0) / 2):
        return []
    return [
        f"{sheet.origin}: column 'sd' is taken as the estimates' standard error, but is large "
        f"enough to be the SD among hauls. If it is, divide it by the square root of "
        f"{sheet.header[counts[0]]!r}. If not, name it as `se` in `columns`."
    ]


def spread_of_another(sheet: Sheet, value: int, used: Uncertainty) -> list[str]:
    """As in Biomass, Abundance, CV."""
    at, kind, _ = used
    is_bare = headings.simplified(sheet.header[at]) in headings.UNCERTAINTY[kind]
    before = sheet.header[at - 1]
    is_count = without_unit(before) in ("abundance", "population", "numbers")
    if not (is_bare and value < at - 1 and is_count):
        return []
    return [
        f"{sheet.origin}: column {sheet.header[at]!r} follows {before!r}, but is taken as that of "
        f"{sheet.header[value]!r}. If it is, confirm that by naming it as `{kind}` in `columns`."
    ]


def unused_labels(sheet: Sheet, others: set[int], no_strata: bool, is_summed: bool) -> list[str]:
    """Two areas or species surveyed in different years would pass as one, with no repeat to see."""
    notices = []
    for at in sorted(others):
        values = dict.fromkeys(columns.cells_of(sheet, at))
        suspect = (headings.is_species(sheet.header[at]) and not is_summed) or (
            no_strata and columns.holds_text(sheet, at) and "" not in values
        )
        if suspect and 1 < len(values) < len(sheet.rows):
            notices.append(
                f"{sheet.origin}: column {sheet.header[at]!r} holds {listed(values, 4)}, but is "
                "not used. If these are different strata or stocks, name it as `stratum` in "
                "`columns`, or choose one with `where`."
            )
    return notices


def changing_survey(sheet: Sheet, others: set[int], strata: Sequence[str]) -> list[str]:
    """One survey that takes over from another in a stratum would pass as a change in the stock."""
    notices = []
    for at in sorted(others):
        if headings.simplified(sheet.header[at]) not in ("survey", "season", "gear"):
            continue
        cells = columns.cells_of(sheet, at)
        kinds = dict.fromkeys(cells)
        if len(set(zip(strata, cells, strict=True))) > len(set(strata)) and len(kinds) <= 4:
            notices.append(
                f"{sheet.origin}: column {sheet.header[at]!r} holds {listed(kinds)} within one "
                "stratum, and they are fitted as one series. If they catch different shares of the "
                "stock, choose one with `where`, and give the other as an index. If not, list all "
                "in `where`."
            )
    return notices


_MEASUREMENTS = {
    "count", "n", "num", "number", "haul", "hauls", "tows", "stations", "catch", "mean", "min",
    "max", "var", "variance", "se", "sd", "cv", "pop", "population", "weight", "biomass", "cpue",
    "date", "notes", "comment", "comments", "row",
}  # fmt: skip
# Rows that differ in one of these measure the same fish again, so must never be added up.
_VIEWS = {
    "survey", "season", "seas", "month", "quarter", "fleet", "gear", "vessel", "model", "method",
    "run", "version", "scenario", "type", "source", "family", "index", "unit", "units",
}  # fmt: skip
_MOST_COLUMNS = 3


def refuse_repeats(
    sheet: Sheet,
    keys: Sequence[tuple[Any, ...]],
    estimates: Sequence[float],
    others: list[int],
    has_strata: bool,
    summed: list[str],
) -> None:
    """`keys` has each row's stratum, year, and labels in the columns that are summed over."""
    groups: dict[tuple[Any, ...], list[int]] = {}
    for at, key in enumerate(keys):
        groups.setdefault(key, []).append(at)
    if len(groups) == len(keys):
        return
    (stratum, year, *_), rows = next(pair for pair in groups.items() if len(pair[1]) > 1)
    start = f"{sheet.origin}, rows {listed((sheet.rows[at][0] for at in rows), 6)}: "
    start += f"{stratum!r} in {year} is repeated" if has_strata else f"the year {year} is repeated"
    causes = _telling_apart(sheet, keys, others, max(map(len, groups.values())))
    if not causes:
        raise InputError(
            f"{start}. Keep one row for each stratum and year; they are never averaged."
        )
    labels = {sheet.header[at]: columns.cells_of(sheet, at) for at in causes}
    reasons = [
        f"column {heading!r} holds {listed(dict.fromkeys(cells), 6)}"
        for heading, cells in labels.items()
    ]
    remedy = _remedy(labels, keys, estimates, has_strata, summed)
    raise InputError(f"{start}, because {' and '.join(reasons)}. {remedy}")


def _telling_apart(
    sheet: Sheet, keys: Sequence[tuple[Any, ...]], others: list[int], most_repeats: int
) -> Sequence[int]:
    """The fewest columns of labels with which no row is repeated, or else the most telling."""
    cells = {at: columns.cells_of(sheet, at) for at in others}

    def is_label(at: int) -> bool:
        if headings.is_species(sheet.header[at]):
            return True
        if headings.words(sheet.header[at]) & _MEASUREMENTS or headings.bound(sheet.header[at]):
            return False
        is_code = all(re.fullmatch(r"-?\d*", cell) for cell in cells[at])
        is_few = len(set(cells[at])) <= max(most_repeats, len(keys) / 2)
        return is_few and (is_code or columns.holds_text(sheet, at))

    def distinct(chosen: Sequence[int]) -> int:
        return len(set(zip(keys, *(cells[at] for at in chosen), strict=True)))

    def likeliness(at: int) -> tuple[bool, bool, int]:
        is_species = headings.is_species(sheet.header[at])
        return is_species, columns.holds_text(sheet, at), -len(set(cells[at]))

    labels = [at for at in others if is_label(at) and distinct([at]) > distinct([])]
    labels = sorted(labels, key=likeliness, reverse=True)[:12]
    sets = [
        chosen for n in range(_MOST_COLUMNS) for chosen in itertools.combinations(labels, n + 1)
    ]
    return max(sets, key=distinct, default=())


def _holds_views(heading: str, cells: list[str]) -> bool:
    names = list(dict.fromkeys(cells))
    is_by_name = all(map(is_unit, names)) or any(views_of_one_stock(names))
    return bool(headings.words(heading) & _VIEWS) or is_by_name


def _remedy(
    labels: dict[str, list[str]],
    keys: Sequence[tuple[Any, ...]],
    estimates: Sequence[float],
    has_strata: bool,
    summed: list[str],
) -> str:
    def where(chosen: Sequence[str]) -> str:
        ((cells, _),) = Counter(zip(*(labels[name] for name in chosen), strict=True)).most_common(1)
        commonest = dict(zip(chosen, cells, strict=True))
        return f"`where` {columns.as_option(commonest)}"

    if views := [heading for heading, cells in labels.items() if _holds_views(heading, cells)]:
        return f"These measure the same fish again. Choose one, as with {where(views)}."
    sums = {}
    for heading, names in labels.items():
        rest = zip(keys, *(cells for cells in labels.values() if cells is not names), strict=True)
        if overlaps := find_overlaps(zip(names, rest, estimates, strict=True)):
            sums[heading] = overlaps
    over = [*summed, *labels]
    add = f"add them up with `sum_over` {columns.as_option(over if len(over) > 1 else over[0])}"
    if not has_strata and len(labels) == 1:
        add += f", or make them the strata with `columns` {columns.example('stratum', over[-1])}"
    if sums:
        rules = [
            {h: [name for o in of_heading for name in o.coarse]} for h, of_heading in sums.items()
        ]
        found = "; ".join(str(sum[0]) for sum in sums.values())
        rule = columns.as_option(rules if len(rules) > 1 else rules[0])
        return f"{found}. Leave the sums out with `exclude` {rule}, and then {add}."
    if species := [heading for heading in labels if headings.is_species(heading)]:
        return f"Choose one with {where(species)}, or {add}."
    return (
        f"If they are parts of the stock, {add}. To assess one part alone, choose it with `where`."
    )
