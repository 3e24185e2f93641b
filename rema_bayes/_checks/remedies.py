"""Changes to a model that mend what a review finds, and what each would do to the advice."""

import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._advice.harvest import last_year_advice
from .._base.errors import InputError
from .._results.fitted import Fitted, fit_problem
from .._spec.parameters import SHARED_GROUP
from .._spec.settings import merge_settings, read_settings
from .._spec.spec import Spec, parse_spec
from .._spec.surveys import BIOMASS, Survey
from .._walk import problem_of
from .._walk.problem import WalkProblem
from .misfits import Misfit
from .residuals import ALL_STRATA

Change = dict[str, Any]  # the arguments of `Model.replace`


def as_code(change: Change) -> str:
    def typed(value: Any) -> str:
        if isinstance(value, Mapping):
            return f"{{{', '.join(f'{typed(key)}: {typed(v)}' for key, v in value.items())}}}"
        is_word = value is None or isinstance(value, bool)
        return repr(value) if is_word else json.dumps(value, ensure_ascii=False)

    return f"model.replace({', '.join(f'{key}={typed(value)}' for key, value in change.items())})"


def of_survey(survey: str, **options: Any) -> Change:
    """With no survey, they are the model's own."""
    if not survey:
        return options
    return {BIOMASS: options} if survey == BIOMASS else {"index": {survey: options}}


def joined(changes: Sequence[Change]) -> Change:
    indices = {name: o for change in changes for name, o in change.get("index", {}).items()}
    found = {key: value for change in changes for key, value in change.items()}
    return found | {"index": indices} if indices else found


def for_scatter(spec: Spec, failed: Sequence[Misfit]) -> Change:
    """`failed` are of one survey, the worst first. A weight serves where an extra CV cannot."""
    survey, size = failed[0].group.survey, failed[0].size
    strata = [misfit.group.stratum for misfit in failed]
    if size < 1 or spec.program is not None:
        return of_survey(survey.name, weight=float(f"{survey.weight / size**2:.2g}"))
    if survey.zeros == "constant" and (survey.table.value == 0).any():  # which no CV can span
        return _counting_zeros(survey)
    kind = "tweedie_cv" if survey.estimates_dispersion else "extra_cv"
    if any(p.kind == kind and p.fixed != 0 for p in survey.parameters):
        return of_survey(survey.name, **{kind: {"by": "stratum", "fixed": None, "prior": None}})
    others = [name for name in survey.covers if name not in strata]
    if ALL_STRATA in strata or not others:
        return of_survey(survey.name, extra_cv=True)
    groups = {"by": {"noisy": strata, "others": others}, "fixed": {"others": 0}}
    return of_survey(survey.name, extra_cv=groups)


def for_disagreement(spec: Spec, worst: Misfit) -> Change:
    survey = worst.group.survey
    if spec.program is not None:
        return of_survey(survey.name, weight=float(f"{survey.weight / 4:.2g}"))
    present = [parameter for parameter in survey.parameters if parameter.kind == "q"]
    q: dict[str, Any] = {}
    if worst.group.stratum != ALL_STRATA and any(len(p.strata) > 1 for p in present):
        q["by"] = "stratum"
    if worst.year:
        q["breaks"] = sorted({worst.year, *(p.years.start for p in present)} - {0})
    q |= {"fixed": None} if any(p.fixed is not None for p in present) else {}
    q |= {"prior": None} if "by" in q and any(p.prior for p in present) else {}
    return of_survey(survey.name, q=q)


def for_zeros(spec: Spec, survey: Survey) -> Change | None:
    if spec.program is not None or not survey.ignores_zeros:
        return None
    return _counting_zeros(survey)


def _counting_zeros(survey: Survey) -> Change:
    idle = dict.fromkeys(("zero_value", "zero_cv"))
    if survey.table.counts:
        idle |= dict.fromkeys(("likelihood", "dispersion", "tweedie_power"))
        return of_survey(survey.name, zeros="hauls", **idle)
    idle |= dict.fromkeys(("zeros", "extra_cv"))
    return of_survey(survey.name, likelihood="tweedie", dispersion="estimated", **idle)


def for_prior(spec: Spec, kind: str, settings: Mapping[str, Any]) -> Change | None:
    """The default in place of the user's own, or else more data for each parameter."""
    each = [p for p in spec.parameters if p.kind == kind and p.fixed is None]
    if spec.program is not None or not each or kind not in ("process_error", "q", "extra_cv"):
        return None
    if with_priors := [parameter for parameter in each if parameter.prior]:
        defaults = [of_survey(p.survey, **{kind: {"prior": None}}) for p in with_priors]
        return {"robust": False} if settings.get("robust") else joined(defaults)
    shared = [
        of_survey(p.survey, **{kind: {"by": "shared"}}) for p in each if p.group != SHARED_GROUP
    ]
    return joined(shared) if len(shared) > 1 else None


class Variants:
    """Laplace fits of a model with one thing changed, each held against that of the model."""

    def __init__(self, fit: Fitted) -> None:
        self._fit, self.method = fit, fit.laplace_method

    @cached_property
    def problem(self) -> WalkProblem:
        return self._fit.problem("review", self.method)

    @cached_property
    def base(self) -> Fitted:
        """Fitted again, since a projection or a scenario keeps the estimates of another model."""
        return fit_problem(self.problem)

    def spec_with(self, change: Change) -> Spec:
        return parse_spec(read_settings(merge_settings(self._fit.settings, change)))

    def with_change(self, change: Change) -> Fitted | None:
        try:
            return self.fitted(problem_of(self.spec_with(change), self.method))
        except InputError:
            return None

    def without(self, row: int) -> Fitted | None:
        try:
            return self.fitted(self.problem.without(np.arange(len(self.problem.positions)) == row))
        except InputError:  # as when it is its stratum's only estimate
            return None

    @staticmethod
    def fitted(problem: WalkProblem) -> Fitted | None:
        fit = fit_problem(problem)
        return None if is_stalled(fit) else fit

    def change_in_advice(self, variant: Fitted) -> pd.Series:
        return relative_change(variant, self.base)

    def effect(self, subject: str, variant: Fitted | None) -> str:
        """A sentence, with an area too if its advice moves much more than the total."""
        if variant is None:
            return ""
        changes = self.change_in_advice(variant)
        area, total = changes.abs().idxmax(), changes.iloc[-1]
        sentence = f"{subject} would {moved(total, 'the advice')}"
        if abs(changes[area]) > abs(total) + 0.05:
            sentence += f", and {moved(changes[area], f'that for {area}')}"
        return f"{sentence}."


def is_stalled(fit: Fitted) -> bool:
    return any(check.check == "gradient" and not check.passed for check in fit.checks)


def relative_change(fit: Fitted, other: Fitted) -> pd.Series:
    """By area and then in all: in max ABC, or in biomass where there is none."""
    mine, theirs = (last_year_advice(each).set_index("area") for each in (fit, other))
    column = "max_abc" if (theirs["max_abc"] > 0).all() else "biomass"
    return mine[column] / theirs[column] - 1


def moved(change: float, what: str) -> str:
    if abs(change) < 0.005:
        return f"move {what} by under 1%"
    return f"{'raise' if change > 0 else 'lower'} {what} by {abs(change):.0%}"
