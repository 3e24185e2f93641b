"""Ranking fits that can be compared: by AIC, by leaving out rows, or by their forecasts."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import FitWarning, InputError, listed, warn
from .._results.fitted import Fitted
from .._spec.program import LostProgram
from .._spec.spec import Spec
from .._spec.surveys import Survey
from ..parts._likelihood import log_jacobians
from .leave_one_out import densities_of_values

_NEVER_RANKED = {
    "admb": "ADMB's report has no comparable objective",
    "admb_outside": "the faulty objective is invalid",
}
_ON_MAP = "not ranked: its objective includes default priors; fit by mle for AIC"
_COLUMNS = (
    "objective", "aic", "delta_aic", "elpd", "delta_elpd", "delta_elpd_se", "rows_scored", "note",
)  # fmt: skip

# What identifies an observation across fits: stratum, year, value, and count among equal rows.
Row = tuple[str, int, float, int]
Fits = Mapping[str, Fitted]
Cells = Iterator[tuple[str, dict[str, Any]]]  # a fit's name, and some of its cells by column


def ranking(fits: Fits) -> pd.DataFrame:
    """Tabulate each fit's scores, ranked among the fits of its own kind of model and method."""
    rows: dict[str, dict[str, Any]] = {name: {"note": ""} for name in fits}
    peers: dict[tuple[str, str], dict[str, Fitted]] = {}
    for name, fit in fits.items():
        if fit.method == "mle":
            rows[name] |= {"objective": fit.objective, "aic": fit.aic, "delta_aic": np.nan}
        if why := fit.kind.why_never_ranked(fit):
            rows[name]["note"] = f"not ranked: {why}"
        else:
            peers.setdefault((fit.stock.KIND, fit.method), {})[name] = fit
    scorers = {"mle": _by_aic, "map": _without_aic, "nuts": _by_left_out_rows}
    for (_, method), group in peers.items():
        for name, cells in scorers[method](group):
            rows[name] |= cells
    return pd.DataFrame(rows.values()).filter(_COLUMNS)


def _by_aic(fits: Fits) -> Cells:
    """Rank maximum likelihood fits by AIC, and by leaving out rows if their data differ."""
    ranked, notes = _comparable(fits, by_aic=True)
    yield from notes
    aics = {name: _aic_of_values(fits[name]) for name in ranked}
    yield from ((name, {"delta_aic": aic - min(aics.values())}) for name, aic in aics.items())
    yield from _where_data_differ(fits)


def _without_aic(fits: Fits) -> Cells:
    """Note that `map` fits have no AIC, and rank them by leaving out rows if their data differ."""
    yield from ((name, {"note": _ON_MAP}) for name in fits)
    yield from _where_data_differ(fits)


def _where_data_differ(fits: Fits) -> Cells:
    """Rank Laplace fits by leaving out rows, but only if their data differ, so that AIC cannot."""
    runnable = {
        name: fit
        for name, fit in fits.items()
        if fit.can_be_refitted and fit.kind.CAN_LEAVE_ROWS_OUT
    }
    rivals, _ = _comparable(runnable, by_aic=False)
    if len({frozenset(_rows(fits[name].spec("compare"))) for name in rivals}) > 1:
        yield from _behind_the_best(
            fits, {name: densities_of_values(fits[name]) for name in rivals}
        )


def _by_left_out_rows(fits: Fits) -> Cells:
    """Score fits by NUTS on their leave-one-out densities, and rank those that can be compared."""
    rivals, notes = _comparable(fits, by_aic=False)
    yield from notes
    densities = {name: densities_of_values(fit) for name, fit in fits.items()}
    unranked = dict.fromkeys(("delta_elpd", "delta_elpd_se", "rows_scored"), np.nan)
    for name, fit in fits.items():
        yield (
            name,
            {"elpd": np.nansum(densities[name] - log_jacobians(fit.spec("loo"))), **unranked},
        )
    yield from _behind_the_best(fits, {name: densities[name] for name in rivals})


def _behind_the_best(fits: Fits, densities: Mapping[str, np.ndarray]) -> Cells:
    """Find how far each fit's leave-one-out score is behind the best, on the rows that all score.

    `densities` has the log densities (observation,) of each fit that is to be ranked.
    """
    by_row = {
        name: pd.Series(
            {row: log_densities[at] for row, (at, _) in _rows(fits[name].spec("loo")).items()}
        )
        for name, log_densities in densities.items()
    }
    shared = pd.DataFrame(by_row).dropna()
    behind = shared.sub(shared[shared.sum().idxmax()], axis=0) if len(shared) else shared
    differ_in_data = len({frozenset(scores.index) for scores in by_row.values()}) > 1
    for name, gaps in behind.items():
        se = gaps.std() * np.sqrt(len(gaps))
        yield (
            name,
            {"delta_elpd": gaps.sum(min_count=1), "delta_elpd_se": se, "rows_scored": len(gaps)},
        )
        if differ_in_data:
            yield name, {"note": "scored by delta_elpd on the rows that the fits share"}


def _rows(spec: Spec) -> dict[Row, tuple[int, Survey]]:
    """Map each observed row to its position and its survey, so that fits can be matched by row.

    The key leaves out the survey's name, which may differ between fits.
    """
    observed_rows: dict[Row, tuple[int, Survey]] = {}
    for survey, span in spec.spans().items():
        cells = zip(survey.stratum_names, survey.year.tolist(), survey.value.tolist(), strict=True)
        for at, cell in enumerate(cells if survey.likelihood else (), span.start):
            row = next(
                (*cell, count) for count in itertools.count() if (*cell, count) not in observed_rows
            )
            observed_rows[row] = at, survey
    return observed_rows


def differences_of_walks(spec: Spec, other: Spec, by_aic: bool) -> list[str]:
    """List, in words, what keeps the scores of two random-walk models from being compared.

    Both scores need the same weights and treatment of zeros. AIC also needs the same data and
    priors, while leaving out rows needs some rows in common.
    """
    return [reason for reason, applies in _ways_to_differ(spec, other, by_aic).items() if applies]


def _ways_to_differ(spec: Spec, other: Spec, by_aic: bool) -> dict[str, bool]:
    mine, theirs = _rows(spec), _rows(other)
    pairs = {(mine[row][1], theirs[row][1]) for row in mine.keys() & theirs.keys()}
    with_zeros = [(a, b) for a, b in pairs if (a.table.value == 0).any()]
    weights = [(spec.walk_weight, other.walk_weight), *((a.weight, b.weight) for a, b in pairs)]
    weighted_years = spec.walk_weight != 1 and spec.years != other.years
    dispersions = any(
        a.zeros == b.zeros == "kept" and a.estimates_dispersion != b.estimates_dispersion
        for a, b in with_zeros
    )
    zero_cvs = any(_zero_cv(a) != _zero_cv(b) for a, b in with_zeros if _zero_cv(a) and _zero_cv(b))
    return {
        "data": mine.keys() != theirs.keys() if by_aic else not pairs,
        "weights": any(a != b for a, b in weights),
        "years, each of which counts when the random walk has a weight": weighted_years,
        "treatment of zeros": any(a.zeros != b.zeros for a, b in with_zeros),
        'dispersion ("cv" is told each row\'s CV, which reveals which rows are zero)': dispersions,
        "zero_cv, which sets the chance of each zero": zero_cvs,
        "priors, which are part of the objective": by_aic and spec.user_priors != other.user_priors,
    }


def _zero_cv(survey: Survey) -> set[float]:
    """Collect the CVs that a survey gives its zeros, or none if its dispersion is estimated."""
    is_zero = survey.table.value[survey.source_row] == 0
    return set() if survey.estimates_dispersion else set(survey.cv[is_zero].tolist())


def _comparable(fits: Fits, by_aic: bool) -> tuple[list[str], Cells]:
    """Find the largest set of fits that can be ranked together, and note why each other is not."""
    like = (
        [name for name, fit in fits.items() if not fit.kind.differences(fit, first, by_aic)]
        for first in fits.values()
    )
    ranked, notes = max(like, key=len, default=[]), {}
    for name in fits.keys() - ranked:
        reasons = fits[name].kind.differences(fits[name], fits[ranked[0]], by_aic)
        notes[name] = f"differs from {ranked[0]} in its {'; and its '.join(reasons)}"
    if len(ranked) == 1:
        alike = fits[ranked[0]].kind.NEEDED_TO_RANK
        notes[ranked.pop()] = f"no other fit by its method has {alike}"
    return ranked, ((name, {"note": f"not ranked: {note}"}) for name, note in notes.items())


def why_walk_is_never_ranked(fit: Fitted) -> str:
    """Say why no score can compare this random-walk fit with another, or "" if one can."""
    spec = fit.surveyed_stock
    if sites := [*spec.direct_sites, *spec.auxiliary_sites]:
        return (
            f"its program adds {listed(sites)} to the density directly, so its score is not "
            "comparable"
        )
    if fit.method == "mle" and spec.penalties:
        return f"its program's {listed(spec.penalties)} is a prior, and part of the objective"
    if not spec.surveys[0].likelihood:
        return "its program does not observe the biomass survey"
    if fit.method == "nuts" and isinstance(spec.program, LostProgram):
        return "leaving out rows needs its program, which a saved fit does not hold"
    return _NEVER_RANKED.get(fit.method, "")


def _aic_of_values(fit: Fitted) -> float:
    """Compute AIC from the density of the values themselves, so that likelihoods can be compared.

    A lognormal's objective is of the logs of the values, as R's is, and a Tweedie's is not.
    """
    assert fit.aic is not None
    weights = [survey.weight for survey in fit.stock.surveys for _ in survey.year]
    return fit.aic - 2 * float(weights @ log_jacobians(fit.stock))


_KEYS = ["stock", "stratum", "year", "observed"]


def _is_table_of_forecasts(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) and {"log_score", *_KEYS[1:]} <= set(table)


def compare_forecasts(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Rank models by their forecasts, using only the forecasts that all of them made.

    Parameters
    ----------
    tables : dict
        Tables from `Model.forecast_check`, by name. The first is the one that the others are
        compared with. Tables of many stocks may be joined, with a column `stock`.

    Returns
    -------
    DataFrame
        - `model`, `forecasts`: its name, and the number of forecasts that were scored.
        - `log_score`: their mean log score. Higher is better.
        - `error`: the mean absolute error of the log. Lower is better.
        - `coverage`: the fraction of 95% intervals that held what was observed.
        - `delta_log_score`, `delta_error`: the model's mean less the first model's.
        - `delta_log_score_se`, `delta_error_se`: the SEs of those differences.

    See Also
    --------
    Model.forecast_check, compare
    """
    if not (
        isinstance(tables, Mapping) and tables and all(map(_is_table_of_forecasts, tables.values()))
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
    """Tabulate each forecast's log score, absolute log error, and whether its interval held."""
    table = table.assign(stock=table.get("stock", "")).set_index(_KEYS, drop=False)
    if table.index.has_duplicates:
        raise InputError(
            f"compare_forecasts: {name!r} has the same forecast twice. If it holds several stocks, "
            "add a column `stock` that names them."
        )
    ratio = (table["observed"] / table["predicted"]).replace([0, np.inf], np.nan)
    covered = table["observed"].between(table["lower"], table["upper"])
    return pd.DataFrame(
        {"log_score": table["log_score"], "error": np.log(ratio).abs(), "coverage": 1.0 * covered}
    )


def _se(difference: pd.Series) -> float:
    """Estimate the SE of the mean difference between two models' forecasts.

    Forecasts of one year, or of one stock, may err together. So this is the largest of three SEs:
    for independent forecasts, clustered by year, and clustered by stock.
    """
    errors = [difference.sem()]
    for level in ("year", "stock"):
        sums = (difference - difference.mean()).groupby(level=level).sum()
        if (count := len(sums)) > 1:
            errors.append(np.sqrt((sums**2).sum() * count / (count - 1)) / len(difference))
    return float(max(errors))
