"""A fit carried past its model's last year by running its program on, with no refit."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import InputError
from .._engine.draws import Draws
from .._engine.estimate import Estimate, SparseRows, linearised
from .._walk.problem import WalkProblem
from ..parts._walk import Onward
from .fitted import Fitted
from .stored import StoredProjection, StoredResults

PROJECTION = "projection"
SCENARIO = "scenario"  # in a fit's provenance, if its program now says something else of the past
ON_LOST_PATHS = (
    "A simulated stock probably falls to zero or below, where it has no logarithm. Give it a floor "
    "in the program, as in jnp.log(jnp.maximum(biomass - catch, smallest))."
)
_MOST_BIAS = 4  # standard errors, of the drawn walks about their paths


def projected(fit: Fitted, year: Any, program: Any = None) -> Fitted:
    stock = fit.stock
    year = _options.whole("year", year, stock.years[0], stock.years[0] + _limits.YEARS)
    if year <= stock.years[-1]:
        return fit
    stock.check_projection(year)
    years, stored = range(stock.years[0], year + 1), fit.stored.projection
    if stored and program is None and len(years) <= len(stored.result.point()[1]):
        return _from_stored(fit, stored, years)
    problem = replace(fit, method="mle").problem(PROJECTION)  # ADMB's estimates are projected too
    longer, root = problem.extend(PROJECTION, years, program=program), None
    result: Any
    if isinstance(fit.raw_result, Draws):
        result = _draws(longer, fit.raw_result, len(stock.years))
    else:
        result, root = _estimate(longer, fit.raw_result, len(stock.years), fit.directions(problem))
    if not np.isfinite(result.states).all():
        lost = ~np.isfinite(result.states).all(axis=(-1, -2))
        raise InputError(
            f"{PROJECTION}: {np.mean(lost):.0%} of the stocks simulated to {year} have a biomass "
            f"that is not a number (NaN). {ON_LOST_PATHS}"
        )
    is_scenario = program is not None and not longer.agrees_with(problem)
    return replace(
        fit,
        stock=longer.spec,
        result=longer.reported(result),
        raw_result=result,
        provenance=fit.provenance | {SCENARIO: True} if is_scenario else fit.provenance,
        fitted_problem=longer,
        stored=StoredResults(root=root),
    )


def _from_stored(fit: Fitted, projection: StoredProjection, years: range) -> Fitted:
    result = projection.result.part(slice(len(years)))
    root = None if projection.root is None else projection.root[:, : len(years)]
    stock, stored = replace(fit.stock, years=years), StoredResults(root, basis=projection.basis)
    return replace(fit, stock=stock, result=result, raw_result=result, stored=stored)


def _last(longer: WalkProblem, states: np.ndarray, years: int, length: int) -> np.ndarray:
    """From a batch of the fit's states, of `length` rows: its last year, and its effects."""
    effects = longer.carry_effects(states[:, years:length])
    return np.hstack([states[:, years - 1 : years], effects])


def _estimate(
    longer: WalkProblem, estimate: Estimate, years: int, directions: np.ndarray
) -> tuple[Estimate, np.ndarray | None]:
    """Also gives a root of the states' covariance, where the longer problem would not."""
    (length, strata), ahead = estimate.states.shape, longer.length - years
    is_unknown, usable = np.isnan(estimate.value).any(), estimate
    if is_unknown:  # ADMB's report has no parameters, so gives no intervals in later years
        usable = replace(estimate, value=longer.natural(longer.choose_start()[0])[: longer.count])

    def onward(values: np.ndarray, states: np.ndarray) -> Onward:
        last, random = _last(longer, states, years, length), np.random.default_rng(0)
        shocks = states[:, length:] if states.shape[1] > length else None
        return longer.simulate_forward(PROJECTION, values, last, years - 1, random, shocks)

    def path(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.asarray(onward(values, states).path)

    if longer.is_built_in:  # so that each stratum's steps only add to its own variance
        (later, _), root = linearised(path, usable, directions), None
        (variance,) = onward(usable.value[None], usable.states[None]).variance
        covariance = later.conditional_covariance.dense() + variance[..., None] * np.eye(strata)
        later = replace(later, conditional_covariance=SparseRows.of(covariance))
    else:
        directions = _with_shocks(directions, ahead)
        root = directions[:, : years + ahead]  # in place, as it can take hundreds of MB
        later, root[:, years:] = linearised(path, usable, directions)
    if is_unknown:
        later = Estimate.of_states(later.states, np.nan * later.state_covariance())
    return estimate.part(slice(years)).followed_by(later), root


def _with_shocks(directions: np.ndarray, ahead: int) -> np.ndarray:
    """The steps and effects to come are more states, each standard normal and unknown."""
    count, length, strata = directions.shape
    longer, each = (
        np.zeros((count + ahead * strata, length + ahead, strata)),
        np.arange(ahead * strata),
    )
    longer[:count, :length] = directions
    longer[count + each, length + each // strata, each % strata] = 1
    return longer


def _draws(longer: WalkProblem, draws: Draws, years: int) -> Draws:
    """The medians move as the steps' means do, so that a plain walk's stay as they are.

    Where the steps' noise does not average out, the medians of the draws have to do.
    """
    (values, states), shape = draws.pooled(), draws.states.shape
    last, ahead = _last(longer, states, years, shape[2]), len(longer.spec.years) - years
    simulated = longer.simulate_forward(
        PROJECTION, values, last, years - 1, np.random.default_rng(0)
    )
    later = Draws(draws.value, np.reshape(simulated.drawn, (*shape[:2], -1, shape[3])))
    noise = (simulated.drawn - simulated.path)[:, :ahead]
    bias = np.abs(noise.mean(axis=0)) * np.sqrt(len(noise)) / noise.std(axis=0)
    fitted = draws.part(slice(years))
    if bias.max() < _MOST_BIAS + np.log10(bias.size):
        median, errors = later.medians
        growth = np.median(simulated.path[:, :ahead], axis=0) - np.median(last[:, 0], axis=0)
        median[:ahead] = fitted.medians.states[-1] + growth
        errors[:, :ahead] = fitted.medians.errors[:, -1:]
    return fitted.followed_by(later)
