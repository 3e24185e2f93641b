"""Several fits side by side."""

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
from .fit import GivesAdvice


def compare(
    fits: Sequence[GivesAdvice] | Mapping[str, GivesAdvice],
    what: str = "summary",
    *,
    year: int | None = None,
    by: str = "total",
    interval: str = "delta",
    level: float = 0.95,
) -> pd.DataFrame:
    """One table of several fits, of any methods, with a first column `fit`.

    Args:
        fits: a list of fits or complexes, or a dict of them by name.
        what: "summary" (the last year's advice, with AIC for mle and the expected log predictive
            density for NUTS), "parameters", "biomass", "apportionment", "harvest", or "bridge":
            what each fit changes from the one before it.
        year: sets all fits side by side in this year, projecting those that end earlier. The
            summary then has each one's `change`. A bridge takes the latest last year by default.
        by, interval: for "biomass", as in `Fit.biomass`.
    """
    given = named_assessments(fits)
    named = {name: each.until(year) for name, each in given.items()}

    def biomass(each: Assessment, by: str) -> pd.DataFrame:
        return each.biomass_table(by, level, "delta" if each.method == "nuts" else interval)

    def total_then(each: Assessment) -> pd.Series:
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
    advice = advice_in(assessment, year := int(total["year"]), level)
    row: dict[str, object] = {"ok": all(fit.ok for fit in assessment.fits.values())}
    row |= {"year": year, "biomass": total["estimate"]}
    row |= {**total[["lower", "upper"]], **advice[["ofl", "max_abc"]].iloc[-1]}
    if len(advice) > 2:
        row |= {f"share {area}": share for area, share in advice[["area", "share"]].to_numpy()[:-1]}
    return pd.DataFrame([row])
