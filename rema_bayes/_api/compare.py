"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from .._advice.assessment import Assessment
from .._advice.bridge import bridge, with_changes
from .._advice.cautions import cautions, mortality_with_warnings
from .._advice.harvest import apportionment, harvest, last_year_advice
from .._base import options as _options
from .._checks.ranking import ranking
from .._results import tables
from .._results.fitted import Fitted, named_records
from .._results.projection import projected
from .._results.tables import year_position
from .fit import Fit


def compare(
    fits: Sequence[Fit] | Mapping[str, Fit],
    what: str = "summary",
    *,
    year: int | None = None,
    by: str = "total",
    interval: str = "delta",
    level: float = 0.95,
) -> pd.DataFrame:
    """One table of several fits, of any methods, with a first column `fit`.

    Args:
        fits: a list of fits, or a dict of them by name.
        what: "summary" (the last year's advice, with AIC for mle and the expected log predictive
            density for NUTS), "parameters", "biomass", "apportionment", "harvest", or "bridge":
            what each fit changes from the one before it.
        year: sets all fits side by side in this year, projecting those that end earlier. The
            summary then has each one's `change`. A bridge takes the latest last year by default.
        by, interval: for "biomass", as in `Fit.biomass`.
    """
    fitted = named_records(fits)
    named = {name: fit if year is None else projected(fit, year) for name, fit in fitted.items()}

    def biomass(fit: Fitted, by: str) -> pd.DataFrame:
        kind = "delta" if fit.method == "nuts" else interval
        return Assessment.of(fit).biomass_table(by, level, kind)

    def total_then(fit: Fitted) -> pd.Series:
        table = biomass(fit, "total")
        return table[table["year"] == fit.stock.years[year_position(fit.stock, year)]].iloc[0]

    makers: dict[str, Callable[[Fitted], pd.DataFrame]] = {
        "summary": lambda fit: _summary(fit, total_then(fit), level),
        "parameters": lambda fit: tables.parameters(fit.stock, fit.result, level),
        "biomass": lambda fit: biomass(fit, by),
        "apportionment": lambda fit: apportionment(Assessment.of(fit), level),
        "harvest": lambda fit: _harvest(Assessment.of(fit), year, level),
    }
    if (what := _options.choice("what", what, [*makers, "bridge"])) == "bridge":
        return bridge(fitted, year)
    make = makers[what]
    parts = {name: make(fit).assign(fit=name, method=fit.method) for name, fit in named.items()}
    filled = [part for part in parts.values() if len(part)]
    table = pd.concat(filled or parts.values(), ignore_index=True)
    table = table[["fit", "method", *table.columns.drop(["fit", "method"])]]
    if what == "summary":
        counts = [len(cautions(Assessment.of(fit))) for fit in fitted.values()]
        table.insert(3, "cautions", counts)
        return (table if year is None else with_changes(table)).join(ranking(fitted))
    if year is None or "year" not in table:
        return table
    return table[table["year"] == year].reset_index(drop=True)


def _harvest(assessment: Assessment, year: int | None, level: float) -> pd.DataFrame:
    return harvest(assessment, mortality_with_warnings(assessment, None), year, level=level)


def _summary(fit: Fitted, total: pd.Series, level: float) -> pd.DataFrame:
    advice = last_year_advice(fit, level, year := int(total["year"]))
    row: dict[str, object] = {"ok": fit.ok}
    row |= {"year": year, "biomass": total["estimate"]}
    row |= {**total[["lower", "upper"]], **advice[["ofl", "max_abc"]].iloc[-1]}
    if len(advice) > 2:
        row |= {f"share {area}": share for area, share in advice[["area", "share"]].to_numpy()[:-1]}
    return pd.DataFrame([row])
