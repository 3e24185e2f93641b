"""The one kind of result that every method returns."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import pandas as pd

from ._advice.assessment import Assessment
from ._advice.summary import view_of_fit
from ._assessed import Assessed
from ._errors import InputError, listed
from ._files import FilePath
from ._results import display, tables
from ._results.diagnostics import Check
from ._results.fitted import Fitted, HoldsFitted
from ._results.tables import Result
from ._spec.spec import Spec

if TYPE_CHECKING:
    from ._base_model import BaseModel


class Fit(Assessed, HoldsFitted):
    """A fitted model. Get one from `Model.fit` or `load`."""

    def __init__(
        self,
        model: "BaseModel",
        method: str,
        result: Result,
        checks: Sequence[Check],
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        self._model, self._method, self._result, self._checks = model, method, result, list(checks)
        self._stock = model._stock
        self._provenance = dict(provenance or {})  # seed, sampler settings, package versions
        self._fitted = Fitted(self._stock, method, result, self._checks, self._provenance)
        self._assessment = Assessment.of(self._fitted)

    @property
    def model(self) -> Any:
        return self._model

    @property
    def method(self) -> str:
        return self._method

    @property
    def seed(self) -> int | None:
        """The seed of a NUTS fit."""
        return self._provenance.get("seed")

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

        return survey_fit(self._spec("survey_fit"), self._result, survey, by, level)

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """One-step-ahead residuals at the estimates, which a right model makes standard normal.

        A stratum's first has nothing to be predicted from, and is zero. The seed spreads a
        Tweedie's zeros over their share of the distribution.
        """
        from ._checks.residuals import residuals

        return residuals(self._spec("residuals"), self._result, seed).drop(columns="informative")

    def sdnr(self, seed: int = 0) -> pd.DataFrame:
        """The SD of the residuals by survey and stratum, beside the range that chance allows."""
        from ._checks.residuals import residuals, sdnr

        return sdnr(residuals(self._spec("sdnr"), self._result, seed))

    def predictive_check(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Tail probabilities of the data among replicates, by survey and stratum.

        Trust the rows whose `states` are "new": those that reuse the fitted states flatter it.
        """
        from ._checks.predictive import predictive_check

        return predictive_check(self._spec("predictive_check"), self._result, draws, seed)

    def loo(self) -> pd.DataFrame:
        """Each observation's leave-one-out log density, with states integrated out. For NUTS."""
        from ._checks.leave_one_out import leave_one_out

        return leave_one_out(self._spec("loo"), self._result)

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

        method = "map" if self.method in ("map", "nuts") else "mle"
        return self_test(
            self._spec("self_test"), self._result, method, replicates, seed, level, executor
        )

    def to_arviz(self, predictive: bool = False, seed: int = 0) -> Any:
        """What the installed ArviZ's functions take. A Laplace fit gives draws from its Gaussian.

        `predictive=True` adds the prior and the prior and posterior predictive groups.
        """
        from ._saving.arviz_data import to_arviz

        return to_arviz(self, predictive, seed)

    def save(self, path: FilePath) -> None:
        """Write the data, model and results to one netCDF file, which `load` reads."""
        from ._saving.netcdf import save

        save(self, path)

    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page of advice, diagnostics, figures and tables."""
        from ._report import write_report

        write_report(self, path)

    def _spec(self, purpose: str) -> Spec:
        return self._fitted.spec(purpose)

    def _priors(self) -> pd.DataFrame:
        return self._model.priors(self.method if self.method in ("map", "nuts") else "mle")

    def _view(self) -> display.View:
        return view_of_fit(self._fitted)


def named_fits(fits: Any) -> dict[str, Fit]:
    """Fits by distinct names: their keys, or else their models' names, with methods if need be."""
    each = fits if isinstance(fits, Iterable) and not isinstance(fits, str) else [fits]
    given = dict(fits.items() if isinstance(fits, Mapping) else enumerate(each))
    # What read_admb returns for a report stands for ADMB's own estimates.
    given = {key: getattr(fit, "estimates", None) or fit for key, fit in given.items()}
    if not given or not all(isinstance(fit, Fit) for fit in given.values()):
        found = listed(type(fit).__name__ for fit in given.values()) or "none"
        raise InputError(
            f"fits: expected a list or dict of results of model.fit(), but found {found}."
        )
    if isinstance(fits, Mapping):
        return {str(name): fit for name, fit in given.items()}
    names = [fit._stock.name for fit in given.values()]
    if len(set(names)) < len(names) and len({fit.method for fit in given.values()}) > 1:
        names = [f"{fit._stock.name} ({fit.method})" for fit in given.values()]
    return dict(zip(distinct(names), given.values(), strict=True))


def distinct(names: Sequence[str]) -> list[str]:
    found: list[str] = []
    for name in names:
        own, count = name, 1
        while own in found:
            own = f"{name} #{(count := count + 1)}"
        found.append(own)
    return found
