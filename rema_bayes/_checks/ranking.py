"""Ranking fits that can be compared: by AIC, by leaving out rows, or by their forecasts."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import FitWarning, InputError, listed, warn
from .._results.fitted import Fitted
from .._spec.program import LostProgram
from .._spec.spec import Spec
from .._spec.surveys import Survey
from ..parts._likelihood import log_jacobians

_NEVER_RANKED = {
    "admb": "ADMB's report has no comparable objective",
    "admb_outside": "the faulty objective is invalid",
}
_ON_MAP = "its objective includes default priors; fit by mle for AIC"
_COLUMNS = (
    "objective", "aic", "delta_aic", "elpd", "delta_elpd", "delta_elpd_se", "rows_scored", "note",
)  # fmt: skip

Row = tuple[str, int, float, int]  # its stratum, year and value, and its count among equal ones


def _rows(spec: Spec) -> dict[Row, tuple[int, Survey]]:
    """Those that are observed, each with its position and its survey, whose name may differ."""
    found: dict[Row, tuple[int, Survey]] = {}
    for survey, span in zip(spec.surveys, spec.survey_slices().values(), strict=True):
        cells = zip(survey.stratum_names, survey.year.tolist(), survey.value.tolist(), strict=True)
        for at, cell in enumerate(cells if survey.likelihood else (), span.start):
            row = next((*cell, count) for count in itertools.count() if (*cell, count) not in found)
            found[row] = at, survey
    return found


def _differences(spec: Spec, other: Spec, by_aic: bool) -> list[str]:
    """All that keeps two fits' scores from being on one scale."""
    mine, theirs = _rows(spec), _rows(other)
    pairs = {(mine[row][1], theirs[row][1]) for row in mine.keys() & theirs.keys()}
    with_zeros = [(a, b) for a, b in pairs if (a.table.value == 0).any()]
    differs = {
        "data": mine.keys() != theirs.keys() if by_aic else not pairs,
        "weights": spec.walk_weight != other.walk_weight
        or any(a.weight != b.weight for a, b in pairs),
        "years, each of which counts when the random walk has a weight": spec.walk_weight != 1
        and spec.years != other.years,
        "treatment of zeros": any(a.zeros != b.zeros for a, b in with_zeros),
        'dispersion ("cv" is told each row\'s CV, which gives its zeros away)': any(
            a.zeros == b.zeros == "kept" and a.estimates_dispersion != b.estimates_dispersion
            for a, b in with_zeros
        ),
        "zero_cv, which sets the chance of each zero": any(
            _zero_cv(a) != _zero_cv(b) for a, b in with_zeros if _zero_cv(a) and _zero_cv(b)
        ),
        "priors, which are part of the objective": by_aic
        and _own_priors(spec) != _own_priors(other),
    }
    return [reason for reason, applies in differs.items() if applies]


def _zero_cv(survey: Survey) -> set[float]:
    is_zero = survey.table.value[survey.source_row] == 0
    return set() if survey.estimates_dispersion else set(survey.cv[is_zero].tolist())


def _own_priors(spec: Spec) -> set[tuple[str, str]]:
    return {(p.label, p.prior.label) for p in spec.parameters if p.prior and p.fixed is None}


def _comparable(specs: Mapping[str, Spec], by_aic: bool) -> tuple[list[str], dict[str, str]]:
    """The largest set that can be ranked together, and why each of the others is not in it."""
    like = (
        [name for name, spec in specs.items() if not _differences(spec, first, by_aic)]
        for first in specs.values()
    )
    ranked, notes = max(like, key=len, default=[]), {}
    for name in specs.keys() - ranked:
        reasons = _differences(specs[name], specs[ranked[0]], by_aic)
        notes[name] = f"differs from {ranked[0]} in its {'; and its '.join(reasons)}"
    if len(ranked) == 1:
        return [], notes | {ranked[0]: "no other fit by its method has like data and weights"}
    return ranked, notes


def _why_never_ranked(fit: Fitted) -> str:
    if not isinstance(fit.stock, Spec):
        return "" if fit.method == "mle" else "its data are hauls, so it needs mle, for AIC"
    if sites := [*fit.stock.direct_sites, *fit.stock.auxiliary_sites]:
        return f"its program adds {listed(sites)} to the density directly, on a scale of its own"
    if fit.method == "mle" and fit.stock.penalties:
        return f"its program's {listed(fit.stock.penalties)} is a prior, and part of the objective"
    if not fit.stock.surveys[0].likelihood:
        return "its program does not observe the biomass survey"
    if fit.method == "nuts" and isinstance(fit.stock.program, LostProgram):
        return "leaving out rows needs its program, which a saved fit does not hold"
    return _NEVER_RANKED.get(fit.method, "")


def _aic_of_values(fit: Fitted) -> float:
    """A lognormal's objective is of the logs of the values, as R's is, and a Tweedie's is not."""
    spec = fit.spec("aic")
    weights = np.concatenate([np.full(len(survey.year), survey.weight) for survey in spec.surveys])
    return (fit.aic or 0.0) - 2 * weights @ log_jacobians(spec)


def _behind_the_best(densities: Mapping[str, pd.Series]) -> dict[str, Any]:
    shared = pd.DataFrame(densities).dropna()
    behind = shared.sub(shared[shared.sum().idxmax()], axis=0) if len(shared) else shared
    return {
        "delta_elpd": behind.sum(min_count=1),
        "delta_elpd_se": behind.std() * np.sqrt(len(behind)),
        "rows_scored": pd.Series(len(shared), shared.columns),
    }


def _by_method(fits: Mapping[str, Fitted], method: str) -> pd.DataFrame:
    """Laplace fits leave out rows only where their data differ, so that AIC cannot rank them."""
    from .leave_one_out import densities_of_values

    specs = {name: fit.spec("compare") for name, fit in fits.items()}
    table, notes = pd.DataFrame(index=list(fits)), dict.fromkeys(fits, _ON_MAP)
    if method == "mle":
        ranked, notes = _comparable(specs, by_aic=True)
        aic = pd.Series({name: _aic_of_values(fits[name]) for name in ranked}, dtype=float)
        table["delta_aic"] = aic - aic.min()
    runnable = {name: specs[name] for name, fit in fits.items() if fit.can_be_refitted}
    rivals, reasons = _comparable(specs if method == "nuts" else runnable, by_aic=False)
    rows = {name: _rows(spec) for name, spec in specs.items()}
    differ_in_data = len({frozenset(rows[name]) for name in rivals}) > 1
    if method == "nuts":
        notes, scored = reasons, list(fits)
    else:
        scored = rivals = rivals if differ_in_data else []
    densities = {name: densities_of_values(fits[name]) for name in scored}
    if method == "nuts":
        table["elpd"] = [np.nansum(densities[n] - log_jacobians(specs[n])) for n in fits]
    if rivals or method == "nuts":
        by_row = {
            name: pd.Series({row: densities[name][at] for row, (at, _) in rows[name].items()})
            for name in rivals
        }
        table = table.assign(**_behind_the_best(by_row))
    notes = {name: f"not ranked: {note}" for name, note in notes.items()}
    if differ_in_data:
        notes |= dict.fromkeys(rivals, "scored by delta_elpd on the rows that the fits share")
    return table.assign(note=pd.Series(notes, dtype=object))


def _of_hauls(fits: Mapping[str, Fitted]) -> dict[str, dict[str, Any]]:
    bases = {name: fit.stock.basis_of_aic for name, fit in fits.items()}
    like = ([name for name in bases if bases[name] == basis] for basis in bases.values())
    ranked = max(like, key=len, default=[])
    best = min((fits[name].aic or 0.0 for name in ranked), default=0.0)
    found: dict[str, dict[str, Any]] = {}
    for name, basis in bases.items():
        if differs := [key for key in basis if basis[key] != bases[ranked[0]][key]]:
            found[name] = {
                "note": f"not ranked: differs from {ranked[0]} in its {' and its '.join(differs)}"
            }
        elif len(ranked) == 1:
            found[name] = {"note": "not ranked: no other fit is of the same hauls and `temporal`"}
        else:
            found[name] = {"delta_aic": (fits[name].aic or 0.0) - best, "note": ""}
    return found


def ranking(fits: Mapping[str, Fitted]) -> pd.DataFrame:
    never = {name: why for name, fit in fits.items() if (why := _why_never_ranked(fit))}
    by_method: dict[str, dict[str, Fitted]] = {}
    for name, fit in fits.items():
        if name not in never:
            by_method.setdefault("hauls" if fit.spatial else fit.method, {})[name] = fit
    of_hauls = _of_hauls(by_method.pop("hauls", {}))
    unranked = {name: {"note": f"not ranked: {why}"} for name, why in never.items()}
    parts = [_by_method(of_method, method) for method, of_method in by_method.items()]
    rows = (
        unranked
        | of_hauls
        | {name: row for part in parts for name, row in part.to_dict("index").items()}
    )
    for name, fit in fits.items():
        if fit.method == "mle":
            rows[name] = {"objective": fit.objective, "aic": fit.aic, "delta_aic": np.nan} | rows[
                name
            ]
    table = pd.DataFrame([rows[name] for name in fits]).filter(_COLUMNS)
    return table.assign(note=[note if isinstance(note, str) else "" for note in table["note"]])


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
