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
from matplotlib.ticker import FuncFormatter, MaxNLocator

from .._errors import InputError

# Okabe and Ito's colours, which stay distinct in every common colour blindness.
BLUE, RED, GREEN, ORANGE, PURPLE, SKY = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#CC79A7",
    "#56B4E9",
)
DARK, GREY = "#222222", "#999999"
_COLOURS = (BLUE, RED, GREEN, ORANGE, PURPLE, SKY, DARK)
_DASHES = ("-", "--", "-.", ":")


class NotebookFigure(Figure):
    """Shows once in a notebook, and is not kept open by pyplot."""

    def _repr_png_(self) -> bytes:
        return as_png(self, dpi=90)


def as_png(figure: Figure, dpi: int) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def literal(name: object) -> str:
    """Users' text, kept from being set as mathematics."""
    return str(name).replace("$", r"\$")


def line_style(at: int) -> dict[str, Any]:
    return {"color": _COLOURS[at % len(_COLOURS)], "linestyle": _DASHES[at % len(_DASHES)]}


class Panels:
    def __init__(
        self,
        titles: Sequence[str],
        ax: Any,
        height: float | None = None,
        columns: int | None = None,
    ) -> None:
        count, self._owned = len(titles), ax is None
        if ax is None:
            columns = columns or (
                2 if count == 4 else min(count, 3 if count <= 15 else 4 if count <= 24 else 5)
            )
            rows = math.ceil(count / columns)
            size = (
                (7.0, height or 3.8)
                if count == 1
                else (max(3.2 * columns + 0.5, 8), (height or 2.1) * rows + 0.9)
            )
            figure = NotebookFigure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(rows, columns, at + 1) for at in range(count)]
        self.axes: list[Axes] = list(np.ravel(ax))[:count]
        if len(self.axes) < count or not all(isinstance(axes, Axes) for axes in self.axes):
            raise InputError(
                f"ax: this figure has {count} panels. Give that many axes, or leave `ax` out."
            )
        for axes, title in zip(self.axes, titles, strict=True):
            axes.set_title(
                literal(textwrap.fill(title, 36 if count > 1 else 80)), fontsize=10, loc="left"
            )
            axes.spines[["top", "right"]].set_visible(False)
            axes.tick_params(labelsize=9)

    def finish(
        self, x_label: str = "", y_label: str = "", legend: dict[str, Any] | None = None
    ) -> Figure:
        figure = self.axes[0].get_figure(root=True)
        assert isinstance(figure, Figure)
        if self._owned and len(self.axes) > 1:
            for label, place in ((x_label, figure.supxlabel), (y_label, figure.supylabel)):
                if label:
                    place(literal(label), fontsize=10)
        else:
            for axes in self.axes:
                axes.set(xlabel=literal(x_label), ylabel=literal(y_label))
        if legend:
            # A leading underscore would hide a name.
            entries = list(legend.values()), [literal(f" {name}") for name in legend]
            if self._owned:
                across = max(1, int(figure.get_figwidth() * 13 // (max(map(len, legend)) + 7)))
                figure.legend(
                    *entries,
                    loc="outside upper center",
                    ncols=min(len(legend), across),
                    frameon=False,
                    fontsize=9,
                )
            else:
                self.axes[0].legend(*entries, frameon=False, fontsize=8)
        return figure


def with_separators(value: float, _: Any) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:g}"


def year_axis(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter("{x:.0f}")


def amount_axis(axes: Axes, values: Any, interval_ends: Any) -> None:
    """From zero. One wild interval runs off the top, so as not to flatten everything else."""
    top = min(np.nanmax(interval_ends), 2.5 * np.nanmax(values))
    axes.set_ylim(0, 1.05 * max(top, np.nanmax(values)))
    axes.yaxis.set_major_formatter(FuncFormatter(with_separators))
    year_axis(axes)


def percent_axis(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{round(100 * share, 6) + 0:g}%"))


def band(axes: Axes, table: pd.DataFrame, at: int = 0, shaded: bool = True) -> Any:
    """A line of `estimate` by `year` in its interval. Returns its legend handle."""
    style = line_style(at)
    (line,) = axes.plot(
        table["year"],
        table["estimate"],
        linewidth=1.6,
        marker="o" if len(table) == 1 else "",
        **style,
    )
    if not shaded:
        return line
    upper = np.minimum(table["upper"], 1e3 * table["estimate"].max())
    return axes.fill_between(
        table["year"], table["lower"], upper, color=style["color"], alpha=0.18, linewidth=0
    ), line


def named_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), [literal(textwrap.fill(name, 44)) for name in names])
    axes.set_ylim(len(names) - 0.5, -0.5)


def rows_height(count: int) -> float:
    return max(2.2, 0.3 * count + 1.2)


def require_table(table: Any, source: str, *columns: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table.columns) or table.empty:
        raise InputError(
            f"plot: this figure draws the table that {source} returns. Pass that table."
        )
