"""What all figures share: panels, colours and labels. No global setting is touched."""

import io
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter
from matplotlib.transforms import offset_copy

from .._base.errors import InputError

# Okabe and Ito's colours, which stay distinct in every common colour blindness.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"
ORANGE, PURPLE, SKY = "#E69F00", "#CC79A7", "#56B4E9"
DARK, GREY = "#222222", "#999999"
_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, DARK)
_DASHES = ("-", (0, (5, 2)), (0, (1, 1.2)), (0, (6, 1.5, 1, 1.5)), (0, (2.5, 2.5)))
WIDTH = 6.5  # inches, as between the margins of a page


class NotebookFigure(Figure):
    """A figure that a notebook shows once, and that pyplot does not keep open."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=110)


def as_png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def literal(name: object) -> str:
    """Escape a user's text, so that matplotlib does not set it as mathematics."""
    return str(name).replace("$", r"\$")


def line_style(at: int) -> dict[str, Any]:
    """Give the colour and dashes of the line at position `at` among those that are overlaid."""
    return {"color": _COLOURS[at % len(_COLOURS)], "linestyle": _DASHES[at % len(_DASHES)]}


class Panels:
    """The panels of one figure, with one for each title, in a new figure or in the user's `ax`.

    In a new figure, `height` is the inches for each row of panels.
    """

    def __init__(
        self,
        titles: Sequence[str],
        ax: Any,
        height: float | None = None,
        columns: int | None = None,
    ) -> None:
        count, self._owned = len(titles), ax is None
        if ax is None:
            columns = columns or (2 if count == 4 else min(count, 3))
            rows = math.ceil(count / columns)
            usual = 2.3 if rows == 1 else 1.7
            size = (WIDTH, height or 3.6) if count == 1 else (WIDTH, (height or usual) * rows + 0.7)
            figure = NotebookFigure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
        self.axes: list[Axes] = list(np.ravel(ax))[:count]
        if len(self.axes) < count or not all(isinstance(axes, Axes) for axes in self.axes):
            raise InputError(
                f"ax: this figure has {count} panels. Give that many axes, or leave `ax` out."
            )
        fewest_letters = 14 if (columns or 1) <= 5 else 10
        for axes, title in zip(self.axes, titles, strict=True):
            letters = max(int(_inches_wide(axes) * 15), fewest_letters) if count > 1 else 80
            title = textwrap.fill(title, letters, break_long_words=False)
            axes.set_title(literal(title), fontsize=9, loc="left")
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=8)

    def finish(
        self, x_label: str = "", y_label: str = "", legend: dict[str, Any] | None = None
    ) -> Figure:
        """Label the axes, add any legend, and return the figure. `legend` has handles by label."""
        figure = self.axes[0].get_figure(root=True)
        assert isinstance(figure, Figure)
        if self._owned and len(self.axes) > 1:
            for label, place in ((x_label, figure.supxlabel), (y_label, figure.supylabel)):
                if label:
                    place(literal(label), fontsize=9)
        else:
            for axes in self.axes:
                place_in_grid = axes.get_subplotspec() if len(self.axes) > 1 else None
                is_first = axes is self.axes[0] or not place_in_grid or place_in_grid.is_first_col()
                is_last = axes is self.axes[-1] or not place_in_grid or place_in_grid.is_last_row()
                axes.set_xlabel(literal(x_label) * is_last, fontsize=9)
                axes.set_ylabel(literal(y_label) * is_first, fontsize=9)
        if legend:
            self._add_legend(figure, legend)
        return figure

    def _add_legend(self, figure: Figure, legend: dict[str, Any]) -> None:
        """Put the legend above the panels, where it covers nothing."""
        # A leading underscore would hide a name.
        entries = list(legend.values()), [literal(f" {name}") for name in legend]
        first = self.axes[0]
        inches = figure.get_figwidth() if self._owned else _inches_wide(first, self.axes)
        across = min(len(legend), max(1, int(inches * 19 // (max(map(len, legend)) + 9))))
        style: dict[str, Any] = {"ncols": across, "frameon": False, "fontsize": 8}
        if self._owned:
            figure.legend(*entries, loc="outside upper center", handlelength=2.8, **style)
            return
        lines = first.get_title("left").count("\n") + 1
        above = offset_copy(first.transAxes, figure, y=4 + 11 * lines, units="points")
        made = first.legend(*entries, loc="lower left", borderaxespad=0, **style)
        made.set_bbox_to_anchor((0, 1), above)
        # In the layout, a legend that spans several panels would squeeze the first of them.
        made.set_in_layout(len(self.axes) == 1 or inches <= _inches_wide(first))
        if not made.get_in_layout():
            rows = math.ceil(len(legend) / across)
            first.annotate(
                " ", (0, 1), (0, 11 * lines + 14 * rows), "axes fraction", "offset points"
            )


def _inches_wide(first: Axes, others: Sequence[Axes] = ()) -> float:
    """Measure the inches from the left of the first axes to the farthest right edge of any."""
    right = max(axes.bbox.x1 for axes in (first, *others))
    return float((right - first.bbox.x0) / first.figure.dpi)


def with_separators(value: float, _: Any) -> str:
    """Format a tick's value, with commas between thousands."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:g}"


def few_ticks(axis: Axis) -> None:
    """Give a narrow axis only a few ticks."""
    axis.set(major_locator=MaxNLocator(3), major_formatter=FuncFormatter(with_separators))


def year_axis(axes: Axes) -> None:
    """Mark the x axis with whole years, as many as its width has room for."""
    most = int(np.clip(2.8 * _inches_wide(axes), 2, 8))
    axes.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:.0f}")


def amount_axis(axes: Axes, values: Any, interval_ends: Any) -> None:
    """Set up a y axis of amounts from zero, and an x axis of years.

    The y axis shows all `values`, and `interval_ends` up to 2.5 times the largest value. A wilder
    interval runs off the top, so as not to flatten everything else.
    """
    top = min(np.nanmax(interval_ends), 2.5 * np.nanmax(values))
    axes.set_ylim(0, 1.05 * max(top, np.nanmax(values)))
    axes.yaxis.set_major_formatter(FuncFormatter(with_separators))
    year_axis(axes)


def log_ticks(axis: Axis) -> None:
    """Mark a log axis with a few round numbers in plain digits. Its limits must already be set."""
    low, high = np.log10(sorted(axis.get_view_interval()))
    most = 3 if axis is axis.axes.xaxis and _inches_wide(axis.axes) < 3 else 5
    powers = np.arange(math.floor(low), math.ceil(high) + 1)
    for digits in ((1, 2, 3, 4, 5, 6, 7, 8, 9), (1, 2, 5), (1, 3), (1,)):
        ticks = np.outer(10.0**powers, digits).ravel()
        if len(ticks := ticks[(ticks >= 10**low) & (ticks <= 10**high)]) <= most + 1:
            break
    if len(ticks) > 1:
        axis.set_ticks(ticks[:: math.ceil(len(ticks) / (most + 1))])
    else:
        axis.set_ticks([float(f"{10**at:.3g}") for at in np.linspace(low, high, 5)[1::2]])
    axis.set(major_formatter=FuncFormatter(with_separators), minor_formatter=NullFormatter())


def percent_axis(axis: Axis) -> None:
    """Label an axis of fractions as percentages."""
    most = 6 if axis is axis.axes.yaxis else int(np.clip(1.6 * _inches_wide(axis.axes), 2, 6))
    axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%"))


def band(axes: Axes, table: pd.DataFrame, at: int = 0, with_interval: bool = True) -> Any:
    """Draw a line of `estimate` by `year` in its interval, and return its handle for the legend.

    `at` is the fit's position among those that are overlaid. Only the first fit's interval is
    shaded, since shades that overlap cannot be told apart.
    """
    style, year = line_style(at), table["year"]
    # Dots show which years have an estimate, where some have none.
    marker = "o" if len(year) == 1 or year.diff().max() > 1 else ""
    (line,) = axes.plot(
        year, table["estimate"], linewidth=1.6, marker=marker, markersize=4, zorder=4, **style
    )
    if not with_interval:
        return line
    # A year of zeros has no interval, and a gap there would also hide those of its neighbours.
    lower, upper = (table[end].mask(table["estimate"] == 0, 0) for end in ("lower", "upper"))
    ends = lower, np.minimum(upper, 1e3 * table["estimate"].max())
    if at == 0:
        return axes.fill_between(year, *ends, color=style["color"], alpha=0.18, linewidth=0), line
    axes.plot(year, np.transpose(ends), linewidth=0.6, **style)
    return line


def mark_projected(
    axes: Axes, table: pd.DataFrame, last_surveyed: int, at: int = 0
) -> dict[str, Any]:
    """Draw open circles on the projected years, and return any entry for the legend."""
    # A year of zeros may follow the last fitted survey, but is no projection.
    later = table[(table["year"] > last_surveyed) & (table["estimate"] > 0)]
    if later.empty:
        return {}
    style = {"color": line_style(at)["color"], "markerfacecolor": "white", "markersize": 3.5}
    return {"projected": axes.plot(later["year"], later["estimate"], "o", zorder=5, **style)[0]}


def mark_cut(axes: Axes, year: pd.Series, upper: pd.Series) -> dict[str, Any]:
    """Mark error bars that run past the top of the axis, and return any entry for the legend."""
    top = axes.get_ylim()[1]
    if not (cut := year[upper > top]).size:
        return {}
    (marks,) = axes.plot(cut, [top] * len(cut), "^", color=DARK, markersize=3.5, clip_on=False)
    return {"bar goes higher": marks}


def named_rows(axes: Axes, names: Sequence[str]) -> None:
    """Label the y axis with a row for each name, from the top down."""
    axes.set_yticks(range(len(names)), [literal(textwrap.fill(name, 34)) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def rows_height(count: int) -> float:
    """Give the height in inches for a figure with this many named rows."""
    return max(2.2, 0.3 * count + 1.2)


def require_table(table: Any, source: str, *columns: str) -> None:
    """Refuse anything but a table with rows and these columns. `source` is the call to suggest."""
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns) or table.empty:
        raise InputError(
            f"plot: this figure draws the table that {source} returns. Pass that table."
        )
