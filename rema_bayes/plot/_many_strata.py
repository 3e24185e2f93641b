"""Compact figures for a report with so many strata that a panel for each could not be read."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure

from .._advice.assessment import Assessment
from .._advice.harvest import apportionment
from .._results.display import number
from .._results.fitted import Fitted
from ._canvas import BLUE, DARK, GREY, RED, Panels, literal, log_ticks, percent_axis, year_axis
from ._series import survey_label

ROWS_A_PAGE, SKETCHES_A_PAGE, _COLUMNS = 90, 32, 4
_HEIGHTS = [
    "estimate", "lower", "upper", "observed", "observed_lower", "observed_upper", "widened_lower",
    "widened_upper",
]  # fmt: skip
_USUAL = 1.96  # residuals beyond it are filled in


def _height(rows: int) -> float:
    """Give the height in inches of a figure with this many rows, up to what fits on a page."""
    return 0.9 + min(0.14 * rows, 7.2)


def _name_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), map(literal, names), fontsize=5.5 if len(names) > 55 else 7)
    axes.set_ylim(len(names) - 0.5, -0.5)


def areas_in_the_last_year(assessment: Assessment, areas: Sequence[str]) -> Figure:
    """Draw the last year's biomass and share of the catch, with a row for each of these areas."""
    year = assessment.stock.years[-1]
    titles = [f"{assessment.stock.measure} in {year}", "Share of the catch"]
    panels = Panels(titles, None, _height(len(areas)) - 0.7)
    tables = assessment.biomass_table("area"), apportionment(assessment, 0.95)
    for axes, table in zip(panels.axes, tables, strict=True):
        rows = table[table["year"] == year].set_index("area").loc[list(areas)]
        axes.hlines(range(len(areas)), rows["lower"], rows["upper"], color=BLUE, linewidth=0.8)
        axes.plot(rows["estimate"], range(len(areas)), "o", color=BLUE, markersize=2.5)
    of_biomass, of_shares = panels.axes
    _name_rows(of_biomass, areas)
    of_biomass.set_xscale("log")
    log_ticks(of_biomass.xaxis)
    of_shares.set(yticks=[], ylim=of_biomass.get_ylim(), xlim=(0, None))
    percent_axis(of_shares.xaxis)
    return panels.finish()


def residual_bubbles(table: pd.DataFrame, survey: str, strata: Sequence[str]) -> Figure:
    """Draw one survey's residuals as bubbles by year, with a row for each of these strata.

    `table` is from `informative_residuals`.
    """
    part = table[(table["survey"] == survey) & table["stratum"].isin(strata)]
    panels = Panels([f"{survey}: one-step-ahead residuals"], None, _height(len(strata)))
    (axes,), legend = panels.axes, {}
    row, residual = part["stratum"].map(list(strata).index), part["residual"]
    for name, is_chosen, colour, is_filled in (
        ("above the prediction", residual.between(0, _USUAL), BLUE, False),
        ("below it", residual.between(-_USUAL, 0, "left"), RED, False),
        (f"over {_USUAL} SDs above", residual > _USUAL, BLUE, True),
        (f"over {_USUAL} SDs below", residual < -_USUAL, RED, True),
    ):
        style: Any = {"edgecolors": colour, "facecolors": colour if is_filled else "none"}
        sizes = 9 * np.abs(residual[is_chosen]).clip(0.1, 6)
        axes.scatter(part["year"][is_chosen], row[is_chosen], sizes, linewidths=0.5, **style)
        legend[name] = axes.scatter([], [], 18, linewidths=0.5, **style)
    _name_rows(axes, strata)
    year_axis(axes)
    return panels.finish("Year", "", legend)


def survey_sketches(fit: Fitted, table: pd.DataFrame, strata: Sequence[str]) -> Figure:
    """Draw a small sketch of the fit to one survey for each of these strata, in a grid.

    `table` is that survey's `survey_fit`. The sketches share one axes, which is ten times as quick
    as one for each.
    """
    rows = math.ceil(len(strata) / _COLUMNS)
    panels = Panels([""], None, 0.8 + 0.9 * rows)
    (axes,), years = panels.axes, fit.stock.years

    def across(column: int, year: Any) -> Any:
        """Find the x coordinate of a year in the sketches of one column."""
        return column + 0.04 + 0.86 * (year - years[0]) / max(len(years) - 1, 1)

    bands, lines, floors, seen = [], [], [], []
    for at, stratum in enumerate(strata):
        row, column = divmod(at, _COLUMNS)
        part = table[table["stratum"] == stratum]
        values = part[["estimate", "observed"]].max().max()
        top = max(min(part[["upper", "observed_upper"]].max().max(), 2.5 * values), values)
        heights = part[_HEIGHTS].clip(upper=top) * 0.76 / top - row
        placed = heights.assign(x=across(column, part["year"]), is_zero=part["observed"] == 0)
        fitted = placed.dropna(subset="estimate")
        bands.append(np.vstack([fitted[["x", "lower"]], fitted[["x", "upper"]][::-1]]))
        lines.append(fitted[["x", "estimate"]].to_numpy())
        floors.append([(across(column, year), -row) for year in (years[0], years[-1])])
        seen.append(placed.dropna(subset="observed"))
        name = textwrap.fill(f"{stratum}, 0 to {number(top)}", 36)
        axes.text(column + 0.04, 0.78 - row, literal(name), fontsize=6.5, va="bottom")
    band = axes.add_collection(PolyCollection(bands, color=BLUE, alpha=0.18, linewidth=0))
    line = axes.add_collection(LineCollection(lines, color=BLUE, linewidth=1.1))
    axes.add_collection(LineCollection(floors, color=GREY, linewidth=0.6))
    legend = {"model, with 95% interval": (band, line)} | _draw_estimates(axes, pd.concat(seen))
    marked = [years[len(years) * sixths // 6] for sixths in (1, 3, 5)]
    ticks = [across(column, year) for column in range(_COLUMNS) for year in marked]
    axes.set_xticks(ticks, map(str, marked * _COLUMNS), fontsize=6.5)
    axes.set(xlim=(0, _COLUMNS), ylim=(0.95 - rows, 1), yticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    return panels.finish("Year", survey_label(fit, table["survey"].iloc[0]), legend)


def _draw_estimates(axes: Axes, placed: pd.DataFrame) -> dict[str, Any]:
    """Draw the survey's estimates on the sketches, and return their entries for the legend.

    `placed` has the surveyed rows, already moved and scaled to their places in the grid.
    """
    seen, zeros = placed[~placed["is_zero"]], placed[placed["is_zero"]]
    legend: dict[str, Any] = {}
    if not np.allclose(seen["widened_lower"], seen["observed_lower"], equal_nan=True):
        ends = seen["widened_lower"], seen["widened_upper"]
        legend["95% from the CV as fitted"] = axes.vlines(seen["x"], *ends, GREY, linewidth=0.4)
    ends = seen["observed_lower"], seen["observed_upper"]
    legend["95% from the survey's own CV"] = axes.vlines(seen["x"], *ends, DARK, linewidth=0.6)
    (legend["survey"],) = axes.plot(seen["x"], seen["observed"], "o", color=DARK, markersize=1.5)
    if len(zeros):
        (legend["zero"],) = axes.plot(zeros["x"], zeros["observed"], "x", color=RED, markersize=3)
    return legend
