"""Explaining why a table has several rows for one stratum and year, and what to do about it."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from .._base.errors import InputError, listed
from . import columns, headings
from .doubts import views_of_one_stock
from .hints import Doubt, Hint, blank, row_means, with_sizes
from .sheet import Sheet
from .totals import counted_twice
from .units import is_unit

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
    unit: str,
) -> None:
    """Raise an error if rows are repeated, naming any columns that tell them apart.

    `keys` has each row's stratum, year, and labels in the columns that are summed over, whose
    headings are `summed`. `others` are the positions of the unused columns.
    """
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
            f"{start}. Keep one row for each stratum and year, because repeated rows are never "
            "averaged."
        )
    labels = {sheet.header[at]: columns.cells_of(sheet, at) for at in causes}
    reasons = [
        f"column {heading!r} holds {listed(dict.fromkeys(cells), 6)}"
        for heading, cells in labels.items()
    ]
    text = f"{start}, because {' and '.join(reasons)}."
    raise InputError(_with_remedy(text, labels, keys, estimates, has_strata, summed, unit))


def _telling_apart(
    sheet: Sheet, keys: Sequence[tuple[Any, ...]], others: list[int], most_repeats: int
) -> Sequence[int]:
    """Find the fewest columns of labels that make every row distinct, or that come closest."""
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
    """Say whether a column's labels mark repeated measures of the same fish, such as seasons.

    A heading such as survey_name is not enough, since it may name the areas of one survey.
    """
    names, words = list(dict.fromkeys(cells)), headings.words(heading)
    is_by_name = all(map(is_unit, names)) or any(views_of_one_stock(names))
    return is_by_name or bool(words & _VIEWS - {"survey"}) or words == {"survey"}


def _with_remedy(
    text: str,
    labels: dict[str, list[str]],
    keys: Sequence[tuple[Any, ...]],
    estimates: Sequence[float],
    has_strata: bool,
    summed: list[str],
    unit: str,
) -> str:
    """Add to a message about repeated rows the ways to choose among them or add them up.

    `labels` has the cells of each column that tells the rows apart, by heading.
    """

    def choice(chosen: Sequence[str]) -> str:
        names = map(", ".join, zip(*(labels[heading] for heading in chosen), strict=True))
        return f"{blank('where', *chosen)}. {with_sizes(row_means(names, estimates), unit)}"

    if views := [heading for heading, cells in labels.items() if _holds_views(heading, cells)]:
        return (
            f"{text} These rows seem to measure the same fish again, so they should not be added "
            f"up. To choose one set of rows, set {choice(views)}"
        )
    add = {"sum_over": [*summed, *labels]}
    for heading, names in labels.items():
        rest = zip(keys, *(cells for cells in labels.values() if cells is not names), strict=True)
        cells = list(zip(names, rest, estimates, strict=True))
        if twice := counted_twice(cells, (), heading, add, unit):
            text = f"{text} In column {heading!r}, {twice}"
            adding = "set <>, which also adds up any rows that are still repeated"
            hints = [Hint(each.text.replace("set <>", adding), each.change) for each in twice.hints]
            return Doubt(text, "repeats", *hints, otherwise=twice.otherwise)
    hints = [Hint("If the repeated rows are parts of one stock, set <> to add them up.", add)]
    if not has_strata and len(labels) == 1:
        as_strata = {"columns": {"stratum": next(iter(labels))}}
        hints.insert(
            0, Hint(f"If column {next(iter(labels))!r} names the strata, set <>.", as_strata)
        )
    species = [heading for heading in labels if headings.is_species(heading)]
    text += f" To assess only one of these, set {choice(species or [*labels])}"
    return Doubt(text, "repeats", *hints)
