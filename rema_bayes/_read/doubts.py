"""Signs that a table, though valid, is not what its author meant, or counts fish twice."""

import datetime
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence

import numpy as np

from .._base.errors import listed
from .columns import as_option, example
from .headings import is_whole_name, plain, simplified, words
from .overlaps import excess, find_overlaps
from .table import Table
from .uncertainty import HIGHEST_CV, LOWEST_USUAL_CV, is_plausible
from .units import without_unit

_EARLIEST_SURVEY = 1850
_PLACEHOLDER = 1e-5  # of its stratum's usual estimate


def find_doubts(table: Table, origin: str, is_index: bool = False) -> list[str]:
    checks = [_cv_scale, _similar_names, _odd_years, _placeholders, sums_of_others]
    if not is_index:  # whose strata are not added up
        checks += [surveys_as_areas, quantities_as_areas, nested_classes, redrawn_strata]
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
        positive = (table.stratum == name) & (table.value > 0)
        if (values := table.value[positive]).size and values.min() < _PLACEHOLDER * values.max():
            found |= positive & (table.value < _PLACEHOLDER * np.quantile(values, 0.75))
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


Cell = tuple[str, int, float]  # stratum, year and estimate
# Words that tell apart views of one stock, where those of areas tell apart its pieces.
_VIEWS = (
    r"spring|summer|autumn|fall|winter|(?:q|quarter_?)[1-4]|january|february|march|april|may|june"
    r"|july|august|september|october|november|december",
    r"trawl|longline|setline|acoustic|pot|trap|dredge|gillnet|camera",
    r"vast|sdmtmb|design|model",
    r"spawning|exploitable|legal|(?<!im)mature",
)
_SURVEY_WORDS = {"survey", "index", "cpue"}
_QUANTITIES = {
    "landings", "catch", "catches", "discards", "effort", "ssb", "tsb", "recruits", "recruitment",
    "fbar", "depth", "temp", "temperature", "sst", "length", "weight", "abundance",
}  # fmt: skip
_OVER, _UNDER = "gte?|ge|>=?|≥|over|above", "lte?|le|<=?|≤|under|below"
_LIMIT = re.compile(rf"(?<![a-z])(?:({_OVER})|{_UNDER})[ _.]*(\d+)")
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


def beyond_excluded_total(kept: Sequence[Cell], before: Sequence[Cell]) -> str | None:
    """A total that the user left out still shows whether the other strata overlap."""
    strata = {name for name, *_ in kept}
    if not any(map(is_whole_name, {name for name, *_ in before} - strata)):
        return None
    cells = [cell for cell in before if cell[0] in strata or is_whole_name(cell[0])]
    if find_overlaps(kept) or not (overlaps := find_overlaps(cells)):
        return None
    if overlaps[-1].whole:
        return (
            f"{overlaps[-1]}, so some fish would be counted twice. Leave that out too, with "
            f"`exclude` {example('stratum', [overlaps[-1].whole, *overlaps[-1].coarse])}."
        )
    remark = excess(cells, overlaps)
    return f"its total was left out.{remark}" if remark else None


def nested_classes(table: Table) -> str | None:
    """Names such as GE70 and GE90, the first of which holds the second."""
    limits: dict[tuple[str, bool], dict[int, str]] = {}
    for name in table.strata:
        if len(found := list(_LIMIT.finditer(name.casefold()))) == 1:
            key = _LIMIT.sub("", name.casefold()), bool(found[0][1])
            limits.setdefault(key, {})[int(found[0][2])] = name
    nested = next((list(names.values()) for names in limits.values() if len(names) > 1), None)
    if nested is None:
        return None
    return (
        f"by their names, one of {listed(nested, 6)} holds another, but they are added up, so "
        "some fish would be counted twice. Keep classes that do not overlap, with `exclude`."
    )


def quantities_as_areas(table: Table) -> str | None:
    odd = [name for name in table.strata if without_unit(name) in _QUANTITIES]
    if not odd or len(table.strata) == 1:
        return None
    return (
        f"{listed(odd, 6)} look like quantities and not places, but are added up as strata. Name "
        "the one column of estimates as `value` in `columns`, or choose its rows with `where`."
    )


def surveys_as_areas(table: Table) -> str | None:
    alike = next(views_of_one_stock(table.strata), None)
    by_survey = simplified(heading := table.source.stratum_heading) == "survey"
    if alike is None and by_survey and table.source.index_heading and len(table.strata) > 1:
        alike = table.strata
    if alike is None:
        return None
    first, second, *_ = sorted(
        alike, key=lambda name: -np.sum(table.value[table.stratum == name] > 0)
    )
    others = [name for name in alike if name != first]
    index = {"where": {heading: second}, "rename": {second: first}}
    return (
        f"{listed(alike, 6)} look like surveys of one stock, but are added up as areas, so it "
        f"would be counted twice. Keep one as the biomass survey, with `exclude` "
        f"{example(heading, others)}. To fit {second!r} as an index, give the same table as an "
        f"index's `data`, with {as_option(index)}. If they are areas, give them areas' names with "
        "`rename`."
    )


def views_of_one_stock(strata: list[str]) -> Iterator[list[str]]:
    """Names such as 'Spring trawl' and 'Fall trawl', which do not name different places."""
    for pattern in _VIEWS:
        view = re.compile(rf"(?<![a-z])(?:{pattern})(?![a-z])")
        groups: dict[str, list[str]] = {}
        for name in strata:
            if view.search(simple := simplified(name)):
                groups.setdefault(view.sub("", simple).strip("_"), []).append(name)
        yield from (names for names in groups.values() if len(names) > 1)
    if len(surveys := [name for name in strata if words(name) & _SURVEY_WORDS]) > 1:
        yield surveys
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
