"""Panels that each show the survey's region, in degrees or in km."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.spatial import KDTree

from ..plot._canvas import Panels, with_separators
from ._geometry import Projection, in_km
from ._records import DEGREES, Grid, Places

_KM_PER_DEGREE = 111.2
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2
_TALLEST = 8.0  # inches, to fit on a page with its caption


class MapPanels:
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
        """(place, 2), unbroken across the date line."""
        if not self._is_degrees:
            return np.c_[places.x, places.y]
        return np.c_[
            (places.lon - self._middle.lon + 180) % 360 - 180 + self._middle.lon, places.lat
        ]

    def add_cells(self, axes: Axes, **style: Any) -> PolyCollection:
        squares: Any = self._squares
        cells = PolyCollection(squares, linewidths=0, antialiaseds=False, rasterized=True, **style)
        axes.add_collection(cells)
        return cells

    def finish(self, colours: Any, label: str, **bar: Any) -> Figure:
        for at, axes in enumerate(self.axes):
            axes.autoscale_view()
            axes.set_aspect(self._aspect)
            axes.xaxis.set_major_locator(MaxNLocator(6 if self._columns == 1 else 3))
            if self._is_degrees:
                axes.xaxis.set_major_formatter(FuncFormatter(_longitude))
                axes.yaxis.set_major_formatter(FuncFormatter(_latitude))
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


def _longitude(value: float, _: Any) -> str:
    value = (value + 180) % 360 - 180
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else 'EW'[int(value < 0)]}"


def _latitude(value: float, _: Any) -> str:
    return f"{abs(value):g}°{'NS'[int(value < 0)]}"
