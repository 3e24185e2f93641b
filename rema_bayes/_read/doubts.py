"""Signs that a table, though valid, is not what its author meant, or counts fish twice."""

import datetime
import re
import unicodedata
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from .._base.errors import listed
from .headings import plain, simplified, words
from .hints import COUNTED_TWICE, Doubt, Hint, as_option, blank, typical_sizes, with_sizes
from .overlaps import find_overlaps
from .redrawn import lone_total, redrawn_strata
from .table import Covers, Table
from .totals import Cell, counted_twice, effect_on_advice
from .uncertainty import HIGHEST_CV, LOWEST_USUAL_CV, is_plausible
from .units import without_unit

_EARLIEST_SURVEY = 1850
_PLACEHOLDER = 1e-5  # as a fraction of the upper quartile of its stratum's positive estimates


def find_doubts(table: Table, label: str, covers: Covers) -> list[Doubt]:
    """List the doubts that a table's numbers and names raise, with their hints not yet tried."""
    messages = [check(table) for check in (_cv_scale, _similar_names, _odd_years, _placeholders)]
    if label.startswith("index"):  # an index's strata are not added up
        messages.append(_sums_in_an_index(table))
    else:
        added_up = table.rows(~np.isin(table.stratum, list(covers)))
        checks = _sums_of_others, _views_as_areas, _quantities_as_areas, _same_fish
        messages += [check(added_up) for check in checks if added_up.strata]
        messages += [redrawn_strata(table, covers), lone_total(table, covers)]
    doubts = (each if isinstance(each, Doubt) else Doubt(each) for each in messages if each)
    return [doubt.at(table.source.origin or label) for doubt in doubts]


def cells_of(table: Table) -> list[Cell]:
    """List each row of a table as (stratum, year, value)."""
    return list(zip(table.stratum, table.year.tolist(), table.value, strict=True))


def _cv_scale(table: Table) -> str | None:
    """Doubt CVs that are too large or too small for a survey."""
    rows = np.flatnonzero((table.value > 0) & (table.cv > 0))
    if table.source.spread_heading and not is_plausible(table.cv[rows]):
        return None  # reading already warned of it, and said what else the column could hold
    high = rows[table.cv[rows] > HIGHEST_CV]
    if high.size:
        first = high[0]
        remedy = (
            (
                'If the CVs are percentages, set `cv_unit` to "percent". If they are standard '
                "errors, end their headings in '(SE)', or name their column as `se` in `columns`."
            )
            if 2 * (table.cv[rows] > 1).sum() >= rows.size
            else (
                "Most other CVs are much smaller, so check whether these rows hold percentages or "
                "standard errors, and correct them."
            )
        )
        return (
            f"{high.size} of {rows.size} CVs are above {HIGHEST_CV}, such as "
            f"{table.cv[first]:g} for {table.stratum[first]!r} in {table.year[first]}. {remedy}"
        )
    if rows.size and np.median(table.cv[rows]) < LOWEST_USUAL_CV:
        return (
            f"most CVs are below {LOWEST_USUAL_CV}, and few surveys are that precise. Check that "
            "the uncertainty column holds what its heading says, and that any SE is in the same "
            "unit as the estimates."
        )
    return None


def _similar_names(table: Table) -> str | None:
    spellings: dict[str, list[str]] = {}
    for name in table.strata:
        key = plain(unicodedata.normalize("NFKC", name)).rstrip(".,;")
        spellings.setdefault(key, []).append(name)
    for names in (names for names in spellings.values() if len(names) > 1):
        usual = max(names, key=table.stratum.tolist().count)
        rename = {"rename": {name: usual for name in names if name != usual}}
        years, counts = np.unique(table.year[np.isin(table.stratum, names)], return_counts=True)
        start = f"the names of strata {listed(names)} differ only by case or spacing or punctuation"
        if not (shared := years[counts > 1].tolist()):
            hint = Hint("If they are one stratum, set <>.", rename)
            return Doubt(
                f"{start}, but they are fitted as separate strata.", f"spelling of {usual}", hint
            )
        return Doubt(
            f"{start}. They are fitted as separate strata, because they share the years "
            f"{listed(shared, 6)}. If a row was typed twice, leave the copy out with `exclude`.",
            f"spelling of {usual}",
            Hint("If they are parts of one stratum, set <> to add them up.", rename),
        )
    return None


def _odd_years(table: Table) -> str | None:
    future = (table.year > datetime.date.today().year + 1) & ~np.isnan(table.value)
    odd = sorted(set(table.year[(table.year < _EARLIEST_SURVEY) | future].tolist()))
    if not odd:
        return None
    if odd[0] < 100:
        return (
            f"years {listed(odd, 6)} look like two-digit or mistyped years, but are used exactly "
            "as written. Give every year in four digits."
        )
    return (
        f"years {listed(odd, 6)} look like mistyped years, since they are in the future or before "
        f"{_EARLIEST_SURVEY}. They are used exactly as written, so check those rows."
    )


def is_placeholder(table: Table) -> np.ndarray:
    """Mark the estimates that are so tiny for their stratum that they seem to mean no survey.

    VAST, for one, writes a tiny number for such a year.
    """
    is_tiny = np.zeros(len(table.value), dtype=bool)
    for name in table.strata:
        positive = (table.stratum == name) & (table.value > 0)
        if (values := table.value[positive]).size and values.min() < _PLACEHOLDER * values.max():
            is_tiny |= positive & (table.value < _PLACEHOLDER * np.quantile(values, 0.75))
    return is_tiny


def _placeholders(table: Table) -> Doubt | None:
    if not (rows := np.flatnonzero(is_placeholder(table))).size:
        return None
    years = sorted(set(table.year[rows].tolist()))
    rules: list[dict[str, object]] = [{"year": years}]
    if rows.size < (np.isin(table.year, years) & (table.value > 0)).sum():
        rules = [{"stratum": table.stratum[at], "year": int(table.year[at])} for at in rows]
    where = (f"{table.value[at]:g} for {table.stratum[at]} in {table.year[at]}" for at in rows)
    return Doubt(
        "some estimates are so far below the others that they look like placeholders for years "
        f"with no survey: {listed(where, 4)}. They are fitted as real estimates.",
        "placeholders",
        Hint("To leave them out, set <>.", {"exclude": rules}),
    )


# Words that mark different measures of one stock, and not different areas of it.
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


def _sums_of_others(table: Table) -> Doubt | None:
    unit = table.source.unit_in_words
    return counted_twice(cells_of(table), (), "stratum", unit=unit, effect=effect_on_advice)


def _sums_in_an_index(table: Table) -> Doubt | None:
    effect = "If a sum and its parts are both fitted, the same fish are counted twice as evidence."
    unit = table.source.unit_in_words
    return counted_twice(cells_of(table), (), "stratum", unit=unit, effect=lambda _: effect)


def _same_fish(table: Table) -> Doubt | None:
    return of_the_same_fish(
        table.to_frame(), table.source.stratum_heading, table.source.unit_in_words
    )


def of_the_same_fish(rows: pd.DataFrame, heading: str, unit: str) -> Doubt | None:
    """Doubt series that seem to overlap although none is a sum: nested classes, or versions.

    `rows` has the columns stratum, year, value and cv, with each series as a stratum. `heading` is
    that of the column which names the series.
    """
    cells = list(zip(rows["stratum"], rows["year"], rows["value"], strict=True))
    sizes = typical_sizes(cells)
    if len(sizes) == 1 or find_overlaps(cells):
        return None
    if nested := _nested_classes(list(sizes)):
        fault = f"the names {listed(nested, 6)} suggest that one of these classes includes another"
        remedy = "To keep only classes that do not overlap, list them: set"
    elif versions := _in_steady_ratio(rows):
        fault = (
            f"{listed(versions, 6)} keep a steady ratio and have similar CVs, so they look like "
            "versions of one survey"
        )
        remedy = "To keep only one version, set"
    else:
        return None
    return Doubt(
        f"{fault}. They are added up, so fish would be counted twice. {remedy} "
        f"{blank('where', heading)}. {with_sizes(sizes, unit)}",
        COUNTED_TWICE,
    )


def _nested_classes(names: list[str]) -> list[str]:
    """Find names of classes that include one another, as GE70 includes GE90."""
    limits: dict[tuple[str, bool], dict[int, str]] = {}
    for name in names:
        if len(matches := list(_LIMIT.finditer(name.casefold()))) == 1:
            key = _LIMIT.sub("", name.casefold()), bool(matches[0][1])
            limits.setdefault(key, {})[int(matches[0][2])] = name
    return next((list(nested.values()) for nested in limits.values() if len(nested) > 1), [])


def _quantities_as_areas(table: Table) -> str | None:
    """Doubt strata whose names are quantities, such as catch or depth, and not places."""
    odd = [name for name in table.strata if without_unit(name) in _QUANTITIES]
    if not odd or len(table.strata) == 1:
        return None
    return (
        f"the names {listed(odd, 6)} look like quantities and not places, but they are read as "
        "strata and added up. If each quantity has its own column, name the column of estimates "
        "as `value` in `columns`. If each has its own rows, choose the rows of estimates with "
        "`where`."
    )


def _views_as_areas(table: Table) -> Doubt | None:
    """Doubt strata that look like different surveys of one stock, and not different areas."""
    heading = table.source.stratum_heading
    alike = next(views_of_one_stock(table.strata), None)
    by_survey = simplified(heading) == "survey"
    if alike is None and by_survey and table.source.index_heading and len(table.strata) > 1:
        alike = table.strata
    if alike is None:
        return None
    first, second, *_ = sorted(
        alike, key=lambda name: -np.sum(table.value[table.stratum == name] > 0)
    )
    index = {"where": {heading: second}, "rename": {second: first}}
    sizes = typical_sizes(cell for cell in cells_of(table) if cell[0] in alike)
    return Doubt(
        f"{listed(alike, 6)} look like surveys of one stock, but they are added up as if they "
        "were areas, so the stock would be counted twice. "
        f"{with_sizes(sizes, table.source.unit_in_words)} If they really are separate areas, give "
        "them place names with `rename`. Otherwise only one of them can be the biomass survey.",
        "views",
        Hint(
            f"To fit {second!r} as an index, add an index that has the same table as its `data`, "
            f"and the options {as_option(index)}. To keep only {first!r} in the biomass survey, "
            "set <>.",
            {"exclude": [{heading: [name for name in alike if name != first]}]},
        ),
        otherwise=f"To choose the biomass survey, set {blank('where', heading)}.",
    )


def _in_steady_ratio(rows: pd.DataFrame) -> list[str]:
    """Find strata whose sampling errors are the same, as those of separate hauls cannot be.

    Their ratio varies far less than their CVs imply, and their CVs rise and fall together.
    """
    if (rows := rows[(rows["value"] > 0) & (rows["cv"] > 0)]).empty:
        return []
    frame = rows.pivot(index="year", columns="stratum")
    names = list(frame["value"].columns)
    values, cvs = np.log(frame["value"].to_numpy()), frame["cv"].to_numpy()
    log_cvs = np.log(cvs)
    for at in range(len(names)):
        # Each stratum is compared with the one at `at`. Years that either lacks are masked.
        log_ratios = np.ma.masked_invalid(values - values[:, [at]])
        count, ratio_sd = log_ratios.count(axis=0), log_ratios.std(axis=0).filled(1)
        # The variance that a log ratio would have, at the least, if the errors were independent.
        noise = np.ma.masked_invalid(np.log1p(cvs**2) + np.log1p(cvs[:, [at]] ** 2)).mean(axis=0)
        chance = special.chdtr(np.maximum(count - 1, 1), count * ratio_sd**2 / noise.filled(1))
        is_beyond_chance = chance < 1e-3 / len(names) ** 2  # shared between all pairs of strata
        is_steady = (count > 4) & is_beyond_chance & (ratio_sd**2 < noise / 16)
        # The CVs must be of like size, and their ratio must vary far less than they do. So CVs that
        # were set to one number, which say nothing, never pass.
        log_cv_ratios = np.ma.masked_invalid(log_cvs - log_cvs[:, [at]])
        has_like_cvs = log_cv_ratios.std(axis=0) < np.nanstd(log_cvs[:, at]) / 3 - 0.01
        has_like_cvs &= abs(log_cv_ratios.mean(axis=0)) < 0.2
        if len(alike := np.flatnonzero(np.ma.filled(is_steady & has_like_cvs, False))) > 1:
            return [names[each] for each in alike]
    return []


def views_of_one_stock(strata: list[str]) -> Iterator[list[str]]:
    """Yield groups of names that are not different places, like 'Spring trawl', 'Fall trawl'."""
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
    if all(seasons.values()) and len({match[1] for match in seasons.values() if match}) > 1:
        yield strata
