"""Several fits side by side, ranked only where a ranking means something."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _options
from .._advice.harvest import last_year_advice
from .._fit import Fit, named_fits
from .._spec.spec import Spec
from .._spec.surveys import Survey

_NEVER_RANKED = {
    "map": "its objective includes default priors; fit by mle for AIC",
    "admb": "ADMB's report has no comparable objective",
    "admb_outside": "the faulty objective is invalid",
}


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
    named = named_fits(fits)
    makers: dict[str, Callable[[Fit], pd.DataFrame]] = {
        "summary": lambda fit: _summary(fit, level, interval),
        "parameters": lambda fit: fit.parameters(level),
        "biomass": lambda fit: fit.biomass(
            by, level, "delta" if fit.method == "nuts" else interval
        ),
        "apportionment": lambda fit: fit.apportionment(level),
        "harvest": lambda fit: fit.harvest(level=level),
    }
    make = makers[_options.choice("what", what, makers)]
    parts = {name: make(fit).assign(fit=name, method=fit.method) for name, fit in named.items()}
    table = pd.concat(
        [part for part in parts.values() if len(part)] or parts.values(), ignore_index=True
    )
    table = table[["fit", "method", *table.columns.drop(["fit", "method"])]]
    return table.join(_ranking(named)) if what == "summary" else table


def _summary(fit: Fit, level: float, interval: str) -> pd.DataFrame:
    advice = last_year_advice(fit._fitted, level)
    total = fit.biomass("total", level, "delta" if fit.method == "nuts" else interval).iloc[-1]
    row = {"ok": fit.ok, "cautions": len(fit.cautions())}
    row |= {"year": fit._stock.years[-1], "biomass": total["estimate"]}
    row |= {**total[["lower", "upper"]], **advice[["ofl", "max_abc"]].iloc[-1]}
    if len(advice) > 2:
        row |= {f"share {area}": share for area, share in advice[["area", "share"]].to_numpy()[:-1]}
    return pd.DataFrame([row])


def _rows(survey: Survey) -> tuple[Any, ...]:
    return tuple(
        sorted(zip(survey.stratum_names, survey.year.tolist(), survey.value.tolist(), strict=True))
    )


def _differences(spec: Spec, other: Spec, method: str) -> list[str]:
    """All that keeps two fits' scores from being on one scale."""
    same_data = sorted(map(_rows, spec.surveys)) == sorted(map(_rows, other.surveys))
    if same_data:
        pairs = list(zip(*(sorted(s.surveys, key=_rows) for s in (spec, other)), strict=True))
    else:
        pairs = [(a, b) for a in spec.surveys for b in other.surveys if a.name == b.name]
    alike = [(a, b) for a, b in pairs if a.likelihood == b.likelihood]
    is_weighted = spec.walk_weight != 1 or other.walk_weight != 1
    differs = {
        "data": not same_data,
        "weights": spec.walk_weight != other.walk_weight
        or any(a.weight != b.weight for a, b in pairs),
        "years, each of which counts when the random walk has a weight": is_weighted
        and spec.years != other.years,
        "likelihood scale (a lognormal's density is of log y, a Tweedie's of y)": alike != pairs,
        'dispersion ("cv" is told each row\'s CV, which gives its zeros away)': any(
            a.estimates_dispersion != b.estimates_dispersion for a, b in alike
        ),
        "zero_cv, which sets the chance of each zero": any(
            _zero_cv(a) != _zero_cv(b) for a, b in alike if _zero_cv(a) and _zero_cv(b)
        ),
        "priors, which are part of the objective": method == "mle"
        and _own_priors(spec) != _own_priors(other),
    }
    return [reason for reason, applies in differs.items() if applies]


def _zero_cv(survey: Survey) -> set[float]:
    is_zero = survey.table.value[survey.source_row] == 0
    return set() if survey.estimates_dispersion else set(survey.cv[is_zero].tolist())


def _own_priors(spec: Spec) -> set[tuple[str, str]]:
    return {(p.label, p.prior.label) for p in spec.parameters if p.prior and p.fixed is None}


def _comparable(fits: Mapping[str, Fit], method: str, notes: dict[str, str]) -> list[str]:
    """The largest set of this method's fits that can be ranked together."""
    specs = {
        name: fit._stock
        for name, fit in fits.items()
        if fit.method == method and isinstance(fit._stock, Spec)
    }
    like = (
        [name for name, spec in specs.items() if not _differences(spec, own, method)]
        for own in specs.values()
    )
    ranked = max(like, key=len, default=[])
    for name in specs.keys() - ranked:
        reasons = _differences(specs[name], specs[ranked[0]], method)
        notes[name] = f"differs from {ranked[0]} in its {'; and its '.join(reasons)}"
    if len(ranked) == 1:
        notes[ranked[0]] = f"no other {method} fit has the same data, weights and likelihood"
    return ranked if len(ranked) > 1 else []


def _ranking(fits: Mapping[str, Fit]) -> pd.DataFrame:
    notes = {name: _NEVER_RANKED.get(fit.method, "") for name, fit in fits.items()}
    notes |= {
        name: "its data are hauls" for name, fit in fits.items() if not isinstance(fit._stock, Spec)
    }
    columns: dict[str, Any] = {}
    if aic := {name: fit.aic for name, fit in fits.items() if fit.method == "mle"}:
        ranked = pd.Series(aic, dtype=float)[_comparable(fits, "mle", notes)]
        columns |= {"objective": {name: fits[name].objective for name in aic}, "aic": aic}
        columns["delta_aic"] = ranked - ranked.min()
    pointwise = {
        name: fit.loo().assign(value=fit.model._observations()["observed"])
        for name, fit in fits.items()
        if fit.method == "nuts" and isinstance(fit._stock, Spec)
    }
    if pointwise:
        aligned = {
            n: t.sort_values(["stratum", "year", "value"])["elpd"].to_numpy()
            for n, t in pointwise.items()
        }
        columns["elpd"] = {name: np.nansum(values) for name, values in aligned.items()}
        rivals = pd.DataFrame(
            {name: aligned[name] for name in _comparable(fits, "nuts", notes)}
        ).dropna()
        behind = rivals.sub(rivals[rivals.sum().idxmax()], axis=0) if len(rivals) else rivals
        columns |= {
            "delta_elpd": behind.sum(),
            "delta_elpd_se": behind.std() * np.sqrt(len(behind)),
        }
    table = pd.DataFrame(
        {name: pd.Series(values, dtype=float) for name, values in columns.items()}, index=list(fits)
    )
    table["note"] = [f"not ranked: {notes[name]}" if notes[name] else "" for name in fits]
    return table.reset_index(drop=True)
