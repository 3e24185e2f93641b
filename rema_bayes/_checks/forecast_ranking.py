"""Several models' forecasts of the same surveys, side by side."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from .._base.errors import FitWarning, InputError, warn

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
