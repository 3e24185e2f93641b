"""The one kind of result that every method returns."""

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ._advice.assessed import Assessed
from ._advice.combine import times_mortality
from ._errors import FitWarning, InputError, listed, warn
from ._files import FilePath
from ._results import display, tables
from ._results.diagnostics import Check, cautions
from ._results.estimate import FIXED, Estimate
from ._results.tables import Result
from ._spec.priors import Prior
from ._spec.spec import Spec, parse_mortality

if TYPE_CHECKING:
    from ._base_model import BaseModel

FAULTY_METHOD = "admb_outside"
METHOD_NAMES = {
    "nuts": "posterior by NUTS",
    "mle": "maximum likelihood",
    "map": "maximum a posteriori",
    "admb": "ADMB's own estimates",
    FAULTY_METHOD: "the faulty ADMB objective",
}


class Fit(Assessed):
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
        """Whether every diagnostic passed."""
        return all(check.passed for check in self._checks)

    @property
    def objective(self) -> float | None:
        """The negative log marginal likelihood, with any priors. None for NUTS."""
        if isinstance(self._result, Estimate) and self.method != "admb":
            return self._result.objective
        return None

    @property
    def aic(self) -> float | None:
        """Twice the objective, plus twice the number of estimated parameters. None for NUTS."""
        if self.objective is None or not isinstance(self._result, Estimate):
            return None
        return 2 * self.objective + 2 * int(np.sum(self._result.status != FIXED))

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
        if not isinstance(self._stock, Spec) or self.method == "admb":
            raise InputError(
                f"{purpose}: needs a fit of the random-walk model by this package. "
                "Call it on the result of Model(...).fit()."
            )
        return self._stock

    def _mortality(self, given: Any) -> float | Prior:
        mortality = self._stock.natural_mortality if given is None else parse_mortality(given)
        if mortality is None:
            raise InputError(
                f"{self._stock.name}: advice needs natural mortality. Pass natural_mortality, or "
                "set it under [harvest] in the model."
            )
        return mortality

    def _overfishing_limits(
        self, year: int, natural_mortality: Any, at_median: bool = False
    ) -> Result:
        mortality = self._mortality(natural_mortality)
        return times_mortality(self._result.in_year(year), slice(None), mortality, at_median)

    def _cautions_on_limits(self) -> list[str]:
        return [self._model._CAUTION_ON_ADVICE] if self._model._CAUTION_ON_ADVICE else []

    def _priors(self) -> pd.DataFrame:
        return self._model.priors(self.method if self.method in ("map", "nuts") else "mle")

    def _failures(self) -> list[str]:
        return [check.advice for check in self._checks if not check.passed]

    def _warn_of_failures(self) -> None:
        for advice in self._failures():
            warn(f"{self._stock.name}: {advice}", FitWarning)

    def _warn_if_unsound(self) -> None:
        if any(c.check in ("valid_for_advice", "gradient") and not c.passed for c in self._checks):
            self._warn_of_failures()

    def _title(self) -> str:
        title = f"{self._stock.name}: {METHOD_NAMES[self.method]}"
        if self.aic is not None:
            return f"{title}, objective {self.objective:.2f}, AIC {self.aic:.1f}"
        sampler = self._provenance.get("sampler")
        return title + (
            f", {sampler['chains']} chains of {sampler['draws']:,} draws" if sampler else ""
        )

    def _view(self) -> display.View:
        with_catch = self._stock.natural_mortality is not None
        heading = "Advice" if with_catch else "Biomass (set natural mortality for catch advice)"
        doubts = [*self._failures(), *self._inflated_shares(len(self._stock.years) - 1)]
        doubts += cautions(self._stock.parameters, self._result.parameters(0.95))
        doubts += self._cautions_on_limits() if with_catch else []
        return display.View(
            self._title() + (". All diagnostics passed." if self.ok and self._checks else ""),
            doubts,
            {
                f"{heading}, with 95% intervals": display.advice(
                    self, self._stock.unit, with_catch
                ),
                "Parameters": self.parameters(),
            },
        )

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()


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
