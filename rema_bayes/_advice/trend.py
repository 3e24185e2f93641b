"""Estimating the change in biomass between two years, from the joint distribution of both."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from .._base import options as _options
from .._base.errors import InputError
from .._engine.draws import Draws
from .._engine.estimate import lognormal_summary
from .._results import tables
from .assessment import Assessment
from .status import deviations


def trend(
    assessment: Assessment, start: Any, end: Any, by: str, below: Any, level: Any
) -> pd.DataFrame:
    """Tabulate biomass in `end` over that in `start`, and the chance that it is under `below`."""
    stock = (assessment := assessment.until(end)).stock
    last = tables.year_position(stock, end)
    if _options.whole("start (a year)", start, 0, 9999) not in stock.years[:last]:
        raise InputError(
            f"start: {start} must be a year of the model that is before {stock.years[last]}. The "
            f"model's years begin in {stock.years[0]}."
        )
    first, level = stock.years.index(int(start)), tables.checked_level(level)
    below = _options.number("below (a ratio: 0.7 for a fall of 30%)", below, 0, 10)
    by, groups = tables.groups_by(stock, by)
    members, result = tables.membership(stock, list(groups.values())), assessment.biomass

    def ratios(states: np.ndarray) -> np.ndarray:
        sums = np.exp(states[..., [first, last], :]) @ members.T
        return sums[..., 1, :] / sums[..., 0, :]

    estimate = ratios(result.point()[1] if isinstance(result, Draws) else result.states)
    if isinstance(result, Draws):
        drawn = ratios(result.pooled()[1])
        lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0)
        chance = (drawn < below).mean(axis=0)
    else:
        variance = _variance_of_log_ratios(assessment, members, [first, last])
        _, sd, lower, upper = lognormal_summary(np.log(estimate), variance, level)
        chance = ndtr(np.log(below / estimate) / np.maximum(sd, 1e-300))
    years = {"start": stock.years[first], "end": stock.years[last]}
    return pd.DataFrame(
        {
            **({} if by == "total" else {by: list(groups)}),
            **years,
            "estimate": estimate,
            "lower": lower,
            "upper": upper,
            "per_year": estimate ** (1 / (years["end"] - years["start"])) - 1,
            "chance_below": chance,
        }
    )


def _variance_of_log_ratios(
    assessment: Assessment, members: np.ndarray, positions: list[int]
) -> np.ndarray:
    """Find the variance of the log of each group's ratio of biomass, by the delta method.

    The fits of a complex are independent, so their variances add up.

    Parameters
    ----------
    assessment
        One or more Laplace fits.
    members : (group, stratum)
        Ones for the strata of each group.
    positions
        The positions of the earlier and the later year.

    Returns
    -------
    array (group,)
        The variances.
    """
    parts = members[:, None] * np.exp(assessment.biomass.states[positions])
    slopes = parts / parts.sum(axis=-1, keepdims=True) * np.array([[-1], [1]])
    if assessment.order is not None:
        slopes = slopes[..., np.argsort(assessment.order)]
    variance = np.zeros(len(members))
    for fit in assessment.fits.values():
        own, slopes = np.split(slopes, [len(fit.stock.strata)], axis=-1)
        years = [fit.stock.years.index(assessment.stock.years[at]) for at in positions]
        changes = np.einsum("dys,gys->dg", deviations(fit, "trend")[:, years], own)
        variance += (changes**2).sum(axis=0)
    return variance
