"""Making the executive-summary table of a North Pacific assessment."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed, warn
from .._read.published import contradictions_in, read_published
from .._results.display import number
from .._spec.harvest_rule import parse_mortality
from .assessment import Assessment
from .catches import OVERFISHING, STATUS, status_rows
from .crab import CrabRule
from .harvest import harvest
from .mortality import Mortality, median_mortality

PREVIOUS = "previous "  # starts the headings of last time's columns
WEIGHTED_M = "M (biomass-weighted)"


def usual_years(assessment: Assessment) -> list[int]:
    """Choose the years to advise on: the two after the last survey, or the model's last two.

    The later pair is chosen.
    """
    first = max(assessment.last_surveyed + 1, assessment.stock.years[-1] - 1)
    return [first, first + 1]


def parse_years(assessment: Assessment, given: Any) -> list[int]:
    """Check the years to advise on. One year stands for it and the next, and None for the usual."""
    if given is None:
        return usual_years(assessment)
    years = [_options.whole("years", y, 0, 9999) for y in _options.one_or_more("years", given)]
    return [years[0], years[0] + 1] if np.ndim(given) == 0 else sorted(set(years))


def specifications(
    assessment: Assessment, mortality: Mapping[str, Mortality], years: Any, previous: Any, abc: Any
) -> pd.DataFrame:
    """Make the summary table, with a row for each quantity and a column for each year.

    `previous` is a pair of last time's assessment and its OFL rates, a published table, or None.
    `abc` is any ABC that is chosen in place of the maximum, or one for each year.
    """
    years = parse_years(assessment, years)
    now, before = _compute_columns(assessment, mortality, years, abc), {}
    if isinstance(previous, tuple):
        if previous[0].stock.unit != assessment.stock.unit:
            raise InputError(
                f"previous: the previous fit is in {previous[0].stock.unit}, but this fit is in "
                f"{assessment.stock.unit}. Convert one table with `scale`."
            )
        surveyed = previous[0].last_surveyed
        if surveyed >= max(assessment.last_surveyed, years[0] - 1):
            warn(
                f"previous: that fit has surveys up to {surveyed}, as this one has, so it cannot "
                f"have given the advice for {years[0] - 1}. Check that it is the previous "
                "assessment, and not a draft of this one."
            )
        before = _compute_columns(previous[0], previous[1], [year - 1 for year in years], None)
    elif previous is not None:
        # A complex's table may give one figure where its members' differ.
        rows = [name.partition(": ")[0] for name in now[years[0]] if not name.startswith("M: ")]
        before = read_published(previous, [*now[years[0]], *rows, STATUS, OVERFISHING])
        doubts = [doubt for column in before.items() for doubt in contradictions_in(*column)]
        if min(before) >= years[0]:
            doubts.append(f"its years, {listed(before)}, are not earlier than this assessment's")
        if doubts:
            warn(f"previous: {'; '.join(doubts)}. Check the table against what was published.")
    _add_status(assessment, now, before)
    columns = {f"{PREVIOUS}{year}": figures for year, figures in before.items()}
    columns |= {str(year): figures for year, figures in now.items()}
    quantities = list(dict.fromkeys(itertools.chain(*now.values(), *before.values())))
    quantities.sort(key=_rank_row)
    table = {
        heading: [figures.get(name, np.nan) for name in quantities]
        for heading, figures in columns.items()
    }
    return pd.DataFrame({"quantity": list(quantities), **table})


def _rank_row(quantity: str) -> int:
    """Rank a row by its name, so that one which only last time has stands among its own kind."""
    starts = "M", "Tier", "Biomass", "B", "F_OFL", "max F", "F_ABC", "OFL", "max ABC", "ABC"
    return next((at for at, start in enumerate(starts) if quantity.startswith(start)), len(starts))


def _add_status(assessment: Assessment, *tables: dict[int, dict[str, Any]]) -> None:
    """Add the rows on overfishing to each table in place, but only if there are catches.

    What a published table says of the status is kept in place of what the catches show.
    """
    catches = assessment.stock.rule.catches
    for table in tables:
        status_by_year = status_rows(catches, list(table)) if catches else {}
        for year, figures in table.items():
            given = {name: figures.pop(name) for name in (STATUS, OVERFISHING) if name in figures}
            if isinstance(given.get(STATUS), float) and given[STATUS].is_integer():
                given[STATUS] = int(given[STATUS])
            figures |= status_by_year[year] | given if catches else {}


def _compute_columns(
    assessment: Assessment, mortality: Mapping[str, Mortality], years: list[int], abc: Any
) -> dict[int, dict[str, Any]]:
    """Compute each year's figures by the name of their row, projecting the fits if need be."""
    assessment, unit = assessment.until(years[-1]), assessment.stock.unit
    columns_by_year = {}
    for year, chosen in zip(years, _chosen_abcs(assessment, abc, len(years)), strict=True):
        total = harvest(assessment, mortality, year).iloc[-1]
        catch, taken = _recommend_abc(assessment, mortality, year, chosen, total["max_abc"])
        each = {
            label: _rows_of_fit(assessment, label, mortality[label], taken[label], year)
            for label in assessment.fits
        }
        rows = _merge_member_rows(each | {label: {"Tier": 6} for label in assessment.tier_6})
        columns_by_year[year] = {
            **({} if "M" in rows else {WEIGHTED_M: _weighted_mortality(assessment, each, year)}),
            f"Biomass ({unit})": total["biomass"],
            **rows,
            f"OFL ({unit})": total["ofl"],
            f"max ABC ({unit})": total["max_abc"],
            f"ABC ({unit})": catch,
        }
    return columns_by_year


def _weighted_mortality(
    assessment: Assessment, rates: Mapping[str, Mapping[str, float]], year: int
) -> float:
    """Average M over the members that have one, weighted by their biomass in a year."""
    given = {label: each["M"] for label, each in rates.items() if not np.isnan(each["M"])}
    fits = (assessment.fits[label] for label in given)
    biomass = [np.exp(fit.result.point()[1][fit.stock.years.index(year)]).sum() for fit in fits]
    return float(np.average(list(given.values()), weights=biomass))


def abc_by_member(assessment: Assessment, year: int) -> pd.DataFrame:
    """Tabulate the recommended ABC, with a row for each area and a column for each member."""
    assessment, mortality = assessment.until(year), assessment.mortality()
    advice, chosen = harvest(assessment, mortality, year), assessment.stock.rule.abc
    max_abc = advice["max_abc"].iloc[-1]
    catch, taken = _recommend_abc(assessment, mortality, year, chosen, max_abc)
    if not assessment.is_complex:
        return pd.DataFrame({"": catch * advice["share"].to_numpy()}, advice["area"])[:-1]
    areas, kept = assessment.catch_areas(assessment.stock), assessment.abc_fractions()
    at, fractions = assessment.stock.years.index(year), {n: kept[n] * taken[n] for n in kept}
    by_stratum = np.exp(assessment.limits(mortality, at, fractions).point()[1][0])
    members = np.repeat(list(kept), [len(fit.stock.strata) for fit in assessment.fits.values()])
    members = members[list(assessment.order or ())]
    columns = {label: areas.weights @ (by_stratum * (members == label)) for label in kept}
    for label, ofl in zip(assessment.tier_6, areas.tier_6.T, strict=True):
        columns[label] = assessment.tier_6_fraction() * taken[label] * ofl
    return pd.DataFrame(columns, areas.names)


def _recommend_abc(
    assessment: Assessment,
    mortality: Mapping[str, Mortality],
    year: int,
    chosen: float | None,
    max_abc: float,
) -> tuple[float, dict[str, float]]:
    """Find the recommended ABC, and the fraction of its own max ABC that each member takes.

    `chosen` is any ABC that was set for the whole. A member with its own `abc` keeps it, and the
    others share what is left of `chosen`.
    """
    taken, fixed, free = {}, 0.0, max_abc
    for label, fit in assessment.fits.items():
        is_overridden = chosen is not None and not assessment.is_complex
        if (own := fit.stock.rule.abc) is not None and not is_overridden:
            member, buffer = Assessment.of(fit), 1 - assessment.abc_fractions()[label]
            table = harvest(member, {fit.stock.name: mortality[label]}, year, buffer)
            most = table["max_abc"].iloc[-1]
            taken[label] = _fraction_of_max_abc(f"{label}: abc", own, most, year)
            fixed, free = fixed + own, free - most
    of_others = float(max_abc > 0)
    if chosen is not None:
        if taken and not fixed <= chosen <= max(round(fixed + free), (fixed + free) * 1.001):
            raise InputError(
                f"abc: {listed(taken)} has its own `abc`, so the complex's ABC for {year} must be "
                f"from {number(fixed)} to {number(fixed + free)}. Change the complex's `abc` or "
                "the member's."
            )
        of_others = _fraction_of_max_abc("abc", chosen - fixed, max(free, 1e-300), year)
    labels = [*assessment.fits, *assessment.tier_6]
    return fixed + free if chosen is None else chosen, dict.fromkeys(labels, of_others) | taken


def _fraction_of_max_abc(place: str, catch: float, max_abc: float, year: int) -> float:
    """Give an ABC as a fraction of max ABC, and refuse one that is above it."""
    # A maximum that is copied from a table has been rounded.
    if catch > max(max_abc * 1.001, round(max_abc)):
        raise InputError(
            f"{place}: {number(catch)} is above the max ABC for {year}, {number(max_abc)}. Lower "
            "`abc` in the call or under [harvest], or remove it to recommend the maximum."
        )
    return min(catch / max_abc, 1)


def _chosen_abcs(assessment: Assessment, abc: Any, count: int) -> list[float | None]:
    """List the ABC that the call or the model sets for each of `count` years, or None for each."""
    if (abc := assessment.stock.rule.abc if abc is None else abc) is None:
        return [None] * count
    given = _options.one_or_more("abc", abc)
    catches = [_options.number("abc (a catch)", catch, above=0) for catch in given]
    if len(catches) not in (1, count):
        raise InputError(
            f"abc: has {len(catches)} catches. Give one, or one for each of {count} years."
        )
    return [*catches] * (count // len(catches))


def _rows_of_fit(
    assessment: Assessment, label: str, rate: Mortality, taken: float, year: int
) -> dict[str, float]:
    """Compute one fit's rows of the table: M, tier, fishing rates and any figures for crab.

    `rate` is its OFL rate, and `taken` is its ABC as a fraction of its max ABC.
    """
    fit, kept = assessment.fits[label], assessment.abc_fractions()[label]
    stock, f_ofl = fit.stock, median_mortality(rate)
    given = assessment.given_mortality.get(label, stock.natural_mortality)
    natural: Mortality | None = rate
    if stock.rule.f_ofl:  # the OFL does not use M, which is then only shown
        natural = None if given is None else parse_mortality(given)
    rows = {"M": np.nan if natural is None else median_mortality(natural), "Tier": stock.rule.tier}
    if not stock.rule.reference_years:
        return rows | {"F_OFL": f_ofl, "max F_ABC": kept * f_ofl, "F_ABC": taken * kept * f_ofl}
    rule, totals = CrabRule.of(stock), np.exp(fit.result.point()[1]).sum(axis=1)
    outcome = rule.in_year(totals, stock.years.index(year), f_ofl)
    rows |= {f"Biomass at mating ({stock.unit})": float(outcome.biomass)} if rule.season else {}
    return rows | {
        f"B_ref ({stock.unit})": float(outcome.reference),
        "B / B_ref": float(outcome.ratio),
        "F_OFL": float(outcome.rate),
        "max F_ABC": rule.rate_for(float(outcome.rate), kept),
        "F_ABC": rule.rate_for(float(outcome.rate), taken * kept),
    }


def _merge_member_rows(each: Mapping[str, Mapping[str, float]]) -> dict[str, float]:
    """Merge the members' figures into one row where they agree, and otherwise a row for each."""
    rows: dict[str, float] = {}
    for name in next(iter(each.values())):
        values = {label: figures[name] for label, figures in each.items() if name in figures}
        agree = len({f"{value:.9g}" for value in values.values()}) == 1
        rows |= {name if agree else f"{name}: {label}": value for label, value in values.items()}
    return rows
