"""Doubts about a spatial fit that its diagnostics do not raise."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._advice.cautions import find_odd_size
from .._base.errors import Caution, listed
from .._read.survey import with_doubts
from .._results.fitted import Fitted
from ._collapse import coarse_knots, collapse_caution
from ._index import (
    FEW_CATCHES,
    LEAVE_OUT,
    SMOOTHED,
    cautions_on_extrapolation,
    has_few_catches,
    is_far_apart,
    is_partly_surveyed,
    lasting_ratio,
    on_zero_year,
    with_design_based,
)
from ._stock import SpatialStock, stock_of

_ON_FAR_APART = (
    "Either the design-based estimate is biased because the hauls are spread unevenly, or the "
    "level of the index rests on the model's assumptions, as would a catch limit set from it. "
    "Compare both estimates with the survey's own stratified estimate, and look at the maps."
)


def spatial_cautions(fit: Fitted) -> Iterator[Caution]:
    """List the cautions on a spatial fit's input, on the fit itself and on its advice."""
    stock = stock_of(fit)
    plain = stock.design_based("area")
    texts_by_topic = {
        "input": [
            _describe_zero_years(stock),
            _describe_unsurveyed(plain),
            _describe_partly_surveyed(plain),
            _describe_years_without_zeros(stock),
        ],
        "fit": [
            collapse_caution(stock, fit.result),
            coarse_knots(stock, fit.result),
            *cautions_on_extrapolation(fit),
        ],
        "advice": [
            _describe_few_catches(stock, plain),
            _describe_far_apart(fit),
            SMOOTHED * stock.forms.smooths,
        ],
    }
    return (
        Caution(topic, text) for topic, texts in texts_by_topic.items() for text in texts if text
    )


def odd_size(fit: Fitted) -> Iterator[str]:
    """Yield a caution if the stock is so light or heavy that the densities' unit may be wrong."""
    if odd := find_odd_size(fit.stock, fit.result.point()[1], is_unit_assumed=False):
        likely = (
            "kg/m², which gives values a million times smaller"
            if odd.is_light
            else "g/km² or numbers of fish"
        )
        yield f"{odd.sentence} Check that the densities are in kg/km², and not in {likely}."


def with_zeros_and_doubts(fit: Fitted, table: pd.DataFrame, by: str) -> pd.DataFrame:
    """Finish the table of `fit.biomass()`, so that it can also be given to a random walk.

    Years of zeros that were not fitted are added, with an estimate of 0. The fit's failures and
    cautions are attached, except the harmless one on collapsed SDs, and become those of any model
    that is given the table.
    """
    stock = stock_of(fit)
    if unfitted := [year for year in stock.zero_years if year not in stock.years]:
        labels = [] if by == "total" else [by]
        zeros = with_design_based(fit, "area" if labels else "total")
        zeros = zeros[zeros["year"].isin(unfitted)].assign(estimate=0.0)
        zeros = zeros.rename(columns={"area": by})
        table = pd.concat([table, zeros[[*labels, "year", "estimate"]]], ignore_index=True)
        order = [pd.factorize(table[name])[0] for name in labels]
        table = table.iloc[np.lexsort([table["year"], *order])].reset_index(drop=True)
    harmless = collapse_caution(stock, fit.result)
    passed_on = [*fit.failures, *stock.doubts_on_tables]
    passed_on += [message for _, message in spatial_cautions(fit) if message != harmless]
    return with_doubts(table, [f"{stock.name}: {message}" for message in passed_on])


def _describe_zero_years(stock: SpatialStock) -> str:
    """Word the caution on years in which nothing was caught, or give "" if there are none."""
    if not stock.zero_years:
        return ""
    elsewhere = "this fit's maps, shares and advice leave out any such year"
    if not stock.forms.needs_hauls:
        elsewhere = "this fit's own biomass is smoothed over time, so it stays above zero"
    return (
        f"The index is zero in {listed(stock.zero_years)}, but {elsewhere}. "
        f"{on_zero_year(stock, stock.zero_years[-1])}"
    )


def _describe_years_without_zeros(stock: SpatialStock) -> str:
    """Word the caution on years with no empty haul, or give "" if none applies."""
    if not stock.years_without_zeros:
        return ""
    return (
        f"Every haul of {listed(stock.years_without_zeros)} caught the species. If that is true of "
        "the survey, the index can be used. If empty hauls were left out of the table, the index "
        "is too high: add them with a catch of 0, and fit again."
    )


def _describe_unsurveyed(by_area: pd.DataFrame) -> str:
    """Word the caution on areas with few or no hauls in a year, or give "" if there are none."""
    rows = by_area[by_area["design_based"].isna()]
    if rows.empty:
        return ""
    return (
        f"There are few or no hauls for {listed(_places(rows), 6)}, so biomass there is predicted "
        f"mostly from other areas and years. {LEAVE_OUT}"
    )


def _describe_partly_surveyed(by_area: pd.DataFrame) -> str:
    """Word the caution on subregions with no hauls in a year, or give "" if none applies."""
    rows = by_area[is_partly_surveyed(by_area)]
    if rows.empty:
        return ""
    return (
        f"Some subregions have no hauls for {listed(_places(rows), 6)}, and they make up as much "
        f"as {rows['unsampled'].max():.0%} of an area. Both the index and the design-based "
        "estimate fill them in from hauls made elsewhere. If the survey never covers those "
        "subregions, remove them from the grid."
    )


def _describe_few_catches(stock: SpatialStock, by_area: pd.DataFrame) -> str:
    """Word the caution on years or areas with few catches, or give "" if none applies."""
    rows = by_area[has_few_catches(stock, by_area)]
    if rows.empty:
        return ""
    return f"Few or no hauls caught the species for {listed(_places(rows), 6)}, so {FEW_CATCHES}"


def _places(rows: pd.DataFrame) -> list[str]:
    """Name each row by its area and year, for a message."""
    return [f"{getattr(row, 'area', 'the total')} in {row.year}" for row in rows.itertuples()]


def _describe_far_apart(fit: Fitted) -> str:
    """Word the caution on an index far from the design-based estimate, or give "" if it is near."""
    total, by_area = (with_design_based(fit, by) for by in ("total", "area"))
    rows = total[is_far_apart(total, True)]
    rows = by_area[is_far_apart(by_area, False)] if rows.empty else rows
    if rows.empty and (ratio := lasting_ratio(total)):
        return (
            "The index stays far from the design-based estimate from the same hauls: over all "
            f"years, the index is {ratio:.2g} times that estimate. {_ON_FAR_APART}"
        )
    if rows.empty:
        return ""
    ratios = (rows["biomass"] / rows["design_based"]).to_numpy()
    each = [f"{ratio:.2g} for {at}" for ratio, at in zip(ratios, _places(rows), strict=True)]
    worst = sorted(np.argsort(-np.abs(np.log(ratios)))[:6])
    others = ", and is also far from 1 in other years or areas" * (len(each) > 6)
    return (
        "The index is far from the design-based estimate from the same hauls. The ratio of the "
        f"index to that estimate is {', '.join(each[at] for at in worst)}{others}. {_ON_FAR_APART}"
    )
