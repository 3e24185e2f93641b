"""Comparing biomass with its mean in reference years."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._engine.draws import Draws
from .._engine.estimate import Estimate, lognormal_summary, matrix_root
from .._results.fitted import Fitted
from .._results.tables import checked_level
from .crab import CrabRule
from .mortality import drawn_mortality, median_mortality

OVERFISHED = 0.5  # a stock is overfished below this fraction of its reference biomass
_DRAWS = 10_000


def status(fit: Fitted, years: Sequence[int], level: float) -> pd.DataFrame:
    """Tabulate each year's biomass over its mean in `years`, and the chance of being overfished."""
    rule, level = CrabRule.of(fit.stock, years), checked_level(level)
    reference, states = rule.reference, fit.result.point()[1]
    mortality = fit.stock.natural_mortality or 1.0  # used only with a season, which requires an M
    totals, mean = _judged(fit, rule, states, median_mortality(mortality))
    estimate = totals / mean
    # The delta method needs a rule that is smooth, and the covariance between years.
    if isinstance(fit.result, Draws) or rule.season or not fit.kind.HAS_COVARIANCE_OF_YEARS:
        drawn = as_draws(fit).pooled()[1][:, : len(states)]
        drawn = np.divide(*_judged(fit, rule, drawn, drawn_mortality(mortality, len(drawn))))
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        overfished = (drawn < OVERFISHED).mean(axis=0)
    else:
        changes = (np.exp(states) * deviations(fit, "status")).sum(axis=2)
        of_reference = changes[:, reference].sum(axis=1, keepdims=True) / totals[reference].sum()
        of_logs = changes / totals - of_reference
        _, sd, lower, upper = lognormal_summary(np.log(estimate), (of_logs**2).sum(axis=0), level)
        scores = np.log(OVERFISHED / estimate) / np.maximum(sd, 1e-300)
        overfished = ndtr(scores)
    columns = {"biomass": totals, "reference": mean.item(), "estimate": estimate}
    ends = {"lower": lower, "upper": upper, "chance_overfished": overfished}
    return pd.DataFrame({"year": fit.stock.years, **columns, **ends})


def _judged(
    fit: Fitted, rule: CrabRule, states: np.ndarray, mortality: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Compute the biomass that the crab rule judges in each year, and its reference level.

    With a season, a year from the last survey on whose catch has no record is taken to have had its
    OFL caught.

    Parameters
    ----------
    fit
        The fit, for its years.
    rule
        The reference years, season and catches.
    states : (..., year, stratum)
        Log biomass.
    mortality : (...)
        Natural mortality.

    Returns
    -------
    judged : (..., year)
        Total biomass, at mating if there is a season.
    reference : (..., 1)
        Its mean in the reference years.
    """
    totals = np.exp(states).sum(axis=-1)
    judged = rule.after_recorded_catches(totals, mortality)
    reference = judged[..., rule.reference].mean(axis=-1, keepdims=True)
    for at, year in enumerate(fit.stock.years if rule.season else ()):
        if year >= fit.stock.last_surveyed and np.isnan(rule.catches[at]):
            judged[..., at] = rule.in_year(totals, at, mortality).biomass
    return judged, reference


def deviations(fit: Fitted, purpose: str) -> np.ndarray:
    """Find a square root of a Laplace fit's covariance of log biomass, across years and strata.

    It is (direction, year, stratum), and the directions' outer products add up to the covariance,
    with the parameters' uncertainty. `purpose` is the user's call, to name in any error.
    """
    estimate = fit.raw_result
    assert isinstance(estimate, Estimate)
    by_parameters = estimate.jacobian.times(matrix_root(estimate.covariance).T)
    return np.vstack([fit.covariance_root(purpose), by_parameters])[:, : len(fit.stock.years)]


def as_draws(fit: Fitted) -> Draws:
    """Give the draws of NUTS, or draws from a Laplace fit that have its estimates as medians.

    They are as inference has them, so any random effects follow the years.
    """
    if isinstance(fit.raw_result, Draws):
        return fit.raw_result
    states = fit.raw_result.states
    draws = fit.raw_draws(
        "status", (1, min(_DRAWS, 10**7 // states.size)), np.random.default_rng(0)
    )
    return draws.with_exact_medians(states)
