"""Dividing total biomass between areas by an index's fitted values, or by a blend of shares."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._base import options as _options
from .._base.errors import InputError, listed
from .._engine.draws import Draws
from .._engine.estimate import Estimate, linearised
from .._priors.density import slope
from .._results.expectations import columns_of_surveys, in_every_year, log_expected
from .._results.tables import Result, membership
from .._spec.spec import Stock
from .._spec.surveys import BIOMASS, Survey, survey_place
from .._walk.problem import WalkProblem

BASIS = "basis"


def parse_basis(stock: Stock, given: Any) -> dict[str, float]:
    """Check the setting `basis`, and give each survey's weight in the sharing of catch.

    The weights add up to 1. There are none if catch is shared on biomass alone.
    """
    if given is None:
        return {}
    surveys = {s.name: s for s in stock.surveys}
    named = given if isinstance(given, Mapping) else {_options.text("basis", given): 1}
    weights = {}
    for name, weight in named.items():
        if weight != 0:
            name = _options.choice("basis", name, [BIOMASS, *surveys], "survey")
            weights[name] = _options.number(f"basis.{name}", weight, 0, 1 + 1e-9)
    if not math.isclose(total := sum(weights.values()), 1, abs_tol=1e-6):
        raise InputError(f"basis: its weights add up to {total:g}. Make them add up to 1.")
    for name in weights.keys() - {BIOMASS}:
        _check_index(stock, surveys[name])
    return {} if set(weights) == {BIOMASS} else {n: w / total for n, w in weights.items()}


def _check_index(spec: Stock, index: Survey) -> None:
    """Refuse an index whose fitted values cannot divide catch between the areas."""
    place = f"basis: {survey_place(index.name)}"
    touched = membership(spec) @ membership(spec, list(index.covers.values())).T > 0
    if absent := list(itertools.compress(spec.areas, ~touched.any(axis=1))):
        raise InputError(
            f"{place} has no stratum in {listed(absent)}, which would get no catch. Apportion on "
            "biomass, or add that area's estimates to the index."
        )
    if wide := list(itertools.compress(index.covers, touched.sum(axis=0) > 1)):
        raise InputError(
            f"{place} cannot divide catch, since {listed(wide)} covers more than one area. "
            "Apportion on biomass, or give the index by area."
        )
    if index.covariates:
        raise InputError(
            f"{place} has fitted values only in its surveyed years, because of its "
            "covariates. Apportion on biomass."
        )
    if not index.summable:
        raise InputError(
            f"{place} may have strata on different scales. If they can be added up, as relative "
            "population weights can, set summable = true for it."
        )


def on_basis(problem: WalkProblem, result: Result, weights: Mapping[str, float]) -> Result:
    """Divide total biomass between the areas by a weighted mean of the surveys' shares.

    Parameters
    ----------
    problem
        What was fitted, which is run for the surveys' fitted values.
    result
        The estimate or draws, as inference has them.
    weights
        Each survey's weight, from `parse_basis`.

    Returns
    -------
    Result
        A result with the same total, whose strata are the areas' parts of it.
    """
    spec, fuller, columns = problem.spec, in_every_year(problem), columns_of_surveys(problem.spec)
    years = len(spec.years)
    covered = {s.name: membership(spec, list(s.covers.values())) for s in spec.surveys}
    covered[BIOMASS] = np.eye(len(spec.strata))

    def divided(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Compute the log of each area's part of total biomass, as (draw, year, area)."""
        values = np.broadcast_to(values, (len(states), values.shape[-1]))
        biomass, expected = np.exp(states[:, :years]), np.exp(log_expected(fuller, values, states))
        shares = 0.0
        for name, weight in weights.items():
            fitted = biomass if name == BIOMASS else expected[..., columns[name]]
            in_area = membership(spec) @ covered[name].T > 0
            shares += weight * (fitted @ in_area.T) / fitted.sum(axis=-1, keepdims=True)
        return np.log(shares * biomass.sum(axis=-1, keepdims=True))

    (values, states), step = result.point(), 1e-6
    # Changing biomass in every other year must leave the years between as they were.
    in_even_years = np.outer(np.arange(len(states)) % 2 == 0, np.arange(states.shape[1]))
    in_even_years[years:] = 0
    centre, perturbed = divided(values, np.stack([states, states + in_even_years]))
    if not np.allclose(centre[1::2], perturbed[1::2]):  # NaN fails this too
        raise InputError(
            "basis: the program does not give the index a fitted value in every year, from that "
            "year's biomass alone. Apportion on biomass."
        )
    if isinstance(result, Draws):
        return result.mapped(divided)
    if problem.data.effect_rows:
        return linearised(divided, result, problem.conditional(values, states).root())[0]
    # `linearised` would serve here too, but moves saved fits' intervals in their ninth digit.
    moved = divided(values, states + step * np.eye(states.shape[1])[:, None])
    by_states = np.moveaxis(moved - centre, 0, -1) / step
    moves = np.diag(np.nan_to_num(slope(values, result.low, result.high)))
    moved = divided(values + step * moves, np.broadcast_to(states, (len(moves), *states.shape)))
    by_parameters = by_states @ result.jacobian.dense() + np.moveaxis(moved - centre, 0, -1) / step
    covariance = by_states @ result.conditional_covariance.dense() @ by_states.mT
    return Estimate.of_states(
        centre, covariance + by_parameters @ result.covariance @ by_parameters.mT
    )
