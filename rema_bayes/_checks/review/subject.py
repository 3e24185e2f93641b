"""A fit under review, with the Laplace fits from which its questions are answered."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..._advice.harvest import last_year_advice
from ..._base.errors import InputError
from ..._results.fitted import Fitted, fit_problem
from ..._spec.settings import merge_settings, read_settings
from ..._spec.spec import parse_spec
from ..._spec.spelling import Change
from ..._walk import problem_of
from ..._walk.problem import WalkProblem
from .findings import Effect


class Subject:
    """A fit under review, which can be refitted with other settings or without some rows."""

    def __init__(self, fit: Fitted) -> None:
        self.fit, self.method = fit, fit.laplace_method

    @cached_property
    def problem(self) -> WalkProblem:
        return self.fit.problem("review", self.method)

    @cached_property
    def twin(self) -> Fitted:
        """The Laplace fit with the same priors as the fit under review, which no seed can change.

        A Laplace fit is its own twin, unless its walk has a weight. That is fitted again, since its
        projection keeps another model's estimates.
        """
        is_its_own = self.fit.method != "nuts" and self.fit.spec("review").walk_weight == 1
        return self.fit if is_its_own else fit_problem(self.problem)

    @cached_property
    def advice(self) -> pd.DataFrame:
        """The last year's advice from `twin`, from which every change is measured."""
        return last_year_advice(self.twin)

    def effect_of(self, variant: Fitted) -> Effect:
        """Measure how much another fit would change the advice."""
        return effect_between(self.advice, last_year_advice(variant))

    def with_change(self, change: Change, method: str) -> "Subject | None":
        """Fit the model with a change to its settings, made as `Model.replace` would make it.

        The result is None if the change is refused, or if its fit fails a diagnostic.
        """
        try:
            settings = read_settings(merge_settings(self.fit.settings, change))
            problem = problem_of(parse_spec(settings), method)
            fit = replace(fit_problem(problem), settings=settings, fitted_problem=problem)
        except InputError:
            return None
        return Subject(fit) if fit.ok else None

    def without(self, *rows: int) -> Fitted | None:
        """Refit without the rows at these positions. Give None if that is refused or stalls."""
        is_dropped = np.isin(np.arange(len(self.problem.positions)), rows)
        try:
            fit = fit_problem(self.problem.drop_rows(is_dropped))
        except InputError:  # as when it is its stratum's only estimate
            return None
        return None if is_stalled(fit) else fit


def is_stalled(fit: Fitted) -> bool:
    """Say whether the search for the optimum stopped without converging."""
    return any(check.check == "gradient" and not check.passed for check in fit.checks)


def choose_advice_column(advice: pd.DataFrame) -> str:
    """Choose the column of advice that measures changes: max ABC if positive, or else biomass."""
    return "max_abc" if (advice["max_abc"] > 0).all() else "biomass"


def effect_between(before: pd.DataFrame, after: pd.DataFrame) -> Effect:
    """Measure the relative change between two tables of advice, whose last rows are the total."""
    column = choose_advice_column(before)
    old, new = (dict(zip(t["area"], t[column], strict=True)) for t in (before, after))
    changes = {area: float(new.get(area, 0) / old[area] - 1) for area in old}
    *_, total = changes.values()
    area = max(changes, key=lambda area: abs(changes[area]))
    return Effect(total, area, changes[area])
