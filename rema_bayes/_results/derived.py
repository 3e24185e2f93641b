"""Summarising a program's deterministic sites and random effects, with their intervals."""

from typing import Any

import numpy as np
import pandas as pd

from .._engine.draws import Draws, summary_of_draws
from .._engine.estimate import Intervals, intervals_of
from .fitted import Fitted
from .tables import checked_level

DERIVED = "derived"


def derived_draws(fit: Fitted, draws: Draws) -> np.ndarray:
    """Compute a program's derived quantities at each draw, as (chain, draw, element).

    `draws` must be as inference has them, and not as they are reported.
    """
    quantities = fit.problem(DERIVED).describe(*draws.pooled()).derived
    return quantities.reshape(*draws.value.shape[:2], -1)


def derived_of(fit: Fitted) -> np.ndarray | Intervals:
    """Find a fit's derived quantities, and remember them.

    NUTS gives draws, as (chain, draw, element). A Laplace fit gives the delta method's intervals.
    """
    if fit.memo.derived is None:
        if isinstance(result := fit.raw_result, Draws):
            fit.memo.derived = derived_draws(fit, result)
        else:
            describe, root = fit.problem(DERIVED).describe, fit.covariance_root(DERIVED)
            fit.memo.derived = intervals_of(lambda *at: describe(*at).derived, result, root)
    return fit.memo.derived


def reported_draws(fit: Fitted, raw_draws: Draws) -> tuple[Draws, Any]:
    """Give a fit's draws in users' terms, and those of its derived quantities if it has any.

    A fit by NUTS gives its own draws. A Laplace fit converts `raw_draws`, which are from its
    Gaussian. The quantities are (chain, draw, element), or None.
    """
    if isinstance(fit.result, Draws):
        return fit.result, derived_of(fit) if fit.stock.quantities else None
    quantities = derived_draws(fit, raw_draws) if fit.stock.quantities else None
    return fit.kind.problem(fit, "to_arviz").reported(raw_draws), quantities


def derived(fit: Fitted, level: float) -> pd.DataFrame:
    """Tabulate each element of the derived quantities, with its standard error and interval."""
    level, columns = checked_level(level), ["estimate", "se", "lower", "upper"]
    labels = [(each.name, group) for each in fit.stock.quantities for group in each.groups]
    quantities = derived_of(fit) if labels else np.zeros((1, 2, 0))
    summary = (
        quantities.summary(level)
        if isinstance(quantities, Intervals)
        else summary_of_draws(quantities, level)
    )
    table = pd.DataFrame(labels, columns=["quantity", "group"], dtype=str)
    return table.assign(**dict(zip(columns, summary, strict=True)))


def briefly(fit: Fitted) -> pd.DataFrame:
    """Tabulate the derived quantities that suit a short summary.

    Random effects are left out, and a long yearly series shows only its last year.
    """
    last = str(fit.stock.years[-1])
    shown = [
        not quantity.is_effect
        and (last in group.split(", ") or len(quantity.groups) <= len(fit.stock.strata) + 5)
        for quantity in fit.stock.quantities
        for group in quantity.groups
    ]
    return derived(fit, 0.95)[shown] if any(shown) else pd.DataFrame()
