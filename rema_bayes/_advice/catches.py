"""Comparing catches with the fit: the exploitation rate, and whether overfishing occurred."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.catch_totals import ANY_AREA
from .._read.catches import Catches
from .._results.display import number
from .._results.tables import by_year, checked_level
from .._spec.harvest_rule import parse_split
from .._spec.spec import Stock
from .assessment import Assessment

STATUS, OVERFISHING = "Status", "Overfishing"  # rows of the specifications
_YEARS_BEHIND = 2  # a year's column of the specifications gives the status this much earlier


def catches_of(assessment: Assessment, purpose: str) -> Catches:
    """Get an assessment's catches, or refuse `purpose`, the user's call, if it has none."""
    if (catches := assessment.stock.rule.catches) is None:
        whose = "the complex, or every member that has a survey," * assessment.is_complex
        raise InputError(
            f"{purpose}: needs catches. Give {whose or 'the model'} a table of them, as in "
            'harvest={"catch": "catch.csv"}.'
        )
    return catches


def exploitation(assessment: Assessment, by: str, level: float) -> pd.DataFrame:
    """Tabulate catch over biomass in each year, in total or by area, with its interval."""
    catches, keys = catches_of(assessment, "exploitation"), ["year"]
    if (by := _options.choice("by", by, ("total", "area"))) == "area":
        (rows, biomass), keys = _match_areas(assessment, catches, level), ["area", "year"]
    else:
        rows, biomass = catches.of_stock().reset_index(), assessment.biomass_table(by, level)
    table = biomass.merge(rows.dropna(subset="catch"), on=keys)
    ends = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
    rates = {name: table["catch"] / table[of_biomass] for name, of_biomass in ends.items()}
    return table[[*keys, "catch"]].assign(**rates)


def _match_areas(
    assessment: Assessment, catches: Catches, level: float
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Make tables of catch and of biomass that have the same areas.

    These are the model's own areas if every catch lies within one, and otherwise the areas for
    which it sets a catch.
    """
    rows, stock = catches.of_areas(), assessment.stock
    if (rows := rows[rows["area"] != ANY_AREA]).empty:
        raise InputError(
            'by: the catches are not by area. Use by="total", or add a column `area` to the '
            "catches."
        )
    names, weights, _ = assessment.catch_areas(stock)
    folded, homes = rows["area"].str.casefold(), _map_names_to_areas(assessment)
    if folded.isin(homes).all():
        biomass = assessment.biomass_table("area", level)
    elif folded.isin(managed := {name.casefold(): name for name in names}).all():
        homes, is_fitted = managed, weights.any(axis=1)
        fitted = np.array(names)[is_fitted].tolist()
        summary = assessment.biomass.sums(weights[is_fitted], checked_level(level))
        biomass = pd.DataFrame(by_year(stock, "area", fitted, summary, "sd_log"))
    else:
        raise InputError(
            f"by: the catches' areas {listed(rows['area'][~folded.isin(homes)].unique())} are not "
            f"among the model's, {listed(stock.areas)}. If each lies within one of the model's "
            "areas, give it that area's name with `rename`, under harvest.catch. Otherwise use "
            'by="total".'
        )
    by_area = rows.assign(area=folded.map(homes)).groupby(["area", "year"])["catch"]
    return by_area.agg(lambda each: each.sum(skipna=False)).reset_index(), biomass


def _map_names_to_areas(assessment: Assessment) -> dict[str, str]:
    """Map the lower-case name of each stratum, area or part of an area to the model's area."""
    stock = assessment.stock
    area_of = {stratum: area for area, strata in stock.areas.items() for stratum in strata}
    homes: dict[str, str] = {}
    for label, fit in assessment.fits.items():
        prefix = f"{label}: " * assessment.is_complex
        for area, parts in parse_split(fit.stock.rule.split, list(fit.stock.areas)).items():
            strata = fit.stock.areas[area]
            homes |= dict.fromkeys([*strata, area, *parts], area_of[prefix + strata[0]])
    homes |= {area: area for area in stock.areas}
    return {name.casefold(): home for name, home in homes.items()}


def judge_overfishing(catches: Catches, year: int, is_complete: bool = True) -> str:
    """Say whether a year's catch exceeded its OFL, as "Yes", "No" or "n/a".

    A year that is still being fished is not complete. It can show overfishing, but cannot rule it
    out.
    """
    catch, ofl = catches.of_stock().reindex([year]).iloc[0][["catch", "ofl"]]
    if catch > ofl:
        return "Yes"
    return "No" if catch <= ofl and is_complete else "n/a"


def with_unit(amount: float, catches: Catches, stock: Stock) -> str:
    """Write a catch or a limit as text, with its unit.

    That is the unit of biomass, unless the stock has only a relative index.
    """
    unit = catches.source.unit if stock.is_relative else stock.unit
    return f"{number(amount)} {unit}".strip()


def areas_over_their_ofl(catches: Catches, years: Sequence[int], stock: Stock) -> Iterator[str]:
    """Yield a sentence for each area and year in which the catch exceeded the area's own OFL."""
    rows = catches.of_areas()
    for row in rows[rows["year"].isin(years) & (rows["catch"] > rows["ofl"])].itertuples():
        catch, ofl = (with_unit(amount, catches, stock) for amount in (row.catch, row.ofl))
        yield (
            f"In {row.year} the catch in {row.area}, {catch}, exceeded that area's own OFL of "
            f"{ofl}. The finding on overfishing for the whole stock does not take this into "
            "account."
        )


def status_rows(catches: Catches, years: list[int]) -> dict[int, dict[str, object]]:
    """Give the rows on overfishing for each year of the specifications.

    Each year shows the status of two years before. Specifications are set in the year before the
    first of them, so only the first shows a year whose fishing is complete.
    """
    return {
        year: {
            STATUS: year - _YEARS_BEHIND,
            OVERFISHING: judge_overfishing(catches, year - _YEARS_BEHIND, year == years[0]),
        }
        for year in years
    }


def doubts_about_catches(assessment: Assessment) -> Iterator[str]:
    """Yield doubts about the catches, such as a missing table or a catch above the biomass."""
    tables: Mapping[str, Catches | None] = {
        label: fit.stock.rule.catches for label, fit in assessment.fits.items()
    }
    if (catches := assessment.stock.rule.catches) is None:
        if any(tables.values()):
            without = [label for label, table in tables.items() if table is None]
            yield (
                f"{listed(without)} has no table of catches, so the members' catches cannot be "
                "added up. Give that member a harvest.catch too, or give one to the complex "
                "itself."
            )
        return
    yield from catches.source.notices
    last_years = np.unique(catches.year)[-_YEARS_BEHIND:].tolist()
    yield from areas_over_their_ofl(catches, last_years, assessment.stock)
    if assessment.stock.is_relative:
        return
    rates = exploitation(assessment, "total", 0.95)
    if len(years := rates["year"][rates["estimate"] > 1]):
        yield (
            f"The catch of {listed(years, 6)} is more than the whole biomass. Catches are taken to "
            f"be in {assessment.stock.unit}. If they are in another unit, set `scale` under "
            "harvest.catch."
        )
    if rates.empty and not np.isnan(catches.catch).all():
        yield (
            "None of the years in the catch table is a year of the model. Write the years with "
            "four digits."
        )
