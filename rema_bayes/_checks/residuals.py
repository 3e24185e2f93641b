"""One-step-ahead residuals: each observation against its prediction from those before it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import CubicSpline

from .. import _options
from .._core.problem import Problem
from .._results.tables import Result
from .._spec.spec import Spec
from .given import Given

ALL_STRATA = "(all)"
_SCORES = np.linspace(-6, 6, 49)
_COUNTS = 96
_SMALLEST_TAIL = 1e-15
_FALSE_ALARMS = 0.01


def residuals(spec: Spec, result: Result, seed: int) -> pd.DataFrame:
    given, random = Given(spec), np.random.default_rng(_options.seed(seed))
    problem, (values, states) = given.problem, result.point()
    rows, power = problem.observed, problem.row_parameters(values).power
    is_tweedie = np.repeat(
        [s.likelihood == "tweedie" for s in spec.surveys], [len(s.year) for s in spec.surveys]
    )
    founding = _founding_rows(spec)
    found = np.zeros(len(founding))
    for at in np.flatnonzero(~founding).tolist():
        # Strata are independent until an index links them, so all can be founded from the start.
        seen = founding | (np.arange(len(found)) < at)
        before = problem.with_rows(weight=rows.weight * seen)
        fitted = given.conditional(values, states, before)
        row, states = problem.positions[at], fitted.mode
        at_mode, variance, offset = given.moments(values, fitted)

        def cv(log_mean: np.ndarray, row: int = row) -> np.ndarray:
            return given.cvs(values, log_mean[:, None] + np.zeros(len(power)))[:, row]

        mean, weight = at_mode[row] + offset[row], rows.weight[at]
        if is_tweedie[at]:
            below = _tweedie_chance_below(
                rows.value[at], mean, variance[row], cv, weight, power[row]
            )
            below *= 1.0 if rows.value[at] > 0 else random.random()
            found[at] = special.ndtri(np.clip(below, _SMALLEST_TAIL, 1 - _SMALLEST_TAIL))
        else:
            own = np.log1p(cv(np.array([mean]))[0] ** 2) / weight
            sd = np.sqrt(variance[row] + own)
            found[at] = (np.log(rows.value[at]) - mean) / sd
            if rows.is_member[at].sum() > 1:
                objective = partial(_objective_with, given, values, states, before, at, mean, sd)
                found[at] = _corrected_for_skew(found[at], objective)
    return spec.observations()[["survey", "stratum", "year"]].assign(
        residual=found, informative=~founding & ~spec.sets_its_own_q()
    )


def _objective_with(
    given: Given,
    values: np.ndarray,
    states: np.ndarray,
    before: Problem,
    at: int,
    mean: float,
    sd: float,
    score: float,
) -> float:
    """The Laplace objective of the rows so far, had the next been `score` SDs from its mean."""
    rows = before.observed
    rows.value[at], rows.weight[at] = np.exp(mean + sd * score), given.problem.observed.weight[at]
    changed = before.with_rows(value=rows.value, weight=rows.weight)
    return given.conditional(values, states, changed).objective


def _corrected_for_skew(score: float, objective: Callable[[float], float]) -> float:
    """The log of a sum of strata is not normal, so its predictive density is integrated."""
    nodes = np.linspace(min(score - 2, -4.5), max(score + 2, 4.5), 7)
    heights = np.array([objective(node) for node in nodes])
    if not np.isfinite(heights).all():
        return score
    spline = CubicSpline(nodes, heights.min() - heights)
    below, above = (
        np.trapezoid(np.exp(spline(grid)), grid)
        for grid in (np.linspace(nodes[0], score, 300), np.linspace(score, nodes[-1], 300))
    )
    tail = max(min(below, above) / (below + above), _SMALLEST_TAIL)
    return float(np.sign(above - below) * special.ndtri(tail))


def _founding_rows(spec: Spec) -> np.ndarray:
    """The biomass rows up to each stratum's first positive one, before which it has no level."""
    biomass = spec.surveys[0]
    first = np.full(len(biomass.covers), biomass.year.max())
    np.minimum.at(first, biomass.stratum[biomass.value > 0], biomass.year[biomass.value > 0])
    return np.pad(
        biomass.year <= first[biomass.stratum], (0, sum(len(s.year) for s in spec.surveys[1:]))
    )


def _tweedie_chance_below(
    value: float,
    mean: float,
    variance: float,
    cv: Callable[[np.ndarray], np.ndarray],
    weight: float,
    power: float,
) -> float:
    """P(Y <= value), with the log of Y's mean normal. The grid resolves whichever is narrower."""
    sd = np.sqrt(variance)
    grid = mean + sd * _SCORES
    if value > 0:
        near = np.log(value) + cv(np.log([value])) / np.sqrt(weight) * _SCORES
        grid = np.sort(np.concatenate([grid, np.clip(near, grid[0], grid[-1])]))
    middles = (grid[1:] + grid[:-1]) / 2
    mass = np.diff(special.ndtr((grid - mean) / sd))
    below = tweedie_cdf(value / np.exp(middles), cv(middles) / np.sqrt(weight), power)
    return float(mass @ below / mass.sum())


def tweedie_cdf(ratio: np.ndarray, cv: np.ndarray, power: float) -> np.ndarray:
    """P(Y / mean <= ratio): gamma distribution functions, weighted by a Poisson's probabilities."""
    rate, shape = 1 / (cv**2 * (2 - power)), (2 - power) / (power - 1)
    first = np.maximum(np.floor(rate - 8 * np.sqrt(rate)), 0)
    stride = np.ceil((rate + 8 * np.sqrt(rate) + 10 - first) / _COUNTS)
    count = first + stride * np.arange(_COUNTS)[:, None]
    chance = special.softmax(count * np.log(rate) - special.gammaln(count + 1), axis=0)
    below = np.where(count > 0, special.gammainc(count * shape, ratio * rate * shape), 1.0)
    return (chance * below).sum(axis=0)


def survey_groups(observations: pd.DataFrame) -> Iterator[tuple[str, str, np.ndarray]]:
    """The rows of each survey as a whole and, where it has several, of each of its strata."""
    for survey in observations["survey"].unique():
        own = (observations["survey"] == survey).to_numpy()
        yield survey, ALL_STRATA, np.flatnonzero(own)
        strata = observations["stratum"][own].unique()
        for stratum in strata if len(strata) > 1 else ():
            yield survey, stratum, np.flatnonzero(own & (observations["stratum"] == stratum))


def sdnr(table: pd.DataFrame) -> pd.DataFrame:
    table, rows = table[table["informative"]], []
    for survey, stratum, own in survey_groups(table):
        found, peers = (
            table["residual"].iloc[own],
            table["stratum"][table["survey"] == survey].nunique(),
        )
        tail = _FALSE_ALARMS / 2 / (1 if stratum == ALL_STRATA else peers)
        spare = len(own) - 1 or np.nan
        lower, upper = np.sqrt(special.chdtri(spare, [1 - tail, tail]) / spare)
        spread = found.std()
        rows.append(
            (
                survey,
                stratum,
                len(own),
                found.mean(),
                spread,
                lower,
                upper,
                not (spread < lower or spread > upper),
            )
        )
    return pd.DataFrame(
        rows, columns=["survey", "stratum", "count", "mean", "sdnr", "lower", "upper", "passed"]
    )
