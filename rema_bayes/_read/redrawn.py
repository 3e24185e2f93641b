"""Finding strata that take the place of others, and which of them cover the same ground.

The model carries every stratum through all years, so old and new would be added up.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from .._base.errors import listed
from .headings import is_total_name, is_whole_name, words
from .hints import Doubt, Hint, blank, with_sizes
from .table import Covers, Table

_MOST_CHANGE = 10  # the largest ratio of sizes between strata that end and those that follow
_MOST_CHANGE_OF_ONE = 3  # the same, between a whole and the parts that a hint would join to it
_RANGE = re.compile(r"(\d+)\D{1,4}?(\d+)\D*$")  # of depths, as in "West (0-500 m)"


def _years_and_sizes(table: Table) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Find the surveyed years and median positive estimate of each stratum that has one."""
    years, sizes = {}, {}
    for name in table.strata:
        own = (table.stratum == name) & ~np.isnan(table.value)
        if (positive := table.value[own & (table.value > 0)]).size:
            years[name], sizes[name] = table.year[own], float(np.median(positive))
    return years, sizes


def redrawn_strata(table: Table, covers: Covers) -> Doubt | None:
    """Doubt a table in which some strata start after others of a similar total size end."""
    years, size = _years_and_sizes(table)
    for start in sorted({int(surveyed[0]) for surveyed in years.values()})[1:]:
        ended = {name: surveyed[-1] for name, surveyed in years.items() if surveyed[-1] < start}
        new = [name for name, surveyed in years.items() if surveyed[0] == start]
        old = [name for name, last in ended.items() if last == max(ended.values())]
        settled = _settled(table, covers, [*old, *new])
        old, new = ([name for name in names if name not in settled] for names in (old, new))
        before, after = (sum(size[name] for name in names) for names in (old, new))
        if not (old and new and 1 / _MOST_CHANGE < before / after < _MOST_CHANGE):
            continue
        # A part may have been missed by the last survey of the old design, or the first of the new.
        later = [name for name, surveyed in years.items() if surveyed[0] >= start]
        wholes, parts = sorted([new, old], key=len)
        sums = _by_ranges(new, list(ended), size) or _by_ranges(old, later, size)
        if not sums and not all(_RANGE.search(name) for name in (*old, *new)):
            sums = _by_names(wholes, parts, size)
        compared = {name: size[name] for name in (*old, *new)}
        sizes = with_sizes(compared, table.source.unit_in_words, "median positive estimate", 24)
        return Doubt(
            f"a stratum starts as another ends: {listed(new, 6)} first appeared in {start}, and "
            f"{listed(old, 6)} last appeared in {ended[old[0]]}. The model estimates every "
            "stratum in every year and adds them up, so if the old and new strata cover the same "
            "ground, those fish are counted twice. If they come from two different surveys, give "
            "one survey as an index.",
            f"redrawn in {start}",
            *_hints(sums),
            otherwise=(
                "If the strata were redrawn, there are two remedies. To list the parts of each "
                f"larger stratum, set the biomass survey's {blank('covers', *wholes[:12])}. Or, "
                "to give each part the name of the stratum that contains it, set "
                f"{blank('rename', *parts[:12])}. {sizes}"
            ),
        )
    return None


def _settled(table: Table, covers: Covers, names: Sequence[str]) -> set[str]:
    """Find the strata that `covers` accounts for.

    If it gives the parts of one of `names` by an area, that area may hold any of them, so all
    count.
    """
    parts = {part for name in names for part in covers.get(name, ())}
    is_by_area = not parts <= set(table.strata) - set(covers)
    return {*names} if is_by_area else {*covers, *parts}


def _hints(sums: Covers) -> list[Hint]:
    rename = {"rename": {part: whole for whole, parts in sums.items() for part in parts}}
    if all(len(parts) == 1 for parts in sums.values()):
        return [
            Hint("If the old and new strata cover the same ground, set <> to join them.", rename)
        ] * bool(sums)
    keeping = (
        "If the old and new strata cover the same ground, you can keep every survey and stratum: "
        "in the model's biomass survey, set <>."
    )
    return [Hint(keeping, {"covers": sums}), Hint("Or, to join them in all years, set <>.", rename)]


def _by_ranges(wholes: Sequence[str], others: Sequence[str], size: Mapping[str, float]) -> Covers:
    """Match each whole to the strata whose depth ranges make up its own, or return {}."""
    ranges = {
        name: (int(depths[1]), int(depths[2]))
        for name in (*wholes, *others)
        if (depths := _RANGE.search(name))
    }
    if not ranges.keys() >= {*wholes}:
        return {}
    sums: dict[str, list[str]] = {whole: [] for whole in wholes}
    for part in sorted((name for name in others if name in ranges), key=ranges.__getitem__):
        holders = [whole for whole in wholes if ranges[part][0] in range(*ranges[whole])]
        if whole := _most_alike(part, holders):
            sums[whole].append(part)
    for whole, parts in sums.items():
        edges = [ranges[whole][0], *(edge for p in parts for edge in ranges[p]), ranges[whole][1]]
        if not parts or not {*np.diff(edges)[::2]} <= {0, 1}:
            return {}
    return sums if _sizes_agree(sums, size) else {}


def _by_names(wholes: Sequence[str], parts: Sequence[str], size: Mapping[str, float]) -> Covers:
    """Match each whole to the parts whose names are most like its own, or return {}.

    Every part must find a whole, and their sizes must agree.
    """
    homes = {part: _most_alike(part, wholes) for part in parts}
    sums = {whole: [part for part in parts if homes[part] == whole] for whole in wholes}
    return sums if all(homes.values()) and _sizes_agree(sums, size) else {}


def _most_alike(name: str, others: Sequence[str]) -> str | None:
    """Find which of `others` shares the most words with a name, or None if there is a tie."""
    shared = [len(words(name) & words(other)) for other in others]
    best = [other for other, count in zip(others, shared, strict=True) if count == max(shared)]
    return best[0] if len(best) == 1 else None


def _sizes_agree(sums: Covers, size: Mapping[str, float]) -> bool:
    """Say whether each whole is about as large as the sum of its parts.

    A single sum always passes, since no part can have gone to the wrong whole.
    """
    ratios = [sum(map(size.__getitem__, parts)) / size[whole] for whole, parts in sums.items()]
    return len(sums) == 1 or all(1 / _MOST_CHANGE_OF_ONE < r < _MOST_CHANGE_OF_ONE for r in ratios)


def lone_total(table: Table, covers: Covers) -> Doubt | None:
    """Doubt a total that is given only in years without its parts, where no sum can reveal it."""
    years, _ = _years_and_sizes(table)
    for name in (name for name in years if is_total_name(name) and name not in covers):
        others = [other for other in years if other != name and other not in covers]
        of_others = {year for other in others for year in years[other].tolist()}
        is_among_them = of_others and min(of_others) < years[name][0] < max(of_others)
        if is_among_them and not of_others & set(years[name].tolist()):
            text = (
                f"If {name!r} is the sum of the other strata, then in the model's biomass survey "
                "set <>."
            )
            return Doubt(
                f"{name!r} is given only in {listed(years[name].tolist(), 6)}, when the other "
                f"strata have no estimates. The model treats {name!r} as one more stratum and "
                "adds it to the others in every year, so fish may be counted twice.",
                f"lone {name}",
                *[Hint(text, {"covers": {name: others}})] * is_whole_name(name),
                otherwise=(
                    f"To list the strata that make up {name!r}, set the biomass survey's "
                    f"{blank('covers', name)}."
                ),
            )
    return None
