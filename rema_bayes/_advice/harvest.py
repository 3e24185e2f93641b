"""Catch limits, the division of a total between areas, and P*."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed, unknown
from .._read.cells import as_name
from .._results import tables
from .._results.fitted import Fitted
from .._results.tables import Result
from .._spec.spec import TOTAL, Stock
from .assessment import NEGLIGIBLE, Assessment, Mortality

Split = Mapping[str, Mapping[str, float]]


def split_areas(areas: Sequence[str], split: Any) -> tuple[list[str], np.ndarray, np.ndarray]:
    """Each row's name, area (a position, -1 for the total) and fraction of that area."""
    given = {as_name(area): parts for area, parts in _options.section("split", split).items()}
    for area in given:
        if area not in areas:
            raise unknown("split", "area", area, areas)
    rows = []
    for at, area in enumerate(areas):
        parts = _options.section(f"split.{area}", given.get(area, {area: 1.0}))
        fractions = [_options.number(f"split.{area}.{n}", f, 0, 1 + 1e-9) for n, f in parts.items()]
        if not math.isclose(sum(fractions), 1, abs_tol=1e-6):
            raise InputError(
                f"split.{area}: its fractions add up to {sum(fractions):g}. Make them add up to 1."
            )
        rows += [(name, at, f / sum(fractions)) for name, f in zip(parts, fractions, strict=True)]
    names, positions, shares = zip(*rows, (TOTAL, -1, 1.0), strict=True)
    if given and len(set(names)) < len(names):
        raise InputError(f"split: the rows would be {listed(names)}. Give each part its own name.")
    return list(names), np.array(positions), np.array(shares)


def whole_numbers(parts_then_total: np.ndarray) -> np.ndarray:
    """The total rounded, and the parts rounded to add up to it, largest remainders upwards."""
    parts, total = parts_then_total[:-1], math.floor(parts_then_total[-1] + 0.5)
    whole = np.floor(parts)
    whole[np.argsort(whole - parts, kind="stable")[: total - int(whole.sum())]] += 1
    return np.append(whole, total)


# Below this, whole numbers would hide most of an area's advice.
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
    stock = assessment.stock
    at, level = tables.year_position(stock, year), tables.checked_level(level)
    names, positions, fractions = split_areas(list(stock.areas), split)
    kept = assessment.abc_fractions(buffer)
    ofl = _by_area(assessment.catch_stock, assessment.limits(mortality, at), level)
    max_abc = ofl * next(iter(kept.values()))
    if len(set(kept.values())) > 1:
        max_abc = _by_area(stock, assessment.limits(mortality, at, kept), level)
    biomass = _by_area(stock, assessment.biomass.in_year(at), level)
    estimates: dict[str, np.ndarray] = {}
    intervals: dict[str, np.ndarray] = {}
    for name, values in {"biomass": biomass, "ofl": ofl, "max_abc": max_abc}.items():
        estimate, *ends = _or_zero(values[:, positions] * fractions)
        if _options.flag("whole_tonnes", whole_tonnes):
            estimate, ends = whole_numbers(estimate), list(np.round(ends))
        estimates[name] = estimate
        intervals |= {f"{name}_lower": ends[0], f"{name}_upper": ends[1]}
    share = (max_abc[0] / max_abc[0, -1])[positions] * fractions
    return pd.DataFrame(
        {"area": names, "year": stock.years[at], **estimates, **intervals, "share": share}
    )


def _or_zero(catch: np.ndarray) -> np.ndarray:
    return np.where(catch < NEGLIGIBLE, 0.0, catch)


def areas_and_total(stock: Stock) -> np.ndarray:
    """Ones and zeros of shape (area + 1, stratum)."""
    members = tables.membership(stock)
    return np.vstack([members, members.sum(axis=0)])


def _by_area(stock: Stock, result: Result, level: float) -> np.ndarray:
    """Estimates and interval ends, (3, area + 1)."""
    sums = result.sums(areas_and_total(stock), level)
    return np.concatenate([sums.estimate, sums.lower, sums.upper])


def _mortality_or_one(assessment: Assessment) -> Mapping[str, Mortality]:
    """One fit's biomass and shares are the same for any natural mortality."""
    return assessment.mortality() if assessment.has_mortality else dict.fromkeys(assessment.fits, 1)


def rounded_harvest(assessment: Assessment) -> pd.DataFrame:
    mortality = _mortality_or_one(assessment)
    exact = harvest(assessment, mortality)
    if exact["max_abc"].iloc[-1] < WHOLE_FROM:
        return exact
    return harvest(assessment, mortality, whole_tonnes=True)


def last_year_advice(fit: Fitted, level: float = 0.95, year: int | None = None) -> pd.DataFrame:
    """The harvest table, with no catch where the model has no natural mortality."""
    assessment = Assessment.of(fit)
    table = harvest(assessment, _mortality_or_one(assessment), year, level=level)
    if assessment.has_mortality:
        return table
    return table.assign(**{name: np.nan for name in table if name.startswith(("ofl", "max_abc"))})


def apportionment(assessment: Assessment, level: float) -> pd.DataFrame:
    return tables.apportionment(assessment.catch_stock, assessment.catch_weights, level)


def apportion(
    assessment: Assessment,
    total: float,
    year: int | None,
    split: Split | None,
    whole_tonnes: bool,
    level: float,
) -> pd.DataFrame:
    stock = assessment.stock
    total, at = _options.number("total", total, above=0), tables.year_position(stock, year)
    names, positions, fractions = split_areas(list(stock.areas), split)
    weights = assessment.catch_weights.in_year(at)
    shares = weights.shares(tables.membership(assessment.catch_stock), tables.checked_level(level))
    share, _, lower, upper = (np.append(values, 1.0)[positions] * fractions for values in shares)
    catch, ends = total * share, total * np.stack([lower, upper])
    if _options.flag("whole_tonnes", whole_tonnes):
        catch, ends = whole_numbers(catch), np.round(ends)
    columns = {"share": share, "catch": catch, "lower": ends[0], "upper": ends[1]}
    return pd.DataFrame({"area": names, "year": stock.years[at], **columns})


def overfishing_chance(
    assessment: Assessment, mortality: Mapping[str, Mortality], catch: Any, year: int | None
) -> pd.DataFrame:
    catches = [_options.number("catch", c, above=0) for c in _options.one_or_more("catch", catch)]
    at = tables.year_position(assessment.stock, year)
    chance = assessment.limits(mortality, at).chance_below(0, np.array(catches))
    return pd.DataFrame({"year": assessment.stock.years[at], "catch": catches, "chance": chance})


def abc(
    assessment: Assessment, mortality: Mapping[str, Mortality], p_star: Any, year: int | None
) -> pd.DataFrame:
    stock = assessment.stock
    chances = [_options.number("p_star", p, 0, 1) for p in _options.one_or_more("p_star", p_star)]
    at = tables.year_position(stock, year)
    limits = assessment.limits(mortality, at)
    everything = areas_and_total(assessment.catch_stock)[-1:]

    def quantile(chance: float) -> float:
        summary = limits.sums(everything, abs(1 - 2 * chance))
        return (summary.lower if chance < 0.5 else summary.upper).item()

    # A sum's median rises above the OFL as its strata grow uncertain, which must earn no catch.
    estimate = limits.sums(everything, 0.5).estimate.item()
    catch = np.array([*map(quantile, chances)]) * min(1, estimate / quantile(0.5))
    catch, ofl = _or_zero(catch), _or_zero(np.array(estimate)).item()
    columns = {"p_star": chances, "abc": catch, "ofl": ofl, "buffer": 1 - catch / (ofl or np.nan)}
    return pd.DataFrame({"year": stock.years[at], **columns})
