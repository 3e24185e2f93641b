"""Figures of the checks."""

from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from .._base import options as _options
from .._checks.cross_check import BY_MLE, LAPLACE, MLE
from .._checks.residuals import residuals as one_step_residuals
from .._results.fitted import FAULTY_METHOD, AnyFit, Fitted, record_of
from .._spec.parameters import title_of
from ._canvas import (
    BLUE,
    DARK,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    Panels,
    amount_axis,
    band,
    line_style,
    log_ticks,
    named_rows,
    percent_axis,
    require_table,
    rows_height,
    year_axis,
)

_RAREST = 0.0003  # where a chance of 0 is drawn
_FITS = {
    LAPLACE: ("Laplace, with the priors of NUTS", "o", BLUE),
    MLE: ("maximum likelihood", "s", ORANGE),
    FAULTY_METHOD: ("the faulty ADMB objective", "D", PURPLE),
}


def predictive_check(table: pd.DataFrame, states: str | None = None, *, ax: Any = None) -> Figure:
    """Draw the tail probabilities of a predictive check. Either end is a misfit.

    Parameters
    ----------
    table : DataFrame
        From `fit.predictive_check()`.
    states : {"new", "fitted"}, optional
        Which rows to draw. The default is "new", where the table has both.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each statistic, and a row for each survey and stratum. Crosses mark failures.

    See Also
    --------
    rema_bayes.Fit.predictive_check
    """
    require_table(table, "fit.predictive_check()", "states", "statistic", "p_value")
    states = states or ("new" if (table["states"] == "new").any() else "fitted")
    states = _options.choice("states", states, table["states"].unique())
    table = table[table["states"] == states]
    table = table.assign(row=table["survey"] + ": " + table["stratum"])
    rows, statistics = list(table["row"].unique()), list(table["statistic"].unique())
    panels, legend = Panels(statistics, ax, rows_height(len(rows)) - 0.9, len(statistics)), {}
    for axes, statistic in zip(panels.axes, statistics, strict=True):
        axes.set_xscale("logit")
        usual = axes.axvspan(0.025, 0.975, color=GREY, alpha=0.15, linewidth=0)
        for name, marker, colour in (("passed", "o", BLUE), ("failed", "X", RED)):
            part = table[
                (table["statistic"] == statistic) & (table["passed"] == (name == "passed"))
            ]
            chances = part["p_value"].clip(_RAREST, 1 - _RAREST)
            (legend[name],) = axes.plot(chances, part["row"].map(rows.index), marker, color=colour)
        named_rows(axes, rows if axes is panels.axes[0] else [""] * len(rows))
        axes.set_xlim(_RAREST / 3, 1 - _RAREST / 3)
        ticks = ["0.001", "0.5", "0.999"] if len(statistics) < 5 else ["0.01", "0.99"]
        axes.set_xticks(list(map(float, ticks)), ticks, fontsize=7)
        axes.set_xticks([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999], [""] * 7, minor=True)
    return panels.finish(
        f"Chance that a replicate with {states} states exceeds the data (the tails are stretched)",
        "",
        legend | {"19 in 20 of a right model's": usual},
    )


def retrospective(table: pd.DataFrame, *, ax: Any = None) -> Figure:
    """Draw total biomass from each peel of a retrospective.

    Parameters
    ----------
    table : DataFrame
        From `model.retrospective()`.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A line for each peel, over the full fit and its interval. The title gives Mohn's rho.

    See Also
    --------
    rema_bayes.Model.retrospective
    """
    require_table(table, "model.retrospective()", "peel", "mohns_rho")
    panels = Panels([f"Retrospective: Mohn's rho {table['mohns_rho'].iloc[0]:.3f}"], ax)
    axes, legend = panels.axes[0], {}
    for peel, part in table.groupby("peel"):
        name = f"to {part['last_year'].iloc[0]}"
        if peel == 0:
            legend[name] = band(axes, part)
        else:
            colour = matplotlib.colormaps["inferno"](0.8 * peel / table["peel"].max())
            style: dict[str, Any] = {"linewidth": 1, "markevery": [-1], "markersize": 4}
            (legend[name],) = axes.plot(part["year"], part["estimate"], "o-", color=colour, **style)
    amount_axis(axes, table["estimate"], table["upper"][table["peel"] == 0])
    return panels.finish("Year", table.attrs.get("measure", "Biomass"), legend)


def forecast_check(tables: Any, *, ax: Any = None) -> Figure:
    """Draw each forecast, with its 95% interval, beside what was observed.

    Parameters
    ----------
    tables : DataFrame or dict
        From `model.forecast_check()`, or a dict of those by name.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each stratum, on a log scale.

    See Also
    --------
    rema_bayes.Model.forecast_check, rema_bayes.compare_forecasts
    """
    named = tables if isinstance(tables, dict) else {"forecast, with its 95% interval": tables}
    for table in named.values() or [None]:
        require_table(table, "model.forecast_check()", "stratum", "predicted", "log_score")
    first = next(iter(named.values()))
    strata, legend = list(first["stratum"].unique()), {}
    panels = Panels(strata, ax)
    for axes, stratum in zip(panels.axes, strata, strict=True):
        for at, (name, table) in enumerate(named.items()):
            of_stratum, colour = table[table["stratum"] == stratum], line_style(at)["color"]
            year = of_stratum["year"] + 0.5 * (at + 1 - (len(named) + 1) / 2) / len(named)
            axes.vlines(year, of_stratum["lower"], of_stratum["upper"], color=colour, linewidth=1.2)
            (legend[name],) = axes.plot(
                year, of_stratum["predicted"], "osD^v"[at % 5], color=colour, markersize=4
            )
        seen = first[(first["stratum"] == stratum) & (first["observed"] > 0)]
        (legend["observed"],) = axes.plot(seen["year"], seen["observed"], "x", color=DARK)
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
        years = first["year"].unique()
        axes.set_xticks(years[:: -(-len(years) // 5)])
    return panels.finish("Year", first.attrs.get("measure", "Biomass"), legend)


def jackknife(tables: Any, *, ax: Any = None) -> Figure:
    """Draw the shares that are predicted for each left-out year, beside the survey's own.

    Parameters
    ----------
    tables : DataFrame or dict
        From `model.jackknife()`, or a dict of those by name.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each area. The bars reach one SE to each side.

    See Also
    --------
    rema_bayes.Model.jackknife
    """
    named = tables if isinstance(tables, dict) else {"model without that year, ± 1 SE": tables}
    for table in named.values() or [None]:
        require_table(table, "model.jackknife()", "survey_share", "abs_diff")
    first = next(iter(named.values()))
    panels = Panels(list(first["area"].unique()), ax, height=2.6)
    legend: dict[str, Any] = {}
    for axes, (area, of_area) in zip(panels.axes, first.groupby("area", sort=False), strict=True):
        for at, (name, table) in enumerate(named.items()):
            part, colour = table[table["area"] == area], line_style(at)["color"]
            bars = part["year"] + 0.5 * at, part["estimate"], part["se"]
            legend[name] = axes.errorbar(
                *bars, fmt="osD^"[at % 4], color=colour, markersize=3.5, linewidth=1
            )
        (legend["survey"],) = axes.plot(
            of_area["year"], of_area["survey_share"], "x", color=DARK, clip_on=False
        )
        axes.set_ylim(0, 1)
        percent_axis(axes.yaxis)
        year_axis(axes)
    return panels.finish("Year left out", "Share", legend)


def self_test(table: pd.DataFrame, *, ax: Any = None) -> Figure:
    """Draw the errors and the coverage that a self-test found.

    Parameters
    ----------
    table : DataFrame
        From `fit.self_test()`.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        Two panels: the relative errors' median and quartiles, and the coverage of the intervals.

    See Also
    --------
    rema_bayes.Fit.self_test
    """
    require_table(table, "fit.self_test()", "bias", "coverage")
    titles = ["Error: median and quartiles", "Coverage of intervals"]
    panels = Panels(titles, ax, rows_height(len(table)) - 0.9)
    (errors, coverage), rows, nominal = panels.axes, np.arange(len(table)), table["nominal"].iloc[0]
    errors.axvline(0, color=GREY)
    errors.hlines(rows, table["error_25"], table["error_75"], color=BLUE)
    chance = 1.96 * np.sqrt(nominal * (1 - nominal) / max(table["replicates"].iloc[0], 1))
    allowed = coverage.axvspan(
        nominal - chance, min(nominal + chance, 1), color=GREY, alpha=0.25, linewidth=0
    )
    for axes, column, names in (
        (errors, "bias", list(table["quantity"])),
        (coverage, "coverage", [""] * len(table)),
    ):
        axes.plot(table[column], rows, "o", color=BLUE)
        percent_axis(axes.xaxis)
        named_rows(axes, names)
    return panels.finish(legend={"coverage expected by chance": allowed})


def prior_sensitivity(table: pd.DataFrame, *, ax: Any = None) -> Figure:
    """Draw the change in each area's biomass and advice under other priors.

    Parameters
    ----------
    table : DataFrame
        From `model.prior_sensitivity()`.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each area and the total, with a bar for each alternative's `change`.

    See Also
    --------
    rema_bayes.Model.prior_sensitivity
    """
    require_table(table, "model.prior_sensitivity()", "priors", "change")
    names = list(table["priors"].unique())[1:]
    titles = [
        f"{title_of(kind)} {how}".strip() for kind, _, how in (n.rpartition(" ") for n in names)
    ]
    areas = list(table["area"].unique())
    panels = Panels(areas, ax, rows_height(len(names)) - 0.9, min(len(areas), 4))
    limit = 1.15 * max(table["change"].abs().max(), 0.01)
    for at, (axes, area) in enumerate(zip(panels.axes, areas, strict=True)):
        changes = table[table["area"] == area].set_index("priors")["change"].reindex(names)
        axes.barh(range(len(names)), changes, color=BLUE, height=0.6)
        axes.axvline(0, color=DARK, linewidth=0.8)
        axes.set_xlim(-limit, limit)
        percent_axis(axes.xaxis)
        named_rows(axes, titles if at % 4 == 0 else [""] * len(names))
    return panels.finish("Change in biomass and advice")


def cross_check(table: pd.DataFrame, *, ax: Any = None) -> Figure:
    """Draw how far the Laplace fits are from NUTS.

    Parameters
    ----------
    table : DataFrame
        From `model.laplace_check()` or `model.admb_check()`.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A row for each quantity, in posterior SDs. A ring marks one that does not agree.

    See Also
    --------
    rema_bayes.Model.laplace_check, rema_bayes.Model.admb_check
    """
    require_table(table, "model.laplace_check()", "difference_in_sds", "verdict")
    quantities = table["quantity"].str.removesuffix(BY_MLE)
    table = table.assign(quantity=quantities.str.replace(r"(differ most):.*", r"\1", regex=True))
    names = list(table["quantity"].unique())
    panels, legend = Panels(["Laplace against NUTS"], ax, rows_height(len(names)) + 0.4), {}
    axes = panels.axes[0]
    axes.axvline(0, color=GREY)
    for (name, verdict), part in table.groupby(["fit", "verdict"], sort=False):
        title, marker, colour = _FITS[name]
        (legend[f"{title}: {verdict}"],) = axes.plot(
            part["difference_in_sds"], part["quantity"].map(names.index), marker, color=colour
        )
    if len(apart := table[~table["agrees"]]):
        ring: dict[str, Any] = {"markersize": 13, "markerfacecolor": "none", "color": RED}
        (legend["too far from NUTS, in its estimate or its SD"],) = axes.plot(
            apart["difference_in_sds"], apart["quantity"].map(names.index), "o", **ring
        )
    limit = 1.1 * max(table["difference_in_sds"].abs().max(), 1)
    axes.set_xlim(-limit, limit)
    named_rows(axes, names)
    return panels.finish("Difference, in posterior SDs", "", legend)


def informative_residuals(fit: AnyFit, seed: int) -> pd.DataFrame:
    """Give the one-step-ahead residuals, without those that had nothing to be predicted from."""
    table = one_step_residuals(record_of(fit), seed)
    return table[table["informative"]]


def residuals(fit: AnyFit, *, seed: int = 0, ax: Any = None) -> Figure:
    """Draw the residuals by year, or for a spatial fit as maps.

    Parameters
    ----------
    fit : Fit
        The fit whose residuals are drawn.
    seed : int, default 0
        As for `Fit.residuals`.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each stratum of each survey, whose band should hold 95% of the residuals. A
        spatial fit has a map for each year.

    See Also
    --------
    rema_bayes.Fit.residuals, qq
    """
    record = record_of(fit)
    return record.kind.residual_figure(record, seed, ax)


def residuals_by_year(fit: Fitted, seed: int, ax: Any) -> Figure:
    """Draw one-step-ahead residuals by year, in a panel for each stratum of each survey."""
    table, spec = informative_residuals(fit, seed), fit.spec("residuals")
    series = [
        (survey.name, stratum)
        for survey in spec.surveys
        if survey.likelihood
        for stratum in survey.covers
    ]
    titles = [f"{survey}: {stratum}" for survey, stratum in series]
    panels = Panels(titles, ax, height=1.25 if len(series) > 1 else None)
    limit = 1.1 * np.abs(table["residual"].to_numpy()).max(initial=3)
    for axes, (survey, stratum) in zip(panels.axes, series, strict=True):
        part = table[(table["survey"] == survey) & (table["stratum"] == stratum)]
        axes.axhspan(-1.96, 1.96, color=GREY, alpha=0.15, linewidth=0)
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.vlines(part["year"], 0, part["residual"], color=BLUE, linewidth=1)
        axes.plot(part["year"], part["residual"], "o", color=BLUE, markersize=3)
        axes.set(xlim=(spec.years[0] - 1, spec.years[-1] + 1), ylim=(-limit, limit))
        year_axis(axes)
    return panels.finish("Year", "One-step-ahead residual")


def qq(fit: AnyFit, *, seed: int = 0, ax: Any = None) -> Figure:
    """Draw each survey's residuals against the standard normal, with a pointwise 95% band.

    Parameters
    ----------
    fit : Fit
        The fit whose residuals are drawn.
    seed : int, default 0
        As for `Fit.residuals`.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each survey, or one for a spatial fit's hauls. A right model's are near the
        line.

    See Also
    --------
    rema_bayes.Fit.sdnr, residuals
    """
    record = record_of(fit)
    return qq_figure(record.kind.residuals_by_source(record, seed), ax)


def residuals_by_survey(fit: Fitted, seed: int) -> dict[str, pd.Series]:
    """Give the informative residuals of each survey that has a likelihood, by its name."""
    table = informative_residuals(fit, seed)
    names = [survey.name for survey in fit.spec("qq").surveys if survey.likelihood]
    return {name: table["residual"][table["survey"] == name] for name in names}


def qq_figure(by_name: Mapping[str, pd.Series], ax: Any) -> Figure:
    """Draw each named set of residuals against the standard normal, with a pointwise 95% band."""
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
