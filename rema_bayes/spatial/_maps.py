"""Where the fish are: a fit's density in every cell of the grid."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial import KDTree

from .. import _options
from .._errors import InputError
from .._fit import Fit
from .._results.fitted import record_of
from .._results.tables import year_position
from .._spec.parameters import GIVEN_PARAMETERS
from ..plot._canvas import Panels, with_separators
from ._biomass import Biomass
from ._laplace import conditional_at
from ._problem import Problem
from ._stock import SpatialStock

_KM_PER_DEGREE = 111.2
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def _stock_of(fit: Fit) -> SpatialStock:
    if not isinstance(fit, Fit) or not isinstance(stock := record_of(fit).stock, SpatialStock):
        raise InputError("fit: a map needs the result of spatial.Model(...).fit(). Give that.")
    return stock


def density(fit: Fit, years: int | Sequence[int] | None = None) -> pd.DataFrame:
    """Each cell's expected density in kg/km², in the given years or the last.

    For a NUTS fit it is the Laplace approximation at the parameters' medians.
    """
    stock = _stock_of(fit)
    asked = [None] if years is None else _options.one_or_more("years", years)
    chosen = dict.fromkeys(year_position(stock, year) for year in asked)
    problem = Problem.of(stock, GIVEN_PARAMETERS)
    found = Biomass(problem).densities(conditional_at(problem, record_of(fit).result.point()[0])[0])
    cells = {
        "area": [stock.strata[at] for at in stock.area_of_cell],
        "lat": stock.grid.lat,
        "lon": stock.grid.lon,
        "area_km2": stock.grid.cell_area,
    }
    parts = [
        pd.DataFrame({"year": stock.years[at], **cells, "density": found[at]}) for at in chosen
    ]
    return pd.concat(parts, ignore_index=True)


def plot_density(fit: Fit, years: int | Sequence[int] | None = None, *, ax: Any = None) -> Figure:
    """A map of expected density for each of the given years, or for the last."""
    table, stock = density(fit, years), _stock_of(fit)
    grid, middle = stock.grid, stock.projection
    lon = (grid.lon - middle.lon + 180) % 360 - 180 + middle.lon  # unbroken across the date line
    flat = middle.project(grid.lat, grid.lon)
    # Cells clipped by a coast are drawn whole, and a little over, so that the map has no holes.
    side = 1.2 * np.quantile(KDTree(flat).query(flat, 4)[0][:, -1], 0.5) / _KM_PER_DEGREE
    sides = side * np.c_[1 / np.cos(np.radians(grid.lat)), np.ones_like(lon)]
    squares = np.c_[lon, grid.lat][:, None] + sides[:, None] * _CORNERS
    aspect = 1 / np.cos(np.radians(middle.lat))
    tall = aspect * np.ptp(squares[..., 1]) / np.ptp(squares[..., 0])
    titles = [f"{stock.name}: {year}" for year in table["year"].unique()]
    columns = 1 if tall < 0.6 else min(len(titles), 3)
    panels = Panels(titles, ax, float(np.clip(6 * tall / columns + 0.8, 2, 6)), columns)
    top = table["density"].max()
    scale = LogNorm(max(table["density"].min(), top / 1e4), top)
    for axes, (_, part) in zip(panels.axes, table.groupby("year", sort=False), strict=True):
        tiles = PolyCollection(
            list(squares), array=part["density"], norm=scale, cmap="viridis", linewidths=0,
            antialiaseds=False, rasterized=True,
        )  # fmt: skip
        axes.add_collection(tiles)
        axes.autoscale_view()
        axes.set_aspect(aspect)
        axes.xaxis.set(major_locator=MaxNLocator(6), major_formatter=FuncFormatter(_longitude))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda v, _: f"{abs(v):g}°{'NS'[int(v < 0)]}"))
    figure = panels.finish()
    figure.colorbar(
        tiles,
        ax=panels.axes,
        shrink=0.6,
        label="Density (kg/km²)",
        format=FuncFormatter(with_separators),
    )
    return figure


def _longitude(value: float, _: Any) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else 'EW'[int(value < 0)]}"
