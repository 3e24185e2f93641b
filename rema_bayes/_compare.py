"""Several fits side by side."""

from collections.abc import Callable, Mapping, Sequence

import pandas as pd

from . import _options
from ._advice.assessment import Assessment
from ._advice.cautions import cautions, mortality_with_warnings
from ._advice.harvest import harvest, last_year_advice
from ._checks.ranking import ranking
from ._fit import Fit
from ._results import tables
from ._results.fitted import Fitted, named_records


def compare(
    fits: Sequence[Fit] | Mapping[str, Fit],
    what: str = "summary",
    *,
    by: str = "total",
    interval: str = "delta",
    level: float = 0.95,
) -> pd.DataFrame:
    """One table of several fits, of any methods, with a first column `fit`.

    Args:
        fits: a list of fits, or a dict of them by name.
        what: "summary" (the last year's advice, with AIC for mle and the expected log predictive
            density for NUTS), "parameters", "biomass", "apportionment" or "harvest".
        by, interval: for "biomass", as in `Fit.biomass`.
    """
    named = named_records(fits)

    def biomass(fit: Fitted, by: str) -> pd.DataFrame:
        own = "delta" if fit.method == "nuts" else interval
        return tables.biomass(fit.stock, fit.result, by, level, own)

    makers: dict[str, Callable[[Fitted], pd.DataFrame]] = {
        "summary": lambda fit: _summary(fit, biomass(fit, "total").iloc[-1], level),
        "parameters": lambda fit: tables.parameters(fit.stock, fit.result, level),
        "biomass": lambda fit: biomass(fit, by),
        "apportionment": lambda fit: tables.apportionment(fit.stock, fit.result, level),
        "harvest": lambda fit: _harvest(Assessment.of(fit), level),
    }
    make = makers[what := _options.choice("what", what, makers)]
    parts = {name: make(fit).assign(fit=name, method=fit.method) for name, fit in named.items()}
    table = pd.concat(
        [part for part in parts.values() if len(part)] or parts.values(), ignore_index=True
    )
    table = table[["fit", "method", *table.columns.drop(["fit", "method"])]]
    return table.join(ranking(named)) if what == "summary" else table


def _harvest(assessment: Assessment, level: float) -> pd.DataFrame:
    return harvest(assessment, mortality_with_warnings(assessment, None), level=level)


def _summary(fit: Fitted, total: pd.Series, level: float) -> pd.DataFrame:
    advice = last_year_advice(fit, level)
    row: dict[str, object] = {"ok": fit.ok, "cautions": len(cautions(Assessment.of(fit)))}
    row |= {"year": fit.stock.years[-1], "biomass": total["estimate"]}
    row |= {**total[["lower", "upper"]], **advice[["ofl", "max_abc"]].iloc[-1]}
    if len(advice) > 2:
        row |= {f"share {area}": share for area, share in advice[["area", "share"]].to_numpy()[:-1]}
    return pd.DataFrame([row])
