"""Where the fish are: a fit's density in every cell of the grid."""

from collections.abc import Sequence

import pandas as pd

from .._api.fit import Fit
from .._base import options as _options
from .._base.progress import waiting
from .._results.fitted import Fitted
from .._results.tables import year_position
from .._spec.parameters import GIVEN_PARAMETERS
from ._biomass import Biomass
from ._problem import SpatialProblem, conditional_at
from ._stock import spatial_record, stock_of


def density(fit: Fit, years: int | Sequence[int] | None = None) -> pd.DataFrame:
    """Each cell's expected density in kg/km², in the given years or the last.

    For a NUTS fit it is the Laplace approximation at the parameters' medians.
    """
    return density_table(spatial_record(fit), years)


def density_table(fit: Fitted, years: int | Sequence[int] | None) -> pd.DataFrame:
    stock = stock_of(fit)
    asked = [None] if years is None else _options.one_or_more("years", years)
    chosen = dict.fromkeys(year_position(stock, year) for year in asked)
    problem, areas = SpatialProblem.of(stock, GIVEN_PARAMETERS), stock.strata
    with waiting("Finding the densities"):
        found = Biomass(problem).densities(conditional_at(problem, fit.result.point()[0])[0])
    cells = {
        "area": [areas[at] for at in stock.area_of_cell],
        **stock.grid.positions,
        "area_km2": stock.grid.cell_area,
    }
    parts = [
        pd.DataFrame({"year": stock.years[at], **cells, "density": found[at]}) for at in chosen
    ]
    return pd.concat(parts, ignore_index=True)
