"""What a user's program expects of each row of its surveys. It says nothing of other years."""

import numpy as np
import pandas as pd

from .._inference.compiled import bind, in_batches
from .._inference.conditional import Marginal
from .._inference.draws import Draws
from .._inference.estimate import matrix_root
from .._inference.problem import Problem
from .._spec.parameters import GIVEN_PARAMETERS
from .._spec.spec import TOTAL
from .fitted import Fitted
from .tables import Result

_DRAWS = 1000
_STEP = 1e-5


def program_expectations(fit: Fitted) -> pd.DataFrame:
    """`estimate`, `sd_log` and `total_cv` of each row, then of each survey's complete years."""
    if fit.saved_expectations is not None:
        return fit.saved_expectations
    problem = fit.problem("survey_fit", GIVEN_PARAMETERS)
    spec = problem.spec
    log_mean, cv, deviations = _rows(problem, fit.result.as_inferred())
    rows = spec.observations()[["survey", "stratum", "year"]].assign(
        is_total=False,
        estimate=np.exp(log_mean),
        sd_log=np.linalg.norm(deviations, axis=0),
        total_cv=cv,
    )
    totals, strata = [], {survey.name: len(survey.covers) for survey in spec.surveys}
    for (survey, year), own in (rows := rows[spec.is_observed()]).groupby(["survey", "year"]):
        if len(own) == strata[survey]:
            total = own["estimate"].sum()
            sd_log = np.linalg.norm(deviations[:, own.index] @ own["estimate"].to_numpy() / total)
            totals.append((survey, TOTAL, year, True, total, sd_log, np.nan))
    return pd.DataFrame([*rows.itertuples(index=False), *totals], columns=rows.columns).astype(
        rows.dtypes
    )


def _rows(problem: Problem, result: Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Log means and CVs at the estimates, and deviations whose squares add up to the variance."""
    kernel, (values, states) = bind("_inference.density:describe", problem.data), result.point()

    def at(values: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        return in_batches(kernel, problem.unconstrained(values), states)[1:]

    (log_mean,), (cv,) = at(values[None], states[None])
    if isinstance(result, Draws):
        drawn = at(*result.thinned(_DRAWS))[0]
        return log_mean, cv, (drawn - drawn.mean(axis=0)) / np.sqrt(_DRAWS)
    given = Marginal(problem.data)(problem.unconstrained(values), states).root()
    moves = matrix_root(result.covariance).T
    by_values = np.concatenate([np.zeros((len(given), len(values))), moves])
    by_states = np.concatenate([given, result.jacobian.times(moves)])
    moved = at(values + _STEP * by_values, states + _STEP * by_states)[0]
    return log_mean, cv, (moved - log_mean) / _STEP
