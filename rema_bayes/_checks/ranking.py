"""Ranking fits that can be compared: by AIC, by leaving out rows, or by their forecasts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import FitWarning, InputError, listed, warn
from .._results.fitted import Fitted
from .._spec.program import LostProgram
from .._spec.spec import Spec
from .._spec.surveys import Survey

_NEVER_RANKED = {
    "map": "its objective includes default priors; fit by mle for AIC",
    "admb": "ADMB's report has no comparable objective",
    "admb_outside": "the faulty objective is invalid",
}


def _rows(survey: Survey) -> tuple[Any, ...]:
    return tuple(
        sorted(zip(survey.stratum_names, survey.year.tolist(), survey.value.tolist(), strict=True))
    )


def _differences(spec: Spec, other: Spec, method: str) -> list[str]:
    """All that keeps two fits' scores from being on one scale."""
    mine, theirs = ([survey for survey in s.surveys if survey.likelihood] for s in (spec, other))
    if same_data := sorted(map(_rows, mine)) == sorted(map(_rows, theirs)):
        pairs = list(zip(sorted(mine, key=_rows), sorted(theirs, key=_rows), strict=True))
    else:
        pairs = [(a, b) for a in mine for b in theirs if a.name == b.name]
    alike = [
        (a, b) for a, b in pairs if a.likelihood == b.likelihood or _is_of_logs(a) == _is_of_logs(b)
    ]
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


def _is_of_logs(survey: Survey) -> bool:
    from ..parts._likelihood import Likelihood

    return Likelihood.BY_NAME[survey.likelihood].IS_OF_LOGS


def _zero_cv(survey: Survey) -> set[float]:
    is_zero = survey.table.value[survey.source_row] == 0
    return set() if survey.estimates_dispersion else set(survey.cv[is_zero].tolist())


def _own_priors(spec: Spec) -> set[tuple[str, str]]:
    return {(p.label, p.prior.label) for p in spec.parameters if p.prior and p.fixed is None}


def _comparable(fits: Mapping[str, Fitted], method: str, notes: dict[str, str]) -> list[str]:
    """The largest set of this method's fits that can be ranked together."""
    specs = {
        name: fit.stock
        for name, fit in fits.items()
        if fit.method == method and isinstance(fit.stock, Spec) and not notes[name]
    }
    like = (
        [name for name, spec in specs.items() if not _differences(spec, first, method)]
        for first in specs.values()
    )
    ranked = max(like, key=len, default=[])
    for name in specs.keys() - ranked:
        reasons = _differences(specs[name], specs[ranked[0]], method)
        notes[name] = f"differs from {ranked[0]} in its {'; and its '.join(reasons)}"
    if len(ranked) == 1:
        notes[ranked[0]] = f"no other {method} fit has the same data, weights and likelihood"
    return ranked if len(ranked) > 1 else []


def _why_never_ranked(fit: Fitted) -> str:
    if not isinstance(fit.stock, Spec):
        return "its data are hauls"
    if sites := [*fit.stock.direct_sites, *fit.stock.auxiliary_sites]:
        return f"its program adds {listed(sites)} to the density directly, on a scale of its own"
    if fit.method == "mle" and fit.stock.penalties:
        return f"its program's {listed(fit.stock.penalties)} is a prior, and part of the objective"
    if not fit.stock.surveys[0].likelihood:
        return "its program does not observe the biomass survey"
    if fit.method == "nuts" and isinstance(fit.stock.program, LostProgram):
        return "leaving out rows needs its program, which a saved fit does not hold"
    return _NEVER_RANKED.get(fit.method, "")


def _pointwise(fit: Fitted) -> pd.DataFrame:
    from .leave_one_out import leave_one_out

    spec = fit.spec("loo")
    return leave_one_out(fit).assign(
        value=spec.observations()["observed"].to_numpy()[spec.is_observed()]
    )


def ranking(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    notes = {name: _why_never_ranked(fit) for name, fit in fits.items()}
    columns: dict[str, Any] = {}
    if aic := {name: fit.aic for name, fit in fits.items() if fit.method == "mle"}:
        ranked = pd.Series(aic, dtype=float)[_comparable(fits, "mle", notes)]
        columns |= {"objective": {name: fits[name].objective for name in aic}, "aic": aic}
        columns["delta_aic"] = ranked - ranked.min()
    pointwise = {
        name: _pointwise(fit)
        for name, fit in fits.items()
        if fit.method == "nuts" and not notes[name]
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


_KEYS = ["stock", "stratum", "year", "observed"]


def compare_forecasts(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Score tables from `Model.forecast_check`, by name, on the forecasts that all of them made.

    Each `delta` is the model's mean less the first model's, with the SE of that difference. A
    higher `log_score` is better, and so is a lower `error`, the mean absolute error of the log.
    Tables of many stocks may be joined, with a column `stock`.
    """
    if (
        not isinstance(tables, Mapping)
        or not tables
        or not all(
            isinstance(table, pd.DataFrame) and {"log_score", *_KEYS[1:]} <= set(table)
            for table in tables.values()
        )
    ):
        raise InputError(
            "compare_forecasts: expected a dict of tables, as in "
            '{"default": model.forecast_check(), "robust": model.robust().forecast_check()}.'
        )
    scores = pd.concat({name: _scores(name, table) for name, table in tables.items()}, axis=1)
    common = scores.dropna(subset=[(name, "log_score") for name in tables])
    if common.empty:
        raise InputError(
            "compare_forecasts: the tables share no forecast. Give checks of the same biomass "
            "survey, in the same unit."
        )
    if left_out := len(scores) - len(common):
        warn(
            f"compare_forecasts: {left_out} of {len(scores)} forecasts are left out, since not "
            "every model made them.",
            FitWarning,
        )
    rows, first = [], common[next(iter(tables))]
    for name in tables:
        row = {"model": name, "forecasts": len(common), **common[name].mean()}
        for measure in ("log_score", "error"):
            difference = (common[name] - first)[measure].dropna()
            row |= {f"delta_{measure}": difference.mean(), f"delta_{measure}_se": _se(difference)}
        rows.append(row)
    return pd.DataFrame(rows)


def _scores(name: str, table: pd.DataFrame) -> pd.DataFrame:
    table = table.assign(stock=table.get("stock", "")).set_index(_KEYS, drop=False)
    if table.index.has_duplicates:
        raise InputError(f"compare_forecasts: {name!r} repeats a row. Add a column `stock`.")
    ratio = (table["observed"] / table["predicted"]).replace([0, np.inf], np.nan)
    covered = table["observed"].between(table["lower"], table["upper"])
    return pd.DataFrame(
        {"log_score": table["log_score"], "error": np.log(ratio).abs(), "coverage": 1.0 * covered}
    )


def _se(difference: pd.Series) -> float:
    """Forecasts of one year, or of one stock, may err together. The largest such SE is given."""
    errors = [difference.sem()]
    for level in ("year", "stock"):
        sums = (difference - difference.mean()).groupby(level=level).sum()
        if (count := len(sums)) > 1:
            errors.append(np.sqrt((sums**2).sum() * count / (count - 1)) / len(difference))
    return float(max(errors))
