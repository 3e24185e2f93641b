"""Biomass, shares and surveys through time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .. import _options
from .._advice.assessment import named_assessments
from .._results import tables as result_tables
from .._results.fitted import AnyFit, record_of
from .._results.survey_fit import survey_fit
from .._results.tables import checked_level
from .._spec.surveys import BIOMASS
from ._canvas import BLUE, DARK, GREY, RED, Panels, amount_axis, band, percent_axis, year_axis

_MOST_SHADED = 4


def _overlay(
    tables: Mapping[str, pd.DataFrame], heading: str, ax: Any
) -> tuple[Panels, list[pd.DataFrame], dict[str, Any]]:
    everything = pd.concat(tables.values())
    names = list(everything[heading].unique())
    panels, legend = Panels(names, ax), {}
    for axes, name in zip(panels.axes, names, strict=True):
        for at, (label, table) in enumerate(tables.items()):
            legend[label] = band(
                axes, table[table[heading] == name], at, len(tables) <= _MOST_SHADED
            )
    return (
        panels,
        [everything[everything[heading] == name] for name in names],
        legend if len(tables) > 1 else {},
    )


def biomass(fits: Any, by: str = "total", *, level: float = 0.95, ax: Any = None) -> Figure:
    """Biomass with its interval, for one fit or complex, or a list or dict of fits overlaid."""
    named, by = named_assessments(fits), _options.choice("by", by, ("total", "area", "stratum"))
    title = f"{next(iter(named))}: total biomass" if len(named) == 1 else "Total biomass"
    tables = {
        name: result_tables.biomass(fit.stock, fit.biomass, by, level, "delta").assign(total=title)
        for name, fit in named.items()
    }
    panels, parts, legend = _overlay(tables, by, ax)
    for axes, part in zip(panels.axes, parts, strict=True):
        amount_axis(axes, part["estimate"], part["upper"])
    units = ", ".join(dict.fromkeys(fit.stock.unit for fit in named.values()))
    return panels.finish("Year", f"Biomass ({units})", legend)


def apportionment(fits: Any, *, level: float = 0.95, ax: Any = None) -> Figure:
    """Each area's share through time, for one fit or complex, or several fits overlaid."""
    panels, parts, legend = _overlay(
        {
            n: result_tables.apportionment(fit.stock, fit.catch_weights, level)
            for n, fit in named_assessments(fits).items()
        },
        "area",
        ax,
    )
    for axes in panels.axes:
        axes.set_ylim(0, 1.05 * max(part["upper"].max() for part in parts))
        percent_axis(axes.yaxis)
        year_axis(axes)
    return panels.finish("Year", "Share", legend)


def _survey_label(fit: AnyFit, survey: str) -> str:
    return f"Biomass ({record_of(fit).stock.unit})" if survey == BIOMASS else f"Index: {survey}"


def _observations(axes: Axes, table: pd.DataFrame) -> dict[str, Any]:
    seen, zeros = table[table["observed"] > 0], table[table["observed"] == 0]
    legend: dict[str, Any] = {}
    if "total_cv" in seen and not np.allclose(seen["total_cv"].fillna(seen["cv"]), seen["cv"]):
        ends = seen["widened_lower"], seen["widened_upper"]
        legend["fitted error"] = axes.vlines(seen["year"], *ends, color=GREY, linewidth=0.9)
    if "observed_lower" in seen:
        ends = seen["observed_lower"], seen["observed_upper"]
        legend["stated error"] = axes.vlines(seen["year"], *ends, color=DARK, linewidth=1.3)
    (legend["survey"],) = axes.plot(seen["year"], seen["observed"], "o", color=DARK, markersize=3)
    if len(zeros):
        (legend["zero"],) = axes.plot(
            zeros["year"], zeros["observed"], "x", color=RED, clip_on=False, zorder=5
        )
    return legend


def surveys(
    fit: AnyFit, survey: str = BIOMASS, by: str = "stratum", *, level: float = 0.95, ax: Any = None
) -> Figure:
    """A survey's estimates, with their stated and widened errors, and the model's fit to them."""
    table = survey_fit(record_of(fit), survey, by, level)
    panels = Panels(list(table["stratum"].unique()), ax)
    legend: dict[str, Any] = {}
    for axes, (_, part) in zip(panels.axes, table.groupby("stratum", sort=False), strict=True):
        legend |= {
            f"model, {level:.0%} interval": band(axes, part.dropna(subset="estimate")),
            **_observations(axes, part),
        }
        amount_axis(
            axes, part[["estimate", "observed"]], part[["upper", "observed_upper", "widened_upper"]]
        )
    return panels.finish("Year", _survey_label(fit, table["survey"].iloc[0]), legend)


def predictive(
    fit: AnyFit,
    survey: str = BIOMASS,
    *,
    prior: bool = False,
    level: float = 0.95,
    seed: int = 0,
    ax: Any = None,
) -> Figure:
    """A survey's estimates among replicates from the posterior, or from the prior."""
    from .._checks.at_parameters import ModelAtParameters, posterior_draws
    from .._checks.prior_draws import draw_from_priors

    model, tail = (
        ModelAtParameters.for_check(record_of(fit), "predictive"),
        (1 - checked_level(level)) / 2,
    )
    spec = model.problem.spec
    if prior:
        replicates = draw_from_priors(model.problem, 1000, seed)[2]
    else:
        draws = posterior_draws(record_of(fit), seed).as_inferred().thinned(1000)
        replicates = model.simulate_surveys(*draws, np.random.default_rng(seed))
    ends = np.quantile(replicates, [tail, 0.25, 0.75, 1 - tail], axis=0)
    table = spec.observations().assign(
        **dict(zip(("lower", "q25", "q75", "upper"), ends, strict=True))
    )
    strata = {own.name: list(own.covers) for own in spec.surveys if own.likelihood}
    survey = _options.choice("survey", survey, strata)
    panels, legend = Panels(strata[survey], ax), {}
    for axes, stratum in zip(panels.axes, strata[survey], strict=True):
        part = table[(table["survey"] == survey) & (table["stratum"] == stratum)]
        source = "prior" if prior else "posterior"
        legend[f"{level:.0%} of {source} replicates"] = axes.vlines(
            part["year"], part["lower"], part["upper"], color=BLUE, alpha=0.3, linewidth=3
        )
        legend["50%"] = axes.vlines(
            part["year"], part["q25"], part["q75"], color=BLUE, alpha=0.6, linewidth=3
        )
        legend |= _observations(axes, part)
        amount_axis(axes, part[["observed", "q75"]], part["upper"])
        axes.set_xlim(spec.years[0] - 1, spec.years[-1] + 1)
    return panels.finish("Year", _survey_label(fit, survey), legend)
