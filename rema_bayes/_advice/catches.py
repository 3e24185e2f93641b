"""Catches beside the fit: the exploitation rate, and whether overfishing occurred."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError, listed
from .._read.catches import Catches
from .._spec.harvest_rule import parse_split
from .assessment import Assessment

STATUS, OVERFISHING = "Status", "Overfishing"  # rows of the specifications
_YEARS_BEHIND = 2  # from a year that is specified to that whose status is given beside it


def catches_of(assessment: Assessment, purpose: str) -> Catches:
    if (catches := assessment.stock.rule.catches) is None:
        whose = "the complex, or every member that has a survey," * assessment.is_complex
        raise InputError(
            f"{purpose}: needs catches. Give {whose or 'the model'} a table of them, as in "
            'harvest={"catch": "catch.csv"}.'
        )
    return catches


def exploitation(assessment: Assessment, by: str, level: float) -> pd.DataFrame:
    catches, keys = catches_of(assessment, "exploitation"), ["year"]
    if (by := _options.choice("by", by, ("total", "area"))) == "area":
        rows, keys = _in_the_model_s_areas(assessment, catches), ["area", "year"]
    else:
        rows = catches.of_stock().reset_index()
    table = assessment.biomass_table(by, level).merge(rows.dropna(subset="catch"), on=keys)
    ends = {"estimate": "estimate", "lower": "upper", "upper": "lower"}
    rates = {name: table["catch"] / table[of_biomass] for name, of_biomass in ends.items()}
    return table[[*keys, "catch"]].assign(**rates)


def _in_the_model_s_areas(assessment: Assessment, catches: Catches) -> pd.DataFrame:
    """A part of an area counts towards it, as does an area towards the one that it is joined in."""
    if (rows := catches.of_areas()).empty:
        raise InputError('by: the catches are not by area. Use "total", or add a column `area`.')
    stock = assessment.stock
    area_of = {stratum: area for area, strata in stock.areas.items() for stratum in strata}
    homes: dict[str, str] = {}
    for label, fit in assessment.fits.items():
        prefix = f"{label}: " * assessment.is_complex
        for area, parts in parse_split(fit.stock.rule.split, list(fit.stock.areas)).items():
            strata = fit.stock.areas[area]
            homes |= dict.fromkeys([*strata, area, *parts], area_of[prefix + strata[0]])
    homes |= {area: area for area in stock.areas}
    if strays := [name for name in rows["area"].unique() if name not in homes]:
        raise InputError(
            f"by: the catches' areas {listed(strays)} are not among the model's, "
            f"{listed(stock.areas)}. Give them those names with `rename`, under harvest.catch."
        )
    by_area = rows.assign(area=rows["area"].map(homes)).groupby(["area", "year"])["catch"]
    return by_area.agg(lambda each: each.sum(skipna=False)).reset_index()


def overfishing(catches: Catches, year: int, is_complete: bool = True) -> str:
    """A year that is still being fished can show overfishing, but cannot rule it out."""
    catch, ofl = catches.of_stock().reindex([year]).iloc[0][["catch", "ofl"]]
    if catch > ofl:
        return "Yes"
    return "No" if catch <= ofl and is_complete else "n/a"


def status_rows(catches: Catches, years: list[int]) -> dict[int, dict[str, object]]:
    """Beside each year that is specified. They are set in the year before the first of them."""
    return {
        year: {
            STATUS: year - _YEARS_BEHIND,
            OVERFISHING: overfishing(catches, year - _YEARS_BEHIND, year == years[0]),
        }
        for year in years
    }


def doubts_about_catches(assessment: Assessment) -> Iterator[str]:
    tables: Mapping[str, Catches | None] = {
        label: fit.stock.rule.catches for label, fit in assessment.fits.items()
    }
    if (catches := assessment.stock.rule.catches) is None:
        if any(tables.values()):
            without = [label for label, table in tables.items() if table is None]
            yield (
                f"{listed(without)} has no catches, so the complex has none. Give it a "
                "harvest.catch too, or give one to the complex."
            )
        return
    yield from catches.source.notices
    if assessment.stock.is_relative:
        return
    rates = exploitation(assessment, "total", 0.95)
    if len(years := rates["year"][rates["estimate"] > 1]):
        yield (
            f"The catch of {listed(years, 6)} is more than the whole biomass. It is taken to be in "
            f"{assessment.stock.unit}: if it is not, set `scale` under harvest.catch."
        )
    if rates.empty and not np.isnan(catches.catch).all():
        yield "No year of the catches is among the model's. Give their years in four digits."
