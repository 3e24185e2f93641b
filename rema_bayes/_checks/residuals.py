"""One-step-ahead residuals: each observation against its prediction from those before it."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import special
from scipy.interpolate import CubicSpline

from .._base import options as _options
from .._results.fitted import Fitted
from .._spec.spec import Spec
from .._walk.layout import group_linked_strata
from .._walk.problem import WalkProblem
from ..parts._likelihood import Likelihood, Prediction, normal_score
from .at_parameters import ModelAtParameters

ALL_STRATA = "(all)"
_FALSE_ALARMS = 0.01


def residuals(fit: Fitted, seed: int, purpose: str = "residuals") -> pd.DataFrame:
    """Tabulate the one-step-ahead residual of each observation.

    A row is not `informative` if it is needed to set its stratum's level, or alone sets a q.
    `purpose` is what the user asked for, to name in any error.
    """
    model = ModelAtParameters.for_check(fit, purpose)
    random = np.random.default_rng(_options.seed(seed))
    problem, (values, states) = model.problem, fit.raw_result.point()
    spec, rows = problem.spec, problem.observed
    likelihoods = [Likelihood.BY_NAME[s.likelihood] for s in spec.surveys for _ in s.year]
    founding = _founding_rows(spec)
    row_residuals = np.zeros(len(founding))
    predicted = _predictions(model, values, states, founding)
    for at in sorted(predicted):
        (at_mode, variance, offset, arguments), states = predicted[at]
        likelihood = likelihoods[at]
        mean = float(at_mode + offset)
        prediction = Prediction(mean, float(variance), rows.value[at], rows.weight[at])
        row_residuals[at] = likelihood.residual(prediction, arguments.tolist(), random.random)
        if likelihood.IS_NORMAL_IN_LOGS and rows.is_member[at].sum() > 1:
            sd = np.sqrt(variance + np.log1p(arguments[1] ** 2) / rows.weight[at])
            seen = founding | (np.arange(len(row_residuals)) <= at)
            so_far = problem.replace_rows(weight=rows.weight * seen)
            objective = partial(_objective_with, so_far, values, states, at)
            row_residuals[at] = _corrected_for_skew(row_residuals[at], mean, sd, objective)
    table = spec.observations()[["survey", "stratum", "year"]].assign(
        residual=row_residuals, informative=~founding & ~spec.sets_its_own_q()
    )
    return table[spec.is_observed()].reset_index(drop=True)


def _predictions(
    model: ModelAtParameters, values: np.ndarray, states: np.ndarray, founding: np.ndarray
) -> dict[int, tuple[list[np.ndarray], np.ndarray]]:
    """Predict each observation from the founding rows and the rows before it.

    Strata that nothing links are independent, so one fit predicts the next row of each.

    Parameters
    ----------
    model
        The model and its data.
    values : (parameter,)
        The parameters as inference has them.
    states : (year + effect row, stratum)
        The states from which to search for the first mode.
    founding : (observation,)
        True for the rows that set the strata's levels, which are not predicted.

    Returns
    -------
    dict
        By a row's position: its entries of `RowMoments`, and the states' mode given earlier rows.
    """
    problem, rows = model.problem, model.problem.observed
    set_of_stratum = np.zeros(len(problem.spec.strata), int)
    for at, strata in enumerate(group_linked_strata(problem.spec) if problem.is_built_in else ()):
        set_of_stratum[strata] = at
    judged = np.flatnonzero(~founding & problem.spec.is_observed())
    sets = pd.Series(set_of_stratum[rows.strata[judged, 0]])
    turns, seen, predicted = sets.groupby(sets).cumcount().to_numpy(), founding.copy(), {}
    for turn in np.unique(turns):
        fitted = problem.replace_rows(weight=rows.weight * seen).conditional(values, states)
        moments, states = model.moments(values, fitted), fitted.mode
        for at in judged[turns == turn].tolist():
            predicted[at] = [moment[..., problem.positions[at]] for moment in moments], states
            seen[at] = True
    return predicted


def _objective_with(
    problem: WalkProblem, values: np.ndarray, states: np.ndarray, at: int, log_value: float
) -> float:
    """Compute the Laplace objective as if the observation at position `at` had this log value."""
    observed = problem.observed.value
    observed[at] = np.exp(log_value)
    return problem.replace_rows(value=observed).conditional(values, states).objective


def _corrected_for_skew(
    score: float, mean: float, sd: float, objective: Callable[[float], float]
) -> float:
    """Correct the residual of a sum of strata, by integrating its predictive density.

    The log of such a sum is skewed, and not normal.

    Parameters
    ----------
    score
        The residual if the log were normal.
    mean, sd
        The mean and SD of that normal prediction of the log value.
    objective
        The Laplace objective, as a function of the row's log value.

    Returns
    -------
    float
        The corrected residual, or `score` if the objective is not finite everywhere it is needed.
    """
    nodes = np.linspace(min(score - 2, -4.5), max(score + 2, 4.5), 7)
    heights = np.array([objective(mean + sd * node) for node in nodes])
    if not np.isfinite(heights).all():
        return score
    spline = CubicSpline(nodes, heights.min() - heights)
    below, above = (
        np.trapezoid(np.exp(spline(grid)), grid)
        for grid in (np.linspace(nodes[0], score, 300), np.linspace(score, nodes[-1], 300))
    )
    return normal_score(below / (below + above))


def _founding_rows(spec: Spec) -> np.ndarray:
    """Mark the biomass rows up to and including each stratum's first positive estimate.

    Until then the stratum has no level to predict from. A row that sums strata is predicted from
    these founding rows, even if they come later. The result is (observation,).
    """
    biomass = spec.surveys[0]
    first = np.full(len(biomass.covers), biomass.year.max())
    np.minimum.at(first, biomass.stratum[biomass.value > 0], biomass.year[biomass.value > 0])
    is_founding = (biomass.year <= first[biomass.stratum]) & ~biomass.is_sum
    return np.pad(is_founding, (0, len(spec.is_observed()) - len(is_founding)))


def survey_groups(observations: pd.DataFrame) -> Iterator[tuple[str, str, np.ndarray]]:
    """Group rows by survey and, where a survey has several strata, by stratum too.

    Each group is its survey, its stratum or `ALL_STRATA`, and the positions of its rows.
    """
    for survey in observations["survey"].unique():
        in_survey = (observations["survey"] == survey).to_numpy()
        yield survey, ALL_STRATA, np.flatnonzero(in_survey)
        strata = observations["stratum"][in_survey].unique()
        for stratum in strata if len(strata) > 1 else ():
            yield survey, stratum, np.flatnonzero(in_survey & (observations["stratum"] == stratum))


def sdnr(table: pd.DataFrame) -> pd.DataFrame:
    """Test whether the SD of normalised residuals (SDNR) is near 1 in each survey and stratum.

    `table` is from `residuals`. Each survey has a 1% chance of a false alarm, and its strata have
    1% between them.
    """
    table, rows = table[table["informative"]], []
    for survey, stratum, in_group in survey_groups(table):
        group_residuals = table["residual"].iloc[in_group]
        peers = table["stratum"][table["survey"] == survey].nunique()
        tail = _FALSE_ALARMS / 2 / (1 if stratum == ALL_STRATA else peers)
        spare = len(in_group) - 1 or np.nan
        lower, upper = np.sqrt(special.chdtri(spare, [1 - tail, tail]) / spare)
        spread = group_residuals.std()
        passed = not (spread < lower or spread > upper)  # so that one residual alone passes
        rows.append(
            (survey, stratum, len(in_group), group_residuals.mean(), spread, lower, upper, passed)
        )
    return pd.DataFrame(
        rows, columns=["survey", "stratum", "count", "mean", "sdnr", "lower", "upper", "passed"]
    )
