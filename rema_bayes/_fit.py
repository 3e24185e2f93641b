"""The one kind of result that every method returns."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import pandas as pd

from ._advice.assessment import Assessment
from ._advice.bridge import what_changed
from ._advice.status import status
from ._advice.summary import view_of_fit
from ._assessed import Assessed
from ._base_model import BaseModel, definition_of
from ._errors import InputError, InputWarning, warn
from ._files import FilePath
from ._inference.diagnostics import Check
from ._inference.problem import Problem
from ._results import display, tables
from ._results.fitted import Fitted, HoldsFitted, as_fitted, record_of
from ._results.tables import Result
from ._spec.harvest_rule import parse_reference_years
from ._spec.spec import Spec


class Fit(Assessed, HoldsFitted):
    """A fitted model. Get one from `Model.fit` or `load`."""

    def __init__(
        self,
        model: BaseModel,
        method: str,
        result: Result,
        checks: Sequence[Check],
        provenance: Mapping[str, Any] | None = None,
        *,
        _problem: Problem | None = None,
        _expectations: pd.DataFrame | None = None,
    ) -> None:
        definition, provenance = definition_of(model), dict(provenance or {})
        self._model, self._stock = model, as_fitted(definition.stock, provenance)
        self._result, self._checks = result, list(checks)
        self._fitted = Fitted(
            self._stock,
            definition.settings,
            method,
            result,
            self._checks,
            provenance,
            program_problem=_problem if "program" in provenance else None,
            saved_expectations=_expectations,
            own=definition.own,
        )
        self._assessment = Assessment.of(self._fitted)

    @property
    def model(self) -> Any:
        return self._model

    @property
    def method(self) -> str:
        return self._fitted.method

    @property
    def seed(self) -> int | None:
        """The seed of a NUTS fit."""
        return self._fitted.provenance.get("seed")

    @property
    def ok(self) -> bool:
        """Whether every diagnostic passed. `cautions()` may hold other doubts."""
        return self._fitted.ok

    @property
    def objective(self) -> float | None:
        """The negative log marginal likelihood, with any priors. None for NUTS."""
        return self._fitted.objective

    @property
    def aic(self) -> float | None:
        """Twice the objective, plus twice the number of estimated parameters. None for NUTS."""
        return self._fitted.aic

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals. One at its boundary has no standard error."""
        return tables.parameters(self._stock, self._result, level)

    def diagnostics(self) -> pd.DataFrame:
        """Each check on the fit, and what to do about those that failed."""
        return pd.DataFrame(self._checks, columns=list(Check._fields))

    def survey_fit(
        self, survey: str | None = None, by: str = "stratum", level: float = 0.95
    ) -> pd.DataFrame:
        """Expected and observed values in each year, with stated and widened intervals.

        `by="total"` sums the strata of the biomass survey, and of indices marked `summable`.
        """
        from ._results.survey_fit import survey_fit

        return survey_fit(self._fitted, survey, by, level)

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """One-step-ahead residuals at the estimates, which a right model makes standard normal.

        A stratum's first has nothing to be predicted from, and is zero. The seed spreads a
        Tweedie's zeros over their share of the distribution. A spatial fit gives each haul's
        randomised quantile residual.
        """
        if self._fitted.own:
            return self._fitted.own.residuals(self._fitted, seed)
        from ._checks.residuals import residuals

        return residuals(self._fitted, seed).drop(columns="informative")

    def sdnr(self, seed: int = 0) -> pd.DataFrame:
        """The SD of the residuals by survey and stratum, beside the range that chance allows."""
        from ._checks.residuals import residuals, sdnr

        return sdnr(residuals(self._fitted, seed, "sdnr"))

    def predictive_check(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Tail probabilities of the data among replicates, by survey and stratum.

        Trust the rows whose `states` are "new": those that reuse the fitted states flatter it.
        A spatial fit checks its hauls' zeros and largest catches.
        """
        if self._fitted.own:
            return self._fitted.own.predictive_check(self._fitted, draws, seed)
        from ._checks.predictive import predictive_check

        return predictive_check(self._fitted, draws, seed)

    def loo(self) -> pd.DataFrame:
        """Each observation's leave-one-out log density, with states integrated out. For NUTS."""
        from ._checks.leave_one_out import leave_one_out

        return leave_one_out(self._fitted)

    def self_test(
        self,
        replicates: int = 200,
        *,
        seed: int = 0,
        level: float = 0.95,
        executor: Executor | None = None,
    ) -> pd.DataFrame:
        """Simulate from the estimates and refit, to show bias, coverage and failures."""
        from ._checks.self_test import self_test

        return self_test(self._fitted, replicates, seed, level, executor)

    def to_arviz(self, predictive: bool = False, seed: int = 0) -> Any:
        """What the installed ArviZ's functions take. A Laplace fit gives draws from its Gaussian.

        `predictive=True` adds the prior and the prior and posterior predictive groups.
        """
        from ._saving.arviz_data import to_arviz

        return to_arviz(self._fitted, predictive, seed)

    def save(self, path: FilePath) -> None:
        """Write the data, model and results to one netCDF file, which `load` reads."""
        from ._saving.netcdf import save

        save(self._fitted, path)

    def status(self, reference_years: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each year's biomass over its mean in the reference years, and the chance of under half.

        `reference_years` holds years or spans, as in `["1980-1984", "1990-1997"]`. The default is
        the model's `harvest.reference_years`.
        """
        years = self._stock.rule.reference_years
        if reference_years is None and not years:
            raise InputError('status: needs reference years, as in fit.status("1990-2005").')
        if reference_years is not None:
            years = parse_reference_years("reference_years", reference_years)
        return status(self._fitted, years, level)

    def report(
        self, path: FilePath, *, years: int | Sequence[int] | None = None, previous: Any = None
    ) -> None:
        """Write the advice, figures, tables and diagnostics: for Word if `path` ends in .docx,
        and otherwise as one HTML page.

        `years` and `previous` are as for `specifications`. Given last time's fit, the report also
        has a bridge from it, for which last time's model is fitted to this time's data.
        """
        from ._report import write_report

        write_report(self._fitted, [path], years, *previous_and_steps(self, previous))

    def _view(self) -> display.View:
        return view_of_fit(self._fitted)


def previous_and_steps(fit: Fit, previous: Any) -> tuple[Any, dict[str, Fitted]]:
    """What `specifications` takes, and the fits of a bridge from last time's to this."""
    if not isinstance(previous, Fit):
        return previous, {}
    before, now = record_of(previous), record_of(fit)
    steps = {"last time": before, "this time": now}
    is_walk = isinstance(before.stock, Spec) and isinstance(now.stock, Spec)
    if is_walk and {"data", "model"} <= set(what_changed(before, now)):
        try:
            between = record_of(_on_new_data(previous, now))
            steps = {"last time": before, "last time's model, new data": between, "this time": now}
        except InputError as error:
            warn(f"bridge: last time's model cannot take the new data, so has no step. {error}")
    assessment = Assessment.of(before)
    return (assessment, assessment.mortality()), steps


def _on_new_data(previous: Fit, now: Fitted) -> Fit:
    names = [survey.name for survey in record_of(previous).spec("bridge").surveys]
    tables = {s.name: {"data": s.table} for s in now.spec("bridge").surveys if s.name in names}
    years = {"start_year": now.stock.years[0], "end_year": now.stock.years[-1]}
    with warnings.catch_warnings(action="ignore", category=InputWarning):  # this fit has them too
        model = previous.model.replace(biomass=tables.pop("biomass"), index=tables, **years)
    return model.fit(previous.method, previous.seed or 0)
