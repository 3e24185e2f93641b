"""Doubts about a spatial fit that its diagnostics do not raise, each as (topic, message)."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._errors import listed
from .._read.survey import with_doubts
from .._results.fitted import Fitted
from ._collapse import collapse_caution
from ._covariates import distance_beyond
from ._index import SMOOTHED, index_table, is_far_apart
from ._stock import SpatialStock, stock_of

_MOST_BIOMASS_BEYOND = 0.1


def doubts(fit: Fitted) -> Iterator[tuple[str, str]]:
    stock = stock_of(fit)
    by_area = index_table(fit, "area")
    found = {
        "input": [_zero_years(stock), _unsurveyed(by_area), _without_zeros(stock)],
        "fit": [collapse_caution(stock, fit.result), *_extrapolated(fit)],
        "advice": [_far_apart(fit, by_area), SMOOTHED * stock.forms.smooths],
    }
    return ((topic, message) for topic, own in found.items() for message in own if message)


def with_zeros_and_doubts(fit: Fitted, table: pd.DataFrame) -> pd.DataFrame:
    """A table of `fit.biomass()`, which can also be given to a random walk."""
    stock = stock_of(fit)
    if unfitted := [year for year in stock.zero_years if year not in stock.years]:
        labels = [name for name in ("area", "stratum") if name in table]
        zeros = table.drop_duplicates(labels) if labels else table[:1]
        parts = [table, *(zeros[labels].assign(year=year, estimate=0.0) for year in unfitted)]
        table = pd.concat(parts, ignore_index=True)
        order = [pd.factorize(table[name])[0] for name in labels]
        table = table.iloc[np.lexsort([table["year"], *order])].reset_index(drop=True)
    on_index = [message for topic, message in doubts(fit) if topic == "advice"]
    return with_doubts(table, [f"{stock.name}: {own}" for own in (*fit.failures, *on_index)])


def _zero_years(stock: SpatialStock) -> str:
    if not stock.zero_years:
        return ""
    elsewhere = "Maps, shares and advice from this fit leave it out"
    if not stock.forms.needs_hauls:
        elsewhere = "This fit's own biomass is smoothed, so stays above zero"
    return (
        f"No haul of {listed(stock.zero_years)} caught any, so the index is zero there. "
        f'{elsewhere}. A random walk counts a zero only with likelihood = "tweedie" and '
        'dispersion = "estimated".'
    )


def _without_zeros(stock: SpatialStock) -> str:
    if not stock.years_without_zeros:
        return ""
    return (
        f"Every haul of {listed(stock.years_without_zeros)} caught some. The index can be used if "
        "that is so. If empty hauls were left out of the table it is too high: add them."
    )


def _unsurveyed(by_area: pd.DataFrame) -> str:
    rows = by_area[by_area["design_based"].isna()]
    if rows.empty:
        return ""
    return (
        f"There are few or no hauls for {listed(_places(rows), 6)}, so biomass there only repeats "
        "what other areas and years say. For a random walk, leave those rows of the index out."
    )


def _places(rows: pd.DataFrame) -> list[str]:
    return [f"{getattr(row, 'area', 'the total')} in {row.year}" for row in rows.itertuples()]


def _far_apart(fit: Fitted, by_area: pd.DataFrame) -> str:
    rows = (total := index_table(fit, "total"))[is_far_apart(total, True)]
    rows = by_area[is_far_apart(by_area, False)] if rows.empty else rows
    if rows.empty:
        return ""
    ratios = (rows["biomass"] / rows["design_based"]).to_numpy()
    each = [f"{ratio:.2g} times for {at}" for ratio, at in zip(ratios, _places(rows), strict=True)]
    worst = sorted(np.argsort(-np.abs(np.log(ratios)))[:6])
    return (
        "The index is far from the design-based estimate from the same hauls: "
        f"{', '.join(each[at] for at in worst)}{', and others' * (len(each) > 6)}. Either the "
        "hauls are spread unevenly, or the index's level rests on the model, and so would a catch "
        "limit. Compare both with the survey's own stratified estimate, and look at the maps."
    )


def _extrapolated(fit: Fitted) -> Iterator[str]:
    """A steep effect makes much of a few cells that lie only a little beyond the hauls."""
    stock, values = stock_of(fit), fit.result.point()[0]
    kinds = np.array([parameter.kind for parameter in stock.parameters])
    effects = stock.grid.matrix @ [values[kinds == name].sum() for name in stock.covariates]
    biomass = stock.grid.cell_area * np.exp(effects - effects.max())
    for name, *both in zip(
        stock.covariates, stock.hauls.covariates, stock.grid.covariates, strict=True
    ):
        if (
            share := biomass[distance_beyond(*both) > 0].sum() / biomass.sum()
        ) > _MOST_BIOMASS_BEYOND:
            yield (
                f"The covariates' effects put about {share:.0%} of the biomass in cells whose "
                f"{name!r} is beyond that of any haul. Remove the cells that the survey does not "
                "cover, or cap their values at the hauls' range."
            )
