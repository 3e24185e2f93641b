"""Biomass against its mean in reference years, and the fishing rate that slopes with it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._base.errors import InputError, listed
from .._engine.draws import Draws
from .._engine.estimate import Estimate, lognormal_summary, matrix_root
from .._results.fitted import Fitted
from .._results.tables import checked_level

OVERFISHED = 0.5
_CLOSED, _INTERCEPT = 0.25, 0.1
_DRAWS = 10_000


def rate_factor(ratio: np.ndarray) -> np.ndarray:
    """F_OFL over M, at this ratio of biomass to its reference."""
    return np.where(ratio > _CLOSED, np.minimum((ratio - _INTERCEPT) / (1 - _INTERCEPT), 1), 0.0)


def reference_positions(fit: Fitted, years: Sequence[int]) -> list[int]:
    if outside := [year for year in years if year not in fit.stock.years]:
        raise InputError(
            f"reference_years: {listed(outside, 6)} are outside the model's years, "
            f"{fit.stock.years[0]} to {fit.stock.years[-1]}. Choose others, or change start_year."
        )
    return [fit.stock.years.index(year) for year in years]


def ratios(states: np.ndarray, reference: Sequence[int]) -> np.ndarray:
    """Of each year's total to the reference years' mean, from states (..., year, stratum)."""
    totals = np.exp(states).sum(axis=-1)
    return totals / totals[..., reference].mean(axis=-1, keepdims=True)


def status(fit: Fitted, years: Sequence[int], level: float) -> pd.DataFrame:
    reference, level = reference_positions(fit, years), checked_level(level)
    states = fit.result.point()[1]
    totals, estimate = np.exp(states).sum(axis=1), ratios(states, reference)
    if isinstance(fit.result, Draws):
        drawn = ratios(fit.result.pooled()[1], reference)
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        overfished = (drawn < OVERFISHED).mean(axis=0)
    else:
        changes = (np.exp(states) * deviations(fit, "status")).sum(axis=2)
        of_reference = changes[:, reference].sum(axis=1, keepdims=True) / totals[reference].sum()
        of_logs = changes / totals - of_reference
        _, sd, lower, upper = lognormal_summary(np.log(estimate), (of_logs**2).sum(axis=0), level)
        scores = np.log(OVERFISHED / estimate) / np.maximum(sd, 1e-300)
        overfished = ndtr(scores)
    columns = {"biomass": totals, "reference": totals[reference].mean(), "estimate": estimate}
    ends = {"lower": lower, "upper": upper, "chance_overfished": overfished}
    return pd.DataFrame({"year": fit.stock.years, **columns, **ends})


def deviations(fit: Fitted, purpose: str) -> np.ndarray:
    """(direction, year, stratum), whose outer products add up to the states' covariance."""
    estimate = fit.inferred
    assert isinstance(estimate, Estimate)
    by_parameters = estimate.jacobian.times(matrix_root(estimate.covariance).T)
    return np.vstack([fit.root(purpose), by_parameters])[:, : len(fit.stock.years)]


def as_draws(fit: Fitted) -> Draws:
    """As inference has them: those of NUTS, or draws from a Laplace fit that keep its estimates."""
    if isinstance(fit.inferred, Draws):
        return fit.inferred
    states = fit.inferred.log_biomass
    draws = fit.drawn("status", (1, min(_DRAWS, 10**7 // states.size)), np.random.default_rng(0))
    return draws.with_exact_medians(states)
