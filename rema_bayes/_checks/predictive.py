"""Predictive checks: where the data's residuals fall among those of replicate data."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._base import options as _options
from .._engine.draws import Draws
from .._results.fitted import Fitted
from .._spec.spec import Spec
from ..parts._likelihood import Likelihood
from . import kernels
from .at_parameters import ModelAtParameters, checked_draws
from .residuals import ALL_STRATA, survey_groups

_TAIL = 0.005
COLUMNS = [
    "states", "survey", "stratum", "statistic", "observed", "replicated", "lower", "upper",
    "p_value", "passed",
]  # fmt: skip


def predictive_check(fit: Fitted, count: int, seed: int) -> pd.DataFrame:
    """Compare statistics of the data's residuals with those of `count` replicate data sets.

    In the rows whose `states` is "new", the replicates have new random walks, and each observation
    is compared with its prediction from the others. In those marked "fitted", the replicates are
    new surveys of the fitted states, and residuals are measured from those states.
    """
    model = ModelAtParameters.for_check(fit, "predictive_check")
    spec, result = model.problem.spec, fit.raw_result
    count = checked_draws(spec, count, least=100)
    random = np.random.default_rng(_options.seed(seed))
    if isinstance(result, Draws):
        values, states = result.thinned(count)
    else:
        values = np.tile(result.value, (count, 1))
        states = result.states + model.problem.deviations(result, count, random)
    observed = model.problem.observed.value
    new_states = model.simulate_walks(values, states[:, 0], random)
    new, refitted = (
        model.simulate_surveys(values, walks, random) for walks in (new_states, states)
    )

    # Each observation against its prediction from all the others.
    distinct = slice(None) if isinstance(result, Draws) else slice(1)  # Laplace repeats one value
    judged = model.judge_rows(kernels.left_out, values[distinct], states[distinct])
    of_data = _standardised(observed, *judged)
    of_new = _standardised(new, *model.judge_rows(kernels.left_out, values, new_states, new))
    left_out = np.stack(np.broadcast_arrays(of_data, of_new))
    fitted = model.problem.describe(values, states)
    about_states = [
        _standardised(y, fitted.log_means, fitted.cvs, 0.0) for y in (observed, refitted)
    ]
    zeros = [np.stack([np.broadcast_to(observed, y.shape), y]) == 0 for y in (new, refitted)]
    rows = [
        *(("new", *row) for row in _tails(spec, left_out, zeros[0])),
        *(("fitted", *row) for row in _tails(spec, np.stack(about_states), zeros[1])),
    ]
    return pd.DataFrame(rows, columns=COLUMNS)


def _standardised(y: np.ndarray, log_mean: np.ndarray, cv: np.ndarray, variance: Any) -> np.ndarray:
    """Compute standardised residuals on the log scale, with NaN for zeros.

    `variance` is that of the predicted `log_mean`, and is added to the survey's own.
    """
    return (np.log(np.where(y > 0, y, np.nan)) - log_mean) / np.sqrt(variance + np.log1p(cv**2))


def _statistics(
    residuals: np.ndarray, strata: np.ndarray, years: np.ndarray
) -> dict[str, np.ndarray]:
    """Compute the spread, autocorrelation, trend and largest size of a group's residuals.

    Parameters
    ----------
    residuals : (..., row)
        The residuals, sorted by stratum and then by year. NaN is left out.
    strata, years : (row,)
        Each row's stratum, numbered from zero, and its year.

    Returns
    -------
    dict
        An array (...) for each statistic, by name.
    """
    present, filled = ~np.isnan(residuals), np.nan_to_num(residuals)
    squares = (filled**2).sum(axis=-1)
    time = years - (np.bincount(strata, years) / np.bincount(strata))[strata]
    neighbours = filled[..., 1:] * filled[..., :-1] * (strata[1:] == strata[:-1])
    with np.errstate(all="ignore"):
        return {
            "spread": np.sqrt(squares / present.sum(axis=-1)),
            "autocorrelation": neighbours.sum(axis=-1) / squares,
            "trend": filled @ time / np.sqrt(squares * (present @ time**2)),
            "extreme": np.where(squares > 0, np.abs(filled).max(axis=-1), np.nan),
        }


def _tails(spec: Spec, residuals: np.ndarray, zeros: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """Compare each statistic of each survey and stratum with its replicates.

    `residuals`, and the mask of `zeros`, are (observed or replicated, draw, row). It yields rows of
    the table, from the column `survey` on.
    """
    observations, surveys = spec.observations(), {survey.name: survey for survey in spec.surveys}
    residuals = np.where(spec.sets_its_own_q() | ~spec.is_observed(), np.nan, residuals)
    for survey, stratum, in_group in survey_groups(observations):
        strata = pd.factorize(observations["stratum"].iloc[in_group])[0]
        order = np.argsort(strata, kind="stable")
        rows, years = in_group[order], observations["year"].to_numpy()
        statistics = _statistics(residuals[..., rows], strata[order], years[rows])
        if Likelihood.BY_NAME[surveys[survey].likelihood].GIVES_ZEROS:
            statistics["zeros"] = zeros[..., in_group].sum(axis=-1).astype(float)
        for statistic, both in statistics.items():
            if (usable := both[:, np.isfinite(both).all(axis=0)]).size:
                # Among many strata some tail is small by chance, so each must be smaller to fail.
                among = 1 if stratum == ALL_STRATA else len(surveys[survey].covers)
                yield survey, stratum, statistic, *tail_row(usable, _TAIL / among)


def tail_row(both: np.ndarray, tail: float) -> tuple[Any, ...]:
    """Compare one statistic with its replicates, and give the `COLUMNS` from `observed` on.

    `both` is (observed or replicated, draw). The check passes if the p-value is further than `tail`
    from both 0 and 1.
    """
    seen, replicated = both
    chance = np.mean(replicated > seen) + np.mean(replicated == seen) / 2
    middle = np.quantile(replicated, [0.5, 0.025, 0.975])
    return np.median(seen), *middle, chance, bool(tail < chance < 1 - tail)
