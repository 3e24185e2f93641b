"""Carrying a fit past its model's last year by running its program on, with no refit."""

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
# This key of a fit's provenance marks a projection by a program that also changes the fitted years.
SCENARIO = "scenario"
ON_LOST_PATHS = (
    "A simulated stock probably falls to zero or below, where it has no logarithm. Give it a floor "
    "in the program, as in jnp.log(jnp.maximum(biomass - catch, smallest))."
)
_MOST_BIAS = 4  # in standard errors: how far the drawn walks' mean may be from their paths'


def project_fit(fit: Fitted, year: Any, program: Any = None) -> Fitted:
    """Extend a fit to a later year, or return it as it is if it already reaches that year.

    `program` is another program with the same sites, which gives a scenario.
    """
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
        result = _project_draws(longer, fit.raw_result, len(stock.years))
    else:
        result, root = _project_laplace(
            longer, fit.raw_result, len(stock.years), fit.directions(problem)
        )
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
    """Extend a fit to `years` from the projection that its file held, with no program to run."""
    result = projection.result.part(slice(len(years)))
    root = None if projection.root is None else projection.root[:, : len(years)]
    stock, stored = replace(fit.stock, years=years), StoredResults(root, basis=projection.basis)
    return replace(fit, stock=stock, result=result, raw_result=result, stored=stored)


def _starting_states(
    longer: WalkProblem, states: np.ndarray, years: int, length: int
) -> np.ndarray:
    """Pick from a batch of states what a projection starts from: the last year and any effects.

    Parameters
    ----------
    longer
        The problem over the extended years.
    states : (draw, row, stratum)
        The fit's states: its years, then its rows of effects. Any further rows are ignored.
    years
        The number of fitted years.
    length
        The number of fitted years and rows of effects together.

    Returns
    -------
    array (draw, 1 + effect row, stratum)
        Log biomass in the last fitted year, then the effects as `longer` lays them out.
    """
    effects = longer.carry_effects(states[:, years:length])
    return np.hstack([states[:, years - 1 : years], effects])


def _project_laplace(
    longer: WalkProblem, estimate: Estimate, years: int, directions: np.ndarray
) -> tuple[Estimate, np.ndarray | None]:
    """Project a Laplace fit, with the uncertainty of the later years by the delta method.

    Parameters
    ----------
    longer
        The problem over the extended years.
    estimate
        The fit, as inference has it.
    years
        The number of fitted years.
    directions : (direction, year + effect row, stratum)
        A square root of the states' covariance given the parameters, from `Fitted.directions`.

    Returns
    -------
    estimate
        The fitted years, followed by the projected ones and any effects.
    root : (direction, year + effect row, stratum)
        Such a root over all the years, for a user's program, whose longer problem would not give
        it. It is None for the built-in program.
    """
    (length, strata), ahead = estimate.states.shape, longer.length - years
    is_unknown, usable = np.isnan(estimate.value).any(), estimate
    if is_unknown:  # ADMB's report has no parameters, so gives no intervals in later years
        usable = replace(estimate, value=longer.natural(longer.choose_start()[0])[: longer.count])

    def onward(values: np.ndarray, states: np.ndarray) -> Onward:
        last, random = _starting_states(longer, states, years, length), np.random.default_rng(0)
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
    """Extend a root of the states' covariance with the unknown steps and effects to come.

    `directions` is (direction, row, stratum), and gains `ahead` rows. Each new state is an
    independent standard normal, so it also gains a direction of its own.
    """
    count, length, strata = directions.shape
    longer, each = (
        np.zeros((count + ahead * strata, length + ahead, strata)),
        np.arange(ahead * strata),
    )
    longer[:count, :length] = directions
    longer[count + each, length + each // strata, each % strata] = 1
    return longer


def _project_draws(longer: WalkProblem, draws: Draws, years: int) -> Draws:
    """Project a fit by NUTS, by simulating a walk on from each draw of its `years` fitted years.

    The medians move as the steps' means do, so that those of a plain walk stay as they are. Where
    the steps' noise does not average out, the medians of the simulated draws are used instead.
    """
    (values, states), shape = draws.pooled(), draws.states.shape
    last, ahead = _starting_states(longer, states, years, shape[2]), len(longer.spec.years) - years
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
