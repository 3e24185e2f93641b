"""What a model expects of each row, for a user's program or a changing q. Other years have none."""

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


def row_expectations(fit: Fitted) -> pd.DataFrame:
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

    def at(unconstrained: np.ndarray, states: np.ndarray) -> list[np.ndarray]:
        found = in_batches(kernel, unconstrained, problem.padded_states(states))[1:]
        return [array[:, problem.positions] for array in found]

    centre = problem.unconstrained(values)
    (log_mean,), (cv,) = at(centre[None], states[None])
    if isinstance(result, Draws):
        values, states = result.thinned(_DRAWS)
        drawn = at(problem.unconstrained(values), states)[0]
        return log_mean, cv, (drawn - drawn.mean(axis=0)) / np.sqrt(_DRAWS)
    given = Marginal(problem.data)(centre, problem.padded_states(states)).root()[:, : len(states)]
    moves = matrix_root(result.covariance).T
    by_slots = np.pad(moves, [(len(given), 0), (0, len(centre) - len(values))])
    by_states = np.concatenate([given, result.jacobian.times(moves)])
    moved = at(centre + _STEP * by_slots, states + _STEP * by_states)[0]
    return log_mean, cv, (moved - log_mean) / _STEP
