"""Computing catch limits, the division of a total between areas, and the P* catch."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._results import tables
from .._results.fitted import Fitted
from .._results.tables import Result
from .._spec.spec import TOTAL, Stock
from .assessment import Assessment
from .catch_areas import CatchAreas
from .mortality import NEGLIGIBLE, Mortality

Split = Mapping[str, Mapping[str, float]]


def whole_numbers(parts_then_total: np.ndarray, least: np.ndarray | float = 0) -> np.ndarray:
    """Round a total and its parts to whole numbers, so that the parts still add up to the total.

    The total is the last element, both given and returned. The parts with the largest remainders
    are rounded up. No part is made smaller than its `least`, which are whole numbers that do not
    exceed the total.
    """
    parts, total = parts_then_total[:-1], math.floor(parts_then_total[-1] + 0.5)
    whole = np.maximum(np.floor(parts), least)
    spare = total - int(whole.sum())
    whole[np.argsort(whole - parts, kind="stable")[: max(spare, 0)]] += 1
    for _ in range(min(-spare, len(parts))):  # since `least` has raised too many
        whole[np.argmax(np.where(whole > least, whole - parts, -np.inf))] -= 1
    return np.append(whole, total)


# Below this total max ABC, whole numbers would hide most of an area's advice.
WHOLE_FROM = 20


def harvest(
    assessment: Assessment,
    mortality: Mapping[str, Mortality],
    year: int | None = None,
    buffer: float | None = None,
    split: Split | None = None,
    whole_tonnes: bool = False,
    level: float = 0.95,
) -> pd.DataFrame:
    """Tabulate one year's biomass, OFL and max ABC with intervals, by area and then in total.

    `mortality` is each fit's OFL rate, from `Assessment.mortality`. The year must be one of the
    assessment's. The other arguments are those of `GivesAdvice.harvest`.
    """
    stock = assessment.stock
    at, level = tables.year_position(stock, year), tables.checked_level(level)
    areas = assessment.catch_areas(assessment.catch_stock, split).with_total()
    abc_fractions = assessment.abc_fractions(buffer)
    ofl = _sum_by_area(areas, assessment.limits(mortality, at), level)
    max_abc = ofl * next(iter(abc_fractions.values()))
    if len(set(abc_fractions.values())) > 1:  # the members of a complex have different buffers
        max_abc = _sum_by_area(areas, assessment.limits(mortality, at, abc_fractions), level)
    of_biomass = assessment.catch_areas(stock, split).with_total()
    amounts = {  # each has rows for the estimate, lower and upper, and the total as last column
        "biomass": _sum_by_area(of_biomass, assessment.biomass.in_period(at), level),
        "ofl": ofl + areas.tier_6.sum(axis=1),
        "max_abc": max_abc + assessment.tier_6_fraction(buffer) * areas.tier_6.sum(axis=1),
    }
    estimates = {name: _or_zero(values[0]) for name, values in amounts.items()}
    intervals = {
        f"{name}_{end}": _or_zero(values[row])
        for name, values in amounts.items()
        for row, end in ((1, "lower"), (2, "upper"))
    }
    if _options.flag("whole_tonnes", whole_tonnes):
        # Rounded alone, a tiny area's OFL could fall below its max ABC.
        least = {"ofl": whole_numbers(estimates["max_abc"])[:-1]}
        estimates = {name: whole_numbers(e, least.get(name, 0)) for name, e in estimates.items()}
        intervals = {name: np.round(ends) for name, ends in intervals.items()}
    share = amounts["max_abc"][0] / amounts["max_abc"][0, -1]
    return pd.DataFrame(
        {"area": areas.names, "year": stock.years[at], **estimates, **intervals, "share": share}
    )


def _or_zero(catch: np.ndarray) -> np.ndarray:
    return np.where(catch < NEGLIGIBLE, 0.0, catch)


def areas_and_total(stock: Stock) -> np.ndarray:
    """Mark the strata of each area and then of the total, with ones in (area + 1, stratum)."""
    members = tables.membership(stock)
    return np.vstack([members, members.sum(axis=0)])


def _sum_by_area(areas: CatchAreas, result: Result, level: float) -> np.ndarray:
    """Sum a one-year result by area, as (3, area): the estimates, lower ends and upper ends.

    An area that only Tier 6 members have gets zeros.
    """
    figures, is_fitted = np.zeros((3, len(areas.names))), areas.weights.any(axis=1)
    sums = result.sums(areas.weights[is_fitted], level)
    figures[:, is_fitted] = np.concatenate([sums.estimate, sums.lower, sums.upper])
    return figures


def _mortality_or_one(assessment: Assessment) -> Mapping[str, Mortality]:
    """Give each fit's OFL rate, or 1 for every fit if there can be no catch advice.

    A single fit's biomass and shares are the same for any natural mortality.
    """
    return assessment.mortality() if assessment.has_mortality else dict.fromkeys(assessment.fits, 1)


def rounded_harvest(assessment: Assessment) -> pd.DataFrame:
    """Tabulate the last year's advice in whole numbers, unless the total max ABC is tiny.

    With no natural mortality the limits are those of M = 1, and must not be shown.
    """
    mortality = _mortality_or_one(assessment)
    exact = harvest(assessment, mortality)
    if exact["max_abc"].iloc[-1] < WHOLE_FROM:
        return exact
    return harvest(assessment, mortality, whole_tonnes=True)


def last_year_advice(fit: Fitted, level: float = 0.95, year: int | None = None) -> pd.DataFrame:
    """Tabulate a fit's advice by the model's own areas, with none of them split.

    It is for the last year, unless `year` is given.
    """
    return advice_in(Assessment.of(fit), year, level, {})


def advice_in(
    assessment: Assessment, year: int | None = None, level: float = 0.95, split: Split | None = None
) -> pd.DataFrame:
    """Make the harvest table for a year, with NaN limits if the model has no natural mortality."""
    table = harvest(assessment, _mortality_or_one(assessment), year, split=split, level=level)
    if assessment.has_mortality:
        return table
    return table.assign(**{name: np.nan for name in table if name.startswith(("ofl", "max_abc"))})


def apportionment(assessment: Assessment, level: float) -> pd.DataFrame:
    """Tabulate each area's share of the catch weights in every year, with its interval."""
    return tables.apportionment(assessment.catch_stock, assessment.catch_weights, level)


def apportion(
    assessment: Assessment,
    total: float,
    year: int | None,
    split: Split | None,
    whole_tonnes: bool,
    level: float,
) -> pd.DataFrame:
    """Divide a given total catch between the areas by their shares in one year."""
    stock = assessment.stock
    total, at = _options.number("total", total, above=0), tables.year_position(stock, year)
    whole = assessment.catch_areas(assessment.catch_stock, {})
    shares = assessment.catch_weights.in_period(at).shares(
        whole.weights, tables.checked_level(level)
    )
    by_area = np.concatenate([shares.estimate, shares.lower, shares.upper])
    if assessment.tier_6:
        max_abc = harvest(assessment, assessment.mortality(), year)["max_abc"].iloc[-1]
        of_tier_6 = assessment.tier_6_fraction() * whole.tier_6.sum(axis=1) / max_abc
        by_area = (1 - of_tier_6.sum()) * by_area + of_tier_6
    # The fractions of a split are taken as known, so they scale an area's interval too.
    split = stock.rule.split if split is None else split
    areas = whole._replace(weights=by_area.T).divided(split)
    names, (share, lower, upper) = [*areas.names, TOTAL], np.vstack([areas.weights, np.ones(3)]).T
    catch, ends = total * share, total * np.stack([lower, upper])
    if _options.flag("whole_tonnes", whole_tonnes):
        catch, ends = whole_numbers(catch), np.round(ends)
    columns = {"share": share, "catch": catch, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame({"area": names, "year": stock.years[at], **columns})


def overfishing_chance(
    assessment: Assessment, mortality: Mapping[str, Mortality], catch: Any, year: int | None
) -> pd.DataFrame:
    """Tabulate the chance that each total catch exceeds the true OFL of one year."""
    catches = [_options.number("catch", c, above=0) for c in _options.one_or_more("catch", catch)]
    at = tables.year_position(assessment.stock, year)
    beyond_tier_6 = np.maximum(np.array(catches) - _tier_6_ofl(assessment), NEGLIGIBLE)
    chance = assessment.limits(mortality, at).chance_below(0, beyond_tier_6)
    return pd.DataFrame({"year": assessment.stock.years[at], "catch": catches, "chance": chance})


def _tier_6_ofl(assessment: Assessment) -> float:
    """Add up the OFLs of the Tier 6 members, which have no distribution and are taken as known."""
    return sum(sum(member.ofl.values()) for member in assessment.tier_6.values())


def abc(
    assessment: Assessment, mortality: Mapping[str, Mortality], p_star: Any, year: int | None
) -> pd.DataFrame:
    """Tabulate the P* catch for each `p_star`, the allowed chance of exceeding the true OFL."""
    stock = assessment.stock
    chances = [_options.number("p_star", p, 0, 1) for p in _options.one_or_more("p_star", p_star)]
    at = tables.year_position(stock, year)
    limits = assessment.limits(mortality, at)
    everything = areas_and_total(assessment.catch_stock)[-1:]

    def quantile(chance: float) -> float:
        summary = limits.sums(everything, abs(1 - 2 * chance))
        return (summary.lower if chance < 0.5 else summary.upper).item()

    # The median of a sum rises above the estimated OFL as its strata grow uncertain. The quantiles
    # are scaled down to match, so that uncertainty earns no catch.
    estimate = limits.sums(everything, 0.5).estimate.item()
    catch = np.array([*map(quantile, chances)]) * min(1, estimate / quantile(0.5))
    tier_6_ofl = _tier_6_ofl(assessment)
    catch, ofl = _or_zero(catch) + tier_6_ofl, _or_zero(np.array(estimate)).item() + tier_6_ofl
    columns = {"p_star": chances, "abc": catch, "ofl": ofl, "buffer": 1 - catch / (ofl or np.nan)}
    return pd.DataFrame({"year": stock.years[at], **columns})
