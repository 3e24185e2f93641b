"""Doubts about how a long table was parsed, from what was used and what was left over."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._base.errors import listed
from . import columns, headings
from .cells import as_name, is_missing
from .hints import Doubt, Hint, blank, row_means, with_sizes
from .sheet import Sheet
from .table import ONLY_STRATUM
from .uncertainty import Uncertainty, cvs_by_meaning, names_a_spread, spreads_of
from .units import unit_of, without_unit

_ESTIMATE_WORDS = {"biomass", "biom", "estimate", "est", "index", "rpw", "rpn", "cpue"}
_HAUL_COUNT, _USUAL_CV_OF_A_HAUL = r"n|n_?(tows|hauls|sets|stations)|tows|hauls|haul_count", 0.7
_DERIVED_WORDS = {"log", "ln", "min", "max", "lower", "upper", "lci", "uci", "ci", "cl", "mean"}


class Parsed(NamedTuple):
    """What was read from a long table, and which of its columns were used.

    Columns are given by position, and arrays have an entry for each row.
    """

    sheet: Sheet
    given: set[str]  # the roles that the user or the table's layout has settled
    decimal: str
    is_summed: bool
    value: int
    stratum: int | None
    spread: Uncertainty | None
    spreads: int  # how many columns of spread were used
    cautions: Sequence[int]
    unused: Sequence[int]
    keys: Sequence[tuple[Any, ...]]  # stratum, year, and labels that are summed over
    estimates: np.ndarray
    cvs: np.ndarray

    def heading(self, column: int) -> str:
        return self.sheet.header[column]

    def choice_of_rows(self, column: int) -> str:
        """Write `where` with a blank for this column, and the mean estimate of each label."""
        sizes = row_means(columns.cells_of(self.sheet, column), self.estimates)
        unit = unit_of(self.heading(self.value))
        return f"{blank('where', self.heading(column))}. {with_sizes(sizes, unit)}"


def doubts_of(parsed: Parsed) -> Iterator[Doubt]:
    """Yield the doubts about which columns were used, and any cautions that the table holds."""
    doubts = [*_cautions(parsed), *_unused_labels(parsed), *_changing_survey(parsed)]
    doubts += _other_estimates(parsed) if "value" not in parsed.given else ()
    if parsed.spread and not parsed.given & headings.UNCERTAINTY.keys():
        for check in (_other_uncertainties, _sd_among_hauls, _spread_of_another):
            doubts += check(parsed, parsed.spread)
    return (doubt.at(parsed.sheet.origin) for doubt in (*doubts, *_logarithms(parsed)))


def _naming(text: str, role: str, heading: str) -> Hint:
    """Make a hint that names a heading for a role in `columns`."""
    return Hint(text, {"columns": {role: heading}})


def _cautions(parsed: Parsed) -> Iterator[Doubt]:
    """Repeat the table's column of cautions, so that an index keeps its doubts through a file."""
    rows: dict[str, list[str]] = {}
    for at in parsed.cautions:
        for (name, year, *_), (_, cells) in zip(parsed.keys, parsed.sheet.rows, strict=True):
            texts = as_name(cells[at]).split(headings.BETWEEN_CAUTIONS)
            for text in () if is_missing(cells[at]) else texts:
                rows.setdefault(text, []).append(year if name == ONLY_STRATUM else f"{name} {year}")
    for text, places in rows.items():
        where = listed(places, 6) if len(places) < len(parsed.keys) else "every row"
        yield Doubt(f"the table has a caution on {where}. {text}")


def _logarithms(parsed: Parsed) -> Iterator[Doubt]:
    if headings.simplified(heading := parsed.heading(parsed.value)).split("_")[0] in ("log", "ln"):
        yield Doubt(
            f"column {heading!r} looks like logarithms, but its numbers are used as the estimates "
            "themselves. Give a column of estimates that are not on the log scale."
        )


def _other_estimates(parsed: Parsed) -> Iterator[Doubt]:
    """Doubt the choice of estimates if another column has as apt a heading and other numbers."""
    sheet, estimates, heading, rivals = (
        parsed.sheet,
        parsed.estimates,
        parsed.heading(parsed.value),
        [],
    )
    wanted = _ESTIMATE_WORDS - ({*headings.INDEX} if "biomass" in heading.casefold() else set())
    for at in parsed.unused:
        name = sheet.header[at]
        words = headings.words(name)
        if not words & wanted or words & _DERIVED_WORDS or names_a_spread(name):
            continue
        if headings.bound(name) or not columns.could_be_estimates(sheet, at):
            continue
        numbers = columns.numbers_in(sheet, at, parsed.decimal)
        both = (numbers > 0) & (estimates > 0) & np.isfinite(numbers) & np.isfinite(estimates)
        ratios = np.log(numbers[both]) - np.log(estimates[both])
        if both.any() and np.ptp(ratios) > 0.02:  # a constant ratio would be only another unit
            rivals.append(f"{name!r} is about {np.exp(np.median(ratios)):.2g} times as large")
    if rivals:
        yield Doubt(
            f"the estimates were taken from column {heading!r}, but other columns look like "
            f"estimates too: {', and '.join(rivals[:3])}. To use another column, name it as "
            "`value` in `columns`.",
            "other estimates",
            _naming(f"To keep {heading!r}, set <>.", "value", heading),
        )


def _other_uncertainties(parsed: Parsed, used: Uncertainty) -> Iterator[Doubt]:
    """Doubt the CVs if an unused column such as cv_total gives different ones.

    Columns that belong to another quantity are ignored.
    """
    cvs, own = parsed.cvs, parsed.heading(used.column)
    usual = np.median(cvs[cvs > 0]) if (cvs > 0).any() else np.nan
    for at in (at for at in spreads_of(parsed.sheet, parsed.value) if at in parsed.unused):
        heading = parsed.heading(at)
        implied = cvs_by_meaning(parsed.sheet, at, parsed.estimates, parsed.decimal)
        median_cvs = {meaning: np.median(each) for meaning, each in implied.items()}
        words = headings.words(heading)
        kind = next((k for k, names in headings.UNCERTAINTY.items() if words & {*names}), "se")
        meaning = Uncertainty(at, "log_sd" if headings.is_log_sd(heading) else kind)
        if median_cvs and not any(abs(cv - usual) < 0.05 * usual for cv in median_cvs.values()):
            yield Doubt(
                f"the CVs were taken from column {own!r} and are about {usual:.2g}, but column "
                f"{heading!r} also looks like the uncertainty of the estimates.",
                "other spread",
                _naming(f"To keep {own!r}, set <>.", used.kind, own),
                _naming(
                    f"To use {heading!r}, which gives CVs of about {median_cvs[meaning]:.2g}, set "
                    "<>.",
                    meaning.kind,
                    heading,
                ),
            )


def _sd_among_hauls(parsed: Parsed, used: Uncertainty) -> Iterator[Doubt]:
    """Doubt a large SD beside a count of tows, which may not yet be divided by the count's root."""
    unused, heading, cvs = (
        map(parsed.heading, parsed.unused),
        parsed.heading(used.column),
        parsed.cvs,
    )
    counts = [name for name in unused if re.fullmatch(_HAUL_COUNT, headings.simplified(name))]
    is_sd = headings.simplified(heading) == "sd" and used.kind == "se"
    if is_sd and counts and np.sum(cvs > _USUAL_CV_OF_A_HAUL) > np.sum(cvs > 0) / 2:
        yield Doubt(
            f"column {heading!r} is read as the standard error of the estimates, but its numbers "
            "are large enough to be the SD among hauls. If they are, divide them by the square "
            f"root of column {counts[0]!r} to get standard errors.",
            "among hauls",
            _naming("If they are already standard errors, set <>.", "se", heading),
        )


def _spread_of_another(parsed: Parsed, used: Uncertainty) -> Iterator[Doubt]:
    """Doubt an uncertainty that follows another quantity, as in Biomass, Abundance, CV."""
    heading, before = parsed.heading(used.column), parsed.heading(used.column - 1)
    is_bare = headings.simplified(heading) in headings.UNCERTAINTY[used.kind]
    is_count = without_unit(before) in ("abundance", "population", "numbers")
    if is_bare and is_count and parsed.value < used.column - 1 and parsed.spreads == 1:
        yield Doubt(
            f"column {heading!r} is read as the uncertainty of {parsed.heading(parsed.value)!r}, "
            f"but it follows {before!r} and may belong to that column instead.",
            "spread of another",
            _naming(
                f"If {heading!r} does belong to {parsed.heading(parsed.value)!r}, set <>.",
                used.kind,
                heading,
            ),
        )


def _unused_labels(parsed: Parsed) -> Iterator[Doubt]:
    """Doubt an unused column of labels that may name different areas or species.

    Two that were surveyed in different years would pass as one, with no repeated row to show it.
    """
    sheet = parsed.sheet
    no_strata = parsed.stratum is None and "stratum" not in parsed.given and not parsed.is_summed
    for at in parsed.unused:
        heading, values = sheet.header[at], dict.fromkeys(columns.cells_of(sheet, at))
        suspect = (headings.is_species(heading) and not parsed.is_summed) or (
            no_strata and columns.holds_text(sheet, at) and "" not in values
        )
        if suspect and 1 < len(values) < len(sheet.rows):
            yield Doubt(
                f"column {heading!r} holds {listed(values, 4)}, but is not used, so rows with "
                "these different labels are fitted together. If they are different stocks, "
                f"choose one: set {parsed.choice_of_rows(at)}",
                f"unused {heading}",
                *[_naming(f"If column {heading!r} names the strata, set <>.", "stratum", heading)]
                * no_strata,
            )


def _changing_survey(parsed: Parsed) -> Iterator[Doubt]:
    """Doubt a stratum in which the survey, season or gear changes.

    One survey that takes over from another would pass as a change in the stock.
    """
    strata = [key[0] for key in parsed.keys]
    for at in parsed.unused:
        if headings.simplified(heading := parsed.heading(at)) not in ("survey", "season", "gear"):
            continue
        cells = columns.cells_of(parsed.sheet, at)
        kinds = list(dict.fromkeys(cells))
        if len(set(zip(strata, cells, strict=True))) > len(set(strata)) and len(kinds) <= 4:
            yield Doubt(
                f"column {heading!r} holds {listed(kinds)} within one stratum, and these rows are "
                "fitted as one series. If their catchabilities differ, the change of survey will "
                "look like a change in the stock. In that case give one as an index, and to keep "
                f"only the other here, set {parsed.choice_of_rows(at)}",
                f"changing {heading}",
                Hint("If they can be treated as one survey, set <>.", {"where": {heading: kinds}}),
            )
