"""Strata that, added up as a model adds them, would count the same fish twice."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from .._errors import listed
from .columns import as_option, example
from .headings import simplified
from .overlaps import excess, find_overlaps
from .table import Table

# Words that tell apart views of one stock, where those of areas tell apart its pieces.
_VIEWS = (
    r"spring|summer|autumn|fall|winter|(?:q|quarter_?)[1-4]|january|february|march|april|may|june"
    r"|july|august|september|october|november|december",
    r"trawl|longline|setline|acoustic|pot|trap|dredge|gillnet|camera",
    r"vast|sdmtmb|design|model",
    r"spawning|exploitable|legal|(?<!im)mature",
)
_MOST_CHANGE = 10  # of size, between strata that end and those that take their place


def sums_of_others(table: Table) -> str | None:
    cells = list(zip(table.stratum, table.year.tolist(), table.value, strict=True))
    overlaps = find_overlaps(cells)
    if not overlaps:
        return None
    coarse = [name for overlap in overlaps for name in overlap.coarse]
    return (
        f"some strata are sums of others, so the stock would be counted twice: "
        f"{'; '.join(map(str, overlaps[:4]))}. Leave the sums out with `exclude` "
        f"{example('stratum', coarse)}.{excess(cells, overlaps)}"
    )


def surveys_as_areas(table: Table) -> str | None:
    alike = next(_views_of_one_stock(table.strata), None)
    by_survey = simplified(heading := table.source.stratum_heading) == "survey"
    if alike is None and by_survey and table.source.index_heading and len(table.strata) > 1:
        alike = table.strata
    if alike is None:
        return None
    first, second = alike[:2]
    others = [name for name in alike if name != first]
    index = {"where": {heading: second}, "rename": {second: first}}
    return (
        f"{listed(alike, 6)} look like surveys of one stock, but are added up as areas, so it "
        f"would be counted twice. Keep one as the biomass survey, with `exclude` "
        f"{example(heading, others)}. To fit {second!r} as an index, give the same table as an "
        f"index's `data`, with {as_option(index)}. If they are areas, give them areas' names with "
        "`rename`."
    )


def _views_of_one_stock(strata: list[str]) -> Iterator[list[str]]:
    """Names such as 'Spring trawl' and 'Fall trawl', which do not name different places."""
    for pattern in _VIEWS:
        view = re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")
        groups: dict[str, list[str]] = {}
        for name in strata:
            if view.search(simple := simplified(name)):
                groups.setdefault(view.sub("", simple).strip("_"), []).append(name)
        yield from (names for names in groups.values() if len(names) > 1)
    seasons = {
        name: re.search(rf"(?<![a-z])({_VIEWS[0]})(?![a-z])", simplified(name)) for name in strata
    }
    if all(seasons.values()) and len({found[1] for found in seasons.values() if found}) > 1:
        yield strata


def redrawn_strata(table: Table) -> str | None:
    """The model carries every stratum through all years, so old and new would be added."""
    seen = {name: (table.stratum == name) & (table.value > 0) for name in table.strata}
    surveyed = {
        name: table.year[(table.stratum == name) & ~np.isnan(table.value)]
        for name, rows in seen.items()
        if rows.any()
    }
    size = {name: float(np.median(table.value[seen[name]])) for name in surveyed}
    for start in sorted({int(years[0]) for years in surveyed.values()})[1:]:
        new = [name for name, years in surveyed.items() if years[0] == start]
        ended = {name: years[-1] for name, years in surveyed.items() if years[-1] < start}
        old = [name for name, last in ended.items() if last == max(ended.values())]
        before, after = (sum(size[name] for name in names) for names in (old, new))
        if old and 1 / _MOST_CHANGE < before / after < _MOST_CHANGE:
            whole = min(new, old, key=len)[0]
            rename = {name: whole for name in itertools.chain(old, new) if name != whole}
            return (
                f"a stratum starts as another ends: {listed(new, 6)} in {start}, after "
                f"{listed(old, 6)} in {ended[old[0]]}. The model carries every stratum through all "
                "years, so if these are the same ground, it is counted twice. Make them one with "
                f"`rename` {as_option(rename)}. If they are two surveys, give one as an index."
            )
    return None
