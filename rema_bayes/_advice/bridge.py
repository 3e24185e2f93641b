"""Several fits at one year, with what each step from one to the next does to the advice."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError, listed
from .._results.fitted import Fitted
from .._results.projection import projected
from .._spec.spec import Spec
from .harvest import last_year_advice


def bridge(fits: Mapping[str, Fitted], year: int | None) -> pd.DataFrame:
    if len(units := {fit.stock.unit for fit in fits.values()}) > 1:
        raise InputError(f"fits: are in {listed(sorted(units))}. Convert them to one with `scale`.")
    year = max(fit.stock.years[-1] for fit in fits.values()) if year is None else year
    totals = [last_year_advice(projected(fit, year), year=year).iloc[-1] for fit in fits.values()]
    table = pd.DataFrame(totals)[["year", "biomass", "ofl", "max_abc"]].reset_index(drop=True)
    changes = (what_changed(*pair) for pair in itertools.pairwise(fits.values()))
    steps = [" and ".join(f"new {what}" for what in step) or "the same" for step in changes]
    methods = [fit.method for fit in fits.values()]
    labels = pd.DataFrame({"fit": list(fits), "method": methods, "step": ["", *steps]})
    return with_changes(labels.join(table))


def with_changes(table: pd.DataFrame) -> pd.DataFrame:
    """From the row above: in max ABC, or in biomass where there is no catch advice."""
    advice = table["max_abc" if table["max_abc"].notna().all() else "biomass"].astype(float)
    change, before = advice.diff(), advice.shift().replace(0, np.nan)
    return table.assign(change=change, relative_change=change / before)


def what_changed(before: Fitted, after: Fitted) -> list[str]:
    differs = {
        "data": not _data(before).equals(_data(after)),
        "model": _structure(before) != _structure(after),
        "method": before.method != after.method,
        "harvest rule": _rule(before) != _rule(after),
    }
    return [name for name, applies in differs.items() if applies]


def in_detail(before: Fitted, after: Fitted) -> list[str]:
    """What a reviewer would ask about a step, as far as it can be put in a few words."""
    years: list[set[Any]] = []
    parameters, weights = [], []
    for fit in (before, after):
        years.append(set(fit.stock.observations()["year"].tolist()))
        parameters.append({parameter.label for parameter in fit.stock.parameters})
        surveys = fit.stock.surveys if isinstance(fit.stock, Spec) else []
        weights.append({survey.name: survey.weight for survey in surveys})
    found = [
        f"{verb} {what} {', '.join(map(str, sorted(items)))}"
        for what, (old, new) in (("the data of", years), ("the parameters", parameters))
        for verb, items in (("adds", new - old), ("drops", old - new))
        if items
    ]
    return found + [
        f"changes the weight of {name} from {old:g} to {weights[1][name]:g}"
        for name, old in weights[0].items()
        if weights[1].get(name, old) != old
    ]


def _data(fit: Fitted) -> pd.DataFrame:
    table = fit.stock.observations()
    return table.sort_values(list(table.columns), ignore_index=True)


def _structure(fit: Fitted) -> Any:
    stock = fit.stock
    parameters = {
        (p.label, p.fixed, p.prior, p.is_pooled, frozenset(p.strata)) for p in stock.parameters
    }
    if not isinstance(stock, Spec):
        return parameters
    surveys = {(s.name, s.likelihood, s.weight, s.zeros) for s in stock.surveys}
    return parameters, surveys, stock.walk_weight, stock.extra_cv_form, stock.program


def _rule(fit: Fitted) -> Any:
    return fit.stock.natural_mortality, fit.stock.buffer, fit.stock.rule[:2]
