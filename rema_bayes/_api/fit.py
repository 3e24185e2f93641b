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
        """List every doubt about the input, the fit and the advice, each with its remedy.

        Read these before using any advice. They include each failed diagnostic, but also doubts
        that leave `ok` true, such as a likely slip in a table. They do not include the findings of
        `review`.

        Returns
        -------
        DataFrame
            A row for each doubt, and none if there is no doubt. `topic` is "input", "fit" or
            "advice". `message` says what is doubtful and what to do.

        See Also
        --------
        ok : Only whether the method of fitting worked.
        Fit.diagnostics : Each test behind `ok`.
        review : Whether the model fits the data.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().replace(harvest={"buffer": 0.1}).fit("mle")
        >>> fit.ok, fit.cautions()["topic"].tolist()
        (True, ['advice'])
        """
        return pd.DataFrame(cautions(self._assessment), columns=list(Caution._fields), dtype=str)

    def biomass(
        self, by: str = "total", level: float = 0.95, interval: str = "delta"
    ) -> pd.DataFrame:
        """Give the estimated biomass in each year, with its interval.

        Parameters
        ----------
        by : {"total", "area", "stratum"}, default "total"
            What each row is for.
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.
        interval : {"delta", "marlow"}, default "delta"
            "delta" is the delta method for a Laplace fit (`mle` or `map`), and the posterior's own
            interval for NUTS. "marlow" gives a Laplace fit's total the interval that ADMB gave it.

        Returns
        -------
        DataFrame
            Biomass is in the model's unit, which is tonnes unless the table or `unit` gives
            another.

            - `area` or `stratum`, unless `by` is "total"; and `year`.
            - `estimate`: the biomass. That of an area or the total is the sum of its strata's. From
              NUTS, a stratum's is its posterior median.
            - `sd_log`: the SD of log biomass, which is close to its CV.
            - `lower`, `upper`: the interval.
            - `median` (NUTS only): the posterior median of the sum itself. Advice uses `estimate`.
            - `mc_error` (NUTS only): the estimate's relative Monte Carlo error, so 0.01 is 1%.

        See Also
        --------
        trend : The change between two years.
        rema_bayes.plot.biomass : The figure.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> last = fit.biomass().iloc[-1]
        >>> int(last["year"]), round(last["estimate"]), round(float(last["sd_log"]), 2)
        (2022, 71591, 0.08)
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
        """Say how much biomass has changed between two years, and the chance of a decline.

        A spatial fit by `mle` or `map` is refused.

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
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            - `area` or `stratum`, unless `by` is "total"; and the years `start` and `end`.
            - `estimate`, `lower`, `upper`: biomass in `end` over that in `start`.
            - `per_year`: the mean yearly change, so -0.02 is a fall of 2% a year.
            - `chance_below`: the chance that the true ratio is under `below`.

        See Also
        --------
        biomass : Each year's biomass.
        Fit.status : Biomass against its mean in reference years.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> fit.trend(2012).loc[0, ["estimate", "per_year", "chance_below"]].round(2).tolist()
        [0.81, -0.02, 0.98]
        """
        for fit in self._assessment.fits.values():  # an error that is at zero narrows the interval
            fit.warn_of_failures()
        return trend(self._assessment, start, end, by, below, level)

    def apportionment(self, level: float = 0.95, *, basis: Any = None) -> pd.DataFrame:
        """Give each area's share of the stock in every year, as a fraction.

        This gives shares only. To divide a catch between the areas in one year, use `apportion`. No
        `split` is applied here.

        A complex's shares are of biomass times each fit's rate: M, or with Tier 4 members each
        fit's max F_ABC. They leave out Tier 6 members and splits, which `harvest` and `apportion`
        both count.

        Parameters
        ----------
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.
        basis : str or dict, optional
            What the shares are of: "biomass"; the name of a summable index, whose fitted values are
            then shared; or weights on both that add up to 1, such as
            `{"biomass": 0.5, "longline": 0.5}`. The default is the model's, or else "biomass". A
            complex takes no other.

        Returns
        -------
        DataFrame
            A row for each `area` and `year`. `estimate` is the share, from 0 to 1, `se` its
            standard error, and `lower` and `upper` its interval.

        See Also
        --------
        apportion : Divide a catch that you give by these shares.
        rema_bayes.plot.apportionment : The figure.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> shares = fit.apportionment().query("year == 2022").set_index("area")
        >>> shares["estimate"].round(2).to_dict()
        {'WGOA': 0.21, 'CGOA': 0.46, 'EGOA': 0.33}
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
        """Make the executive-summary table of an assessment: M, tier, biomass, rates, OFL and ABC.

        The ABC here is the one to recommend: max ABC from the harvest rule, or a lower catch that
        you give. It is not the P* catch that the method `abc` gives.

        A spatial fit cannot be projected, so it refuses years past its model's last. The default
        years usually are.

        Parameters
        ----------
        years : int or list of int, optional
            Those to advise on. One year stands for it and the next. Years past the model's last are
            projected. The default is the two after the last survey, or the model's last two if
            those are later.
        previous : Fit, Complex, DataFrame or str, optional
            Last time's fit or complex, which is given for one year earlier. Or its published
            figures, as a table or file with a row for each quantity and a column for each year.
        abc : float or list of float, optional
            An ABC below the maximum, in the unit of biomass, or one for each year. The default is
            the model's `harvest.abc`, or else max ABC. In a complex that sets none, it is the sum
            of each member's own `abc` or maximum.
        natural_mortality : float, dict or distribution, optional
            As for `harvest`. It also serves a previous fit that has none.

        Returns
        -------
        DataFrame
            A column `quantity`; any of last time's, such as "previous 2021"; and one for each year,
            whose heading is text, such as "2022". The rows, with the model's unit in place of t,
            are:

            - "M" and "Tier". An uncertain M is given by its median.
            - "Biomass (t)": total biomass.
            - "F_OFL", "max F_ABC", "F_ABC": the yearly fishing rates of the next three rows.
            - "OFL (t)", "max ABC (t)", "ABC (t)": the limits for the whole stock.
            - For Tier 4 crab, "B_ref (t)", "B / B_ref", and with a season "Biomass at mating (t)".
            - With catches, "Status", which is a year, and whether there was "Overfishing" in it.

            Where a complex's members differ in M, tier or a rate, each has its own row.

        See Also
        --------
        harvest : OFL and max ABC by area, with intervals.
        abc : The P* catch, which is not used in this table.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> table = fit.specifications(2023, abc=1500).set_index("quantity")
        >>> [round(table.loc[row, "2023"]) for row in ("OFL (t)", "max ABC (t)", "ABC (t)")]
        [2148, 1611, 1500]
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
        """Give the overfishing limit (OFL) and the maximum ABC, by area and in total.

        In Tier 5, OFL = M * biomass, and max ABC = (1 - buffer) * OFL. In groundfish Tier 4 they
        are the model's `f_ofl` and `f_abc` times biomass. For Tier 4 crab, the rate falls below M
        when biomass is under its mean in the `reference_years`. A spatial fit warns that its OFL
        may be too high.

        Parameters
        ----------
        natural_mortality : float, dict or distribution, optional
            M, a rate per year. An uncertain M is written as a prior is, such as
            `{"lognormal": [-3.5, 0.3]}` (the mean and SD of its log). The default is the model's. A
            complex takes a dict by its fits' names. It is refused for a model with `f_ofl`.
        year : int, optional
            The year to advise on. The default is the model's last. A later one is projected, except
            from a spatial fit, which refuses it.
        buffer : float, optional
            The fraction by which max ABC is below the OFL. The default is the model's, or 0.25. One
            that is given here also takes the place of a Tier 4 model's `f_abc`.
        basis : str or dict, optional
            What the areas' shares are of, as for `apportionment`. It never changes the total.
        split : dict, optional
            Areas to divide again in fixed shares, as in `{"EGOA": {"WYAK": 0.4, "SEO": 0.6}}`. The
            default is the model's. In a complex it acts after each member's own.
        whole_tonnes : bool, default False
            Round to whole numbers, so that the areas still add up to the total.
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            A row for each area, and a last one, "total". Amounts are in the unit of biomass.

            - `area`, `year`: what the row is for.
            - `biomass`, `ofl`, `max_abc`: the estimates. They use the median of an uncertain M.
            - `biomass_lower`, `biomass_upper`, `ofl_lower`, `ofl_upper`, `max_abc_lower`,
              `max_abc_upper`: their intervals. Those of the limits include any doubt about M.
            - `share`: the area's fraction of the total max ABC.

        See Also
        --------
        specifications : The summary table, with the recommended ABC.
        apportion : Divide a total from elsewhere between the areas.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> advice = fit.harvest(0.03, whole_tonnes=True).set_index("area")
        >>> advice["max_abc"].astype(int).to_dict()
        {'WGOA': 342, 'CGOA': 743, 'EGOA': 526, 'total': 1611}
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
        """Divide a total from elsewhere, such as a Tier 3 ABC, between the areas by their shares.

        This gives catches in one year. For the shares alone, in every year, use `apportionment`.

        Parameters
        ----------
        total : float
            The catch to divide. The result is in the same unit. It is not checked against the OFL.
        year : int, optional
            The year to advise on. The default is the model's last. A later one is projected, except
            from a spatial fit, which refuses it.
        basis : str or dict, optional
            What the areas' shares are of, as for `apportionment`. It never changes the total.
        split : dict, optional
            Areas to divide again in fixed shares, as in `{"EGOA": {"WYAK": 0.4, "SEO": 0.6}}`. The
            default is the model's. In a complex it acts after each member's own.
        whole_tonnes : bool, default False
            Round to whole numbers, so that the areas still add up to the total.
        level : float, default 0.95
            The width of the interval: 0.95 gives a 95% interval.

        Returns
        -------
        DataFrame
            A row for each area, and a last one, "total".

            - `area`, `year`: what the row is for.
            - `share`: the area's fraction of the total.
            - `catch`: `total` times that share.
            - `lower`, `upper`: the interval of that catch, from doubt about the share alone.

        See Also
        --------
        apportionment : The shares in every year.
        harvest : This model's own OFL and max ABC by area.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> table = fit.apportion(5000, whole_tonnes=True).set_index("area")
        >>> table["catch"].astype(int).to_dict()
        {'WGOA': 1062, 'CGOA': 2306, 'EGOA': 1632, 'total': 5000}
        """
        warn_if_unsound(self._assessment)
        assessment = self._assessment.until(year).with_basis(basis)
        return harvest.apportion(assessment, total, year, split, whole_tonnes, level)

    def overfishing_chance(
        self, catch: float | Sequence[float], natural_mortality: Any = None, year: int | None = None
    ) -> pd.DataFrame:
        """Give the chance that each total catch exceeds the true OFL.

        The chance comes from doubt about biomass, and about M if that is a distribution. The OFL of
        a Tier 6 member is taken as known.

        Parameters
        ----------
        catch : float or list of float
            Catches of the whole stock, in the unit of biomass.
        natural_mortality : float, dict or distribution, optional
            M, a rate per year. An uncertain M is written as a prior is, such as
            `{"lognormal": [-3.5, 0.3]}` (the mean and SD of its log). The default is the model's. A
            complex takes a dict by its fits' names. It is refused for a model with `f_ofl`.
        year : int, optional
            The year to advise on. The default is the model's last. A later one is projected, except
            from a spatial fit, which refuses it.

        Returns
        -------
        DataFrame
            A row for each `catch`, with the `year`, and the `chance` from 0 to 1.

        See Also
        --------
        abc : The catch for a chance that you choose.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> fit.overfishing_chance([2000, 2300])["chance"].round(2).tolist()
        [0.2, 0.79]
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        return harvest.overfishing_chance(self._assessment.until(year), mortality, catch, year)

    def abc(
        self,
        p_star: float | Sequence[float],
        natural_mortality: Any = None,
        year: int | None = None,
    ) -> pd.DataFrame:
        """Give the P* catch: a total catch with at most a chosen chance of exceeding the true OFL.

        This is not the ABC of `specifications`, nor the max ABC of `harvest`. It takes no account
        of the model's `buffer`, `f_abc` or `harvest.abc`, so it can be above max ABC. For any P*
        under a half it is below the OFL.

        Parameters
        ----------
        p_star : float or list of float
            The chance of overfishing to allow, between 0 and 1, such as 0.4.
        natural_mortality : float, dict or distribution, optional
            M, a rate per year. An uncertain M is written as a prior is, such as
            `{"lognormal": [-3.5, 0.3]}` (the mean and SD of its log). The default is the model's. A
            complex takes a dict by its fits' names. It is refused for a model with `f_ofl`.
        year : int, optional
            The year to advise on. The default is the model's last. A later one is projected, except
            from a spatial fit, which refuses it.

        Returns
        -------
        DataFrame
            A row for each P*:

            - `year`, `p_star`: what the row is for.
            - `abc`: the P* catch of the whole stock, in the unit of biomass.
            - `ofl`: the estimated OFL, as in `harvest`.
            - `buffer`: the buffer that this catch amounts to, `1 - abc / ofl`.

        See Also
        --------
        specifications : The ABC to recommend, from the harvest rule.
        overfishing_chance : The chance for a catch that you choose.

        Examples
        --------
        >>> import rema_bayes as rb
        >>> fit = rb.example().fit("mle")
        >>> round(fit.abc(p_star=0.4)["abc"].item())
        2103
        >>> round(fit.harvest()["max_abc"].iloc[-1])  # the harvest rule allows less
        1611
        """
        mortality = mortality_with_warnings(self._assessment, natural_mortality)
        return harvest.abc(self._assessment.until(year), mortality, p_star, year)

    def exploitation(self, by: str = "total", level: float = 0.95) -> pd.DataFrame:
        """Give the fraction of biomass that was caught in each year.

        The catches are those of the model's `harvest.catch`.

        Parameters
        ----------
        by : {"total", "area"}, default "total"
            What each row is for. Catches in the parts of a split area count towards that area.
        level : float, default 0.95
            The width of the interval, which is that of biomass: catches are taken as known.

        Returns
        -------
        DataFrame
            `year`, `catch` in the unit of biomass, and catch over biomass as `estimate`, `lower`
            and `upper`. By area, it starts with `area`. Only the model's years that have a catch
            are given.

        See Also
        --------
        rema_bayes.plot.catch : The figure.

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
            The file to write. It is for Word if this ends in ".docx". That is for the public: it
            holds no code, and the review is its appendix.
        thorough : bool, default False
            As for `review`.
        years, previous : optional
            As for `specifications`. Given last time's fit or complex, the report also has a bridge
            from it, for which last time's model is fitted to this time's data.
        review : bool, default True
            Whether to include the review.

        See Also
        --------
        specifications : Its summary table.
        save : Keep the fit itself.

        Examples
        --------
        >>> from pathlib import Path
        >>> import rema_bayes as rb
        >>> rb.example().fit("mle").report("report.html", review=False)
        >>> "1,611" in Path("report.html").read_text(encoding="utf-8")  # max ABC
        True
        """
        from .._report import write_report

        write_report(self._assessment, [path], years, last_time(self, previous), thorough, review)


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
            description_of(model), method, result, result, list(checks), dict(provenance or {})
        )
        self._hold(model, record)

    def _hold(self, model: BaseModel, fit: Fitted) -> None:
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
        longer = projected(fit, end_year, parse_program(program))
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
        Make this change: model.replace(biomass={"extra_cv": True})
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
    fit = Fit.__new__(Fit)
    fit._hold(model, record)
    return fit
