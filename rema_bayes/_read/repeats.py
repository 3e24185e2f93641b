"""Why a stratum and year is repeated, and what may be done about it."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from .._errors import InputError, listed
from . import columns, headings
from .overlaps import find_overlaps
from .sheet import Sheet
from .units import is_unit

_MEASUREMENTS = {
    "count", "n", "num", "number", "haul", "hauls", "tows", "stations", "catch", "mean", "min",
    "max", "var", "variance", "se", "sd", "cv", "pop", "population", "weight", "biomass", "cpue",
    "date", "notes", "comment", "comments", "row",
}  # fmt: skip
# Rows that differ in one of these measure the same fish again, so must never be added up.
_VIEWS = {
    "season", "seas", "month", "quarter", "fleet", "gear", "vessel", "model", "method", "run",
    "version", "scenario", "type", "source", "family", "index", "unit", "units",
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
    remedy = _remedy(labels, keys, estimates, rows[0], has_strata, summed)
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
    sets = [own for n in range(_MOST_COLUMNS) for own in itertools.combinations(labels, n + 1)]
    return max(sets, key=distinct, default=())


def _remedy(
    labels: dict[str, list[str]],
    keys: Sequence[tuple[Any, ...]],
    estimates: Sequence[float],
    row: int,
    has_strata: bool,
    summed: list[str],
) -> str:
    def where(chosen: Sequence[str]) -> str:
        return f"`where` {columns.as_option({name: labels[name][row] for name in chosen})}"

    if views := [h for h in labels if headings.words(h) & _VIEWS or all(map(is_unit, labels[h]))]:
        return f"These measure the same fish again. Choose one, as with {where(views)}."
    sums = {}
    for heading, own in labels.items():
        rest = zip(keys, *(cells for cells in labels.values() if cells is not own), strict=True)
        if overlaps := find_overlaps(zip(own, rest, estimates, strict=True)):
            sums[heading] = overlaps
    over = [*summed, *labels]
    add = f"add them up with `sum_over` {columns.as_option(over if len(over) > 1 else over[0])}"
    if not has_strata and len(labels) == 1:
        add += f", or make them the strata with `columns` {columns.example('stratum', over[-1])}"
    if sums:
        rules = [{h: [name for o in own for name in o.coarse]} for h, own in sums.items()]
        found = "; ".join(str(own[0]) for own in sums.values())
        rule = columns.as_option(rules if len(rules) > 1 else rules[0])
        return f"{found}. Leave the sums out with `exclude` {rule}, and then {add}."
    if species := [heading for heading in labels if headings.is_species(heading)]:
        return f"Choose one with {where(species)}, or {add}."
    return (
        f"If they are parts of the stock, {add}. To assess one part alone, choose it with `where`."
    )
