"""The printed summary of a fit or a complex: its cautions, then its advice."""

import pandas as pd

from .._results import tables
from .._results.derived import briefly
from .._results.display import View, lower_first_letter, percentages, with_interval
from .._results.fitted import Fitted
from .assessment import Assessment
from .cautions import cautions, monte_carlo_errors
from .harvest import rounded_harvest
from .status import status

_ON_REVIEW = "To ask whether the model fits the data, use review()."


def view_of_fit(fit: Fitted) -> View:
    """Assemble what a printed fit shows: its cautions, advice, status and parameters."""
    assessment = Assessment.of(fit)
    tier = f" by Tier {fit.stock.rule.tier}" if fit.stock.rule.tier != 5 else ""
    basis = f" (catch shared on {' and '.join(assessment.basis)})" if assessment.basis else ""
    heading = f"Advice{tier}{basis}"
    if not assessment.has_mortality:
        heading = "Biomass (set natural mortality for catch advice)"
        heading = "Index" if fit.stock.is_relative else heading
    return View(
        f"{fit.title}. {fit.convergence} {_ON_REVIEW}" if fit.convergence else fit.title,
        cautions(assessment),
        fit.stock.reading,
        {
            f"{heading}, with 95% intervals": _advice_table(assessment),
            "Biomass over its mean in the reference years": _status_table(fit),
            "Parameters": tables.parameters(fit.stock, fit.result, 0.95),
            "Derived quantities": briefly(fit),
        },
    )


def _status_table(fit: Fitted) -> pd.DataFrame:
    """Tabulate the last year's biomass over its reference, if the model has reference years."""
    years = fit.stock.rule.reference_years
    return status(fit, years, 0.95).tail(1) if years else pd.DataFrame()


def view_of_complex(assessment: Assessment) -> View:
    """Assemble what a printed complex shows: its members, cautions and advice."""
    return View(
        f"{assessment.stock.name}: {', '.join([*assessment.fits, *assessment.tier_6])}",
        cautions(assessment),
        assessment.stock.reading,
        {
            "Advice, with 95% intervals" if assessment.has_mortality else "Biomass": _advice_table(
                assessment
            )
        },
    )


def _advice_table(assessment: Assessment) -> pd.DataFrame:
    """Tabulate the last year's advice by area for display. A lone area shows only the total."""
    table = rounded_harvest(assessment)
    share = "share of catch" if assessment.basis else "share"
    columns = {"area": table["area"], "year": table["year"], share: percentages(table["share"])}
    columns[lower_first_letter(assessment.stock.measure)] = with_interval(table, "biomass")
    if assessment.has_mortality:
        columns["OFL"] = table["ofl"]
        columns["max ABC"] = with_interval(table, "max_abc")
    if (errors := monte_carlo_errors(assessment)) is not None:
        columns["Monte Carlo error"] = [f"{errors.get(area, 0):.2%}" for area in table["area"]]
    return pd.DataFrame(columns).iloc[-1 if len(table) == 2 else 0 :]
