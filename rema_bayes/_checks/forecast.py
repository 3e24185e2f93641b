"""Forecasts of the last biomass surveys, each from a fit that has not seen its year or later."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import logsumexp

from .._base import options as _options
from .._base.errors import FitWarning, listed, warn
from .._base.progress import Failure, run_all
from .._engine.draws import Draws
from .._results.fitted import fit_problem
from .._results.tables import Result, membership
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS, Survey
from .._walk import problem_of
from .._walk.problem import WalkProblem
from ..parts._likelihood import Likelihood
from . import kernels
from .at_parameters import ModelAtParameters
from .refits import problem_for_refits


class _Task(NamedTuple):
    """One year's forecast: the problem without that year or any later, and the rows to predict."""

    problem: WalkProblem
    rows: dict[int, float]  # the observed value of each row to be scored, by its position
    seed: int


def forecast_check(
    spec: Spec, surveys: int, method: str, seed: int, executor: Executor | None
) -> pd.DataFrame:
    """Forecast each of the last `surveys` biomass surveys from earlier data, and score them."""
    method, seed = _options.method(method), _options.seed(seed)
    problem_for_refits(spec, method, "forecast_check")
    biomass = spec.surveys[0]
    table = biomass.table.to_frame().dropna(subset="value").rename(columns={"value": "observed"})
    count = _options.whole("surveys", surveys, 1, 500)
    years = sorted(set(table["year"]) & set(spec.years))[-count:]
    tasks = {year: _task(spec, method, year, seed) for year in years}
    possible = {year: task for year, task in tasks.items() if task.rows}
    outcomes = run_all(_forecast, list(possible.values()), executor, "Forecasts")
    cells_by_row: dict[int, dict[str, Any]] = {}
    for task, outcome in zip(possible.values(), outcomes, strict=True):
        if isinstance(outcome, Failure):
            outcome = {row: {"note": f"The fit failed. {outcome.reason}"} for row in task.rows}
        cells_by_row |= {int(biomass.source_row[row]): cells for row, cells in outcome.items()}
    table = table[table["year"].isin(years)]
    rows = [cells_by_row.get(at) or {"note": _why_not(biomass, at)} for at in table.index]
    scores = pd.DataFrame(rows, table.index, [*SCORES, "ok", "note"])
    table = table.drop(columns="cv").join(scores.astype(dict.fromkeys(SCORES, float)))
    table = table.assign(
        ok=table["ok"].eq(True), place=table["stratum"].map([*biomass.covers].index)
    )
    table = table.sort_values(["year", "place"], ignore_index=True).drop(columns="place")
    table.insert(0, "survey", BIOMASS)
    table.attrs |= {"unit": spec.unit, "measure": spec.measure}
    if len(doubtful := table[~table["ok"]]):
        where = listed((f"{row.stratum} {row.year}" for row in doubtful.itertuples()), 6)
        warn(
            f"forecast_check: {len(doubtful)} of {len(table)} forecasts could not be made, or are "
            f"from a fit that failed a diagnostic: {where}. See the column `note`.",
            FitWarning,
        )
    return table


def _why_not(biomass: Survey, source_row: int) -> str:
    """Say why a row of the biomass survey's table has no forecast."""
    if source_row in biomass.source_row:
        which = (
            "A part of it" if biomass.table.stratum[source_row] in biomass.sums else "Its stratum"
        )
        return f"{which} has no earlier positive estimate to forecast from."
    return "This model does not fit zeros, so it cannot score a forecast of a zero."


def _task(spec: Spec, method: str, year: int, seed: int) -> _Task:
    """Prepare the forecast of one year's biomass survey.

    A row is scored only if every stratum that it covers has an earlier positive estimate.
    """
    biomass = spec.surveys[0]
    is_positive = biomass.table.value[biomass.source_row] > 0
    founded = biomass.stratum[is_positive & (biomass.year < year)]
    unfounded = np.setdiff1d(np.arange(len(spec.strata)), founded)
    covered = membership(spec, list(biomass.covers.values()))[biomass.stratum]
    is_founded = ~covered[:, unfounded].any(axis=1)
    blanked = replace(spec, surveys=[_blanked(survey, year) for survey in spec.surveys])
    problem = problem_of(blanked, method, "forecast_check").rewind_to(year - 1)
    if unfounded.size:
        # A stratum with no earlier estimate needs a level, so it keeps one made-up row. Its walk
        # has a flat start, so that row affects nothing else.
        rows = problem.observed
        dropped = np.isin(rows.strata, unfounded).sum(axis=1) > 0
        made_up = [np.flatnonzero(biomass.stratum == stratum)[-1] for stratum in unfounded]
        rows.weight[made_up], dropped[made_up] = 1, False
        problem = problem.replace_rows(weight=rows.weight).drop_rows(dropped)
    scored_rows = np.flatnonzero(is_founded & (biomass.year == year)).tolist()
    return _Task(problem, {row: biomass.value[row] for row in scored_rows}, seed)


def _blanked(survey: Survey, year: int) -> Survey:
    """Copy a survey with its values from `year` on hidden, so that none can reach a fit.

    Each is replaced by the geometric mean of its stratum's earlier positive estimates.
    """
    later = survey.year >= year
    average = np.exp(survey.typical_log_value(year - 1))
    value = np.where(later, average[survey.stratum], survey.value)
    as_read = survey.table.value.copy()
    as_read[survey.source_row[later]] = value[later]
    return replace(survey, value=value, table=replace(survey.table, value=as_read))


def _forecast(task: _Task) -> dict[int, dict[str, Any]] | Failure:
    """Fit the earlier data, and give the scores, `ok` and `note` of each row that is forecast."""
    refit = fit_problem(task.problem, task.seed)
    # A parameter at its boundary is an optimum like any other.
    failed = {c.check: c.advice for c in refit.checks if not c.passed and c.check != "boundary"}
    if "gradient" in failed:
        return Failure(failed["gradient"])
    verdict = {"ok": not failed, "note": " ".join(failed.values())}

    mixtures = predictions(task.problem, refit.raw_result, list(task.rows))
    likelihood = task.problem.spec.surveys[0].likelihood
    each = zip(task.rows.items(), mixtures, strict=True)
    return {
        row: score_forecast(likelihood, mixture, value) | verdict for (row, value), mixture in each
    }


SCORES = ("predicted", "lower", "upper", "log_score", "quantile")
_DRAWS = 600
_FARTHEST = 60.0  # from the mean, on the log scale, that a quantile is sought


class Mixture(NamedTuple):
    """Equally likely Gaussians for one row's log mean, with its likelihood's arguments at each."""

    mean: np.ndarray
    variance: np.ndarray
    arguments: np.ndarray  # (argument, Gaussian)


def predictions(problem: WalkProblem, result: Result, rows: list[int]) -> list[Mixture]:
    """Predict the log means of the biomass survey's rows at these positions.

    For a Laplace fit, the parameters are held at their estimates.
    """
    model = ModelAtParameters(problem, "forecast_check")
    if not isinstance(result, Draws):
        return _given_parameters(model, result.value[None], result.states, rows)
    likelihoods = [Likelihood.BY_NAME[survey.likelihood] for survey in problem.spec.surveys]
    log_means, cvs = (array[:, rows].T for array in problem.describe(*result.pooled())[1:3])
    drawn = [Mixture(m, 0 * m, np.array([m, cv])) for m, cv in zip(log_means, cvs, strict=True)]
    if likelihoods[0].HAS_FAT_TAILS:
        return drawn
    # Draws of the states are too few in the tails, so use their Gaussian wherever it is accurate.
    smooth = _given_parameters(model, result.thinned(_DRAWS)[0], result.point()[1], rows)
    is_exact = problem.is_built_in and not any(each.HAS_FAT_TAILS for each in likelihoods)
    if is_exact or likelihoods[0].MOST_PREDICTIONS:
        return smooth
    return [a if _has_moments_of(a, b.mean) else b for a, b in zip(smooth, drawn, strict=True)]


def _has_moments_of(mixture: Mixture, draws: np.ndarray) -> bool:
    """Say whether a mixture has nearly the mean and SD of these draws of the log mean."""
    sd = np.sqrt(mixture.variance.mean() + mixture.mean.var())
    return abs(mixture.mean.mean() - draws.mean()) < 0.08 * sd and abs(draws.std() / sd - 1) < 0.06


def _given_parameters(
    model: ModelAtParameters, values: np.ndarray, states: np.ndarray, rows: list[int]
) -> list[Mixture]:
    """Predict each row's log mean, with one Gaussian for each draw of `values` (draw, parameter).

    The search for each mode starts from `states`. A draw whose mode is not found is left out.
    """
    at_mode, variance, offset, arguments = model.judge_rows(kernels.row_moments, values, states)
    has_mode = np.isfinite(at_mode).any(axis=1)
    return [
        Mixture(
            (at_mode + offset)[has_mode, row],
            variance[has_mode, row],
            arguments[has_mode, :, row].T,
        )
        for row in rows
    ]


def score_forecast(likelihood: str, mixture: Mixture, value: float) -> dict[str, float]:
    """Score a forecast against the observed value, giving each of `SCORES`.

    They are the forecast's median and 95% interval, the log density of the value's log (for a zero,
    its log chance), and the value's quantile in the forecast.
    """
    family = Likelihood.BY_NAME[likelihood]
    if (most := family.MOST_PREDICTIONS) and len(mixture.mean) > most:
        ranks = ((np.arange(most) + 0.5) / most * len(mixture.mean)).astype(int)
        spread_out = np.argsort(mixture.variance)[ranks]
        mixture = Mixture(*(array[..., spread_out] for array in mixture))
    mixture = mixture._replace(arguments=mixture.arguments[: len(family.ARGUMENTS)])
    centre = float(np.median(mixture.mean))

    def quantile(chance: float) -> float:
        def excess(log_value: float) -> float:
            return family.forecast(*mixture, np.exp(log_value))[1].mean() - chance

        if excess(centre - _FARTHEST) > 0:
            return 0.0
        if excess(centre + _FARTHEST) < 0:
            return np.inf
        return float(np.exp(brentq(excess, centre - _FARTHEST, centre + _FARTHEST, xtol=1e-6)))

    log_density, below = family.forecast(*mixture, value)
    log_score = float(logsumexp(log_density) - np.log(len(log_density)))
    chance = below.mean() if value > 0 else below.mean() / 2  # the middle of the zeros' share
    return dict(zip(SCORES, (*map(quantile, (0.5, 0.025, 0.975)), log_score, chance), strict=True))
