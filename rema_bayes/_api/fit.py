"""One fit, by any method, as users hold it. Its advice is in `gives_advice.py`."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, cast

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.status import status
from .._advice.summary import view_of_fit
from .._base import limits as _limits
from .._base import options as _options
from .._base.errors import FitWarning, InputError, warn
from .._base.files import FilePath
from .._base.from_r import is_in_r
from .._engine.diagnostics import Check
from .._results import display, tables
from .._results.derived import derived
from .._results.fitted import Fitted, HoldsFitted
from .._results.projection import project_fit
from .._results.tables import Result
from .._spec.harvest_rule import parse_reference_years
from .._spec.program import LostProgram, parse_program
from .base_model import BaseModel, kind_of, settings_of, stock_of_model
from .gives_advice import GivesAdvice


class Fit(GivesAdvice, HoldsFitted):
    """A fitted model, which gives biomass, catch advice and checks.

    Get one from `Model.fit` or `load`, and do not make one yourself. Print it to see its cautions,
    its advice by area and its parameters. Its tables are pandas DataFrames.

    A fit of `spatial.Model` is a `Fit` too. Each method that refuses one says so.

    See Also
    --------
    Fit.biomass, Fit.harvest, Fit.specifications, Fit.cautions, Fit.review, Fit.report

    Examples
    --------
    >>> import rema_bayes as rb
    >>> fit = rb.example().fit("mle")
    >>> fit.method, fit.ok, round(fit.aic, 1)
    ('mle', True, 116.7)
    """

    def __init__(
        self,
        model: BaseModel,
        method: str,
        result: Result,
        checks: Sequence[Check],
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        record = Fitted(
            stock_of_model(model), method, result, result, list(checks), dict(provenance or {})
        )
        self._hold(model, record)

    def _hold(self, model: BaseModel, fit: Fitted) -> None:
        """Keep a model and the record of its fit, with the model's settings and kind added."""
        self._model = model
        self._fitted = replace(fit, settings=settings_of(model), kind=kind_of(model))
        self._assessment = Assessment.of(self._fitted)

    @property
    def model(self) -> Any:
        """The model that was fitted.

        Returns
        -------
        Model or spatial.Model
            Its `replace` gives variants.

        See Also
        --------
        Model.replace
        """
        return self._model

    @property
    def method(self) -> str:
        """How the model was fitted.

        Returns
        -------
        str
            "nuts", "mle" or "map". It is "admb" for ADMB's own estimates, from `read_admb`, and
            "admb_outside" for the result of `admb_outside`.

        See Also
        --------
        Model.fit
        """
        return self._fitted.method

    @property
    def seed(self) -> int | None:
        """The seed of a NUTS fit.

        Returns
        -------
        int or None
            None for any other method.

        See Also
        --------
        Model.fit
        """
        return self._fitted.provenance.get("seed")

    @property
    def ok(self) -> bool:
        """Whether every diagnostic passed, which means that the method of fitting worked.

        A fit that is `ok` can still have cautions, and can still be a poor model. Whether the model
        fits is for `review()` to say.

        Returns
        -------
        bool
            True if every row of `diagnostics()` passed.

        See Also
        --------
        diagnostics : Each of those tests.
        cautions : Every doubt about the input, the fit and the advice.
        review : Whether the model fits the data.
        """
        return self._fitted.ok

    @property
    def objective(self) -> float | None:
        """The negative log marginal likelihood, with any priors.

        Returns
        -------
        float or None
            None for NUTS, and for ADMB's own estimates.

        See Also
        --------
        aic
        """
        return self._fitted.objective

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, by which a lower value is the better model.

        It ranks `mle` fits only, since the objective of `map` includes default priors. Rank fits
        with `compare`, which checks that they can be compared.

        Returns
        -------
        float or None
            Twice the objective, plus twice the number of estimated parameters. None for NUTS, and
            for ADMB's own estimates.

        See Also
        --------
        compare, objective
        """
        return self._fitted.aic

    def parameters(self, level: float = 0.95) -> pd.DataFrame:
        """Give each parameter's estimate, standard error and interval.

        Parameters
        ----------
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            A row for each parameter, on its own scale and not that of its log:

            - `parameter`: its kind, such as "process_error" (the SD of the yearly change in log
              biomass), "q" (the index over biomass) or "extra_cv".
            - `survey`: the survey that it belongs to, if any.
            - `group`: the stratum, area or group that it applies to, or "all".
            - `estimate`, `se`: from NUTS, the posterior's median and SD. In a Laplace fit, a
              parameter at its boundary has no standard error or interval.
            - `lower`, `upper`: the interval.

        See Also
        --------
        Model.groups : The strata in each group.
        rema_bayes.plot.parameters : The figure.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> errors = fit.parameters().query("parameter == 'process_error'").set_index("group")
        >>> errors["estimate"].round(2).to_dict()
        {'WGOA': 0.19, 'CGOA': 0.08, 'EGOA': 0.13}
        """
        return tables.parameters(self._fitted.stock, self._fitted.result, level)

    def derived(self, level: float = 0.95) -> pd.DataFrame:
        """Give each deterministic site and random effect of a program, with its SE and interval.

        Parameters
        ----------
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            It has no rows if the program has no such quantity, or for a spatial fit.

            - `quantity`: the name of the site.
            - `group`: which of its elements, such as a year or a stratum.
            - `estimate`, `se`: from NUTS, the posterior's median and SD.
            - `lower`, `upper`: the interval, which for a Laplace fit is by the delta method.

        See Also
        --------
        parameters, rema_bayes.parts.random_effect
        """
        return derived(self._fitted, level)

    def project(self, end_year: int, program: Callable[..., Any] | None = None) -> "Fit":
        """Carry this fit on to a later year by running its program forward, with no refit.

        A plain random walk stays where it was last seen, and its interval widens. A spatial fit is
        refused.

        Parameters
        ----------
        end_year : int
            The new last year, which must be after the fit's last.
        program : function, optional
            Another program with the same sites gives a scenario, such as other catches. The default
            is the fit's own.

        Returns
        -------
        Fit
            A new fit that runs to `end_year`.

        See Also
        --------
        harvest : Its `year` projects too.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> later = fit.project(2025).biomass().set_index("year")
        >>> later.loc[[2022, 2025], "sd_log"].round(2).tolist()
        [0.08, 0.12]
        """
        years = self._fitted.spec("project").years
        allowed = years[-1] + 1, years[0] + _limits.YEARS - 1
        end_year = _options.whole("end_year (after the fit's last)", end_year, *allowed)
        fit = self._fitted
        if isinstance(lost := fit.settings.get("program"), LostProgram):
            raise lost.error("project")
        longer = project_fit(fit, end_year, parse_program(program))
        changes = {"end_year": end_year, "program": program or fit.settings.get("program")}
        return as_fit(self.model._until(years[-1], changes), longer)

    def diagnostics(self) -> pd.DataFrame:
        """List each test of whether the method of fitting worked, and what to do if it failed.

        These test the search or the sampler. They do not ask whether the model suits the data.

        Returns
        -------
        DataFrame
            A row for each `check`, with its `value`, whether it `passed`, and `advice` if it did
            not. For `mle` and `map` the checks and their values are:

            - "gradient": the objective's steepest slope, which must be under 0.001.
            - "hessian": the number of parameters that the data do not determine, which must be 0.
            - "boundary": the number of parameters at a limit, such as zero, which must be 0.

            For NUTS they are:

            - "r_hat": the worst disagreement between chains, which must be under 1.01.
            - "ess_bulk", "ess_tail": the fewest effective draws, which must be at least 400.
            - "divergences": the number of transitions that diverged, which must be 0.
            - "energy": the lowest E-BFMI of a chain, which must be over 0.3.

            A fit that has ADMB's two-survey fault also fails "valid_for_advice".

        See Also
        --------
        ok : Whether all of these passed.
        cautions : Those that failed, and every other doubt.
        review : Whether the model fits the data.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> fit.diagnostics().set_index("check")["passed"].to_dict()
        {'gradient': True, 'hessian': True, 'boundary': True}
        """
        return pd.DataFrame(self._fitted.checks, columns=list(Check._fields))

    def review(self, thorough: bool = False) -> pd.DataFrame:
        """Ask a reviewer's questions of the fit. A right model passes them about 19 times in 20.

        This asks whether the model fits the data, which `ok` and `diagnostics` do not. A failure
        here changes neither `ok` nor `cautions`, so read both the cautions and the review. For a
        spatial fit, most questions do not apply.

        Parameters
        ----------
        thorough : bool, default False
            Add the questions that take many refits: a retrospective, forecasts and a self-test. You
            also need it to compare `mle` with NUTS.

        Returns
        -------
        DataFrame
            - `check`: the question's name.
            - `passed`: false if it failed, or could not be answered.
            - `finding`: what was found, in words.
            - `advice`: what to do. It ends in a change to paste only if that was tried, and gave a
              sound fit that passes.
            - `checked`: false if it could not be answered, or does not apply.
            - `value`, `limit`: it fails when `value` is above `limit`.
            - `abc_change`: the relative change in max ABC from the change that is offered, so 0.07
              is 7% more. It is the change in biomass if the model has no harvest rule.

        See Also
        --------
        cautions : Every doubt about the input, the fit and the advice.
        diagnostics : Whether the method of fitting worked.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> review = rb.example("goa_thornyhead/22.1.b").fit("map").review().set_index("check")
        >>> print(review["advice"]["errors"])
        Make this change. Fit the model that this returns: model.replace(biomass={"extra_cv": True})
        """
        from .._checks.review import review

        return review(self._fitted, thorough).table()

    def survey_fit(
        self, survey: str | None = None, by: str = "stratum", level: float = 0.95
    ) -> pd.DataFrame:
        """Set what the model expects of each survey beside what was observed, in each year.

        A spatial fit is refused.

        Parameters
        ----------
        survey : str, optional
            "biomass", or the name of an index. The default is every survey.
        by : {"stratum", "total"}, default "stratum"
            "total" sums the strata of the biomass survey, and of indices marked `summable`.
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            Values are in each survey's own unit.

            - `survey`, `stratum`, `year`: what the row is for.
            - `estimate`, `sd_log`, `lower`, `upper`: the expected value, the SD of its log, and its
              interval. With covariates of `q`, it is given in surveyed years only.
            - `observed`, `cv`: the survey's estimate and its stated CV, or NaN if there was none. A
              total needs every stratum to have been surveyed.
            - `total_cv`: the CV as fitted, with any extra CV.
            - `observed_lower`, `observed_upper`: the interval about `observed`, from `cv`.
            - `widened_lower`, `widened_upper`: the same, from `total_cv`.

        See Also
        --------
        rema_bayes.plot.surveys : The figure.
        residuals

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> table = fit.survey_fit("longline").set_index(["stratum", "year"])
        >>> [round(table.loc[("EGOA", 2021), column]) for column in ("observed", "estimate")]
        [11081, 14407]
        """
        from .._results.expectations import survey_fit

        return survey_fit(self._fitted, survey, by, level)

    def tidy_rema(self, level: float = 0.95) -> dict[str, pd.DataFrame | str]:
        """Give the seven tables of R rema's `tidy_rema()`, with its names and columns.

        A spatial fit is refused.

        Parameters
        ----------
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        dict
            The tables by name. As in R, a sentence stands in for one that this model does not have.
            In those of biomass and the index, `pred` is the fitted value, and `pred_lci` and
            `pred_uci` are its interval.

            - "parameter_estimates": the parameters.
            - "biomass_by_strata", "cpue_by_strata": fitted and observed biomass, and index.
            - "biomass_by_cpue_strata": biomass in the strata of an index that has fewer.
            - "total_predicted_biomass", "total_predicted_cpue": their totals.
            - "proportion_biomass_by_strata": the strata's shares of biomass.
            - "biomass_by_joined_strata": an eighth table, only if some rows are sums of strata.

        See Also
        --------
        biomass, parameters, survey_fit

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> round(fit.tidy_rema()["total_predicted_biomass"]["pred"].iloc[-1])
        71591
        """
        from .._results.tidy_rema import misread_by_r, tidy_rema

        if is_in_r() and (doubt := misread_by_r(self._fitted.spec("tidy_rema"))):
            warn(doubt, FitWarning)
        return tidy_rema(self._fitted, level)

    def residuals(self, seed: int = 0) -> pd.DataFrame:
        """Give one-step-ahead residuals, which a right model makes standard normal.

        Each compares a survey estimate with its prediction from those before it, with the
        parameters at their estimates. A stratum's first has nothing to be predicted from, and is
        zero. A spatial fit gives each haul's randomised quantile residual.

        Parameters
        ----------
        seed : int, default 0
            Sets the random numbers that spread zeros, such as a Tweedie's, over their share of the
            distribution. For a spatial fit it also sets the draw of the fields.

        Returns
        -------
        DataFrame
            `survey`, `stratum`, `year` and `residual`, in SDs. A positive one is higher than was
            predicted. A spatial fit has each haul's `area`, `year`, position, `observed` catch, any
            covariates and catchability columns, and `residual`.

        See Also
        --------
        sdnr, rema_bayes.plot.residuals, rema_bayes.plot.qq
        """
        return self._fitted.kind.residuals(self._fitted, seed)

    def sdnr(self, seed: int = 0) -> pd.DataFrame:
        """Give the SD of the residuals by survey and stratum, beside the range that chance allows.

        It should be near 1. A larger one suggests that the CVs are too small. A spatial fit is
        refused.

        Parameters
        ----------
        seed : int, default 0
            As for `residuals`.

        Returns
        -------
        DataFrame
            - `survey`, `stratum`: whose residuals they are. "(all)" is the whole survey.
            - `count`, `mean`, `sdnr`: their number, mean and SD, without those that had nothing to
              be predicted from.
            - `lower`, `upper`: the range that chance gives 99 times in 100. A survey's strata share
              the other 1% between them.
            - `passed`: false if `sdnr` is outside that range.

        See Also
        --------
        residuals, review
        """
        from .._checks.residuals import residuals, sdnr

        return sdnr(residuals(self._fitted, seed, "sdnr"))

    def predictive_check(self, draws: int = 1000, seed: int = 0) -> pd.DataFrame:
        """Ask whether the model could have made these data, by comparing them with simulated ones.

        Trust the rows whose `states` are "new": those that reuse the fitted states flatter the
        model. A spatial fit checks its hauls' zeros and largest catches, and their skew.

        Parameters
        ----------
        draws : int, default 1000
            The number of simulated data sets, or replicates. It must be at least 100.
        seed : int, default 0
            Sets the random numbers, so that the result can be repeated.

        Returns
        -------
        DataFrame
            - `states`: "new" if each replicate is a whole new stock, or "fitted" if it only surveys
              the fitted biomass again.
            - `survey`, `stratum`: whose data they are. "(all)" is the whole survey. For a spatial
              fit, any other `stratum` is a year.
            - `statistic`: the residuals' "spread", "autocorrelation", "trend" or most "extreme", or
              the number of "zeros". A spatial fit has its own.
            - `observed`: that statistic of the data.
            - `replicated`, `lower`, `upper`: its median among the replicates, and their middle 95%.
            - `p_value`: the chance that a replicate's exceeds the data's. Either end is a misfit.
            - `passed`: false if `p_value` is within 0.005 of 0 or 1, or 0.025 for a spatial fit. A
              single stratum or year must be further out, since there are many.

        See Also
        --------
        review, rema_bayes.plot.predictive_check
        """
        return self._fitted.kind.predictive_check(self._fitted, draws, seed)

    def loo(self) -> pd.DataFrame:
        """Score how well each survey estimate is predicted from all the others (leave-one-out).

        The states are integrated out. It needs a NUTS fit, and a spatial fit is refused.

        Returns
        -------
        DataFrame
            - `survey`, `stratum`, `year`: the estimate that is left out.
            - `elpd`: its log density given the others, where higher is better. For a lognormal
              survey it is the density of the estimate's log. It is NaN if the others cannot predict
              it.
            - `pareto_k`: over 0.7, `elpd` is rough, unless the row was refitted.
            - `refitted`: whether the model was fitted again without it, as the worst six may be.

        See Also
        --------
        compare : Ranks NUTS fits by the sum of these.
        """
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
        """Simulate stocks from the estimates and refit them, to show bias, coverage and failures.

        Each refit is by `mle` for an `mle` fit, and otherwise by `map`. A spatial fit is refused.

        Parameters
        ----------
        replicates : int, default 200
            The number of stocks to simulate.
        seed : int, default 0
            Sets the random numbers, so that the result can be repeated.
        level : float, default 0.95
            The width of the intervals whose coverage is tested.
        executor : concurrent.futures.Executor, optional
            Where to run the fits, such as a Dask client's `get_executor()`. It changes no result.
            The default is threads on this computer.

        Returns
        -------
        DataFrame
            - `quantity`: an estimated parameter, or the last year's biomass or an area's share.
            - `true`: its median true value in the simulations.
            - `bias`: the median of estimate over truth, less 1. So 0.05 is 5% too high.
            - `error_25`, `error_75`: the quartiles of that relative error.
            - `coverage`, `nominal`: the fraction of intervals that held the truth, and `level`.
            - `at_boundary`: the fraction of refits with that parameter at a limit.
            - `replicates`, `failures`: the numbers of refits that were used, and that failed.

        See Also
        --------
        review, rema_bayes.plot.self_test
        """
        from .._checks.self_test import self_test

        return self_test(self._fitted, replicates, seed, level, executor)

    def to_arviz(self, predictive: bool = False, seed: int = 0) -> Any:
        """Give the fit's draws in the form that the installed ArviZ's functions take.

        A Laplace fit (`mle` or `map`) gives draws from its Gaussian approximation.

        Parameters
        ----------
        predictive : bool, default False
            Add the prior, and the prior and posterior predictive groups. A spatial fit refuses
            this.
        seed : int, default 0
            Sets the random numbers, so that the result can be repeated.

        Returns
        -------
        InferenceData or DataTree
            The first for ArviZ 0.23, and the second for 1.x. Its groups are:

            - `posterior`: the parameters, `log_biomass`, `total_biomass`, `area_biomass` and
              `share`. With natural mortality it has the last year's `ofl` and `max_abc`.
            - `observed_data`: each survey under its own name, and all of them in `observed`. The
              rows of a survey called `longline` carry `longline_stratum` and `longline_year`.
            - `log_likelihood` (NUTS only): of the estimates themselves, not of their logs, and
              without any survey's `weight`. Only `observed` is a variable, so each row counts once.
              Each survey can still be named in ArviZ's `loo` and `loo_pit`.
            - `log_prior`, for ArviZ's prior sensitivity: each prior's log density on its
              parameter's own scale, or by site for a program. Flat priors, the walk, random effects
              and pooled process errors are left out.
            - `sample_stats` (NUTS only): the sampler's record, such as which draws diverged.
            - `prior`, `prior_predictive`, `posterior_predictive`: with `predictive=True`.

        See Also
        --------
        loo : Use it in place of ArviZ's own, which is unreliable for this model.
        Model.prior_predictive
        """
        from .._saving.arviz_data import to_arviz

        return to_arviz(self._fitted, predictive, seed)

    def save(self, path: FilePath) -> None:
        """Write the data, model and results to one netCDF file, which `load` reads.

        The file holds no code, so a program of your own is not in it.

        Parameters
        ----------
        path : str or Path
            The file, usually ending in ".nc". One that is already there is replaced.

        See Also
        --------
        load, report

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> fit.save("fit.nc")
        >>> rb.load("fit.nc").aic == fit.aic
        True
        """
        from .._saving.netcdf import save

        save(self._fitted, path)

    def status(self, reference_years: Any = None, level: float = 0.95) -> pd.DataFrame:
        """Compare each year's biomass with its mean in the reference years.

        With `harvest.season`, biomass is that at mating. From the last survey on, a year with no
        recorded catch is then taken to have its OFL caught.

        Parameters
        ----------
        reference_years : str or list, optional
            Years or spans, as in `["1980-1984", "1990-1997"]`. The default is the model's
            `harvest.reference_years`.
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            - `year`, `biomass`: the stock's total biomass, in the model's unit.
            - `reference`: its mean in the reference years.
            - `estimate`, `lower`, `upper`: `biomass` over `reference`, and its interval.
            - `chance_overfished`: the chance that the true ratio is under a half.

        See Also
        --------
        trend : The change between two years.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> last = fit.status("1990-2005").iloc[-1]
        >>> last[["estimate", "lower", "upper"]].round(2).tolist()
        [1.02, 0.86, 1.2]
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
    """Wrap the record of a fit, with its model, as the `Fit` that users hold."""
    fit = Fit.__new__(Fit)
    fit._hold(model, record)
    return fit
