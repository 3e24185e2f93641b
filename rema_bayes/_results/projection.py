"""A fit carried past its model's last year by running its program on, with no refit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import InputError
from .._engine.draws import Draws, Medians, medians_of_draws
from .._engine.estimate import Estimate, linearised
from .._spec.spec import Spec
from .._walk.problem import WalkProblem
from .fitted import Fitted

PROJECTION = "projection"
_MOST_BIAS = 4  # standard errors, of the drawn walks about their paths


def projected(fit: Fitted, year: Any) -> Fitted:
    stock = fit.stock
    year = _options.whole("year", year, stock.years[0], stock.years[0] + _limits.YEARS)
    if year <= stock.years[-1]:
        return fit
    stock.explain_missing_year(year)
    if not isinstance(stock, Spec):
        raise InputError(
            f"{stock.name}: ends in {stock.years[-1]}, and a spatial model cannot be projected "
            f"afterwards. Fit model.replace(end_year={year})."
        )
    years = range(stock.years[0], year + 1)
    if (saved := fit.saved.get(PROJECTION)) and len(years) <= len(saved.point()[1]):
        saved = saved.part(slice(len(years)))
        return replace(fit, stock=replace(stock, years=years), result=saved, inferred=saved)
    problem = replace(fit, method="mle").problem(PROJECTION)  # ADMB's estimates are projected too
    longer = problem.extended(PROJECTION, years)
    result: Any
    if isinstance(fit.inferred, Draws):
        result = _draws(longer, fit.inferred)
    else:
        result = _estimate(longer, fit.inferred, problem.directions(fit.inferred))
    return replace(
        fit, stock=longer.spec, result=longer.reported(result), inferred=result, as_fitted=longer
    )


def _estimate(longer: WalkProblem, estimate: Estimate, directions: np.ndarray) -> Estimate:
    """The steps to come are more states, each standard normal and unknown."""
    known, strata = len(estimate.log_biomass) - 1, estimate.log_biomass.shape[1]
    ahead = len(longer.spec.years) - 1 - known
    is_unknown, usable = np.isnan(estimate.value).any(), estimate
    if is_unknown:  # ADMB's report has no parameters, so gives no intervals in later years
        usable = replace(estimate, value=longer.natural(longer.start()[0])[: longer.count])

    def path(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        last, shocks, random = states[:, known], states[:, known + 1 :], np.random.default_rng(0)
        return np.asarray(longer.onward(PROJECTION, values, last, known, random, shocks).path)

    shocks = np.eye(ahead * strata).reshape(-1, ahead, strata)
    before, after = [(0, 0), (0, ahead), (0, 0)], [(0, 0), (known + 1, 0), (0, 0)]
    later = linearised(path, usable, np.vstack([np.pad(directions, before), np.pad(shocks, after)]))
    if is_unknown:
        later = Estimate.of_states(later.log_biomass, np.nan * later.state_covariance())
    return estimate.followed_by(later)


def _draws(longer: WalkProblem, draws: Draws) -> Draws:
    """The medians move as the steps' means do, so that a plain walk's stay as they are.

    Where the steps' noise does not average out, the medians of the draws have to do.
    """
    (values, states), shape = draws.pooled(), draws.log_biomass.shape
    found = longer.onward(PROJECTION, values, states[:, -1], shape[2] - 1, np.random.default_rng(0))
    drawn, noise = np.reshape(found.drawn, (*shape[:2], -1, shape[3])), found.drawn - found.path
    median, errors = draws.medians
    later = Medians(
        median[-1] + np.median(found.path, axis=0) - np.median(states[:, -1], axis=0),
        errors[:, [-1] * drawn.shape[2]],
    )
    bias = np.abs(noise.mean(axis=0)) * np.sqrt(len(noise)) / noise.std(axis=0)
    if bias.max() > _MOST_BIAS + np.log10(bias.size):
        later = medians_of_draws(drawn)
    return draws.followed_by(Draws(draws.value, drawn, known_medians=later))
