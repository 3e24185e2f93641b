"""Total biomass divided between areas by an index's fitted values, or by a blend of shares."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .. import _options
from .._errors import InputError, listed
from .._inference.draws import Draws
from .._inference.estimate import Estimate
from .._inference.medians import Medians
from .._results.tables import Result, membership
from .._spec.scales import slope
from .._spec.spec import Spec, Stock
from .._spec.surveys import BIOMASS, Survey, survey_place


class _Sums(NamedTuple):
    """One survey's fitted values: for each of its strata, q times the biomass that it covers."""

    weight: float
    members: np.ndarray  # (its stratum, biomass stratum)
    areas: np.ndarray  # (area, its stratum)
    q: np.ndarray  # (year, its stratum, parameter): 1 at the q that applies, if any does


def parse_basis(stock: Stock, given: Any) -> dict[str, float]:
    """Each survey's weight, or nothing for biomass alone."""
    if given is None:
        return {}
    surveys = {s.name: s for s in stock.surveys} if isinstance(stock, Spec) else {}
    named = given if isinstance(given, Mapping) else {_options.text("basis", given): 1}
    weights = {
        _options.choice("basis", name, [BIOMASS, *surveys], "survey"): _options.number(
            f"basis.{name}", weight, 0, 1 + 1e-9
        )
        for name, weight in named.items()
        if weight != 0
    }
    if not math.isclose(total := sum(weights.values()), 1, abs_tol=1e-6):
        raise InputError(f"basis: its weights add up to {total:g}. Make them add up to 1.")
    for name in weights.keys() - {BIOMASS}:
        assert isinstance(stock, Spec)
        _check_index(stock, surveys[name])
    return {} if set(weights) == {BIOMASS} else {n: w / total for n, w in weights.items()}


def _check_index(spec: Spec, index: Survey) -> None:
    place = f"basis: {survey_place(index.name)}"
    touched = membership(spec) @ membership(spec, list(index.covers.values())).T > 0
    if absent := [area for area, own in zip(spec.areas, touched, strict=True) if not own.any()]:
        raise InputError(
            f"{place} has no stratum in {listed(absent)}, which would get no catch. Apportion on "
            "biomass, or add that area's estimates to the index."
        )
    if wide := [name for name, own in zip(index.covers, touched.T, strict=True) if own.sum() > 1]:
        raise InputError(
            f"{place} cannot divide catch, since {listed(wide)} covers more than one area. "
            "Apportion on biomass, or give the index by area."
        )
    if spec.program is not None or index.covariates:
        raise InputError(
            f"{place} has fitted values only in its surveyed years, because of a program or "
            "covariates. Apportion on biomass."
        )
    if not index.summable:
        raise InputError(
            f"{place} may have strata on different scales. If they can be added up, as relative "
            "population weights can, set summable = true for it."
        )


def _sums(spec: Spec, survey: Survey, weight: float) -> _Sums:
    members, names = membership(spec, list(survey.covers.values())), list(survey.covers)
    slots = np.full((len(spec.years), len(names)), -1)
    for at, own in enumerate(spec.parameters):  # blocks of years come in order
        if (own.kind, own.survey) == ("q", survey.name):
            for column in map(names.index, own.strata):
                first = max(own.years.start - spec.years[0], 0) if slots[0, column] >= 0 else 0
                slots[first:, column] = at
    q = slots[..., None] == np.arange(len(spec.parameters))
    return _Sums(weight, members, 1.0 * (membership(spec) @ members.T > 0), 1.0 * q)


def _divided(surveys: list[_Sums], values: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The log of each area's part of total biomass, as (..., year, area)."""
    biomass, shares = np.exp(states), 0.0
    log_values = np.log(np.where(values > 0, values, 1.0))
    for own in surveys:
        fitted = np.exp(np.tensordot(log_values, own.q, (-1, -1))) * (biomass @ own.members.T)
        shares += own.weight * (fitted @ own.areas.T) / fitted.sum(axis=-1, keepdims=True)
    return np.log(shares * biomass.sum(axis=-1, keepdims=True))


def on_basis(
    spec: Spec, result: Result, weights: Mapping[str, float], values: np.ndarray
) -> Result:
    """A result with the same total, whose strata are the areas' parts of it.

    `values` are the parameters' estimates.
    """
    surveys = [_sums(spec, own, weights[own.name]) for own in spec.surveys if own.name in weights]
    states = result.point()[1]
    centre, step = _divided(surveys, values, states), 1e-6
    moved = _divided(surveys, values, states + step * np.eye(states.shape[1])[:, None])
    by_states = np.moveaxis(moved - centre, 0, -1) / step
    if isinstance(result, Draws):
        errors = np.einsum("tas,bts->bta", by_states, result.medians.errors)
        divided = _divided(surveys, result.value, result.log_biomass)
        return Draws(result.value, divided, known_medians=Medians(centre, errors))
    moves = np.diag(np.nan_to_num(slope(values, result.low, result.high)))
    direct = np.moveaxis(_divided(surveys, values + step * moves, states) - centre, 0, -1) / step
    by_parameters = by_states @ result.jacobian.dense() + direct
    covariance = by_states @ result.conditional_covariance.dense() @ by_states.mT
    return Estimate.of_states(
        centre, covariance + by_parameters @ result.covariance @ by_parameters.mT
    )
