"""Several fits side by side, ranked only where a ranking means something."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .. import _options
from .._errors import FitWarning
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


def last_year_advice(fit: Fit, level: float = 0.95) -> pd.DataFrame:
    """The harvest table, with no catch where the model has no natural mortality."""
    with warnings.catch_warnings(action="ignore", category=FitWarning):
        if fit._stock.natural_mortality is not None:
            return fit.harvest(level=level)
        table = fit.harvest(1.0, level=level)
    return table.assign(**{name: np.nan for name in table if name.startswith(("ofl", "max_abc"))})


def _summary(fit: Fit, level: float, interval: str) -> pd.DataFrame:
    advice = last_year_advice(fit, level)
    total = fit.biomass("total", level, "delta" if fit.method == "nuts" else interval).iloc[-1]
    row = {"ok": fit.ok, "year": fit._stock.years[-1], "biomass": total["estimate"]}
    row |= {**total[["lower", "upper"]], **advice[["ofl", "max_abc"]].iloc[-1]}
    if len(advice) > 2:
        row |= {f"share {area}": share for area, share in advice[["area", "share"]].to_numpy()[:-1]}
    return pd.DataFrame([row])


def _rows(survey: Survey) -> tuple[Any, ...]:
    return tuple(
        sorted(zip(survey.stratum_names, survey.year.tolist(), survey.value.tolist(), strict=True))
    )


def _basis(spec: Spec, method: str) -> dict[str, Any]:
    """What must be the same in two fits for their scores to be on one scale."""
    surveys = sorted(spec.surveys, key=_rows)
    priors = {(p.label, p.prior.label) for p in spec.parameters if p.prior and p.fixed is None}
    return {
        "data": tuple(map(_rows, surveys)),
        "weights": (spec.walk_weight, *(survey.weight for survey in surveys)),
        "years, each of which counts when the random walk has a weight": spec.walk_weight != 1
        and spec.years,
        "likelihood scale (a lognormal's density is of log y, a Tweedie's of y)": tuple(
            s.likelihood for s in surveys
        ),
        "priors, which are part of the objective": frozenset(priors if method == "mle" else ()),
    }


def _comparable(fits: Mapping[str, Fit], method: str, notes: dict[str, str]) -> list[str]:
    """The largest set of this method's fits that can be ranked together."""
    bases = {
        name: _basis(fit._stock, method)
        for name, fit in fits.items()
        if fit.method == method and isinstance(fit._stock, Spec)
    }
    if not bases:
        return []
    common = Counter(tuple(basis.values()) for basis in bases.values()).most_common(1)[0][0]
    ranked = [name for name, basis in bases.items() if tuple(basis.values()) == common]
    for name in bases.keys() - ranked:
        reason = next(key for key, value in bases[name].items() if value != bases[ranked[0]][key])
        notes[name] = f"differs from {ranked[0]} in its {reason}"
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
