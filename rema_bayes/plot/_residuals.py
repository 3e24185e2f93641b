"""Residuals, which a right model makes standard normal."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from .._results.fitted import AnyFit, record_of
from ._canvas import BLUE, DARK, GREY, Panels, year_axis


def informative_residuals(fit: AnyFit, seed: int) -> pd.DataFrame:
    from .._checks.residuals import residuals

    table = residuals(record_of(fit), seed)
    return table[table["informative"]]


def residuals(fit: AnyFit, *, seed: int = 0, ax: Any = None) -> Figure:
    """Residuals by year, with a panel for each stratum of each survey. A spatial fit's are maps."""
    if own := (record := record_of(fit)).own:
        return own.residual_figure(record, own.residuals(record, seed), ax)
    table, spec = informative_residuals(fit, seed), record_of(fit).spec("residuals")
    series = [
        (survey.name, stratum)
        for survey in spec.surveys
        if survey.likelihood
        for stratum in survey.covers
    ]
    panels = Panels(
        [f"{survey}: {stratum}" for survey, stratum in series],
        ax,
        height=1.25 if len(series) > 1 else None,
    )
    reach = 1.1 * np.abs(table["residual"].to_numpy()).max(initial=3)
    for axes, (survey, stratum) in zip(panels.axes, series, strict=True):
        part = table[(table["survey"] == survey) & (table["stratum"] == stratum)]
        axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.vlines(part["year"], 0, part["residual"], color=BLUE, linewidth=1)
        axes.plot(part["year"], part["residual"], "o", color=BLUE, markersize=3)
        axes.set(xlim=(spec.years[0] - 1, spec.years[-1] + 1), ylim=(-reach, reach))
        year_axis(axes)
    return panels.finish("Year", "One-step-ahead residual")


def qq(fit: AnyFit, *, seed: int = 0, ax: Any = None) -> Figure:
    """Each survey's residuals against the standard normal, with a pointwise 95% band."""
    if own := (record := record_of(fit)).own:
        return qq_figure({"hauls": own.residuals(record, seed)["residual"]}, ax)
    table = informative_residuals(fit, seed)
    names = [survey.name for survey in record_of(fit).spec("qq").surveys if survey.likelihood]
    return qq_figure({name: table["residual"][table["survey"] == name] for name in names}, ax)


def qq_figure(by_name: Mapping[str, pd.Series], ax: Any) -> Figure:
    titles = [f"{name}: SDNR {part.std():.2f}" for name, part in by_name.items()]
    panels = Panels(titles, ax, height=3 if len(titles) > 1 else None)
    for axes, part in zip(panels.axes, by_name.values(), strict=True):
        rank = np.arange(1, len(part) + 1)
        lower, expected, upper = (
            special.ndtri(special.betaincinv(rank, rank[::-1], c)) for c in (0.025, 0.5, 0.975)
        )
        axes.fill_between(expected, lower, upper, color=GREY, alpha=0.2, linewidth=0)
        axes.axline((0, 0), slope=1, color=DARK, linewidth=0.8)
        axes.plot(expected, part.sort_values(), "o", color=BLUE, markersize=3)
    return panels.finish("Standard normal quantile", "Residual")
