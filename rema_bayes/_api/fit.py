"""What users hold: one fit, by any method, and all that it shares with a complex."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from .._advice import harvest
from .._advice.assessment import Assessment, HoldsAssessment, named_assessments
from .._advice.catches import exploitation
from .._advice.cautions import (
    cautions,
    mortality_with_warnings,
    warn_if_unsound,
)
from .._advice.harvest import Split
from .._advice.specifications import specifications
from .._advice.status import status
from .._advice.summary import view_of_fit
from .._advice.trend import trend
from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import Caution, FitWarning, InputError, warn
from .._base.files import FilePath
from .._base.from_r import is_in_r
from .._engine.diagnostics import Check
from .._results import display, tables
from .._results.derived import derived
from .._results.display import View
from .._results.fitted import Fitted, HoldsFitted
from .._results.projection import projected
from .._results.tables import Result
from .._spec.harvest_rule import parse_reference_years
from .._spec.program import LostProgram, parse_program
from .base_model import BaseModel, description_of, kind_of, settings_of
from .last_time import Refittable, last_time


class GivesAdvice(Refittable):
    @abstractmethod
    def _view(self) -> View: ...

    def __repr__(self) -> str:
        return self._view().text()

    def _repr_html_(self) -> str:
        return self._view().html()

    def cautions(self) -> pd.DataFrame:
        """Every doubt, with its remedy. The `topic` is "input", "fit" or "advice"."""
        return pd.DataFrame(cautions(self._assessment), columns=list(Caution._fields), dtype=str)

    def biomass(
        self, by: str = "total", level: float = 0.95, interval: str = "delta"
    ) -> pd.DataFrame:
        """Biomass in each year, `by` "total", "area" or "stratum".

        The `estimate` of an area or the total is the sum of its strata's. NUTS also gives the
        posterior `median` of that sum, and `mc_error`, the estimate's relative Monte Carlo error.
        `interval="marlow"` gives a Laplace fit's total the interval that ADMB gave it.
        """
        return self._assessment.biomass_table(by, level, interval)

    def trend(
        self,
        start: int,
        end: int | None = None,
        by: str = "total",
        below: float = 1.0,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """How much biomass has changed between two years, and the chance that it has declined.

        Parameters
        ----------
        start : int
            The earlier year.
        end : int, optional
            The later year. The default is the model's last, and a year after that is projected.
        by : {"total", "area", "stratum"}, default "total"
            What each row is for.
        below : float, default 1.0
            The ratio for `chance_below`. For the chance of a fall of over 30%, give 0.7.
        level : float, default 0.95
            The width of the interval.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` are biomass in `end` over that in `start`. `per_year` is
            the mean yearly change, so -0.02 is a fall of 2% a year. `chance_below` is the chance
            that the true ratio is under `below`.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> rb.example().fit("mle").trend(2012).round(2)
           start   end  estimate  lower  upper  per_year  chance_below
        0   2012  2022      0.81   0.67   0.98     -0.02          0.98
        """
        for fit in self._assessment.fits.values():  # an error that is at zero narrows the interval
            fit.warn_of_failures()
        return trend(self._assessment, start, end, by, below, level)

    def apportionment(self, level: float = 0.95, *, basis: Any = None) -> pd.DataFrame:
        """Each area's share in each year: of biomass, or in a complex of biomass times M.

        `basis` is "biomass", the name of a summable index, whose fitted values are then shared,
        or weights on both, such as `{"biomass": 0.5, "longline": 0.5}`. The default is the model's.
        """
        return harvest.apportionment(self._assessment.with_basis(basis), level)

    def specifications(
        self,
        years: int | Sequence[int] | None = None,
        previous: Any = None,
        *,
        abc: float | Sequence[float] | None = None,
        natural_mortality: Any = None,
    ) -> pd.DataFrame:
        """The executive-summary table of an assessment: M, tier, biomass, rates, OFL and ABC.

        Args:
            years: those to advise on. One year stands for it and the next. Years past the
                model's last are projected. The default is the two after the last survey.
            previous: last time's fit or complex, which is given for one year earlier. Or its
                published figures, as a table with a row for each quantity and a column a year.
            abc: an ABC below the maximum, or one for each year. The default is the model's,
                or in a complex the sum of each member's own `abc` or maximum.
            natural_mortality: as for `harvest`. It also serves a previous fit that has none.
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        if isinstance(previous, HoldsAssessment):
            (before,) = named_assessments(previous).values()
            previous = before, before.mortality(None if before.has_mortality else natural_mortality)
        return specifications(self._assessment, mortality, years, previous, abc)

    def harvest(
        self,
        natural_mortality: Any = None,
        year: int | None = None,
        *,
        buffer: float | None = None,
        basis: Any = None,
        split: Split | None = None,
        whole_tonnes: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Advice by area. In Tier 5, OFL = M * biomass, and max ABC = (1 - buffer) * OFL.

        Args:
            natural_mortality: a number or a distribution. The default is the model's.
            year: the default is the model's last. A later one is projected.
            buffer: the default is the model's, or 0.25.
            basis: how the catch is shared between areas, as for `apportionment`.
            split: areas to divide again, as `{"EGOA": {"WYAK": 0.4, "SEO": 0.6}}`. The default is
                the model's. In a complex it acts after each member's own.
            whole_tonnes: round so that the areas still add up to the total.
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality, buffer)
        assessment = self._assessment.until(year).with_basis(basis)
        return harvest.harvest(assessment, mortality, year, buffer, split, whole_tonnes, level)

    def apportion(
        self,
        total: float,
        year: int | None = None,
        *,
        basis: Any = None,
        split: Split | None = None,
        whole_tonnes: bool = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Divide a total from elsewhere, such as a Tier 3 ABC, between the areas by share."""
        warn_if_unsound(self._assessment)
        assessment = self._assessment.until(year).with_basis(basis)
        return harvest.apportion(assessment, total, year, split, whole_tonnes, level)

    def overfishing_chance(
        self, catch: float | Sequence[float], natural_mortality: Any = None, year: int | None = None
    ) -> pd.DataFrame:
        """The chance that each total catch exceeds the true OFL."""
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        return harvest.overfishing_chance(self._assessment.until(year), mortality, catch, year)

    def abc(
        self,
        p_star: float | Sequence[float],
        natural_mortality: Any = None,
        year: int | None = None,
    ) -> pd.DataFrame:
        """For each P*, a total catch with at most that chance of exceeding the true OFL.

        For any P* under a half it is below the OFL.
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        return harvest.abc(self._assessment.until(year), mortality, p_star, year)

    def exploitation(self, by: str = "total", level: float = 0.95) -> pd.DataFrame:
        """The fraction of biomass that was caught in each year, from the model's `harvest.catch`.

        Parameters
        ----------
        by : {"total", "area"}, default "total"
            What each row is for. Catches in the parts of a split area count towards that area.
        level : float, default 0.95
            The width of the interval, which is that of biomass: catches are taken as known.

        Returns
        -------
        DataFrame
            `year`, `catch`, and catch over biomass as `estimate`, `lower` and `upper`. By area, it
            starts with `area`. Only the model's years that have a catch are given.

        Examples
        --------
        >>> import pandas as pd
        >>> import rema_bayes as rb
        >>> catch = pd.DataFrame({"year": [2020, 2021], "catch": [460, 274]})
        >>> fit = rb.example().replace(harvest={"catch": catch}).fit("mle")
        >>> fit.exploitation()["estimate"].round(3).tolist()
        [0.006, 0.004]
        """
        return exploitation(self._assessment, by, level)

    def report(
        self,
        path: FilePath,
        thorough: bool = False,
        *,
        years: int | Sequence[int] | None = None,
        previous: Any = None,
        review: bool = True,
    ) -> None:
        """Write the review, advice, figures and tables, for Word or as one web page.

        Parameters
        ----------
        path : str or Path
            It is for Word if this ends in ".docx". That is for the public: it holds no code, and
            the review is its appendix.
        thorough : bool, default False
            As for `review`.
        years, previous : optional
            As for `specifications`. Given last time's fit or complex, the report also has a bridge
            from it, for which last time's model is fitted to this time's data.
        review : bool, default True
            Whether to include the review.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> rb.example().fit("mle").report("chapter.docx", review=False)
        """
        from .._report import write_report

        write_report(self._assessment, [path], years, last_time(self, previous), thorough, review)


class Fit(GivesAdvice, HoldsFitted):
    """A fitted model. Get one from `Model.fit` or `load`."""

    def __init__(
        self,
        model: BaseModel,
        method: str,
        result: Result,
        checks: Sequence[Check],
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        record = Fitted(
            description_of(model), method, result, result, list(checks), dict(provenance or {})
        )
        self._hold(model, record)

    def _hold(self, model: BaseModel, fit: Fitted) -> None:
        self._model = model
        self._fitted = replace(fit, settings=settings_of(model), kind=kind_of(model))
        self._assessment = Assessment.of(self._fitted)

    @property
    def model(self) -> Any:
        """The model that was fitted. Its `replace` gives variants."""
        return self._model

    @property
    def method(self) -> str:
        """How it was fitted, such as "nuts", "mle" or "map"."""
        return self._fitted.method

    @property
    def seed(self) -> int | None:
        """The seed of a NUTS fit."""
        return self._fitted.provenance.get("seed")

    @property
    def ok(self) -> bool:
        """Whether every diagnostic passed. Whether the model fits is for `review()` to say."""
        return self._fitted.ok

    @property
    def objective(self) -> float | None:
        """The negative log marginal likelihood, with any priors. None for NUTS."""
        return self._fitted.objective

    @property
    def aic(self) -> float | None:
        """Twice the objective, plus twice the number of estimated parameters. None for NUTS.

        It ranks `mle` fits only, since the objective of `map` includes default priors.
        """
        return self._fitted.aic

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals. One at its boundary has no standard error."""
        return tables.parameters(self._fitted.stock, self._fitted.result, level)

    def derived(self, level: float = 0.95) -> pd.DataFrame:
        """Each deterministic site and random effect of a program, with its SE and interval."""
        return derived(self._fitted, level)

    def project(self, end_year: int, program: Callable[..., Any] | None = None) -> "Fit":
        """This fit carried on to a later year by running its program forward, with no refit.

        Another `program` with the same sites gives a scenario, such as other catches.
        """
        years = self._fitted.spec("project").years
        allowed = years[-1] + 1, years[0] + _limits.YEARS - 1
        end_year = _options.whole("end_year (after the fit's last)", end_year, *allowed)
        fit = self._fitted
        if isinstance(lost := fit.settings.get("program"), LostProgram):
            raise lost.error("project")
        longer = projected(fit, end_year, parse_program(program))
        changes = {"end_year": end_year, "program": program or fit.settings.get("program")}
        return as_fit(self.model._until(years[-1], changes), longer)

    def diagnostics(self) -> pd.DataFrame:
        """Each check on the fit, and what to do about those that failed."""
        return pd.DataFrame(self._fitted.checks, columns=list(Check._fields))

    def review(self, thorough: bool = False) -> pd.DataFrame:
        """Ask a reviewer's questions of the fit. A right model passes them about 19 times in 20.

        Parameters
        ----------
        thorough : bool, default False
            Add the questions that take many refits: a retrospective, forecasts and a self-test.

        Returns
        -------
        DataFrame
            A row for each `check`. `passed` is false if it failed, or could not be answered.
            `checked` is false if it could not be answered, or does not apply. It fails when `value`
            is above `limit`. `finding` says so in words. `advice` ends in a change to paste only if
            that was tried, and gave a sound fit that passes. `abc_change` is then the relative
            change in max ABC, or in biomass if the model has no harvest rule.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> review = rb.example("goa_thornyhead/22.1.b").fit("map").review().set_index("check")
        >>> print(review["advice"]["errors"])
        Make this change: model.replace(biomass={"extra_cv": True})
        """
        from .._checks.review import review

        return review(self._fitted, thorough).table()

    def survey_fit(
        self, survey: str | None = None, by: str = "stratum", level: float = 0.95
    ) -> pd.DataFrame:
        """Expected and observed values in each year, with stated and widened intervals.

        `by="total"` sums the strata of the biomass survey, and of indices marked `summable`.
        """
        from .._results.expectations import survey_fit

        return survey_fit(self._fitted, survey, by, level)

    def tidy_rema(self, level: float = 0.95) -> dict[str, pd.DataFrame | str]:
        """The seven tables of R rema's `tidy_rema()`, with its names and columns.

        As in R, a sentence stands in for a table that this model does not have.
        """
        from .._results.tidy_rema import misread_by_r, tidy_rema

        if is_in_r() and (doubt := misread_by_r(self._fitted.spec("tidy_rema"))):
            warn(doubt, FitWarning)
        return tidy_rema(self._fitted, level)

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """One-step-ahead residuals at the estimates, which a right model makes standard normal.

        A stratum's first has nothing to be predicted from, and is zero. The seed spreads a
        Tweedie's zeros over their share of the distribution. A spatial fit gives each haul's
        randomised quantile residual.
        """
        return self._fitted.kind.residuals(self._fitted, seed)

    def sdnr(self, seed: int = 0) -> pd.DataFrame:
        """The SD of the residuals by survey and stratum, beside the range that chance allows."""
        from .._checks.residuals import residuals, sdnr

        return sdnr(residuals(self._fitted, seed, "sdnr"))

    def predictive_check(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Tail probabilities of the data among replicates, by survey and stratum.

        Trust the rows whose `states` are "new": those that reuse the fitted states flatter it.
        A spatial fit checks its hauls' zeros and largest catches.
        """
        return self._fitted.kind.predictive_check(self._fitted, draws, seed)

    def loo(self) -> pd.DataFrame:
        """Each observation's leave-one-out log density, with states integrated out. For NUTS."""
        from .._checks.leave_one_out import leave_one_out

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
        from .._checks.self_test import self_test

        return self_test(self._fitted, replicates, seed, level, executor)

    def to_arviz(self, predictive: bool = False, seed: int = 0) -> Any:
        """What the installed ArviZ's functions take. A Laplace fit gives draws from its Gaussian.

        It has `log_prior`, for ArviZ's prior sensitivity. `predictive=True` adds the prior and the
        prior and posterior predictive groups.
        """
        from .._saving.arviz_data import to_arviz

        return to_arviz(self._fitted, predictive, seed)

    def save(self, path: FilePath) -> None:
        """Write the data, model and results to one netCDF file, which `load` reads."""
        from .._saving.netcdf import save

        save(self._fitted, path)

    def status(self, reference_years: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Each year's biomass over its mean in the reference years, and the chance of under half.

        `reference_years` holds years or spans, as in `["1980-1984", "1990-1997"]`. The default is
        the model's `harvest.reference_years`. With `harvest.season`, biomass is that at mating.
        """
        years = self._fitted.stock.rule.reference_years
        if reference_years is None and not years:
            raise InputError('status: needs reference years, as in fit.status("1990-2005").')
        if reference_years is not None:
            years = parse_reference_years("reference_years", reference_years)
        return status(self._fitted, years, level)

    def _view(self) -> display.View:
        return view_of_fit(self._fitted)

    def _with_each_fit(self, change: Callable[[str, Any], Any]) -> "Fit":
        return cast(Fit, change("", self))


def as_fit(model: BaseModel, record: Fitted) -> Fit:
    fit = Fit.__new__(Fit)
    fit._hold(model, record)
    return fit
