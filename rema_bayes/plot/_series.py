"""Figures of biomass, shares and surveys through time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._advice import harvest
from .._advice.assessment import Assessment, named_assessments
from .._base import options as _options
from .._base.errors import InputError
from .._checks.at_parameters import ModelAtParameters, draw_from_priors, posterior_draws
from .._results.expectations import survey_fit
from .._results.fitted import AnyFit, named_records, record_of
from .._results.tables import checked_level
from .._spec.surveys import BIOMASS
from ._canvas import (
    BLUE,
    DARK,
    GREY,
    RED,
    Panels,
    amount_axis,
    band,
    log_ticks,
    mark_cut,
    mark_projected,
    percent_axis,
    year_axis,
)

_MOST_WITH_INTERVALS = 2  # with more fits than this, only the first has its interval


def _overlay(
    tables: Mapping[str, pd.DataFrame], assessments: Mapping[str, Assessment], heading: str, ax: Any
) -> tuple[Panels, list[pd.DataFrame], dict[str, Any]]:
    """Draw every fit's estimates by year, in a panel for each value of the column `heading`.

    `tables` and `assessments` are by the fits' names. Return the panels, each panel's rows from all
    the tables, and the legend.
    """
    everything = pd.concat(tables.values())
    names = list(everything[heading].unique())
    panels, legend, marks = Panels(names, ax), {}, dict[str, Any]()
    for axes, name in zip(panels.axes, names, strict=True):
        for at, (label, table) in enumerate(tables.items()):
            of_name = table[table[heading] == name]
            legend[label] = band(axes, of_name, at, at == 0 or len(tables) <= _MOST_WITH_INTERVALS)
            marks = mark_projected(axes, of_name, assessments[label].last_surveyed, at) | marks
    parts = [everything[everything[heading] == name] for name in names]
    return panels, parts, (legend if len(tables) > 1 else {}) | marks


def biomass(fits: Any, by: str = "total", *, level: float = 0.95, ax: Any = None) -> Figure:
    """Draw biomass in each year with its interval, for one fit or complex, or several overlaid.

    Parameters
    ----------
    fits : Fit, Complex, list or dict
        One, or several to overlay. A dict names them.
    by : {"total", "area", "stratum"}, default "total"
        What each panel is for.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        Open circles mark projected years. Of three or more fits, only the first has its interval.

    See Also
    --------
    rema_bayes.Fit.biomass : Its numbers.
    surveys : The fit beside the survey's estimates.

    Examples
    --------
    >>> import rema_bayes as rb
    >>> figure = rb.plot.biomass(rb.example().fit("mle"), by="area")
    >>> [round(axes.lines[0].get_ydata()[-1]) for axes in figure.axes]  # in the last year
    [15198, 33022, 23371]
    """
    named, by = named_assessments(fits), _options.choice("by", by, ("total", "area", "stratum"))
    what = "index" if all(fit.stock.is_relative for fit in named.values()) else "biomass"
    title = f"{next(iter(named))}: total {what}" if len(named) == 1 else f"Total {what}"
    tables = {name: fit.biomass_table(by, level).assign(total=title) for name, fit in named.items()}
    panels, parts, legend = _overlay(tables, named, by, ax)
    for axes, part in zip(panels.axes, parts, strict=True):
        amount_axis(axes, part["estimate"], part["upper"])
    measures = ", ".join(dict.fromkeys(fit.stock.measure for fit in named.values()))
    return panels.finish("Year", measures, legend)


def apportionment(fits: Any, *, level: float = 0.95, ax: Any = None) -> Figure:
    """Draw each area's share through time, for one fit or complex, or several overlaid.

    Parameters
    ----------
    fits : Fit, Complex, list or dict
        One, or several to overlay. A dict names them.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each area. The shares are on the model's own `harvest.basis`.

    See Also
    --------
    rema_bayes.Fit.apportionment : Its numbers.
    """
    named = named_assessments(fits)
    tables = {name: harvest.apportionment(assessment, level) for name, assessment in named.items()}
    panels, parts, legend = _overlay(tables, named, "area", ax)
    for axes in panels.axes:
        axes.set_ylim(0, 1.05 * max(part["upper"].max() for part in parts))
        percent_axis(axes.yaxis)
        year_axis(axes)
    return panels.finish("Year", "Share", legend)


def survey_label(fit: AnyFit, survey: str) -> str:
    """Give the label for an axis of a survey's estimates."""
    return record_of(fit).stock.measure if survey == BIOMASS else f"Index: {survey}"


def _draw_observations(axes: Axes, table: pd.DataFrame, level: float = 0.95) -> dict[str, Any]:
    """Draw a survey's estimates, error bars and zeros, and return their entries for the legend.

    The limits of the y axis must already be set. Where estimates crowd together, they are drawn
    lighter.
    """
    seen, zeros = table[table["observed"] > 0], table[table["observed"] == 0]
    legend: dict[str, Any] = {}
    weight = 0.5 if len(seen) > 20 else 1.0
    if "total_cv" in seen and not np.allclose(seen["total_cv"].fillna(seen["cv"]), seen["cv"]):
        ends = seen["widened_lower"], seen["widened_upper"]
        bars = axes.vlines(seen["year"], *ends, color=GREY, linewidth=0.7 * weight)
        legend[f"{level:.0%} from the CV as fitted"] = bars
    if "observed_lower" in seen:
        if seen["cv"].notna().any():
            ends = seen["observed_lower"], seen["observed_upper"]
            bars = axes.vlines(seen["year"], *ends, color=DARK, linewidth=1.1 * weight)
            legend[f"{level:.0%} from the survey's own CV"] = bars
        highest = seen[["observed_upper", "widened_upper"]].max(axis=1)
        legend |= mark_cut(axes, seen["year"], highest)
    dots: dict[str, Any] = {"color": DARK, "markersize": 1.2 + 1.6 * weight}
    (legend["survey"],) = axes.plot(seen["year"], seen["observed"], "o", **dots)
    if len(zeros):
        at_foot = axes.get_xaxis_transform()  # so that zeros show on a log axis too
        crosses: dict[str, Any] = {
            "color": RED,
            "clip_on": False,
            "zorder": 5,
            "transform": at_foot,
        }
        (legend["zero"],) = axes.plot(zeros["year"], zeros["observed"], "x", **crosses)
    return legend


def surveys(
    fit: Any, survey: str = BIOMASS, by: str = "stratum", *, level: float = 0.95, ax: Any = None
) -> Figure:
    """Draw a survey's estimates, and the fit to them of one model or of several.

    A spatial fit is refused.

    Parameters
    ----------
    fit : Fit, list or dict
        One fit, or several to overlay. A dict names them.
    survey : str, default "biomass"
        "biomass", or the name of an index.
    by : {"stratum", "total"}, default "stratum"
        What each panel is for. An index has a total only if it is `summable`.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        Dark bars are from the survey's own CVs. Grey bars are from the CVs as the (first) model
        fitted them, with any extra CV. A cross marks a zero.

    See Also
    --------
    rema_bayes.Fit.survey_fit : Its numbers.

    Examples
    --------
    >>> import rema_bayes as rb
    >>> figure = rb.plot.surveys(rb.example().fit("mle"), "longline")
    >>> len(figure.axes)  # a panel for each of its strata
    3
    """
    return surveys_figure(fit, survey, by, level, ax)


def surveys_figure(
    fit: Any,
    survey: str,
    by: str = "stratum",
    level: float = 0.95,
    ax: Any = None,
    only: Sequence[str] = (),
) -> Figure:
    """Draw the figure of `plot.surveys`, for all strata or for those in `only`."""
    fits = named_records(fit)
    tables = {name: survey_fit(record, survey, by, level) for name, record in fits.items()}
    first, everything = next(iter(tables.values())), pd.concat(tables.values())
    if len({fit.stock.unit for fit in fits.values()}) > 1:
        raise InputError(
            "plot.surveys: the fits are in different units. Draw each in a figure of its own."
        )
    panels = Panels(strata := list(only or everything["stratum"].unique()), ax)
    legend: dict[str, Any] = {}
    for axes, stratum in zip(panels.axes, strata, strict=True):
        marks: dict[str, Any] = {}
        for at, (name, table) in enumerate(tables.items()):
            part = table[table["stratum"] == stratum].dropna(subset="estimate")
            label = name if len(fits) > 1 else f"model, with {level:.0%} interval"
            legend[label] = band(axes, part, at, at == 0 or len(fits) <= _MOST_WITH_INTERVALS)
            marks = mark_projected(axes, part, fits[name].stock.last_surveyed, at) | marks
        of_stratum = everything[everything["stratum"] == stratum]
        ends = of_stratum[["upper", "observed_upper", "widened_upper"]]
        amount_axis(axes, of_stratum[["estimate", "observed"]], ends)
        seen = of_stratum.dropna(subset="observed").drop_duplicates("year")
        legend |= marks | _draw_observations(axes, seen, level)
    label = survey_label(next(iter(fits.values())), first["survey"].iloc[0])
    return panels.finish("Year", label, legend)


def predictive(
    fit: AnyFit,
    survey: str = BIOMASS,
    *,
    prior: bool = False,
    level: float = 0.95,
    seed: int = 0,
    ax: Any = None,
) -> Figure:
    """Draw a survey's estimates among simulated ones, from the fitted biomass or from the priors.

    The fitted biomass has bent towards the data, so `fit.review()` is the harder test. A spatial
    fit is refused.

    Parameters
    ----------
    fit : Fit
        The fit to simulate from.
    survey : str, default "biomass"
        "biomass", or the name of an index.
    prior : bool, default False
        Simulate new stocks from the priors, in place of new surveys of the fitted biomass.
    level : float, default 0.95
        The fraction of the simulated surveys that the pale bars hold. The darker ones hold half.
    seed : int, default 0
        Sets the random numbers, so that the result can be repeated.
    ax : Axes or list of Axes, optional
        Where to draw, with at least one for each panel. The default is a new figure.

    Returns
    -------
    Figure
        A panel for each stratum.

    See Also
    --------
    rema_bayes.Fit.predictive_check, rema_bayes.Model.prior_predictive
    """
    model = ModelAtParameters.for_check(record_of(fit), "predictive")
    tail = (1 - checked_level(level)) / 2
    spec = model.problem.spec
    if prior:
        replicates = draw_from_priors(model.problem, 1000, seed)[2]
    else:
        draws = posterior_draws(record_of(fit), seed).thinned(1000)
        replicates = model.simulate_surveys(*draws, np.random.default_rng(_options.seed(seed)))
    ends = np.quantile(replicates, [tail, 0.25, 0.75, 1 - tail], axis=0)
    table = spec.observations()
    table[["lower", "q25", "q75", "upper"]] = ends.T
    strata = {survey.name: list(survey.covers) for survey in spec.surveys if survey.likelihood}
    survey = _options.choice("survey", survey, strata)
    panels, legend = Panels(strata[survey], ax), {}
    for axes, stratum in zip(panels.axes, strata[survey], strict=True):
        part = table[(table["survey"] == survey) & (table["stratum"] == stratum)]
        source = "new stocks from the priors" if prior else "new surveys of the fitted biomass"
        legend[f"{level:.0%} of {source}"] = axes.vlines(
            part["year"], part["lower"], part["upper"], color=BLUE, alpha=0.3, linewidth=3
        )
        legend["50%"] = axes.vlines(
            part["year"], part["q25"], part["q75"], color=BLUE, alpha=0.6, linewidth=3
        )
        amount_axis(axes, part[["observed", "q75"]], part["upper"])
        if prior:
            ends = part[["lower", "q25", "upper", "observed"]].to_numpy()
            lowest = max(ends[ends > 0].min(), 1e-9 * ends.max())
            axes.set(ylim=(lowest / 1.5, 1.5 * ends.max()), yscale="log")
            log_ticks(axes.yaxis)
        legend |= _draw_observations(axes, part)
        axes.set_xlim(spec.years[0] - 1, spec.years[-1] + 1)
    return panels.finish("Year", survey_label(fit, survey), legend)
