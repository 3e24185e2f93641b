"""Finding what the program expects of each survey in every year, beside what was observed."""

import contextlib

import numpy as np
import pandas as pd

from .._base import options as _options
from .._base.errors import InputError
from .._engine.estimate import Estimate, Summary, linearised, lognormal_summary
from .._spec.spec import TOTAL, Spec
from .._spec.surveys import Survey, survey_place
from .._walk.problem import WalkProblem
from .fitted import Fitted
from .stored import Expected
from .tables import by_year, checked_level, sum_over

EXPECTED = "expected"


def columns_of_surveys(spec: Spec) -> dict[str, np.ndarray]:
    """Give the positions of each survey's strata among those of all the surveys, end to end."""
    ends = np.cumsum([0, *(len(survey.covers) for survey in spec.surveys)])
    return {s.name: np.arange(*ends[at : at + 2]) for at, s in enumerate(spec.surveys)}


def in_every_year(problem: WalkProblem) -> WalkProblem:
    """Give the surveys a row in every year, or leave the problem as it is if that fails."""
    with contextlib.suppress(InputError):  # a program may be tied to the rows that it was given
        fuller = problem.extend(EXPECTED, problem.spec.years, every_year=True)
        # A random effect for each row would no longer line up with the fitted ones.
        if fuller.spec.quantities == problem.spec.quantities:
            return fuller
    return problem


def log_expected(problem: WalkProblem, values: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Compute the log of what each survey is expected to find, for each draw of the parameters.

    Parameters
    ----------
    problem
        The problem whose program is run.
    values : (draw, parameter)
        The parameters as inference has them.
    states : ([draw,] year + effect row, stratum)
        Each draw's own states, or the same for all.

    Returns
    -------
    array (draw, year, column)
        The columns are those of `columns_of_surveys`. A cell is NaN where the problem has no row,
        or the survey has no likelihood.
    """
    spec, columns = problem.spec, columns_of_surveys(problem.spec)
    years = np.concatenate([survey.year - spec.years[0] for survey in spec.surveys])
    strata = np.concatenate([columns[survey.name][survey.stratum] for survey in spec.surveys])
    expected_logs = np.full((len(values), len(spec.years), sum(map(len, columns.values()))), np.nan)
    log_means = problem.describe(values, states).log_means
    expected_logs[:, years, strata] = np.where(spec.is_observed(), log_means, np.nan)
    return expected_logs


def expected_of(fit: Fitted, purpose: str) -> Expected:
    """Find what a fit expects of each survey in every year, and remember it.

    `purpose` is what the user asked for, to name in any error.
    """
    if fit.memo.expected is None:
        fit.memo.expected = _compute_expected(fit, fit.problem(purpose))
    return fit.memo.expected


def _compute_expected(fit: Fitted, problem: WalkProblem) -> Expected:
    result, fuller = fit.raw_result, in_every_year(problem)
    values, states = result.point()
    is_known = np.isfinite(log_expected(fuller, values[None], states)[0])
    cvs = fuller.describe(values[None], states).cvs[0, ~np.isnan(fuller.observed.value)]
    cvs = np.where(problem.spec.is_observed(), cvs, np.nan)

    def logs(values: np.ndarray, states: np.ndarray) -> np.ndarray:
        return np.where(is_known, log_expected(fuller, values, states), 0.0)

    if isinstance(result, Estimate):
        return Expected(linearised(logs, result, fit.directions(problem))[0], is_known, cvs)
    return Expected(result.mapped(logs), is_known, cvs)


def survey_fit(fit: Fitted, name: str | None, by: str, level: float) -> pd.DataFrame:
    """Tabulate fitted and observed values by year, for the named survey or else for all.

    In total, a survey whose strata cannot be added up is left out, or refused if it was named.
    """
    spec = fit.spec("survey_fit")
    level, summed = checked_level(level), _options.choice("by", by, ("stratum", "total")) == "total"
    surveys = [survey for survey in spec.surveys if survey.summable or not summed]
    if name is not None:
        name = _options.choice("survey", name, [survey.name for survey in spec.surveys])
        surveys = [survey for survey in surveys if survey.name == name]
        if not surveys:
            raise InputError(
                f"{survey_place(name)}: its strata may be on different scales, so they are not "
                "summed. If they can be added up, give this index summable = true."
            )
    tables, expected = [], expected_of(fit, "survey_fit")
    for survey in surveys:
        observed = np.full((3, len(survey.covers), len(spec.years)), np.nan)
        cells = (survey.stratum, survey.year - spec.years[0])
        as_read = survey.table.value[survey.source_row], survey.table.cv[survey.source_row]
        observed[:, *cells] = (*as_read, expected.cvs[spec.spans()[survey]])
        observed[1:, observed[0] == 0] = np.nan
        for at in np.flatnonzero(survey.table.value == 0):  # zeros that were dropped are shown too
            if survey.table.year[at] in spec.years:
                stratum = list(survey.covers).index(survey.table.stratum[at])
                observed[0, stratum, survey.table.year[at] - spec.years[0]] = 0
        weights = np.eye(expected.is_known.shape[1])[columns_of_surveys(spec)[survey.name]]
        alone = len(survey.covers) - len(survey.sums)
        weights = weights[:alone].sum(axis=0, keepdims=True) if summed else weights
        is_unknown = ~expected.is_known @ weights.T > 0
        summary = Summary(*np.where(is_unknown, np.nan, expected.result.sums(weights, level)))
        names = [TOTAL] if summed else list(survey.covers)
        columns = by_year(spec, "stratum", names, summary, "sd_log")
        seen = _observed_columns(_summed(observed, survey) if summed else observed, level)
        tables.append(pd.DataFrame({"survey": survey.name, **columns, **seen}))
    return pd.concat(tables, ignore_index=True)


def _summed(observed: np.ndarray, survey: Survey) -> np.ndarray:
    """Add up a survey's observations over strata, in the years in which all were surveyed.

    `observed` is (3, stratum, year): the values, their stated CVs and their CVs as fitted. The
    result has the same form, with one stratum.
    """
    strata = [name for name in survey.covers if name not in survey.sums]
    errors = np.where(observed[0] == 0, 0.0, observed[0] * observed[1:])
    total, *variances = (
        sum_over(pd.DataFrame(each.T, columns=list(survey.covers)), strata, survey.sums).to_numpy()
        for each in (observed[0], *errors**2)
    )
    with np.errstate(invalid="ignore"):
        return np.vstack([total, np.sqrt(variances) / total])[:, None]


def _observed_columns(observed: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """Make the columns of observations and their intervals, from an array as `_summed` takes."""
    value, stated, widened = observed.reshape(3, -1)
    log_value = np.log(np.where(value > 0, value, np.nan))
    columns = {"observed": value, "cv": stated, "total_cv": widened}
    for name, cv in (("observed", stated), ("widened", widened)):
        interval = lognormal_summary(log_value, np.log1p(cv**2), level)
        columns |= {f"{name}_lower": interval.lower, f"{name}_upper": interval.upper}
    return columns
