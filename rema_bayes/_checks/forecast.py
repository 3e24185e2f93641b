"""Forecasts of the last biomass surveys, each from a fit that has not seen its year or later."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _options
from .._errors import FitWarning, listed, warn
from .._inference.methods import fit_problem, problem_of
from .._inference.problem import Problem
from .._spec.spec import Spec
from .._spec.surveys import BIOMASS, Survey
from .._tasks import Failure, run_all
from .predictions import SCORES, predictions, scored
from .refits import problem_for_refits


class _Task(NamedTuple):
    problem: Problem
    rows: dict[int, float]  # those to be scored, each with its value
    seed: int


def forecast_check(
    spec: Spec, surveys: int, method: str, seed: int, executor: Executor | None
) -> pd.DataFrame:
    method, seed = _options.method(method), _options.seed(seed)
    problem_for_refits(spec, method, "forecast_check")
    biomass = spec.surveys[0]
    table = biomass.table.to_frame().dropna(subset="value").rename(columns={"value": "observed"})
    years = sorted(set(table["year"]) & set(spec.years))[
        -_options.whole("surveys", surveys, 1, 500) :
    ]
    tasks = {year: _task(spec, method, year, seed) for year in years}
    possible = {year: task for year, task in tasks.items() if task.rows}
    outcomes = run_all(_forecast, list(possible.values()), executor, "Forecasts")
    found: dict[int, dict[str, Any]] = {}
    for task, outcome in zip(possible.values(), outcomes, strict=True):
        failed = (
            {"note": f"The fit failed. {outcome.reason}"} if isinstance(outcome, Failure) else None
        )
        found |= {int(biomass.source_row[row]): failed or outcome[row] for row in task.rows}
    table = table[table["year"].isin(years)]
    rows = [found.get(at) or {"note": _why_not(biomass, at)} for at in table.index]
    scores = pd.DataFrame(rows, table.index, [*SCORES, "ok", "note"])
    table = table.drop(columns="cv").join(scores.astype(dict.fromkeys(SCORES, float)))
    table = table.assign(ok=table["ok"].eq(True), place=table["stratum"].map(spec.strata.index))
    table = table.sort_values(["year", "place"], ignore_index=True).drop(columns="place")
    table.insert(0, "survey", BIOMASS)
    table.attrs["unit"] = spec.unit
    if len(doubtful := table[~table["ok"]]):
        where = listed((f"{row.stratum} {row.year}" for row in doubtful.itertuples()), 6)
        warn(
            f"forecast_check: {len(doubtful)} of {len(table)} forecasts could not be made, or are "
            f"from a fit that failed a diagnostic: {where}. See the column `note`.",
            FitWarning,
        )
    return table


def _why_not(biomass: Survey, source_row: int) -> str:
    if source_row in biomass.source_row:
        return "Its stratum has no earlier positive estimate to forecast from."
    return "This model does not fit zeros, so cannot score one."


def _task(spec: Spec, method: str, year: int, seed: int) -> _Task:
    biomass = spec.surveys[0]
    is_positive = biomass.table.value[biomass.source_row] > 0
    is_founded = np.isin(biomass.stratum, biomass.stratum[is_positive & (biomass.year < year)])
    blanked = replace(spec, surveys=[_blanked(survey, year) for survey in spec.surveys])
    problem = problem_of(blanked, method, "forecast_check").until(year - 1)
    if (unfounded := np.unique(biomass.stratum[~is_founded])).size:
        # One made-up row gives each a level, and with its flat start tells nothing else.
        rows = problem.observed
        dropped = np.isin(rows.strata, unfounded).sum(axis=1) > 0
        made_up = [np.flatnonzero(biomass.stratum == own)[-1] for own in unfounded]
        rows.weight[made_up], dropped[made_up] = 1, False
        problem = problem.with_rows(weight=rows.weight).without(dropped)
    scored_rows = np.flatnonzero(is_founded & (biomass.year == year)).tolist()
    return _Task(problem, {row: biomass.value[row] for row in scored_rows}, seed)


def _blanked(survey: Survey, year: int) -> Survey:
    """With the earlier average in place of every later value, so that none can reach a fit."""
    later = survey.year >= year
    value = np.where(
        later, np.exp(survey.typical_log_value(year - 1))[survey.stratum], survey.value
    )
    as_read = survey.table.value.copy()
    as_read[survey.source_row[later]] = value[later]
    return replace(survey, value=value, table=replace(survey.table, value=as_read))


def _forecast(task: _Task) -> dict[int, dict[str, Any]] | Failure:
    result, checks, _ = fit_problem(task.problem, task.seed)
    # A parameter at its boundary is an optimum like any other.
    failed = {c.check: c.advice for c in checks if not c.passed and c.check != "boundary"}
    if "gradient" in failed:
        return Failure(failed["gradient"])
    verdict = {"ok": not failed, "note": " ".join(failed.values())}

    def each() -> Iterator[tuple[int, dict[str, Any]]]:
        found = predictions(task.problem, result.as_inferred(), list(task.rows))
        for (row, value), own in zip(task.rows.items(), found, strict=True):
            yield row, scored(task.problem.spec.surveys[0].likelihood, own, value) | verdict

    return dict(each())
