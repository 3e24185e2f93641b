"""The spatial model's own figures: its index, and maps of density and of residuals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure

from .. import _options
from .._fit import Fit
from .._inference.estimate import lognormal_summary
from .._results.fitted import Fitted
from ..plot._canvas import BLUE, DARK, RED, Panels, amount_axis, mark_cut
from ._index import index_table
from ._map_panels import MapPanels
from ._maps import density_table
from ._stock import spatial_record, stock_of

_APART = 0.15  # years, to either side
_DARKEST_RESIDUAL = 3


def plot_index(fit: Fit, by: str = "total", *, level: float = 0.95, ax: Any = None) -> Figure:
    """The index beside the design-based estimate, with their intervals, `by` "total" or "area"."""
    return index_figure(
        spatial_record(fit), _options.choice("by", by, ("total", "area")), level, ax
    )


def index_figure(fit: Fitted, by: str, level: float = 0.95, ax: Any = None) -> Figure:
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
            style: dict[str, Any] = {
                "color": colour,
                "markerfacecolor": fill,
                "markersize": 4,
                "clip_on": False,
            }
            (legend[name],) = axes.plot(year, estimate, marker, **style)
            legend |= mark_cut(axes, year, upper)
    return panels.finish("Year", f"Biomass ({fit.stock.unit})", legend)


def plot_density(fit: Fit, years: int | Sequence[int] | None = None, *, ax: Any = None) -> Figure:
    """A map of expected density for each of the given years, or for the last."""
    record = spatial_record(fit)
    return density_figure(record, density_table(record, years), ax)


def density_figure(fit: Fitted, table: pd.DataFrame, ax: Any = None) -> Figure:
    stock, shown = stock_of(fit), table["year"].unique()
    titles = [f"{stock.name}: {year}" if len(shown) < 3 else str(year) for year in shown]
    maps, top = MapPanels(stock.grid, titles, ax), table["density"].max()
    scale = LogNorm(max(table["density"].min(), top / 1e4), top, clip=True)
    for axes, (_, part) in zip(maps.axes, table.groupby("year", sort=False), strict=True):
        cells = maps.add_cells(axes, array=part["density"], norm=scale, cmap="viridis")
    return maps.finish(cells, "Density (kg/km²)")


def residual_figure(fit: Fitted, table: pd.DataFrame, ax: Any = None) -> Figure:
    stock, years = stock_of(fit), table["year"].unique()
    maps = MapPanels(stock.grid, list(map(str, years)), ax)
    places, size = maps.positions(stock.hauls), np.clip(2500 * len(years) / len(table), 2, 14)
    scale = Normalize(-_DARKEST_RESIDUAL, _DARKEST_RESIDUAL)
    for axes, year in zip(maps.axes, years, strict=True):
        maps.add_cells(axes, facecolor="#E8E8E8")
        own = table["residual"][table["year"] == year].sort_values(key=np.abs)  # largest on top
        x, y = places[own.index].T
        dots = axes.scatter(
            x, y, size, own, cmap="RdBu_r", norm=scale, linewidths=0.1, edgecolors=DARK
        )
    return maps.finish(dots, "Residual (red is more than expected)", extend="both")
