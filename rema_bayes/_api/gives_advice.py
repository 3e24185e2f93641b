"""All that a fit and a complex share: biomass, catch advice, cautions and the report."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import pandas as pd

from .._advice import harvest
from .._advice.assessment import HoldsAssessment, named_assessments
from .._advice.catches import exploitation
from .._advice.cautions import (
    cautions,
    mortality_with_warnings,
    warn_if_unsound,
)
from .._advice.harvest import Split
from .._advice.specifications import specifications
from .._advice.trend import trend
from .._base.errors import Caution
from .._base.files import FilePath
from .._results.display import View
from .last_time import Refittable, last_time


class GivesAdvice(Refittable):
    """The base class of `Fit` and `Complex`, with the methods that they share."""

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
        for fit in self._assessment.fits.values():  # a process error at zero narrows the interval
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
