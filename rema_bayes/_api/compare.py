"""Comparing several fits side by side."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from .._advice.assessment import Assessment, named_assessments
from .._advice.bridge import bridge, with_changes
from .._advice.cautions import cautions, mortality_with_warnings
from .._advice.harvest import advice_in, apportionment, harvest
from .._base import options as _options
from .._checks.ranking import ranking
from .._results import tables
from .._results.tables import year_position
from .gives_advice import GivesAdvice


def compare(
    fits: Sequence[GivesAdvice] | Mapping[str, GivesAdvice],
    what: str = "summary",
    *,
    year: int | None = None,
    by: str = "total",
    interval: str = "delta",
    level: float = 0.95,
) -> pd.DataFrame:
    """Set several fits side by side in one table. They may be by any methods.

    Parameters
    ----------
    fits : list or dict
        Fits or complexes. A dict names them.
    what : str, default "summary"
        "summary" gives the last year's advice, and ranks the fits. "bridge" gives what each fit
        changes from the one before it. "parameters", "biomass", "apportionment" and "harvest" give
        the tables of those names.
    year : int, optional
        Sets all fits side by side in this year, projecting those that end earlier. The summary then
        has each one's `change`. A bridge takes the latest last year by default.
    by : {"total", "area", "stratum"}, default "total"
        For "biomass", as in `Fit.biomass`.
    interval : {"delta", "marlow"}, default "delta"
        For "biomass" and the summary, as in `Fit.biomass`.
    level : float, default 0.95
        The width of the interval: 0.95 gives a 95% interval.

    Returns
    -------
    DataFrame
        It starts with each fit's name, `fit`, and its `method`. A summary then has those of these
        that apply:

        - `ok`, `cautions`: whether its diagnostics passed, and its number of cautions.
        - `year`, `biomass`, `lower`, `upper`: total biomass and its interval.
        - `ofl`, `max_abc`: for the whole stock, or NaN with no natural mortality.
        - A column for each area's share, such as "share WGOA".
        - `change`, `relative_change`: max ABC less that of the row above, in the unit of biomass
          and as a fraction. They are of biomass if any fit has no max ABC.
        - `objective`, `aic`, `delta_aic`: for `mle`. The best fit has a `delta_aic` of 0.
        - `elpd`: for NUTS, the expected log predictive density. Higher is better.
        - `delta_elpd`, `delta_elpd_se`, `rows_scored`: that score less the best fit's, its SE, and
          the number of survey estimates that the fits share, on which it is based. Laplace fits
          have these if their data differ.
        - `note`: why a fit is not ranked, or how it was.

        A bridge has `step`, which says whether the data or the model is new; then `year`,
        `biomass`, `ofl`, `max_abc`, `change` and `relative_change`.

    See Also
    --------
    compare_forecasts, rema_bayes.plot.biomass

    Examples
    --------
    >>> import rema_bayes as rb
    >>> fit = rb.example().fit("mle")
    >>> before = rb.example().as_of(2019).fit("mle")
    >>> bridge = rb.compare({"2019": before, "2022": fit}, "bridge")
    >>> [round(catch) for catch in bridge["max_abc"]]
    [1990, 1611]
    """
    given = named_assessments(fits)
    named = {name: each.until(year) for name, each in given.items()}

    def biomass(each: Assessment, by: str) -> pd.DataFrame:
        return each.biomass_table(by, level, "delta" if each.method == "nuts" else interval)

    def total_then(each: Assessment) -> pd.Series:
        """Give the row of total biomass for `year`, or for the last year if that is None."""
        table = biomass(each, "total")
        return table[table["year"] == each.stock.years[year_position(each.stock, year)]].iloc[0]

    makers: dict[str, Callable[[Assessment], pd.DataFrame]] = {
        "summary": lambda each: _summary(each, total_then(each), level),
        "parameters": lambda each: _parameters(each, level),
        "biomass": lambda each: biomass(each, by),
        "apportionment": lambda each: apportionment(each, level),
        "harvest": lambda each: _harvest(each, year, level),
    }
    if (what := _options.choice("what", what, [*makers, "bridge"])) == "bridge":
        return bridge(given, year)
    parts = [
        makers[what](each).assign(fit=name, method=each.method) for name, each in named.items()
    ]
    table = pd.concat([part for part in parts if len(part)] or parts, ignore_index=True)
    table = table[["fit", "method", *table.columns.drop(["fit", "method"])]]
    if what == "summary":
        table.insert(3, "cautions", [len(cautions(each)) for each in given.values()])
        return (table if year is None else with_changes(table)).join(_ranking(given))
    if year is None or "year" not in table:
        return table
    return table[table["year"] == year].reset_index(drop=True)


def _ranking(given: Mapping[str, Assessment]) -> pd.DataFrame:
    """Rank the fits, with a row for each in order. A complex is not ranked, and gets a note."""
    fits = {name: fit for name, each in given.items() if (fit := each.only_fit)}
    table = ranking(fits).set_axis(list(fits)).reindex(list(given)).reset_index(drop=True)
    notes = table.get("note", pd.Series(None, table.index, object))
    return table.assign(note=notes.fillna("not ranked: it is a complex, so compare its members"))


def _parameters(assessment: Assessment, level: float) -> pd.DataFrame:
    each = {
        n: tables.parameters(fit.stock, fit.result, level) for n, fit in assessment.fits.items()
    }
    return pd.concat(each, names=["member"]).reset_index(0, drop=not assessment.is_complex)


def _harvest(assessment: Assessment, year: int | None, level: float) -> pd.DataFrame:
    return harvest(assessment, mortality_with_warnings(assessment, None), year, level=level)


def _summary(assessment: Assessment, total: pd.Series, level: float) -> pd.DataFrame:
    """Make one fit's row of the summary, in the year of `total`, its row of total biomass."""
    advice = advice_in(assessment, year := int(total["year"]), level)
    row: dict[str, object] = {"ok": all(fit.ok for fit in assessment.fits.values())}
    row |= {"year": year, "biomass": total["estimate"]}
    row |= {**total[["lower", "upper"]], **advice[["ofl", "max_abc"]].iloc[-1]}
    if len(advice) > 2:
        row |= {f"share {area}": share for area, share in advice[["area", "share"]].to_numpy()[:-1]}
    return pd.DataFrame([row])
