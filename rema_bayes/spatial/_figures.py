"""Maps and figures of a spatial fit, and the table of densities behind them."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial import KDTree

from .._api.fit import Fit
from .._base import options as _options
from .._base.progress import waiting
from .._engine.estimate import lognormal_summary
from .._results.fitted import Fitted
from .._results.tables import year_position
from .._spec.parameters import GIVEN_PARAMETERS
from ..plot._canvas import BLUE, DARK, RED, Panels, amount_axis, mark_cut, with_separators
from ._geometry import DEGREES, Grid, Places, Projection, in_km
from ._index import index_table
from ._problem import SpatialProblem, conditional_at
from ._stock import spatial_record, stock_of

_KM_PER_DEGREE = 111.2
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
_TALLEST = 8.0  # inches, to fit on a page with its caption


class MapPanels:
    """A map of the grid for each title, laid out to fit a page and sharing one colour bar."""

    def __init__(self, grid: Grid, titles: Sequence[str], ax: Any) -> None:
        self._is_degrees, flat = grid.axes == DEGREES, in_km(grid, grid)
        # Cells clipped by a coast are drawn whole, and a little over, so that the map has no holes.
        side = 1.2 * np.quantile(KDTree(flat).query(flat, 4)[0][:, -1], 0.5)
        sides, self._aspect = np.full_like(flat, side), 1.0
        if self._is_degrees:
            self._middle = Projection.centred_on(grid.lat, grid.lon)
            sides *= np.c_[1 / np.cos(np.radians(grid.lat)), np.ones(len(flat))] / _KM_PER_DEGREE
            self._aspect = 1 / np.cos(np.radians(self._middle.lat))
        self._squares = self.positions(grid)[:, None] + sides[:, None] * _CORNERS
        tall = self._aspect * np.ptp(self._squares[..., 1]) / np.ptp(self._squares[..., 0])

        def height(columns: int) -> float:
            return float(np.clip(5.2 * tall / columns + 0.4, 0.9, 6))

        options = range(min(len(titles), 1 if tall < 0.6 else 3), len(titles) + 1)
        fitting = (c for c in options if height(c) * math.ceil(len(titles) / c) <= _TALLEST)
        self._columns = next(fitting, 5)
        alone = 0.6 * (len(titles) == 1)
        self._panels = Panels(titles, ax, height(self._columns) + alone, self._columns)
        self.axes, self._is_owned = self._panels.axes, ax is None

    def positions(self, places: Places) -> np.ndarray:
        """Give the places' east and north on the map, as (place, 2), unbroken at the date line."""
        if not self._is_degrees:
            return np.c_[places.x, places.y]
        east_of_middle = (places.lon - self._middle.lon + 180) % 360 - 180
        return np.c_[self._middle.lon + east_of_middle, places.lat]

    def add_cells(self, axes: Axes, **style: Any) -> PolyCollection:
        squares: Any = self._squares
        cells = PolyCollection(squares, linewidths=0, antialiaseds=False, rasterized=True, **style)
        axes.add_collection(cells)
        return cells

    def finish(self, colours: Any, label: str, **bar: Any) -> Figure:
        """Label the maps, and add a colour bar for the artist `colours` with options `bar`."""
        for at, axes in enumerate(self.axes):
            axes.autoscale_view()
            axes.set_aspect(self._aspect)
            axes.xaxis.set_major_locator(MaxNLocator(6 if self._columns == 1 else 3))
            if self._is_degrees:
                axes.xaxis.set_major_formatter(FuncFormatter(_format_longitude))
                axes.yaxis.set_major_formatter(FuncFormatter(_format_latitude))
            if self._is_owned:
                is_lowest = at + self._columns >= len(self.axes)
                axes.tick_params(labelleft=at % self._columns == 0, labelbottom=is_lowest)
        x_label, y_label = ("", "") if self._is_degrees else ("x (km)", "y (km)")
        figure = self._panels.finish(x_label, y_label)
        format = FuncFormatter(with_separators)
        scale = figure.colorbar(colours, ax=self.axes, shrink=0.6, format=format, **bar)
        scale.set_label(label, fontsize=9)
        scale.ax.tick_params(labelsize=8)
        return figure


def _format_longitude(value: float, _: Any) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else 'EW'[int(value < 0)]}"


def _format_latitude(value: float, _: Any) -> str:
    return f"{abs(value):g}°{'NS'[int(value < 0)]}"


_APART = 0.15  # years by which the two series are shifted, one to either side
_DARKEST_RESIDUAL = 3


def plot_index(fit: Fit, by: str = "total", *, level: float = 0.95, ax: Any = None) -> Figure:
    """Draw the index beside the design-based estimate, with their intervals.

    Parameters
    ----------
    fit : Fit
        A fit of `spatial.Model`.
    by : {"total", "area"}, default "total"
        What each panel is for.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        Biomass in tonnes, by year.

    See Also
    --------
    index : Its numbers.
    """
    record = spatial_record(fit)
    return index_figure(record, _options.choice("by", by, ("total", "area")), level, ax)


def index_figure(fit: Fitted, by: str, level: float = 0.95, ax: Any = None) -> Figure:
    """Draw the figure of `plot_index`, from a fit's record."""
    table = index_table(fit, by, level).assign(total=f"{fit.stock.name}: total biomass")
    panels, legend = Panels(list(table[by].unique()), ax), dict[str, Any]()
    for axes, (_, part) in zip(panels.axes, table.groupby(by, sort=False), strict=True):
        plain, variance = part["design_based"], np.log1p(part["design_based_cv"] ** 2)
        of_plain = lognormal_summary(np.log(plain.where(plain > 0)), variance, level)
        series = {
            "index": (-_APART, part["biomass"], part["lower"], part["upper"], BLUE, "o"),
            "design-based": (_APART, plain, of_plain.lower, of_plain.upper, RED, "s"),
        }
        amount_axis(axes, [part["biomass"], plain], [part["upper"], of_plain.upper])
        for name, (shift, estimate, lower, upper, colour, marker) in series.items():
            year = part["year"] + shift
            axes.vlines(year, lower, upper, color=colour, linewidth=1)
            fill = colour if name == "index" else "white"
            style: dict[str, Any] = {"color": colour, "markerfacecolor": fill, "markersize": 4}
            (legend[name],) = axes.plot(year, estimate, marker, clip_on=False, **style)
            legend |= mark_cut(axes, year, upper)
    return panels.finish("Year", f"Biomass ({fit.stock.unit})", legend)


def plot_density(fit: Fit, years: int | Sequence[int] | None = None, *, ax: Any = None) -> Figure:
    """Draw a map of expected density for each of the given years, or for the last.

    Parameters
    ----------
    fit : Fit
        A fit of `spatial.Model`.
    years : int or list of int, optional
        The default is the model's last.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each year, coloured by kg/km² on a log scale.

    See Also
    --------
    density : Its numbers.
    """
    record = spatial_record(fit)
    return density_figure(record, density_table(record, years), ax)


def density_figure(fit: Fitted, table: pd.DataFrame, ax: Any = None) -> Figure:
    """Draw a map of density for each year of a table from `density_table`."""
    stock, shown = stock_of(fit), table["year"].unique()
    titles = [f"{stock.name}: {year}" if len(shown) < 3 else str(year) for year in shown]
    maps, top = MapPanels(stock.grid, titles, ax), table["density"].max()
    scale = LogNorm(max(table["density"].min(), top / 1e4), top, clip=True)
    for axes, (_, part) in zip(maps.axes, table.groupby("year", sort=False), strict=True):
        cells = maps.add_cells(axes, array=part["density"], norm=scale, cmap="viridis")
    return maps.finish(cells, "Density (kg/km²)")


def residual_figure(fit: Fitted, table: pd.DataFrame, ax: Any = None) -> Figure:
    """Draw a map of the hauls' residuals for each year, from the table that `residuals` gives."""
    stock, years = stock_of(fit), table["year"].unique()
    maps = MapPanels(stock.grid, list(map(str, years)), ax)
    places, size = maps.positions(stock.hauls), np.clip(2500 * len(years) / len(table), 2, 14)
    scale = Normalize(-_DARKEST_RESIDUAL, _DARKEST_RESIDUAL)
    for axes, year in zip(maps.axes, years, strict=True):
        maps.add_cells(axes, facecolor="#E8E8E8")
        of_year = table["residual"][table["year"] == year]
        residuals = of_year.sort_values(key=np.abs)  # so that the largest are on top
        x, y = places[residuals.index].T
        dots = axes.scatter(
            x, y, size, residuals, cmap="RdBu_r", norm=scale, linewidths=0.1, edgecolors=DARK
        )
    return maps.finish(dots, "Residual (red is more than expected)", extend="both")


def density(fit: Fit, years: int | Sequence[int] | None = None) -> pd.DataFrame:
    """Give each grid cell's expected density in kg/km², in the given years or the last.

    For a NUTS fit it is the Laplace approximation at the parameters' medians.

    Parameters
    ----------
    fit : Fit
        A fit of `spatial.Model`.
    years : int or list of int, optional
        The default is the model's last.

    Returns
    -------
    DataFrame
        A row for each `year` and cell, with the `area` that it lies in, its position (`lat` and
        `lon`, or `x` and `y`), its size as `area_km2`, and its `density` in kg/km².

    See Also
    --------
    plot_density, index
    """
    return density_table(spatial_record(fit), years)


def density_table(fit: Fitted, years: int | Sequence[int] | None) -> pd.DataFrame:
    """Tabulate each cell's expected density in kg/km², in the given years or else the last."""
    stock = stock_of(fit)
    asked = [None] if years is None else _options.one_or_more("years", years)
    chosen = dict.fromkeys(year_position(stock, year) for year in asked)
    problem, areas = SpatialProblem.of(stock, GIVEN_PARAMETERS), stock.strata
    with waiting("Finding the densities"):
        densities = problem.biomass().densities(conditional_at(problem, fit.result.point()[0])[0])
    cells = {
        "area": [areas[at] for at in stock.area_of_cell],
        **stock.grid.positions,
        "area_km2": stock.grid.cell_area,
    }
    parts = [
        pd.DataFrame({"year": stock.years[at], **cells, "density": densities[at]}) for at in chosen
    ]
    return pd.concat(parts, ignore_index=True)
