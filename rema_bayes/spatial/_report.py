"""The statement of the model, the tables and the figures in the report of a spatial fit."""

from functools import lru_cache, partial
from typing import NamedTuple

import pandas as pd

from .._base.errors import listed
from .._results.display import number
from .._results.fitted import Fitted, ReportParts
from ..plot._checks import qq_figure
from ._checks import predictive_check, residuals
from ._figures import density_figure, density_table, index_figure, residual_figure
from ._index import index_table
from ._parameters import CONSTANT, INDEPENDENT, OFF, PREDICTORS, RANDOM_WALK
from ._stock import SpatialStock, stock_of

REPLICATES = 1000
_THROUGH_TIME = {
    RANDOM_WALK: "follows a random walk",
    CONSTANT: "is the same in all years",
    INDEPENDENT: "is estimated anew in each year",
}


class Findings(NamedTuple):
    """The tables of a spatial fit that are slow to compute."""

    residuals: pd.DataFrame
    tails: pd.DataFrame  # of the predictive check
    density: pd.DataFrame  # in each surveyed year


@lru_cache(maxsize=1)  # they are slow, and the index command and its report both use them
def findings(fit: Fitted, seed: int) -> Findings:
    """Compute a fit's residuals, its predictive check, and its density in each year with hauls."""
    years = sorted(set(stock_of(fit).hauls.year.tolist()))
    return Findings(
        residuals(fit, seed), predictive_check(fit, REPLICATES, seed), density_table(fit, years)
    )


def report_parts(fit: Fitted) -> ReportParts:
    stock = stock_of(fit)
    of_hauls, tails, density = findings(fit, 0)
    levels = {"total": "total biomass", "area": "biomass by area"}
    shown = list(levels)[: 1 + (len(stock.areas) > 1)]
    figures = {
        f"The index of {levels[by]} beside the design-based estimate, with 95% intervals.": partial(
            index_figure, fit, by
        )
        for by in shown
    }
    figures |= {
        "Expected density in each surveyed year.": partial(density_figure, fit, density),
        "The hauls' randomised quantile residuals. A right model keeps them near the line.": (
            partial(qq_figure, {"hauls": of_hauls["residual"]}, None)
        ),
        "The same residuals in space. A right model leaves no patches of one colour.": partial(
            residual_figure, fit, of_hauls
        ),
    }
    tables = {
        f"The index of {levels[by]} ({stock.unit}), and the design-based estimate.": _readable(
            index_table(fit, by)
        )
        for by in shown
    }
    is_shown = (tails["stratum"] == tails["stratum"][0]) | ~tails["passed"]
    tables[
        "The hauls beside 95% of surveys simulated from the fit: all years together, and any year "
        "that failed."
    ] = tails[is_shown].drop(columns=["states", "survey"]).rename(columns={"stratum": "year"})
    return ReportParts(_describe_model(stock), tables, figures_before_biomass=list(figures.items()))


def _describe_model(stock: SpatialStock) -> str:
    """Describe the model in a paragraph, for the report."""
    forms = dict(zip(PREDICTORS, stock.forms.temporal, strict=True))
    levels = " and ".join(
        f"that of {name} {_THROUGH_TIME[form]}" for name, form in forms.items()
    ).replace("that", "The level", 1)
    if len(set(forms.values())) == 1:
        levels = f"The level of each {_THROUGH_TIME[stock.forms.temporal[0]]}"
    effects = f" Both have linear effects of {listed(stock.slopes)}." * bool(stock.slopes)
    patterns = []
    for name, lasting, yearly in zip(
        PREDICTORS, stock.forms.spatial, stock.forms.spatiotemporal, strict=True
    ):
        has = ["a lasting pattern in space"] * (lasting != OFF)
        has += [f"a pattern that {_THROUGH_TIME[yearly]}"] if yearly != OFF else []
        patterns.append(
            f"The predictor for {name} has {', and '.join(has) or 'no pattern in space'}."
        )
    directions = " The patterns are alike in all directions." * (not stock.forms.anisotropy)
    return (
        f"Biomass from {stock.years[0]} to {stock.years[-1]} is from a spatial "
        f"delta-{stock.forms.catches} model of {len(stock.hauls.year):,} hauls, with predictors "
        f"for numbers and weight on {len(stock.knots)} knots. {levels}. "
        f"{' '.join(patterns)}{effects}{directions}"
    )


def _readable(table: pd.DataFrame) -> pd.DataFrame:
    """Format the index for the report, with each CV in brackets and the two estimates' ratio."""

    def with_cv(name: str, cv: str) -> list[str]:
        return [
            "" if pd.isna(value) else number(value) + ("" if pd.isna(error) else f" ({error:.2f})")
            for value, error in zip(table[name], table[cv], strict=True)
        ]

    ratios = (table["biomass"] / table["design_based"].where(table["design_based"] > 0)).to_numpy()
    return table.filter(["area", "year", "hauls"]).assign(
        **{
            "index (CV)": with_cv("biomass", "cv"),
            "design-based (CV)": with_cv("design_based", "design_based_cv"),
            "ratio": ["" if pd.isna(ratio) else f"{ratio:.2f}" for ratio in ratios],
        }
    )
